"""Events as rows of objects, such as jets, with those of the two levels matched.

An event's rows are consecutive: one for the event itself, which holds no object and stands for it in sums of
weights; one for each particle-level object, with its partner if it has one; and one for each other
detector-level object.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.card.model import LevelName
from ran_hep.card.objects import Objects
from ran_hep.errors import InputError, located

Listing = tuple[LevelName, str | None]  # a level, and the tree that lists its objects


def offsets(counts: Array) -> Array:
    """Where each list starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def lengths(lists: ak.Array) -> Array:
    """The length of each list; 0 for a missing one."""
    return np.asarray(ak.fill_none(ak.num(lists, axis=1), 0), dtype=np.int64)


@dataclass(frozen=True)
class ObjectLists:
    """One level's objects in some entries: their number in each, and what matches them, end to end."""

    counts: Array
    keys: list[Array]

    @classmethod
    def of(
        cls, objects: Objects, level: LevelName, column: Callable[[str], Any], entries: int
    ) -> "ObjectLists":
        """Evaluate the card's lists. `column` gives the values of a name."""
        texts = list(getattr(objects, level))
        if level == "reco" and objects.gen and isinstance(objects.match, str):
            texts.append(objects.match)
        found: list[ak.Array] = []
        with located("objects"):
            for text in texts:
                found.append(evaluate(parse(text), column, entries))
                if found[-1].ndim != 2:
                    raise InputError(
                        f"'{text}' is not one list in each event. Name a branch with a value for each object."
                    )
                if (lengths(found[-1]) != lengths(found[0])).any():
                    raise InputError(
                        f"'{texts[0]}' and '{text}' differ in length. Name lists of the same {level}-level "
                        "objects."
                    )
        flat = (ak.fill_none(ak.values_astype(ak.flatten(each), np.float64), np.nan) for each in found)
        return cls(lengths(found[0]), [np.asarray(each, dtype=np.float64) for each in flat])


def _one_to_one(reco: Array, gen: Array, count: int) -> Array:
    """For each of `count` reco objects, its partner or -1. The candidate pairs are taken in turn."""
    partners = np.full(count, -1)
    while len(reco):
        first = np.intersect1d(np.unique(reco, return_index=True)[1], np.unique(gen, return_index=True)[1])
        partners[reco[first]] = gen[first]
        free = (partners[reco] < 0) & ~np.isin(gen, gen[first])
        reco, gen = reco[free], gen[free]
    return partners


def _partners(gen: ObjectLists, reco: ObjectLists, entries: Array, match: float | str | None) -> Array:
    """Each reco object's gen object, or -1. `entries` has each reco entry's gen entry, or -1."""
    there = np.append(gen.counts, 0)[entries]
    if match is None and (differ := (there != reco.counts) & (entries >= 0)).any():
        raise InputError(
            f"objects: entry {differ.argmax()} has {reco.counts[differ][0]} at detector level and "
            f"{there[differ][0]} at particle level, so the lists are not lined up. Give 'match': the branch "
            "with each object's particle-level index, or the greatest ΔR."
        )
    starts, sizes = (np.repeat(each, reco.counts) for each in (offsets(gen.counts)[entries], there))
    if not isinstance(match, float):
        places = np.arange(len(starts)) - np.repeat(offsets(reco.counts)[:-1], reco.counts)
        index = reco.keys[-1] if match else places
        if (fractions := index % 1 > 0).any():
            raise InputError(
                f"objects: '{match}' holds {index[fractions][0]:g}, which is no index. Give 'match' the "
                "branch with each object's particle-level index, or the greatest ΔR."
            )
        own = np.flatnonzero((index >= 0) & (index < sizes))
        return _one_to_one(own, starts[own] + index[own].astype(np.int64), len(starts))
    own = np.arange(len(starts))
    pairs = [(own[:0], own[:0], np.zeros(0))]
    for place in range(sizes.max(initial=0)):
        own = own[sizes[own] > place]
        other = starts[own] + place
        with np.errstate(invalid="ignore"):
            eta, phi = (ours[own] - theirs[other] for ours, theirs in zip(reco.keys, gen.keys, strict=True))
            distance = np.hypot(eta, (phi + np.pi) % (2 * np.pi) - np.pi)
        near = distance < match
        pairs.append((own[near], other[near], distance[near]))
    own, other, distance = map(np.concatenate, zip(*pairs, strict=True))
    order = np.argsort(distance, kind="stable")
    return _one_to_one(own[order], other[order], len(starts))


