"""The knots of each feature's splines: as close as the detector resolves, and far into the tails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived, extended
from ran_hep.compute import in_threads
from ran_hep.large import spill

_SORTED_EVENTS = 200_000  # place the knots
_PAIRED_EVENTS = 8000  # give a resolution to a few per cent


@dataclass(frozen=True)
class Knots:
    """Rising values of each feature, the `derived` ones last. Only an angle has a period other than 0."""

    values: Sequence[Array]
    periods: Array
    derived: Sequence[Derived] = ()

    @property
    def counts(self) -> list[int]:
        """The number of knots of each feature."""
        return [len(each) for each in self.values]

    def __call__(self, features: Array) -> Array:
        """Positions, (events, features): 2.5 is halfway between the knots 2 and 3.

        Beyond the outer knots a position stays the same, and so does a factor. Sums over particles have none.
        """
        features = extended(features[:, : len(self.values) - len(self.derived)], self.derived)
        positions = np.empty(features.shape)
        for i, (knots, period) in enumerate(zip(self.values, self.periods, strict=True)):
            values = features[:, i]
            if period:
                values = knots[0] + (values - knots[0]) % period
                knots = np.append(knots, knots[0] + period)
            positions[:, i] = np.interp(values, knots, np.arange(len(knots)))
        return positions

    @classmethod
    def place(
        cls,
        features: Array,
        weights: Array,
        periods: Mapping[int, float],
        counts: Array,
        least_share: float,
        *,
        reach: bool = False,
        derived: Sequence[Derived] = (),
    ) -> "Knots":
        """At most `counts` knots a feature. The outer ones leave `least_share` of the weight beyond them.

        With `reach`, one more stands at the last event of a long tail, so that a trend can go on.
        """
        rows = np.flatnonzero(weights)
        rows = rows[:: len(rows) // _SORTED_EVENTS + 1]
        cycles = np.array(
            [periods.get(i, 0.0) for i in range(features.shape[1])] + [x.period for x in derived]
        )
        columns = extended(spill.pick(features, rows), derived).T
        sizes = np.abs(weights[rows])

        def of_feature(i: int) -> Array:
            column = columns[i] % cycles[i] if cycles[i] else columns[i]
            return _along(column, sizes, int(counts[i]), least_share, reach and not cycles[i])

        values = list(in_threads(of_feature, range(len(columns))))
        for i in np.flatnonzero(cycles):  # the gap that closes the circle must not be a sliver
            values[i] = values[i][: max(len(values[i]) - 1, 1)]
        return cls(values, cycles, derived)


def _along(values: Array, weights: Array, count: int, least_share: float, reach: bool) -> Array:
    """Knots evenly spaced in a blend of rank and value: the rank serves the peak, and the value the tails."""
    fewest = constants.EVENTS_PER_KNOT
    order = np.argsort(values)
    values = values[order]
    ranks = np.cumsum(weights[order]) / weights.sum()
    ends = values[[0, -1]]
    spare = min(fewest // 2, len(values) // 4)
    first, last = np.searchsorted(ranks, [least_share, 1 - least_share]).clip(spare, len(values) - 1 - spare)
    values, ranks = values[first : last + 1], ranks[first : last + 1]
    if len(distinct := np.unique(values)) <= min(count, len(values) // fewest + 1):
        return np.unique([*distinct, *ends]) if reach else distinct
    low, middle, high = values[np.searchsorted(ranks, [0.16, 0.5, 0.84]).clip(max=len(values) - 1)]
    soft = np.arcsinh((values - middle) / ((high - low) or np.ptp(values)))
    blend = ranks + (soft - soft[0]) / np.ptp(soft)
    kept = [0]
    for row in np.searchsorted(blend, np.linspace(blend[0], blend[-1], count)[1:-1]):
        if kept[-1] + fewest <= row < len(values) - fewest:
            kept.append(row)
    knots = np.unique(values[[*kept, -1]])
    far = np.abs(ends - knots[[0, -1]]) > 0.5 * np.diff(knots)[[0, -1]]
    return np.unique([*knots, *ends[far & reach]])


def resolutions(first: Array, second: Array, rng: np.random.Generator) -> Array:
    """How closely each feature of `first` fixes each of `second`, as a share of the latter's range.

    Events that are neighbours in the one differ in the other's rank by √2 resolutions. The lower
    quartile of those differences finds where the detector is sharp, and ignores an angle's wrap.
    """
    rows = rng.permutation(len(first))[:_PAIRED_EVENTS]
    distinct = np.sort(np.unique(np.c_[first[rows], second[rows]], axis=0, return_index=True)[1])
    if len(distinct) > len(rows) / 2:  # drops repeated events, unless the features are a few counts
        rows = rows[distinct]
    if len(rows) < 2:
        return np.ones((first.shape[1], second.shape[1]))
    ranks = np.argsort(np.argsort(second[rows], axis=0, kind="stable"), axis=0) / len(rows)
    ranks = np.ascontiguousarray(ranks.T, dtype=np.float32)
    orders = (np.lexsort([rng.random(len(rows)), column]) for column in first[rows].T)  # ties in any order
    spreads = np.array([np.quantile(np.abs(np.diff(ranks[:, order])), 0.25, axis=1) for order in orders])
    return np.asarray(spreads / 0.45)  # the lower quartile of |a − b| for two unit Gaussians


def knot_counts(resolution: Array, per_resolution: float, least: int, size: float) -> Array:
    """How many knots each feature gets: `per_resolution`, as far as `size` events and the time allow."""
    affordable = max(constants.MOST_KNOTS_IN_ALL / len(resolution), 6)
    most = min(constants.MOST_KNOTS, affordable, max(size / constants.EVENTS_PER_EIGENVALUE, 4))
    return np.asarray(
        np.clip(per_resolution / np.maximum(resolution, 1e-6), min(least, most), most).astype(int)
    )
