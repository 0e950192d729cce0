"""From the varied factors of each event to the covariance of any sums of events."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import HIDDEN
from ran_hep.large.chunks import chunks
from ran_hep.large.factors import Factors
from ran_hep.problem.result import Weights

REPLICATED = ("stat_data", "stat_mc", "training")
CLOSURE = "closure"
SUMW2 = "sumw2"
TOTAL = "total"
_IN_CACHE = 200_000  # factors that are taken to double precision at once
Rows = slice | Array
# Gives the columns of some events, in a matrix, (bins, events), that takes factors to histograms.
Summing = Callable[[Rows], sparse.csc_array]


def summing(weights: Weights, bins: Array, count: int, rows: Rows = slice(None)) -> sparse.csc_array:
    """That matrix for some events, from their bins. Bin -1 is left out.

    For several histograms end to end, `bins` has a column for each.
    """
    bins = bins[:, None] if bins.ndim == 1 else bins
    used = (bins >= 0) & weights.selected[rows][:, None]
    entries = used.sum(1)
    content = np.repeat(weights.own_weights[rows], entries), bins[used], np.append(0, np.cumsum(entries))
    return sparse.csc_array(content, shape=(count, len(bins)))


def paired(names: Iterable[str]) -> dict[str, list[str]]:
    """`x_up` with `x_down`, or `xUp` with `xDown`, is the one source `x`."""
    names = list(names)
    sources = {name: [name] for name in names}
    for name in names:
        if found := re.fullmatch(r"(.+?)(_up|_?Up)", name):
            down = found[1] + found[2].replace("up", "down").replace("Up", "Down")
            if down in sources and found[1] not in {*sources, SUMW2, TOTAL}:
                sources[found[1]] = sources.pop(name) + sources.pop(down)
    return sources


def prior_source(shapes: Mapping[str, Sequence[int]]) -> str | None:
    """The name of the draws of what the data cannot see, given each branch's shape for one event.

    A card's own variation may be called `prior` too. It has one factor for an event, and no draws.
    """
    return next((name for name in ("prior", "fit_prior") if shapes.get(name)), None)


def has_hidden(shapes: Mapping[str, Sequence[int]]) -> bool:
    """Whether `hidden` holds draws of the hidden quantities, and is not a card's variation of that name."""
    return bool(shapes.get(HIDDEN))


def _excess(closure: Array, prior: Array) -> Array:
    """The closure's covariance, scaled in each bin to the variance that it has beyond the prior's."""
    own = np.diag(closure)
    beyond = np.maximum(own - np.diag(prior), 0)
    scale = np.sqrt(np.divide(beyond, own, out=np.zeros(len(own)), where=own > 0))
    return np.asarray(closure * np.outer(scale, scale))


def _combined(sums: Array, nominal: Array, rule: str) -> Array:
    """The covariance from each member's sums, (bins, members)."""
    shifts = sums - (sums.mean(1) if rule == "rms" else nominal)[:, None]
    if rule == "envelope":
        shifts = np.take_along_axis(shifts, np.abs(shifts).argmax(1)[:, None], 1)
    return np.asarray(
        shifts @ shifts.T / {"rms": max(sums.shape[1] - 1, 1), "mean": sums.shape[1]}.get(rule, 1)
    )


