"""From the varied factors of each event to the covariance of any sums of events.

`Cells` says which sums each event enters. `Tally` goes through the factors once and gives `EventSums`, which
turns each `Source` into a covariance.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.large.chunks import chunks
from ran_hep.large.factors import Factors
from ran_hep.problem.result import Weights
from ran_hep.problem.uncertainty import SUMW2, TOTAL, Source
from ran_hep.report.binning import Axis, cell_numbers

_IN_CACHE = 200_000  # factors that are taken to double precision at once
EventRows = slice | Array
# For some events, the matrix (sums, events) that takes their factors to their part of the sums.
Summing = Callable[[EventRows], sparse.csc_array]


def summing(weights: Weights, bins: Array, count: int, rows: EventRows = slice(None)) -> sparse.csc_array:
    """The matrix (count, events) that holds each selected event's own weight in the rows of its bins.

    `bins` is (events,), or (events, histograms) for several histograms end to end. Bin -1 is left out.
    """
    bins = bins[:, None] if bins.ndim == 1 else bins
    used = (bins >= 0) & weights.selected[rows][:, None]
    entries = used.sum(1)
    content = np.repeat(weights.own_weights[rows], entries), bins[used], np.append(0, np.cumsum(entries))
    return sparse.csc_array(content, shape=(count, len(bins)))


class Cells:
    """The cells of several histograms, flow bins included, numbered through. Calling it is a `Summing`.

    Each histogram has a key, and is a list of axes, each with the value of every event. A histogram without
    axes has one cell, for all selected events. `numbers[key]` has a histogram's cell numbers in its shape.
    """

    def __init__(self, weights: Weights, histograms: Mapping[Any, Sequence[tuple[Axis, Array]]]) -> None:
        self._weights = weights
        self._histograms = histograms
        self._count = 0
        self.numbers: dict[Hashable, Array] = {}
        for key, axes in histograms.items():
            shape = [on.extent for on, _ in axes]
            self.numbers[key] = (self._count + np.arange(math.prod(shape))).reshape(shape)
            self._count += math.prod(shape)

    def inner(self, *keys: Hashable) -> Array:
        """The cell numbers of some histograms, or of all, end to end and without the flow bins."""
        chosen = [self.numbers[key] for key in keys or self.numbers]
        return np.concatenate([np.ravel(each[(slice(1, -1),) * each.ndim]) for each in chosen])

    def __call__(self, rows: EventRows) -> sparse.csc_array:
        columns = []
        for key, axes in self._histograms.items():
            own = [(on, values[rows]) for on, values in axes]
            cells = cell_numbers(own) if own else np.zeros(len(self._weights.selected[rows]), int)
            columns.append(np.where(cells >= 0, self.numbers[key].flat[0] + cells, -1))
        return summing(self._weights, np.column_stack(columns), self._count, rows)

    def sums(self) -> "EventSums":
        """The sums in every cell."""
        return Tally(self._weights, self).sums()


@dataclass(frozen=True)
class EventSums:
    """Sums of weighted events, such as the bins of a histogram.

    Attributes:
        nominal: The sums with the nominal factors, (sums,).
        varied: The sums with the factors of each branch, (sums, members).
        squares: The covariance from the squared weights, if the source `sumw2` needs it.
        weights: What was summed. Its `sources` say how the branches combine.
    """

    nominal: Array
    varied: Mapping[str, Array]
    squares: sparse.csr_array | None
    weights: Weights

    def times(self, matrix: sparse.csr_array) -> "EventSums":
        """The linear combinations `matrix @ sums`."""
        squares = None if self.squares is None else sparse.csr_array(matrix @ self.squares @ matrix.T)
        varied = {name: matrix @ each for name, each in self.varied.items()}
        return EventSums(matrix @ self.nominal, varied, squares, self.weights)

    def part(self, bins: Array) -> "EventSums":
        """The sums with these numbers."""
        return self.times(sparse.eye_array(len(self.nominal), format="csr")[np.ravel(bins)])

    def members(self, source: Source) -> Array:
        """The sums with each member of a source, (sums, members)."""
        return np.hstack([self.varied[name] for name in source.branches])

    def replicas(self) -> dict[str, int]:
        """The number of replicas of each source whose covariance has sampling noise.

        The draws of `hidden` are not among them: they are made to have their covariance exactly.
        """
        noisy = (x for x in self.weights.sources.values() if x.kind in {"statistical", "training", "prior"})
        return {each.name: self.members(each).shape[1] for each in noisy if each.branches}

    def shifts(self, source: Source) -> tuple[Array, int]:
        """A source's signed shifts S, (sums, columns), and the n for which its covariance is S Sᵀ / n."""
        members = self.members(source)
        count = members.shape[1]
        divisor = {"rms": max(count - 1, 1), "mean": count}.get(source.rule, 1)
        shifts: Array = members - (members.mean(1) if source.rule == "rms" else self.nominal)[:, None]
        if source.rule == "envelope":
            shifts = np.take_along_axis(shifts, np.abs(shifts).argmax(1)[:, None], 1)
        if source.beyond:
            others, their_divisor = self.shifts(self.weights.sources[source.beyond])
            own = np.square(shifts).sum(1) / divisor
            excess = np.maximum(own - np.square(others).sum(1) / their_divisor, 0)
            shifts *= np.sqrt(np.divide(excess, own, out=np.zeros(len(own)), where=own > 0))[:, None]
        return shifts, divisor

    def each_source(self) -> Iterator[tuple[str, Array]]:
        """The covariance of the sums for each source, and last the total. One is in memory at a time."""
        total = np.zeros((len(self.nominal), len(self.nominal)))
        for name, source in self.weights.sources.items():
            if source.rule == "squares" and self.squares is not None:
                covariance = self.squares.toarray()
            else:
                shifts, divisor = self.shifts(source)
                covariance = shifts @ shifts.T / divisor
            total += covariance
            yield name, covariance
        yield TOTAL, total

    def errors(self) -> dict[str, float]:
        """The errors of a single sum, by source."""
        return {source: float(np.sqrt(max(each.item(), 0))) for source, each in self.each_source()}


