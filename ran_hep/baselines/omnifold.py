"""OmniFold: two classifiers in turn, as in "OmniFold: A Method to Simultaneously Unfold All Observables"."""

import copy
from dataclasses import replace

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.basis.design import from_log
from ran_hep.basis.networks import Perceptron
from ran_hep.basis.scaling import Scaler
from ran_hep.cache import Checkpoint
from ran_hep.compute import Progress, evaluate, seeded, stream, tensor
from ran_hep.errors import InputError, TrainingError
from ran_hep.fit.fit import Fit, normalised_model
from ran_hep.fit.model import Ensemble
from ran_hep.problem.problem import Problem
from ran_hep.ran.optimiser import Part, restore, state_of
from ran_hep.ran.settings import OmniFoldSettings

_HELD_OUT = 0.2
_LEAST_BATCHES = 20


class _Classifier:
    """Learns the log density ratio of two weighted samples; each round starts from the last."""

    def __init__(
        self, first: torch.Tensor, second: torch.Tensor, settings: OmniFoldSettings, rng: np.random.Generator
    ) -> None:
        self.inputs = torch.cat([first, second])
        self.settings = settings
        self.rng = rng
        self.labels = (torch.arange(len(self.inputs), device=first.device) >= len(first)).float()
        with seeded(rng):
            self.network = Perceptron(first.shape[1], settings.layers, "gelu").to(first.device)
        held = rng.permutation(len(self.inputs)) < _HELD_OUT * len(self.inputs)
        if first is second:  # an event and its copy must fall on the same side
            held = np.tile(held[: len(first)], 2)
        self.held = np.flatnonzero(held)
        self.trained = np.flatnonzero(~held)

    def learn(self, first: Array, second: Array) -> float:
        """Train until the held-out loss stops falling; keep the best state and return its loss."""
        both = np.concatenate([first / first.sum(), second / second.sum()])
        weights = tensor(both * len(both) / 2, self.inputs.device)
        optimiser = torch.optim.Adam(self.network.parameters(), self.settings.rate, fused=True)
        batches = max(len(self.trained) // self.settings.batch_size, min(_LEAST_BATCHES, len(self.trained)))

        def loss(rows: Array) -> torch.Tensor:
            scores = self.network(self.inputs[rows])
            return torch.nn.functional.binary_cross_entropy_with_logits(
                scores, self.labels[rows], weights[rows]
            )

        best = np.inf
        state = self.network.state_dict()
        waited = 0
        for _ in range(self.settings.epochs):
            with torch.enable_grad():
                for rows in np.array_split(self.rng.permutation(self.trained), batches):
                    optimiser.zero_grad()
                    torch.autograd.backward(loss(rows))
                    optimiser.step()
            with torch.no_grad():
                held_out = loss(self.held).item()
            waited += 1
            if held_out < best:
                best = held_out
                state = copy.deepcopy(self.network.state_dict())
                waited = 0
            if waited >= self.settings.patience:
                break
        self.network.load_state_dict(state)
        return best


def omnifold(
    problem: Problem,
    settings: OmniFoldSettings,
    seed: int,
    device: torch.device,
    progress: Progress,
    saved: Checkpoint,
) -> Fit:
    """Iterate, from what is `saved`. Misses keep their weight in step 1, and fakes in step 2."""
    if problem.backgrounds:
        raise InputError(
            f"The method omnifold does not subtract backgrounds ({', '.join(problem.backgrounds)}). "
            "Use the method ran."
        )
    for name, weights in {
        "simulation": np.minimum(problem.weights, problem.reco.weights),
        "data": problem.data.weights,
    }.items():
        if negative := np.sum(weights < 0):
            raise InputError(
                f"The method omnifold takes no negative weights, and the {name} has {negative}. "
                "Use the method ran."
            )
    problem = replace(problem, has_gen=problem.gen_pass)
    shape = replace(problem, normalise="shape")
    own, at_gen, at_reco = problem.weights, problem.gen_pass, problem.reco.passes
    gen_scaler = Scaler.fit(problem.gen, own * at_gen, whiten=False, periods=problem.periods[0])
    reco_scaler = Scaler.fit(
        problem.reco.features, problem.reco.selected_weights, whiten=False, periods=problem.periods[1]
    )
    gen = tensor(gen_scaler(problem.gen[at_gen]), device)
    reco = tensor(reco_scaler(problem.reco.features[at_reco]), device)
    data = tensor(reco_scaler(problem.data.features), device)
    detector = _Classifier(reco, data, settings, stream(seed, 0))
    particle = _Classifier(gen, gen, settings, stream(seed, 1))
    parts: dict[str, Part] = {"step_1": detector.network, "step_2": particle.network}
    parts |= {"rng_1": detector.rng, "rng_2": particle.rng}
    pushed = np.ones(len(own))
    losses = []
    if state := saved.load():
        restore(parts, state)
        pushed = state["pushed"]
        losses = state["losses"].tolist()

    def current() -> dict[str, Array]:
        return state_of(parts) | {"pushed": pushed, "losses": np.array(losses)}

    progress(len(losses), settings.iterations)
    while len(losses) < settings.iterations:
        first = detector.learn((problem.reco.weights * pushed)[at_reco], problem.data.weights)
        pulled = pushed.copy()
        pulled[at_reco] *= from_log(evaluate(detector.network, reco))
        losses.append((first, particle.learn(own[at_gen], (own * pulled)[at_gen])))
        pushed[at_gen] = from_log(evaluate(particle.network, gen))
        if not np.isfinite(pushed).all():
            raise TrainingError(
                f"The training diverged in iteration {len(losses)}. "
                f"Lower training.omnifold.rate ({settings.rate:g})."
            )
        pushed, _ = shape.normalised(pushed)
        saved.offer(current, final=len(losses) == settings.iterations)
        progress(len(losses), settings.iterations)
    history = dict(zip(("step_1_loss", "step_2_loss"), np.transpose(losses), strict=True))
    body = Ensemble([copy.deepcopy(particle.network)], "exp")
    return Fit(*normalised_model(problem, gen_scaler, body), history)
