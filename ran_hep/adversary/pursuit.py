"""Projection pursuit: the linear combination of features along which the data have a peak or a dip.

Narrow structure shows only within a small angle of its own direction, so gradients alone do not find it.
Many directions are tried first, simple ones and random ones, and the best are refined by Newton steps.
"""

from collections.abc import Container, Iterator
from functools import partial
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from ran_hep import constants
from ran_hep.adversary.candidates import BINS, Candidate, bump, filters
from ran_hep.adversary.pool import Pool
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived, Term

_REACH = 4.0  # standard deviations to either side that the bins cover
_WIDTHS = (1.6, 3.5)  # of the bumps that are tried, in bins


class _Peak(NamedTuple):
    """A bump along a unit vector among whitened inputs, and its significance."""

    direction: Array
    centre: float
    width: float
    pull: float = 0.0


def linear_terms(typical: Array, angles: Container[int], *, logs: bool) -> list[Term]:
    """The standardised features that are no angles. With `logs`, positive ones enter as their logarithms."""
    terms = []
    for column, values in enumerate(typical.T):
        low, high = np.quantile(values, [0.001, 0.999])
        if column not in angles and high > low:
            nodes = heights = np.array([low - (high - low) / 2, high + (high - low) / 2])
            if logs and low > 0:
                nodes = np.geomspace(low / 2, 2 * high, 40)
                heights = np.log(nodes)
            found = np.interp(values, nodes, heights)
            terms.append(Term(column, nodes, (heights - found.mean()) / found.std()))
    return terms


def weighted_sum(terms: list[Term], coefficients: Array) -> Derived:
    """Σ coefficient·term, as a derived feature."""
    scaled = zip(terms, coefficients, strict=True)
    return Derived("sum", [Term(x.column, x.nodes, c * np.asarray(x.values)) for x, c in scaled])


