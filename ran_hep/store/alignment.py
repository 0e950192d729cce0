"""From the rows that a method sees to the entries of the user's trees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import LEVELS, LevelName
from ran_hep.large.factors import Factors
from ran_hep.problem.result import Weights
from ran_hep.read.files import InputFile, object_rows

AnyWeights = TypeVar("AnyWeights", bound=Weights)
COUNT = "nran"  # among branches that have a value for each object, their number in each entry


@dataclass(frozen=True)
class _Picked:
    """Some rows of an array, which are copied only as they are written."""

    values: Array
    rows: Array

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> Array:
        return np.asarray(self.values[self.rows[part]])


Column = Array | Factors | _Picked  # a branch to write; a slice of it is an array
Branches = Mapping[str, Column]


def _of_events(values: Array | Factors, rows: Array | slice) -> Array | Factors:
    return values.of_events(rows) if isinstance(values, Factors) else values[rows]


def _to_write(values: Array | Factors, rows: Array | slice) -> Column:
    if isinstance(values, Factors) or isinstance(rows, slice):
        return _of_events(values, rows)
    return _Picked(values, rows)


def taken(weights: AnyWeights, rows: Array | slice) -> AnyWeights:
    """The weights of some events."""
    return replace(
        weights,
        weights=weights.weights[rows],
        own_weights=weights.own_weights[rows],
        selected=weights.selected[rows],
        variations={name: _of_events(factors, rows) for name, factors in weights.variations.items()},
    )


@dataclass(frozen=True)
class Alignment:
    """Which event each entry of the user's trees holds.

    A method sees each event once, as a row. A file with a tree for each level holds it in up to two entries.

    Attributes:
        rows: By level, the row of each entry of that level's trees, end to end. If no file joins several
            trees, entries are rows, and this is `slice(None)`.
        partners: By level, the same event's entry in the other tree of its file, or -1. It is empty unless
            some file has two trees.
        counts: By level, the number of objects in each entry, if the rows are objects. `rows` and
            `partners` then follow those objects, end to end.
        indices: By level, the place of each object's partner in the other level's list, or -1.
    """

    rows: Mapping[LevelName, Array | slice]
    partners: Mapping[LevelName, Array]
    counts: Mapping[LevelName, Array] = field(default_factory=dict)
    indices: Mapping[LevelName, Array] = field(default_factory=dict)

    @classmethod
    def _of_objects(cls, files: Sequence[InputFile]) -> "Alignment":
        found: list[dict[LevelName, list[Array]]] = [{}, {}, {}, {}]
        start = 0
        for file in files:
            layout = object_rows(file)
            for level, other in LEVELS, LEVELS[::-1]:
                own, theirs = ((at, file.part(at).tree) for at in (level, other))
                if (rows := layout.rows.get(own)) is not None:
                    entries, indices = (
                        (each[rows] for each in layout.places(theirs))
                        if theirs in layout.rows
                        else (None, None)
                    )
                    for into, values in zip(
                        found, (start + rows, entries, layout.counts[own], indices), strict=True
                    ):
                        if values is not None:
                            into.setdefault(level, []).append(values)
            start += file.entries
        return cls(*({level: np.concatenate(parts) for level, parts in each.items()} for each in found))

    @classmethod
    def of(cls, files: Sequence[InputFile]) -> "Alignment":
        """The alignment of these files, in this order."""
        if any(file.objects for file in files):
            return cls._of_objects(files)
        if not any(file.parts for file in files):
            return cls(dict.fromkeys(LEVELS, slice(None)), {})
        rows: dict[LevelName, list[Array]] = {"gen": [], "reco": []}
        partners: dict[LevelName, list[Array]] = {"gen": [], "reco": []}
        start = 0
        for file in files:
            by_tree = file.rows()
            for level, other in LEVELS, LEVELS[::-1]:
                own, theirs = by_tree[file.part(level).tree], by_tree[file.part(other).tree]
                entries = np.full(file.entries, -1)
                entries[theirs] = np.arange(len(theirs))
                rows[level].append(start + own)
                partners[level].append(entries[own])
            start += file.entries
        two = any(file.two_trees for file in files)
        return cls(
            {level: np.concatenate(each) for level, each in rows.items()},
            {level: np.concatenate(each) for level, each in partners.items() if two},
        )

    def weight_trees(
        self,
        shared: Mapping[str, Array | Factors],
        passes: Mapping[LevelName, Mask],
        own: Mapping[LevelName, Array] | None = None,
    ) -> dict[LevelName, Branches]:
        """The branches of each weight tree. `ran_selected` and `ran_own_weight` are those of its level."""
        trees: dict[LevelName, Branches] = {}
        for level, other in (LEVELS, LEVELS[::-1]) if self.partners else [LEVELS]:
            named = {**shared, "ran_selected": passes[level]}
            if own:
                named |= {"ran_own_weight": own[level], f"ran_{other}_own_weight": own[other]}
            if other in passes:
                named[f"ran_{other}_selected"] = passes[other]
            branches = {name: _to_write(values, self.rows[level]) for name, values in named.items()}
            if self.partners:
                branches[f"ran_{other}_entry"] = self.partners[level]
            if self.indices:
                branches[f"ran_{other}_index"] = self.indices[level].astype(np.int32)
            if self.counts:
                branches[COUNT] = self.counts[level]
            trees[level] = branches
        return trees
