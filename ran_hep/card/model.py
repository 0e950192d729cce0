"""The data card as immutable, checked values. docs/card.md describes each key."""

import re
import reprlib
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from os import PathLike, fspath
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from ran_hep.arrays import Array
from ran_hep.card.expressions import parse, size
from ran_hep.card.jets import Jets
from ran_hep.card.objects import Objects, at_both_levels
from ran_hep.card.pairs import MAX_PAIRS, Pair
from ran_hep.errors import InputError, suggestion
from ran_hep.problem.uncertainty import RESERVED, TOTAL
from ran_hep.problem.vectors import Vectors, columns_of, with_angles
from ran_hep.ran.settings import Method, Training
from ran_hep.section import Section, charged
from ran_hep.uncertainties.settings import Replicas

MAX_BINS = 1000
PB_TIMES_INVERSE_FB = 1000.0
MAX_QUANTITIES = 200
MAX_HIDDEN = 50
LevelName = Literal["gen", "reco"]
Format = Literal["delphes", "flat", "nanoaod", "pfnano", "zenodo"]
LEVELS: tuple[LevelName, LevelName] = ("gen", "reco")
STANDARD = ("m", "M", "w", "tau21", "zg", "lnrho")
DEFAULT_AUXILIARY = ("pt", "eta")
HIDDEN = "hidden"
LUMINOSITY = "luminosity"
CHANNEL = "channel"  # the feature that numbers the channels
MAX_CHANNELS = 40
ALL = "all"  # the observables together, in a comparison with a prediction
Combine = Literal["envelope", "rms", "hessian"]


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _parsed(text: str) -> str:
    with charged(size(text), once_for=text):
        parse(text)
    return text


def check_source_name(name: str) -> str:
    """Refuse a name that cannot be part of a branch name, or that is taken."""
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        raise InputError(f"'{name}' becomes a branch name. Use a letter, then letters, digits and _.")
    if name in {*RESERVED, TOTAL}:
        raise InputError(f"'{name}' names one of ran-hep's own uncertainties. Choose another.")
    return name


def _named(value: Any) -> Any:
    """A name, or a list of names and mappings, as one mapping."""
    if value is None or isinstance(value, Mapping):
        return value or {}
    named: dict[Any, Any] = {}
    for item in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(item, str | Mapping):
            raise ValueError(f"{reprlib.repr(item)} is not a name. Give names, as in [m, tau21].")
        for name, settings in (item if isinstance(item, Mapping) else {item: None}).items():
            if name in named:
                raise ValueError(f"'{name}' is listed twice. Keep one.")
            named[name] = settings
    return named


Text = Annotated[str, BeforeValidator(_as_text), Field(max_length=200)]
Expression = Annotated[str, BeforeValidator(_as_text), AfterValidator(_parsed)]
SourceName = Annotated[str, AfterValidator(check_source_name)]


def _path(value: Any) -> Any:
    return fspath(value) if isinstance(value, PathLike) else value


def _listed(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return [_path(each) for each in values]


def _text_or_section(value: Any) -> str:
    return "[section]" if isinstance(value, Mapping | Section) else "[text]"


class Trees(Section):
    """A tree for each level, in one file."""

    gen: str
    reco: str


class _AtLevels(Section):
    """An expression for each level. A single one serves both."""

    text_keys = LEVELS
    gen: Expression | None = None
    reco: Expression | None = None


class LevelWeights(_AtLevels):
    """The whole weight at each level."""


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Tree = Annotated[
    Annotated[str, Tag("[text]")] | Annotated[Trees, Tag("[section]")], Discriminator(_text_or_section)
]
Weight = Annotated[
    Annotated[Expression, Tag("[text]")] | Annotated[LevelWeights, Tag("[section]")],
    Discriminator(_text_or_section),
]


def weight_at(weight: str | LevelWeights | None, level: LevelName) -> str | None:
    """A weight's expression at one level."""
    text: str | None = getattr(weight, level) if isinstance(weight, LevelWeights) else weight
    return text


class Friend(Section):
    """A tree with more branches for the same entries, in the same order.

    It lies in the sample's own files, or in `files`, one for each of those. With two trees, `level` says
    whose friend it is.
    """

    text_keys = ("tree",)
    tree: str | None = None
    files: Names = ()
    level: LevelName | None = None

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.tree or self.files):
            raise ValueError("it names nothing. Give 'tree', 'files' or both.")
        return self


