"""Judge a generator by detector-level events that its game does not see. Truth plays no part."""

import numpy as np
import torch
from torch import Tensor

from ran_hep.arrays import Array, Mask
from ran_hep.problem.problem import Problem

_MOST_EVENTS = 100_000


class HeldOut:
    """A random share of the simulation and of the target, and the mean W1 between them."""

    def __init__(
        self, problem: Problem, reco: Tensor, target: Tensor, share: float, rng: np.random.Generator
    ) -> None:
        self.simulation: Mask = _drawn(problem.reco.selected_weights != 0, share, rng)
        self.target: Mask = _drawn(problem.target.weights != 0, share, rng)
        self.rows = np.flatnonzero(self.simulation)
        self._own, wanted = problem.reco.weights[self.rows], problem.target.weights[self.target]
        self._wanted = wanted / wanted.sum()
        pooled = torch.cat([reco[self.rows], target[np.flatnonzero(self.target)]]).cpu().numpy().T
        self._order = np.argsort(pooled, axis=1)
        self._gaps = np.diff(np.take_along_axis(pooled, self._order, 1), axis=1)

    def distance(self, factors: Array) -> float:
        """The mean over the scaled features of W1, with these factors on `rows`."""
        weights = self._own * factors
        signed = np.concatenate([weights / weights.sum(), -self._wanted])
        return float((np.abs(signed[self._order].cumsum(1)[:, :-1]) * self._gaps).sum(1).mean())


def _drawn(usable: Mask, share: float, rng: np.random.Generator) -> Mask:
    rows = np.flatnonzero(usable)
    drawn = np.zeros(len(usable), dtype=bool)
    count = int(np.clip(share * len(rows), 1, _MOST_EVENTS))
    drawn[rng.choice(rows, count, replace=False)] = True
    return drawn
