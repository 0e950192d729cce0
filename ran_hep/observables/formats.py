"""The built-in quantities that each format offers at each level, and how they are computed."""

from collections.abc import Callable
from functools import cache, partial

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.jets import Jets
from ran_hep.card.model import Format, LevelName
from ran_hep.observables import constituents, leptons, substructure
from ran_hep.observables.clustering import in_acceptance
from ran_hep.observables.particles import Particles, as_vectors, distance, transverse
from ran_hep.observables.substructure import CONSTITUENT_NAMES, JET_NAMES, KINEMATICS
from ran_hep.problem.sums import SUM_NAMES
from ran_hep.read import delphes, nanoaod, zenodo
from ran_hep.read.chunk import Chunk

# Quantities that are computed together. With `has_jet` among them, they exist only where it is true.
Group = Callable[[], dict[str, Array]]
# Finds the constituents of each event's jet, and which events are broken.
_Finder = Callable[[], tuple[Particles, Mask]]


def has_constituents(chunk: Chunk, kind: Format, level: LevelName) -> bool:
    """Whether the jet's constituents are there at a level, by the names of the columns alone."""
    if kind == "delphes":
        return delphes.has_particles(chunk, level)
    if kind == "zenodo":
        return all(zenodo.key(level, name) in chunk for name in ("jets", "particles"))
    return kind == "pfnano" and nanoaod.candidate_prefix(chunk, level) is not None


def lacking(chunk: Chunk, kind: Format, level: LevelName, name: str) -> list[str]:
    """The branches of charges and ids that a quantity needs, and a file with constituents lacks."""
    if kind == "zenodo":
        return []
    branches = (delphes if kind == "delphes" else nanoaod).identity_branches(chunk, level)
    return [branches[field] for field in constituents.needs(name) if branches[field] not in chunk]


def built_in(chunk: Chunk, kind: Format, level: LevelName, jets: Jets) -> dict[str, Group]:
    """For each name that the format offers, the function that computes it."""
    offered: dict[str, Group] = {}
    with_constituents = has_constituents(chunk, kind, level)
    if kind == "delphes" and with_constituents:
        offered = _of_jet(
            lambda: substructure.leading_constituents(delphes.particles(chunk, level), jets), jets
        )
        offered["z_pt"] = partial(_delphes_z, chunk, level, jets)
    elif kind == "zenodo" and zenodo.key(level, "jets") in chunk:
        offered = dict.fromkeys((*JET_NAMES, "y"), partial(_zenodo, chunk, level))
        if with_constituents:
            offered |= _zenodo_constituents(chunk, level)
    elif kind in {"nanoaod", "pfnano"}:
        offered = _nano(chunk, level, jets, with_constituents=with_constituents)
    if with_constituents:
        offered = {name: each for name, each in offered.items() if not lacking(chunk, kind, level, name)}
    return offered


def _groups(
    find: _Finder, measures: dict[tuple[str, ...], Callable[[Particles], dict[str, Array]]]
) -> dict[str, Group]:
    """A group for each measure. They share the constituents, which are found once."""
    once = cache(find)

    def group(measure: Callable[[Particles], dict[str, Array]]) -> dict[str, Array]:
        found, broken = once()
        return substructure.spoil(measure(found), broken)

    offered: dict[str, Group] = {}
    for names, measure in measures.items():
        offered |= dict.fromkeys(names, partial(group, measure))
    return offered


def _of_jet(find: _Finder, jets: Jets) -> dict[str, Group]:
    return _groups(
        find,
        {
            JET_NAMES: partial(substructure.measure, jets=jets),
            CONSTITUENT_NAMES: partial(constituents.quantities, radius=jets.radius),
            SUM_NAMES: constituents.sums,
        },
    )


def _delphes_z(chunk: Chunk, level: LevelName, jets: Jets) -> dict[str, Array]:
    particles, broken = Particles.of(delphes.particles(chunk, level))
    if level == "gen":
        invisible = transverse(particles.where(particles.is_neutrino).total())
    else:
        invisible = np.asarray(delphes.missing_pt(chunk))
    found, isolated, _ = leptons.dressed_leptons(particles, leptons.SOFTEST_FROM_Z, jets.lepton_isolation)
    value = leptons.z_pt(found, isolated, invisible)
    return {"z_pt": np.where(broken, np.nan, value)}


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


def _zenodo_constituents(chunk: Chunk, level: LevelName) -> dict[str, Group]:
    def quantities(found: Particles) -> dict[str, Array]:
        # Without their masses the constituents do not give the jet's rapidity, so the stored axis is taken.
        rapidity, phi = zenodo.column(chunk, level, "jets").T[1:3]
        axis = np.stack([rapidity, (phi + np.pi) % (2 * np.pi) - np.pi])
        return constituents.quantities(found, zenodo.RADIUS, axis)

    return _groups(
        lambda: Particles.of(zenodo.particles(chunk, level)),
        {CONSTITUENT_NAMES: quantities, SUM_NAMES: constituents.sums},
    )


