"""What an unfolding gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ran_hep.arrays import Array, Mask

if TYPE_CHECKING:
    from ran_hep.unfolding.model import Model
    from ran_hep.unfolding.nuisance import Strength
    from ran_hep.unfolding.verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Factors for every simulated event.

    `weights` are factors on `own_weights`. `variations` holds factors of the same kind by source:
    (events, replicas) for `stat_data`, `stat_mc`, `training` and `closure`, else (events,).
    """

    weights: Array
    own_weights: Array
    selected: Mask
    variations: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Weights):
    """The weights with their model and their verdict. Print it to see whether to trust it."""

    model: Model
    verdict: Verdict
    method: str
    history: Mapping[str, Array]
    nuisances: Mapping[str, Strength]
    closure_tests: tuple[str, ...] = ()
    ridge: float | None = None

    @property
    def fiducial_yield(self) -> float:
        """The sum of weights at particle level: the measured yield, with `normalise="data"`."""
        return float((self.own_weights * self.weights)[self.selected].sum())

    def __repr__(self) -> str:
        verdict, test = self.verdict, self.verdict.goodness
        lines = [
            f"Result of {self.method} for {len(self.weights)} simulated events: {verdict.status}",
            f"  detector-level fit: chi2/ndf = {test.chi2:.1f}/{test.ndf}, p = {test.p_value:.2g}",
            f"  effective size: {verdict.effective_size:.0f} of {verdict.effective_size_before:.0f}",
            f"  largest weight: {verdict.largest_weights[0]:.3g}",
            *(f"  {k}: {v.value:.3f} +- {v.error:.3f}" for k, v in self.nuisances.items()),
            *(f"  warning: {warning}" for warning in verdict.warnings),
        ]
        return "\n".join(lines)
