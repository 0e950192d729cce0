"""Reduce a chunk of a file to the few numbers for each event that an analysis keeps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.cache import Cache
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.card.jets import Jets
from ran_hep.card.model import LevelName
from ran_hep.card.objects import Objects
from ran_hep.card.values import holds_words
from ran_hep.errors import InputError, located
from ran_hep.large import spill
from ran_hep.observables.level import BUILT_IN, Level, Remember, VariedLevel
from ran_hep.problem.missing import Fillers, fillers_in
from ran_hep.problem.sums import SUM_NAMES
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import InputFile
from ran_hep.read.joined import event_numbers, read_key
from ran_hep.read.objects import ObjectLists, ObjectRows, offsets

WEIGHT = "weight"
_USUAL_WEIGHTS = (-1, 0, 1)  # never fillers in a weight, whatever they mean in a feature


@dataclass(frozen=True)  # no tuple: Dask would send that back as a plain one
class TableKey:
    """What a table of a sample is for. `change` names a variation or a nuisance; "" is nominal."""

    level: LevelName
    kind: Literal["quantities", "weight", "hidden", "stress", "event", "heads", "blocks"] = "quantities"
    change: str = ""


# With objects, the table whose `exists` marks the row of each event itself. Its objects' rows follow it.
HEADS = TableKey("gen", "heads")


@dataclass(frozen=True)
class Request:
    """Expressions to evaluate at one level, by their place in the card. "" is the default weight.

    `change` is a branch prefix or replacements by name. `tree` names another tree to read from, one of
    those that `find_files` was given. With `members`, each expression is a list of that length, its
    values are (events, members), and a list of another length is missing. With `integers`, each expression is
    a branch that identifies events, and its values are exact 64-bit integers. There "" is whatever looks like
    the event number. Only a "required" branch must exist.
    """

    level: LevelName
    expressions: Mapping[str, str]
    change: str | Mapping[str, str] | None = None
    tree: str | None = None
    fillers: Fillers = None
    members: int = 0
    integers: Literal["required", "optional"] | None = None


@dataclass(frozen=True)
class Table:
    """The answer to a request, with a row for each event. `exists` is the file's own pass flag.

    Where that flag is `unclear`, being NaN or a filler, the event does not exist.
    For each expression, `values` is 0 where it is `missing`, and `filled` marks where a filler went into
    it. A stated filler makes the value missing too; a guessed one leaves it as the file gives it.
    """

    values: dict[str, Array]
    missing: dict[str, Mask]
    filled: dict[str, Mask]
    exists: Mask
    unclear: Mask

    def arrays(self) -> dict[tuple[int, str], Array]:
        """Every array, by the position of its field and by its expression."""
        fields = self.values, self.missing, self.filled, {"": self.exists, "unclear": self.unclear}
        return {(number, key): each for number, own in enumerate(fields) for key, each in own.items()}

    @classmethod
    def collect(cls, parts: Iterable[Mapping[Any, Table]], rows: int) -> dict[Any, Table]:
        """Join the tables of consecutive chunks, key by key, as they arrive. They have `rows` rows in all."""
        flat = ({(k, at): v for k, each in part.items() for at, v in each.arrays().items()} for part in parts)
        found: dict[Any, list[dict[str, Array]]] = defaultdict(lambda: [{}, {}, {}, {}])
        for (name, (number, key)), column in spill.collect(flat, rows).items():
            found[name][number][key] = column
        return {
            name: cls(own[0], own[1], own[2], own[3][""], own[3]["unclear"]) for name, own in found.items()
        }

    @classmethod
    def join(cls, parts: Sequence[Table]) -> Table:
        """Tables end to end."""
        if len(parts) == 1:
            return parts[0]
        return cls.collect(({"": part} for part in parts), sum(len(part.exists) for part in parts))[""]

    @classmethod
    def empty(cls, request: Request) -> Table:
        """The answer of a tree without entries."""
        values = np.zeros(
            (0, request.members) if request.members else 0, np.int64 if request.integers else float
        )
        marks = dict.fromkeys(request.expressions, np.zeros(0, dtype=bool))
        return cls(dict.fromkeys(marks, values), marks, marks, np.zeros(0, bool), np.zeros(0, bool))

    def only(self, keys: Collection[str]) -> Table:
        """The table with these expressions alone."""
        values, missing, filled = (
            {k: own[k] for k in keys} for own in (self.values, self.missing, self.filled)
        )
        return Table(values, missing, filled, self.exists, self.unclear)

    def spread(self, rows: Array, count: int, entries: Array | slice = slice(None)) -> Table:
        """A table of `count` rows with these `entries` at `rows`. In the other rows nothing exists."""

        def placed(values: Array, *, absent: bool = False) -> Array:
            whole = spill.zeros((count, *values.shape[1:]), values.dtype)
            whole[:] = absent
            whole[rows] = values[entries]
            return whole

        return Table(
            {key: placed(each) for key, each in self.values.items()},
            {key: placed(each, absent=True) for key, each in self.missing.items()},
            {key: placed(each) for key, each in self.filled.items()},
            placed(self.exists),
            placed(self.unclear),
        )

    def repeated(self, times: Array) -> Table:
        """The table with each row so many times."""
        entries = np.repeat(np.arange(len(times)), times)
        return self.spread(np.arange(len(entries)), len(entries), entries)

    def present(self, keys: Iterable[str]) -> Mask:
        """Which events exist and have all of these values."""
        return reduce(lambda so_far, key: so_far & ~self.missing[key], keys, self.exists.copy())

    def matrix(self, keys: Sequence[str]) -> Array:
        """Some columns as (events, features)."""
        return spill.by_rows(lambda *columns: np.column_stack(columns), *(self.values[key] for key in keys))

    def or_nan(self, key: str, *, flagged: bool = True) -> Array:
        """A column with NaN wherever it has no value; if `flagged`, also where the pass flag is off."""
        return spill.where(self.present([key]) if flagged else ~self.missing[key], self.values[key], np.nan)


Tables = dict[TableKey, Table]


def by_object(
    tables: Tables,
    requests: Mapping[TableKey, Request],
    rows: ObjectRows,
    trees: Mapping[TableKey, str | None],
) -> Tables:
    """The answers to `requests`, each from one of the `trees`, with the two levels' objects matched."""
    found = {HEADS: Table({}, {}, {}, rows.heads, np.zeros_like(rows.heads))}
    for key, request in requests.items():
        slots = rows.slots((request.level, trees[key]))
        there = np.flatnonzero(slots >= 0)
        found[key] = tables.get(key, Table.empty(request)).spread(there, len(slots), slots[there])
    return found


