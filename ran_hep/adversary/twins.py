"""The particle-level twin of a derived detector-level feature, from the simulation's pairs of events."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ran_hep.adversary.pursuit import linear_terms, weighted_sum
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived, DerivedPair, Term, extended_periods
from ran_hep.basis.placement import paired_events
from ran_hep.problem.problem import Problem

_EVENTS = 20_000


def twin(problem: Problem, known: DerivedPair, feature: Derived) -> Derived:
    """The particle-level function that a detector-level `feature` measures. Both may use `known` ones."""
    if feature.vectors:
        partners = dict(zip(problem.vectors[1], problem.vectors[0], strict=True))
        return replace(feature, vectors=tuple(partners[tuple(each)] for each in feature.vectors))
    gen, reco = paired_events(problem, known, _EVENTS)
    periods = extended_periods(problem.periods[0], problem.gen.shape[1], known[0])
    ranks = _centred_ranks(gen)
    moved = replace(feature, terms=[_moved(term, gen, ranks, reco, periods) for term in feature.terms])
    if feature.kind != "sum" or feature.period:
        return moved
    # The levels may have unlike features, so a sum is also regressed on all those of the particle level.
    values = feature(reco)
    options = [moved]
    for terms in filter(None, (linear_terms(gen, periods, logs=each) for each in (False, True))):
        inputs = np.transpose([term(gen) for term in terms])
        options.append(weighted_sum(terms, np.linalg.lstsq(inputs, values - values.mean())[0]))
    return max(options, key=lambda each: np.cov(each(gen), values)[0, 1] / (each(gen).std() + 1e-300))


def _centred_ranks(values: Array) -> Array:
    from scipy.stats import rankdata  # takes a tenth of the time that a run needs to start

    return np.asarray(rankdata(values, axis=0) - (len(values) + 1) / 2)


def _moved(term: Term, gen: Array, ranks: Array, reco: Array, periods: Mapping[int, float]) -> Term:
    """A term on the particle-level column that its own column measures best. `ranks` are those of `gen`."""
    own = reco[:, term.column]
    if term.period and periods:
        differences = {k: own / term.period - gen[:, k] / period for k, period in periods.items()}
        turns = {k: np.exp(2j * np.pi * each).mean() for k, each in differences.items()}
        column = max(turns, key=lambda k: abs(turns[k]))
        nodes = np.asarray(term.nodes) / term.period - np.angle(turns[column]) / (2 * np.pi)
        return Term(column, nodes * periods[column], term.values, periods[column])
    correlations = _centred_ranks(own) @ ranks / (np.linalg.norm(ranks, axis=0) + 1e-300)
    column = int(np.abs(correlations).argmax())
    # The mean response, as a straight line through the bulk of the events.
    bulk = np.abs(ranks[:, column]) <= 0.49 * len(own)
    true, seen = gen[bulk, column], own[bulk]
    slope = np.cov(true, seen, ddof=0)[0, 1] / (true.var() + 1e-300)
    order = slice(None, None, 1 if slope >= 0 else -1)
    nodes = true.mean() + (np.asarray(term.nodes) - seen.mean()) / (slope or 1.0)
    return Term(column, nodes[order], np.asarray(term.values)[order])
