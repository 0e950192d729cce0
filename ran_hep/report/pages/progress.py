"""How far each stage is, and the time that it has left: bars on a terminal, a few lines in a log."""

import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID

from ran_hep.workers import Reporter

# A log gets a line after a fifth of the stage's age, but within these bounds in seconds.
_LEAST_GAP = 30
_MOST_GAP = 1800
_LOCK = threading.Lock()  # the bars are drawn by a thread of their own


class Stage:
    """The pace of one stage. If its count starts again, as in the polish, that is a further pass.

    Rich's own estimate forgets all that is older than 30 s, so it has none for slow steps.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.started = self.logged = clock()
        self.passes = 1
        self.done = self.total = 0
        self._marks: list[tuple[float, int]] = []

    def update(self, done: int, total: int, now: float) -> None:
        """Take note that so much is done."""
        marks = self._marks
        if marks and (done < self.done or total != self.total):
            self.passes += 1
            marks.clear()
        elif marks and done == self.done:
            return
        if len(marks) > 2 and now - marks[-2][0] < 0.02 * (now - marks[0][0]):
            marks.pop()
        marks.append((now, done))
        self.done = done
        self.total = total

    def left(self, now: float) -> float | None:
        """Seconds to the end of the pass, once there is a pace to go by.

        The first quarter of the time does not count: it holds the start of workers, and work found done.
        """
        if len(self._marks) < 2:
            return None
        (start, _), (latest, done) = self._marks[0], self._marks[-1]
        early = bisect_right(self._marks, start + (latest - start) / 4, key=lambda mark: mark[0])
        since, before = self._marks[min(early, len(self._marks) - 1) - 1]
        return max((self.total - done) * (latest - since) / (done - before) - (now - latest), 0)

    def __str__(self) -> str:
        """The count and the time left, in words."""
        with _LOCK:
            words = [f"pass {self.passes}"] * (self.passes > 1) + [f"{self.done:,} of {self.total:,}"]
            if self.done < self.total and (left := self.left(self._clock())):
                words.append(f"{timedelta(seconds=max(round(left), 1))} left")
        return ", ".join(words)


@contextmanager
def progress(clock: Callable[[], float] = time.monotonic) -> Iterator[Reporter]:
    """A reporter that draws a bar for each stage, or, in a log, writes a line now and then."""
    console = Console(stderr=True, markup=False, highlight=False)
    stages: dict[str, Stage] = {}
    tasks: dict[str, TaskID] = {}
    columns = "{task.description}", BarColumn(20), "{task.fields[stage]}"
    bars = Progress(*columns, console=console, transient=True, disable=not console.is_interactive)

    def report(name: str, done: int, total: int) -> None:
        stage = stages.setdefault(name, Stage(clock))
        now = clock()
        with _LOCK:
            stage.update(done, total, now)
        if name not in tasks:
            tasks[name] = bars.add_task(name, total=total, stage=stage)
            if bars.disable:
                console.print(f"{name} ...")
        gap = min(max((now - stage.started) / 5, _LEAST_GAP), _MOST_GAP)
        if not bars.disable:
            bars.update(tasks[name], completed=done, total=total)
        elif now - stage.logged >= gap and (done == total or stage.left(now)):
            stage.logged = now
            console.print(f"{name}: {stage}", soft_wrap=True)

    with bars:
        yield report
