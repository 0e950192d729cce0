"""The adversarial game between one generator and one critic. Both recipes run this loop."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.networks import Perceptron, output_function
from ran_hep.basis.scaling import Scaler
from ran_hep.cache import Checkpoint
from ran_hep.compute import Sampler, evaluate, seeded, tensor
from ran_hep.errors import TrainingError
from ran_hep.problem.problem import Problem
from ran_hep.ran import objective
from ran_hep.ran.held_out import HeldOut
from ran_hep.ran.optimiser import Optimiser, Part, restore, state_of
from ran_hep.ran.settings import Training

_WARM_UP = 30
_PRETRAINING_RATE = 1e-3


def training_length(training: Training, problem: Problem) -> int:
    """The number of cycles. Without a setting it grows with the sample, up to a limit."""
    if training.steps is not None:
        return training.steps
    if training.epochs is not None:
        return math.ceil(training.epochs * math.ceil(int(problem.active.sum()) / training.batch_size))
    longest = 900 if training.polish else 3000
    return int(longest * np.clip(math.sqrt(problem.size / 60_000), 0.1, 1))


@dataclass(frozen=True)
class Inputs:
    """A problem's features as the networks see them."""

    gen: Tensor
    responses: list[Tensor]
    target: Tensor

    @classmethod
    def of(cls, problem: Problem, gen: Scaler, reco: Scaler, device: torch.device) -> Inputs:
        """Scale the features. Rows without values are set to the centre; they carry no weight."""
        return cls(
            tensor(gen(problem.gen) * problem.reweighted[:, None], device),
            [tensor(reco(r.features) * r.passes[:, None], device) for r in problem.responses],
            tensor(reco(problem.target.features), device),
        )


