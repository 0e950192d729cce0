"""Hold a card against its files' headers, and settle what will be read. It reads few events, if any."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from ran_hep.card.expressions import parse
from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import (
    DEFAULT_AUXILIARY,
    LEVELS,
    Background,
    Card,
    Change,
    LevelName,
    LevelWeights,
    Observable,
    Sample,
    Variation,
    weight_at,
)
from ran_hep.card.pairs import check_pairs
from ran_hep.errors import InputError
from ran_hep.events import requests
from ran_hep.events.names import mixed_meanings, names_at, names_in, shadowed
from ran_hep.events.reading import Reading
from ran_hep.events.variations import Changes, matching_suffixes, matching_trees, variation_notes, written_out
from ran_hep.observables.extract import Job, Request
from ran_hep.observables.level import BUILT_IN, Level
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.read.files import InputFile, expand, find_files, refuse_repeats
from ran_hep.read.sources import kept_open

_LIKE_WEIGHTS = ("weight_mc_NOSYS", "weight_mc", "mcEventWeight", "mcWeight", "gen_weight", "reco_weight")


@dataclass(frozen=True)
class ReadingPlan:
    """A card with its defaults and paths filled in, and the reading of each sample.

    `alternatives` holds the other simulations that variations name. `variations` has, for each of the
    card's, the variation itself or all that its pattern stands for.
    """

    card: Card
    simulation: list[Reading]
    data: Reading
    truth: Reading | None
    backgrounds: dict[str, Reading]
    alternatives: dict[str, list[Reading]]
    variations: dict[str, dict[str, Variation]]
    notes: list[str]
    predictions: dict[str, Reading]

    @property
    def readings(self) -> list[Reading]:
        """Every sample."""
        others = [each for readings in self.alternatives.values() for each in readings]
        truth = [self.truth] if self.truth else []
        return [
            *self.simulation,
            self.data,
            *truth,
            *self.backgrounds.values(),
            *others,
            *self.predictions.values(),
        ]

    @property
    def simulated_files(self) -> list[InputFile]:
        """The files that the weights follow, in order."""
        return [file for reading in self.simulation for file in reading.files]


def _default_weight(view: Level) -> tuple[str, str | None]:
    """The default weight, and if there is none, a branch that looks like one."""
    weight = view.default_weight()
    return weight, view.chunk.first_of(*_LIKE_WEIGHTS) if weight == "1" else None


def _names(card: Card, readings: Sequence[Reading], level: LevelName) -> set[str]:
    """The names that these samples are asked for at a level, wherever the card has an expression."""
    given = card.uncertainties
    changes: list[Change] = [*given.variations.values(), *given.nuisances.values()]
    weights = [*(each.sample.weight for each in readings), *(each.weight for each in changes)]
    texts = [weight_at(each, level) for each in weights]
    if level == "gen":
        texts += [*given.stress.values(), *(given.hidden if isinstance(given.hidden, tuple) else ())]
    else:
        texts += [text for each in changes if isinstance(each.reco, Mapping) for text in each.reco.values()]
    return names_at(card, level) | names_in(texts)


class _Survey:
    """What the names of a card stand for in each file."""

    def __init__(self, card: Card, readings: Sequence[Reading]) -> None:
        names = {*DEFAULT_AUXILIARY, *CONSTITUENT_NAMES}.union(*(_names(card, readings, at) for at in LEVELS))
        self._origins: dict[InputFile, dict[tuple[LevelName, str], str | None]] = {}
        self._shadowed: dict[tuple[InputFile, LevelName, str], str] = {}
        self._weights: dict[InputFile, dict[LevelName, tuple[str, str | None]]] = {}
        for file in {file for reading in readings for file in reading.files if file.entries}:
            with Job(file, card.jets).opened() as both:
                self._origins[file] = {(at, name): both[at].origin(name) for at in LEVELS for name in names}
                for at, name in product(LEVELS, names):
                    for message in shadowed(both[at], [name]):
                        self._shadowed[file, at, name] = message
                self._weights[file] = {at: _default_weight(view) for at, view in both.items()}

    def origins(self, readings: Sequence[Reading], level: LevelName, text: str | None) -> set[str | None]:
        """The branches that an expression reads in these samples; None among them if one is absent."""
        files = [file for reading in readings for file in reading.files if file.entries]
        names = parse(text).names if text else ()
        return {self._origins[file][level, name] for file in files for name in names}

    def weight_notes(self, reading: Reading) -> Iterator[str]:
        """A warning if one sample does not find its weights in one way, or overlooks them."""
        if reading.sample.weight:
            return
        files = [file for file in reading.files if file.entries]
        found = {
            weight: f"'{file.part(at).tree}' of {file.path}" if file.two_trees else file.path
            for file in files
            for at, (weight, _) in self._weights[file].items()
        }
        if len(found) > 1:
            listed = ", ".join(f"'{weight}' in {path}" for weight, path in found.items())
            yield f"{reading.place}: the default weight is {listed}. If that is not meant, set 'weight'."
        unused = [branch for file in files for _, branch in self._weights[file].values() if branch]
        if unused and reading.place != "data":
            yield (
                f"{reading.place}: every event has the weight 1, though there is a branch '{unused[0]}'. "
                "Set 'weight' to that, or to 1."
            )

    def name_notes(self, card: Card, every: Sequence[Reading]) -> Iterator[str]:
        """Warnings for names with two meanings. Where a guessed format would decide it, an error."""
        for level in LEVELS:
            readings = [each for each in every if level in each.requests]
            for reading in readings:
                names = sorted(_names(card, [reading], level))
                keys = ((file, level, name) for file in reading.files for name in names)
                if key := next((each for each in keys if each in self._shadowed), None):
                    message = f"{reading.place}: {key[0].path}: {self._shadowed[key]}"
                    if not reading.sample.format:
                        raise InputError(f"{message} For the built-in, set 'format: {key[0].format}'.")
                    yield f"{message} The built-in is used."
            samples = {
                each.place: {file: self._origins[file] for file in each.files if file.entries}
                for each in readings
            }
            yield from mixed_meanings(level, samples, names_at(card, level))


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
    card = card.model_copy(update={"auxiliary": auxiliary, "spectators": spectators})
    check_pairs(card.pairs or (), [name for name, each in card.quantities.items() if each.gen])
    return card


def _refuse_unpaired(card: Card, survey: _Survey, reading: Reading) -> None:
    if all(file.two_trees for file in reading.files):
        return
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
    simulated = {(file.uuid, file.part("reco").tree) for file in plan.simulated_files}
    if both := [file.path for file in plan.data.files if (file.uuid, file.part("reco").tree) in simulated]:
        yield f"{both[0]} is both simulation and data. That tests the set-up, and measures nothing."


def _sample_with_paths(reading: Reading, base: Path) -> Sample:
    friends = tuple(
        each.model_copy(update={"files": tuple(expand(each.files, base))}) if each.files else each
        for each in reading.sample.friends
    )
    files = tuple(file.path for file in reading.files)
    return reading.sample.model_copy(update={"files": files, "friends": friends})


def _with_paths(plan: ReadingPlan, base: Path) -> Card:
    sample = partial(_sample_with_paths, base=base)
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
            "predictions": {name: sample(each) for name, each in plan.predictions.items()},
            "uncertainties": card.uncertainties.model_copy(update={"variations": variations}),
        }
    )


@contextmanager
def _placed(card: Card, name: str) -> Iterator[str]:
    """Start any error with the place of a variation or a nuisance parameter."""
    place = f"uncertainties.{'nuisances' if name in card.uncertainties.nuisances else 'variations'}.{name}"
    try:
        yield place
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def _find(card: Card, base: Path) -> ReadingPlan:
    """The files, with every tree that a variation reads. Patterns of trees are written out."""
    given = card.uncertainties.variations
    variations = {}
    for name, each in given.items():
        variations[name] = {name: each}
        if each.tree and each.pattern == each.tree:
            with _placed(card, name):
                matches = matching_trees(each.tree, each.files or card.simulation, base)
                variations[name] = written_out(name, each, matches)

    def one(sample: Sample, place: str, changes: Sequence[Change] = ()) -> Reading:
        trees = list(dict.fromkeys(each.tree for each in changes if each.tree))
        return Reading(place, sample, find_files(sample, base, place, trees))

    def several(samples: Sequence[Sample], place: str, changes: Sequence[Change]) -> list[Reading]:
        places = [f"{place}.{i}" for i in range(len(samples))] if len(samples) > 1 else [place]
        return [one(each, own, changes) for each, own in zip(samples, places, strict=True)]

    on_nominal = [each for members in variations.values() for each in members.values() if not each.files]
    return ReadingPlan(
        card,
        several(card.simulation, "simulation", [*on_nominal, *card.uncertainties.nuisances.values()]),
        one(card.data, "data"),
        one(card.truth, "truth") if card.truth else None,
        {name: one(each, f"backgrounds.{name}") for name, each in card.backgrounds.items()},
        {
            name: several(each.files, f"uncertainties.variations.{name}.files", [*variations[name].values()])
            for name, each in given.items()
            if each.files
        },
        variations,
        [],
        _find_predictions(card, base, card.predictions),
    )


def _simulated(
    plan: ReadingPlan, readings: list[Reading], names: Sequence[str], **more: Request
) -> list[Reading]:
    """Ask simulated samples for both levels, their weights, and what the named changes make of them.

    Patterns of suffixes are written out in `plan`.
    """
    card, given = plan.card, plan.card.uncertainties
    samples = [Changes(card, each) for each in readings]
    asked = []
    for each in samples:
        own: dict[str, Request] = {level: requests.at_level(card, level) for level in LEVELS}
        own |= {
            requests.WEIGHTS[at]: weight for at, weight in each.weights(each.reading.sample.weight).items()
        }
        if names:  # so that a fault of the sample is not laid to a variation
            replace(each.reading, requests=own).check(card.jets)
        asked.append(own | requests.stress(card) | more)
    for name in names:
        with _placed(card, name) as place:
            variation = given.variations.get(name)
            if variation and variation.suffix and variation.pattern == variation.suffix:
                matches, notes = matching_suffixes(place, variation, samples)
                plan.variations[name] = written_out(name, variation, matches)
                plan.notes.extend(notes)
            members: Mapping[str, Change] = (
                plan.variations[name] if variation else {name: given.nuisances[name]}
            )
            listed = bool(variation and variation.combine and not variation.pattern)
            for (member, change), (each, own) in product(members.items(), zip(samples, asked, strict=True)):
                own.update(each.requests(member, change, listed=listed))
    return [replace(each, requests=own) for each, own in zip(readings, asked, strict=True)]


def _changes(plan: ReadingPlan) -> dict[str, Change]:
    """Every single variation and nuisance parameter. No two may have one name."""
    given = plan.card.uncertainties
    changes: dict[str, Change] = dict(given.nuisances)
    for name, members in plan.variations.items():
        taken = {*changes, *given.variations} - {name}
        if twice := sorted(taken & members.keys()):
            raise InputError(
                f"uncertainties.variations.{name}: its pattern makes a variation '{twice[0]}', and there is "
                "another of that name. Rename one."
            )
        changes |= members
    return changes


def _single(card: Card, survey: _Survey, reading: Reading, level: LevelName) -> Reading:
    """Ask a sample for one level and its weight."""
    # Truth and predictions are compared in the observables; they need not have the other quantities.
    others = {name: each.gen for name, each in card.quantities.items() if name not in card.observables}
    absent = [
        n for n, text in others.items() if level == "gen" and None in survey.origins([reading], level, text)
    ]
    sample = reading.sample
    asked: dict[str, Request] = {
        level: requests.at_level(card, level, without=absent, sums=level == "reco"),
        requests.WEIGHTS[level]: requests.weight(level, weight_at(sample.weight, level)),
    }
    if isinstance(sample, Background) and (
        isinstance(sample.weight, LevelWeights) or reading.files[0].two_trees
    ):  # its sum of weights is the particle level's
        asked[requests.WEIGHTS["gen"]] = requests.weight("gen", weight_at(sample.weight, "gen"))
    return replace(reading, requests=asked)


def _find_predictions(card: Card, base: Path, names: Iterable[str]) -> dict[str, Reading]:
    places = {name: (f"predictions.{name}", card.predictions[name]) for name in names}
    return {name: Reading(at, each, find_files(each, base, at)) for name, (at, each) in places.items()}


def plan_predictions(card: Card, base: Path, names: Iterable[str]) -> tuple[Card, list[Reading], list[str]]:
    """Check some predictions of a card that has been run: the card with their paths, and any warnings."""
    found = _find_predictions(card, base, names)
    survey = _Survey(card, list(found.values()))
    readings = [_single(card, survey, each, "gen") for each in found.values()]
    notes = [
        *(note for each in readings for note in survey.weight_notes(each)),
        *survey.name_notes(card, readings),
    ]
    for reading in readings:
        reading.check(card.jets)
    samples = card.predictions | {name: _sample_with_paths(each, base) for name, each in found.items()}
    return card.model_copy(update={"predictions": samples}), readings, notes


@kept_open()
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

    single = partial(_single, card, survey)
    notes = [*_refuse_shared(found), *(note for each in found.readings for note in survey.weight_notes(each))]
    found = replace(found, card=card, notes=notes)
    on_nominal = [name for name, each in card.uncertainties.variations.items() if not each.files]
    plan = replace(
        found,
        simulation=_simulated(
            found, found.simulation, [*on_nominal, *card.uncertainties.nuisances], **requests.hidden(card)
        ),
        data=single(found.data, "reco"),
        truth=found.truth and single(found.truth, "gen"),
        backgrounds={name: single(each, "reco") for name, each in found.backgrounds.items()},
        predictions={name: single(each, "gen") for name, each in found.predictions.items()},
        alternatives={name: _simulated(found, each, [name]) for name, each in found.alternatives.items()},
    )
    notes.extend(survey.name_notes(card, plan.readings))
    for reading in plan.readings:
        reading.check(card.jets)
    for reading in paired:
        _refuse_unpaired(card, survey, reading)
    notes.extend(variation_notes(card, _changes(plan), list(plan.backgrounds.values())))
    return replace(plan, card=_with_paths(plan, base))
