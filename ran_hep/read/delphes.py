"""Particles from Delphes trees."""

import awkward as ak
import numpy as np

from ran_hep.arrays import Mask
from ran_hep.card.model import LevelName
from ran_hep.errors import InputError
from ran_hep.read.chunk import Chunk

IDENTITY = {"charge": "Charge", "pid": "PID"}
_DIRECTION = {"eta": "Eta", "phi": "Phi"}
# Tracks have no Mass leaf before Delphes 3.5. Any other charged hadron gets the pion's mass.
_MASSES = {
    11: 0.000511, 13: 0.105658, 321: 0.493677, 2212: 0.938272,
    3112: 1.197449, 3222: 1.18937, 3312: 1.32171, 3334: 1.67245,
}  # fmt: skip
_PION = 0.13957
_TOWERS = {"EFlowPhoton": 22, "EFlowNeutralHadron": 0}
_HARD = 20.0  # GeV: a parton above it must have made hadrons
_MANY_PHOTONS = 30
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


def candidate_prefix(chunk: Chunk, level: LevelName) -> str | None:
    """The prefix of the branches with this level's particles, such as `Particle.`, if there are any."""
    prefixes = ["Particle."] if level == "gen" else ["ParticleFlowCandidate.", "EFlowTrack."]
    return next((each for each in prefixes if f"{each}PT" in chunk), None)


def _without(chunk: Chunk, flag: str, lists: ak.Array) -> ak.Array:
    return lists[chunk[flag] == 0] if flag in chunk and ak.any(chunk[flag]) else lists


def particles(chunk: Chunk, level: LevelName) -> ak.Array:
    """Stable particles, invisible ones included, or particle flow; with `charge` if it is stored.

    Pile-up is left out: by `IsPU` at particle level, and by `IsRecoPU` at detector level, since a detector
    cannot know the true origin.
    """
    if level == "gen":
        keep = chunk["Particle.Status"] == 1
        if "Particle.IsPU" in chunk:
            keep = keep & (chunk["Particle.IsPU"] == 0)
        return _massive(chunk, "Particle")[keep]
    if "ParticleFlowCandidate.PT" in chunk:
        return _without(chunk, "ParticleFlowCandidate.IsRecoPU", _massive(chunk, "ParticleFlowCandidate"))
    parts = {"EFlowTrack": _massive(chunk, "EFlowTrack")}
    parts |= {name: _towers(chunk, name, pid) for name, pid in _TOWERS.items()}
    return ak.concatenate([_without(chunk, f"{name}.IsRecoPU", each) for name, each in parts.items()], axis=1)


def jets(chunk: Chunk, branch: str) -> ak.Array | None:
    """The p_T and directions of the jets in a branch, if they are stored."""
    fields = {"pt": "PT", **_DIRECTION}
    stored = all(f"{branch}.{leaf}" in chunk for leaf in fields.values())
    return chunk.records(f"{branch}.", fields) if stored else None


def lacks_hadrons(chunk: Chunk) -> Mask:
    """For each event that shows signs of a hadronic shower, whether no stable hadron has come of it.

    The signs are a hard quark or gluon that is not stable, or the many photons of decayed pions.
    """
    kind = abs(chunk["Particle.PID"])
    status = chunk["Particle.Status"]
    parton = ((kind >= 1) & (kind <= 5)) | (kind == 21)
    showered = ak.any(parton & (status > 1) & (chunk["Particle.PT"] > _HARD), axis=1)
    showered = showered | (ak.sum((kind == 22) & (status == 1), axis=1) >= _MANY_PHOTONS)
    hadron = (kind > 100) & (kind < 1_000_000)
    return np.asarray(~ak.any((parton | hadron) & (status == 1), axis=1)[showered], dtype=bool)


def missing_pt(chunk: Chunk) -> ak.Array:
    """The detector-level missing transverse momentum."""
    if "MissingET.MET" not in chunk:
        raise InputError(
            "z_pt needs the branch 'MissingET.MET' at detector level. "
            "Write MissingET out in the Delphes card, or cut on z_pt at gen level alone."
        )
    values = ak.values_astype(chunk["MissingET.MET"], np.float64)
    return ak.fill_none(ak.firsts(values) if values.ndim > 1 else values, 0.0)
