"""The peer's side of `analysis.peer`. It runs in the peer's environment, so it needs NumPy alone."""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Events = dict[str, np.ndarray]


def serve(unfold: Callable[[Events, int, dict[str, Any], Path], Sequence[np.ndarray]]) -> None:
    """Answer the command line `PROBLEM.npz OUT.npz SEED SETTINGS_AS_JSON`.

    `unfold` gets the events, the seed, the settings and a scratch folder. It returns the weights after each
    iteration. Imports are not timed.
    """
    problem, target, seed, settings = sys.argv[1:]
    events = dict(np.load(problem))
    start, cpu_start = time.perf_counter(), time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        weights = unfold(events, int(seed), json.loads(settings), Path(scratch))
    np.savez(
        target,
        weights=weights,
        seconds=time.perf_counter() - start,
        cpu_seconds=time.process_time() - cpu_start,
        peak_mb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )
