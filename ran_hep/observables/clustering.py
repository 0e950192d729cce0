"""The calls into fastjet."""

import warnings
from typing import Any

import awkward as ak
import fastjet
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.jets import Jets
from ran_hep.observables.particles import Particles, as_vectors, cartesian, flat

fastjet._swig.ClusterSequence.set_fastjet_banner_stream(None)  # noqa: SLF001

_MERGES_ALL = 1000.0
# fastjet takes a misspelt name for k_T without a word, so tests compare each with reference jets.
_AXES = {"kt": "KT_Axes", "wta_kt": "WTA_KT_Axes", "one_pass_kt": "OnePass_KT_Axes"}


def cluster(particles: Particles, algorithm: str, radius: float = _MERGES_ALL) -> Any:
    """The cluster sequences of all events. The default radius makes each event one jet."""
    definition = fastjet.JetDefinition(getattr(fastjet, f"{algorithm}_algorithm"), radius)
    return fastjet.ClusterSequence(particles.lists(), definition)


def in_acceptance(candidates: Particles, jets: Jets) -> Array:
    """The p_T of each jet that passes the cuts, and -inf for the others."""
    passes = candidates.pt >= jets.min_pt
    if jets.max_eta is not None:
        passes &= np.abs(as_vectors(candidates.momenta).eta) < jets.max_eta
    return np.where(passes, candidates.pt, -np.inf)


def leading_jet(particles: Particles, jets: Jets) -> Particles:
    """The constituents of each event's hardest jet; none where there is no jet."""
    if not particles.counts.any():
        return particles
    filled = np.flatnonzero(particles.counts)
    packed = Particles(particles.momenta, particles.pid, particles.counts[filled])
    members = cluster(packed, jets.algorithm, jets.radius).constituent_index(jets.min_pt)
    jet_counts = np.asarray(ak.num(members, axis=1))
    members = ak.flatten(members)
    sizes = np.asarray(ak.num(members))
    places = flat(members).astype(np.int64) + np.repeat(np.repeat(packed.starts, jet_counts), sizes)
    by_jet = Particles(particles.momenta[:, places], particles.pid[places], sizes)
    candidates = Particles(by_jet.total(), sizes * 0, jet_counts)
    leading = np.zeros(len(sizes) + 1, dtype=bool)
    leading[candidates.best(in_acceptance(candidates, jets))] = True
    keep = np.zeros(len(particles.pid), dtype=bool)
    keep[places[leading[by_jet.event]]] = True
    return particles.where(keep)


def two_kt_axes(constituents: Particles) -> Array:
    """The two exclusive k_T subjets of each jet, (2, 4, jets). A lone particle is both."""
    with warnings.catch_warnings():
        # The binding gives this warning for every algorithm, k_T included.
        warnings.filterwarnings("ignore", "dcut and exclusive jets")
        subjets = cluster(constituents, "kt").exclusive_jets_up_to(2)
    counts = np.asarray(ak.num(subjets))
    momenta = cartesian(subjets)
    ends = np.cumsum(counts)
    return np.stack([momenta[:, ends - counts], momenta[:, ends - 1]])


def subjettiness(constituents: Particles, axes: str) -> Array:
    """Unnormalised τ₁ and τ₂, (2, jets), from fastjet's N-subjettiness."""
    taus = cluster(constituents, "cambridge").njettiness("UnnormalizedMeasure", _AXES[axes], [1, 2])
    return np.asarray(taus).T


def cambridge_tree(constituents: Particles) -> tuple[Array, Array, Array]:
    """Each jet's Cambridge/Aachen tree: node momenta, each node's first child, and the roots.

    Nodes are in post-order, so a node's second child is the one before it. Leaves have child -1.
    """
    sequence = cluster(constituents, "cambridge")
    nodes = 2 * constituents.counts - 1
    steps = flat(sequence.unique_history_order()).astype(np.int64)
    steps = np.delete(steps, np.cumsum(nodes + 1) - 1)  # the last step merges with the beam
    is_leaf = steps < np.repeat(constituents.counts, nodes)
    momenta = cartesian(sequence.jets())[:, steps + np.repeat(np.cumsum(nodes) - nodes, nodes)]
    # Read as a stack program, a merge's first child is the last node before it at its own height.
    order = np.argsort(np.cumsum(np.where(is_leaf, 1, -1)), kind="stable")
    first_child = np.full(len(steps), -1)
    first_child[order[1:]] = order[:-1]
    return momenta, np.where(is_leaf, -1, first_child), np.cumsum(nodes) - 1
