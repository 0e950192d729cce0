"""The adversarial game between one generator and one critic. Both recipes run this loop."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ran_hep.arrays import Array
from ran_hep.card.training import Training
from ran_hep.errors import TrainingError
from ran_hep.unfolding import objective
from ran_hep.unfolding.compute import Sampler, seeded, tensor
from ran_hep.unfolding.networks import Perceptron, output_function
from ran_hep.unfolding.problem import Problem
from ran_hep.unfolding.scaling import Scaler

_WARM_UP = 30


def training_length(training: Training, problem: Problem) -> int:
    """The number of cycles. Without a setting it grows with the sample, up to a limit."""
    if training.steps is not None:
        return training.steps
    if training.epochs is not None:
        return math.ceil(training.epochs * math.ceil(problem.active.sum() / training.batch_size))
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
        self.optimisers = [self._optimiser(self.generator), self._optimiser(self.critic)]
        self._critic_steps, self._penalty = itertools.count(), 0.0
        # Misses matter to the game only through the normalisation of fakes without features.
        self.has_bare_fakes = bool((problem.reco.passes & ~problem.has_gen).any())
        drawn = problem.active if self.has_bare_fakes else problem.reco.passes
        self.simulation = Sampler(np.where(drawn, problem.weights, 0.0))
        self.target = Sampler(problem.target.weights)
        signs = np.sign(problem.weights)
        self.reco_signs = tensor(signs * problem.reco.passes, self.device)
        self.gen_signs = tensor(signs * problem.gen_pass, self.device)
        self.has_gen = torch.tensor(problem.has_gen, device=self.device)
        self.target_signs = tensor(np.sign(problem.target.weights), self.device)

    def play(self, cycles: int, tick: Callable[[], None], stop: threading.Event) -> Array:
        """Train, and return the Wasserstein estimate and the gradient penalty of each cycle."""
        training = self.training
        self._start_at_identity()
        history = np.zeros((cycles, 2))
        for cycle in range(cycles):
            if stop.is_set():
                break
            pace = min((cycle + 1) / _WARM_UP, 1 - cycle / cycles) if training.decay else 1.0
            rates = training.generator_rate, training.critic_rate
            for optimiser, rate in zip(self.optimisers, rates, strict=True):
                optimiser.param_groups[0]["lr"] = rate * pace
            if training.critic_steps == training.generator_steps == 1:
                history[cycle] = self._step(critic=True, generator=True)
            else:
                for _ in range(training.critic_steps):
                    history[cycle] = self._step(critic=True, generator=False)
                for _ in range(training.generator_steps):
                    self._step(critic=False, generator=True)
            if not np.isfinite(history[cycle]).all():
                raise TrainingError(
                    f"The training diverged in cycle {cycle + 1}. Lower training.generator_rate "
                    f"({rates[0]:g}) and training.critic_rate ({rates[1]:g})."
                )
            tick()
        self.generator.eval()
        self.critic.eval()
        return history

    def _optimiser(self, network: Perceptron) -> torch.optim.Optimizer:
        if self.training.optimiser == "rmsprop":
            return torch.optim.RMSprop(network.parameters())
        return torch.optim.Adam(network.parameters(), betas=(0.5, 0.99), fused=True)

    def _draw(self, sampler: Sampler) -> Tensor:
        return torch.from_numpy(sampler.draw(self.training.batch_size, self.rng)).to(self.device)

    def _start_at_identity(self) -> None:
        """Pretrain towards g = 1, or else get there at once with a last layer of zeros."""
        if not self.training.pretraining_steps:
            torch.nn.init.zeros_(self.generator.last.weight)
            return
        optimiser = torch.optim.RMSprop(self.generator.parameters(), lr=1e-3)
        for _ in range(self.training.pretraining_steps):
            factors = output_function(self.generator(self.inputs.gen[self._draw(self.simulation)]))
            optimiser.zero_grad()
            torch.autograd.backward((factors - 1).square().mean())
            optimiser.step()

    def _weights(self, rows: Tensor) -> Tensor:
        factors = output_function(self.generator(self.inputs.gen.index_select(0, rows)))
        if self.has_bare_fakes:
            mean = objective.shares(self.gen_signs[rows]) @ factors
            factors = torch.where(self.has_gen[rows], factors / mean.clamp(min=1e-6), 1.0)
        return factors * self.reco_signs[rows]

    def _step(self, *, critic: bool, generator: bool) -> tuple[float, float]:
        """Update either network, or both from one batch."""
        rows, data_rows = self._draw(self.simulation), self._draw(self.target)
        simulation = self.inputs.responses[0].index_select(0, rows)
        data, data_weights = self.inputs.target.index_select(0, data_rows), self.target_signs[data_rows]
        with torch.set_grad_enabled(generator):
            weights = self._weights(rows)
        with torch.set_grad_enabled(critic):
            on_simulation, on_data = self.critic(torch.cat([simulation, data])).chunk(2)
        loss = distance = penalty = torch.zeros((), device=self.device)
        if generator:
            loss = objective.wasserstein(on_simulation.detach(), weights, on_data.detach(), data_weights)
        if critic:
            terms = on_simulation, weights.detach(), on_data, data_weights
            distance = objective.wasserstein(*terms)
            every = self.training.penalty_every
            if self.training.penalty_strength and next(self._critic_steps) % every == 0:
                points = self._between(simulation, weights.detach(), data)
                penalty = self.training.penalty_strength * objective.gradient_penalty(
                    self.critic, points, self.training.penalty
                )
                self._penalty = penalty.item()
            # The critic maximises the distance but minimises the penalties.
            loss = loss - distance + every * penalty
            if self.training.moment_penalty:
                loss = loss + self.training.moment_penalty * objective.second_moment(*terms)
        torch.autograd.backward(loss)
        for optimiser, moves in zip(self.optimisers, (generator, critic), strict=True):
            if moves:
                optimiser.step()
                optimiser.zero_grad()
        return distance.item(), self._penalty

    def _between(self, simulation: Tensor, weights: Tensor, data: Tensor) -> Tensor:
        """Random points between data events and events drawn from the reweighted simulation."""
        count = max(round(self.training.penalty_fraction * len(data)), 1)
        uniform = tensor(self.rng.random((2, count)), self.device)
        cumulative = weights.abs().cumsum(0)
        picks = torch.searchsorted(cumulative, uniform[0] * cumulative[-1]).clamp(max=len(data) - 1)
        return torch.lerp(simulation[picks], data[:count], uniform[1, :, None])
