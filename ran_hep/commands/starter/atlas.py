"""A tree for each level, as TopCPToolkit and AnalysisTop write them."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import awkward as ak
import numpy as np

from ran_hep.card.model import Sample
from ran_hep.commands.starter import suffixes
from ran_hep.commands.starter.draft import CardKeys, Draft, DraftSample
from ran_hep.commands.starter.leading import Collections
from ran_hep.commands.starter.looking import first_filled, head, numbers, shared_names
from ran_hep.commands.starter.objects import completed, energies
from ran_hep.commands.starter.one_tree import MOST_OBSERVABLES, NOT_OBSERVABLES
from ran_hep.commands.starter.slices import slices
from ran_hep.errors import InputError, some
from ran_hep.read.bookkeeping import trees
from ran_hep.read.chunk import Chunk, first_among
from ran_hep.read.files import InputFile, find_files

_TREES = {"gen": ("particleLevel", "gen", "truth"), "reco": ("reco", "nominal")}
LEVEL_TREES = {*_TREES["gen"], *_TREES["reco"]}
_NO_VARIATIONS = (*LEVEL_TREES, "sumWeights", "AnalysisTracking")
_NOMINAL = "_NOSYS"
_EVENT = ("eventNumber", "event")
_KEYS = ("mcChannelNumber", "runNumber", "run", "luminosityBlock", *_EVENT)
_GENERATED = ("PL_weight_mc_NOSYS", "weight_mc_NOSYS", "PL_weight_mc", "weight_mc", "genWeight", "weight")
_FACTOR = re.compile(
    r"(?:weight_)?(pileup|beamspot|leptonSF|photonSF|tauSF|jvt|fjvt|forwardjvt|bTagSF|ftag|globalTriggerEffSF)(_.+)?"
)
_WAY = re.compile(r"(.+?)(?:__1|_)(up|down)", re.IGNORECASE)
_ENERGY = re.compile(r"(^|_)(pt|e|m|mass|met|sumet|ht)$", re.IGNORECASE)
_BOOKKEEPING = re.compile("Number$|^mu$|^mu_actual$")
_USUAL = ("pt", "m", "met", "eta")
_MOSTLY = 0.9
_MEV_ABOVE = 2000


def two_trees(there: Collection[str]) -> dict[str, str] | None:
    """The tree of each level, if both are among these."""
    found = {level: name for level, names in _TREES.items() for name in reversed(names) if name in there}
    return found if len(found) == 2 else None


def _is_scalar(chunk: Chunk, branch: str) -> bool:
    return (values := numbers(chunk, branch)) is not None and values.ndim == 1


def _observables(
    gen: Collections, reco: Collections, known: Collection[str], doubts: list[str]
) -> dict[str, CardKeys]:
    """Observables from the branches that have the same name in both trees.

    A branch that many events lack is only mentioned in `doubts`: as an observable it would cut them away.
    """
    found: dict[str, CardKeys] = {}
    typical = {}
    rare = []
    for branch in gen.chunk.columns.names:
        name = re.sub(rf"^(PL|truth|gen)_|{_NOMINAL}$", "", branch)
        partner = first_among(known, name + _NOMINAL, name, f"reco_{name}")
        if not partner or name in _KEYS or NOT_OBSERVABLES.search(name) or _BOOKKEEPING.search(name):
            continue
        if not ((particle := gen.leading(branch)) and (detector := reco.leading(partner))):
            continue
        values = ak.to_numpy(ak.drop_none(detector[1]))
        if len(np.unique(values)) > 2:  # not a flag or a charge
            found[name] = {"gen": particle[0], "reco": detector[0]}
            typical[name] = np.median(np.abs(values))
            rare += [name] * (len(values) < _MOSTLY * len(reco.chunk))
    if not found:
        raise InputError(
            "no branch of numbers has the same name in both trees. Pair them yourself, as in "
            "observables: {x: {gen: BRANCH, reco: BRANCH}}; docs/ntuples.md has a whole card."
        )
    in_energy = {*filter(_ENERGY.search, found), *energies(found)}
    in_mev = any(typical[name] > _MEV_ABOVE for name in in_energy)
    for name, keys in found.items():
        if in_mev and name in in_energy:
            keys |= {level: f"{text} / 1000" for level, text in keys.items()} | {"unit": "GeV"}
        if name.rpartition("_")[2] == "phi":
            keys["period"] = 6.283185
    common = [name for name in found if name not in rare] or rare[:1]
    chosen = sorted(common, key=lambda name: name.rpartition("_")[2] not in _USUAL)[:MOST_OBSERVABLES]
    chosen = completed(chosen, common)
    if left := [name for name in found if name not in chosen]:
        doubts.append(
            f"both trees also have {some(left)}. If events may lack one, add it with 'optional: true'."
        )
    return {name: found[name] for name in chosen}


def _stored_factors(reco: Chunk, known: Collection[str]) -> list[str]:
    """The nominal weights that the detector level has besides the generator's."""
    suffixed = any(name.endswith(_NOMINAL) for name in known)
    return [
        name
        for name in reco.columns.names
        if name in known and name not in _GENERATED and not _WAY.fullmatch(name)
        if name.startswith("weight_") or _FACTOR.fullmatch(name)
        if not suffixed or name.endswith(_NOMINAL) or name == "weight_beamspot"
        if _is_scalar(reco, name)
    ]


