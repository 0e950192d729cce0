"""Distances between weighted samples. Weights may be negative."""

import numpy as np

from ran_hep.arrays import Array

VLC_BINS = 100


def _or_ones(weights: Array | None, values: Array) -> Array:
    return np.ones(len(values)) if weights is None else weights


def w1(
    values: Array, weights: Array | None, reference: Array, reference_weights: Array | None = None
) -> float:
    """The Wasserstein-1 distance: the area between the two cumulative distributions."""
    own, other = _or_ones(weights, values), _or_ones(reference_weights, reference)
    pooled = np.concatenate([values, reference])
    order = np.argsort(pooled)
    difference = np.cumsum(np.concatenate([own / own.sum(), -other / other.sum()])[order])
    return float(np.abs(difference[:-1]) @ np.diff(pooled[order]))


def scaled_w1(
    values: Array, weights: Array | None, reference: Array, reference_weights: Array | None = None
) -> float:
    """W1 in units of the reference's standard deviation; unscaled if the reference is constant."""
    mean = np.average(reference, weights=reference_weights)
    variance = np.average(np.square(reference - mean), weights=reference_weights)
    spread = np.sqrt(variance) if np.ptp(reference) > 0 and variance > 0 else 1.0
    return w1(values, weights, reference, reference_weights) / float(spread)


def vlc(
    values: Array, weights: Array | None, reference: Array, reference_weights: Array | None = None
) -> tuple[float, float]:
    """The Vincze-Le Cam divergence, ½·Σ(p − q)² / (p + q), and its floor.

    The floor is what the samples' finite sizes alone would give.
    """
    edges = np.histogram_bin_edges(reference, VLC_BINS)
    shares, variances = [], []
    for each, given in (values, weights), (reference, reference_weights):
        own, inside = _or_ones(given, each), np.clip(each, edges[0], edges[-1])
        shares.append(np.histogram(inside, edges, weights=own / own.sum())[0])
        variances.append(np.histogram(inside, edges, weights=np.square(own / own.sum()))[0])
    total = np.abs(shares).sum(0)
    inverse = np.divide(0.5, total, out=np.zeros(VLC_BINS), where=total > 0)
    return float(np.square(shares[0] - shares[1]) @ inverse), float(np.sum(variances, 0) @ inverse)


def chi2(difference: Array, covariance: Array) -> tuple[float, int]:
    """χ² and the number of directions that have a variance."""
    errors = np.sqrt(np.diag(covariance))
    used = errors > 0
    variances, axes = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(errors[used], errors[used]))
    keep = variances > 1e-9
    pulls = axes[:, keep].T @ (difference[used] / errors[used])
    return float(np.sum(np.square(pulls) / variances[keep])), int(keep.sum())
