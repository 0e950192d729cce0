"""Statistics of weighted samples."""

import numpy as np

from ran_hep.arrays import Array, Mask


def effective_size(weights: Array) -> float:
    """Kish's effective number of events, (Σw)² / Σw²."""
    largest = np.abs(weights).max(initial=0.0)
    if largest == 0:
        return 0.0
    scaled = weights / largest
    return float(scaled.sum() ** 2 / np.square(scaled).sum())


def extremes(features: Array, rows: Mask) -> Array:
    """The least and the largest value of each feature in some rows, (2, features)."""
    return np.array([(own.min(), own.max()) for own in (column[rows] for column in features.T)], float).T


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Quantiles of one feature, with |weights|; each is one of the values."""
    order = np.argsort(values)
    cumulative = np.cumsum(np.abs(weights[order]))
    places = np.searchsorted(cumulative, levels * cumulative[-1])
    return np.asarray(values[order[np.minimum(places, len(order) - 1)]])
