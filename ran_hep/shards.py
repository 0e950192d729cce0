"""Sums over the shards of a sample: in this process, or on Dask workers that keep their shards."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from ran_hep.arrays import Array
from ran_hep.cache import Checkpoint, digest_of
from ran_hep.cluster import NoWorkersError, Resident
from ran_hep.workers import Workers

Shard = TypeVar("Shard")
Addable = TypeVar("Addable")
_GROUP = 4  # shards that live on one worker, and are added there
_PATIENCE = 20  # seconds without a worker, after which the sums are made here until one arrives
_WORTH_A_BAR = 32  # shards


class Totals(dict[str, Array]):
    """Named sums in double precision, from arrays or tensors. They add by name; a missing one counts as 0."""

    def __init__(self, **sums: Any) -> None:
        for name, value in sums.items():
            self[name] = np.asarray(value.cpu().numpy() if hasattr(value, "cpu") else value, np.float64)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(**self | other | {name: self[name] + other[name] for name in self.keys() & other})


def added(parts: Iterable[Addable]) -> Addable:
    """The sum of one or more parts, in their order. Only the sum so far is held."""
    return reduce(add, parts)


def _on(function: Callable[..., Totals], arguments: Sequence[Any], shard: Any) -> Totals:
    return function(shard, *arguments)


def _of_group(task: Callable[[Shard], Totals], shards: Sequence[Shard]) -> Totals:
    return added(map(task, shards))


def _key(value: Any) -> str:
    """A text that changes with anything in the arguments of a sum."""
    if isinstance(value, np.ndarray):
        return digest_of(np.atleast_1d(value))
    if is_dataclass(value) or isinstance(value, dict):
        return _key(tuple((value if isinstance(value, dict) else vars(value)).values()))
    if isinstance(value, tuple):
        return f"({' '.join(map(_key, value))})"
    if value is None or isinstance(value, int | float | range | np.generic):
        return repr(value)
    raise TypeError(f"a sum cannot be saved under a {type(value).__name__}")


class Shards(Generic[Shard]):
    """Maps a function over shards and adds what it gives. `here` does the mapping if no worker can.

    The order of the additions is fixed, so the sums are the same wherever they are made. Slow ones
    are `saved` under their arguments: a fit that starts again asks for the same, and soon catches up.
    """

    def __init__(
        self,
        shards: Sequence[Shard],
        here: Callable[[Callable[[Shard], Totals], Sequence[Shard]], Iterator[Totals]],
        workers: Workers | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        self.shards = shards
        self._here = here
        self._workers = workers
        self._saved = saved
        self._groups = [Resident(shards[k : k + _GROUP]) for k in range(0, len(shards), _GROUP)]

    def total(self, function: Callable[..., Totals], *arguments: Any, local: bool = False) -> Totals:
        """The sum of `function(shard, *arguments)`. Use `local` for arguments too large to travel."""
        compute = partial(self._total, partial(_on, function, arguments), local)
        if not (self._saved and self._saved.parts):
            return compute()
        return Totals(**self._saved.part(f"{function.__qualname__} {_key(arguments)}").remember(compute))

    def _total(self, task: Callable[[Shard], Totals], local: bool) -> Totals:
        if self._workers and (cluster := self._workers.cluster) and not local:
            jobs = ((partial(_of_group, task), group) for group in self._groups)
            with suppress(NoWorkersError):
                return added(self._shown(cluster.map(jobs, 0 if cluster.deserted else _PATIENCE)))
        parts = self._here(task, self.shards)
        return added(self._shown(added(islice(parts, _GROUP)) for _ in self._groups))

    def _shown(self, groups: Iterable[Totals]) -> Iterator[Totals]:
        count = len(self.shards)
        for number, sums in enumerate(groups, 1):
            if self._workers and count >= _WORTH_A_BAR:
                self._workers.report("Polish: a pass over the events", min(number * _GROUP, count), count)
            yield sums