class Game:
    """A generator, a critic and their optimisers."""

    def __init__(
        self, problem: Problem, inputs: Inputs, training: Training, rng: np.random.Generator
    ) -> None:
        self.training, self.inputs, self.rng = training, inputs, rng
        self.device = inputs.gen.device
        with seeded(rng):
            self.generator = Perceptron(
                inputs.gen.shape[1],
                training.generator_layers,
                training.activation,
                normalisation="batch" if training.normalisation_layers else None,
                dropout=training.dropout,
            ).to(self.device)
            self.critic = Perceptron(
                inputs.target.shape[1],
                training.critic_layers,
                training.activation,
                normalisation="layer" if training.normalisation_layers else None,
                dropout=training.dropout,
                spectral=training.spectral_norm,
                clamp=training.clamp,
            ).to(self.device)
        self.optimisers = [
            Optimiser(each, training.optimiser, training.gradient_clip)
            for each in (self.generator, self.critic)
        ]
        self._pretrained, self._critic_steps, self._penalty = 0, 0, 0.0
        # Misses matter to the game only through the normalisation of fakes without features.
        self.has_bare_fakes = bool((problem.reco.passes & ~problem.has_gen).any())
        drawn = problem.active if self.has_bare_fakes else problem.reco.passes
        sizes = np.abs(np.where(problem.reco.passes, problem.reco.weights, problem.weights)) * drawn
        held = training.held_out and HeldOut(
            problem, inputs.responses[0], inputs.target, training.held_out, rng
        )
        self.held_out = held or None
        self.simulation = Sampler(sizes * ~held.simulation if held else sizes)
        self.target = Sampler(problem.target.weights * ~held.target if held else problem.target.weights)
        self._least = math.inf  # held-out distance, and its generator
        self._best = dict[str, Tensor]()
        self.reco_signs = tensor(np.sign(problem.reco.selected_weights), self.device)
        self.gen_signs = tensor(
            problem.weights * problem.gen_pass / np.where(sizes, sizes, np.inf), self.device
        )
        self.has_gen = torch.tensor(problem.has_gen, device=self.device)
        self.target_signs = tensor(np.sign(problem.target.weights), self.device)

    def _parts(self) -> dict[str, Part]:
        networks: dict[str, Part] = {"generator": self.generator, "critic": self.critic, "best": self._best}
        return networks | {"rng": self.rng, "descent": self.optimisers[0], "ascent": self.optimisers[1]}

    def _state(self, history: Array) -> dict[str, Array]:
        """All that the game needs to go on after the cycles of `history`."""
        counts, values = (
            np.array([self._pretrained, self._critic_steps]),
            np.array([self._penalty, self._least]),
        )
        return state_of(self._parts()) | {"history": history, "counts": counts, "values": values}

    def _resume(self, state: dict[str, Array], history: Array) -> int:
        """Take up a `_state`, and give the number of cycles that it has played."""
        restore(self._parts(), state)
        self._pretrained, self._critic_steps = state["counts"].tolist()
        self._penalty, self._least = state["values"].tolist()
        history[: len(state["history"])] = state["history"]
        return len(state["history"])

    def train(
        self, cycles: int, tick: Callable[[int], None], stop: threading.Event, saved: Checkpoint
    ) -> Array:
        """Train, and return each cycle's Wasserstein estimate, gradient penalty and held-out distance.

        With `held_out`, the generator ends as it was at the checkpoint with the least such distance.
        The game goes on from what is `saved`, and `tick` is told how many cycles are done.
        """
        training = self.training
        history = np.zeros((cycles, 3))
        first = self._resume(state, history) if (state := saved.load()) else 0
        tick(first)
        if not first:
            self._start_at_identity(stop, saved)
        every = max(cycles // training.checkpoints, 1)
        for cycle in range(first, cycles):
            if stop.is_set():
                break
            pace = min((cycle + 1) / _WARM_UP, 1 - cycle / cycles) if training.decay else 1.0
            if training.critic_steps == training.generator_steps == 1:
                history[cycle, :2] = self._step(pace, critic=True, generator=True)
            else:
                for _ in range(training.critic_steps):
                    history[cycle, :2] = self._step(pace, critic=True, generator=False)
                for _ in range(training.generator_steps):
                    self._step(pace, critic=False, generator=True)
            if not np.isfinite(history[cycle]).all():
                raise TrainingError(
                    f"The training diverged in cycle {cycle + 1}. Lower training.generator_rate "
                    f"({training.generator_rate:g}) and training.critic_rate ({training.critic_rate:g})."
                )
            due = cycle % every == 0 or cycle == cycles - 1
            history[cycle, 2] = self._checkpoint() if due else history[cycle - 1, 2]
            saved.offer(partial(self._state, history[: cycle + 1]), final=cycle == cycles - 1)
            tick(cycle + 1)
        if self._best:
            self.generator.load_state_dict(self._best)
        self.generator.eval()
        self.critic.eval()
        return history

    def _checkpoint(self) -> float:
        """The held-out distance now. The best generator so far is kept."""
        if not self.held_out:
            return 0.0
        self.generator.eval()
        rows = self.held_out.rows
        factors = evaluate(self._factors, self.inputs.gen[rows])
        bare = ~self.has_gen[rows].cpu().numpy()
        distance = self.held_out.distance(np.where(bare, factors.mean(), factors))
        if distance < self._least:
            self._least = distance
            self._best = copy.deepcopy(self.generator.state_dict())
        return distance

    def _factors(self, gen: Tensor) -> Tensor:
        """g = F(s) or exp(s), from (events, features). The limit on s is that of the stored model."""
        scores: Tensor = self.generator(gen)
        if self.training.output_function == "f":
            return output_function(scores)
        return scores.clamp(-constants.LOG_LIMIT, constants.LOG_LIMIT).exp()

    def _draw(self, sampler: Sampler) -> Tensor:
        return torch.from_numpy(sampler.draw(self.training.batch_size, self.rng)).to(self.device)

    def _start_at_identity(self, stop: threading.Event, saved: Checkpoint) -> None:
        """Pretrain towards g = 1, or else get there at once with a last layer of zeros."""
        if not self.training.pretraining_steps:
            torch.nn.init.zeros_(self.generator.last.weight)
            return
        while self._pretrained < self.training.pretraining_steps and not stop.is_set():
            factors = self._factors(self.inputs.gen[self._draw(self.simulation)])
            torch.autograd.backward((factors - 1).square().mean())
            self.optimisers[0].step(_PRETRAINING_RATE)
            self._pretrained += 1
            saved.offer(partial(self._state, np.zeros((0, 3))))
        self.optimisers[0] = Optimiser(self.generator, self.training.optimiser, self.training.gradient_clip)

    def _weights(self, factors: Tensor, rows: Tensor) -> Tensor:
        if self.has_bare_fakes:
            mean = objective.shares(self.gen_signs[rows]) @ factors
            factors = torch.where(self.has_gen[rows], factors / mean.clamp(min=1e-6), 1.0)
        return factors * self.reco_signs.index_select(0, rows)

    def _step(self, pace: float, *, critic: bool, generator: bool) -> tuple[float, float]:
        """Update either network, or both from one batch."""
        rows, data_rows = self._draw(self.simulation), self._draw(self.target)
        simulation = self.inputs.responses[0].index_select(0, rows)
        data = self.inputs.target.index_select(0, data_rows)
        data_weights = self.target_signs.index_select(0, data_rows)
        if self.generator.training != generator or self.critic.training != critic:
            self.generator.train(generator)  # the one that does not learn plays without noise
            self.critic.train(critic)
        with torch.set_grad_enabled(generator):
            factors = self._factors(self.inputs.gen.index_select(0, rows))
            weights = self._weights(factors, rows)
        with torch.set_grad_enabled(critic):
            scores = self.critic(torch.cat([simulation, data]))
        shares = objective.signed_shares(weights, data_weights)
        loss = distance = torch.zeros((), device=self.device)
        if generator:
            loss = objective.wasserstein(scores.detach(), shares)
            if self.training.variance_penalty:
                loss = loss + objective.spread_of(factors, self.training.variance_penalty)
        if critic:
            training = self.training
            shares = shares.detach()
            # The critic maximises the distance but minimises the penalties.
            distance = objective.wasserstein(scores, shares)
            loss = loss - distance
            if training.moment_penalty:
                loss = loss + training.moment_penalty * objective.second_moment(scores, shares)
            if training.penalty_strength and self._critic_steps % training.penalty_every == 0:
                plain = training.penalty_points == "unweighted"
                points = self._between(simulation, self.reco_signs[rows] if plain else weights.detach(), data)
                penalty = objective.gradient_penalty(self.critic, points, training.penalty)
                loss = loss + training.penalty_every * training.penalty_strength * penalty
                self._penalty = training.penalty_strength * penalty.item()
            self._critic_steps += 1
        torch.autograd.backward(loss)
        if generator:
            self.optimisers[0].step(pace * self.training.generator_rate)
        if critic:
            self.optimisers[1].step(pace * self.training.critic_rate)
        return distance.item(), self._penalty

    def _between(self, simulation: Tensor, weights: Tensor, data: Tensor) -> Tensor:
        """Random points between data events and events drawn from the reweighted simulation."""
        count = max(round(self.training.penalty_fraction * len(data)), 1)
        uniform = tensor(self.rng.random((2, count)), self.device)
        cumulative = weights.abs().cumsum(0)
        picks = torch.searchsorted(cumulative, uniform[0] * cumulative[-1]).clamp(max=len(data) - 1)
        return torch.lerp(simulation[picks], data[:count], uniform[1, :, None])
