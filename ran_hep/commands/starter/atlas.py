"""A tree for each level, as TopCPToolkit and AnalysisTop write them."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import awkward as ak
import numpy as np

from ran_hep.card.model import Sample
from ran_hep.commands.starter.draft import CardKeys, Draft, DraftSample
from ran_hep.commands.starter.looking import first_filled, head, in_expression, numbers, shared_names
from ran_hep.commands.starter.objects import completed, energies
from ran_hep.commands.starter.one_tree import MOST_OBSERVABLES, NOT_OBSERVABLES
from ran_hep.errors import InputError, some
from ran_hep.read.bookkeeping import trees, usual_record
from ran_hep.read.chunk import Chunk, first_among
from ran_hep.read.files import InputFile, find_files

_TREES = {"gen": ("particleLevel", "gen", "truth"), "reco": ("reco", "nominal")}
_NO_VARIATIONS = (*_TREES["gen"], *_TREES["reco"], "sumWeights", "AnalysisTracking")
_NOMINAL = "_NOSYS"
_CHANNEL = "mcChannelNumber"
_EVENT = ("eventNumber", "event")
_KEYS = (_CHANNEL, "runNumber", "run", "luminosityBlock", *_EVENT)
_GENERATED = ("weight_mc_NOSYS", "weight_mc", "genWeight", "weight")
_FACTOR = re.compile(
    r"(?:weight_)?(pileup|beamspot|leptonSF|photonSF|tauSF|jvt|fjvt|forwardjvt|bTagSF|ftag|globalTriggerEffSF)(_.+)?"
)
_WAY = re.compile(r"(.+?)(?:__1|_)(up|down)", re.IGNORECASE)
_ENERGY = re.compile(r"(^|_)(pt|e|m|mass|met|ht)$", re.IGNORECASE)
_BOOKKEEPING = re.compile("Number$|^mu$|^mu_actual$")
_USUAL = ("pt", "m", "met", "eta")
_MOSTLY = 0.9
_MEV_ABOVE = 2000


def two_trees(path: str) -> dict[str, str] | None:
    """The tree of each level, if the file has both."""
    try:
        there = trees(path)
    except InputError:  # not a ROOT file, or a damaged one: reading it as events will tell
        return None
    found = {level: name for level, names in _TREES.items() for name in reversed(names) if name in there}
    return found if len(found) == 2 else None


def _is_scalar(chunk: Chunk, branch: str) -> bool:
    return (values := numbers(chunk, branch)) is not None and values.ndim == 1


def _leading(chunk: Chunk, branch: str) -> tuple[str, ak.Array] | None:
    """An expression for one number an event from a branch, and its values. A list gives its first object."""
    if (values := numbers(chunk, branch)) is None:
        return None
    text = in_expression(branch)
    if values.ndim == 1:
        return text, values
    # TopCPToolkit keeps an object that any variation selects, with a flag for each.
    flag = re.compile(rf"{re.escape(branch.partition('_')[0])}_select_\w+{_NOMINAL}")
    flags = [name for name in chunk.columns.names if flag.fullmatch(name)]
    if flags and ak.all(ak.num(chunk[flags[0]]) == ak.num(values)):
        values = values[numbers(chunk, flags[0]) != 0]
        text = f"{text}[{flags[0]} != 0]"
    return f"{text}[0]", ak.firsts(values)


def _observables(gen: Chunk, reco: Chunk, known: Collection[str], doubts: list[str]) -> dict[str, CardKeys]:
    """Observables from the branches that have the same name in both trees.

    A branch that many events lack is only mentioned in `doubts`: as an observable it would cut them away.
    """
    found: dict[str, CardKeys] = {}
    typical = {}
    rare = []
    for branch in gen.columns.names:
        name = re.sub(rf"^(PL|truth|gen)_|{_NOMINAL}$", "", branch)
        partner = first_among(known, name + _NOMINAL, name, f"reco_{name}")
        if not partner or name in _KEYS or NOT_OBSERVABLES.search(name) or _BOOKKEEPING.search(name):
            continue
        if not ((particle := _leading(gen, branch)) and (detector := _leading(reco, partner))):
            continue
        values = ak.to_numpy(ak.drop_none(detector[1]))
        if len(np.unique(values)) > 2:  # not a flag or a charge
            found[name] = {"gen": particle[0], "reco": detector[0]}
            typical[name] = np.median(np.abs(values))
            rare += [name] * (len(values) < _MOSTLY * len(reco))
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


def _factors(reco: Chunk, known: Collection[str], doubts: list[str]) -> list[str]:
    """The detector's scale factors. Of several working points, only the analysis knows the right one."""
    suffixed = any(name.endswith(_NOMINAL) for name in known)
    nominal = [
        name
        for name in reco.columns.names
        if name in known and name not in _GENERATED and not _WAY.fullmatch(name)
        if name.startswith("weight_") or _FACTOR.fullmatch(name)
        if not suffixed or name.endswith(_NOMINAL) or name == "weight_beamspot"
        if _is_scalar(reco, name)
    ]
    kinds = {name: found[1] for name in nominal if (found := _FACTOR.fullmatch(name))}
    used = [name for name, kind in kinds.items() if list(kinds.values()).count(kind) == 1]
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
    """Add the variations that a file stores as suffixes, weight branches or trees.

    `product` lists the branches whose product is the nominal detector-level weight.
    """
    names = list(reco.columns.names)
    stems = tuple(name.removesuffix("NOSYS") for name in names if name.endswith(_NOMINAL))
    if stems:
        read = " ".join([*product, str(draft.selection), str(draft.observables)])
        used = tuple(stem for stem in stems if re.search(rf"\b{re.escape(stem)}NOSYS\b", read))
        if any(name.startswith(used) and not name.endswith(_NOMINAL) for name in names):
            draft.variations["sys"] = {"suffix": "*"}
        return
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


