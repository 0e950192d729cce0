"""A further fit, as a job for a worker."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.cache import Cache
from ran_hep.methods import Fitter
from ran_hep.problem.problem import Problem
from ran_hep.ran.fit import Networks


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
        return {"factors": fit.factors if self.on is None else fit.model.of_features(self.on)}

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
    priors = [each.prior for each in problem.nuisances.values()]
    return f"{_digest(arrays)} {problem.normalise} {problem.periods} {priors}"
