"""Search two weighted samples for the windows and the Fourier modes in which they differ most."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.special import ndtr, ndtri, xlogy

from ran_hep.arrays import Array
from ran_hep.large import spill
from ran_hep.large.chunks import chunks
from ran_hep.problem.design_effect import design_effect, design_effect_of
from ran_hep.problem.problem import Events, Response
from ran_hep.problem.statistics import bin_numbers, effective_size

_FINE = 256  # bins along a single feature
_COARSE = 16  # bins along each feature of a pair
_EDGE_EVENTS = 100_000
_MOST_PAIRED = 30
_HARMONICS = 24
_NOTABLE = 2.5  # standard deviations, from which a window's own design effect is measured
_SURROUNDINGS = 0.5  # the least width around a window, in standard deviations of the feature's core


@dataclass(frozen=True)
class Window:
    """Where the data exceed the model, in standard deviations; a deficit is negative.

    `ranges` holds (low, high] by feature; where low is the larger, it crosses the ends of an angle.
    With `cycles` it is a wave over that range instead, and with `order` 1 or 2 a change of the feature's
    mean or spread. `trials` is the number of places that were searched.
    """

    ranges: dict[int, tuple[float, float]]
    significance: float
    trials: float
    cycles: int = 0
    order: int = 0

    @property
    def by_chance(self) -> float:
        """The expected number of differences as large, by chance, among all the places searched."""
        return 2 * float(ndtr(-abs(self.significance))) * self.trials

    @property
    def p_value(self) -> float:
        """The global p-value, by Bonferroni's bound."""
        return min(self.by_chance, 1.0)


def _edges(values: Array, count: int) -> Array:
    """Bin edges at `count` quantiles of sorted values. A fine binning also halves each tail repeatedly."""
    levels = np.arange(1, count) / count
    if count == _FINE:
        tails = 0.5 ** np.arange(9, np.log2(len(values)))
        levels = np.concatenate([tails, levels, 1 - tails])
    return np.unique(values[(levels * len(values)).astype(int)])


def _running(sums: Array, widths: tuple[int, ...]) -> Array:
    """The sums over every box of these widths, along the last axes."""
    for axis, width in enumerate(widths, sums.ndim - len(widths)):
        total = np.insert(np.cumsum(sums, axis), 0, 0, axis).swapaxes(axis, 0)
        sums = (total[width:] - total[:-width]).swapaxes(axis, 0)
    return sums


def _between(values: Array, low: float, high: float) -> Array:
    above, below = values > low, values <= high
    return above & below if low < high else above | below


class _PassingEvents:
    """The selected events of several responses, end to end, without a copy of their features."""

    def __init__(self, parts: Sequence[Response]) -> None:
        self._parts = parts
        self.weights = spill.concatenate([spill.take(each.weights, each.passes) for each in parts])
        self.unweighted = bool((self.weights == 1).all())

    def spaced(self) -> Iterator[Array]:
        """The features of evenly spaced events."""
        step = len(self.weights) // _EDGE_EVENTS + 1
        first = 0
        for each in self._parts:
            rows = np.flatnonzero(each.passes)
            yield spill.pick(each.features, rows[first::step])
            first = (first - len(rows)) % step

    def numbers(self, feature: int, edges: Array) -> Array:
        """Each event's bin."""
        found = [spill.take(bin_numbers(edges, x.features[:, feature]), x.passes) for x in self._parts]
        return spill.concatenate(found)

    def sums(self, numbers: Sequence[Array], shape: tuple[int, ...], only: Array | None) -> Array:
        """Σw and Σw², (2, *shape), given the bins along each axis. `only` lists the events that count."""
        sums = np.zeros((2, math.prod(shape)))
        for part in chunks(len(self.weights if only is None else only)):
            rows = part if only is None else only[part]
            cells = numbers[0][rows]
            if len(numbers) == 2:
                cells = cells.astype(np.uint16) * shape[1] + numbers[1][rows]
            cells = cells.astype(np.intp)
            if self.unweighted:
                sums += np.bincount(cells, minlength=sums.shape[1])
            else:
                weights = self.weights[rows]
                sums += [np.bincount(cells, each, sums.shape[1]) for each in (weights, weights**2)]
        return sums.reshape(2, *shape)


