"""Both levels in one tree or table: built-in quantities, or branches paired by their names."""

import re
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from ran_hep.card.jets import Jets
from ran_hep.card.model import DEFAULT_AUXILIARY, LEVELS, STANDARD, LevelName
from ran_hep.commands.starter.draft import CardKeys, Draft, DraftSample
from ran_hep.commands.starter.looking import first_filled, head, in_expression, shared_names
from ran_hep.commands.starter.objects import completed, vectors_among
from ran_hep.commands.starter.physlite import GENERATOR_WEIGHTS
from ran_hep.errors import InputError, some
from ran_hep.events.unused import looks_like
from ran_hep.observables.extract import Job
from ran_hep.observables.level import BUILT_IN, DEFAULT_WEIGHTS, Level
from ran_hep.problem.missing import is_absent
from ran_hep.read.chunk import first_among
from ran_hep.read.files import InputFile

MOST_OBSERVABLES = 12
NOT_OBSERVABLES = re.compile(r"pass|weight|event|^n[A-Z]", re.IGNORECASE)
_GEN = re.compile(r"(?i:gen|truth|true|mc|particle)[_.]?(?P<a>.+)|(?P<b>.+)_(?i:gen|truth|true|mc)")
_RECO = (
    "reco_{}", "Reco_{}", "reco.{}", "Reco.{}", "reco{}", "Reco{}", "rec_{}", "det_{}",
    "{}_reco", "{}_rec", "{}_det", "{}",
)  # fmt: skip
_WEIGHTS = ("{}_weight", "weight_{}", "{}.weight")


def _scalar(level: Level, branch: str) -> str | None:
    """An expression for one number an event from a branch, if it holds numbers."""
    name = in_expression(branch)
    for text in name, f"{name}[0]":
        try:
            level.values(text)
        except InputError:
            continue
        return text
    return None


def _paired_branches(both: Mapping[LevelName, Level]) -> dict[str, CardKeys]:
    """Branches whose names differ only in a mark of the level."""
    chunk = both["gen"].chunk
    pairs = {}
    for branch in chunk.columns.names:
        if (found := _GEN.fullmatch(branch)) and not NOT_OBSERVABLES.search(name := found["a"] or found["b"]):
            partner = chunk.first_of(*(pattern.format(name) for pattern in _RECO))
            gen = _scalar(both["gen"], branch)
            reco = partner and _scalar(both["reco"], partner)
            if gen and reco:
                plain = gen == f"gen_{name}" and reco == f"reco_{name}" and name.isidentifier()
                pairs[name] = {} if plain else {"gen": gen, "reco": reco}
    return pairs


def _observables(file: InputFile) -> dict[str, CardKeys]:
    with Job(file, Jets()).opened() as both:
        computed = [
            name
            for name in (*STANDARD, "pt", "eta")
            if {each.origin(name) for each in both.values()} == {BUILT_IN}
        ]
        pairs: dict[str, CardKeys] = {name: {} for name in computed} or _paired_branches(both)
        if not pairs:
            raise InputError(
                "no quantity is there at both particle and detector level, which simulation needs. Give data "
                "after --data; or pair branches yourself: observables: {x: {gen: BRANCH, reco: BRANCH}}."
            )
    usual = *DEFAULT_AUXILIARY, *STANDARD
    chosen = sorted(pairs, key=lambda name: name not in usual)[:MOST_OBSERVABLES]
    names = completed(STANDARD if all(name in pairs for name in STANDARD) else chosen, pairs)
    return _with_optional_objects(file, {name: pairs[name] for name in names})


def _with_optional_objects(file: InputFile, observables: dict[str, CardKeys]) -> dict[str, CardKeys]:
    """Declare an object optional if some events have others without it, since its filler is no momentum."""
    if not (vectors := list(vectors_among(observables).values())):
        return observables
    with head(file) as chunk:
        for name in LEVELS:
            level = Level(chunk, file.format, name, Jets())
            momenta = (level.values(observables[pt].get(name, pt)) for pt, *_ in vectors)
            lacks = np.array([missing | is_absent(values) for values, missing in momenta])
            for parts in compress(vectors, map(np.any, lacks & ~lacks.all(0))):
                observables |= {part: observables[part] | {"optional": True} for part in parts}
    return observables


def _have_constituents(files: Sequence[InputFile], levels: Sequence[LevelName]) -> bool:
    for file in (each for each in files if each.entries):
        with Job(file, Jets()).opened() as both:
            if not all(both[level].offers_particles for level in levels):
                return False
    return True


def _add_weights(draft: Draft) -> None:
    """A table's weights, where they are not under a name that is read by default."""
    (simulation,) = draft.simulation
    names = shared_names(draft.simulation[0].files)

    gen = first_among(names, *(each.format(level) for level in ("gen", "truth", "mc") for each in _WEIGHTS))
    reco = first_among(names, *(each.format("reco") for each in _WEIGHTS))
    default = first_among(names, *DEFAULT_WEIGHTS)
    if reco and (gen := gen or default):
        simulation.keys["weight"] = {"gen": gen, "reco": reco}
    elif gen and not default:
        simulation.keys["weight"] = reco = gen
    elif not default and GENERATOR_WEIGHTS in names:
        simulation.keys["weight"] = f"{GENERATOR_WEIGHTS}[0]"
    elif not default and (unused := sorted(name for name in names if "weight" in name.lower())):
        unused.sort(key=lambda name: looks_like(name.rpartition(".")[2]) != "event weight")
        draft.doubts.append(
            f"the events are read without weights. If one of {some(unused)} is, set 'weight'."
        )
    if "weight" in simulation.keys and reco in shared_names(draft.data.files):
        draft.data.keys["weight"] = reco


def draft(simulated: Sequence[InputFile], measured: Sequence[InputFile], tree: str | None) -> Draft:
    """A card for these files."""
    first = first_filled(simulated)
    parts = [DraftSample(files, {"tree": tree}) for files in (simulated, measured)]
    made = Draft(first.format, parts[:1], parts[1], _observables(first))
    if _have_constituents(simulated, LEVELS) and _have_constituents(measured, ["reco"]):
        made.constituents = True
    if first.format == "flat":
        _add_weights(made)
        names = shared_names(simulated) - {f"{level}_pass" for level in LEVELS}
        if flags := sorted(name for name in names if re.search(r"(^|[_.])pass", name, re.IGNORECASE)):
            made.doubts.append(f"the flags {some(flags)} are unused. Put those that apply under 'selection'.")
    return made
