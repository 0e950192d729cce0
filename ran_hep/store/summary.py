"""The content of `summary.json`, as immutable records. `docs/outputs.md` describes each key.

A figure that does not exist is NaN here and null in the file. A field that was never given, such as the
cross-section of a run without a luminosity, is not written.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import nan
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_serializer, field_validator

from ran_hep.card.model import LUMINOSITY, Card
from ran_hep.problem.result import Compatibility, Goodness, Hidden, Misfit
from ran_hep.problem.uncertainty import STAT_DATA, TOTAL, Source, source_table
from ran_hep.read.files import InputFile

BySource = dict[str, float]
_NULL_IS_NONE = {"card", "inputs", "sources", "predictions"}  # under every other key, null stands for NaN


class Record(BaseModel):
    """An immutable part of the summary."""

    model_config = ConfigDict(frozen=True)


@dataclass(frozen=True)
class Quantity:
    """An observable, auxiliary feature or spectator. `key` names it in ROOT files, `stem` in file names."""

    name: str
    key: str
    stem: str
    role: str
    levels: list[str]
    label: str
    unit: str
    log: bool
    optional: bool = False

    @property
    def title(self) -> str:
        """The label with the unit."""
        return f"{self.label} [{self.unit}]" if self.unit else self.label

    @property
    def symbol(self) -> str:
        """The label without its dollars, if it is one formula; else empty."""
        return self.label[1:-1] if re.fullmatch(r"\$[^$]*\$", self.label) else ""

    @property
    def measured(self) -> bool:
        """Whether it is a particle-level observable. Their bins, end to end, make the joint covariance."""
        return self.role == "observables" and "gen" in self.levels


class Diagnostics(Record, extra="allow"):
    """Every field of the `Verdict`, and the polish's ridge. Earlier formats lack those with a default."""

    status: Literal["good", "caution", "failed"]
    goodness: Goodness
    effective_size_before: float
    effective_size: float
    largest_weights: list[float]
    uncovered: float
    warnings: list[str]
    misfit: Misfit | None = None
    joint: Goodness | None = None
    spectators: dict[str, Misfit] = {}
    notes: list[str] = []
    channels: Compatibility | None = None
    ridge: float | None

    @field_validator("channels", mode="before")
    @classmethod
    def _absent_record(cls, value: Any) -> Any:
        return None if isinstance(value, float) else value  # null has become NaN


class Distance(Record):
    """How far one quantity is from the data or from truth. VLC and χ² are given only against truth."""

    w1_before: float
    w1_after: float
    vlc_before: float = nan
    vlc_after: float = nan
    vlc_floor: float = nan
    chi2: float = nan
    ndf: int = 0


class Distances(Record):
    """The distances at one level. A score is the mean W1 of the observables."""

    score_before: float
    score_after: float
    quantities: dict[str, Distance]


class Yields(Record):
    """The sum of weights of each sample."""

    data: float
    simulation: float
    reweighted: float
    generation: float
    unfolded: float
    truth: float = nan
    backgrounds: dict[str, float]


class Fiducial(Record):
    """The selected region as a whole. The yield needs `normalise: data`, the cross-section a luminosity."""

    efficiency: float
    purity: float
    events: float = Field(default=nan, alias="yield")
    yield_errors: BySource = {}
    cross_section_pb: float = nan
    cross_section_errors_pb: BySource = {}


class FittedNuisance(Record):
    """A nuisance parameter's `Strength`, with its pull."""

    value: float
    error: float
    prior: float
    constrained: bool
    pull: float


class Rate(Record):
    """The share of a sample's events that have an optional quantity. Only the result's has `errors`."""

    rate: float
    error: float
    errors: BySource = {}


class RecoveredShares(Record):
    """One quantity's bins, the recovered share of each, and the ranges in which that share is low."""

    edges: list[float]
    shares: list[float]
    guessed: list[list[float]]


class RepresentableShares(Record):
    """One quantity's bins, the representable share of each, and the ranges that the fit cannot correct."""

    edges: list[float]
    shares: list[float]
    unreached: list[list[float]]


class PredictionTest(Record):
    """The χ² test of a prediction. `needs` has the numbers of replicas that all of its bins would need."""

    chi2: float | None
    ndf: int
    p_value: float | None
    chi2_raw: float | None
    normalised: Literal["shape", "yield"]
    joined: str | None
    needs: dict[str, int]


class Summary(Record):
    """All figures of a run. The fields with a default are absent from format 1."""

    format_version: int
    method: str
    seed: int
    diagnostics: Diagnostics
    cut_flow: dict[str, dict[str, int]]
    metrics: dict[str, Distances]  # by level
    yields: Yields
    fiducial: Fiducial
    nuisances: dict[str, FittedNuisance]
    presence: dict[str, dict[str, dict[str, Rate]]] = {}  # by quantity, level and sample
    hidden: dict[str, Hidden] = {}
    closure: dict[str, dict[str, float]]  # by test and observable
    branches: dict[str, list[int]]
    combine: dict[str, str] = {}
    sources: dict[str, Source] = {}
    featureless_factor: float
    quantities: list[Quantity]
    inputs: dict[str, list[InputFile]]
    versions: dict[str, str]
    card: Card
    relative_errors: dict[str, BySource] = {}
    recovered: dict[str, RecoveredShares] = {}
    representable: dict[str, RepresentableShares] = {}
    predictions: dict[str, dict[str, PredictionTest]] = {}  # by name and observable

    @classmethod
    def restore(cls, content: dict[str, Any]) -> Self:
        """A summary from the parsed JSON of any format. Formats 1 and 2 get their sources here."""
        found = cls(**{key: x if key in _NULL_IS_NONE else _nan_for_null(x) for key, x in content.items()})
        if found.sources:
            return found
        sources = source_table((), found.branches, found.combine)
        if found.card.uncertainties.luminosity:
            sources[LUMINOSITY] = replace(sources[LUMINOSITY], title="Luminosity")
        return found.model_copy(update={"sources": sources})

    @field_serializer("card")
    def _with_defaults(self, card: Card) -> dict[str, Any]:
        return card.model_dump(mode="json")

    def to_json(self) -> str:
        """The text of `summary.json`."""
        content = json.loads(self.model_dump_json(by_alias=True, exclude_unset=True))
        return json.dumps(content, indent=1, allow_nan=False) + "\n"

    def with_warnings(self, warnings: Iterable[str]) -> Self:
        """This summary with other warnings. The status stays."""
        diagnostics = self.diagnostics.model_copy(update={"warnings": list(warnings)})
        return self.model_copy(update={"diagnostics": diagnostics})

    @property
    def observables(self) -> list[Quantity]:
        """The particle-level observables, in the order of the joint covariance."""
        return [each for each in self.quantities if each.measured]

    @property
    def bootstrapped(self) -> bool:
        """Whether the run had a bootstrap. Without one, its errors are only a part of the uncertainty."""
        return STAT_DATA.name in self.sources

    def unreached(self, quantity: Quantity) -> bool:
        """Whether a quantity has bins that the fit could not have corrected."""
        return quantity.name in self.representable and bool(self.representable[quantity.name].unreached)

    def title(self, name: str) -> str:
        """What plots and tables call a source or the total. Any other name is its own title."""
        if name == TOTAL:
            return "Total" if self.bootstrapped else "Incomplete sum: no bootstrap"
        return self.sources[name].title if name in self.sources else name


def _nan_for_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _nan_for_null(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_nan_for_null(each) for each in value]
    return nan if value is None else value