def _parts(files: Sequence[InputFile], keys: CardKeys) -> list[DraftSample]:
    """A sample for each process and campaign, since each has its own sum of weights."""
    groups: dict[tuple[str | None, int | None], list[InputFile]] = {}
    for file in files:
        with head(file) as chunk:
            channel = int(chunk[_CHANNEL][0]) if _CHANNEL in chunk and len(chunk) else None
        groups.setdefault((usual_record(file, by_name=True), channel), []).append(file)
    for record, channel in list(groups):  # a file without events does not show its channel
        same = [key for key in groups if key[0] == record and key[1] is not None]
        if channel is None and len(same) == 1:
            groups[same[0]] += groups.pop((record, channel))
    return [DraftSample(own, keys, record) for (record, _), own in groups.items()]


def _any_region(names: Collection[str], ending: str) -> str:
    flags = sorted(name for name in names if re.fullmatch(rf"pass_(?!SUB)\w+{ending}", name))
    return " || ".join(flags)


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
        observables = _observables(gen, reco, at_reco & (in_data or at_reco), doubts)
        own, other = (first_among(names, *_GENERATED) for names in (at_gen, at_reco))
        if bool(own) != bool(other):
            raise InputError(
                f"only the tree '{tree['gen' if own else 'reco']}' has the event weight '{own or other}'. "
                "Write the card yourself, with 'weight: {gen: ..., reco: ...}'."
            )
        factors = _factors(reco, at_reco, doubts)
        product = [other, *factors] if other else factors
        whole = " * ".join(product)
        weight = {"gen": own or "1", "reco": whole} if whole else None
        suffixed = any(name.endswith(_NOMINAL) for name in at_reco)
        made = Draft(
            "TopCPToolkit" if suffixed else "AnalysisTop" if tree["reco"] == "nominal" else "two trees",
            _parts(seen, {"tree": tree, "match": match, "weight": weight}),
            DraftSample(measured, {"tree": tree["reco"], "weight": in_data >= set(product) and whole}),
            observables,
            doubts=doubts,
        )
        regions = {"gen": _any_region(at_gen, ""), "reco": _any_region(at_reco, _NOMINAL)}
        made.selection = {level: cut for level, cut in regions.items() if cut}
        _add_variations(made, reco, first.path, own or "1", product)
    if len(made.simulation) > 1:
        doubts.append(
            f"the files are {len(made.simulation)} samples. Give each its 'cross_section' and "
            "'sum_of_weights', or they are mixed in the wrong proportions."
        )
    return made
