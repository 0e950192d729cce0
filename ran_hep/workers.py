"""Where independent jobs run: in this process, in local processes, or on a Dask cluster."""

import operator
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack
from typing import Any, Self, TypeVar

import loky

from ran_hep.cluster import Cluster
from ran_hep.errors import InputError, RunError, optional

Value = TypeVar("Value")
# Is told a stage's name, how much of it is done, and how much there is.
Reporter = Callable[[str, int, int], None]
_MOST_BY_DEFAULT = 8
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def silent(_stage: str, _done: int, _total: int) -> None:
    """A reporter that shows nothing."""


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed outright."""
    import signal

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Workers:
    """Runs jobs and returns their results in order. Use it in a `with` block."""

    def __init__(self, count: int | None = None, scheduler: Any = None, report: Reporter = silent) -> None:
        if count is not None and not 1 <= count <= 1024:
            raise InputError(f"workers is {count}. Give a number from 1 to 1024.")
        self.count = count or min(loky.cpu_count(), _MOST_BY_DEFAULT)
        self.report = report
        self._asked_for = count is not None
        self._scheduler = scheduler
        self.cluster: Cluster | None = None
        self._pool: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        client = self._scheduler
        if isinstance(self._scheduler, str):
            distributed = optional("distributed", "dask")
            try:
                client = distributed.Client(self._scheduler, set_as_default=False, timeout=10)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"scheduler: cannot reach '{self._scheduler}' ({error}). Check the address."
                ) from None
            self._stack.enter_context(client)
        if client is not None:
            self.cluster = Cluster(client, self.report)
            self._stack.callback(self.cluster.close)
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
        self._stack.close()

    def release(self) -> None:
        """Stop the local processes, to free their memory. They start again when needed."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def start(self, prepare: Callable[[], None]) -> None:
        """Have the local processes start and `prepare`, unless they run already. It does not wait."""
        if self._pool is None and self.cluster is None and self.count > 1:
            for _ in range(self.count):
                self._submit(prepare)

    def map(
        self, stage: str, jobs: Iterable[Callable[[], Value]], total: int, *, light: bool = False
    ) -> Iterator[Value]:
        """Each job's result, with only a few in memory at once.

        `light` work is not worth starting local processes for, unless their number was given.
        """
        alone = self.count == 1 or total < 2 or (light and not self._asked_for)
        if self.cluster:
            results = self.cluster.map((job, None) for job in jobs)
        else:
            results = map(operator.call, jobs) if alone else self._spread(jobs)
        if total:
            self.report(stage, 0, total)
        for done, result in enumerate(results, 1):
            self.report(stage, done, total)
            yield result

    def _submit(self, job: Callable[[], object]) -> Any:
        if self._pool is None:
            self._pool = loky.ProcessPoolExecutor(
                self.count, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
            )
        return self._pool.submit(operator.call, job)

    def _spread(self, jobs: Iterable[Callable[[], Value]]) -> Iterator[Value]:
        pending: deque[Future[Value]] = deque()
        try:
            for job in jobs:
                pending.append(self._submit(job))
                if len(pending) >= 2 * self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenExecutor as error:
            raise RunError("A worker process died, perhaps out of memory. Use fewer --workers.") from error