class Sample(Section):
    """Some files of one kind of event. Two trees are joined by the branches in `match`."""

    files: Names = Field(min_length=1)
    format: Format | None = None
    tree: Tree | None = None
    match: Names = ()
    channel: Names = ()
    friends: Annotated[tuple[Friend, ...], BeforeValidator(_listed)] = ()
    weight: Weight | None = None
    ignore: Names = ()

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"files": value} if isinstance(value, str | PathLike | list | tuple) else value

    @model_validator(mode="after")
    def _joined_properly(self) -> Self:
        if isinstance(self.tree, Trees):
            if self.tree.gen == self.tree.reco:
                raise ValueError(f"both levels are in '{self.tree.gen}'. Write 'tree: {self.tree.gen}'.")
            if not self.match:
                raise ValueError(
                    "two trees need 'match', the branches that identify an event in both, as in "
                    "'match: [runNumber, eventNumber]'."
                )
            if any(friend.level is None for friend in self.friends):
                raise ValueError(
                    "with two trees, say whose friend each is, as in 'friends: [{tree: extra, level: reco}]'."
                )
        if isinstance(self.weight, LevelWeights) and not (self.weight.gen and self.weight.reco):
            raise ValueError("'weight' lacks a level. Give both 'gen' and 'reco', or one expression.")
        return self

    def tree_at(self, level: LevelName) -> str | None:
        """The tree that holds a level."""
        name: str | None = getattr(self.tree, level) if isinstance(self.tree, Trees) else self.tree
        return name


class DataSample(Sample):
    """Data, of which only the luminosity blocks that the file `certified` lists are kept."""

    certified: Annotated[str, BeforeValidator(_path), Field(min_length=1)] | None = None


class Simulated(Sample):
    """A simulated sample, with its cross-section in pb and its sum of weights before any skim.

    A campaign has the `luminosity`, in fb^-1, of the part of the data that it stands for.
    """

    cross_section: float | None = Field(default=None, gt=0)
    luminosity: float | None = Field(default=None, gt=0)
    sum_of_weights: float | str | None = None

    @field_validator("sum_of_weights")
    @classmethod
    def _number_or_record(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, str) and re.fullmatch(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d+)?", value):
            value = float(value)
        if isinstance(value, float) and not 0 < value < np.inf:
            raise ValueError(f"{value:g} is no sum of weights. Give a positive number.")
        if isinstance(value, str) and not re.fullmatch(r".+\[\d+\]|(?=.+\..)[^\[\]]++", value):
            raise ValueError(f"'{value}' names no record. Give TREE.BRANCH, 'HISTOGRAM[bin]' or a number.")
        return value

    @model_validator(mode="after")
    def _sum_with_cross_section(self) -> Self:
        if self.sum_of_weights is not None and self.cross_section is None:
            raise ValueError("'sum_of_weights' divides a 'cross_section', and there is none. Give both.")
        if self.luminosity and self.cross_section is None:
            raise ValueError("'luminosity' multiplies a 'cross_section', and there is none. Give both.")
        return self


class BackgroundSample(Simulated):
    """A background, scaled to `events` before the selection or by its cross-section."""

    events: float | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if (self.events is None) == (self.cross_section is None):
            raise ValueError("give either 'events', its expected yield, or 'cross_section' in pb.")
        return self


class Prediction(Simulated):
    """A particle-level sample to compare with. Without `events` or a cross-section, it predicts a shape."""

    events: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if self.events and self.cross_section:
            raise ValueError("both 'events' and 'cross_section' are given. Keep one.")
        return self


class Alternative(Prediction):
    """Another sample in place of the simulation or of a background. Only the latter may have `events`."""


def _samples(value: Any) -> Any:
    """One sample, a list of samples, or samples by name, as a list."""
    if isinstance(value, Mapping) and value and all(isinstance(v, Mapping) for v in value.values()):
        return list(value.values())
    several = isinstance(value, list | tuple) and any(isinstance(v, Mapping | Sample) for v in value)
    return value if several else [value]


