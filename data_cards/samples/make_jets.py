"""Make up events with several jets each, laid out as NanoAOD is: simulation.root, data.root and truth.root.

Usage: python make_jets.py FOLDER

An event has two hard jets of about the same pT, and some softer ones. The detector smears them, loses one in
twelve, and adds jets from pile-up. Nature has a harder spectrum than the simulation, and a larger
cross-section.
"""

import sys
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

EVENTS = 12_000  # simulated
LUMINOSITY = 1.0  # fb^-1
SIMULATED, TRUE = 5.0, 5.5  # cross-sections of the events, in pb
SIMULATED_SLOPE, TRUE_SLOPE = 50.0, 56.0  # GeV
EFFICIENCY, RESOLUTION, PILE_UP = 0.92, 0.1, 0.3


def _lists(events: np.ndarray, count: int, **columns: np.ndarray) -> Any:
    """Jets that are given with their event's number, as a list for each event with the hardest first."""
    order = np.lexsort((-columns["pt"], events))
    jets = ak.zip({name: values[order] for name, values in columns.items()})
    return ak.unflatten(jets, np.bincount(events, minlength=count))


def generated(rng: np.random.Generator, count: int, slope: float) -> Any:
    """Particle-level jets above 20 GeV. Some events have none."""
    scale = 15 + rng.exponential(slope, count)
    soft = np.repeat(np.arange(count), rng.poisson(1.0, count))
    events = np.concatenate([np.arange(count), np.arange(count), soft])
    share = np.concatenate([rng.normal(1, 0.05, 2 * count), rng.uniform(0.2, 0.9, len(soft))])
    pt = share * scale[events]
    eta, phi = rng.normal(0, 1.2, len(pt)), rng.uniform(-np.pi, np.pi, len(pt))
    return _lists(events[pt > 20], count, pt=pt[pt > 20], eta=eta[pt > 20], phi=phi[pt > 20])


def detected(rng: np.random.Generator, gen: Any) -> Any:
    """Detector-level jets. `genJetIdx` is the place of each one's particle-level jet, or -1 for pile-up."""
    events = np.repeat(np.arange(len(gen)), ak.num(gen))
    seen = rng.random(len(events)) < EFFICIENCY
    pt, eta, phi, index = (np.asarray(ak.flatten(x))[seen] for x in (*ak.unzip(gen), ak.local_index(gen)))
    extra = np.repeat(np.arange(len(gen)), rng.poisson(PILE_UP, len(gen)))
    phi = np.append(rng.normal(phi, 0.02), rng.uniform(-np.pi, np.pi, len(extra)))
    return _lists(
        np.append(events[seen], extra),
        len(gen),
        pt=np.append(pt * rng.lognormal(0, RESOLUTION, len(pt)), 20 + rng.exponential(12, len(extra))),
        eta=np.append(rng.normal(eta, 0.02), rng.normal(0, 1.5, len(extra))),
        phi=(phi + np.pi) % (2 * np.pi) - np.pi,
        genJetIdx=np.append(index, np.full(len(extra), -1)).astype(np.int32),
    )


def _write(path: Path, branches: dict[str, Any]) -> None:
    branches = {"event": np.arange(len(next(iter(branches.values())))), **branches}
    with uproot.recreate(path) as file:
        file.mktree("Events", {name: ak.Array(x).type.content for name, x in branches.items()}).extend(
            branches
        )


def make(folder: Path, seed: int = 0, simulated: int = EVENTS, luminosity: float = LUMINOSITY) -> None:
    """Write the three files. Truth is the particle level of the data's own events."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    gen = generated(rng, simulated, SIMULATED_SLOPE)
    weights = rng.uniform(0.7, 1.3, simulated)
    _write(folder / "simulation.root", {"GenJet": gen, "Jet": detected(rng, gen), "genWeight": weights})
    truth = generated(rng, rng.poisson(1000 * TRUE * luminosity), TRUE_SLOPE)
    _write(folder / "data.root", {"Jet": detected(rng, truth)[["pt", "eta", "phi"]]})
    _write(folder / "truth.root", {"GenJet": truth})


if __name__ == "__main__":
    make(Path(sys.argv[1]))
