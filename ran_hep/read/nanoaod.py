"""Jets, leptons and constituents from NanoAOD, PFNano and NanoAOD v15."""

import awkward as ak

from ran_hep.card.model import LevelName
from ran_hep.read.chunk import Chunk

_MOMENTUM = {name: name for name in ("pt", "eta", "phi", "mass")}
_IDENTITY = {"charge": "charge", "pid": "pdgId"}
JETS = {"gen": "GenJet", "reco": "Jet"}
_CANDIDATES = {"gen": ("GenCands",), "reco": ("PFCands", "PFCand")}
_LINKS = {
    "gen": [("GenJetCands_jetIdx", "GenJetCands_pFCandsIdx")],
    "reco": [
        ("JetPFCands_jetIdx", "JetPFCands_pFCandsIdx"),
        ("JetPFCand_jetIdx", "JetPFCand_pfCandIdx"),
        ("JetPFCand_jetIdx", "JetPFCand_PFCandIdx"),
    ],
}
_LEPTONS = {"gen": ("GenDressedLepton",), "reco": ("Muon", "Electron")}


def jets(chunk: Chunk, level: LevelName) -> ak.Array:
    """The stored jets."""
    return chunk.records(f"{JETS[level]}_", _MOMENTUM)


def leptons(chunk: Chunk, level: LevelName) -> ak.Array | None:
    """The electrons and muons, if the file has any of their collections."""
    fields = _MOMENTUM | {"pid": "pdgId"}
    whole = [name for name in _LEPTONS[level] if all(f"{name}_{f}" in chunk for f in fields.values())]
    found = [chunk.records(f"{name}_", fields) for name in whole]
    return ak.concatenate(found, axis=1) if found else None


def candidate_prefix(chunk: Chunk, level: LevelName) -> str | None:
    """The collection that holds this level's particles, if there is one."""
    found = chunk.first_of(*(f"{name}_pt" for name in _CANDIDATES[level]))
    return found and found.removesuffix("pt")


def identity_branches(chunk: Chunk, level: LevelName) -> dict[str, str]:
    """The branches that would hold the particles' `charge` and `pid`."""
    prefix = candidate_prefix(chunk, level)
    return {field: f"{prefix}{leaf}" for field, leaf in _IDENTITY.items()}


def candidates(chunk: Chunk, level: LevelName, *, puppi: bool) -> ak.Array:
    """The particles; `puppi` applies PFNano's pile-up weights, which v15's `PFCand` already has."""
    prefix = str(candidate_prefix(chunk, level))
    known = {field: leaf for field, leaf in _IDENTITY.items() if prefix + leaf in chunk}
    found = chunk.records(prefix, _MOMENTUM | known)
    if puppi and prefix == "PFCands_" and "PFCands_puppiWeight" in chunk:
        for field in ("pt", "mass"):
            found = ak.with_field(found, found[field] * chunk["PFCands_puppiWeight"], field)
    return found


def links(chunk: Chunk, level: LevelName) -> tuple[str, str] | None:
    """The columns that tie particles to the stored jets: the jet's index and the particle's."""
    return next((pair for pair in _LINKS[level] if all(name in chunk for name in pair)), None)


def missing_pt(chunk: Chunk, level: LevelName) -> ak.Array:
    """The missing transverse momentum."""
    reco = chunk.first_of("MET_pt", "PuppiMET_pt", "PFMET_pt") or "MET_pt"
    return chunk["GenMET_pt" if level == "gen" else reco]