def sums(pool: Pool, rng: np.random.Generator) -> list[Candidate]:
    """Combinations of the features, and of their logarithms if several are positive and skewed."""
    plain, logs = (linear_terms(pool.typical, pool.periods, logs=each) for each in (False, True))
    bent = sum(
        np.corrcoef(a(pool.typical), b(pool.typical))[0, 1] < 0.98 for a, b in zip(plain, logs, strict=True)
    )
    spaces = [plain, logs] if bent > 1 else [plain] if len(plain) > 1 else []
    return [x for terms in spaces for x in _pursued(pool, terms, constants.DIRECTIONS // len(spaces), rng)]


def _simple_directions(count: int) -> Iterator[Array]:
    """The sum of all features; then combinations of two; then sums and differences of ever more."""
    yield np.ones(count)
    for size in range(2, count + 1):
        ratios = (1, -1) if size > 2 else (1, -1, 0.45, -0.45, 2.2, -2.2)
        for chosen in combinations(range(count), size):
            yield from (np.bincount(chosen, (1, *each), count) for each in product(ratios, repeat=size - 1))


def _pursued(pool: Pool, terms: list[Term], most: int, rng: np.random.Generator) -> list[Candidate]:
    """The best bump along the sum of all terms, along any simple direction, and along any direction at all.

    The more is tried, the higher the best bump that noise gives. So each of the three has a candidate.
    """
    variances, axes = np.linalg.eigh(np.cov([term(pool.typical) for term in terms]))
    white = axes / np.sqrt(np.abs(variances) + 1e-3) @ axes.T

    def inputs_of(events: Pool) -> Array:
        return np.asarray(white @ [term(events.features) for term in terms], np.float32)

    def sharpened(peak: _Peak, events: Pool) -> Derived:
        inputs = inputs_of(events)
        tried = (
            _refined(events, inputs, peak._replace(width=peak.width * by, pull=0)) for by in (0.6, 1, 1.6)
        )
        return weighted_sum(terms, max(tried, key=_strength).direction @ white)

    def candidate(peak: _Peak) -> Candidate:
        feature = weighted_sum(terms, peak.direction @ white)
        return Candidate(
            feature,
            lambda x: np.sign(peak.pull) * bump((feature(x) - peak.centre) / peak.width),
            partial(sharpened, peak),
        )

    most = min(most, 4 ** len(terms), len(pool.weights) // 20)  # few events cannot show a narrow peak
    simple = np.array(list(islice(_simple_directions(len(terms)), most // 2)))
    # Features of like spread may share a unit, as momenta do, and are then added in that unit.
    spreads = np.array(
        [np.ptp(x.nodes if len(x.nodes) == 2 else np.log(x.nodes)) / np.ptp(x.values) for x in terms]
    )
    simple = simple * spreads if spreads.max() < 5 * spreads.min() else simple
    directions = np.vstack([simple @ np.linalg.inv(white), rng.normal(size=(most - len(simple), len(terms)))])
    inputs = inputs_of(pool)
    peaks = list(_screened(pool, inputs, directions / np.linalg.norm(directions, axis=1, keepdims=True)))
    starts = sorted(peaks, key=_strength, reverse=True)[: constants.REFINED_DIRECTIONS]
    tiers = (
        peaks[:1],
        peaks[1 : len(simple)],
        [_refined(pool, inputs, each._replace(pull=0)) for each in starts],
    )
    return [candidate(max(each, key=_strength)) for each in tiers]


def _strength(peak: _Peak) -> float:
    return abs(peak.pull)


def _screened(pool: Pool, inputs: Array, directions: Array) -> Iterator[_Peak]:
    """The strongest bump in a histogram along each of some `directions`, (directions, inputs)."""
    scale = BINS / (2 * _REACH)
    few = len(pool.typical)
    differences, variances = np.empty((2, len(directions), BINS))
    for k, direction in enumerate((scale * directions).astype(np.float32)):
        bins = (direction @ inputs + BINS / 2).clip(0, BINS - 1).astype(np.intp)
        differences[k] = np.bincount(bins, pool.weights, BINS)
        variances[k] = np.bincount(bins[:few], pool.variances[:few], BINS)
    # The variances come from few events. One more in each bin keeps an empty tail from looking precise.
    variances = (variances + pool.variances.mean()) * len(pool.weights) / few
    places, tests = filters(_WIDTHS)
    for direction, pulls in zip(
        directions, differences @ tests.T / np.sqrt(variances @ tests.T**2), strict=True
    ):
        best = np.abs(pulls).argmax()
        centre, width = places[best]
        yield _Peak(direction, (centre + 0.5) / scale - _REACH, width / scale, pulls[best])


def _refined(pool: Pool, inputs: Array, best: _Peak) -> _Peak:
    """Move a bump's direction and centre by Gauss–Newton steps, none longer than its width.

    The model is that the two densities differ by a multiple of T(u), with u = (direction·x − centre)/width.
    """
    weights, variances = pool.weights.astype(np.float32), pool.variances.astype(np.float32)
    direction, centre, width, _ = best
    for _ in range(constants.REFINING_STEPS):
        offsets = (direction.astype(np.float32) @ inputs - np.float32(centre)) / np.float32(width)
        offsets = offsets.clip(-9, 9)  # further out, the exponential would underflow, which is slow
        narrow, wide = np.exp(offsets**2 / -2), np.exp(offsets**2 / -18) / 3
        test, slope = narrow - wide, offsets * (wide / 9 - narrow)
        difference, variance = float(test @ weights), float(test**2 @ variances) + 1e-300
        if abs(pull := difference / variance**0.5) > abs(best.pull):
            best = _Peak(direction, centre, width, pull)
        length = width * variance / (difference * float(slope**2 @ variances) + 1e-100)
        gradient = (inputs @ (slope * weights)).astype(float)
        step = length * (gradient - direction * (direction @ gradient))
        direction = direction + step * min(1, width / (np.linalg.norm(step) + 1e-30))
        direction /= np.linalg.norm(direction)
        centre -= np.clip(length * float(slope @ weights), -width, width)
    return best
