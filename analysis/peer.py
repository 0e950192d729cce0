"""Run the `omnifold` package in its own environment, and keep each finished run."""

from __future__ import annotations

import hashlib
import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analysis.cases import Case
from ran_hep.arrays import Array

TUNED = {"niter": 5, "batch_size": 2048, "lr": 1e-3, "early_stop": 3}
_ONE_THREAD = ("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")


@dataclass(frozen=True)
class PeerRun:
    """The weights and the elapsed seconds after each iteration."""

    weights: Array
    seconds: Array
    peak_mb: float


@dataclass(frozen=True)
class Peer:
    """The package's Python, and the folder in which its runs are kept."""

    python: str
    store: Path

    def run(
        self,
        case: Case,
        settings: dict[str, float],
        seed: int,
        *,
        timed: bool = False,
    ) -> PeerRun:
        """A `timed` run gets every core; any other gets one thread, and its time means nothing."""
        ones = np.ones(len(case.data))
        arrays = {
            "gen": case.gen,
            "reco": case.reco,
            "data": case.data,
            "weights": case.particle_weights(),
            "data_weights": ones if case.data_weights is None else case.data_weights,
        }
        arrays = {name: np.ascontiguousarray(each, dtype=np.float32) for name, each in arrays.items()}
        options = json.dumps(settings | {"seed": seed})
        key = hashlib.sha256(b"".join(each.tobytes() for each in arrays.values()) + options.encode())
        path = self.store / f"{key.hexdigest()[:20]}{'-timed' if timed else ''}.npz"
        if not path.exists():
            self.store.mkdir(parents=True, exist_ok=True)
            threads = {} if timed else dict.fromkeys(_ONE_THREAD, "1")
            if case.gen.ndim == 3:  # lists of particles go to PET, which is written for Keras 2
                threads["TF_USE_LEGACY_KERAS"] = "1"
            with tempfile.TemporaryDirectory() as scratch:
                np.savez(problem := Path(scratch, "problem.npz"), **arrays)
                script = Path(__file__).with_name("peer_omnifold.py")
                try:
                    subprocess.run(
                        [self.python, "-P", script, problem, path, options],
                        env=os.environ | threads,
                        capture_output=True,
                        check=True,
                    )
                except subprocess.CalledProcessError as error:
                    raise SystemExit(f"The peer failed:\n{error.stderr.decode()[-2000:]}") from None
        with np.load(path) as kept:
            return PeerRun(kept["weights"], kept["seconds"], float(kept["peak_mb"]))
