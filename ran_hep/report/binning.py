"""Bins that suit a sample."""

import math
from collections.abc import Sequence

import hist
import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.statistics import effective_size, weighted_quantiles

Histogram = hist.Hist[hist.storage.Weight]
Histograms = dict[str, Histogram]
Axis = hist.axis.Regular | hist.axis.Variable
_SHOWN = np.array([0.001, 0.997])
_MOST_COMPARED = 60  # up to so many edges, to compare with each is quicker than to search
_ROUND_STEPS = (1, 2, 2.5, 5, 10)


def automatic_edges(
    values: Array, weights: Array, count: int | None = None, size: float | None = None
) -> Array:
    """Round edges that leave out only the far tails. Whole numbers are never split.

    Without a `count`, there are more bins for a greater effective `size`.
    """
    if not weights.any():
        return np.linspace(0, 1, (count or 1) + 1)
    low, high = (float(each) for each in weighted_quantiles(values, weights, _SHOWN))
    if low == high:
        low, high = float(values.min()), float(values.max())
    wanted = count or int(np.clip(0.9 * (size or effective_size(weights)) ** (1 / 3), 6, 36))
    if np.array_equal(values, np.round(values)) and high - low < 1e4:
        step = math.ceil((high - low + 1) / wanted)
        return low - 0.5 + step * np.arange((count or math.ceil((high - low + 1) / step)) + 1)
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1)
    power = 10.0 ** math.floor(math.log10((high - low) / wanted))
    width = next(power * each for each in _ROUND_STEPS if power * each >= 0.85 * (high - low) / wanted)
    first = math.floor(low / width)
    last = math.floor(high / width) + 1
    return np.linspace(first * width, last * width, (count or last - first) + 1)


def merged_edges(edges: Array, contents: Array, most: int) -> Array:
    """Some of these edges, for at most so many bins with about equal contents."""
    if len(contents) <= most:
        return edges
    below = np.append(0, np.cumsum(np.abs(contents)))
    kept = [0]
    for left in range(most, 1, -1):
        share = below[kept[-1]] + (below[-1] - below[kept[-1]]) / left
        later = np.flatnonzero((below > below[kept[-1]]) & (below < below[-1]))
        if len(later):
            kept.append(int(later[np.abs(below[later] - share).argmin()]))
    return edges[[*kept, -1]]


def axis(edges: Array, name: str = "", label: str = "") -> Axis:
    """An axis with these edges, and with underflow and overflow."""
    widths = np.diff(edges)
    if np.allclose(widths, widths[0], rtol=1e-9, atol=0):
        return hist.axis.Regular(len(widths), edges[0], edges[-1], name=name, label=label)
    return hist.axis.Variable(edges, name=name, label=label)


def cell_numbers(axes: Sequence[Axis], columns: Sequence[Array]) -> Array:
    """The cell of each event in a histogram with its flow bins, row after row; -1 without a value."""
    cells = bin_numbers(axes[0], columns[0])
    for on, values in zip(axes[1:], columns[1:], strict=True):
        numbers = bin_numbers(on, values)
        cells = np.where((cells >= 0) & (numbers >= 0), cells * on.extent + numbers, -1)
    return cells


def end_to_end(axes: Sequence[Axis], columns: Sequence[Array]) -> Array:
    """The bin of each event in each of some histograms, (events, histograms), numbered through."""
    numbers = np.column_stack([bin_numbers(on, values) for on, values in zip(axes, columns, strict=True)])
    return np.where(numbers >= 0, numbers + np.cumsum([0, *(on.extent for on in axes[:-1])]), -1)


def inner_bins(axes: Sequence[Axis]) -> list[Array]:
    """Each histogram's numbers in `end_to_end`, without its flow bins."""
    ends = np.cumsum([on.extent for on in axes])
    return [np.arange(end - on.extent + 1, end - 1) for on, end in zip(axes, ends, strict=True)]


def bin_numbers(on: Axis, values: Array) -> Array:
    """ROOT's bin numbers: 0 is the underflow. A value that is not finite gets -1."""
    known = np.isfinite(values)
    # A value on an edge belongs above it, even where rounding has moved the edge a little.
    edges = on.edges - 1e-12 * np.diff(on.edges).min()
    if len(edges) > _MOST_COMPARED:
        return np.where(known, np.searchsorted(edges, values, side="right"), -1)
    values, numbers = np.ascontiguousarray(values, dtype=float), np.ones(len(values), np.uint8)
    for edge in edges:
        numbers += (values >= edge).view(np.uint8)
    return np.asarray((numbers * known).astype(int) - 1)
