"""What an unfolding gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ran_hep.arrays import Array, Mask
from ran_hep.large.chunks import chunks
from ran_hep.problem.uncertainty import Source, source_table

if TYPE_CHECKING:
    from ran_hep.fit.model import Model
    from ran_hep.fit.sensitivity import Sensitivity


@dataclass(frozen=True)
class Strength:
    """A fitted nuisance parameter. If the data do not constrain it, it keeps its prior."""

    value: float
    error: float
    prior: float
    constrained: bool

    @property
    def pull(self) -> float:
        """The value in units of the prior's width."""
        return self.value / self.prior


@dataclass(frozen=True)
class Hidden:
    """What a quantity that the networks do not see may do to the result.

    `shift` is how far the data say that it differs from the simulation at fixed features, in units of
    its own spread there. `impact` is the largest move of a feature's mean that this allows, in
    statistical errors, and `feature` names that feature.
    """

    shift: float
    error: float
    impact: float
    feature: str


@dataclass(frozen=True)
class Goodness:
    """A χ² between the data and the reweighted simulation.

    If `calibrated`, it allows for what the fit absorbed. If not, the p-value is an upper limit.
    """

    chi2: float
    ndf: int
    p_value: float
    calibrated: bool


@dataclass(frozen=True)
class Misfit:
    """The detector-level place where the fit is worst. The p-value allows for all the places searched."""

    features: tuple[str, ...]
    place: str
    significance: float
    p_value: float


@dataclass(frozen=True)
class Verdict:
    """The health of a result. Sizes are Kish's effective numbers of particle-level events."""

    status: Literal["good", "caution", "failed"]
    goodness: Goodness
    effective_size_before: float
    effective_size: float
    largest_weights: tuple[float, ...]
    uncovered: float
    warnings: tuple[str, ...]
    misfit: Misfit


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Factors for every simulated event.

    `weights` are factors on `own_weights`. `variations` holds factors of the same kind by source:
    (events, replicas) for `stat_data`, `stat_mc`, `training`, `prior`, `hidden` and `closure`,
    else (events,).
    A family of variations has (events, members), and its rule in `combine`.
    A source that is too large for memory is a `Factors`, which gives the rows that are asked for.
    """

    weights: Array
    own_weights: Array
    selected: Mask
    variations: Mapping[str, Array] = field(default_factory=dict)
    combine: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    sources: Mapping[str, Source] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        shapes = {name: each.shape[1:] for name, each in self.variations.items()}
        object.__setattr__(self, "sources", source_table(self.sources.values(), shapes, self.combine))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Weights):
    """The weights with their model and their verdict. Print it to see whether to trust it.

    A run on a card also fills `summary`, the content of `summary.json`, and the `folder` that it wrote.
    """

    model: Model
    verdict: Verdict
    method: str
    history: Mapping[str, Array]
    nuisances: Mapping[str, Strength]
    closure_tests: tuple[str, ...] = ()
    ridge: float | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    sensitivity: Sensitivity | None = None
    hidden: Mapping[str, Hidden] = field(default_factory=dict)

    @property
    def fiducial_yield(self) -> float:
        """The sum of weights at particle level: the measured yield, with `normalise="data"`."""
        own = self.own_weights
        parts = chunks(len(own))
        return float(sum((own[rows] * self.weights[rows])[self.selected[rows]].sum() for rows in parts))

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
