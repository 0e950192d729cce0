"""Reduce a chunk of a file to the few numbers an event that an analysis keeps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.cache import Cache
from ran_hep.card.jets import Jets
from ran_hep.card.model import LEVELS, Format, LevelName
from ran_hep.errors import InputError
from ran_hep.large import spill
from ran_hep.observables.level import Level, Remember, VariedLevel
from ran_hep.problem.sums import SUM_NAMES
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import InputFile


@dataclass(frozen=True)
class Request:
    """Expressions to evaluate at one level, by their place in the card. "" is the default weight.

    `tree` names another tree to read them from, one of those that `find_files` was given.
    """

    level: LevelName
    expressions: Mapping[str, str]
    change: str | Mapping[str, str] | None = None
    tree: str | None = None


@dataclass(frozen=True)
class Table:
    """The answer to a request: values, where they are missing, and the file's own pass flag."""

    values: dict[str, Array]
    missing: dict[str, Mask]
    exists: Mask

    @classmethod
    def join(cls, parts: Sequence[Table]) -> Table:
        """Tables of the same columns, one after the other."""
        if len(parts) == 1:
            return parts[0]
        return cls.collect(({"": part} for part in parts), sum(len(part.exists) for part in parts))[""]

    @classmethod
    def collect(cls, parts: Iterable[Mapping[str, Table]], rows: int) -> dict[str, Table]:
        """The same for several tables by name, of `rows` rows in all, taken as they arrive."""

        def flat(tables: Mapping[str, Table]) -> dict[tuple[str, str, str], Array]:
            return {
                (name, kind, key): column
                for name, each in tables.items()
                for kind, own in (("values", each.values), ("missing", each.missing), ("", {"": each.exists}))
                for key, column in own.items()
            }

        found: dict[str, dict[str, dict[str, Array]]] = {}
        for (name, kind, key), column in spill.collect(map(flat, parts), rows).items():
            found.setdefault(name, {"values": {}, "missing": {}, "": {}})[kind][key] = column
        return {name: cls(own["values"], own["missing"], own[""][""]) for name, own in found.items()}

    @classmethod
    def empty(cls, request: Request) -> Table:
        """The answer of a tree without entries."""
        keys = request.expressions
        none = np.zeros(0, dtype=bool)
        return cls({key: np.zeros(0) for key in keys}, dict.fromkeys(keys, none), none)

    def spread(self, rows: Array, count: int) -> Table:
        """The table with its entries at these of `count` rows. In the others nothing exists."""

        def placed(values: Array, *, absent: bool) -> Array:
            whole = spill.zeros((count, *values.shape[1:]), values.dtype)
            whole[:] = absent
            whole[rows] = values
            return whole

        return Table(
            {key: placed(each, absent=False) for key, each in self.values.items()},
            {key: placed(each, absent=True) for key, each in self.missing.items()},
            placed(self.exists, absent=False),
        )

    def present(self, keys: Sequence[str]) -> Mask:
        """Which events exist and have all of these values."""
        return reduce(lambda so_far, key: so_far & ~self.missing[key], keys, self.exists.copy())

    def matrix(self, keys: Sequence[str]) -> Array:
        """Some columns as (events, features)."""
        return spill.by_rows(lambda *columns: np.column_stack(columns), *(self.values[key] for key in keys))

    def or_nan(self, key: str, *, flagged: bool = True) -> Array:
        """A column with NaN wherever it has no value; if `flagged`, also where the pass flag is off."""
        return spill.where(self.present([key]) if flagged else ~self.missing[key], self.values[key], np.nan)


def levels(
    chunk: Chunk, kind: Format, jets: Jets, remember: Remember | None = None
) -> dict[LevelName, Level]:
    """Both levels of a chunk. Nothing is read until a name is asked for."""
    return {name: Level(chunk, kind, name, jets, remember) for name in LEVELS}


def answer(both: Mapping[LevelName, Level], request: Request) -> Table:
    """Evaluate a request."""
    level = both[request.level]
    if request.change:
        level = VariedLevel(level, request.change)
    values, missing = {}, {}
    for key, expression in request.expressions.items():
        try:
            values[key], missing[key] = level.values(expression or level.default_weight())
        except InputError as error:
            place = "particles" if expression in SUM_NAMES else key
            raise InputError(f"{place}: {error}") from error.__cause__
    if isinstance(level, VariedLevel):
        level.check_used()
    return Table(values, missing, level.exists())


@dataclass(frozen=True)
class Job:
    """Requests on one range of entries; small enough to send to any worker."""

    file: InputFile
    jets: Jets
    requests: Mapping[str, Request] = field(default_factory=dict)
    start: int = 0
    stop: int = 0
    cache: Cache | None = None

    def _remember(self) -> Remember | None:
        file, cache = self.file, self.cache
        read = " ".join(f"{each.uuid} {each.fingerprint} {each.tree}" for each in (file, *file.friends))
        key = f"{read} {file.format} {self.start} {self.stop} {self.jets!r}"
        return (lambda label, group: cache.remember(key + label, group)) if cache else None

    @contextmanager
    def opened(self) -> Iterator[dict[LevelName, Level]]:
        """The levels of this range. An empty range checks names without reading an event.

        Of a joined file, that is the only range: each level then sees its own tree. To read events, or to
        see another tree, give one of its parts, as in `Job(file.part("reco", tree), jets)`.
        """
        file = self.file
        assert not (file.parts and self.stop)
        with file.opened_levels() as columns:
            chunks = {id(each): Chunk(each, self.start, self.stop) for each in columns.values()}
            yield {
                name: Level(chunks[id(each)], file.format, name, self.jets, self._remember())
                for name, each in columns.items()
            }

    def __call__(self) -> dict[str, Table]:
        """The table for each request."""
        with self.opened() as both:
            return {name: answer(both, request) for name, request in self.requests.items()}
