"""Boxes and corners in two or three features, in which the data differ beyond what each shows alone."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ran_hep import constants
from ran_hep.adversary.candidates import Candidate
from ran_hep.adversary.pool import FINE, Pool
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived, Term

# The search uses eight coarse bins, which are thinner in the tails. These are their ends among the fine bins.
_COARSE = np.array([0, 4, 12, 24, 40, 56, 68, 76, FINE])
_COARSE_OF_ANGLES = np.arange(0, FINE + 1, FINE // 8)
_SOFT_EDGE = 0.15  # in standard deviations: a detector smears a box's edges


@dataclass(frozen=True)
class _Side:
    """The `ranges` [first, stop) of fine bins that are tried along one column. An angle's may pass its end.

    All ranges start and stop at some of the `ends`, which part the fine bins into cells.
    """

    pool: Pool
    column: int
    ends: Array
    ranges: Array

    @classmethod
    def coarse(cls, pool: Pool, column: int) -> "_Side":
        if column in pool.periods:
            ranges = [
                (first, first + FINE // parts) for first in _COARSE_OF_ANGLES[:-1] for parts in (8, 4, 2)
            ]
            return cls(pool, column, _COARSE_OF_ANGLES, np.array(ranges))
        # Tails of every length, and windows of one, two and four bins.
        pairs = [(a, b) for a, b in combinations(range(9), 2) if (a == 0) != (b == 8) or b - a in {1, 2, 4}]
        return cls(pool, column, _COARSE, _COARSE[pairs])

    @classmethod
    def near(cls, pool: Pool, column: int, bounds: Array, reach: int) -> "_Side":
        """The ranges whose ends lie within `reach` fine bins of some `bounds`. An open end stays open."""
        angle = column in pool.periods
        firsts, stops = (np.arange(x - reach, x + reach + 1) if angle or x % FINE else [x] for x in bounds)
        pairs = np.array(
            [(a, b) for a in firsts for b in stops if 0 < b - a < FINE and (angle or 0 <= a < b <= FINE)]
        )
        pairs -= pairs[:, :1] // FINE * FINE
        return cls(pool, column, np.unique([0, FINE, *(pairs % FINE).ravel()]), pairs)

    @cached_property
    def cells(self) -> Array:
        """Each event's cell."""
        return np.repeat(np.arange(len(self.ends) - 1), np.diff(self.ends))[self.pool.bins[:, self.column]]

    @cached_property
    def inside(self) -> Array:
        """1 for the cells in each range, (ranges, cells)."""
        return np.asarray(1.0 * ((self.ends[:-1] - self.ranges[:, :1]) % FINE < np.diff(self.ranges)))

    @cached_property
    def odds(self) -> Array:
        """For each range, the share of the events outside it over that inside."""
        variances = self.pool.histogram(self.cells, len(self.ends) - 1)[1]
        return np.asarray(1 / (self.inside @ variances / variances.sum() + 1e-12) - 1)


class Box(NamedTuple):
    """The `strength` of a difference in standard deviations, its `sign`, and its fine bins by column."""

    strength: float
    sign: float
    bounds: dict[int, Array]


def _best(*sides: _Side) -> Box:
    shape = [len(each.ends) - 1 for each in sides]
    cells = sides[0].cells
    for side, length in zip(sides[1:], shape[1:], strict=True):
        cells = cells * length + side.cells
    table = sides[0].pool.histogram(cells, int(np.prod(shape))).reshape(2, *shape)
    for side in sides:
        table = np.tensordot(table, side.inside, (1, 1))
    # The pool has lost what each feature shows alone. Of a box in independent features, that is this share.
    odds = np.broadcast_arrays(*np.ix_(*(each.odds for each in sides)))
    lost = (1 + np.sum(odds, 0)) / np.prod(np.add(odds, 1), 0)
    pulls = table[0] / np.sqrt(table[1] * (1 - lost).clip(min=0.2) + 1e-300)
    place = np.unravel_index(np.abs(pulls).argmax(), pulls.shape)
    bounds = {side.column: side.ranges[k] for side, k in zip(sides, place, strict=True)}
    return Box(float(abs(pulls[place])), float(np.sign(pulls[place])), bounds)


def hinted_pairs(pool: Pool, columns: int) -> list[tuple[float, tuple[int, ...]]]:
    """The pairs among the first `columns` features whose best box hints at a difference, with its strength.

    Strongly correlated pairs are left out: most of a grid over them would be nearly empty.
    """
    ranks = pool.bins[: len(pool.typical)] - pool.bins[: len(pool.typical)].mean(0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    apart = np.abs(ranks.T @ ranks) < constants.CORRELATED
    found = ((box.strength, tuple(box.bounds)) for box in _ranked(pool)[0] if box.strength > constants.HINT)
    return [(strength, pair) for strength, pair in found if max(pair) < columns and apart[pair]]


def _ranked(pool: Pool) -> tuple[list[Box], list[_Side]]:
    sides = [_Side.coarse(pool, k) for k in range(min(len(pool.edges), constants.MOST_SEARCHED))]
    return sorted((_best(*pair) for pair in combinations(sides, 2)), key=lambda box: -box.strength), sides


def boxes(pool: Pool) -> list[Candidate]:
    """The best box in two features, and in three. Of many triples, those with a strong pair are tried."""
    pairs, sides = _ranked(pool)
    triples = {
        tuple(sorted({*x.bounds, k})): 0 for x in pairs for k in range(len(sides)) if k not in x.bounds
    }
    tried = (_best(*(sides[k] for k in each)) for each in list(triples)[: constants.MOST_TRIPLES])
    found = pairs[:1] + sorted(tried, key=lambda box: -box.strength)[:1]
    features = [_feature(pool, box) for box in found]
    return [
        Candidate(feature, partial(_within, feature, box.sign), partial(_sharpened, box))
        for feature, box in zip(features, found, strict=True)
    ]


def _within(feature: Derived, sign: float, features: Array) -> Array:
    return np.asarray(sign * (1 + np.tanh(feature(features) / _SOFT_EDGE)) / 2)


def _sharpened(box: Box, pool: Pool) -> Derived:
    """The box with its edges fitted in fine bins, one feature at a time."""
    for column in [*box.bounds] * 2:
        box = _best(*(_Side.near(pool, k, bounds, 12 * (k == column)) for k, bounds in box.bounds.items()))
    return _feature(pool, box)


def _feature(pool: Pool, box: Box) -> Derived:
    """The distance from the box's nearest edge, in the standard deviations of that edge's feature."""
    terms = []
    for column, bounds in box.bounds.items():
        edges = pool.edges[column]
        spread = np.ptp(np.quantile(edges, [0.16, 0.84])) / 2 or 1.0
        if period := pool.periods.get(column, 0.0):
            low, high = np.r_[0, edges, period, period + edges, 2 * period][bounds]
            nodes = (low + high + period * np.array([-1, 0, 1])) / 2
        else:
            low, high = np.r_[edges[0] - 50 * spread, edges, edges[-1] + 50 * spread][bounds]
            nodes = np.array([low - 8 * spread, (low + high) / 2, high + 8 * spread])
        terms.append(Term(column, nodes, np.minimum(nodes - low, high - nodes) / spread, period))
    return Derived("box", terms)
