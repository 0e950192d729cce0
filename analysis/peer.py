"""Run another unfolding program in its own environment, and keep each finished run."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analysis.cases import Case
from analysis.common import CHECKOUT
from ran_hep.arrays import Array
from ran_hep.cache import digest_of

TUNED = {"niter": 5, "batch_size": 2048, "lr": 1e-3, "early_stop": 3}
_ONE_THREAD = ("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")


@dataclass(frozen=True)
class PeerRun:
    """The weights after each iteration, and the whole run's cost."""

    weights: Array
    seconds: float
    cpu_seconds: float
    peak_mb: float


@dataclass(frozen=True)
class Peer:
    """A program, which the module `peer_NAME` drives.

    Attributes:
        name: `omnifold`, `aussie` or `roounfold`.
        store: The folder in which its runs and their logs are kept.
        python: The Python of its environment. Without it, only kept runs are found.
        source: Its checkout, if it is no package.
    """

    name: str
    store: Path
    python: str | None = None
    source: str | None = None

    def run(self, case: Case, settings: dict[str, Any], seed: int, *, timed: bool = False) -> PeerRun | None:
        """Find a run, or make it. A `timed` run gets every core, and any other one thread."""
        ones = np.ones(len(case.data))
        arrays = {
            "gen": case.gen,
            "reco": case.reco,
            "data": case.data,
            "weights": case.particle_weights(),
            "data_weights": ones if case.data_weights is None else case.data_weights,
        }
        arrays = {name: np.ascontiguousarray(each, dtype=np.float32) for name, each in arrays.items()}
        options = json.dumps(settings, sort_keys=True)
        key = digest_of(*arrays.values(), np.array([options]))[:20]
        path = self.store / f"{self.name}-{key}-{seed}{'-timed' if timed else ''}.npz"
        if not path.exists():
            if not self.python:
                return None
            if not shutil.which(self.python):
                raise SystemExit(
                    f"{self.python} is no program. Give the Python of {self.name}'s environment."
                )
            self.store.mkdir(parents=True, exist_ok=True)
            variables = {} if timed else dict.fromkeys(_ONE_THREAD, "1")
            variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(CHECKOUT), self.source]))
            if case.gen.ndim == 3:  # the omnifold package's PET is written for Keras 2
                variables["TF_USE_LEGACY_KERAS"] = "1"
            with tempfile.TemporaryDirectory(dir=self.store) as scratch:
                problem, answer = Path(scratch, "problem.npz"), Path(scratch, "answer.npz")
                np.savez(problem, **arrays)
                command = [
                    self.python,
                    "-m",
                    f"analysis.peer_{self.name}",
                    problem,
                    answer,
                    str(seed),
                    options,
                ]
                log = path.with_suffix(".log")
                with log.open("w") as file:
                    done = subprocess.run(command, env=os.environ | variables, stdout=file, stderr=file)
                if done.returncode:
                    raise SystemExit(
                        f"{self.name} failed in {self.python}:\n{log.read_text('utf-8')[-2000:]}"
                    )
                answer.replace(path)
        with np.load(path) as kept:
            return PeerRun(kept["weights"], *(float(kept[x]) for x in ("seconds", "cpu_seconds", "peak_mb")))