class Tally:
    """Makes `EventSums` a chunk of events at a time, and reads each branch once."""

    def __init__(self, weights: Weights, matrix: Summing) -> None:
        self._weights = weights
        self._columns = lru_cache(1)(lambda start, stop: matrix(slice(start, stop)))  # all branches share it
        self._bins = self._columns(0, 0).shape[0]
        self._sums = {k: np.zeros((self._bins, *(v.shape[1:] or [1]))) for k, v in weights.variations.items()}
        self._done = dict.fromkeys(weights.variations, 0)

    def _read(self, name: str, rows: slice) -> Array:
        """Some rows of a branch. They are added to its sums if they follow the rows added so far."""
        block = self._weights.variations[name][rows]
        if rows.start == self._done[name]:
            matrix = self._columns(rows.start, rows.stop)
            sums = self._sums[name]
            step = max(_IN_CACHE // sums.shape[1], 4 * self._bins)
            for start in range(0, len(block), step):
                part = slice(start, start + step)
                sums += matrix[:, part] @ block[part].reshape(-1, sums.shape[1])
            self._done[name] = rows.stop
        return block

    def watched(self) -> Weights:
        """The weights, with `Factors` that add to the sums as they are read in order.

        Whoever writes these to a file thus fills the histograms too, and no replica is computed twice.
        """
        varied = {
            name: Factors(each.shape, partial(self._read, name)) if isinstance(each, Factors) else each
            for name, each in self._weights.variations.items()
        }
        return replace(self._weights, variations=varied)

    def sums(self) -> EventSums:
        """Add the rows that have not been read yet, and give the sums."""
        weights = self._weights
        nominal = np.zeros(self._bins)
        squares = sparse.csr_array((self._bins, self._bins)) if SUMW2.name in weights.sources else None
        for rows in chunks(len(weights.weights), max([64, *(x.shape[1] for x in self._sums.values())])):
            matrix = self._columns(rows.start, rows.stop)
            nominal += matrix @ weights.weights[rows]
            if squares is not None:
                scaled = matrix @ sparse.diags_array(weights.weights[rows])
                squares = sparse.csr_array(squares + scaled @ scaled.T)
            for name, done in self._done.items():
                if done < rows.stop:
                    self._read(name, slice(done, rows.stop))
        return EventSums(nominal, self._sums, squares, weights)


def largest(errors: Mapping[str, Array], most: int) -> dict[str, Array]:
    """The errors of at most `most` sources, and the total. The smallest sources are added in quadrature."""
    sources = [name for name in errors if name != TOTAL]
    if len(sources) <= most:
        return dict(errors)
    others = sorted(sources, key=lambda name: -np.nansum(errors[name]))[most - 1 :]
    rest = np.linalg.norm([errors[name] for name in others], axis=0)
    shown = {name: errors[name] for name in sources if name not in others}
    return shown | {f"{len(others)} others": rest, TOTAL: errors[TOTAL]}
