"""A further fit, as a job for a worker."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.cache import Cache, digest_of
from ran_hep.fit.fit import Networks
from ran_hep.methods import Fitter, digest
from ran_hep.problem.problem import Problem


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
            return self._compute(None)["factors"]
        on = "" if self.on is None else digest_of(self.on)
        key = f"{self.fitter!r} {self.context} {digest(self.problem)} {on}"
        with self.parts.towards(key) as steps:
            return self.parts.remember(key, lambda: self._compute(steps))["factors"]

    def _compute(self, steps: Cache | None) -> dict[str, Array]:
        fit = self.fitter(self.problem, networks=self.networks, parts=steps)
        return {"factors": fit.factors if self.on is None else fit.model.of_features(self.on)}

    def reseeded(self, *purpose: int) -> FitJob:
        """The same job with a seed of its own."""
        seed = int(np.random.default_rng([self.fitter.seed, *purpose]).integers(2**62))
        return replace(self, fitter=replace(self.fitter, seed=seed))