@dataclass(frozen=True)
class Sums:
    """Sums of events: with the nominal factors, and with those of each branch as (bins, members).

    `squares` is the covariance from the squared weights, if there are no replicas of the simulation.
    """

    nominal: Array
    varied: Mapping[str, Array]
    squares: sparse.csr_array | None
    weights: Weights

    def times(self, matrix: sparse.csr_array) -> "Sums":
        """Linear combinations of these sums."""
        squares = None if self.squares is None else sparse.csr_array(matrix @ self.squares @ matrix.T)
        varied = {name: matrix @ each for name, each in self.varied.items()}
        return Sums(matrix @ self.nominal, varied, squares, self.weights)

    def part(self, bins: Array) -> "Sums":
        """Some of these sums."""
        return self.times(sparse.eye_array(len(self.nominal), format="csr")[bins])

    def replicas(self) -> dict[str, int]:
        """The sources whose covariance is estimated from random draws, and the number of those."""
        shapes = {name: each.shape[1:] for name, each in self.weights.variations.items()}
        shapes = {name: shape for name, shape in shapes.items() if name not in self.weights.combine}
        drawn = {*REPLICATED, prior_source(shapes)}  # the draws of `hidden` are made to be exact
        return {name: shape[0] for name, shape in shapes.items() if shape and name in drawn}

    def each_source(self) -> Iterator[tuple[str, Array]]:
        """Their covariance, for one source after another and then in total.

        Replicas spread about their own mean, and a family follows its rule. Every other source is the mean
        square of its shifts from the nominal result. Without replicas of the simulation, its sum of squared
        weights stands in.
        The prior and the closure test measure the same bias, so a bin's total holds only the larger.
        """
        shapes = {name: each.shape[1:] for name, each in self.weights.variations.items()}
        prior, sources = prior_source(shapes), paired(shapes)

        def of(source: str) -> Array:
            sums = np.hstack([self.varied[name] for name in sources[source]])
            drawn = source in {*REPLICATED, prior} or (source == HIDDEN and has_hidden(shapes))
            rule = self.weights.combine.get(sources[source][0], "rms" if drawn else "mean")
            found = _combined(sums, self.nominal, rule)
            return _excess(found, of(prior)) if prior and source == CLOSURE else found

        total = np.zeros((len(self.nominal), len(self.nominal)))
        if self.squares is not None:
            total = self.squares.toarray()
            yield SUMW2, total.copy()
        for source in sources:
            total += (covariance := of(source))
            yield source, covariance
        yield TOTAL, total

    def errors(self) -> dict[str, float]:
        """The errors of a single sum, by source."""
        return {source: float(np.sqrt(max(each.item(), 0))) for source, each in self.each_source()}


class Tally:
    """Makes `Sums` a chunk of events at a time, and goes through each branch once."""

    def __init__(self, weights: Weights, matrix: Summing) -> None:
        self._weights, self._matrix = weights, matrix
        self._last = slice(0, 0), matrix(slice(0, 0))
        self._bins = self._last[1].shape[0]
        self._sums = {k: np.zeros((self._bins, *(v.shape[1:] or [1]))) for k, v in weights.variations.items()}
        self._done = dict.fromkeys(weights.variations, 0)

    def _columns(self, rows: slice) -> sparse.csc_array:
        if rows != self._last[0]:
            self._last = rows, self._matrix(rows)
        return self._last[1]

    def _read(self, name: str, rows: slice) -> Array:
        """Some rows of a branch. They are counted if they are the next ones."""
        block = self._weights.variations[name][rows]
        if rows.start == self._done[name]:
            matrix = self._columns(rows)
            sums = self._sums[name]
            step = max(_IN_CACHE // sums.shape[1], 4 * self._bins)
            for start in range(0, len(block), step):
                part = slice(start, start + step)
                sums += matrix[:, part] @ block[part].reshape(-1, sums.shape[1])
            self._done[name] = rows.stop
        return block

    def watched(self) -> Weights:
        """The same weights. What is read from them in order is counted, and need not be made again."""
        varied = {
            name: cast("Array", Factors(each.shape, partial(self._read, name)))
            for name, each in self._weights.variations.items()
            if isinstance(each, Factors)
        }
        return replace(self._weights, variations={**self._weights.variations, **varied})

    def sums(self) -> Sums:
        """Count what is left."""
        weights = self._weights
        nominal = np.zeros(self._bins)
        squares = None if "stat_mc" in weights.variations else sparse.csr_array((self._bins, self._bins))
        for rows in chunks(len(weights.weights), max([64, *(x.shape[1] for x in self._sums.values())])):
            matrix = self._columns(rows)
            nominal += matrix @ weights.weights[rows]
            if squares is not None:
                scaled = matrix @ sparse.diags_array(weights.weights[rows])
                squares = sparse.csr_array(squares + scaled @ scaled.T)
            for name, done in self._done.items():
                if done < rows.stop:
                    self._read(name, slice(done, rows.stop))
        return Sums(nominal, self._sums, squares, weights)


def by_source(weights: Weights, matrices: Sequence[sparse.csr_array | sparse.csc_array]) -> dict[str, Array]:
    """The covariance of the sums that some whole matrices make, end to end."""
    matrix: Any = sparse.csc_array(sparse.vstack(matrices))
    return dict(Tally(weights, lambda rows: matrix[:, rows]).sums().each_source())
