"""Check a card against its files' headers, and decide what will be read. Few events are read, if any."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from pathlib import Path
from typing import Any

from ran_hep.card.expressions import parse
from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import (
    DEFAULT_AUXILIARY,
    LEVELS,
    Card,
    Change,
    DataSample,
    LevelName,
    Observable,
    Sample,
    Variation,
    slices_of,
    weight_at,
)
from ran_hep.card.pairs import check_pairs
from ran_hep.errors import InputError, located
from ran_hep.events import requests
from ran_hep.events.backgrounds import BackgroundChanges, stored_trees, unfollowed_notes
from ran_hep.events.campaigns import campaign_notes
from ran_hep.events.channels import check_channels, with_channel
from ran_hep.events.names import mixed_meanings, names_at, names_in, shadowed
from ran_hep.events.patterns import member_notes
from ran_hep.events.reading import Reading, Role
from ran_hep.events.requests import Requests
from ran_hep.events.unused import Likeness, unused_columns, unused_notes
from ran_hep.events.variations import (
    Changes,
    acts_on,
    concerned,
    matching_suffixes,
    matching_trees,
    variation_notes,
    written_out,
)
from ran_hep.events.weights import tree_notes
from ran_hep.observables.extract import Job
from ran_hep.observables.level import BUILT_IN
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.read.certified import certified_ranges
from ran_hep.read.files import InputFile, expand, find_files, refuse_repeats, removed_notes, with_objects
from ran_hep.read.sources import kept_open


@dataclass(frozen=True)
class ReadingPlan:
    """A card with its defaults and paths filled in, and the readings of each sample's slices.

    `variations` has, for each of the card's, the variation itself or all that its pattern stands for.
    `notes` are warnings for the verdict, and `truth_notes` those that concern truth or a prediction.
    """

    card: Card
    samples: dict[Role, list[Reading]]
    variations: dict[str, dict[str, Variation]]
    notes: list[str]
    truth_notes: list[str]

    @property
    def readings(self) -> list[Reading]:
        """Every slice of every sample, starting with the simulation."""
        return [reading for slices in self.samples.values() for reading in slices]

    def of(self, *sections: str) -> list[Reading]:
        """The readings in some sections of the card."""
        return [each for each in self.readings if each.role.section in sections]

    @property
    def simulated_files(self) -> list[InputFile]:
        """The files that the weights follow, in order."""
        return [file for reading in self.of("simulation") for file in reading.files]


def _names(card: Card, readings: Sequence[Reading], level: LevelName) -> set[str]:
    """Every name that the card's expressions read from `readings` at a level."""
    given = card.uncertainties
    changes = given.changes.values()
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
        self._of_reading: dict[InputFile, Sequence[str]] = {}
        self._weights: dict[InputFile, dict[LevelName, str]] = {}
        self._unused: dict[str, dict[str, Likeness]] = {reading.place: {} for reading in readings}
        read = {each.place: set().union(*(_names(card, [each], at) for at in LEVELS)) for each in readings}
        readers: dict[InputFile, list[Reading]] = {}
        for reading in readings:
            for file in (each for each in reading.files if each.entries):
                readers.setdefault(file, []).append(reading)
        for file, own in readers.items():
            with Job(file, card.jets).opened() as both:
                self._of_reading[file] = both["gen"].chunk.columns.notes
                self._origins[file] = {(at, name): both[at].origin(name) for at in LEVELS for name in names}
                for at, name in product(LEVELS, names):
                    for message in shadowed(both[at], [name]):
                        self._shadowed[file, at, name] = message
                self._weights[file] = {
                    at: view.default_weight() for at, view in both.items() if file.part(at).entries
                }
                entries = {at: file.part(at).entries for at in LEVELS}
                for each in own:
                    views = {at: both[at] for at in each.role.levels}
                    known = self._unused[each.place]
                    known |= unused_columns(card, each.sample, views, entries, read[each.place], known)

    def origins(self, readings: Sequence[Reading], level: LevelName, text: str | None) -> set[str | None]:
        """The branches that an expression reads in these samples; None among them if one is absent."""
        files = [file for reading in readings for file in reading.files if file.part(level).entries]
        names = parse(text).names if text else ()
        return {self._origins[file][level, name] for file in files for name in names}

    def _weight_notes(self, reading: Reading) -> Iterator[str]:
        """Warnings if one sample does not find its weights in one way, or overlooks a weight or a flag."""
        files = [file for file in reading.files if file.entries]
        found = {
            weight: f"'{file.part(at).tree}' of {file.path}" if file.two_trees else file.path
            for file in files
            for at, weight in self._weights[file].items()
        }
        if len(found) > 1 and not reading.sample.weight:
            listed = ", ".join(f"'{weight}' in {path}" for weight, path in found.items())
            yield f"{reading.place}: the default weight is {listed}. If that is not meant, set 'weight'."
        weight = weight_at(reading.sample.weight, reading.role.levels[-1]) or next(iter(found), "1")
        yield from unused_notes(reading.place, self._unused[reading.place], weight)
        yield from tree_notes(reading)

    def notes(self, card: Card, every: Sequence[Reading]) -> Iterator[str]:
        """Warnings about weights, and names with two meanings. An error where a guessed format decides."""
        for reading in every:
            noted = [note for file in reading.files for note in self._of_reading.get(file, ())]
            yield from (f"{reading.place}: {note}" for note in [*noted, *removed_notes(reading.files)])
            yield from self._weight_notes(reading)
        for level in LEVELS:
            readings = [each for each in every if level in each.role.levels]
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


