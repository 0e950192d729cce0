"""Unfolded histograms of anything, in any binning, with their covariance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.card.model import Observable
from ran_hep.errors import InputError, suggestion, warn
from ran_hep.problem.arguments import matrix
from ran_hep.problem.result import Result, Weights
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report import binning
from ran_hep.report.binning import Histogram
from ran_hep.report.covariances import Cells, Summing
from ran_hep.report.unreached import judged, not_checked, unreached_warnings
from ran_hep.report.weighted import SamplePart, WeightedSample
from ran_hep.store.span import load_span
from ran_hep.store.staging import PathLike
from ran_hep.store.stored import Stored

if TYPE_CHECKING:
    from ran_hep.fit.sensitivity import Sensitivity
    from ran_hep.fit.span import GeneratorSpan

MAX_CELLS = 3000
ResultLike = Weights | PathLike
PerEvent = str | ArrayLike
Bins = int | tuple[int, float, float] | Sequence[float] | Array | binning.Axis | None


class Spectrum(NamedTuple):
    """A histogram whose variances are the total ones, and the covariance of its bins by source."""

    hist: Histogram
    covariance: dict[str, Array]


class OpenedResult:
    """A result in memory or in its folder. Only a folder has the quantities that expressions may name."""

    def __init__(self, result: ResultLike, place: str = "histogram") -> None:
        self.place = place
        self.stored: Stored | None = None
        self._span = result.span if isinstance(result, Result) else None
        self._binned: list[tuple[binning.Axis, Array]] = []
        if isinstance(result, Weights):
            self.weights = result
            result = getattr(result, "folder", None) or result
        if not isinstance(result, Weights):
            self.stored = Stored(result)
            self.weights = self.stored.weights()
        self._known = self.stored.feature_keys if self.stored else {}

    def _column(self, name: str) -> Any:
        known = self._known
        if self.stored is None or name not in known:
            hint = suggestion(name, known) if known else "Give its values, one for each simulated event."
            raise InputError(f"{self.place}: the result holds no quantity '{name}'. {hint}")
        return ak.Array(self.stored.features(names=[name])[name])

    def binned(self, values: PerEvent, bins: Bins, name: str, label: str = "") -> tuple[binning.Axis, Array]:
        """An axis, and each event's value. `label` names values that are no expression."""
        label = values if isinstance(values, str) else label or name
        events = len(self.weights.weights)
        if isinstance(values, str):
            known = values in self._known
            values = self._column(values) if known else evaluate(parse(values), self._column, events)
        columns = matrix(values, name)
        if columns.shape != (events, 1):
            raise InputError(
                f"{name} has the shape {columns.shape}. Give one value for each of the {events} simulated "
                "events, selected or not."
            )
        column = columns[:, 0]
        self._binned.append(
            (binning.axis(edges_of(bins, column, self.weights, self.place), name, label), column)
        )
        return self._binned[-1]

    def span(self) -> "GeneratorSpan | None":
        """The span of the fit. Weights alone have none."""
        return self._span or (load_span(self.stored) if self.stored else None)

    def doubts(self) -> list[str]:
        """The warning about the quantities binned so far, if the fit could not have corrected them."""
        try:
            span = self.span()
        except InputError as error:
            return not_checked(error)
        return unreached_warnings((on.label, judged(span, on, x)) for on, x in self._binned) if span else []

    def cells(
        self, x: PerEvent, y: PerEvent | None, bins: Bins, y_bins: Bins
    ) -> tuple[list[binning.Axis], Cells]:
        """The one or two axes of a histogram, and its cells under the key 0."""
        parts = [self.binned(x, bins, "x"), *([] if y is None else [self.binned(y, y_bins, "y")])]
        _limit(math.prod(len(on) for on, _ in parts), self.place)
        return [on for on, _ in parts], Cells(self.weights, {0: parts})