def _factors(nominal: Sequence[str], points: Collection[str], doubts: list[str]) -> list[str]:
    """The scale factors to use: of each kind the only one, or the one for the objects' working points."""
    kinds: dict[str, list[str]] = {}
    for found in filter(None, map(_FACTOR.fullmatch, nominal)):
        kinds.setdefault(found[1], []).append(found[0])
    used = []
    for names in kinds.values():
        own = [name for name in names if any(name.endswith(f"_{point}{_NOMINAL}") for point in points)]
        used += choices if len(choices := own or names) == 1 else []
    if left := [name for name in nominal if name not in used]:
        doubts.append(
            f"the detector-level weight lacks {some(left)}. Multiply it by those that your selection needs."
        )
    return used


def _source(name: str) -> str:
    """A variation's name, spelt so that up and down make one source."""
    found = _WAY.fullmatch(name)
    stem, way = (found[1], f"_{found[2].lower()}") if found else (name, "")
    return re.sub(r"^(?=[^A-Za-z])", "x", re.sub(r"\W", "_", stem, flags=re.ASCII))[-58:].lstrip("_") + way


def _add_variations(draft: Draft, reco: Chunk, path: str, gen_weight: str, product: list[str]) -> None:
    """Add the variations that a file stores as weight branches or trees.

    `product` lists the branches whose product is the nominal detector-level weight.
    """
    names = list(reco.columns.names)
    factors = [each for each in product if each not in _GENERATED]
    unused = []
    for name in filter(_WAY.fullmatch, names):
        factor = next((each for each in factors if name.startswith(f"{each}_")), None)
        if factor and _is_scalar(reco, name):
            whole = " * ".join(name if each == factor else each for each in product)
            source = _source(name.removeprefix("weight_"))
            draft.variations[source] = {"weight": {"gen": gen_weight, "reco": whole}}
        elif factor:
            unused.append(name)
    if unused:
        draft.doubts.append(
            f"the lists of varied weights {some(unused)} are unused. Add them under 'variations'."
        )
    others = [name for name in trees(path) if name not in _NO_VARIATIONS and "/" not in name]
    draft.variations |= {_source(name): {"tree": name} for name in others if _WAY.fullmatch(name)}
    if left := [name for name in others if not _WAY.fullmatch(name)]:
        draft.doubts.append(
            f"the trees {some(left)} are unused. If one is a variation, add it as 'NAME: {{tree: TREE}}'."
        )


def _selection(at_gen: Collection[str], at_reco: Collection[str], doubts: list[str]) -> CardKeys:
    """Any of the regions at each level. If some are defined at both levels, only those."""
    ending = _NOMINAL if any(re.fullmatch(rf"(PL_)?pass_\w+{_NOMINAL}", name) for name in at_gen) else ""
    patterns = {"gen": (at_gen, rf"(?:PL_)?pass_(\w+){ending}"), "reco": (at_reco, rf"pass_(\w+){_NOMINAL}")}
    flags = {
        level: {
            m[1]: m[0] for name in sorted(names) if (m := re.fullmatch(pattern, name)) and m[1][:3] != "SUB"
        }
        for level, (names, pattern) in patterns.items()
    }
    if both := flags["gen"].keys() & flags["reco"].keys():
        if left := [flag for own in flags.values() for region, flag in own.items() if region not in both]:
            doubts.append(
                f"the regions {some(left)} exist at one level alone, and are unused. Add those that you "
                "measure to 'selection'."
            )
        flags = {level: {region: own[region] for region in sorted(both)} for level, own in flags.items()}
    return {level: " || ".join(own.values()) for level, own in flags.items() if own}


def draft(files: Sequence[str], data: Sequence[str], tree: dict[str, str]) -> Draft:
    """A card for files with these trees."""

    def find(paths: Sequence[str], level: str, place: str) -> list[InputFile]:
        return find_files(Sample(files=tuple(paths), tree=tree[level]), Path.cwd(), place)

    generated, seen = (find(files, level, "simulation") for level in ("gen", "reco"))
    measured = find(data, "reco", "data") if data else seen
    at_gen, at_reco, in_data = map(shared_names, (generated, seen, measured))
    first = first_filled(seen)
    doubts = list[str]()
    with head(first_filled(generated)) as gen, head(first) as reco:
        match = [name for name in _KEYS if name in at_gen and name in at_reco]
        if not set(match) & set(_EVENT):
            raise InputError(
                f"the trees {' and '.join(tree.values())} share no 'eventNumber'. Write the card yourself, "
                "with the branches that identify an event under 'match'; or name one tree with --tree."
            )
        known = at_reco & (in_data or at_reco)
        stored = _stored_factors(reco, at_reco)
        objects = Collections(reco, known, stored, doubts)
        observables = _observables(Collections(gen, at_gen, (), doubts), objects, known, doubts)
        own, other = (first_among(names, *_GENERATED) for names in (at_gen, at_reco))
        if bool(own) != bool(other):
            raise InputError(
                f"only the tree '{tree['gen' if own else 'reco']}' has the event weight '{own or other}'. "
                "Write the card yourself, with 'weight: {gen: ..., reco: ...}'."
            )
        factors = _factors(stored, objects.points.values(), doubts)
        product = [other, *factors] if other else factors
        whole = " * ".join(product)
        weight = {"gen": own or "1", "reco": whole} if whole else None
        suffixed = any(name.endswith(_NOMINAL) for name in at_reco)
        made = Draft(
            "TopCPToolkit" if suffixed else "AnalysisTop" if tree["reco"] == "nominal" else "two trees",
            slices(seen, {"tree": tree, "match": match, "weight": weight}, doubts),
            DraftSample(measured, {"tree": tree["reco"], "weight": in_data >= set(product) and whole}),
            observables,
            doubts=doubts,
        )
        made.selection = _selection(at_gen, known, doubts)
        if suffixed:
            suffixes.add_variations(made, reco, {"gen": at_gen, "reco": at_reco}, own or "1", product)
        else:
            _add_variations(made, reco, first.path, own or "1", product)
    return made
