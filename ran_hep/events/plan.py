"""Hold a card against its files' headers, and settle what will be read. No event is read here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from ran_hep.card.expressions import parse
from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import DEFAULT_AUXILIARY, LEVELS, Card, Change, LevelName, Observable, Sample
from ran_hep.errors import InputError
from ran_hep.events import requests
from ran_hep.events.reading import Reading
from ran_hep.observables.extract import Job, Request
from ran_hep.observables.level import BUILT_IN
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.read.files import InputFile, find_files, refuse_repeats


@dataclass(frozen=True)
class ReadingPlan:
    """A card with its defaults and paths filled in, and the reading of each sample.

    `alternatives` holds the other simulations that variations name.
    """

    card: Card
    simulation: list[Reading]
    data: Reading
    truth: Reading | None
    backgrounds: dict[str, Reading]
    alternatives: dict[str, list[Reading]]
    notes: list[str]

    @property
    def readings(self) -> list[Reading]:
        """Every sample."""
        others = [each for readings in self.alternatives.values() for each in readings]
        truth = [self.truth] if self.truth else []
        return [*self.simulation, self.data, *truth, *self.backgrounds.values(), *others]

    @property
    def simulated_files(self) -> list[InputFile]:
        """The files that the weights follow, in order."""
        return [file for reading in self.simulation for file in reading.files]


class _Survey:
    """What the names of a card stand for in each file."""

    def __init__(self, card: Card, readings: Sequence[Reading]) -> None:
        texts = [getattr(each, level) for each in card.quantities.values() for level in LEVELS]
        names = {*DEFAULT_AUXILIARY, *CONSTITUENT_NAMES}.union(*(parse(text).names for text in texts if text))
        self._origins: dict[InputFile, dict[tuple[LevelName, str], str | None]] = {}
        self._weights: dict[InputFile, str] = {}
        for file in {file for reading in readings for file in reading.files if file.entries}:
            with Job(file, card.jets).opened() as both:
                self._origins[file] = {(at, name): both[at].origin(name) for at in LEVELS for name in names}
                self._weights[file] = both["gen"].default_weight()

    def origins(self, readings: Sequence[Reading], level: LevelName, text: str | None) -> set[str | None]:
        """The branches that an expression reads in these samples; None among them if one is absent."""
        files = [file for reading in readings for file in reading.files if file.entries]
        names = parse(text).names if text else ()
        return {self._origins[file][level, name] for file in files for name in names}

    def weight_notes(self, reading: Reading) -> Iterator[str]:
        """A warning if the files of one sample do not find their weights in the same way."""
        found = {self._weights[file]: file.path for file in reading.files if file.entries}
        if len(found) > 1 and not reading.sample.weight:
            listed = ", ".join(f"'{weight}' in {path}" for weight, path in found.items())
            yield f"{reading.place}: the default weight is {listed}. If that is not meant, set 'weight'."


def _resolve(card: Card, survey: _Survey, paired: list[Reading], measured: list[Reading]) -> Card:
    """Add the default auxiliary features, and keep spectators to the levels that have them."""
    samples: dict[LevelName, list[Reading]] = {"gen": paired, "reco": paired + measured}

    def origins(quantity: Observable, level: LevelName) -> set[str | None]:
        return survey.origins(samples[level], level, getattr(quantity, level))

    auxiliary = card.auxiliary
    if auxiliary is None:
        auxiliary = {}
        of_a_jet = any(BUILT_IN in origins(each, "reco") for each in card.observables.values())
        for name in DEFAULT_AUXILIARY if card.method != "ibu" else ():
            quantity = Observable(gen=name, reco=name)
            gen, reco = (origins(quantity, level) for level in LEVELS)
            usable = None not in gen | reco and (gen & reco) <= ({BUILT_IN} if of_a_jet else set())
            if usable and name not in card.quantities:
                auxiliary[name] = quantity
    spectators = {}
    for name, quantity in card.spectators.items():
        absent = [at for at in LEVELS if getattr(quantity, at) == name and None in origins(quantity, at)]
        spectators[name] = quantity.model_copy(update=dict.fromkeys(absent) if len(absent) == 1 else {})
    return card.model_copy(update={"auxiliary": auxiliary, "spectators": spectators})


def _refuse_unpaired(card: Card, survey: _Survey, reading: Reading) -> None:
    for each in card.observables.values():
        gen, reco = (survey.origins([reading], level, getattr(each, level)) for level in LEVELS)
        if each.gen != each.reco or gen != reco or BUILT_IN in gen:
            return
    name = next(iter(card.observables))
    raise InputError(
        f"{reading.place}: {reading.files[0].path}: every observable is the same branch at both levels. "
        f"Is this data? Simulation needs 'gen_{name}' and 'reco_{name}', or 'gen:' and 'reco:' in the card."
    )


def _refuse_without_constituents(survey: _Survey, simulation: Sequence[Reading]) -> None:
    for reading, name in product(simulation, CONSTITUENT_NAMES):
        if None in survey.origins([reading], "gen", name):
            raise InputError(
                f"uncertainties.hidden: 'true' stands for quantities of the jet's constituents, and "
                f"the files of {reading.place} offer no '{name}'. List particle-level quantities, as in "
                "'hidden: [n_tracks]', or use Delphes, PFNano or the Zenodo layout with their particles."
            )


def _refuse_shared(plan: ReadingPlan) -> Iterator[str]:
    """No file may count twice. Simulation that also plays the data is a test, and is only pointed out."""
    refuse_repeats(plan.simulated_files, "simulation")
    subtracted = [file for reading in plan.backgrounds.values() for file in reading.files]
    refuse_repeats([*plan.data.files, *subtracted], "data and backgrounds")
    refuse_repeats([*plan.simulated_files, *subtracted], "simulation and backgrounds")
    simulated = {(file.uuid, file.tree) for file in plan.simulated_files}
    if both := [file.path for file in plan.data.files if (file.uuid, file.tree) in simulated]:
        yield f"{both[0]} is both simulation and data. That tests the set-up, and measures nothing."


def _with_paths(plan: ReadingPlan) -> Card:
    def sample(reading: Reading) -> Sample:
        return reading.sample.model_copy(update={"files": tuple(file.path for file in reading.files)})

    card = plan.card
    variations = dict(card.uncertainties.variations)
    for name, readings in plan.alternatives.items():
        variations[name] = variations[name].model_copy(update={"files": tuple(map(sample, readings))})
    return card.model_copy(
        update={
            "simulation": tuple(map(sample, plan.simulation)),
            "data": sample(plan.data),
            "truth": plan.truth and sample(plan.truth),
            "backgrounds": {name: sample(each) for name, each in plan.backgrounds.items()},
            "uncertainties": card.uncertainties.model_copy(update={"variations": variations}),
        }
    )


def _find(card: Card, base: Path) -> ReadingPlan:
    def one(sample: Sample, place: str) -> Reading:
        return Reading(place, sample, find_files(sample, base, place))

    def several(samples: Sequence[Sample], place: str) -> list[Reading]:
        return [one(each, f"{place}.{i}" if len(samples) > 1 else place) for i, each in enumerate(samples)]

    return ReadingPlan(
        card,
        several(card.simulation, "simulation"),
        one(card.data, "data"),
        one(card.truth, "truth") if card.truth else None,
        {name: one(each, f"backgrounds.{name}") for name, each in card.backgrounds.items()},
        {
            name: several(each.files, f"uncertainties.variations.{name}.files")
            for name, each in card.uncertainties.variations.items()
            if each.files
        },
        [],
    )


def make_plan(source: CardLike, overrides: Mapping[str, Any] | None = None) -> ReadingPlan:
    """Check a card and its files. `overrides` replace top-level keys; None leaves a key alone."""
    card, base = load_card(source, Card)
    if given := {key: value for key, value in (overrides or {}).items() if value is not None}:
        settings = card.model_dump()
        settings["uncertainties"] |= given.pop("uncertainties", {})
        card = Card.parse(settings | given, "options")
    found = _find(card, base)
    survey = _Survey(card, found.readings)
    paired = found.simulation + [each for readings in found.alternatives.values() for each in readings]
    card = _resolve(card, survey, paired, [found.data, *found.backgrounds.values()])

    if card.uncertainties.hidden is True:
        _refuse_without_constituents(survey, found.simulation)

    def simulated(readings: list[Reading], changes: Mapping[str, Change], **more: Request) -> list[Reading]:
        return [
            replace(each, requests=requests.of_simulation(card, each.sample.weight, changes) | more)
            for each in readings
        ]

    def single(reading: Reading, level: LevelName) -> Reading:
        # Truth is scored on the observables; it need not have the other quantities.
        others = {name: each.gen for name, each in card.quantities.items() if name not in card.observables}
        absent = [
            n
            for n, text in others.items()
            if level == "gen" and None in survey.origins([reading], level, text)
        ]
        asked = {
            str(level): requests.at_level(card, level, without=absent, sums=level == "reco"),
            requests.WEIGHT: requests.weight(level, reading.sample.weight),
        }
        return replace(reading, requests=asked)

    variations = card.uncertainties.variations
    on_nominal = {name: each for name, each in variations.items() if not each.files}
    plan = ReadingPlan(
        card,
        simulated(found.simulation, {**on_nominal, **card.uncertainties.nuisances}, **requests.hidden(card)),
        single(found.data, "reco"),
        found.truth and single(found.truth, "gen"),
        {name: single(each, "reco") for name, each in found.backgrounds.items()},
        {name: simulated(each, {name: variations[name]}) for name, each in found.alternatives.items()},
        [*_refuse_shared(found), *(note for each in found.readings for note in survey.weight_notes(each))],
    )
    for reading in plan.readings:
        reading.check(card.jets)
    for reading in paired:
        _refuse_unpaired(card, survey, reading)
    return replace(plan, card=_with_paths(plan))