@dataclass(frozen=True)
class ObjectRows:
    """Where the events and objects of a file or a chunk lie among its rows.

    Attributes:
        heads: The rows that stand for the events themselves.
        events: By tree, the event of each entry.
        counts: The number of objects in each entry of a tree.
        rows: The row of each of those objects.
    """

    heads: Mask
    events: Mapping[str | None, Array]
    counts: Mapping[Listing, Array]
    rows: Mapping[Listing, Array]

    @classmethod
    def of(
        cls,
        events: Mapping[str | None, Array],
        lists: Mapping[Listing, ObjectLists],
        match: float | str | None,
    ) -> "ObjectRows":
        """Match the objects of each detector-level tree to those of the particle level, which come first."""
        count = max(int(each.max(initial=-1)) for each in events.values()) + 1
        owners = [np.arange(count)]  # the event of each row, before the rows are sorted by it
        gen = None
        gen_entries = np.full(count, -1)
        rows = {}
        for (level, tree), own in lists.items():
            owner = np.repeat(events[tree], own.counts)
            partners = (
                _partners(gen, own, gen_entries[events[tree]], match) if gen else np.full(len(owner), -1)
            )
            alone = partners < 0
            rows[level, tree] = np.where(
                alone, sum(map(len, owners)) + np.cumsum(alone) - 1, count + partners
            )
            owners.append(owner[alone])
            if level == "gen":
                gen = own
                gen_entries[events[tree]] = np.arange(len(own.counts))
        order = np.argsort(np.concatenate(owners), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        counts = {key: each.counts for key, each in lists.items()}
        return cls(order < count, events, counts, {key: places[each] for key, each in rows.items()})

    def slots(self, listing: Listing) -> Array:
        """Where each row's values are in a tree's table, which has each entry followed by its objects.

        A row without an object there takes the values of its event; -1 if the tree lacks that too.
        """
        events = self.events[listing[1]]
        starts = offsets(1 + self.counts.get(listing, np.zeros(len(events), np.int64)))
        of_event = np.full(self.heads.sum(), -1)
        of_event[events] = starts[:-1]
        slots: Array = of_event[np.cumsum(self.heads) - 1]
        if listing in self.rows:
            slots[self.rows[listing]] = np.delete(np.arange(starts[-1]), starts[:-1])
        return slots

    def places(self, listing: Listing) -> tuple[Array, Array]:
        """For each row, its object's entry in a tree and its index in that entry's list; -1 for none."""
        counts = self.counts[listing]
        owner = np.repeat(np.arange(len(counts)), counts)
        entries, indices = np.full((2, len(self.heads)), -1)
        entries[self.rows[listing]] = owner
        indices[self.rows[listing]] = np.arange(len(owner)) - offsets(counts)[owner]
        return entries, indices

    def locate(self, row: int) -> str:
        """Where a row is, for a message."""
        for level, tree in self.rows:
            entry, index = (each[row] for each in self.places((level, tree)))
            if entry >= 0:
                return f"{level} object {index} of entry {entry}" + f" of '{tree}'" * (len(self.events) > 1)
        tree, own = next((k, v) for k, v in self.events.items() if self.heads[:row].sum() in v)
        entry = np.flatnonzero(own == self.heads[:row].sum())[0]
        return f"entry {entry}" + f" of '{tree}'" * (len(self.events) > 1)
