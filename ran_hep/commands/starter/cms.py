"""What NanoAOD adds to a card: scale factors, corrected jets, variations and the sum of weights."""

import re
from collections.abc import Collection, Sequence

import awkward as ak

from ran_hep.commands.starter.draft import CardKeys, Draft
from ran_hep.commands.starter.looking import first_filled, head, shared_names
from ran_hep.errors import some
from ran_hep.read.bookkeeping import usual_record

# Of each kind, the first that a file has: the nominal factor, then the one varied up and down.
_FACTORS = {
    "pileup": [("puWeight", "puWeightUp", "puWeightDown")],
    "prefiring": [
        ("L1PreFiringWeight_Nom", "L1PreFiringWeight_Up", "L1PreFiringWeight_Dn"),
        ("PrefireWeight", "PrefireWeight_Up", "PrefireWeight_Down"),
    ],
}
_FAMILIES = {"scale": "LHEScaleWeight", "shower": "PSWeight", "pdf": "LHEPdfWeight"}


def _weight(factors: Sequence[str], at_both: Sequence[str] = ()) -> str | CardKeys:
    gen = " * ".join(["genWeight", *at_both])
    return {"gen": gen, "reco": " * ".join([gen, *factors])} if factors else gen


def _add_weights(draft: Draft, names: Collection[str], in_data: set[str]) -> None:
    kinds = {
        kind: found
        for kind, choices in _FACTORS.items()
        if (found := next((each for each in choices if each[0] in names), None))
    }
    factors = [each[0] for each in kinds.values()]
    if factors:
        draft.simulation[0].keys["weight"] = _weight(factors)
        if in_data >= {"genWeight", *factors}:
            draft.data.keys["weight"] = " * ".join(["genWeight", *factors])
    for kind, (nominal, *varied) in kinds.items():
        for way, branch in zip(("up", "down"), varied, strict=True):
            if branch in names:
                changed = [branch if each == nominal else each for each in factors]
                draft.variations[f"{kind}_{way}"] = {"weight": _weight(changed)}
    with head(first_filled(draft.simulation[0].files)) as chunk:
        for name, branch in _FAMILIES.items():
            if branch in names and chunk[branch].ndim == 2 and ak.max(lengths := ak.num(chunk[branch])) > 1:
                # Only the set's name says whether PDFs are Hessian, and a family needs lists of one length.
                sure = name != "pdf" and ak.min(lengths) == ak.max(lengths)
                rule = "hessian" if name == "pdf" else "envelope"
                keys = {"weight": _weight(factors, [branch]), "combine": rule}
                (draft.variations if sure else draft.offers)[name] = keys
    if draft.offers:
        draft.doubts.append(
            f"the variations {some(list(draft.offers))} are left as comments. PDF replicas take "
            "'combine: rms', and a list must be equally long in all events."
        )


def _add_corrected_jets(draft: Draft, names: Collection[str], in_data: Collection[str]) -> None:
    """NanoAODTools writes corrected jets beside the stored ones, and varies those."""
    if "Jet_pt_nom" not in in_data:
        draft.doubts.append(
            "the data have no Jet_pt_nom, so the corrected jets and their variations are unused."
        )
        return
    for name, leaf in {"pt": "pt", "m": "mass"}.items():
        if name in draft.observables and (branch := f"Jet_{leaf}_nom") in names and branch in in_data:
            draft.observables[name] = {"reco": f"{branch}[jet_index]", "unit": "GeV"}
    found = [m for name in sorted(names) if (m := re.fullmatch(r"Jet_pt_((?:jes|jer)\w*)(Up|Down)", name))]
    total = any(each[1] == "jesTotal" for each in found)
    for source, way in (each.groups() for each in found):
        if source == "jesTotal" or not (total and source.startswith("jes")):  # the total holds the others
            draft.variations[f"{source}_{way.lower()}"] = {"suffix": source + way, "replaces": "nom"}


def extend(draft: Draft) -> None:
    """Add to the card of one tree."""
    (simulation,) = draft.simulation
    names = shared_names(simulation.files)
    in_data = shared_names(draft.data.files)
    draft.lines.append(
        "jets: {pairing: nearest}  # the gen jet is the one that matches the leading reco jet in ΔR"
    )
    if "genWeight" in names:
        _add_weights(draft, names, in_data)
    if "Jet_pt_nom" in names and "pt" in draft.observables:
        _add_corrected_jets(draft, names, in_data)
    simulation.record = usual_record(first_filled(simulation.files))
