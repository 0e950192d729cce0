"""What NanoAOD adds to a card: scale factors, corrected jets, variations and the sum of weights."""

import re
from collections.abc import Collection, Sequence

import awkward as ak

from ran_hep.commands.starter.draft import CardKeys, Draft
from ran_hep.commands.starter.looking import first_filled, head, shared_names
from ran_hep.commands.starter.weight_lists import FAMILIES
from ran_hep.read.bookkeeping import titles, usual_record
from ran_hep.read.nanoaod import candidate_prefix

# Of each kind, the first that a file has: the nominal factor, then the one varied up and down.
_FACTORS = {
    "pileup": [("puWeight", "puWeightUp", "puWeightDown")],
    "prefiring": [
        ("L1PreFiringWeight_Nom", "L1PreFiringWeight_Up", "L1PreFiringWeight_Dn"),
        ("PrefireWeight", "PrefireWeight_Up", "PrefireWeight_Down"),
    ],
}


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
    _add_families(draft, names, factors)


def _add_families(draft: Draft, names: Collection[str], factors: Sequence[str]) -> None:
    """The lists of generator weights. One whose meaning is not sure becomes a comment."""
    first = first_filled(draft.simulation[0].files)
    with head(first) as chunk:
        lengths = {b: ak.num(chunk[b]) for b in FAMILIES if b in names and chunk[b].ndim == 2}
    lengths = {branch: each for branch, each in lengths.items() if ak.max(each) > 1}
    for branch, title in titles(first, lengths).items():
        longest = int(ak.max(lengths[branch]))
        uneven = "" if ak.min(lengths[branch]) == longest else f"{branch} is not equally long in all events"
        for members in FAMILIES[branch](longest, title):
            keys = {"weight": _weight(factors, [members.factor]), "combine": members.combine}
            if doubt := uneven or members.doubt:
                draft.doubts.append(f"the variation '{members.name}' is left as a comment: {doubt}.")
            (draft.offers if doubt else draft.variations)[members.name] = keys


def _jet_variations(names: Collection[str]) -> dict[str, str]:
    """The suffix of each variation of the jets' energy."""
    found = [m for name in sorted(names) if (m := re.fullmatch(r"Jet_pt_((?:jes|jer)\w*)(Up|Down)", name))]
    total = any(each[1] == "jesTotal" for each in found)
    return {
        f"{source}_{way.lower()}": source + way
        for source, way in (each.groups() for each in found)
        if source == "jesTotal" or not (total and source.startswith("jes"))  # the total holds the others
    }


def _add_scaled_constituents(draft: Draft, names: Collection[str]) -> None:
    """The observables are made of constituents, so a variation scales those as it does their stored jet."""
    with head(first_filled(draft.simulation[0].files)) as chunk:
        prefix = candidate_prefix(chunk, "reco")
    for name, suffix in _jet_variations(names).items():
        factor = f"Alt$((Jet_pt_{suffix} / Jet_pt_nom)[jet_index], 1)"
        draft.variations[name] = {
            "reco": {f"{prefix}{leaf}": f"{prefix}{leaf} * {factor}" for leaf in ("pt", "mass")}
        }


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
    for name, suffix in _jet_variations(names).items():
        draft.variations[name] = {"suffix": suffix, "replaces": "nom"}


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
    if "Jet_pt_nom" in names and draft.constituents:
        _add_scaled_constituents(draft, names)
    elif "Jet_pt_nom" in names and "pt" in draft.observables:
        _add_corrected_jets(draft, names, in_data)
    simulation.record = usual_record(first_filled(simulation.files))
