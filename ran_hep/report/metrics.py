"""Distances between weighted samples. Weights may be negative."""

from collections.abc import Iterable

import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.statistics import bin_numbers

VLC_BINS = 100
_FINE_BINS = 2**16
_TAIL = 0.002
_BEYOND = np.geomspace(1e-5, 1e12, 8000)  # in widths of the even part
Chunks = Iterable[tuple[Array, Array]]


class FineBins:
    """The Wasserstein-1 distance of samples that come in chunks. `values`, a subsample, set the range.

    The area between the cumulative distributions is exact in each bin in which they do not cross.
    The bins are 65,536 even ones, and in the far tails each is 0.5% wider than the one before.
    """

    def __init__(self, values: Array) -> None:
        self._low, self._high = np.quantile(values, [_TAIL, 1 - _TAIL])
        steps = _BEYOND * ((self._high - self._low) or np.ptp(values) or 1)
        below = self._low - steps[::-1]
        above = self._high + steps
        self._edges = np.concatenate([below, np.linspace(self._low, self._high, _FINE_BINS + 1), above])
        self._first = len(below) + 1
        self._density = _FINE_BINS / ((self._high - self._low) or 1)

    def areas(self, chunks: Chunks) -> Array:
        """Each bin's area under the cumulative distribution, less 1 in the upper half. NaN without weight."""
        ends = np.append(self._edges, self._edges[-1])
        sums, inside = np.zeros((2, len(ends)))
        for values, weights in chunks:
            bins = ((values - self._low) * self._density).clip(0, _FINE_BINS - 1).astype(int) + self._first
            far = np.flatnonzero((values < self._low) | (values > self._high))
            bins[far] = np.searchsorted(self._edges, values[far])
            sums += np.bincount(bins, weights, len(ends))
            inside += np.bincount(bins, weights * (ends[bins] - values), len(ends))
        # Summed from the nearer end, so that the wide and empty bins far out hold no rounding error.
        before = np.cumsum(sums) - sums
        after = np.cumsum(sums[::-1])[::-1]
        level = np.where(np.arange(len(ends)) < len(ends) // 2, before, -after)
        areas = level * np.diff(ends, prepend=ends[0]) + inside
        return np.asarray(areas / (sums.sum() if sums.sum() > 0 else np.nan))


def spread(chunks: Chunks, near: float) -> float:
    """A sample's standard deviation, or 1 if it has none. `near`, one of its values, guards the precision."""
    sums = np.zeros(3)
    for values, weights in chunks:
        sums += [weights.sum(), weights @ (values - near), weights @ np.square(values - near)]
    variance = sums[2] / sums[0] - (sums[1] / sums[0]) ** 2 if sums[0] > 0 else 0.0
    return float(np.sqrt(variance)) if variance > 0 else 1.0


def vlc_shares(chunks: Chunks, ends: Array) -> Array:
    """The share of a sample in each of 100 even bins between `ends`, and its variance, as (2, bins).

    Values beyond the ends count in the first and the last bin.
    """
    edges = np.nextafter(np.histogram_bin_edges(ends, VLC_BINS)[1:-1], -np.inf)  # an edge belongs above
    sums = np.zeros((2, VLC_BINS))
    for values, weights in chunks:
        bins = bin_numbers(edges, values)
        sums += [np.bincount(bins, each, VLC_BINS) for each in (weights, np.square(weights))]
    return np.asarray(sums / [[sums[0].sum()], [sums[0].sum() ** 2]])


def vlc(own: Array, reference: Array) -> tuple[float, float]:
    """The Vincze-Le Cam divergence ½·Σ(p − q)² / (p + q) between two `vlc_shares`, and its floor.

    The floor is what the samples' finite sizes alone would give.
    """
    total = np.abs(own[0]) + np.abs(reference[0])
    inverse = np.divide(0.5, total, out=np.zeros(VLC_BINS), where=total > 0)
    return float(np.square(own[0] - reference[0]) @ inverse), float((own[1] + reference[1]) @ inverse)


def whitening(covariance: Array) -> Array:
    """The matrix W, (rank, bins), with W C Wᵀ = 1. Directions in which C has no variance are left out."""
    errors = np.sqrt(np.diag(covariance).clip(min=0))
    inverse = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
    variances, axes = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    keep = variances > 1e-9
    return np.asarray((axes[:, keep] / np.sqrt(variances[keep])).T * inverse)


def chi2(difference: Array, covariance: Array) -> tuple[float, int]:
    """χ², and the rank of the covariance."""
    pulls = whitening(covariance) @ difference
    return float(pulls @ pulls), len(pulls)
