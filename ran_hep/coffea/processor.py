"""A processor that computes ran-hep's observables, and hands them to `unfold`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from coffea.processor import ProcessorABC

from ran_hep.card.model import (
    DEFAULT_AUXILIARY,
    LEVELS,
    STANDARD,
    Analysis,
    BackgroundSample,
    DataSample,
    LevelName,
    LevelWeights,
    Sample,
    Simulated,
    weight_at,
)
from ran_hep.coffea.changes import check_changes, varied_arguments, varied_requests
from ran_hep.coffea.events import EventColumns, metadata_of, tree_weight
from ran_hep.coffea.trees import TreeChunk, joined_files
from ran_hep.errors import InputError, located, some, suggestion, warn
from ran_hep.events import requests
from ran_hep.events.assembly import SampleEvents
from ran_hep.events.backgrounds import unfollowed_notes
from ran_hep.events.campaigns import campaign_notes
from ran_hep.events.channels import check_channels, with_channel
from ran_hep.events.names import names_at, names_in, shadowed
from ran_hep.events.reading import Reading, Role
from ran_hep.events.unused import unused_columns
from ran_hep.observables.extract import Table, TableKey, Tables, answer, by_object
from ran_hep.observables.level import Level
from ran_hep.problem.arguments import Background
from ran_hep.problem.groups import picked
from ran_hep.problem.missing import lost_notes
from ran_hep.read.certified import certified_ranges
from ran_hep.read.chunk import Chunk
from ran_hep.read.joined import read_key
from ran_hep.read.layouts import detect_format
from ran_hep.read.objects import Listing, ObjectLists, ObjectRows

# A chunk's file name and first entry, and whether the user has removed events from it.
ChunkKey = tuple[str, int, bool]
_EFFECTS_OF_A_CUT = {
    "simulation": (
        "They are missing at particle level too, and the weights no longer follow the files' entries"
    ),
    "backgrounds": "Its yield is taken to be that of the events that are left",
}
_KINDS: dict[str, type[Sample]] = {
    "simulation": Simulated,
    "data": DataSample,
    "backgrounds": BackgroundSample,
}
_SAMPLE_KEYS = ("cross_section", "luminosity", "sum_of_weights", "events", "certified")


class Observables(ProcessorABC):  # type: ignore[misc]
    """A coffea processor that reduces each chunk to the features of an unfolding.

    Args:
        observables: As in a card.
        auxiliary: As in a card; by default pt and eta, or none with `objects`.
        selection: As in a card.
        jets: As in a card.
        simulation: The name of the simulated dataset in the fileset, or a list of slices. If each level has
            a tree of its own, a dataset for each,
            as `{"gen": ..., "reco": ...}`; `weights` then calls the two "simulation".
        data: The name of the data, or a list of names.
        backgrounds: The expected yield of each background dataset, before the selection; or by name, the
            datasets of a background whose yields are in `samples`.
        weights: The event weight by dataset, where it is not the default: an expression, or one for
            each level, as `{"gen": ..., "reco": ...}`.
        particles: As in a card.
        hidden: As `uncertainties.hidden` in a card.
        fillers: The values that mean "missing", as in a card. By default they are guessed.
        vectors: The features that form four-vectors, as in a card.
        channels: As in a card. Every dataset serves them all, so each needs a cut.
        group_by: The branches in which the rows of one event agree, as in a card.
        objects: The lists, such as jets, that have a row for each entry, and their match, as in a card.
        match: With two trees, the integer branches that identify an event in both.
        samples: By dataset, a card's `cross_section`, `luminosity`, `sum_of_weights` (a number), `events`
            or `certified`.
        luminosity: That of all the data, in fb^-1.
        variations: As in a card, by `reco`, `suffix`, `weight`, `background` and `scale`.
        nuisances: The same, each with its `prior`.

    Example:
        >>> observables = ran_hep.coffea.Observables(["m", "tau21"], selection="pt > 200", fillers=[-999])
        >>> observables.card.features("gen")
        ['m', 'tau21', 'pt', 'eta']

        Give it to coffea's `Runner`, and then call `ran_hep.unfold(**observables.arrays(output))`.
    """

    def __init__(
        self,
        observables: Any = STANDARD,
        *,
        auxiliary: Any = None,
        selection: Any = None,
        jets: Any = None,
        simulation: str | Sequence[str] | Mapping[str, str] = "simulation",
        data: str | Sequence[str] = "data",
        backgrounds: Mapping[str, float | str | Sequence[str]] | None = None,
        weights: Mapping[str, str | Mapping[str, str]] | None = None,
        particles: bool = False,
        hidden: Any = False,
        fillers: Sequence[float] | None = None,
        vectors: Mapping[str, Sequence[str]] | None = None,
        channels: Any = None,
        group_by: Sequence[str] | None = None,
        objects: Mapping[str, Any] | None = None,
        match: Sequence[str] = (),
        samples: Mapping[str, Mapping[str, Any]] | None = None,
        luminosity: float | None = None,
        variations: Mapping[str, Mapping[str, Any]] | None = None,
        nuisances: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        given = {"observables": observables, "selection": selection, "jets": jets, "fillers": fillers}
        given |= {"particles": particles, "vectors": vectors, "luminosity": luminosity}
        given |= {
            "uncertainties": {"hidden": hidden, "variations": variations or {}, "nuisances": nuisances or {}}
        }
        given |= {"group_by": group_by, "objects": objects}
        if auxiliary is None:
            listed = Analysis.parse(given, "Observables").observables
            auxiliary = [name for name in DEFAULT_AUXILIARY if name not in listed and not objects]
        card = Analysis.parse(given | {"auxiliary": auxiliary, "channels": channels}, "Observables")
        with located("Observables"):
            check_channels(card)
            self.card = card.model_copy(update={"auxiliary": with_channel(card, card.auxiliary or {})})
            self._vectors = self.card.vector_columns()
        self.simulation = simulation if isinstance(simulation, str) else "simulation"
        self._joining = {"tree": simulation, "match": match} if isinstance(simulation, Mapping) else {}
        if match and not self._joining:
            raise InputError(
                "Observables: 'match' joins two trees. Name a dataset for each, as in "
                "simulation={'gen': 'truth', 'reco': 'reco'}."
            )
        self.data = data
        self.backgrounds = dict(backgrounds or {})
        self.weights = dict(weights or {})
        self._readings: dict[str, Reading] = {}
        self._slices: dict[Role, list[Reading]] = {}
        self._notes: list[str] = []
        keys = {name: dict(each) for name, each in (samples or {}).items()}
        with located("Observables"):
            self._add(Role("simulation"), self.simulation if self._joining else simulation, keys)
            self._add(Role("data"), data, keys)
            for name, each in self.backgrounds.items():
                if isinstance(each, str | Sequence):
                    self._add(Role("backgrounds", name), each, keys)
                else:
                    self._add(Role("backgrounds", name), name, {name: keys.get(name, {}) | {"events": each}})
            check_changes(self.card, self.backgrounds, two_trees=bool(self._joining))
        self._samples = {name: each.sample for name, each in self._readings.items()}
        trees = self._slices[Role("simulation")][0].sample.tree
        self._levels = {getattr(trees, level): level for level in LEVELS} if trees else {}
        if taken := [name for name in self._samples if name in self._levels and name != self.simulation]:
            raise InputError(f"Observables: the dataset '{taken[0]}' has two roles. Give each its own name.")
        for name in (*self.weights, *keys):
            self._check_dataset(name)

    def _add(self, role: Role, datasets: Any, keys: Mapping[str, Mapping[str, Any]]) -> None:
        """Check the datasets of one sample, as a card would list them."""
        names = [datasets] if isinstance(datasets, str) else list(datasets)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"{role.place} is {datasets!r}. Give a dataset's name, or a list of names.")
        for name in names:
            if name in self._readings and role.section == "data":
                continue  # a simulation may play the data
            if name in self._readings:
                raise InputError(f"the dataset '{name}' has two roles. Give each its own name.")
            if unknown := sorted(keys.get(name, {}).keys() - set(_SAMPLE_KEYS)):
                raise InputError(
                    f"samples.{name}: unknown key '{unknown[0]}'. {suggestion(unknown[0], _SAMPLE_KEYS)}"
                )
            given = {"files": name, "weight": self.weights.get(name), **keys.get(name, {})}
            sample = _KINDS[role.section].parse(
                given | (self._joining if role.levels == LEVELS else {}), name
            )
            if isinstance(getattr(sample, "sum_of_weights", None), str):
                raise InputError(
                    f"samples.{name}: coffea reads no records. Give 'sum_of_weights' as a number."
                )
            if isinstance(sample, DataSample) and sample.certified:
                certified_ranges(path := str(Path(sample.certified).expanduser().absolute()))
                sample = sample.model_copy(update={"certified": path})
            self._readings[name] = Reading(name, sample, (), role=role)
        slices = self._slices[role] = [replace(self._readings[name], role=role) for name in names]
        self.card.check_yields(role.place, tuple(x.sample for x in slices if isinstance(x.sample, Simulated)))
        self._notes += campaign_notes(self.card, slices)

    def _check_dataset(self, name: str) -> None:
        if name not in self._samples:
            raise InputError(
                f"Observables: the dataset '{name}' has no role. {suggestion(name, self._samples)}"
            )

    def _of_simulation(self, dataset: str, has_branch: Callable[[str], bool]) -> requests.Requests:
        """What is asked of the simulation, at both levels."""
        weight = self._samples[dataset].weight
        weights = requests.paired_weights(self.card, weight, has_branch, two_trees=bool(self._levels))
        return requests.paired(self.card, weights) | requests.hidden(self.card)

    def _of_tree(self, view: Level, asked: requests.Requests) -> TreeChunk:
        """A chunk of one of two trees. Objects are matched once the trees are joined."""
        objects = self.card.objects and self.card.objects.at(LEVELS)
        with located("match"):
            keys = [read_key(view.chunk, name) for name in self._samples[self.simulation].match]
        tables = {key: answer({view.name: view}, request, objects) for key, request in asked.items()}
        lists = ObjectLists.of(objects, view.name, view.column, len(view.chunk)) if objects else None
        return TreeChunk(tables, keys, lists)

    def _answers(self, both: Mapping[LevelName, Level], asked: requests.Requests) -> Tables:
        """The tables of a chunk, with a row for each event or for each object."""
        if self.card.objects is None:
            return {key: answer(both, request) for key, request in asked.items()}
        levels = [at for at in LEVELS if TableKey(at) in asked]
        objects = self.card.objects.at(levels)
        count = len(both["gen"].chunk)
        lists: dict[Listing, ObjectLists] = {
            (at, None): ObjectLists.of(objects, at, both[at].column, count) for at in levels
        }
        tables = {key: answer(both, request, objects) for key, request in asked.items()}
        rows = ObjectRows.of({None: np.arange(count)}, lists, objects.match)
        return by_object(tables, asked, rows, dict.fromkeys(asked))

    def process(self, events: Any) -> dict[str, dict[ChunkKey, Tables | TreeChunk]]:
        """Evaluate the quantities, cuts and weights on one chunk.

        Args:
            events: A chunk of NanoEvents. They may be cut or sorted, and stay in the order given.

        Returns:
            The chunk's tables by dataset, which coffea accumulates and `arrays` takes.
        """
        metadata = metadata_of(events, "dataset", "filename", "entrystart")
        columns = EventColumns(events)
        columns.weight = tree_weight(metadata)
        dataset = metadata["dataset"]
        tree = self._levels.get(dataset)
        if dataset == self.simulation and self._levels and not tree:
            raise InputError(
                f"Observables: the simulation's datasets are {some(list(self._levels))}, not '{dataset}'."
            )
        self._check_dataset(name := self.simulation if tree else dataset)
        sample = self._samples[name]
        chunk = Chunk(columns, 0, columns.count)
        reading = self._readings[name]
        if columns.weight != 1 and getattr(sample, "sum_of_weights", None):
            raise InputError(
                f"Observables: {dataset}: its tree has a weight of its own (TTree::SetWeight), which "
                "'sum_of_weights' cannot allow for here. Use a card."
            )
        if reading.role.levels != LEVELS:
            asked = requests.single(self.card, reading)
        else:
            asked = {
                k: v
                for k, v in self._of_simulation(name, chunk.__contains__).items()
                if tree in {None, k.level}
            }
        both = {level: Level(chunk, detect_format(columns.names), level, self.card.jets) for level in LEVELS}
        if reading.role.section != "data":
            asked |= varied_requests(self.card, reading, self._slices[Role("simulation")][0], both["reco"])
        for level in (key.level for key in asked if key.kind == "quantities" and not key.change):
            notes = shadowed(both[level], names_at(self.card, level))
            warn(f"Observables: {dataset}: {each} The built-in is used." for each in notes)
        if not metadata["entrystart"]:
            views = {key.level: both[key.level] for key in asked}
            read = names_in([weight_at(sample.weight, at) for at in LEVELS])
            read = read.union(*(names_at(self.card, at) for at in LEVELS))
            if unused := unused_columns(self.card, sample, views, dict.fromkeys(views, len(chunk)), read):
                note = (
                    f"Observables: {dataset}: nothing reads {some(list(unused))}, which may be a weight or a "
                    "pass flag. Put what applies in 'weights' or 'selection'."
                )
                warn([note])
        is_cut = columns.count < max(len(events), metadata.get("entrystop", 0) - metadata["entrystart"])
        tables = self._of_tree(both[tree], asked) if tree else self._answers(both, asked)
        return {dataset: {(str(metadata["filename"]), metadata["entrystart"], is_cut): tables}}

    def postprocess(self, accumulator: Any) -> Any:
        """Do nothing: coffea calls this after the last chunk, but `arrays` does the joining.

        Args:
            accumulator: The added outputs of `process`.

        Returns:
            `accumulator`, unchanged.
        """
        return accumulator

    def _tables(
        self, output: Mapping[str, Any], reading: Reading, notes: list[str]
    ) -> tuple[Tables, list[int]]:
        """A dataset's chunks end to end, and the number of rows from each file."""
        dataset, role = reading.place, reading.role
        names = list(self._levels if role.section == "simulation" else ()) or [dataset]
        if absent := [name for name in names if not output.get(name)]:
            raise InputError(
                f"Observables: the output has no events of '{absent[0]}'. Add it to the fileset."
            )
        chunks = dict(sorted(output[names[0]].items()))
        was_cut = any(is_cut for _, _, is_cut in chunks)  # a cut on a detector-level tree only makes misses
        if len(names) > 1:
            trees = {level: output[name] for name, level in self._levels.items()}
            asked = self._of_simulation(dataset, lambda _: False)
            with located("Observables: simulation"):
                files, lone = joined_files(trees, asked, self._samples[dataset].match, self.card.objects)
            chunks = {(file, 0, False): tables for file, tables in files.items()}
            notes += lone
        sizes = Counter[str]()
        for (file, _, _), tables in chunks.items():
            sizes[file] += len(tables[TableKey("reco")].exists)
        if was_cut and role.section in _EFFECTS_OF_A_CUT:
            notes.append(
                f"Observables: events of '{dataset}' were cut before 'process'. "
                f"{_EFFECTS_OF_A_CUT[role.section]}. Give a detector-level cut as 'selection' instead."
            )
        if len({frozenset(each) for each in chunks.values()}) > 1:
            raise InputError(
                f"Observables: only some files of '{dataset}' have the branches of a variation. Write it to "
                "every file."
            )
        return Table.collect(chunks.values(), sizes.total()), list(sizes.values())

    def _events(self, output: Mapping[str, Any], role: Role, notes: list[str]) -> SampleEvents:
        """Select and weight a sample's chunks as a card's files would be. Warnings are added to `notes`."""
        found = {each.place: self._tables(output, each, notes) for each in self._slices[role]}
        tables = {name: own for name, (own, _) in found.items()}
        events = SampleEvents(
            self.card, self._slices[role], tables, [n for _, own in found.values() for n in own]
        )
        dataset = ", ".join(found)
        for level, seen in events.levels.items():
            notes += lost_notes(dataset, level, seen.lost) + events.rows[level].filler_notes(level)
        return events

    def arrays(self, output: Mapping[str, Any]) -> dict[str, Any]:
        """Join the chunks, and select and weight their events. Events that lose a level are warned about.

        Args:
            output: What coffea's `Runner` returned for this processor.

        Returns:
            The keyword arguments of `ran_hep.unfold`. Simulated events are in order of file name and entry.
            With `objects`, there is a row for each pair, miss and fake, and an empty one for each event.
        """
        card = self.card
        notes = list(self._notes)
        changes = card.uncertainties.changes

        def measured(events: SampleEvents, *, every_row: bool = False) -> Background:
            """The selected events; or, since a change may select others, all with their flags."""
            seen = events.levels["reco"]
            rows = events.rows["reco"]
            kept = slice(None) if every_row else rows.selected
            return Background(
                seen.named[kept],
                rows.weights[kept],
                particles=seen.sums[kept] if card.particles else None,
                groups=picked(rows.groups, kept),
                reco_pass=rows.selected if every_row else None,
            )

        samples = {role: self._events(output, role, notes) for role in self._slices}
        simulation = samples[Role("simulation")]
        backgrounds = {name: samples[Role("backgrounds", name)] for name in self.backgrounds}
        gen, reco = simulation.levels.values()
        at_gen, at_reco = simulation.rows.values()
        data = measured(samples[Role("data")])
        arrays: dict[str, Any] = {
            "gen": gen.named,
            "reco": reco.named,
            "data": data.reco,
            "gen_pass": at_gen.selected,
            "reco_pass": at_reco.selected,
            "has_gen": gen.has_values,
            "weights": at_gen.weights,
            "data_weights": data.weights,
            "backgrounds": {
                name: measured(each, every_row=bool(changes)) for name, each in backgrounds.items()
            },
            "names": card.features("gen"),
            "periods": card.periods,
        }
        by_level = any(
            isinstance(each.sample.weight, LevelWeights) for each in self._slices[Role("simulation")]
        )
        if by_level or not np.array_equal(at_gen.weights, at_reco.weights):
            arrays["reco_weights"] = at_reco.weights
        if card.channels:
            arrays["channels"] = list(card.channels)
        if at_gen.groups is not None or data.groups is not None:
            arrays["groups"] = at_gen.groups, data.groups
        if any(card.optional):
            arrays["optional"] = card.optional
        if card.vectors:
            arrays["vectors"] = self._vectors
        if card.particles:
            arrays["particles"] = gen.sums, reco.sums, data.particles
        if card.uncertainties.hidden:
            arrays["hidden"] = simulation.hidden()
        if card.fillers is not None:
            arrays["fillers"] = ()  # they were applied to the branches, and a computed feature may equal one
        arrays |= varied_arguments(card, simulation, backgrounds)
        shifts = {k: v for k, v in changes.items() if simulation.shifted_by(k) and v.background is not False}
        for key, events in backgrounds.items():
            for reading in self._slices[events.role]:
                lacking = [
                    k
                    for k, v in shifts.items()
                    if key not in v.scales and reading.place not in events.shifted_by(k)
                ]
                notes += unfollowed_notes(reading, lacking)
        warn(dict.fromkeys([*notes, *(note for each in samples.values() for note in each.notes)]))
        return arrays