class Comparison:
    """The data beside a model of them with the same yield, whole or in parts. Weights may have any sign."""

    def __init__(
        self, data: Events, model: Events | Sequence[Response], angles: Collection[int] = ()
    ) -> None:
        self._angles = angles
        parts = [Response.of(model)] if isinstance(model, Events) else model
        self._parts = [Response.of(data), *parts]
        self._samples = _PassingEvents(self._parts[:1]), _PassingEvents(parts)
        self._effect = design_effect(self._parts)
        self._typical = [self._effect * np.square(x.weights).sum() / x.weights.sum() for x in self._samples]
        self._pooled = np.vstack([some for each in self._samples for some in each.spaced()]).T.copy()
        self._pooled.sort()  # (features, events)

    def _binned(self, feature: int, count: int) -> tuple[Array, list[Array]]:
        edges = _edges(self._pooled[feature], count)
        numbers = [each.numbers(feature, edges) for each in self._samples]
        return np.concatenate([[-np.inf], edges, [np.inf]]), numbers

    def _sums(self, *binned: tuple[Array, list[Array]], only: Sequence[Array | None] = (None, None)) -> Array:
        """Σw and its variance for the data, then for the model, (4, *bins), along one feature or two."""
        shape = tuple(len(edges) - 1 for edges, _ in binned)
        sums = np.concatenate(
            [each.sums([own[k] for _, own in binned], shape, only[k]) for k, each in enumerate(self._samples)]
        )
        sums[1::2] *= self._effect
        return sums

    def _by_event(self, window: Window) -> Window:
        """The window with less significance if rows share events more than elsewhere, as in a dijet tail."""
        if abs(window.significance) < _NOTABLE or all(each.groups is None for each in self._parts):
            return window
        excess = design_effect_of(self._parts, lambda features: within(features, window)) / self._effect
        return replace(window, significance=window.significance / max(excess, 1.0) ** 0.5)

    def _significance(self, sums: Array) -> Array:
        """Li and Ma's likelihood ratio of two Poisson counts, in effective events."""
        counts = []
        sizes = []
        fuller = sums[::2].max(0).clip(min=0)
        for (total, squares), typical in zip(sums.reshape(2, 2, *sums.shape[1:]), self._typical, strict=True):
            # The weight of one effective event is Σw²/Σw. In a nearly empty window that is noisy, so the
            # sample is filled up with events of its typical weight: to the fuller sample's yield, plus one.
            lacking = fuller - total.clip(min=0) + typical
            sizes.append((squares + lacking * typical) / (fuller + typical))
            counts.append(total.clip(min=0) / sizes[-1])
        rate = (counts[0] + counts[1]) / (1 / sizes[0] + 1 / sizes[1]) + 1e-300
        deviance = sum(xlogy(n, n * size / rate) for n, size in zip(counts, sizes, strict=True))
        return np.asarray(np.sign(sums[0] - sums[2]) * np.sqrt(2 * np.maximum(deviance, 0)))

    def _best(self, sums: Array, edges: dict[int, Array], sets: int) -> Window:
        """The most significant box whose sides are powers of two, among `sets` such searches."""
        best = 0.0
        ranges = {}
        trials = 0.0
        choices = [[2**k for k in range(max(int(np.log2(length)), 1))] for length in sums.shape[1:]]
        for widths in product(*choices):
            ends = [(0, (w - 1) * (i in self._angles)) for i, w in zip(edges, widths, strict=True)]
            wrapped = np.pad(sums, [(0, 0), *ends], "wrap") if self._angles else sums
            found = self._significance(_running(wrapped, widths))
            trials += found.size / np.prod(np.maximum(np.array(widths) / 4, 1))  # neighbours overlap
            corner = np.unravel_index(np.abs(found).argmax(), found.shape)
            if abs(found[corner]) >= abs(best):
                sides = zip(edges.items(), corner, widths, strict=True)
                best = found[corner]
                ranges = {i: (float(e[k]), float(np.append(e, e[1:])[k + w])) for (i, e), k, w in sides}
        return Window(ranges, float(best), float(trials * sets))

    def along_features(self) -> Iterator[Window]:
        """For each feature its most significant window or tail, and its strongest wave."""
        width = len(self._pooled)
        for feature in range(width):
            edges, numbers = self._binned(feature, _FINE)
            sums = self._sums((edges, numbers))
            yield self._by_event(self._best(sums, {feature: edges}, width))
            low, high = np.quantile(self._pooled[feature], [0.002, 0.998])
            if len(edges) > 4 * _HARMONICS and high > low:
                bounded = edges.clip(low, high)
                turns = ((bounded[1:] + bounded[:-1]) / 2 - low) / (high - low)
                angles = 2 * np.pi * np.outer(np.arange(1, _HARMONICS + 1), turns)
                waves = np.stack([np.cos(angles), np.sin(angles)])
                pulls = waves @ (sums[0] - sums[2]) / np.sqrt(waves**2 @ (sums[1] + sums[3]) + 1e-300)
                strongest = np.abs(pulls).max(0)
                trials = 4.0 * _HARMONICS * width
                yield Window({feature: (low, high)}, strongest.max(), trials, int(strongest.argmax()) + 1)

    def trends(self) -> Iterator[Window]:
        """For each feature the change of its mean and of its spread, in the normal scores of its ranks."""
        for feature in range(len(self._pooled)):
            sums = self._sums(self._binned(feature, _FINE))
            variances = sums[1] + sums[3]
            shares = variances / variances.sum()
            scores = ndtri((np.cumsum(shares) - shares / 2).clip(1e-3, 1 - 1e-3))
            for order in (1, 2) if np.count_nonzero(shares) > 2 else ():
                trend = scores**order - shares @ scores**order
                pull = trend @ (sums[0] - sums[2]) / np.sqrt(trend**2 @ variances + 1e-300)
                yield Window({feature: (-np.inf, np.inf)}, float(pull), 2.0 * len(self._pooled), order=order)

    def model_sizes(self, window: Window) -> tuple[float, float]:
        """The model's effective number of events in and closely around a window, and in all.

        A narrow window holds few events even where the model has plenty, so it is widened.
        """
        model = self._samples[1]
        near = np.ones(len(model.weights), dtype=bool)
        for feature, (low, high) in window.ranges.items():
            least = _SURROUNDINGS * np.ptp(np.quantile(self._pooled[feature], [0.16, 0.84])) / 2
            margin = np.clip(least - (high - low), 0, least) / 2
            above, beyond = (
                model.numbers(feature, np.array([end])) > 0 for end in (low - margin, high + margin)
            )
            near &= above & ~beyond if low < high else above | ~beyond
        return effective_size(spill.take(model.weights, near)), effective_size(model.weights)

    def across_features(self, *, beyond_margins: bool) -> Iterator[Window]:
        """For each pair of features its most significant box, cut in a third where that sharpens it.

        With `beyond_margins`, the model is first scaled to both marginal distributions of the data.
        """
        binned = [self._binned(i, _COARSE) for i in range(min(len(self._pooled), _MOST_PAIRED))]
        pairs = list(combinations(range(len(binned)), 2))
        for pair in pairs:
            sums = self._sums(*(binned[i] for i in pair))
            for axis in (0, 1) * 3 * beyond_margins:
                wanted, held = sums[::2].sum(axis + 1, keepdims=True)
                ratio = np.divide(wanted, held, out=np.ones(held.shape), where=(held > 0) & (wanted > 0))
                sums[2:] *= [ratio, ratio**2]
            box = self._best(sums, {i: binned[i][0] for i in pair}, len(pairs))
            yield self._by_event(self._with_third(box, binned) if abs(box.significance) > 3.5 else box)

    def _with_third(self, box: Window, binned: list[tuple[Array, list[Array]]]) -> Window:
        ends = {i: np.searchsorted(binned[i][0], sides).tolist() for i, sides in box.ranges.items()}
        sides = [[_between(binned[i][1][k], a - 1, b - 1) for i, (a, b) in ends.items()] for k in (0, 1)]
        inside = [np.flatnonzero(first & second) for first, second in sides]
        best = box
        for feature, (edges, numbers) in enumerate(binned):
            if feature not in box.ranges:
                cut = self._best(self._sums((edges, numbers), only=inside), {feature: edges}, len(binned))
                cut = Window(box.ranges | cut.ranges, cut.significance, box.trials * cut.trials)
                if cut.significance**2 - 2 * np.log(cut.trials / best.trials) > best.significance**2:
                    best = cut
        return best


def within(features: Array, window: Window) -> Array:
    """Which events lie in a window."""
    sides = [_between(features[:, i], *ends) for i, ends in window.ranges.items()]
    return np.asarray(np.all(sides, axis=0))