def _with_fillers(level: Level, text: str, stated: Fillers, counts: Array | None) -> tuple[Array, Mask, Mask]:
    """An expression's values, where they are missing, and where a filler went into them."""
    values, missing = level.values(text, stated, counts)
    if stated:
        return values, missing, missing & ~level.values(text, (), counts)[1]
    tree = parse(text)
    branches = {name: level.column(name) for name in tree.names if level.origin(name) != BUILT_IN}
    branches = {name: column for name, column in branches.items() if not holds_words(column)}
    guessed = {k: fillers_in(ak.to_numpy(ak.flatten(v, axis=None)), stated) for k, v in branches.items()}
    if not any(guessed.values()):
        return values, missing, np.zeros_like(missing)
    # An expression may deal with the filler itself. Then its value does not depend on the filler's size,
    # as in max(x, 0); or it is the same when the filler is a missing value, as in where(x == -999, 0, x).
    for name, fillers in guessed.items():
        for filler in fillers:
            branches[name] = ak.where(branches[name] == filler, 2 * filler, branches[name])
    doubled = evaluate(tree, lambda name: branches.get(name, level.column(name)), len(level.chunk))
    without, lost = level.values(text, [filler for each in guessed.values() for filler in each], counts)
    depends = level.as_column(doubled, text, counts)[0] != values
    return values, missing, ~missing & depends & (lost | (without != values))


def _members(level: Level, text: str, stated: Fillers, count: int) -> tuple[Array, Mask, Mask]:
    """A list of weights as (events, `count`), and where it has another length. No filler is guessed."""
    lists = evaluate(parse(text), level.column, len(level.chunk), stated)
    if lists.ndim != 2:
        raise InputError(f"'{text}' is not one list in each event, as it is in other files.")
    whole = ak.to_numpy(ak.fill_none(ak.num(lists) == count, value=False))
    values = np.zeros((len(lists), count))
    entries = ak.fill_none(ak.values_astype(ak.flatten(lists[whole]), np.float64), np.nan)
    values[whole] = ak.to_numpy(entries).reshape(-1, count)
    return values, ~whole, np.zeros_like(whole)


def _integers(level: Level, request: Request) -> Table:
    """Branches that identify events. If one is absent, all are missing."""
    count = len(level.chunk)
    found: dict[str, Array | None] = {}
    for key, name in request.expressions.items():
        branch = level.chunk.first_of(f"{level.name}_{name}", name) or name
        if not name:
            found[key] = event_numbers(level.chunk)
        elif branch in level.chunk or request.integers == "required":
            with located(key.partition(".")[0]):
                level.chunk[branch]  # refuses an unknown name even if there are no entries
                found[key] = read_key(level.chunk, branch)
        else:
            found[key] = None
    absent = np.full(count, any(each is None for each in found.values()))
    values = {k: np.zeros(count, np.int64) if v is None else v.astype(np.int64) for k, v in found.items()}
    nothing = np.zeros(count, bool)
    return Table(values, dict.fromkeys(found, absent), dict.fromkeys(found, nothing), ~nothing, nothing)


