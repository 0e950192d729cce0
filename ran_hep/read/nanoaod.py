"""Jets, leptons and constituents from NanoAOD, PFNano and NanoAOD v15."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import awkward as ak

from ran_hep.card.model import LevelName
from ran_hep.read.chunk import Chunk

_MOMENTUM = {name: name for name in ("pt", "eta", "phi", "mass")}
IDENTITY = {"charge": "charge", "pid": "pdgId"}
_CANDIDATES = {"gen": ("GenCands",), "reco": ("PFCands", "PFCand")}
_MEMBER = ("pFCandsIdx", "pfCandIdx", "PFCandIdx")
_LEPTONS = {"gen": ("GenDressedLepton",), "reco": ("Muon", "Electron")}


@dataclass(frozen=True)
class JetFamily:
    """The stored anti-k_T jets of one radius: their collection and link tables at each level."""

    label: str
    radius: float
    index: str
    names: Mapping[str, str]
    tables: Mapping[str, Sequence[str]]

    def branch(self, level: LevelName, leaf: str) -> str:
        """The name of one of the jets' branches."""
        return f"{self.names[level]}_{leaf}"

    def is_in(self, chunk: Chunk, level: LevelName) -> bool:
        """Whether the file stores these jets."""
        return self.branch(level, "pt") in chunk

    def has_momenta(self, chunk: Chunk, level: LevelName) -> bool:
        """Whether the file stores the jets' whole four-momenta."""
        return all(self.branch(level, leaf) in chunk for leaf in _MOMENTUM)

    def is_raw_known(self, chunk: Chunk, level: LevelName) -> bool:
        """Whether the p_T before corrections is known."""
        return level == "gen" or self.branch(level, "rawFactor") in chunk

    def jets(self, chunk: Chunk, level: LevelName, *, raw: bool = False) -> ak.Array:
        """The jets; with `raw`, before corrections if those are stored."""
        found = chunk.records(self.branch(level, ""), _MOMENTUM)
        factor = self.branch(level, "rawFactor")
        return _scaled(found, 1 - chunk[factor]) if raw and factor in chunk else found

    def links(self, chunk: Chunk, level: LevelName) -> tuple[str, str] | None:
        """The columns that tie particles to the jets: the jet's index and the particle's."""
        pairs = ((f"{table}_jetIdx", f"{table}_{leaf}") for table in self.tables[level] for leaf in _MEMBER)
        return next((pair for pair in pairs if all(name in chunk for name in pair)), None)

    def suggests_puppi(self, chunk: Chunk) -> bool:
        """Whether the branch names suggest applying PUPPI weights. Jets with `puId` are CHS, not PUPPI."""
        return is_unweighted(chunk) and self.branch("reco", "puId") not in chunk


AK4 = JetFamily(
    "AK4",
    0.4,
    "jet_index",
    {"gen": "GenJet", "reco": "Jet"},
    {"gen": ("GenJetCands",), "reco": ("JetPFCands", "JetPFCand")},
)
AK8 = JetFamily(
    "AK8",
    0.8,
    "fat_jet_index",
    {"gen": "GenJetAK8", "reco": "FatJet"},
    {"gen": ("GenFatJetCands",), "reco": ("FatJetPFCands", "FatJetPFCand")},
)


def _scaled(lists: ak.Array, factor: ak.Array) -> ak.Array:
    for field in ("pt", "mass"):
        lists = ak.with_field(lists, lists[field] * factor, field)
    return lists


def leptons(chunk: Chunk, level: LevelName) -> ak.Array | None:
    """The electrons and muons, if the file has any of their collections."""
    fields = _MOMENTUM | {"pid": "pdgId"}
    whole = [name for name in _LEPTONS[level] if all(f"{name}_{f}" in chunk for f in fields.values())]
    found = [chunk.records(f"{name}_", fields) for name in whole]
    return ak.concatenate(found, axis=1) if found else None


def candidate_prefix(chunk: Chunk, level: LevelName) -> str | None:
    """The prefix of the branches with this level's particles, such as `PFCands_`, if there are any."""
    found = chunk.first_of(*(f"{name}_pt" for name in _CANDIDATES[level]))
    return found and found.removesuffix("pt")


def candidate_name(chunk: Chunk, level: LevelName) -> str:
    """The name of the particles' collection, such as `PFCands`, for messages."""
    return str(candidate_prefix(chunk, level)).removesuffix("_")


def has_puppi(chunk: Chunk, level: LevelName) -> bool:
    """Whether the particles come with pile-up weights."""
    return f"{candidate_prefix(chunk, level)}puppiWeight" in chunk


def is_unweighted(chunk: Chunk) -> bool:
    """Whether the candidates are PFNano's, to which no pile-up weights are applied yet. v15's have them."""
    return candidate_prefix(chunk, "reco") == "PFCands_"


def candidates(chunk: Chunk, level: LevelName, *, puppi: bool) -> ak.Array:
    """The particles; `puppi` applies their pile-up weights, if they have any."""
    prefix = str(candidate_prefix(chunk, level))
    known = {field: leaf for field, leaf in IDENTITY.items() if prefix + leaf in chunk}
    found = chunk.records(prefix, _MOMENTUM | known)
    return _scaled(found, chunk[f"{prefix}puppiWeight"]) if puppi and has_puppi(chunk, level) else found


def missing_pt(chunk: Chunk, level: LevelName) -> ak.Array:
    """The missing transverse momentum."""
    reco = chunk.first_of("MET_pt", "PuppiMET_pt", "PFMET_pt") or "MET_pt"
    return chunk["GenMET_pt" if level == "gen" else reco]
