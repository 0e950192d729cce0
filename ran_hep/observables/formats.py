"""The built-in quantities that each format offers at each level, and how they are computed."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.jets import Jets
from ran_hep.card.model import Format, LevelName
from ran_hep.errors import InputError
from ran_hep.observables import comparison, constituents, leptons, nano, substructure
from ran_hep.observables.particles import Particles, transverse
from ran_hep.observables.substructure import CONSTITUENT_NAMES, JET_NAMES, KINEMATICS
from ran_hep.problem.sums import SUM_NAMES
from ran_hep.read import delphes, nanoaod, zenodo
from ran_hep.read.chunk import Chunk

# Quantities that are computed together. With `has_jet` among them, they exist only where it is true.
Group = Callable[[], dict[str, Array]]
# Finds the constituents of each event's jet, and which events are broken.
_Finder = Callable[[], tuple[Particles, Mask]]
_Measure = Callable[[Particles], dict[str, Array]]
_Z = 23
_LAYOUTS = {"delphes": delphes, "pfnano": nanoaod}  # the formats that keep particles in branches
# Settings that the Zenodo record's jets were made with, and the names that depend on them: None for all.
_FIXED_IN_ZENODO = {
    "algorithm": None, "radius": None, "axes": ("w", "tau21"),
    "z_cut": ("zg", "lnrho"), "beta": ("zg", "lnrho"),
}  # fmt: skip


def has_constituents(chunk: Chunk, kind: Format, level: LevelName) -> bool:
    """Whether the jet's constituents are there at a level, by the names of the columns alone."""
    if kind == "zenodo":
        return all(zenodo.key(level, name) in chunk for name in ("jets", "particles"))
    return kind in _LAYOUTS and _LAYOUTS[kind].candidate_prefix(chunk, level) is not None


def lacking(chunk: Chunk, kind: Format, level: LevelName, name: str) -> list[str]:
    """The branches of charges and ids that a quantity needs, and a file with constituents lacks."""
    if kind == "zenodo":
        return []
    prefix = _LAYOUTS[kind].candidate_prefix(chunk, level)
    branches = [prefix + _LAYOUTS[kind].IDENTITY[field] for field in constituents.needs(name)]
    return [branch for branch in branches if branch not in chunk]


def built_in(chunk: Chunk, kind: Format, level: LevelName, jets: Jets) -> dict[str, Group]:
    """For each name that the format offers, the function that computes it."""
    offered: dict[str, Group] = {}
    with_constituents = has_constituents(chunk, kind, level)
    if kind == "delphes" and with_constituents:
        offered = _of_jet(partial(_delphes_jet, chunk, level, jets), jets)
        offered["z_pt"] = partial(_delphes_z, chunk, level, jets)
    elif kind == "zenodo" and zenodo.key(level, "jets") in chunk:
        offered = dict.fromkeys((*JET_NAMES, "y"), partial(_zenodo, chunk, level))
        if with_constituents:
            around_axis = partial(_zenodo_quantities, chunk, level)
            computed = _of_jet(lambda: Particles.of(zenodo.particles(chunk, level)), jets, around_axis)
            offered |= {name: each for name, each in computed.items() if name not in offered}
        for setting, names in _FIXED_IN_ZENODO.items():
            if jets.check and getattr(jets, setting) != getattr(Jets(), setting):
                offered |= dict.fromkeys(names or offered, partial(_refuse_for_zenodo, setting, jets))
    elif kind in {"nanoaod", "pfnano"}:
        offered = _nano(chunk, level, jets, with_constituents=with_constituents)
    if with_constituents:
        offered = {name: each for name, each in offered.items() if not lacking(chunk, kind, level, name)}
    return offered


def _of_jet(find: _Finder, jets: Jets, quantities: _Measure | None = None) -> dict[str, Group]:
    """The three groups of a jet. They share its constituents, which are found once.

    `quantities` gives `CONSTITUENT_NAMES`, if they are not to be measured around the constituents' own axis.
    """
    once = cache(find)

    def group(measure: _Measure) -> dict[str, Array]:
        found, broken = once()
        return substructure.spoil(measure(found), broken)

    quantities = quantities or partial(constituents.quantities, radius=jets.radius)
    whole = partial(substructure.measure, jets=jets)
    offered: dict[str, Group] = dict.fromkeys(JET_NAMES, partial(group, whole))
    offered |= dict.fromkeys(CONSTITUENT_NAMES, partial(group, quantities))
    return offered | dict.fromkeys(SUM_NAMES, partial(group, constituents.sums))