def _object_counts(level: Level, request: Request, objects: Objects) -> Array:
    """The number of objects in each event. What describes the event's one jet is refused."""
    for key, text in request.expressions.items():
        for name in sorted(parse(text).names - {"z_pt"} if text and not request.integers else ()):
            if level.origin(name) == BUILT_IN or name in SUM_NAMES:
                raise InputError(
                    f"{key}: '{name}' is built in, and describes one jet of each event. With 'objects', name "
                    "the objects' own branch, such as Jet_pt, and leave out 'particles' and 'hidden: true'."
                )
    if not getattr(objects, level.name):
        return np.zeros(len(level.chunk), np.int64)
    depths = []
    for key, text in request.expressions.items():
        if key.startswith("observables.") and 2 not in depths:
            with located(key):
                depths.append(evaluate(parse(text), level.column, len(level.chunk)).ndim)
    if set(depths) == {1}:
        raise InputError(
            f"objects: every observable has one value in each event at {level.name} level. Give one that is "
            "a list, as Jet_pt is and Jet_pt[0] is not, or remove 'objects'."
        )
    return ObjectLists.of(objects, level.name, level.column, len(level.chunk)).counts


def answer(both: Mapping[LevelName, Level], request: Request, objects: Objects | None = None) -> Table:
    """Evaluate a request on one chunk, given both of its levels.

    With `objects`, each event's row is followed by one for each of its objects, and only these exist.
    """
    level = both[request.level]
    counts = _object_counts(level, request, objects) if objects else None
    if request.integers:
        table = _integers(level, request)
        return table if counts is None else table.repeated(1 + counts)
    if request.change:
        level = VariedLevel(level, request.change, request.fillers)
    values, missing, filled = {}, {}, {}
    for key, expression in request.expressions.items():
        text = expression or level.default_weight()
        stated = () if text in SUM_NAMES else request.fillers
        if stated and key == WEIGHT:
            stated = [each for each in stated if each not in _USUAL_WEIGHTS]
        with located("particles" if text in SUM_NAMES else key):
            if request.members:
                values[key], missing[key], filled[key] = (
                    each if counts is None else each.repeat(1 + counts, axis=0)
                    for each in _members(level, text, stated, request.members)
                )
            else:
                values[key], missing[key], filled[key] = _with_fillers(level, text, stated, counts)
        if key == WEIGHT and (own := level.chunk.columns.weight) != 1:
            values[key] = own * values[key]
    if isinstance(level, VariedLevel):
        level.check_used()
    exists, unclear = level.flagged()
    if counts is not None:
        exists, unclear = exists.repeat(1 + counts), unclear.repeat(1 + counts)
        heads = offsets(1 + counts)[:-1]
        exists[heads] = unclear[heads] = False
    return Table(values, missing, filled, exists, unclear)


@dataclass(frozen=True)
class Job:
    """Requests on one range of entries; small enough to send to any worker."""

    file: InputFile
    jets: Jets
    requests: Mapping[TableKey, Request] = field(default_factory=dict)
    start: int = 0
    stop: int = 0
    cache: Cache | None = None
    objects: Objects | None = None

    def _remember(self) -> Remember | None:
        file = self.file
        cache = self.cache if self.stop > self.start else None
        read = " ".join(f"{each.uuid} {each.fingerprint} {each.tree}" for each in (file, *file.friends))
        key = f"{read} {file.format} {self.start} {self.stop} {self.jets!r}"
        return (lambda label, group: cache.remember(key + label, group)) if cache else None

    @contextmanager
    def opened(self) -> Iterator[dict[LevelName, Level]]:
        """Both levels of this range. An empty range checks names without reading an event.

        A file of several joined trees allows only the empty range, in which each level sees its own tree.
        To read its events, give one tree, as in `Job(file.part("reco", tree), jets)`.
        """
        file = self.file
        assert not (file.parts and self.stop)
        with file.opened_levels() as columns:
            chunks = {id(each): Chunk(each, self.start, self.stop) for each in columns.values()}
            yield {
                name: Level(chunks[id(each)], file.format, name, self.jets, self._remember())
                for name, each in columns.items()
            }

    def __call__(self) -> Tables:
        """The table for each request."""
        with self.opened() as both:
            return {key: answer(both, request, self.objects) for key, request in self.requests.items()}
