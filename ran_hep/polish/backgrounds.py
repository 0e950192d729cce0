"""What nuisance parameters do to the moments through the backgrounds: (15) in docs/polish.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ran_hep.arrays import Array
from ran_hep.basis.design import Basis, DesignMatrix
from ran_hep.compute import by_block, tensor
from ran_hep.errors import RunError
from ran_hep.polish.moments import Multipliers, NuisanceSlopes
from ran_hep.problem.problem import Problem, Response
from ran_hep.shards import Totals

# φ and the weights of a block of a background's events: nominal, then under each parameter that changes them.
_Versions = list[tuple[DesignMatrix, Tensor]]


@dataclass(frozen=True)
class ScaledCounts:
    """Counts as on the target's nominal weights, if its samples, which end at `ends`, are scaled."""

    counts: Multipliers
    ends: Array
    scales: Array

    @classmethod
    def of(cls, problem: Problem, counts: Multipliers, strengths: Array) -> Multipliers:
        """The `counts` under the fitted normalisations."""
        changes = [
            [each.scales.get(k, 1) - 1 for each in problem.nuisances.values()] for k in problem.backgrounds
        ]
        if not np.any(changes):
            return counts
        ends = np.cumsum([len(each.weights) for each in (problem.data, *problem.backgrounds.values())])
        return cls(counts, ends, np.r_[1, 1 + np.array(changes) @ strengths])

    def __getitem__(self, rows: slice) -> Array:
        own = self.scales[np.searchsorted(self.ends, np.arange(rows.start, rows.stop), side="right")]
        return np.asarray(1 + own[:, None] * (self.counts[rows] - 1.0))


class BackgroundMoments:
    """The sums of the detector-level basis `reco` over the backgrounds that nuisance parameters change."""

    def __init__(self, problem: Problem, reco: Basis) -> None:
        self._problem = problem
        self._reco = reco
        self._changes = problem.background_changes()
        self._count = len(problem.nuisances)
        self._yield = float(problem.target.weights.sum())

        def part(versions: _Versions, placed: Tensor) -> Totals:
            sums = torch.stack([phi.summed(weights) for phi, weights in versions])
            return Totals(phi=placed @ (sums[1:] - sums[0]))

        none = Totals(phi=np.zeros((self._count, len(reco.centre))))
        self._added = (none + self._total(part))["phi"]

    def _total(self, part: Callable[[_Versions, Tensor], Totals]) -> Totals:
        """A sum over all blocks. `part` also gets the matrix that takes its changes to their parameters."""
        as_tensor = partial(tensor, device=self._reco.centre.device)

        def of_block(before: Response, after: Mapping[int, Response], rows: slice) -> Totals:
            nominal = self._reco(before.features[rows], before.passes[rows])
            versions = [
                (
                    nominal
                    if x.features is before.features
                    else self._reco(x.features[rows], x.passes[rows]),
                    as_tensor(x.selected_weights[rows] / self._yield),
                )
                for x in (before, *after.values())
            ]
            return part(versions, as_tensor(np.eye(self._count)[:, list(after)]))

        return sum(
            (x for each in self._changes for x in by_block(partial(of_block, *each), len(each[0].weights))),
            Totals(),
        )

    def growth(self, strengths: Array) -> float:
        """The nominal yield of the data less the backgrounds, over that at these strengths."""
        left = self._yield - float(self._problem.added_backgrounds @ strengths)
        if left <= 0:
            raise RunError(
                "uncertainties.nuisances: the fitted backgrounds reach the data's yield. "
                "Check their nominal yields, or narrow the 'prior'."
            )
        return self._yield / left

    def wanted(self, nominal: Array, strengths: Array) -> Array:
        """m: the mean of φ over the data less the backgrounds, given its `nominal` value."""
        return np.asarray((nominal - strengths @ self._added) * self.growth(strengths))

    def slopes(self, strengths: Array, mean: Array, root: Array) -> NuisanceSlopes:
        """The backgrounds' part of D and of its noise. `mean` is μ, and the metric is `root`·`root`ᵀ."""
        metric, values = (tensor(each, self._reco.centre.device) for each in (root, strengths))

        def part(versions: _Versions, placed: Tensor) -> Totals:
            terms = torch.stack([((phi @ metric) * own[:, None]).flatten() for phi, own in versions])
            changes = terms[1:] - terms[0]
            whole = terms[0] + values @ placed @ changes
            return Totals(slope=placed @ (changes @ changes.T) @ placed.T, cross=placed @ (changes @ whole))

        none = Totals(slope=np.zeros((self._count, self._count)), cross=np.zeros(self._count))
        noise = none + self._total(part)
        growth = self.growth(strengths)
        slopes = self._added.T - np.outer(mean, self._problem.added_backgrounds / self._yield)
        return NuisanceSlopes(growth * slopes, growth**2 * noise["slope"], growth**2 * noise["cross"])
