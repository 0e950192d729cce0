"""Bins that suit a sample."""

import math
from collections.abc import Sequence
from typing import Any

import hist
import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.statistics import bin_numbers, effective_size, weighted_quantiles

Histogram = hist.Hist[hist.storage.Weight]
Histograms = dict[str, Histogram]
Axis = hist.axis.Regular | hist.axis.Variable
_SHOWN = np.array([0.001, 0.997])  # the quantiles between which automatic bins lie
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_LEAST_EVENTS = 50  # effective events in a measurable bin, for an error of about 15%
_LEAST_STABILITY = 0.4  # a bin that is one Gaussian resolution wide keeps 37% of its events
_WIDE_ENOUGH = 0.2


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


def measurable_edges(edges: Array, sample: tuple[Array, Array], size: float, paired: Array | None) -> Array:
    """Some of these edges, for bins that the data can measure.

    A bin grows until it holds enough of the `size` effective events and keeps enough of its events at
    detector level. However poor the resolution, a bin with a fifth of the events is wide enough.

    Args:
        edges: The finest bins.
        sample: The quantity's particle-level values and their weights.
        size: The effective number of events that measure the quantity.
        paired: Its values at particle and detector level, (2, events), if it has both.
    """
    values, weights = sample
    if not weights.any():
        return edges
    below = np.append(0, np.cumsum(np.histogram(values, edges, weights=weights)[0])) / weights.sum()
    moved = np.eye(len(edges) - 1)
    if paired is not None and paired.shape[1] > _LEAST_EVENTS:
        gen, reco = paired
        # Ranks take out any shift, scale or sign of the detector level, which costs no resolution.
        ranks = np.argsort(np.argsort(reco, kind="stable"))
        rising = (ranks - ranks.mean()) @ np.argsort(np.argsort(gen, kind="stable")) >= 0
        seen = np.sort(gen)[ranks if rising else -1 - ranks]
        moved = np.histogram2d(gen, seen, [edges, edges])[0]

    def measurable(first: int, last: int) -> bool:
        share = below[last] - below[first]
        stable = moved[first:last, first:last].sum() >= _LEAST_STABILITY * moved[first:last].sum()
        return bool(share >= _WIDE_ENOUGH or (stable and share * size >= _LEAST_EVENTS))

    # From the peak outwards, so that what is left over joins a tail.
    peak = int(np.diff(below).argmax())
    kept = [peak]
    for end in range(peak + 1, len(edges)):
        if measurable(kept[-1], end):
            kept.append(end)
    kept = [*kept[:-1], len(edges) - 1]
    for start in range(peak - 1, -1, -1):
        if measurable(start, kept[0]):
            kept.insert(0, start)
    return edges[[0, *(kept[1:] or kept)]]


def merged_edges(edges: Array, contents: Array, most: int) -> Array:
    """Some of these edges, for at most `most` bins with about equal contents."""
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


def holding(axes: Sequence[Axis], values: Array, variances: Array | None = None) -> Histogram:
    """A histogram with this content, which has flow bins or not."""
    made = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = made.view(flow=values.shape != made.shape)
    view.value = values
    view.variance = np.zeros_like(values) if variances is None else variances
    return made


def cell_numbers(axes: Sequence[tuple[Axis, Array]]) -> Array:
    """Each event's index in a histogram's `values(flow=True).ravel()`, from its value on each axis.

    With one axis, that is ROOT's bin number: 0 is the underflow. An event without a finite value gets -1.
    """
    *outer, (on, values) = axes
    known = np.isfinite(values)
    # As in ROOT, a value on an edge belongs above it, even where rounding has moved the edge a little.
    edges = np.nextafter(on.edges - 1e-12 * np.diff(on.edges).min(), -np.inf)
    cells = bin_numbers(edges, np.where(known, values, 0)).astype(int)
    if outer:
        before = cell_numbers(outer)
        known &= before >= 0
        cells += before * on.extent
    return np.where(known, cells, -1)
