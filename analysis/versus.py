"""ran-hep and the `omnifold` package on the same events, features and cores: score, time and memory.

The package needs an environment of its own:
    python -m venv peer && peer/bin/pip install omnifold tensorflow
Its runs take minutes each, so they are kept in the output folder and reused.
"""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from analysis.cases import Case, jet_case
from analysis.common import Setup, mean_and_spread, measured
from analysis.peer import TUNED, Peer

CASES = {
    "jets": "Jets",
    "six": "Jets, no auxiliary features",
    "strong": "Strong reweighting",
    "mild": "Mild reweighting",
    "none": "No reweighting",
}
_TIMED = """
import sys, time, warnings, numpy, ran_hep
warnings.simplefilter("ignore")
arrays, unfold = dict(numpy.load(sys.argv[1])), ran_hep.unfold
start = time.perf_counter()
unfold(**arrays, seed=int(sys.argv[2]))
print(time.perf_counter() - start)
"""


def accuracy(setup: Setup, jets: Case, peer: Peer | None) -> None:
    """The peer gets the iteration that truth shows to be its best, seed by seed."""
    rows = []
    for name, label in CASES.items():
        cases = [jet_case(name, jets, seed) for seed in setup.seeds]
        ours = np.array([case.distances(setup.unfold(case, seed).weights) for seed, case in enumerate(cases)])
        theirs = [
            min(map(case.score, peer.run(case, TUNED, seed).weights))
            for seed, case in enumerate(cases[: setup.options.peer_seeds])
            if peer and name != "strong"
        ]
        before = float(np.mean([case.score() for case in cases]))
        rows.append(
            [
                label,
                before,
                mean_and_spread(ours.mean(1)),
                ours.mean(0).max(),
                mean_and_spread(theirs) if theirs else "",
            ]
        )
    setup.table(["Case", "Before", "ran-hep", "Its worst observable", "omnifold, tuned"], rows, "accuracy")


def speed(setup: Setup, jets: Case, peer: Peer | None) -> None:
    """Each run is a new process with every core. Imports are not timed, for either."""
    with tempfile.TemporaryDirectory() as scratch:
        weights = {"weights": jets.particle_weights(), "data_weights": jets.data_weights}
        np.savez(
            arrays := Path(scratch, "arrays.npz"), gen=jets.gen, reco=jets.reco, data=jets.data, **weights
        )
        runs = [measured("-c", _TIMED, arrays, seed) for seed in setup.seeds]
    seconds = [float(output) for *_, output in runs]
    rows = [["ran-hep", mean_and_spread(seconds, 1), "1", f"{max(run[1] for run in runs):.0f}", ""]]
    for label, settings in {"omnifold, tuned": TUNED, "omnifold, its defaults": {}}.items() if peer else ():
        run = peer.run(jets, settings, 0, timed=True)
        scores = ", ".join(f"{jets.score(each):.4f}" for each in run.weights)
        rows.append(
            [
                label,
                f"{run.seconds:.0f}",
                f"{run.seconds / np.mean(seconds):.1f}",
                f"{run.peak_mb:.0f}",
                scores,
            ]
        )
    setup.table(["Jets", "Seconds", "Against ran-hep", "Peak MB", "Score by iteration"], rows, "speed")


def main(arguments: Sequence[str] | None = None) -> None:
    """Compare."""
    setup = Setup.parse(
        __doc__,
        "versus",
        arguments,
        peer={"help": "the Python that has omnifold; without it, ran-hep runs alone"},
        peer_seeds={"type": int, "help": "run the peer on fewer seeds"},
        only={"choices": ["accuracy", "speed"]},
    )
    jets = setup.jets()
    peer = setup.options.peer and Peer("omnifold", setup.options.output / "peer", setup.options.peer)
    for part in accuracy, speed:
        if setup.options.only in {None, part.__name__}:
            part(setup, jets, peer)


if __name__ == "__main__":
    main()
