"""Jobs on a Dask cluster whose workers come and go, and need not have this ran-hep installed.

No job is tied to a worker. Jobs and their data travel as plain bytes, which a worker opens only after it has
shown that its code is the submitter's.
"""

import pickle
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ran_hep.cache import CODE_VERSION, setting
from ran_hep.errors import InputError, RunError, optional

_MOST_LOSSES = 6  # workers that one job may lose before the job itself is blamed
_POLL = 0.5  # seconds between two looks at the cluster
_WORTH_TELLING = 5  # seconds without a worker
_REFUSAL = "ran-hep refuses this worker"


class NoWorkersError(RunError):
    """The cluster has been without a worker for too long."""


@dataclass
class Resident:
    """Data that stay on a worker from one job to the next, and are sent again if they are lost."""

    content: Any
    future: Any = None


@dataclass
class _Task:
    job: Callable[..., Any]
    resident: Resident | None
    future: Any = None
    losses: int = 0


def _sealed(content: Any) -> bytes:
    return bytes(optional("cloudpickle", "dask").dumps(content))


class _Opened:
    """A resident on its worker. When Dask moves it, to another worker or to disk, it is bytes again."""

    def __init__(self, sealed: bytes) -> None:
        self.content = pickle.loads(sealed)

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (_sealed(self.content),)


def run_sealed(job: bytes, box: dict[str, Any] | None) -> Any:
    """On a worker: the job's result, on the resident in `box` if it has one."""
    if box is None:
        return pickle.loads(job)()
    if not isinstance(box["content"], _Opened):
        box["content"] = _Opened(box["content"])
    return pickle.loads(job)(box["content"].content)


def _guard() -> Callable[..., Any]:
    """What every task calls. A nested function travels by value, so it runs even where ran-hep is missing."""
    module, wanted, refusal = __name__, CODE_VERSION, _REFUSAL

    def guarded(job: bytes, box: Any = None) -> Any:
        from distributed import get_worker

        found = "cannot import ran-hep"
        try:
            folder = import_module("ran_hep").__path__[0]
            found = f"has another version of ran-hep or of fastjet (ran-hep is in {folder})"
            theirs = import_module(module)
            same = wanted == theirs.CODE_VERSION
        except Exception as error:
            same, found = False, f"{found}: {error!r}"
        if not same:
            raise ImportError(refusal, f"The Dask worker {get_worker().address} {found}")
        return theirs.run_sealed(job, box)

    return guarded


