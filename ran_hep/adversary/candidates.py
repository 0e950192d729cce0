"""Derived features along which the data seem to differ from their model, each with a test of that.

Each search sees one half of the events. Its significances only rank what it tried: a candidate is judged on
the other half.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations, combinations_with_replacement

import numpy as np

from ran_hep import constants
from ran_hep.adversary.pool import Pool
from ran_hep.arrays import Array
from ran_hep.basis.derived import OF_PAIRS, OF_SYSTEMS, Derived, Term, four_vector, kinematics
from ran_hep.large.chunks import blocks
from ran_hep.problem.statistics import bin_numbers

BINS = 64  # along one derived feature


@dataclass(frozen=True)
class Candidate:
    """A derived `feature`, and a `test` function of the features in which the data seem to exceed the model.

    Once it is confirmed, `sharpened` fits its direction or its edges to all events.
    """

    feature: Derived
    test: Callable[[Array], Array]
    sharpened: Callable[[Pool], Derived] | None = None


def bump(offsets: Array) -> Array:
    """A unit Gaussian less a wide one of equal area. It ignores smooth trends, which the fit has followed."""
    squares = -0.5 * np.square(offsets)
    return np.asarray(np.exp(squares) - np.exp(squares / 9) / 3)


@cache
def filters(widths: tuple[float, ...]) -> tuple[Array, Array]:
    """Bumps of these widths all along `BINS` bins: their centres and widths, (tests, 2), and their values."""
    places = np.array([(c, w) for w in widths for c in np.arange(0, BINS - 0.9, max(w * 0.75, 1))])
    return places, bump((np.arange(BINS) - places[:, :1]) / places[:, 1:])


def _profiles(pool: Pool, tried: Iterator[tuple[Derived, Array]], count: int) -> list[Candidate]:
    """The best of some features, given with their values, by a slope or a bump in bins of equal content."""
    tests = filters((0.7, 1.5, 3, 6, 12))[1]
    tests = np.vstack([tests, np.linspace(-1, 1, BINS)])
    tests = tests - tests.mean(1, keepdims=True)
    found = []
    for feature, values in tried:
        edges = np.quantile(values[: len(pool.typical)], np.arange(1, BINS) / BINS)
        sums, variances = pool.histogram(bin_numbers(edges, values), BINS)
        errors = np.sqrt(tests**2 @ variances + 1e-300)
        pulls = tests @ sums / errors
        # All strong tests count, so that a wave or a peak beside a dip is confirmed as a whole.
        strong = np.where(np.abs(pulls) > 0.8 * np.abs(pulls).max(), pulls, 0)
        shape = strong / errors @ tests
        found.append((np.abs(pulls).max(), Candidate(feature, partial(_binned, feature, edges, shape))))
    return [each for _, each in sorted(found, key=lambda each: -each[0])[:count]]


def _binned(feature: Derived, edges: Array, shape: Array, features: Array) -> Array:
    return np.asarray(shape[bin_numbers(edges, feature(features))])


def systems(vectors: Sequence[Sequence[int]]) -> list[Derived]:
    """The quantities of all pairs and triples of some four-vectors, and those of all of them together."""
    sizes = sorted({2, 3, len(vectors)} - {0, 1})
    groups = [group for size in sizes for group in combinations(vectors, size)]
    return [Derived(k, vectors=g) for g in groups for k in OF_SYSTEMS | (OF_PAIRS if len(g) == 2 else {})]


def of_vectors(pool: Pool, vectors: Sequence[Sequence[int]], known: Sequence[Derived]) -> list[Candidate]:
    """Masses, momenta, angles and distances that are not `known` yet."""
    made = {each: four_vector(pool.features, each).to_xyzt() for each in vectors}
    tried = (
        (x, kinematics(x.kind, [made[v] for v in x.vectors])) for x in systems(vectors) if x not in known
    )
    return _profiles(pool, tried, 4)


def of_angles(pool: Pool) -> list[Candidate]:
    """The best sum or difference of two angles, in turns."""

    def turns(column: int, sign: int) -> Term:
        return Term(column, (0, pool.periods[column]), (0, sign), pool.periods[column])

    pairs = combinations(pool.periods, 2)
    tried = [Derived("sum", [turns(a, 1), turns(b, sign)], period=1.0) for a, b in pairs for sign in (-1, 1)]
    return _profiles(pool, ((each, each(pool.features)) for each in tried), 1)


def _centred(pool: Pool, column: int) -> list[Term]:
    """A feature about its median in standard deviations, or the cosine and the sine of an angle."""
    if period := pool.periods.get(column):
        turn = np.linspace(0, 1, 33)
        return [Term(column, period * turn, 1.4 * f(2 * np.pi * turn), period) for f in (np.cos, np.sin)]
    values = pool.typical[:, column]
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
    if not low < middle < high:  # a flag or a small count
        low, middle, high = values.mean() + values.std() * np.array([-1, 0, 1])
    return [Term(column, middle + np.array([-2, 2]) * (high - low), (-4, 4))] if high > low else []


def products(pool: Pool) -> list[Candidate]:
    """The best product of three features, and that of four. A feature may stand in one more than once."""
    terms = [term for k in range(pool.features.shape[1]) for term in _centred(pool, k)]
    terms = terms[: constants.MOST_SEARCHED]
    if len({term.column for term in terms}) < 2:
        return []
    signs = _signs(terms, pool.features).astype(np.float32)
    pairs = np.array(list(combinations_with_replacement(range(len(terms)), 2)))
    weights = pool.weights.astype(np.float32)
    sums = np.zeros((len(pairs), len(terms) + len(pairs)))
    variances = np.zeros_like(sums)
    means = (signs @ signs.T / len(weights))[tuple(pairs.T)]
    for number, rows in enumerate(blocks(len(weights))):
        left = signs[pairs[:, 0], rows] * signs[pairs[:, 1], rows] - means[:, None]
        right = np.vstack([signs[:, rows], left])
        sums += left * weights[rows] @ right.T
        if number < 3:  # enough to rank them
            variances += left**2 * pool.variances[rows].astype(np.float32) @ right.T**2
    pulls = sums / np.sqrt(variances + 1e-3 * variances.mean())
    found = []
    for part, others in (
        (pulls[:, : len(terms)], np.arange(len(terms))[:, None]),
        (pulls[:, len(terms) :], pairs),
    ):
        first, second = np.unravel_index(np.abs(part).argmax(), part.shape)
        own = [terms[k] for k in (*pairs[first], *others[second])]
        test = partial(_product, own, np.sign(part[first, second]))
        found.append(Candidate(Derived("product", own), test))
    return found


def _signs(terms: Sequence[Term], features: Array) -> Array:
    """Softened signs, whose product has no long tails and so makes a sharper test than the product itself."""
    return np.asarray(np.tanh([term(features) for term in terms]))


def _product(terms: Sequence[Term], sign: float, features: Array) -> Array:
    return np.asarray(sign * _signs(terms, features).prod(0))
