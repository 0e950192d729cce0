"""ATLAS's DAOD_PHYSLITE: the leading jet, and the weights."""

from collections.abc import Collection, Sequence

from ran_hep.commands.starter.draft import CardKeys, Draft, DraftSample
from ran_hep.commands.starter.looking import shared_names
from ran_hep.commands.starter.slices import slices
from ran_hep.read.chunk import first_among
from ran_hep.read.files import InputFile

TREE = "CollectionTree"
GENERATOR_WEIGHTS = "EventInfoAuxDyn.mcEventWeights"
_EVENT = "EventInfoAuxDyn."
_RECO = "AnalysisJetsAuxDyn."
_ELECTRONS = "AnalysisElectronsAuxDyn."
_GEN = ("AntiKt4TruthDressedWZJetsAux.pt", "AntiKt4TruthDressedWZJetsAuxDyn.pt")


def _jet_cuts(names: Collection[str]) -> list[str]:
    """Cuts against jets from pile-up, and against the first two electrons, which are stored as jets too."""
    cuts = [f"{_RECO}NNJvtPass"] if f"{_RECO}NNJvtPass" in names else []
    if all(start + leaf in names for start in (_RECO, _ELECTRONS) for leaf in ("eta", "phi")):
        for index in 0, 1:
            eta, phi = (f"Alt$({_ELECTRONS}{leaf}[{index}], 99)" for leaf in ("eta", "phi"))
            cuts.append(f"hypot({_RECO}eta - {eta}, delta_phi({_RECO}phi, {phi})) > 0.2")
    return cuts


def draft(simulated: Sequence[InputFile], measured: Sequence[InputFile]) -> Draft | None:
    """A card for these files, if they have PHYSLITE's jets at both levels."""
    names = shared_names(simulated)
    if not (gen_pt := first_among(names, *_GEN)) or f"{_RECO}pt" not in names:
        return None
    in_data = shared_names(measured)
    both = names & in_data
    cut = f", {' && '.join(cuts)}" if (cuts := _jet_cuts(both)) else ""
    # The stored order need not be that of the calibrated pT.
    jets = {
        "gen": (gen_pt.removesuffix("pt"), f"ranked({gen_pt})"),
        "reco": (_RECO, f"ranked({_RECO}pt{cut})"),
    }
    observables: dict[str, CardKeys] = {}
    for leaf in "pt", "m", "eta":
        if all(start + leaf in names for start, _ in jets.values()):
            scale, unit = ("", {}) if leaf == "eta" else (" / 1000", {"unit": "GeV"})
            texts = {level: f"{start}{leaf}[{order}][0]{scale}" for level, (start, order) in jets.items()}
            observables[f"jet_{leaf}"] = texts | unit
    gen = f"{GENERATOR_WEIGHTS}[0]" if GENERATOR_WEIGHTS in names else "1"
    factors = [name for each in ("PileupWeight_NOSYS", "beamSpotWeight") if (name := _EVENT + each) in names]
    weight = {"gen": gen, "reco": " * ".join([gen, *factors])}
    is_simulated = in_data >= {gen_pt, *factors}
    made = Draft(
        "PHYSLITE",
        [],
        DraftSample(measured, {"tree": TREE, "weight": weight["reco"] if is_simulated else "1"}),
        observables,
    )
    made.simulation = slices(simulated, {"tree": TREE, "weight": weight}, made.doubts, _EVENT)
    if (clean := f"{_EVENT}DFCommonJets_eventClean_LooseBad") in both:
        made.selection = {"reco": clean}
    made.doubts.append(
        "PHYSLITE has no scale factors or detector variations, and the card has no trigger or good-runs "
        "list. For a measurement, run TopCPToolkit first."
    )
    return made
