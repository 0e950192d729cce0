"""The observables of one jet an event, from its constituents."""

from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.jets import Jets
from ran_hep.observables import clustering
from ran_hep.observables.constituents import needs, quantities
from ran_hep.observables.leptons import dressed_leptons
from ran_hep.observables.particles import (
    Particles,
    as_vectors,
    direction,
    distance,
    mass_squared,
    spelling,
    transverse,
)

LNRHO_FLOOR = -14.0
KINEMATICS = ("pt", "eta", "phi", "m")
JET_NAMES = (*KINEMATICS, "M", "w", "tau21", "zg", "lnrho")
CONSTITUENT_NAMES = ("n_charged", "n_photons", "charged_fraction", "ptd", "lha", "thrust", "jet_charge")


def soft_drop(constituents: Particles, jets: Jets) -> tuple[Array, Array]:
    """z_g and the groomed squared mass; both 0 where no splitting passes.

    All jets walk down fastjet's Cambridge/Aachen trees together, one splitting a step.
    """
    momenta, first_child, node = clustering.cambridge_tree(constituents)
    zg, groomed = np.zeros((2, len(node)))
    walking = np.arange(len(node))
    while (splits := first_child[node] >= 0).any():
        walking, node = walking[splits], node[splits]
        first, second = momenta[:, first_child[node]], momenta[:, node - 1]
        pts = transverse(first), transverse(second)
        share = np.minimum(*pts) / (pts[0] + pts[1])
        threshold: Any = jets.z_cut
        if jets.beta:
            with np.errstate(divide="ignore"):
                angle = distance(direction(first), direction(second)) / jets.radius
                threshold = jets.z_cut * angle**jets.beta
        passes = share > threshold
        zg[walking[passes]] = share[passes]
        groomed[walking[passes]] = mass_squared(momenta[:, node[passes]])
        harder = np.where(pts[0] > pts[1], first_child[node], node - 1)
        walking, node = walking[~passes], harder[~passes]
    return zg, groomed


def _taus(constituents: Particles, jet: Array, axes: str) -> Array:
    if axes != "kt":
        return clustering.subjettiness(constituents, axes)
    own = direction(constituents.momenta)
    whole, *subjets = (
        distance(own, direction(axis)[:, constituents.event])
        for axis in (jet, *clustering.two_kt_axes(constituents))
    )
    taus = [constituents.sum(constituents.pt * apart) for apart in (whole, np.minimum(*subjets))]
    return np.where(constituents.counts > np.array([[1], [2]]), taus, 0.0)


def shapes(pt: Array, tau1: Array, tau2: Array, groomed: Array) -> dict[str, Array]:
    """w, tau21 and lnrho from unnormalised τ_N and the groomed squared mass."""
    with np.errstate(all="ignore"):
        return {
            "w": tau1 / pt,
            "tau21": np.where(tau1 == 0, 0.0, tau2 / tau1),
            "lnrho": np.maximum(np.log(groomed / pt**2), LNRHO_FLOOR),
        }


def measure(constituents: Particles, jets: Jets) -> dict[str, Array]:
    """Every jet observable and `has_jet`; zeros for events without constituents."""
    has_jet = constituents.counts > 0
    columns = {name: np.zeros(len(has_jet)) for name in JET_NAMES}
    if has_jet.any():
        packed = Particles(constituents.momenta, constituents.pid, constituents.counts[has_jet])
        jet = packed.total()
        vectors = as_vectors(jet)
        with np.errstate(all="ignore"):
            values = {name: np.asarray(getattr(vectors, name)) for name in ("pt", "eta", "phi")}
            values |= {"m": np.sqrt(mass_squared(jet)), "M": packed.counts}
        values["zg"], groomed = soft_drop(packed, jets)
        tau1, tau2 = _taus(packed, jet, jets.axes)
        for name, column in (values | shapes(values["pt"], tau1, tau2, groomed)).items():
            columns[name][has_jet] = column
    return columns | {"has_jet": has_jet}


def spoil(columns: dict[str, Array], broken: Array) -> dict[str, Array]:
    """Set events with a non-finite particle to NaN, so that they are counted as broken."""
    spoilt = {name: np.where(broken, np.nan, values) for name, values in columns.items()}
    return spoilt | {"has_jet": columns["has_jet"] | broken}


def leading_constituents(particles: Particles, jets: Jets) -> Particles:
    """Cluster events without invisible particles and isolated leptons, and give the leading jets."""
    *_, leptonic = dressed_leptons(particles, jets.lepton_pt, jets.lepton_isolation)
    return clustering.leading_jet(particles.where(~particles.is_invisible & ~leptonic), jets)


def jet_observables(particles: Any, **settings: Any) -> ak.Array:
    """Cluster each event's particles, and compute the observables of its leading jet.

    Args:
        particles: A list for each event, with the fields pt, eta, phi and mass, or px, py, pz and E.
            With a field `pid` or `pdgId`, invisible particles and isolated leptons are left out.
        **settings: The keys of a card's `jets` section.

    Returns:
        An awkward array with a record for each event. Where `has_jet` is false, the other fields are None.
        `n_photons` needs the ids; `n_charged`, `charged_fraction` and `jet_charge` need a field `charge`.

    Example:
        >>> event = [{"pt": 90.0, "eta": 0.0, "phi": 0.0}, {"pt": 30.0, "eta": 0.2, "phi": 0.0}]
        >>> jet = ran_hep.jet_observables([event])[0]
        >>> int(jet.M), round(float(jet.zg), 2)
        (2, 0.25)
    """
    lists = ak.Array(particles)
    jets = Jets.parse(settings, "jet_observables")
    unpacked, broken = Particles.of(lists)
    constituents = leading_constituents(unpacked, jets)
    further = quantities(constituents, jets.radius)
    known = [name for name in CONSTITUENT_NAMES if all(spelling(lists, each) for each in needs(name))]
    columns = spoil(measure(constituents, jets) | {name: further[name] for name in known}, broken)
    has_jet = columns.pop("has_jet")
    columns["M"] = np.nan_to_num(columns["M"]).astype(np.int64)
    masked = {name: ak.mask(values, has_jet) for name, values in columns.items()}
    return ak.zip(masked | {"has_jet": has_jet}, depth_limit=1)