def edges_of(bins: Any, values: Array, weights: Weights, place: str) -> Array:
    """The edges that an argument `bins` asks for. The values and weights decide what it leaves open."""
    if hasattr(bins, "edges"):
        bins = list(bins.edges)
    key = "bins" if bins is None or isinstance(bins, Integral | tuple) else "edges"
    given = Observable.parse({key: np.asarray(bins).tolist()}, place)
    if given.fixed_edges is not None:
        return given.fixed_edges
    sample = WeightedSample([SamplePart({"x": values}, weights.own_weights, weights.selected)])
    return binning.automatic_edges(*sample.drawn("x"), bins)


def shares_of(sensitivity: "Sensitivity", summing: Summing, events: int) -> Array:
    """The recovered share of each sum. Only the events that the sensitivity holds are put in bins."""
    rows = sensitivity.events["rows"]
    binned = (rows >= 0) & (rows < events)
    own = {**sensitivity.events, "rows": np.where(binned, np.arange(len(rows)), -1)}
    return replace(sensitivity, events=own).recovered(sparse.csr_array(summing(rows * binned)))


def _limit(cells: int, place: str = "histogram") -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{place}: {cells} bins pass the limit of {MAX_CELLS}. Use fewer.")


def histogram(
    result: ResultLike, x: PerEvent, y: PerEvent | None = None, *, bins: Bins = None, y_bins: Bins = None
) -> Spectrum:
    """The unfolded histogram of `x`, or of `x` and `y`, over the events in the particle-level selection.

    An `UnfoldingWarning` names the bins of `x` or `y` that the fit could not have corrected: see
    `representable`.

    Args:
        result: A result, or the folder that a run wrote.
        x: A value for every simulated event; with a folder, also an expression of the card's quantities.
        y: The same, for a second axis.
        bins: A count, a tuple (count, low, high), a list of edges, or an axis.
        y_bins: The same for `y`.

    Returns:
        The histogram and its covariances. Their rows follow `hist.values().ravel()`.
        Without a bootstrap, "total" is only a part of the uncertainty.

    Example:
        >>> spectrum, covariance = ran_hep.histogram("out", "x", bins=(4, -1, 3))
        >>> np.allclose(spectrum.variances(), np.diag(covariance["total"]))
        True
    """
    opened = OpenedResult(result)
    axes, cells = opened.cells(x, y, bins, y_bins)
    warn(opened.doubts())
    sums = cells.sums()
    found = dict(sums.each_source())
    filled = binning.holding(axes, sums.nominal[cells.numbers[0]], np.diag(found[TOTAL])[cells.numbers[0]])
    inside = np.ix_(cells.inner(), cells.inner())
    return Spectrum(filled, {name: each[inside] for name, each in found.items()})


def covariance(result: ResultLike, *spectra: tuple[PerEvent, Bins]) -> dict[str, Array]:
    """The covariance between the bins of several unfolded histograms. It warns as `histogram` does.

    Args:
        result: A result, or the folder that a run wrote.
        *spectra: For each histogram, the pair of its `x` and its `bins`, as `histogram` takes them.

    Returns:
        The matrix of each source and of "total". Its rows are the histograms' bins, end to end.

    Example:
        >>> ran_hep.covariance("out", ("x", (4, -1, 3)), ("y", [-3, 0, 3]))["total"].shape
        (6, 6)
    """
    if not spectra or any(not isinstance(each, tuple | list) or len(each) != 2 for each in spectra):
        raise InputError("covariance: give each histogram as a pair, as in ('m', (20, 0, 100)).")
    opened = OpenedResult(result)
    parts = [opened.binned(x, bins, "x", f"histogram {k}") for k, (x, bins) in enumerate(spectra, 1)]
    _limit(sum(len(on) for on, _ in parts))
    warn(opened.doubts())
    cells = Cells(opened.weights, {number: [part] for number, part in enumerate(parts)})
    return dict(cells.sums().part(cells.inner()).each_source())
