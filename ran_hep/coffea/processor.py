"""A processor that computes ran-hep's observables, and hands them to `unfold`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from coffea.processor import ProcessorABC

from ran_hep.card.model import (
    DEFAULT_AUXILIARY,
    LEVELS,
    STANDARD,
    Analysis,
    BackgroundSample,
    LevelName,
    LevelWeights,
    Sample,
    weight_at,
)
from ran_hep.coffea.events import EventColumns, metadata_of, tree_weight
from ran_hep.coffea.trees import TreeChunk, joined_files
from ran_hep.errors import InputError, located, some, suggestion, warn
from ran_hep.events import requests
from ran_hep.events.assembly import SampleEvents
from ran_hep.events.channels import check_channels, with_channel
from ran_hep.events.names import names_at, names_in, shadowed
from ran_hep.events.reading import Reading, Role
from ran_hep.events.unused import unused_columns
from ran_hep.observables.extract import Table, TableKey, Tables, answer, by_object
from ran_hep.observables.level import Level
from ran_hep.problem.arguments import Background
from ran_hep.problem.groups import picked
from ran_hep.problem.missing import lost_notes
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


class Observables(ProcessorABC):  # type: ignore[misc]
    """A coffea processor that reduces each chunk to the features of an unfolding.

    Args:
        observables: As in a card.
        auxiliary: As in a card; by default pt and eta, or none with `objects`.
        selection: As in a card.
        jets: As in a card.
        simulation: The name of the simulated dataset in the fileset. If each level has a tree of its own,
            a dataset for each, as `{"gen": ..., "reco": ...}`; `weights` then calls the two "simulation".
        data: The name of the data.
        backgrounds: The expected yield of each background dataset, before the selection.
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
        simulation: str | Mapping[str, str] = "simulation",
        data: str = "data",
        backgrounds: Mapping[str, float] | None = None,
        weights: Mapping[str, str | Mapping[str, str]] | None = None,
        particles: bool = False,
        hidden: Any = False,
        fillers: Sequence[float] | None = None,
        vectors: Mapping[str, Sequence[str]] | None = None,
        channels: Any = None,
        group_by: Sequence[str] | None = None,
        objects: Mapping[str, Any] | None = None,
        match: Sequence[str] = (),
    ) -> None:
        given = {"observables": observables, "selection": selection, "jets": jets, "fillers": fillers}
        given |= {"particles": particles, "vectors": vectors, "uncertainties": {"hidden": hidden}}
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
        self._joining = {} if isinstance(simulation, str) else {"tree": simulation, "match": match}
        if match and not self._joining:
            raise InputError(
                "Observables: 'match' joins two trees. Name a dataset for each, as in "
                "simulation={'gen': 'truth', 'reco': 'reco'}."
            )
        self.data = data
        self.backgrounds = dict(backgrounds or {})
        self.weights = dict(weights or {})
        self._samples = {name: self._sample(name) for name in (self.simulation, data, *self.backgrounds)}
        trees = self._samples[self.simulation].tree
        self._levels = {getattr(trees, level): level for level in LEVELS} if trees else {}
        if taken := [name for name in (data, *self.backgrounds) if name in self._levels]:
            raise InputError(f"Observables: the dataset '{taken[0]}' has two roles. Give each its own name.")
        for name in self.weights:
            self._check_dataset(name)

    def _sample(self, dataset: str) -> Sample:
        """A dataset as a card would list it."""
        given = {"files": dataset, "weight": self.weights.get(dataset)}
        if dataset in self.backgrounds:
            return BackgroundSample.parse(
                given | {"events": self.backgrounds[dataset]}, f"Observables: {dataset}"
            )
        if dataset == self.simulation and self._joining:
            return Sample.parse(given | self._joining, "Observables: simulation")
        return Sample.parse(given, f"Observables: weights.{dataset}")

    def _check_dataset(self, name: str) -> None:
        if name not in self._samples:
            raise InputError(
                f"Observables: the dataset '{name}' has no role. {suggestion(name, self._samples)}"
            )

    def _of_simulation(self, has_branch: Callable[[str], bool]) -> requests.Requests:
        """What is asked of the simulation, at both levels."""
        weight = self._samples[self.simulation].weight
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
        asked = requests.single(self.card, Reading(dataset, sample, (), role=Role("data")))
        if name == self.simulation:
            asked = {
                k: v for k, v in self._of_simulation(chunk.__contains__).items() if tree in {None, k.level}
            }
        both = {level: Level(chunk, detect_format(columns.names), level, self.card.jets) for level in LEVELS}
        for level in (key.level for key in asked if key.kind == "quantities"):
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

    def _events(self, output: Mapping[str, Any], dataset: str, role: Role, notes: list[str]) -> SampleEvents:
        """Select and weight a dataset's chunks as a card's files would be. Warnings are added to `notes`."""
        names = list(self._levels if role.section == "simulation" else ()) or [dataset]
        if absent := [name for name in names if not output.get(name)]:
            raise InputError(
                f"Observables: the output has no events of '{absent[0]}'. Add it to the fileset."
            )
        chunks = dict(sorted(output[names[0]].items()))
        was_cut = any(is_cut for _, _, is_cut in chunks)  # a cut on a detector-level tree only makes misses
        if len(names) > 1:
            trees = {level: output[name] for name, level in self._levels.items()}
            asked = self._of_simulation(lambda _: False)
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
        reading = Reading(dataset, self._samples[dataset], (), role=role)
        tables = Table.collect(chunks.values(), sizes.total())
        events = SampleEvents(self.card, [reading], {dataset: tables}, list(sizes.values()))
        notes += events.notes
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
        notes: list[str] = []

        def measured(dataset: str, role: Role) -> Background:
            events = self._events(output, dataset, role, notes)
            seen = events.levels["reco"]
            rows = events.rows["reco"]
            sums = seen.sums[rows.selected] if card.particles else None
            groups = picked(rows.groups, rows.selected)
            return Background(
                seen.named[rows.selected], rows.weights[rows.selected], particles=sums, groups=groups
            )

        simulation = self._events(output, self.simulation, Role("simulation"), notes)
        gen, reco = simulation.levels.values()
        at_gen, at_reco = simulation.rows.values()
        data = measured(self.data, Role("data"))
        arrays: dict[str, Any] = {
            "gen": gen.named,
            "reco": reco.named,
            "data": data.reco,
            "gen_pass": at_gen.selected,
            "reco_pass": at_reco.selected,
            "has_gen": gen.has_values,
            "weights": at_gen.weights,
            "data_weights": data.weights,
            "backgrounds": {name: measured(name, Role("backgrounds", name)) for name in self.backgrounds},
            "names": card.features("gen"),
            "periods": card.periods,
        }
        by_level = isinstance(self._samples[self.simulation].weight, LevelWeights)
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
        warn(notes)
        return arrays