def _resolve(card: Card, survey: _Survey, fitted: list[Reading]) -> Card:
    """Add the default auxiliary features, and keep spectators to the levels that have them."""

    def origins(quantity: Observable, level: LevelName) -> set[str | None]:
        having = [each for each in fitted if level in each.role.levels]
        return survey.origins(having, level, getattr(quantity, level))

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
    card = card.model_copy(update={"auxiliary": with_channel(card, auxiliary), "spectators": spectators})
    if card.method == "ibu":  # it uses no vectors, and lacks the default features that they may name
        card = card.model_copy(update={"vectors": {}})
    card.vector_columns()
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
    data = [file for each in plan.of("data") for file in each.files]
    subtracted = [file for each in plan.of("backgrounds") for file in each.files]
    refuse_repeats([*data, *subtracted], "data and backgrounds")
    refuse_repeats([*plan.simulated_files, *subtracted], "simulation and backgrounds")
    simulated = {(file.uuid, file.part("reco").tree) for file in plan.simulated_files}
    if both := [file.path for file in data if (file.uuid, file.part("reco").tree) in simulated]:
        yield f"{both[0]} is both simulation and data. That tests the set-up, and measures nothing."


def _sample_with_paths(reading: Reading, base: Path) -> Sample:
    friends = tuple(
        each.model_copy(update={"files": tuple(expand(each.files, base))}) if each.files else each
        for each in reading.sample.friends
    )
    files = tuple(file.path for file in reading.files)
    return reading.sample.model_copy(update={"files": files, "friends": friends})


def _with_paths(card: Card, samples: Mapping[Role, list[Reading]], base: Path) -> Card:
    """The card with the files that were found for `samples` in place of its globs."""
    for (section, name), readings in samples.items():
        slices = tuple(_sample_with_paths(each, base) for each in readings)
        own: Any = slices if section == "simulation" or len(slices) > 1 else slices[0]
        update: dict[str, Any] = {section: own}
        if section in {"variations", "alternatives"}:
            given = card.uncertainties
            varied = given.variations | {name: given.variations[name].model_copy(update={"files": slices})}
            update = {"uncertainties": given.model_copy(update={"variations": varied})}
        elif section in {"backgrounds", "predictions"}:
            update = {section: getattr(card, section) | {name: own}}
        card = card.model_copy(update=update)
    return card


def _slices(
    card: Card, role: Role, samples: Sequence[Sample], base: Path, changes: Iterable[Change] = ()
) -> list[Reading]:
    """Find the files of a sample's slices, with the further trees that `changes` read."""
    trees = list(dict.fromkeys(each.tree for each in changes if each.tree))
    places = [f"{role.place}.{i}" for i in range(len(samples))] if len(samples) > 1 else [role.place]
    readings = []
    for place, sample in zip(places, samples, strict=True):
        own, joined = sample, trees
        if role.section == "backgrounds":  # it follows the trees that it has, joined as the simulation's are
            with located(place):
                joined = stored_trees(sample, base, trees)
            if joined and not sample.match:
                own = sample.model_copy(update={"match": card.simulation[0].match})
        if isinstance(sample, DataSample) and sample.certified:
            with located(f"{place}: certified"):
                (path, *further) = expand([sample.certified], base)
                if further:
                    raise InputError(f"'{sample.certified}' matches several files. Give each slice one.")
                certified_ranges(path)
            own = sample.model_copy(update={"certified": path})
        files = find_files(own, base, place, joined)
        with located(place):
            files = [with_objects(file, card.objects, role.levels) for file in files]
        readings.append(Reading(place, own, files, role=role))
    return readings


