"""Test what is assumed of a file's particles against the jets that the file stores.

A failed test is an error, which neither a worker process nor the cache can swallow.
"""

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError
from ran_hep.observables.particles import Particles, direction, distance
from ran_hep.read.chunk import Chunk, VariedChunk

SKIP = "If that is intended, set 'jets: {check: false}'."
EXACT = 0.8  # the least share of a stored jet's p_T, by kind of jet
CORRECTED = 0.7
OTHER_LEVEL = 0.4
_EVENTS = 300
SOFTEST = 20.0
_CONE = 0.8  # the stored jets' radius may be unknown
_WIDEST = 1.5
_ALL = 0.99
_LONE = 0.6


def as_stored(chunk: Chunk) -> Chunk:
    """A chunk before any variation. Only there must the particles add up to the stored jets."""
    return as_stored(chunk.original) if isinstance(chunk, VariedChunk) else chunk


def common(faulty: Mask) -> bool:
    """Whether too many cases are faulty for chance."""
    return bool(faulty.sum() >= 3 and faulty.mean() > 1 / 3)


def near(particles: Particles, stored: Particles, radius: float) -> tuple[Particles, Particles]:
    """The hard stored jets of a sample of events; and, as one event for each, the particles around it."""
    step = max(len(stored.counts) // _EVENTS, 1)
    stored = stored.where((stored.event % step == 0) & (stored.pt > SOFTEST))
    particles = particles.where(particles.event % step == 0)
    jet, member = particles.pairs(stored.event)
    inside = distance(direction(stored.momenta)[:, jet], direction(particles.momenta)[:, member]) < radius
    jet, member = jet[inside], member[inside]
    counts = np.bincount(jet, minlength=len(stored.pid))
    return stored, Particles(particles.momenta[:, member], particles.pid[member], counts)


def _is_lone(particles: Particles) -> Mask:
    """Which particles can be a jet by themselves."""
    return np.asarray(np.isin(np.abs(particles.pid), (11, 13, 22)) | particles.is_invisible)


def _chosen(values: Array, stored: Particles, eligible: Mask, score: Array) -> Array:
    """The value of the best eligible jet, in each event that has one."""
    best = stored.best(np.where(eligible, score, -np.inf))
    return np.asarray(values[best[best >= 0]])


def require_whole(
    particles: Particles, broken: Mask, stored: Particles, least: float, names: tuple[str, str], remedy: str
) -> None:
    """Refuse particles that do not make up the stored jets.

    One nearly whole jet clears an event, since a skim may keep the leading jet alone, at another radius.
    An event with hadrons far from that jet is no such skim, and must hold all of an exact jet.
    A jet that is one lepton, photon or invisible particle does not count: filters keep those.
    """
    stored = stored.where(~broken[stored.event])
    hard, around = near(particles, stored, _CONE)
    hadronic = around.sum(_is_lone(around) & (around.pt > _LONE * hard.pt[around.event])) == 0
    share = around.sum(around.pt) / hard.pt
    tests = [(_chosen(share, hard, hadronic, share), least)]
    if least == EXACT:
        wide = near(particles, stored, _WIDEST)[1]
        further = particles.sum(~_is_lone(particles))[hard.event] > wide.sum(~_is_lone(wide))
        kept = hadronic & further & (share > OTHER_LEVEL)
        tests.append((_chosen(wide.sum(wide.pt) / hard.pt, hard, kept, hard.pt), _ALL))
    for shares, needed in tests:
        if common(short := shares < needed):
            raise InputError(
                f"{names[0]} lacks particles of the jets: in {short.sum()} of {len(short)} events tested, it "
                f"holds about {np.median(shares[short]):.0%} of the p_T of the jets in {names[1]}. "
                f"{remedy} {SKIP}"
            )