class Cluster:
    """Runs jobs through a Dask client. `report` is told of long waits for a worker."""

    def __init__(self, client: Any, report: Callable[[str, int, int], None]) -> None:
        self.deserted = False  # whether the last wait for a worker was in vain
        self._client = client
        self._report = report
        self._patience = setting("RAN_HEP_WAIT_SECONDS", "seconds", 3600)
        self._killed = optional("distributed", "dask").KilledWorker
        self._threads = 0
        self._warned = False
        self._checks: dict[str, Any] = {}  # an empty job for each worker, which tests its code
        self._call: Any = None  # an empty job for any worker: an adaptive cluster starts none without work

    def map(
        self, jobs: Iterable[tuple[Callable[..., Any], Resident | None]], patience: float | None = None
    ) -> Iterator[Any]:
        """Each job's result, in order. A job with a resident is called with that one's content.

        After `patience` seconds without a worker, or `RAN_HEP_WAIT_SECONDS`, it raises `NoWorkersError`.
        """
        patience = self._patience if patience is None else min(patience, self._patience)
        pending: deque[_Task] = deque()
        try:
            for number, (job, resident) in enumerate(jobs):
                if not number:
                    self._roll_call()
                pending.append(_Task(job, resident))
                self._start(pending[-1], patience)
                # Residents lie on certain workers, so all of their jobs must be out to keep all workers busy.
                if resident is None and len(pending) >= max(2 * self._threads, 16):
                    yield self._first(pending, patience)
            while pending:
                yield self._first(pending, patience)
        finally:
            for task in pending:
                if task.future is not None:
                    task.future.release()

    def close(self) -> None:
        """Leave no task on a cluster that lives on."""
        self._checks, self._call = {}, None

    def _submit(self, job: Callable[..., Any], *box: Any, **options: Any) -> Any:
        self._need_scheduler()
        # Dask estimates how long a task takes from those of the same name.
        name = "sum" if box else "check" if job is int else "job"
        with warnings.catch_warnings():
            # Arrays travel with their job, and not ahead of it, so that a lost worker loses none.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"ran_hep_{name}-{uuid.uuid4().hex}"
            return self._client.submit(_guard(), _sealed(job), *box, key=key, **options)

    def _start(self, task: _Task, patience: float) -> None:
        resident = task.resident
        while resident and (resident.future is None or resident.future.status != "finished"):
            self._wait_for_worker(patience)
            box = {"content": _sealed(resident.content)}
            try:
                (resident.future,) = self._client.scatter([box], hash=False, timeout=5)
                break
            except (OSError, KeyError, CancelledError) as error:  # the worker has just gone
                self._count_loss(task, error)
        task.future = self._submit(task.job, *([resident.future] if resident else []))

    def _first(self, pending: deque[_Task], patience: float) -> Any:
        """Take off the first task and give its result. Meanwhile, start again each one that is lost."""
        transfer = 30  # seconds; without a limit, a result that is lost on its way could be awaited for ever
        while True:
            future = pending[0].future
            with suppress(TimeoutError, CancelledError):
                future.exception(timeout=_POLL)
            if future.status == "finished":
                try:
                    result = future.result(timeout=transfer)
                except (OSError, CancelledError, self._killed) as failure:
                    self._count_loss(pending[0], failure)
                    transfer *= 2
                else:
                    pending.popleft()
                    return result
            elif future.status == "error" and not self._loss(future):
                self._refuse(future)
                return self._here(pending.popleft())
            for task in pending:
                if error := self._loss(task.future):
                    self._count_loss(task, error)
                    if task.resident:
                        task.resident.future = None
                    self._start(task, patience)
            self._wait_for_worker(patience)

    def _here(self, task: _Task) -> Any:
        """Raise a failed job's error, unless its input is at fault only as the worker sees it."""
        error = task.future.exception()
        if task.resident or not isinstance(error, InputError | OSError):
            return task.future.result()
        result = task.job()
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"A Dask worker cannot read what this machine can ({error}). Such jobs run here instead, "
                "one at a time. To be faster, put the files where the workers see them under the same path.",
                stacklevel=2,
            )
        return result

    def _loss(self, future: Any) -> BaseException | None:
        """Why Dask gave a task up, unless it was the job's own error."""
        if future.status == "cancelled":
            return CancelledError("its data were lost")
        error = future.exception() if future.status == "error" else None
        return error if isinstance(error, self._killed) else None

    def _count_loss(self, task: _Task, error: BaseException) -> None:
        self._need_scheduler()
        task.losses += 1 + getattr(error, "allowed_failures", 0)
        if task.losses >= _MOST_LOSSES:
            raise RunError(
                f"One job lost its Dask worker {task.losses} times ({type(error).__name__}), perhaps out of "
                "memory or time. Give the workers more of both; their logs tell why they ended."
            ) from error

    def _refuse(self, future: Any) -> None:
        """Raise an error if a task has failed because of its worker's code."""
        error = future.exception() if future.status == "error" else None
        if isinstance(error, ImportError) and error.args[:1] == (_REFUSAL,):
            raise RunError(
                f"{error.args[1]}. Install the same versions as on this machine, and restart the workers."
            )

    def _need_scheduler(self) -> None:
        if self._client.status != "running":
            raise RunError("The connection to the Dask scheduler has ended. Start a cluster, and run again.")

    def _roll_call(self) -> bool:
        """Whether any worker takes jobs. Each new one has its code checked, even if it gets no job."""
        self._need_scheduler()
        listed = self._client.scheduler_info(n_workers=-1).get("workers", {})
        running = {address: each for address, each in listed.items() if each["status"] == "running"}
        self._threads = sum(each["nthreads"] for each in running.values())
        for future in self._checks.values():
            self._refuse(future)
        self._checks = {at: self._checks.get(at) or self._submit(int, workers=[at]) for at in running}
        if running:
            self.deserted, self._call = False, None
        elif self._call is None:
            self._call = self._submit(int)
        return bool(running)

    def _wait_for_worker(self, patience: float) -> None:
        start, told = time.monotonic(), False
        while not self._roll_call():
            waited = time.monotonic() - start
            if waited >= patience:
                self.deserted = True
                raise NoWorkersError(
                    f"The Dask cluster has had no running worker for {patience:g} s. Look at the batch "
                    "queue and the workers' logs, or set RAN_HEP_WAIT_SECONDS to wait longer."
                )
            if waited >= _WORTH_TELLING and not told:
                self._report("Waiting for a Dask worker", 0, 1)
                told = True
            time.sleep(_POLL / 5)
        if told:
            self._report("Waiting for a Dask worker", 1, 1)