def _check_delphes(chunk: Chunk, level: LevelName, particles: Particles, broken: Mask) -> None:
    """Refuse a branch that a filter has thinned."""
    if level == "gen":
        name, remedy = "Particle", "Write Delphes/allParticles or Delphes/stableParticles to that branch."
        references = {"GenJet": comparison.EXACT, "Jet": comparison.OTHER_LEVEL}
        if comparison.common(lacks := delphes.lacks_hadrons(chunk)):
            raise InputError(
                f"Particle is filtered: {lacks.sum()} of {len(lacks)} events with a hard quark, a gluon "
                f"or many photons have no stable hadron. {remedy} {comparison.SKIP}"
            )
    else:
        name, remedy = "the particle flow", "Write all of it out in the Delphes card."
        references = {"Jet": comparison.CORRECTED}
    for branch, least in references.items():
        if (stored := delphes.jets(chunk, branch)) is not None:
            comparison.require_whole(
                particles, broken, Particles.of(stored)[0], least, (name, branch), remedy
            )
            return


def _delphes_jet(chunk: Chunk, level: LevelName, jets: Jets) -> tuple[Particles, Mask]:
    particles, broken = Particles.of(delphes.particles(chunk, level))
    if jets.check and len(chunk) and comparison.as_stored(chunk) is chunk:
        _check_delphes(chunk, level, particles, broken)
    return substructure.leading_constituents(particles, jets), broken


def _delphes_z(chunk: Chunk, level: LevelName, jets: Jets) -> dict[str, Array]:
    particles, broken = Particles.of(delphes.particles(chunk, level))
    if level == "gen":
        invisible = transverse(particles.where(particles.is_invisible).total())
    else:
        invisible = np.asarray(delphes.missing_pt(chunk))
    found, isolated, _ = leptons.dressed_leptons(particles, leptons.SOFTEST_FROM_Z, jets.lepton_isolation)
    value = leptons.z_pt(found, isolated, invisible)
    undecayed = particles.best(np.where(particles.pid == _Z, particles.pt, -np.inf))
    value = np.where(undecayed >= 0, np.append(particles.pt, 0.0)[undecayed], value)
    return {"z_pt": np.where(broken, np.nan, value)}


def _refuse_for_zenodo(setting: str, jets: Jets) -> dict[str, Array]:
    raise InputError(
        f"jets.{setting} is {getattr(jets, setting)}, but the Zenodo layout stores finished jets, made with "
        f"{getattr(Jets(), setting)}. Remove the setting. {comparison.SKIP}"
    )


def _zenodo(chunk: Chunk, level: LevelName) -> dict[str, Array]:
    column = partial(zenodo.column, chunk, level)
    pt, rapidity, phi, mass = column("jets").T[:4]
    with np.errstate(all="ignore"):
        eta = np.arcsinh(np.hypot(mass, pt) * np.sinh(rapidity) / pt)
    tau1, tau2 = (column(key) * zenodo.RADIUS * pt for key in ("widths", "tau2s"))
    return {
        "pt": pt, "y": rapidity, "eta": eta, "phi": phi, "m": np.maximum(mass, 0.0),
        "M": column("mults"), "zg": column("zgs"), "has_jet": pt != 0,
        **substructure.shapes(pt, tau1, tau2, column("sdms") ** 2),
    }  # fmt: skip


def _zenodo_quantities(chunk: Chunk, level: LevelName, found: Particles) -> dict[str, Array]:
    # Without their masses the constituents do not give the jet's rapidity, so the stored axis is taken.
    rapidity, phi = zenodo.column(chunk, level, "jets").T[1:3]
    axis = np.stack([rapidity, (phi + np.pi) % (2 * np.pi) - np.pi])
    return constituents.quantities(found, zenodo.RADIUS, axis)


def _nano(chunk: Chunk, level: LevelName, jets: Jets, *, with_constituents: bool) -> dict[str, Group]:
    offered: dict[str, Group] = {}
    if with_constituents:
        offered = _of_jet(partial(nano.constituents, chunk, level, jets), jets)
    elif family := nano.stored_family(chunk, level, jets):
        counted = ["M"] * (family.branch(level, "nConstituents") in chunk)
        offered = dict.fromkeys([*KINEMATICS, *counted], partial(nano.stored_jet, chunk, level, jets, family))
    for each in nanoaod.AK4, nanoaod.AK8:
        if each.is_in(chunk, level):
            offered[each.index] = partial(nano.jet_index, chunk, level, jets, each)
    if offered:
        offered["z_pt"] = partial(nano.z_pt, chunk, level)
    return offered
