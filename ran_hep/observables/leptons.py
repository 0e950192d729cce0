"""Hard isolated leptons, which are not jets, and the Z boson that they or neutrinos come from."""

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.observables.particles import Particles, direction, distance, mass_squared

CONE = 0.4
_DRESSING = 0.1
_Z_MASS = 91.1876
_LIGHTEST_Z = 12.0
_HARDEST_FROM_Z = 20.0
SOFTEST_FROM_Z = 3.0  # a fast Z often throws one lepton backwards


def is_hard_lepton(particles: Particles, least_pt: float | None) -> Mask:
    """Which particles are electrons or muons above a p_T. None means that none is."""
    return np.isin(np.abs(particles.pid), (11, 13)) & (particles.pt > (least_pt or np.inf))


def dressed_leptons(
    particles: Particles, least_pt: float | None, isolation: float
) -> tuple[Particles, Mask, Mask]:
    """The leptons with their photons, which are isolated, and which particles make those up.

    Other leptons do not count against isolation: those of a fast Z lie close together.
    """
    hard = is_hard_lepton(particles, least_pt)
    places = np.flatnonzero(hard)
    lepton, other = particles.pairs(particles.event[places])
    apart = distance(
        direction(particles.momenta[:, places])[:, lepton], direction(particles.momenta[:, other])
    )
    photon = (particles.pid[other] == 22) & (apart < _DRESSING)
    # A photon close to two leptons dresses the first.
    dresses = np.flatnonzero(photon)[np.unique(other[photon], return_index=True)[1]]
    dressed = particles.momenta[:, places]
    np.add.at(dressed.T, lepton[dresses], particles.momenta[:, other[dresses]].T)
    near = (apart < CONE) & ~photon & ~hard[other] & ~particles.is_invisible[other]
    activity = np.bincount(lepton[near], particles.pt[other[near]], len(places))
    isolated = activity <= isolation * particles.pt[places]
    used = np.zeros(len(hard), dtype=bool)
    used[places[isolated]] = True
    used[other[photon & isolated[lepton]]] = True
    leptons = Particles(dressed, particles.pid[places], particles.where(hard).counts)
    return leptons, isolated, used


def z_pt(leptons: Particles, isolated: Mask, invisible: Array) -> Array:
    """The p_T of the lepton pair nearest the Z's mass; without a pair, the invisible p_T.

    One of the two must be hard and isolated; the other may well lie in a jet.
    """
    prompt = isolated & (leptons.pt > _HARDEST_FROM_Z)
    first, second = leptons.pairs(leptons.event)
    opposite = (leptons.pid[first] > 0) & (leptons.pid[first] == -leptons.pid[second])
    opposite &= prompt[first] | prompt[second]
    first, second = first[opposite], second[opposite]
    counts = np.bincount(leptons.event[first], minlength=len(leptons.counts))
    pairs = Particles(leptons.momenta[:, first] + leptons.momenta[:, second], first * 0, counts)
    mass = np.sqrt(mass_squared(pairs.momenta))
    best = pairs.best(np.where(mass > _LIGHTEST_Z, -np.abs(mass - _Z_MASS), -np.inf))
    return np.where(best >= 0, np.append(pairs.pt, 0.0)[best], invisible)
