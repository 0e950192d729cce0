"""Particles from Delphes trees."""

import awkward as ak
import numpy as np

from ran_hep.card.model import LevelName
from ran_hep.errors import InputError
from ran_hep.read.chunk import Chunk

_DIRECTION = {"eta": "Eta", "phi": "Phi"}
# Tracks have no Mass leaf before Delphes 3.5. Any other charged hadron gets the pion's mass.
_MASSES = {
    11: 0.000511, 13: 0.105658, 321: 0.493677, 2212: 0.938272,
    3112: 1.197449, 3222: 1.18937, 3312: 1.32171, 3334: 1.67245,
}  # fmt: skip
_PION = 0.13957
PER_EVENT = ("Event.", "MissingET.", "GenMissingET.", "ScalarHT.")


def _massive(chunk: Chunk, branch: str) -> ak.Array:
    fields = {"pt": "PT", **_DIRECTION, "pid": "PID"}
    if f"{branch}.Charge" in chunk:
        fields["charge"] = "Charge"
    if f"{branch}.Mass" in chunk or branch == "Particle":
        return chunk.records(f"{branch}.", fields | {"mass": "Mass"})
    kind = abs(chunk[f"{branch}.PID"])
    mass = (chunk[f"{branch}.Charge"] != 0) * _PION if branch != "EFlowTrack" else kind * 0 + _PION
    for pid, value in _MASSES.items():
        mass = ak.where(kind == pid, value, mass)
    return chunk.records(f"{branch}.", fields, mass=mass)


def _towers(chunk: Chunk, branch: str, pid: int) -> ak.Array:
    zeros = ak.zeros_like(chunk[f"{branch}.ET"])
    neutral = {"charge": zeros} if "EFlowTrack.Charge" in chunk else {}
    return chunk.records(f"{branch}.", {"pt": "ET", **_DIRECTION}, pid=zeros + pid, mass=zeros, **neutral)


def has_particles(chunk: Chunk, level: LevelName) -> bool:
    """Whether the tree holds what jets are made from at this level."""
    branches = ["Particle"] if level == "gen" else ["ParticleFlowCandidate", "EFlowTrack"]
    return any(f"{branch}.PT" in chunk for branch in branches)


def identity_branches(chunk: Chunk, level: LevelName) -> dict[str, str]:
    """The branches that would hold the particles' `charge` and `pid`."""
    flow = "ParticleFlowCandidate" if "ParticleFlowCandidate.PT" in chunk else "EFlowTrack"
    branch = "Particle" if level == "gen" else flow
    return {"charge": f"{branch}.Charge", "pid": f"{branch}.PID"}


def particles(chunk: Chunk, level: LevelName) -> ak.Array:
    """Stable particles, neutrinos included, or particle-flow candidates; with `charge` if it is stored."""
    if level == "gen":
        return _massive(chunk, "Particle")[chunk["Particle.Status"] == 1]
    if "ParticleFlowCandidate.PT" in chunk:
        return _massive(chunk, "ParticleFlowCandidate")
    photons, hadrons = _towers(chunk, "EFlowPhoton", 22), _towers(chunk, "EFlowNeutralHadron", 0)
    return ak.concatenate([_massive(chunk, "EFlowTrack"), photons, hadrons], axis=1)


def missing_pt(chunk: Chunk) -> ak.Array:
    """The detector-level missing transverse momentum."""
    if "MissingET.MET" not in chunk:
        raise InputError(
            "z_pt needs the branch 'MissingET.MET' at detector level. "
            "Write MissingET out in the Delphes card, or cut on z_pt at gen level alone."
        )
    values = ak.values_astype(chunk["MissingET.MET"], np.float64)
    return ak.fill_none(ak.firsts(values) if values.ndim > 1 else values, 0.0)
