"""Join the chunks of a simulation that has a tree for each level. coffea reads each tree as a dataset."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import LevelName
from ran_hep.card.objects import Objects
from ran_hep.errors import InputError, located, some
from ran_hep.events.requests import Requests
from ran_hep.observables.extract import Table, Tables, by_object
from ran_hep.read.joined import join
from ran_hep.read.objects import Listing, ObjectLists, ObjectRows


@dataclass(frozen=True)
class TreeChunk:
    """Some entries of one tree: their tables, the branches that identify them, and any lists of objects."""

    tables: Tables
    keys: Sequence[Array]
    lists: ObjectLists | None

    @classmethod
    def join(cls, parts: Sequence["TreeChunk"]) -> "TreeChunk":
        """Chunks end to end."""

        def end_to_end(columns: Sequence[Sequence[Array]]) -> list[Array]:
            # The keys of a chunk without entries have another type, and would turn the others into doubles.
            return [np.concatenate([x for x in own if len(x)] or own) for own in zip(*columns, strict=True)]

        tables = {key: Table.join([each.tables[key] for each in parts]) for key in parts[0].tables}
        lists = None
        if listed := [[each.lists.counts, *each.lists.keys] for each in parts if each.lists]:
            counts, *keys = end_to_end(listed)
            lists = ObjectLists(counts, keys)
        return cls(tables, end_to_end([each.keys for each in parts]), lists)


def joined_files(
    chunks: Mapping[LevelName, Mapping[tuple[str, int, bool], TreeChunk]],
    asked: Requests,
    match: Sequence[str],
    objects: Objects | None,
) -> tuple[dict[str, Tables], list[str]]:
    """The tables of each file, with the rows that a card would give it, and any warnings."""
    files: dict[str, dict[LevelName, list[TreeChunk]]] = defaultdict(dict)
    for level, own in chunks.items():
        for (file, _, _), chunk in sorted(own.items()):
            files[file].setdefault(level, []).append(chunk)
    found = {}
    matched = False
    for file, parts in sorted(files.items()):
        trees = {level: TreeChunk.join(each) for level, each in parts.items()}
        with located(file):
            rows = join({level: each.keys for level, each in trees.items()}, match)
        matched |= len(rows) == 2 and bool((rows["reco"] < len(rows["gen"])).any())
        tables = {key: table for each in trees.values() for key, table in each.tables.items()}
        rows = {level: rows.get(level, np.zeros(0, int)) for level in chunks}
        if objects:
            lists: dict[Listing, ObjectLists] = {(at, at): x.lists for at, x in trees.items() if x.lists}
            placed = ObjectRows.of(rows, lists, objects.match)
            found[file] = by_object(tables, asked, placed, {key: key.level for key in asked})
        else:
            count = max(int(each.max(initial=-1)) for each in rows.values()) + 1
            found[file] = {
                key: tables.get(key, Table.empty(request)).spread(rows[key.level], count)
                for key, request in asked.items()
            }
    if not matched:
        raise InputError(
            f"no detector-level entry has the {', '.join(match)} of a particle-level entry of its file. List "
            "the same files in both datasets, and give 'match' the branches that identify an event."
        )
    lone = [file for file, parts in files.items() if len(parts) == 1]
    note = (
        f"Observables: only one of the two trees gave events for {some(lone)}, so they all count as misses "
        "or as fakes. Unless the other tree is empty, list the file in both datasets."
    )
    return found, [note] if lone else []
