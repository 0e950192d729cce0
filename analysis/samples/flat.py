"""From Delphes' particles to the flat trees of the leading jet's observables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import ran_hep
from ran_hep.arrays import Array

NAMES = ("pt", "eta", "m", "M", "w", "tau21", "zg", "lnrho")
TRACK_LOSS = 0.05
_LEAVES = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "pid": "PID", "charge": "Charge"}
_STEP = 500  # whole events in memory at once


def _lists(read: ak.Array, branch: str) -> ak.Array:
    return ak.zip({ours: read[f"{branch}.{theirs}"] for ours, theirs in _LEAVES.items()})


def _leading_jet(particles: ak.Array, level: str) -> dict[str, Array]:
    """The observables, which are 0 without a jet. Isolated leptons are clustered too, as Delphes does."""
    jets = ran_hep.jet_observables(particles, lepton_pt=None)
    columns = {
        name: ak.to_numpy(ak.fill_none(jets[name], 0)).astype(np.int32 if name == "M" else np.float32)
        for name in NAMES
    }
    return {f"{level}_{name}": each for name, each in (columns | {"pass": jets.has_jet.to_numpy()}).items()}


def _neutrinos_pt(particles: ak.Array) -> Array:
    kind = abs(particles.pid)
    own = particles[(kind == 12) | (kind == 14) | (kind == 16)]
    x, y = (ak.sum(own.pt * part(own.phi), axis=1).to_numpy() for part in (np.cos, np.sin))
    return np.hypot(x, y).astype(np.float32)


def _losing_tracks(candidates: ak.Array, rng: np.random.Generator) -> ak.Array:
    counts = ak.num(candidates)
    lost = ak.unflatten(rng.random(ak.sum(counts)) < TRACK_LOSS, counts)
    return candidates[~lost | (candidates.charge == 0)]


def measure(path: Path, levels: set[str], seed: int) -> dict[str, Array]:
    """The columns `gen_*` and `reco_*` of a Delphes file, and `trackloss_*` if `levels` has that.

    For the last, each charged candidate is lost with the probability `TRACK_LOSS`, before the clustering.
    """
    rng, parts = np.random.default_rng(seed), []
    branches = [
        f"{each}.{leaf}" for each in ("Particle", "ParticleFlowCandidate") for leaf in _LEAVES.values()
    ]
    for read in uproot.iterate({path: "Delphes"}, branches, step_size=_STEP):
        particles, candidates = _lists(read, "Particle"), _lists(read, "ParticleFlowCandidate")
        columns = _leading_jet(particles, "gen") | {"gen_z_pt": _neutrinos_pt(particles)}
        if not columns.pop("gen_pass").all():
            raise SystemExit(f"An event in {path} has no particle-level jet. Choose another --first-seed.")
        columns |= _leading_jet(candidates, "reco")
        if "trackloss" in levels:
            columns |= _leading_jet(_losing_tracks(candidates, rng), "trackloss")
        parts.append(columns)
    return joined(parts)


def joined(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """Tables end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def write(path: Path, columns: Mapping[str, Array], prefixes: Mapping[str, str]) -> None:
    """Write a tree `jets`, in which each prefix gets the columns of its level."""
    branches = {
        prefix + name.removeprefix(level): values
        for prefix, level in prefixes.items()
        for name, values in columns.items()
        if name.startswith(f"{level}_")
    }
    partial = path.with_suffix(".partial")
    # An open file has no name for uproot to store, so the sample holds no path of this machine.
    with partial.open("w+b") as raw, uproot.recreate(raw, compression=uproot.LZMA(6)) as file:
        file.mktree("jets", {name: each.dtype for name, each in branches.items()}).extend(branches)
    partial.replace(path)
