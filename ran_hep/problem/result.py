"""What an unfolding gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large.chunks import chunks
from ran_hep.large.factors import Factors
from ran_hep.problem.uncertainty import Source, source_table

if TYPE_CHECKING:
    from ran_hep.fit.model import Model
    from ran_hep.fit.sensitivity import Sensitivity
    from ran_hep.fit.span import GeneratorSpan

# The p-values at which any test of the verdict objects. So up to six tests together give `caution` to at most
# 3% of sound runs, and `failed` to 0.3%.
DOUBTFUL_BELOW = 5e-3
FAILED_BELOW = 5e-4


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


def strengths_of(nuisances: Mapping[str, Strength]) -> Array:
    """ν: the fitted value of each nuisance parameter."""
    return np.array([each.value for each in nuisances.values()])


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
class Compatibility:
    """Whether the data split between the channels as the model does.

    `test` is that of the `feature` in which they agree least; its p-value allows for all features. `yields`
    holds each channel's data, its model, and the error of their difference.
    """

    feature: str
    test: Goodness
    yields: dict[str, list[float]]


@dataclass(frozen=True)
class Misfit:
    """The detector-level place where the fit is worst. The p-value allows for all the places searched."""

    features: tuple[str, ...]
    place: str
    significance: float
    p_value: float

    @property
    def significant(self) -> bool:
        """Whether it is more than chance."""
        return self.p_value < DOUBTFUL_BELOW


@dataclass(frozen=True)
class Verdict:
    """The health of a result. Sizes are Kish's effective numbers of particle-level events.

    `goodness` tests the features one and two at a time, and `joint` all at once. `misfit` is the worst place
    among the features, and `spectators` holds that of each spectator with a detector level. `notes` say what
    the errors leave out. They are no reason to doubt the fit.
    """

    status: Literal["good", "caution", "failed"]
    goodness: Goodness
    effective_size_before: float
    effective_size: float
    largest_weights: tuple[float, ...]
    uncovered: float
    warnings: tuple[str, ...]
    misfit: Misfit
    joint: Goodness
    spectators: dict[str, Misfit]
    notes: tuple[str, ...] = ()
    channels: Compatibility | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Factors for every simulated event, with their uncertainties.

    Attributes:
        weights: Each simulated event's factor on its own weight.
        own_weights: Each event's own weight at particle level.
        selected: Whether each event passes the particle-level selection.
        variations: Varied factors by branch, to use in place of `weights`. Replicas, closure tests and
            families are (events, members), and the others (events,). One that is too large for memory is a
            `Factors`, which acts as an array and makes or reads the rows that are asked for.
        combine: The rule of each branch that is a family of variations.
        sources: Each `Source` of uncertainty by name: its branches, and how they make a covariance.
            Branches that none of them lists get sources inferred from their names and shapes.
    """

    weights: Array
    own_weights: Array
    selected: Mask
    variations: Mapping[str, Array | Factors] = field(default_factory=dict)
    combine: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    sources: Mapping[str, Source] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        shapes = {name: each.shape[1:] for name, each in self.variations.items()}
        object.__setattr__(self, "sources", source_table(self.sources.values(), shapes, self.combine))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Weights):
    """The weights with their model and their verdict. Print it to see whether to trust it.

    Attributes:
        weights: Each simulated event's factor on its own weight.
        own_weights: Each event's own weight at particle level.
        selected: Whether each event passes the particle-level selection.
        variations: Varied factors by branch, to use in place of `weights`. Replicas, closure tests and
            families are (events, members), and the others (events,). One that is too large for memory is a
            `Factors`, which acts as an array and makes or reads the rows that are asked for.
        combine: The rule of each branch that is a family of variations.
        sources: Each `Source` of uncertainty by name: its branches, and how they make a covariance.
            Branches that none of them lists get sources inferred from their names and shapes.
        model: The factor as a function of the particle-level features.
        verdict: The health of the fit, with its warnings.
        method: The method's name.
        history: The terms of the loss over the training, by name.
        nuisances: The fitted nuisance parameters.
        closure_tests: The name of each column of `variations["closure"]`.
        ridge: The strength of the polish's regularisation.
        summary: After a run on a card, the content of `summary.json`.
        folder: The folder that the run wrote.
        sensitivity: The fit's linear response, which `recovered` needs.
        span: The events on which `representable` judges a bin.
        hidden: The effect of each quantity that was named in `hidden`.

    Example:
        >>> result = ran_hep.run("card.json")
        >>> result.variations["stat_data"].shape
        (600, 3)
        >>> result.sources["shift"].kind, result.sources["shift"].rule
        ('variation', 'mean')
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
    span: GeneratorSpan | None = None
    hidden: Mapping[str, Hidden] = field(default_factory=dict)

    @property
    def fiducial_yield(self) -> float:
        """The sum of weights at particle level: the measured yield, with `normalise="data"`."""
        own = self.own_weights
        parts = chunks(len(own))
        return float(sum((own[rows] * self.weights[rows])[self.selected[rows]].sum() for rows in parts))

    def __repr__(self) -> str:
        verdict = self.verdict
        test = verdict.goodness
        lines = [
            f"Result of {self.method} for {len(self.weights)} simulated events: {verdict.status}",
            f"  detector-level fit: chi2/ndf = {test.chi2:.1f}/{test.ndf}, p = {test.p_value:.2g}",
            f"  effective size: {verdict.effective_size:.0f} of {verdict.effective_size_before:.0f}",
            f"  largest weight: {verdict.largest_weights[0]:.3g}",
            *(f"  {k}: {v.value:.3f} +- {v.error:.3f}" for k, v in self.nuisances.items()),
            *(f"  warning: {warning}" for warning in verdict.warnings),
        ]
        return "\n".join(lines)
