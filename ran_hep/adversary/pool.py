"""The data and their model as one signed sample, on which any function of the detector level is a test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array, Mask
from ran_hep.basis.derived import Derived, extended, extended_periods
from ran_hep.compute import Purpose, stream
from ran_hep.large import spill
from ran_hep.problem.groups import uniform
from ran_hep.problem.problem import Problem, Response
from ran_hep.problem.statistics import bin_numbers

FINE = 80  # bins of equal content along each feature
_MOST_COPIES = 20
_TYPICAL_EVENTS = 10_000  # give quantiles, means and covariances


@dataclass(frozen=True)
class Pool:
    """Detector-level events in random order. The data have positive `weights`, and the model negative ones.

    For a function T of the `features`, Σ weights·T is the data's mean less the model's. If the model is
    right, that has the variance Σ variances·T². `first_half` marks a random half, and `periods` the angles.
    `bins`, (events, features), numbers each value among its feature's `edges`, (features, FINE − 1).
    """

    features: Array
    weights: Array
    variances: Array
    first_half: Mask
    bins: Array
    edges: Array
    periods: Mapping[int, float]

    @classmethod
    def of(
        cls, problem: Problem, factors: Array, strengths: Array | None, derived: Sequence[Derived], seed: int
    ) -> "Pool":
        """The data beside the reweighted simulation and the backgrounds. Large samples are subsampled.

        What each feature shows on its own is taken out of the weights: that is the splines' work.
        """
        features, weights, first_half, is_data = _drawn(problem, factors, strengths, seed)
        original, copies = _copies(features)
        features = np.asfortranarray(extended(features, derived))
        periods = extended_periods(problem.periods[1], problem.reco.features.shape[1], derived)
        for column, period in periods.items():
            features[:, column] %= period
        edges = np.array([_edges(values[:_TYPICAL_EVENTS]) for values in features.T])
        bins = np.transpose([bin_numbers(*each) for each in zip(edges, features.T, strict=True)])
        weights = _raked(weights, is_data, bins // (FINE // 10))
        # Each sample's variance is half counted and half predicted by the other, so that neither an empty
        # window nor one with a few data events looks precise.
        mean_weights = [np.square(weights[x]).sum() / np.abs(weights[x]).sum() for x in (~is_data, is_data)]
        repeats = np.maximum(copies, problem.design_effect)
        variances = repeats * (weights**2 + np.abs(weights) * np.where(is_data, *mean_weights)) / 2
        signed = np.where(is_data, weights, -weights)
        pool = cls(features, signed, variances, first_half[original], bins, edges, periods)
        for own_bins in [*bins.T] * 3:  # three sweeps of backfitting
            pool = pool.without(own_bins)[0]
        return pool

    def take(self, rows: Mask) -> "Pool":
        """Some of the events."""
        by_event = self.features, self.weights, self.variances, self.first_half, self.bins
        features, weights, variances, half, bins = (np.asfortranarray(each[rows]) for each in by_event)
        return Pool(features, weights, variances, half, bins, self.edges, self.periods)

    @property
    def typical(self) -> Array:
        """The features of enough events to stand for all."""
        return self.features[:_TYPICAL_EVENTS]

    def significance(self, tests: Array) -> Array:
        """The difference in each of some test functions, (tests, events), in standard deviations."""
        return np.asarray(tests @ self.weights / np.sqrt(np.square(tests) @ self.variances + 1e-300))

    def histogram(self, bins: Array, count: int = 0) -> Array:
        """The sums of the weights and of the variances in at least `count` bins, (2, bins)."""
        bins = bins.astype(np.intp, copy=False)
        return np.array([np.bincount(bins, each, count) for each in (self.weights, self.variances)])

    def without(self, bins: Array) -> tuple["Pool", float]:
        """The pool with no difference left in these bins, and the excess of their χ² over its expectation."""
        sums, variances = self.histogram(bins)
        ratios = sums / (variances + 1e-300)
        excess = float(sums @ ratios - np.count_nonzero(variances))
        return replace(self, weights=self.weights - ratios[bins] * self.variances), excess


def _drawn(problem: Problem, factors: Array, strengths: Array | None, seed: int) -> tuple[Array, ...]:
    """Shuffled events: their features, their shares of the yield, the first half, and the data."""
    data, model = problem.detector_level(factors, strengths)
    parts = []
    for number, sample in enumerate([Response.of(data), *model]):
        # The responses of one simulated event share their random number, and so their half. So do its rows.
        own = min(number, 1) if len(sample.passes) == len(factors) else number
        luck = uniform(stream(seed, Purpose.POOL, own), sample.groups, len(sample.passes), np.float32)
        chance = min(constants.POOLED_EVENTS / max(int(sample.passes.sum()), 1), 1)
        rows = np.flatnonzero(sample.passes & (luck < chance))
        weights = sample.weights[rows] / (chance * data.weights.sum())
        parts.append((spill.pick(sample.features, rows), weights, luck[rows] < chance / 2))
    order = stream(seed, Purpose.POOL).permutation(sum(len(each[1]) for each in parts))
    return *(np.concatenate(each)[order] for each in zip(*parts, strict=True)), order < len(parts[0][1])


def _copies(features: Array) -> tuple[Array | slice, Array | int]:
    """For each event, the first one with the same features, and how many have them.

    Copies are no new evidence, so they share a half and add up their variance. Where nearly all events have
    copies, the features are counts or flags, and each event stands for itself.
    """
    keys = features @ stream(0).normal(size=features.shape[1])
    _, first, place, copies = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return (first[place], copies[place]) if len(first) * _MOST_COPIES > len(keys) else (slice(None), 1)


def _raked(weights: Array, is_data: Mask, bins: Array) -> Array:
    """The weights with the model scaled to the data in each feature's bins. Large differences multiply."""
    for own in [*bins.T] * 2:
        wanted, held = (np.bincount(own, weights * side).clip(min=0) for side in (is_data, ~is_data))
        weights = np.where(is_data, weights, weights * ((wanted + 0.01) / (held + 0.01))[own])
    return weights


def _edges(values: Array) -> Array:
    """Quantiles that lie halfway between two distinct values, so that they part counts cleanly."""
    below = np.quantile(values, np.arange(1, FINE) / FINE, method="lower")
    distinct = np.unique(values)
    return np.asarray(
        (below + distinct[np.searchsorted(distinct, below, "right").clip(max=len(distinct) - 1)]) / 2
    )
