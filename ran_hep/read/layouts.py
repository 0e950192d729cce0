"""Tell the formats apart by their columns."""

from collections.abc import Collection

from ran_hep.card.model import Format

_DELPHES = {"Particle.PT", "EFlowTrack.PT", "ParticleFlowCandidate.PT", "Event.Weight", "Jet.PT"}


def detect_format(names: Collection[str]) -> Format:
    """The format of a file with these columns."""
    if any(name in names for name in _DELPHES):
        return "delphes"
    if any(f"{level}_widths" in names and f"{level}_jets" in names for level in ("gen", "sim")):
        return "zenodo"
    if any(f"{name}_pt" in names for name in ("PFCands", "PFCand", "GenCands")):
        return "pfnano"
    if any(f"{name}_pt" in names and f"{name}_phi" in names for name in ("Jet", "GenJet")):
        return "nanoaod"
    return "flat"