def _nano(chunk: Chunk, level: LevelName, jets: Jets, *, with_constituents: bool) -> dict[str, Group]:
    offered: dict[str, Group] = {}
    stored = f"{nanoaod.JETS[level]}_pt" in chunk
    if with_constituents and stored and nanoaod.links(chunk, level):
        offered = _of_jet(partial(_linked_jet, chunk, level, jets), jets)
    elif with_constituents:
        offered = _of_jet(
            lambda: substructure.leading_constituents(nanoaod.candidates(chunk, level, puppi=True), jets),
            jets,
        )
    elif stored:
        counted = ["M"] * (f"{nanoaod.JETS[level]}_nConstituents" in chunk)
        offered = dict.fromkeys([*KINEMATICS, *counted], partial(_stored_jet, chunk, level, jets))
    if stored:
        offered["jet_index"] = partial(_jet_index, chunk, level, jets)
    if offered:
        offered["z_pt"] = partial(_nano_z, chunk, level)
    return offered


def _leptons(chunk: Chunk, level: LevelName, least_pt: float | None) -> Particles:
    lists = nanoaod.leptons(chunk, level)
    if lists is None:
        return Particles(np.zeros((4, 0)), np.zeros(0), np.zeros(len(chunk), dtype=np.int64))
    found = Particles.of(lists)[0]
    return found.where(leptons.is_hard_lepton(found, least_pt))


def _nano_z(chunk: Chunk, level: LevelName) -> dict[str, Array]:
    invisible = np.asarray(nanoaod.missing_pt(chunk, level), dtype=np.float64)
    found = _leptons(chunk, level, leptons.SOFTEST_FROM_Z)
    return {"z_pt": leptons.z_pt(found, np.ones(len(found.pid), dtype=bool), invisible)}


def _eta_phi(momenta: Array) -> Array:
    vectors = as_vectors(momenta)
    return np.stack([vectors.eta, vectors.phi])


def _choose(chunk: Chunk, level: LevelName, jets: Jets) -> tuple[Array, Array, Array]:
    """The index and four-momentum of each event's chosen stored jet, and which events are broken."""
    lists = nanoaod.jets(chunk, level)
    # Each jet's index rides in the place of a PDG code, through the removal of unusable jets.
    stored, broken = Particles.of(ak.with_field(lists, ak.local_index(lists), "pid"))
    hard = _leptons(chunk, level, jets.lepton_pt)
    jet, lepton = hard.pairs(stored.event)
    inside = distance(_eta_phi(stored.momenta)[:, jet], _eta_phi(hard.momenta)[:, lepton]) < leptons.CONE
    is_lepton = inside & (hard.pt[lepton] * (1 + jets.lepton_isolation) >= stored.pt[jet])
    score = in_acceptance(stored, jets)
    score[jet[is_lepton]] = -np.inf
    if level == "gen" and jets.pairing == "nearest":
        index, partner, _ = _choose(chunk, "reco", jets)
        with np.errstate(all="ignore"):
            apart = distance(_eta_phi(stored.momenta), _eta_phi(partner)[:, stored.event])
        near = np.where((apart < jets.match_radius) & (score > -np.inf), -apart, -np.inf)
        score = np.where((index >= 0)[stored.event], near, score)
    best = stored.best(score)
    momenta = np.hstack([stored.momenta, np.zeros((4, 1))])[:, best]
    return np.append(stored.pid, -1).astype(np.int64)[best], momenta, broken


def _jet_index(chunk: Chunk, level: LevelName, jets: Jets) -> dict[str, Array]:
    index, _, broken = _choose(chunk, level, jets)
    return substructure.spoil({"jet_index": index, "has_jet": index >= 0}, broken)


def _stored_jet(chunk: Chunk, level: LevelName, jets: Jets) -> dict[str, Array]:
    index, _, broken = _choose(chunk, level, jets)
    columns: dict[str, Array] = {"has_jet": index >= 0}
    leaves = {"pt": "pt", "eta": "eta", "phi": "phi", "m": "mass", "M": "nConstituents"}
    for name, leaf in leaves.items():
        if (branch := f"{nanoaod.JETS[level]}_{leaf}") in chunk:
            lists = chunk[branch]
            chosen = ak.sum(lists[ak.local_index(lists) == index], axis=1)
            columns[name] = np.asarray(chosen, dtype=np.float64)
    return substructure.spoil(columns | {"m": np.maximum(columns["m"], 0.0)}, broken)


def _linked_jet(chunk: Chunk, level: LevelName, jets: Jets) -> tuple[Particles, Mask]:
    index, _, broken = _choose(chunk, level, jets)
    jet, member = (chunk[name] for name in nanoaod.links(chunk, level) or ())
    own = member[(jet == index) & (member >= 0)]
    # Jets with charged-hadron subtraction carry this branch; the others are PUPPI jets.
    lists = nanoaod.candidates(chunk, level, puppi="Jet_puId" not in chunk)
    found, spoilt = Particles.of(lists[own])
    return found, broken | spoilt
