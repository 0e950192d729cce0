"""One fit by any method, here or as a job for a worker."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.baselines.ibu import ibu
from ran_hep.baselines.moments import moment_unfolding
from ran_hep.baselines.omnifold import omnifold
from ran_hep.card.training import Method, Training
from ran_hep.errors import InputError
from ran_hep.observables.cache import Cache
from ran_hep.unfolding import ran
from ran_hep.unfolding.compute import Progress, own_threads, pick_device
from ran_hep.unfolding.fit import Fit, Networks
from ran_hep.unfolding.problem import Problem


@dataclass(frozen=True)
class Fitter:
    """A method with its settings."""

    method: Method
    training: Training
    seed: int
    device: str = "auto"

    @property
    def is_linear(self) -> bool:
        """Whether a fit's response to the data is known, which fast replicas need."""
        return self.method == "moments" or (self.method == "ran" and self.training.polish)

    def check(self, nuisances: list[str], *, fast_replicas: bool) -> None:
        """Refuse, before any work, what the method cannot do."""
        pick_device(self.device)
        what = f"the method {self.method}" if self.method != "ran" else "a recipe without the polish"
        if nuisances and not (self.method == "ran" and self.is_linear):
            raise InputError(
                f"uncertainties: {what} cannot fit nuisance parameters ({', '.join(nuisances)}). "
                "Use the method ran with training.polish, or make them variations."
            )
        if fast_replicas and not self.is_linear:
            raise InputError(
                f"uncertainties: {what} has no fast replicas. Set 'retrain: true' to train each one."
            )

    def __call__(
        self, problem: Problem, progress: Progress | None = None, networks: Networks | None = None
    ) -> Fit:
        """Fit a problem. Given the `networks` of a similar one, the RAN only repeats its polish."""
        device, report = pick_device(self.device), progress or (lambda _done, _total: None)
        with own_threads():
            if self.method == "ibu":
                return ibu(problem, self.training.ibu)
            if self.method == "moments":
                return moment_unfolding(problem, self.training.moments, device)
            if self.method == "omnifold":
                return omnifold(problem, self.training.omnifold, self.seed, device, report)
            networks = networks or ran.play(problem, self.training, self.seed, device, report)
            return ran.settle(problem, networks, self.training, self.seed, device)


@dataclass(frozen=True)
class FitJob:
    """A further fit. It gives its factors, or its model's output on the particle-level rows `on`."""

    fitter: Fitter
    problem: Problem
    networks: Networks | None = None
    on: Array | None = None
    parts: Cache | None = None
    context: str = ""  # tells apart jobs that differ in `networks` alone

    def __call__(self) -> Array:
        """The result; an interrupted run finds it again in `parts`."""
        if self.parts is None:
            return self._compute()["factors"]
        key = f"{self.fitter!r} {self.context} {digest(self.problem)} {_digest([self.on])}"
        return self.parts.remember(key, self._compute)["factors"]

    def _compute(self) -> dict[str, Array]:
        fit = self.fitter(self.problem, networks=self.networks)
        return {"factors": fit.factors if self.on is None else fit.model(self.on)}

    def reseeded(self, *purpose: int) -> FitJob:
        """The same job with a seed of its own."""
        seed = int(np.random.default_rng([self.fitter.seed, *purpose]).integers(2**62))
        return replace(self, fitter=replace(self.fitter, seed=seed))


def _digest(arrays: list[Array | None]) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        if array is not None:
            hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def digest(problem: Problem) -> str:
    """A key that changes with anything in a problem."""
    arrays: list[Array | None] = [problem.gen, problem.has_gen, problem.gen_pass, problem.weights]
    arrays += [problem.target.features, problem.target.weights]
    for each in problem.responses:
        arrays += [each.features, each.passes, each.weights]
    return f"{_digest(arrays)} {problem.normalise} {[n.prior for n in problem.nuisances.values()]}"
