"""Answers that say more than a value: lists of weights, and where a filler went into a value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse, with_optional
from ran_hep.card.model import LevelName
from ran_hep.errors import InputError
from ran_hep.observables.extract import Job, Request, Table, answer
from ran_hep.observables.level import BUILT_IN, Level, VariedLevel
from ran_hep.problem.fillers import is_sentinel

_MARK = "filler in "


@dataclass(frozen=True)
class Query(Request):
    """A request that also asks which values of the `watched` keys were computed from a filler.

    With `members`, each expression is a list of that length, and its values are (events, members).
    A list of another length is missing.
    """

    watched: tuple[str, ...] = ()
    members: int = 0


def from_filler(table: Table, key: str) -> Mask:
    """Which values a filler such as -999 went into; none, unless the key was watched."""
    return table.values.get(_MARK + key, np.zeros(len(table.exists), bool))


def _fillers(column: Any) -> list[float]:
    """The sentinels in a branch that are more frequent than all values near them."""
    values = ak.to_numpy(ak.flatten(column, axis=None))
    large = values[np.abs(values.astype(np.float64)) >= 99]
    found = []
    for value, count in zip(*np.unique(large[is_sentinel(large)], return_counts=True), strict=True):
        near = (np.abs(large - float(value)) < 0.05 * abs(float(value))).sum() - count
        if count > near + 2 * (value in {99, 999}):  # a count can be 99
            found.append(float(value))
    return found


class _Watch:
    """Follows the fillers of a level's branches through expressions."""

    def __init__(self, level: Level) -> None:
        self.level = level
        self._in = cache(lambda name: [] if level.origin(name) == BUILT_IN else _fillers(level.column(name)))

    def _moved(self, name: str) -> Any:
        column = self.level.column(name)
        for value in self._in(name):
            column = ak.where(column == value, 2 * value, column)
        return column

    def reached(self, text: str, values: Array) -> Mask:
        """Where a value changes with the filler's size, and the expression does not ask for the filler."""
        tree, events = parse(text), len(values)
        names = [name for name in tree.names if self._in(name)]
        if not names:
            return np.zeros(events, bool)
        moved = evaluate(tree, self._moved, events)
        reached = np.asarray(ak.fill_none(moved, 0.0), dtype=np.float64) != values
        if "==" in text or "!=" in text:
            reached &= self.level.values(with_optional(text, names))[0] != values
        return np.asarray(reached)


def _lists(level: Level, query: Query) -> Table:
    values, missing = {}, {}
    for key, text in query.expressions.items():
        lists = evaluate(parse(text), level.column, len(level.chunk))
        if lists.ndim != 2:
            raise InputError(f"{key}: '{text}' is not one list in each event, as it is in other files.")
        whole = ak.to_numpy(ak.fill_none(ak.num(lists) == query.members, value=False))
        values[key] = np.zeros((len(lists), query.members))
        missing[key] = ~whole
        entries = ak.fill_none(ak.values_astype(ak.flatten(lists[whole]), np.float64), np.nan)
        values[key][whole] = ak.to_numpy(entries).reshape(-1, query.members)
    return Table(values, missing, level.exists())


def _marked(table: Table, marks: Mapping[str, Mask]) -> Table:
    named = {_MARK + key: each for key, each in marks.items()}
    return Table(table.values | named, table.missing | named, table.exists)


def full_answer(both: Mapping[LevelName, Level], request: Request) -> Table:
    """Evaluate a request, with all that a `Query` asks."""
    if not isinstance(request, Query):
        return answer(both, request)
    level = both[request.level]
    if request.members:
        return _lists(level, request)
    table = answer(both, request)
    watch = _Watch(VariedLevel(level, request.change) if request.change else level)
    texts = {key: request.expressions[key] or level.default_weight() for key in request.watched}
    return _marked(table, {key: watch.reached(text, table.values[key]) for key, text in texts.items()})


def no_answer(request: Request) -> Table:
    """The answer of a tree without entries."""
    table = Table.empty(request)
    if not isinstance(request, Query):
        return table
    if request.members:
        return Table(
            {key: np.zeros((0, request.members)) for key in table.values}, table.missing, table.exists
        )
    return _marked(table, dict.fromkeys(request.watched, table.exists))


class QueryJob(Job):
    """A job that answers queries in full."""

    def __call__(self) -> dict[str, Table]:
        with self.opened() as both:
            return {name: full_answer(both, request) for name, request in self.requests.items()}
