"""A result's factors for the chunk that a processor has in hand."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import LEVELS, LevelName
from ran_hep.coffea.events import EventColumns, metadata_of
from ran_hep.coffea.order import in_file_order
from ran_hep.errors import InputError
from ran_hep.problem.result import Weights
from ran_hep.problem.uncertainty import Source
from ran_hep.read.files import InputFile
from ran_hep.store.staging import PathLike
from ran_hep.store.stored import Stored

_ALWAYS_ADDED = {"variation", "family", "nuisance"}


def _tree_of(columns: EventColumns, stored: Stored, path: str, tree: str | None) -> InputFile:
    """The tree that the events come from. If coffea has not named it, their branches do."""
    if tree or not stored.two_trees:
        return stored.inspect(path, tree)

    def absent(file: InputFile) -> float:
        with file.opened() as own:
            return 1 - sum(name in columns.names for name in own.names) / len(own.names)

    gen, reco = (stored.inspect(path, level=level) for level in LEVELS)
    if gen != reco and absent(gen) == absent(reco):
        raise InputError(
            f"{path}: the events may come from '{gen.tree}' or '{reco.tree}'. Use a Runner, or give "
            "metadata={'treename': ...}."
        )
    return min(gen, reco, key=absent)


def _for_chunk(
    events: Any, stored: Stored, sources: Collection[str] | None, level: LevelName | None = None
) -> tuple[Weights, Array | None]:
    """The weights of a chunk's events or objects, and the number of objects in each event."""
    metadata = metadata_of(events, "filename")
    columns = EventColumns(events)
    file = _tree_of(columns, stored, str(metadata["filename"]), metadata.get("treename"))
    level = level or stored.level_of(file)
    first = stored.entries_of(file, level).start
    start = metadata.get("entrystart", 0)
    stop = metadata.get("entrystop", file.entries)
    with file.opened() as own:
        whole = columns.count == len(events) == stop - start and 0 <= start <= stop <= file.entries
        if not whole or (start < stop and not in_file_order(columns, own, start, stop)):
            raise InputError(
                f"the {columns.count} events are cut or reordered from entries {start} to {stop}, or no "
                "longer have the file's values. Take the weights first, and cut or sort them alike."
            )
    entries = slice(first + start, first + stop)
    found = stored.weights(stored.rows_in(entries, level), sources, level)
    varied = {name: np.asarray(each) for name, each in found.variations.items()}
    return replace(found, variations=varied), stored.counts(entries, level)


def event_weights(
    events: Any, result: PathLike, variation: str | None = None, *, level: LevelName | None = None
) -> Any:
    """A result's factors for the events of a chunk.

    With two trees, each tree's events get the factors that are lined up with it. The file is known by its
    UUID, so it may have moved. One that the run did not read is an error.

    Args:
        events: The chunk as the processor was given it, before any cut or sorting.
        result: The folder that a run wrote.
        variation: Give the branch `ran_weight_VARIATION` in place of `ran_weight`.
        level: If the card has `objects`, whose lists the factors follow: "gen" or "reco". By default the
            particle level's, unless the events come from a detector-level tree.

    Returns:
        A factor for each event; (events, members) for replicas and families. If the card has `objects`, an
        awkward array with a list for each event, which has those for each object.

    Example:
        >>> from coffea.nanoevents import BaseSchema, NanoEventsFactory
        >>> file = {"simulation.root": "events"}
        >>> metadata = {"filename": "simulation.root"}
        >>> events = NanoEventsFactory.from_root(file, schemaclass=BaseSchema, metadata=metadata).events()
        >>> ran_hep.coffea.event_weights(events, "out", "stat_data").shape
        (600, 3)
    """
    if level not in {None, *LEVELS}:
        raise InputError(f"level: there is no level {level!r}. Give 'gen' or 'reco'.")
    found, counts = _for_chunk(events, Stored(result), [] if variation is None else [variation], level)
    factors = found.weights if variation is None else np.asarray(found.variations[variation])
    return factors if counts is None else ak.unflatten(factors, counts)


def _modifiers(source: Source, found: Weights) -> Iterator[tuple[str, list[Array]]]:
    """The name of each of a source's modifiers, with its factors for up, and for down if there are any."""
    branches = {name: found.variations[name].astype(np.float64) for name in source.branches}
    if source.kind in {"variation", "nuisance"}:
        yield source.name, list(branches.values())
    else:
        yield from ((f"{name}_{i}", [each]) for name, x in branches.items() for i, each in enumerate(x.T))


def add_weights(
    weights: Any, events: Any, result: PathLike, *, name: str = "ran", replicas: bool = False
) -> None:
    """Add a result's factors to a coffea `Weights`, with a modifier for each variation.

    A variation `x` gives `ran_xUp`, and `ran_xDown` from its partner or else by reflection. A family
    gives one for each member, as `ran_x_0Up`; combine their histograms by the family's rule.

    Args:
        weights: The `coffea.analysis_tools.Weights` of the chunk.
        events: The chunk as the processor was given it, before any cut or sorting.
        result: The folder that a run wrote.
        name: The name of the weight, with which each modifier's starts.
        replicas: Also add `ran_stat_data_0Up`, `ran_prior_0Up` and so on.

    Example:
        >>> from coffea.analysis_tools import Weights
        >>> from coffea.nanoevents import BaseSchema, NanoEventsFactory
        >>> file = {"simulation.root": "events"}
        >>> metadata = {"filename": "simulation.root"}
        >>> events = NanoEventsFactory.from_root(file, schemaclass=BaseSchema, metadata=metadata).events()
        >>> weights = Weights(len(events))
        >>> ran_hep.coffea.add_weights(weights, events, "out")
        >>> sorted(weights.variations)
        ['ran_shiftDown', 'ran_shiftUp']
    """
    stored = Stored(result)
    if stored.summary.card.objects:
        raise InputError(
            f"{stored.folder} has a weight for each object, and coffea's Weights hold one for each event. "
            "Take the lists that event_weights gives, and multiply them by weights.weight()."
        )
    chosen = [x for x in stored.summary.sources.values() if replicas or x.kind in _ALWAYS_ADDED]
    found, _ = _for_chunk(events, stored, [branch for each in chosen for branch in each.branches])
    nominal = found.weights
    shifted: dict[str, tuple[Array, Array]] = {}
    for key, (up, *down) in (each for source in chosen for each in _modifiers(source, found)):
        if key in shifted:
            raise InputError(
                f"the variation '{key}' has the name of a member of '{key.rpartition('_')[0]}'. Rename it in "
                "the card, or take each with event_weights."
            )
        shifted[key] = up, down[0] if down else 2 * nominal - up
    if shifted:
        ups, downs = (list(each) for each in zip(*shifted.values(), strict=True))
        weights.add_multivariation(name, nominal, list(shifted), ups, downs)
    else:
        weights.add(name, nominal)