def _find(card: Card, base: Path) -> ReadingPlan:
    """The files, with every tree that a variation reads. Patterns of trees are written out."""
    given = card.uncertainties.variations
    variations = {}
    for name, each in given.items():
        variations[name] = {name: each}
        if each.tree and each.pattern == each.tree:
            with located(f"uncertainties.variations.{name}"):
                own = slices_of(card.backgrounds.get(each.background_alone or ""))
                matches = matching_trees(each.tree, each.files or own or card.simulation, base)
                variations[name] = written_out(name, each, matches)

    changes: dict[Role, list[Change]] = {Role("variations", k): [*v.values()] for k, v in variations.items()}
    every: list[Change] = [each for members in variations.values() for each in members.values()]
    every += card.uncertainties.nuisances.values()
    for role in Role("simulation"), *(Role("backgrounds", name) for name in card.backgrounds):
        changes[role] = [each for each in every if acts_on(each, role)]
    listed: dict[Role, Sequence[Sample]] = {
        Role("simulation"): card.simulation,
        Role("data"): slices_of(card.data),
    }
    listed |= {Role("truth"): slices_of(card.truth)} if card.truth else {}
    listed |= {Role("backgrounds", name): slices_of(each) for name, each in card.backgrounds.items()}
    for name, each in given.items():
        if each.files:
            listed[Role("alternatives" if each.background_alone else "variations", name)] = each.files
    listed |= {Role("predictions", name): slices_of(each) for name, each in card.predictions.items()}
    samples = {role: _slices(card, role, each, base, changes.get(role, ())) for role, each in listed.items()}
    return ReadingPlan(card, samples, variations, [], [])


def _simulated(plan: ReadingPlan, role: Role) -> list[Reading]:
    """Ask a simulation for both levels, their weights, and what its variations and nuisances make of them.

    Patterns of suffixes are written out in `plan`.
    """
    card = plan.card
    given = card.uncertainties
    readings = plan.samples[role]
    on_nominal = [name for name, each in given.changes.items() if acts_on(each, role)]
    names = [role.name] if role.name else on_nominal
    samples = [Changes(card, each) for each in readings]
    asked = []
    for each in samples:
        own = requests.paired(card, each.nominal, each.reading.sample.channel)
        if names:  # so that a fault of the sample is not blamed on a variation
            replace(each.reading, requests=own).check(card.jets)
        asked.append(own if role.name else own | requests.hidden(card))
    for name in names:
        _ask(plan, name, samples, asked)
    return [replace(each, requests=own) for each, own in zip(readings, asked, strict=True)]


def _members(plan: ReadingPlan, name: str) -> tuple[Mapping[str, Change], bool]:
    """The single changes that one of the card's stands for, and whether a weight is a list of members."""
    change = plan.card.uncertainties.changes[name]
    listed = isinstance(change, Variation) and change.combine and not change.pattern
    return plan.variations.get(name) or {name: change}, bool(listed)


def _ask(plan: ReadingPlan, name: str, samples: Sequence[Changes], asked: Sequence[Requests]) -> None:
    """Add a change's requests to those of each slice of the sample that it is meant for."""
    variation = plan.card.uncertainties.variations.get(name)
    with located(place := plan.card.uncertainties.place(name)):
        if variation and variation.suffix and variation.pattern == variation.suffix:
            matches, notes = matching_suffixes(place, variation, samples)
            plan.variations[name] = written_out(name, variation, matches)
            plan.notes.extend(notes)
        members, listed = _members(plan, name)
        for member, change in members.items():
            for each, own in compress(zip(samples, asked, strict=True), concerned(change, samples)):
                own.update(each.requests(member, change, listed=listed))


