"""Statistics of weighted samples."""

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill

_CELLS = 2**14


def effective_size(weights: Array) -> float:
    """Kish's effective number of events, (Σw)² / Σw²."""
    largest = np.abs(weights).max(initial=0.0)
    if largest == 0:
        return 0.0
    scaled = weights / largest
    return float(scaled.sum() ** 2 / np.square(scaled).sum())


def extremes(features: Array, rows: Mask) -> Array:
    """The least and the largest value of each feature in some rows, (2, features)."""
    columns = features.T if rows.all() else (column[rows] for column in features.T)
    return np.array([(own.min(), own.max()) for own in columns], float).T


def bin_numbers(edges: Array, values: Array) -> Array:
    """`numpy.searchsorted(edges, values)` for finite values, several times as fast and in few bytes each.

    A value on an edge is in the bin below it. A table on a fine, even grid gives the number of edges below
    each cell, so only values in a cell with several edges need a search.
    """
    dtype = np.min_scalar_type(len(edges))
    span = float(edges[-1]) - float(edges[0]) if len(edges) else 0.0
    if len(values) < _CELLS or not 1e-300 < span < np.inf:
        return spill.by_rows(lambda some: np.searchsorted(edges, some).astype(dtype), values)

    def cells(of: Array) -> Array:
        return np.asarray((of.clip(edges[0], edges[-1]) - edges[0]) * (_CELLS / span)).astype(np.intp)

    inside = np.bincount(cells(edges), minlength=_CELLS + 1)
    before = np.cumsum(inside) - inside
    below = before.astype(dtype)
    crowded = inside > 1
    following = np.append(edges, np.inf)[before]

    def numbers(some: Array) -> Array:
        some = np.ascontiguousarray(some)
        own = cells(some)
        found: Array = below[own] + (following[own] < some)
        unsure = np.flatnonzero(crowded[own])
        found[unsure] = np.searchsorted(edges, some[unsure])
        return found

    return spill.by_rows(numbers, values)


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Quantiles of one feature, with |weights|; each is one of the values."""
    return np.quantile(values, levels, weights=np.abs(weights), method="inverted_cdf")
