"""Generate Z → μμ at 7 TeV with Pythia, and keep the muons before and after QED radiation."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rich.progress import track

SETTINGS = (
    "Beams:eCM = 7000",
    "WeakSingleBoson:ffbar2gmZ = on",
    "23:onMode = off",
    "23:onIfAny = 13",
    "PhaseSpace:mHatMin = 50",
    # Off for speed: these reach the muons only through the Z's spectrum, which the unfolding reweights.
    # The initial-state shower, the primordial k_T and the muons' own radiation stay on.
    "PartonLevel:MPI = off",
    "PartonLevel:FSRinProcess = off",
    "HadronLevel:all = off",
    "Check:event = off",
    "Print:quiet = on",
    "Random:setSeed = on",
)
HARD_BOSON = 5  # its place in Pythia's record, after the system, the beams and the two partons


def generate(events: int, seed: int) -> dict[str, NDArray[np.float64]]:
    """The `born` and the `bare` muons, as (event, μ⁻ and μ⁺, p_T and η and φ). Events are unweighted."""
    try:
        import pythia8mc
    except ImportError:
        raise SystemExit("Pythia is missing: run pip install '.[pythia]' in the checkout.") from None
    pythia = pythia8mc.Pythia("", False)
    if not (all(map(pythia.readString, (*SETTINGS, f"Random:seed = {seed}"))) and pythia.init()):
        raise SystemExit("Pythia refused its settings.")
    record = pythia.event
    born, bare = np.empty((2, events, 2, 3))
    for row in track(range(events), "Pythia"):
        if not any(pythia.next() for _ in range(10)):
            raise SystemExit(f"Pythia failed ten times running at event {row}.")
        boson = record[record[HARD_BOSON].iBotCopyId()]
        for index in boson.daughter1(), boson.daughter2():
            before = record[index]
            after = record[before.iBotCopyId()]
            column = (13, -13).index(before.id())
            born[row, column] = before.pT(), before.eta(), before.phi()
            bare[row, column] = after.pT(), after.eta(), after.phi()
    return {"born": born, "bare": bare}


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the muons to a NumPy file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default="muons.npz")
    options = parser.parse_args(arguments)
    if options.events < 1 or options.seed < 1:  # Pythia takes the seed 0 from the clock
        parser.error(f"--events and --seed must be at least 1, not {options.events} and {options.seed}")
    np.savez(options.output, **generate(options.events, options.seed))
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