def _with_changes(plan: ReadingPlan, role: Role) -> list[Reading]:
    """Also ask a background for its own changes, and for those of the simulation that it can follow."""
    card = plan.card
    readings = plan.samples[role]
    changes = {name: each for name, each in card.uncertainties.changes.items() if acts_on(each, role)}
    if not changes:
        return readings
    for reading in readings:  # so that a fault of the sample is not blamed on a variation
        reading.check(card.jets)
    simulation = [(Changes(card, each), dict(each.requests)) for each in plan.of("simulation")]
    samples = [BackgroundChanges(card, each) for each in readings]
    asked = [dict(each.requests) for each in readings]
    for name in (name for name, change in changes.items() if change.background_alone):
        _ask(plan, name, samples, asked)
    for each, own in zip(samples, asked, strict=True):
        lacking = []
        for name in (name for name, change in changes.items() if not change.background_alone):
            members, listed = _members(plan, name)
            for member, change in members.items():
                with located(f"{card.uncertainties.place(name)}: {each.reading.place}"):
                    further, partly = each.following(member, change, simulation, listed=listed)
                own |= further
                lacking += [member] * (partly and role.name not in change.scales)
        plan.notes.extend(unfollowed_notes(each.reading, lacking))
    return [replace(each, requests=own) for each, own in zip(readings, asked, strict=True)]


def _refuse_namesakes(plan: ReadingPlan) -> None:
    """No two single variations or nuisance parameters may have one name."""
    given = plan.card.uncertainties
    taken = set(given.changes)
    for name, members in plan.variations.items():
        if twice := sorted((taken - {name}) & members.keys()):
            raise InputError(
                f"uncertainties.variations.{name}: its pattern makes a variation '{twice[0]}', and there is "
                "another of that name. Rename one."
            )
        taken |= members.keys()


def _single(card: Card, survey: _Survey, reading: Reading) -> Reading:
    """Ask data, a background, truth or a prediction for its one level and its weight."""
    # Truth and predictions are compared in the observables; they need not have the other quantities.
    others = [name for name in card.quantities if name not in card.observables and not reading.role.is_fitted]
    absent = [name for name in others if None in survey.origins([reading], "gen", card.quantities[name].gen)]
    return replace(reading, requests=requests.single(card, reading, absent))


def _slice_notes(card: Card, role: Role, slices: Sequence[Reading]) -> Iterator[str]:
    """Check the slices of one sample against each other."""
    refuse_repeats([file for each in slices for file in each.files], role.place)
    return campaign_notes(card, slices)


def plan_predictions(card: Card, base: Path, names: Iterable[str]) -> tuple[Card, list[Reading], list[str]]:
    """Check some predictions of a card that has been run: the card with their paths, and any warnings."""
    roles = [Role("predictions", name) for name in names]
    samples = {role: _slices(card, role, slices_of(card.predictions[role.name]), base) for role in roles}
    found = [each for slices in samples.values() for each in slices]
    survey = _Survey(card, found)
    readings = [_single(card, survey, each) for each in found]
    notes = list(survey.notes(card, readings))
    notes += [note for role, slices in samples.items() for note in _slice_notes(card, role, slices)]
    for reading in readings:
        reading.check(card.jets)
    return _with_paths(card, samples, base), readings, notes


@kept_open()
def make_plan(source: CardLike, overrides: Mapping[str, Any] | None = None) -> ReadingPlan:
    """Check a card and its files. `overrides` replace top-level keys; None leaves a key alone."""
    card, base = load_card(source, Card)
    if given := {key: value for key, value in (overrides or {}).items() if value is not None}:
        settings = card.model_dump()
        settings["uncertainties"] |= given.pop("uncertainties", {})
        card = Card.parse(settings | given, "options")
    check_channels(card)
    plan = _find(card, base)
    survey = _Survey(card, plan.readings)
    fitted = [each for each in plan.readings if each.role.is_fitted]
    card = _resolve(card, survey, fitted)
    if card.uncertainties.hidden is True:
        _refuse_without_constituents(survey, plan.of("simulation"))
    plan = replace(plan, card=card, notes=list(_refuse_shared(plan)))
    for role, slices in plan.samples.items():
        (plan.notes if role.is_fitted else plan.truth_notes).extend(_slice_notes(card, role, slices))
        if role.levels == LEVELS:
            plan.samples[role] = _simulated(plan, role)
        else:
            plan.samples[role] = [_single(card, survey, each) for each in slices]
        if role.section == "backgrounds":
            plan.samples[role] = _with_changes(plan, role)
    plan.notes.extend(survey.notes(card, fitted))
    # A name can differ between truth and the simulation, so truth's warnings come from all samples together.
    plan.truth_notes.extend(note for note in survey.notes(card, plan.readings) if note not in plan.notes)
    for reading in plan.readings:
        reading.check(card.jets)
    for reading in plan.of("simulation", "variations"):
        _refuse_unpaired(card, survey, reading)
    plan.notes.extend(member_notes(plan.variations))
    _refuse_namesakes(plan)
    plan.notes.extend(variation_notes(card))
    return replace(plan, card=_with_paths(card, plan.samples, base))
