"""Sums over the shards of a sample: in this process, or on Dask workers that keep their shards."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import is_dataclass
from functools import partial, reduce
from itertools import cycle, islice
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from ran_hep.arrays import Array
from ran_hep.cache import Checkpoint, digest_of
from ran_hep.errors import RunError, optional
from ran_hep.workers import Workers

Shard = TypeVar("Shard")
Addable = TypeVar("Addable")
_GROUP = 4  # shards that live on one worker, and are added there
_ATTEMPTS = 6  # to finish one sum while workers are being lost
_PATIENCE = 300  # seconds to wait for a first worker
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
    """Maps a function over shards and adds what it gives. `here` does the mapping if there is no cluster.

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
        self._placed: dict[int, tuple[str, Any]] = {}

    def total(self, function: Callable[..., Totals], *arguments: Any, local: bool = False) -> Totals:
        """The sum of `function(shard, *arguments)`. Use `local` for arguments too large to travel."""
        compute = partial(self._total, partial(_on, function, arguments), local)
        if not (self._saved and self._saved.parts):
            return compute()
        return Totals(**self._saved.part(f"{function.__qualname__} {_key(arguments)}").remember(compute))

    def _total(self, task: Callable[[Shard], Totals], local: bool) -> Totals:
        if self._workers and self._workers.client is not None and not local:
            return self._on_cluster(self._workers.client, task)
        parts = self._here(task, self.shards)
        groups = range(0, len(self.shards), _GROUP)
        return added(self._shown(added(islice(parts, _GROUP)) for _ in groups))

    def _shown(self, groups: Iterable[Totals]) -> Iterator[Totals]:
        count = len(self.shards)
        for number, sums in enumerate(groups, 1):
            if self._workers and count >= _WORTH_A_BAR:
                self._workers.report("Polish: a pass over the events", min(number * _GROUP, count), count)
            yield sums

    def _on_cluster(self, client: Any, task: Callable[[Shard], Totals]) -> Totals:
        distributed = optional("distributed", "dask")
        for _ in range(_ATTEMPTS):
            groups = []
            try:
                self._place(client)
                for first in range(0, len(self.shards), _GROUP):
                    own = [self._placed[k] for k in range(first, min(first + _GROUP, len(self.shards)))]
                    parts = [client.submit(task, shard, workers=[at], pure=False) for at, shard in own]
                    groups.append(client.submit(added, parts, pure=False))
                return added(self._shown(groups.pop(0).result() for _ in range(len(groups))))
            except (CancelledError, distributed.KilledWorker, OSError) as error:
                lost = error
                client.cancel(groups)
        raise RunError(
            f"The fit lost its Dask workers {_ATTEMPTS} times in a row ({lost!r}). "
            "Give them more memory, or use more of them."
        )

    def _place(self, client: Any) -> None:
        """Send each shard that no worker holds, whether for the first time or after a worker died."""
        client.wait_for_workers(1, timeout=_PATIENCE)
        alive = sorted(client.nthreads())
        self._placed = {k: v for k, v in self._placed.items() if v[0] in alive and v[1].status == "finished"}
        for first, worker in zip(range(0, len(self.shards), _GROUP), cycle(alive)):
            missing = [
                k for k in range(first, min(first + _GROUP, len(self.shards))) if k not in self._placed
            ]
            if missing:
                sent = client.scatter([self.shards[k] for k in missing], workers=[worker], hash=False)
                self._placed |= {k: (worker, each) for k, each in zip(missing, sent, strict=True)}