def _one_or_several(value: Any) -> Any:
    found = _samples(value)
    return found[0] if len(found) == 1 else tuple(found)


def _sample_or_slices(value: Any) -> str:
    return "[slices]" if isinstance(value, tuple) and len(_samples(value)) > 1 else "[sample]"


Slice = TypeVar("Slice", bound=Sample)
Simulation = Annotated[tuple[Simulated, ...], BeforeValidator(_samples)]
# One sample, or a tuple of two or more. `slices_of` makes a tuple of either.
Sliced = Annotated[
    Annotated[Slice, Tag("[sample]")] | Annotated[tuple[Slice, ...], Tag("[slices]")],
    Discriminator(_sample_or_slices),
    BeforeValidator(_one_or_several),
]


def slices_of(sample: Slice | tuple[Slice, ...] | None) -> tuple[Slice, ...]:
    """The slices of a sample: itself if it is not sliced, and none if it is left out."""
    return sample if isinstance(sample, tuple) else (sample,) if sample else ()


class Observable(_AtLevels):
    """A quantity at both levels. An expression that is left out is the quantity's name."""

    label: Text | None = None
    unit: Text | None = None
    bins: tuple[float, ...] | None = None
    edges: tuple[float, ...] | None = Field(default=None, min_length=2, max_length=MAX_BINS + 1)
    log: bool | None = None
    period: float | None = Field(default=None, gt=0)
    optional: bool = False

    @field_validator("bins", mode="before")
    @classmethod
    def _count_alone(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _check_binning(self) -> Self:
        if self.bins is not None and self.edges is not None:
            raise ValueError("both 'bins' and 'edges' are given. Keep one.")
        if self.bins is not None and (
            len(self.bins) not in {1, 3}
            or not (self.bins[0].is_integer() and 1 <= self.bins[0] <= MAX_BINS)
            or any(low >= high for low, high in pairwise(self.bins[1:]))
        ):
            raise ValueError(
                f"bins is {list(self.bins[:9])}. Give a count from 1 to {MAX_BINS}, or "
                "[count, low, high] with low < high; uneven bins go under 'edges'."
            )
        if any(low >= high for low, high in pairwise(self.edges or ())):
            raise ValueError(f"edges is {self.edges}. Give them in rising order.")
        return self

    @property
    def fixed_edges(self) -> Array | None:
        """The bin edges, if the card fixes them."""
        if self.bins and len(self.bins) == 3:
            return np.linspace(self.bins[1], self.bins[2], int(self.bins[0]) + 1)
        return None if self.edges is None else np.array(self.edges)


def _with_expressions(value: Any) -> Any:
    """Give each quantity its name as the expression at each level that it does not mention."""
    quantities = {}
    for name, settings in _named(value).items():
        given = Observable.expand(settings)
        if isinstance(given, Mapping):
            said = {str(key).lower() for key in given}
            given = {**{level: name for level in LEVELS if level not in said}, **given}
        quantities[name] = given
    return quantities


Quantities = Annotated[
    dict[Annotated[Text, Field(min_length=1)], Observable],
    Field(max_length=MAX_QUANTITIES),
    BeforeValidator(_with_expressions),
]


def _by_object(value: Any) -> Any:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(
            f"{reprlib.repr(value)} names no object. Write them as in {{mu1: [pt1, eta1, phi1]}}."
        )
    for name, parts in (value or {}).items():
        if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
            raise ValueError(
                f"{name} is {reprlib.repr(parts)}. List the names of its features, as in [pt1, eta1, phi1]."
            )
    return value or {}


class Selection(_AtLevels):
    """The cut at each level. A single expression is the cut at both."""


class Channel(Section):
    """A detector-level cut, and the quantities that have another expression under it."""

    text_keys = ("selection",)
    selection: Expression | None = None
    reco: dict[Text, Expression] = {}


class Change(Section):
    """Another detector response or another weight.

    `reco` is a branch prefix, or replacements by name. With `suffix`, a branch that ends in `replaces` gives
    way to the one that ends in the suffix, if there is one. `tree` is another detector-level tree.

    Backgrounds follow the simulation, unless `background` is false. If it names one, that alone changes.
    With `scale`, it names the one whose yield is multiplied on top of whatever else changes.
    """

    reco: str | dict[str, Expression] | None = None
    weight: Weight | None = None
    suffix: str | None = Field(default=None, min_length=1)
    replaces: str = Field(default="NOSYS", min_length=1)
    tree: str | None = Field(default=None, min_length=1)
    background: Annotated[str, Field(min_length=1)] | bool | None = None
    scale: float | None = Field(default=None, ge=0)
    channel: Names = ()

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        qualifiers = {"channel", "prior", "replaces", "combine", "background"}
        given = {key for key, value in self.model_dump(exclude_defaults=True).items() if value != {}}
        if not given - qualifiers:
            keys = ", ".join(key for key in type(self).model_fields if key not in qualifiers)
            raise ValueError(f"it changes nothing. Give one of: {keys}.")
        if self.background is True or (self.scale is not None and not self.background):
            raise ValueError("'background' must name one, as in '{background: top, scale: 1.1}'.")
        if self.background_alone and self.weight and not weight_at(self.weight, "reco"):
            raise ValueError("a background is subtracted with its weight at 'reco' level. Give that one.")
        if "replaces" in given and not self.suffix:
            raise ValueError("'replaces' is the ending that 'suffix' takes the place of. Give both.")
        if self.suffix and self.reco:
            raise ValueError("'suffix' and 'reco' both replace branches. Keep one.")
        if self.suffix and self.tree and self.pattern:
            raise ValueError("a pattern takes either 'suffix' or 'tree'. Keep one.")
        return self

    @property
    def background_alone(self) -> str | None:
        """The background that changes, if nothing else does."""
        return self.background if isinstance(self.background, str) and self.scale is None else None

    @property
    def scales(self) -> dict[str, float]:
        """The factor on a background's yield, by its name."""
        return {} if self.scale is None else {str(self.background): self.scale}

    @property
    def pattern(self) -> str | None:
        """The suffix or tree, if it has a `*`, `?` or `|` and so stands for all that match."""
        return next((each for each in (self.suffix, self.tree) if each and {*"*?|"} & set(each)), None)


class Variation(Change):
    """A systematic variation. With `combine`, a pattern or a list of weights is one source."""

    files: Annotated[tuple[Alternative, ...], BeforeValidator(_samples)] | None = None
    combine: Combine | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.files and self.background_alone and (self.reco or self.weight or self.suffix or self.tree):
            raise ValueError("'files' replace the background whole. Put a 'weight' or 'tree' in that sample.")
        if not self.background_alone and any(each.events for each in self.files or ()):
            raise ValueError("only a background's 'files' take 'events'. Add 'background', without 'scale'.")
        if self.combine and not (self.pattern or self.weight):
            raise ValueError("'combine' needs a list of weights, or a pattern as the 'suffix' or 'tree'.")
        return self


class NuisanceParameter(Change):
    """A change of the response whose strength is fitted, with a Gaussian prior of this width."""

    prior: float = Field(default=1.0, gt=0)

    @model_validator(mode="after")
    def _single(self) -> Self:
        if self.pattern:
            raise ValueError(f"'{self.pattern}' is a pattern, and a nuisance is one change. Name it in full.")
        return self


class Uncertainties(Replicas):
    """Replicas, variations, nuisance parameters, further stress functions and hidden quantities."""

    variations: dict[SourceName, Variation] = Field(default={}, max_length=1000)
    nuisances: dict[SourceName, NuisanceParameter] = Field(default={}, max_length=20)
    stress: dict[Text, Expression] = Field(default={}, max_length=100)
    hidden: Annotated[tuple[Expression, ...], Field(max_length=MAX_HIDDEN)] | bool = False
    luminosity: float | None = Field(default=None, gt=0)

    @property
    def changes(self) -> dict[str, Change]:
        """The variations, then the nuisance parameters."""
        return {**self.variations, **self.nuisances}

    def place(self, name: str) -> str:
        """Where the card lists one of the `changes`."""
        return f"uncertainties.{'variations' if name in self.variations else 'nuisances'}.{name}"

    @field_validator("luminosity")
    @classmethod
    def _relative(cls, value: float | None) -> float | None:
        if value and value >= 0.5:
            raise ValueError(f"{value:g} is no relative error. For {value:g}%, write {value / 100:g}.")
        return value

    @field_validator("hidden", mode="before")
    @classmethod
    def _list_or_switch(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value or False

    @model_validator(mode="after")
    def _distinct_sources(self) -> Self:
        for key in (HIDDEN, LUMINOSITY):
            if getattr(self, key) and key in {*self.variations, *self.nuisances}:
                raise ValueError(
                    f"the key '{key}' makes a source of that name, which a variation or a nuisance has too. "
                    "Rename that one."
                )
        return self


class Experiment(Section):
    """What is written above each plot. The energy is in TeV."""

    text_keys = ("name",)
    name: Text = ""
    label: Text = ""
    energy: float | None = Field(default=None, gt=0)


class Analysis(Section):
    """A card whose samples and observables may be left out, as for `observables`, `unfold` and coffea."""

    simulation: Simulation = ()
    data: Sliced[DataSample] | None = None
    truth: Sliced[Simulated] | None = None
    backgrounds: dict[Text, Sliced[BackgroundSample]] = Field(default={}, max_length=100)
    observables: Quantities = {}
    auxiliary: Quantities | None = None
    spectators: Quantities = {}
    selection: Selection = Selection()
    objects: Annotated[Objects, AfterValidator(at_both_levels)] | None = None
    channels: Annotated[dict[Text, Channel], Field(max_length=MAX_CHANNELS), BeforeValidator(_named)] = {}
    fillers: Annotated[tuple[float, ...], BeforeValidator(_listed), Field(max_length=100)] | None = None
    jets: Jets = Jets()
    method: Method = "ran"
    seed: int = Field(default=0, ge=0)
    training: Training = Training()
    normalise: Literal["shape", "data"] = "shape"
    luminosity: float | None = Field(default=None, gt=0)
    uncertainties: Uncertainties = Uncertainties()
    experiment: Experiment = Experiment()
    plots: bool = True
    hatch: bool = False
    particles: bool = False
    predictions: dict[Annotated[Text, Field(min_length=1)], Sliced[Prediction]] = Field(
        default={}, max_length=100
    )
    pairs: tuple[Pair, ...] | None = Field(default=None, max_length=MAX_PAIRS)
    vectors: Annotated[dict[Text, tuple[str, ...]], BeforeValidator(_by_object)] = {}
    group_by: Annotated[Names, Field(max_length=10)] | None = None

    @property
    def quantities(self) -> dict[str, Observable]:
        """Observables, auxiliary features and spectators, in that order."""
        return {**self.observables, **(self.auxiliary or {}), **self.spectators}

    def role(self, name: str) -> str:
        """The section that lists a quantity."""
        if name in self.observables:
            return "observables"
        return "spectators" if name in self.spectators else "auxiliary"

    def features(self, level: LevelName) -> list[str]:
        """The names of what the networks see at a level."""
        seen = {**self.observables, **(self.auxiliary or {})}
        return [name for name, each in seen.items() if getattr(each, level)]

    def simulated(self) -> Iterator[tuple[str, tuple[Simulated, ...]]]:
        """The slices of every sample but the data, with its place in the card."""
        yield "simulation", self.simulation
        yield "truth", slices_of(self.truth)
        yield from ((f"backgrounds.{name}", slices_of(each)) for name, each in self.backgrounds.items())
        yield from ((f"predictions.{name}", slices_of(each)) for name, each in self.predictions.items())
        for name, variation in self.uncertainties.variations.items():
            yield f"uncertainties.variations.{name}.files", variation.files or ()

    def check_yields(self, place: str, slices: tuple[Simulated, ...]) -> None:
        """The slices of a sample are scaled in one way, and to a luminosity that the card has."""
        if len({each.cross_section is None for each in slices}) > 1:
            raise InputError(f"{place}: only some samples have a cross_section. Give each its own.")
        if len({self.expected_yield(each) is None for each in slices}) > 1:
            raise InputError(f"{place}: only some samples have 'events'. Give each its own.")
        for each in slices:
            compared = self.normalise == "data" and place.startswith(("predictions", "truth"))
            if each.luminosity and each.luminosity > (self.luminosity or 0):
                raise InputError(
                    f"{place}: a campaign's luminosity, {each.luminosity:g}, is a part of the card's, which "
                    f"is {self.luminosity or 'missing'}. Give the card the 'luminosity' of all the data."
                )
            if (
                each.cross_section
                and not self.luminosity
                and (compared or isinstance(each, BackgroundSample))
            ):
                other = " Without one, give 'events', the expected yield before the selection."
                raise InputError(
                    f"{place}: a cross_section needs the card's 'luminosity', in fb^-1."
                    + other * isinstance(each, BackgroundSample | Prediction)
                )

    def expected_yield(self, sample: Sample) -> float | None:
        """A sample's yield before any selection, if the card gives one."""
        if isinstance(sample, BackgroundSample | Prediction) and sample.events is not None:
            return sample.events
        if isinstance(sample, Simulated) and sample.cross_section:
            luminosity = sample.luminosity or self.luminosity
            return sample.cross_section * (PB_TIMES_INVERSE_FB * luminosity if luminosity else 1.0)
        return None

    def _by_column(self, level: LevelName, key: str) -> dict[int, Any]:
        """A setting of each feature that has it, by the feature's column."""
        settings = (getattr(self.quantities[name], key) for name in self.features(level))
        return {column: each for column, each in enumerate(settings) if each}

    @property
    def optional(self) -> tuple[list[int], list[int]]:
        """The columns of the features that an event may lack, at gen and at reco level."""
        return list(self._by_column("gen", "optional")), list(self._by_column("reco", "optional"))

    @property
    def periods(self) -> tuple[dict[int, float], dict[int, float]]:
        """The period of each angle among the features, by column, at gen and at reco level."""
        return self._by_column("gen", "period"), self._by_column("reco", "period")

    def vector_columns(self) -> tuple[Vectors, Vectors]:
        """Check `vectors`, once `auxiliary` is settled, and give their columns at gen and at reco level."""
        given = {f"vectors.{name}": list(parts) for name, parts in self.vectors.items()}
        for place, parts in given.items():
            for name in parts:
                if name in self.spectators:
                    raise InputError(
                        f"{place}: '{name}' is a spectator, which the fit does not see. Move it to auxiliary."
                    )
                for level in LEVELS:
                    if name in self.quantities and name not in self.features(level):
                        raise InputError(
                            f"{place}: '{name}' does not exist at {level} level. Give it an expression "
                            "there, or leave it out."
                        )
        found = []
        for level, periods in zip(LEVELS, self.periods, strict=True):
            found.append(columns_of(given, self.features(level)))
            with_angles(periods, found[-1], self.features(level))  # refuses a wrong period
        return found[0], found[1]


class Card(Analysis):
    """A card for an unfolding: it has a simulation, data and observables that agree with each other."""

    simulation: Simulation = Field()
    data: Sliced[DataSample] = Field()
    observables: Quantities = Field()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        listed = Counter([*self.observables, *(self.auxiliary or {}), *self.spectators])
        if twice := [name for name, count in listed.items() if count > 1]:
            raise ValueError(
                f"'{twice[0]}' is in more than one of observables, auxiliary and spectators. Keep one."
            )
        for level in LEVELS:
            if not any(getattr(each, level) for each in self.observables.values()):
                raise ValueError(f"observables: none exists at {level} level. List at least one.")
        for place, slices in self.simulated():
            self.check_yields(place, slices)
        if self.predictions and ALL in self.observables:
            raise ValueError(f"observables: with predictions, '{ALL}' stands for all together. Rename it.")
        if self.uncertainties.luminosity and not self.luminosity:
            raise ValueError("uncertainties.luminosity: it needs the card's 'luminosity', in fb^-1.")
        given = self.uncertainties
        if both := sorted(given.variations.keys() & given.nuisances.keys()):
            raise ValueError(f"'{both[0]}' is both a variation and a nuisance. Keep one.")
        for name, change in given.changes.items():
            place = given.place(name)
            if isinstance(change.background, str) and change.background not in self.backgrounds:
                raise ValueError(
                    f"{place}: there is no background '{change.background}'. "
                    f"{suggestion(change.background, self.backgrounds)}"
                )
            other = getattr(change, "files", None)
            if other and change.background_alone and other[0].cross_section and not self.luminosity:
                raise ValueError(f"{place}.files: a cross_section needs the card's 'luminosity', in fb^-1.")
        return self
