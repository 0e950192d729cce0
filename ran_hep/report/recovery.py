"""What came from the data: the share of each bin that the fit would recover, and that it can represent."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, some, warn
from ran_hep.fit.span import GeneratorSpan
from ran_hep.problem.arguments import matrix
from ran_hep.problem.result import Result, Weights
from ran_hep.report.binning import Axis, Histogram, axis, holding
from ran_hep.report.export import release
from ran_hep.report.quantities import GUESSED_BELOW
from ran_hep.report.spectra import Bins, OpenedResult, PerEvent, ResultLike, edges_of, shares_of
from ran_hep.report.unreached import judged, ranges, unreached_warnings
from ran_hep.store.sensitivity import load_sensitivity
from ran_hep.store.span import read_span
from ran_hep.store.staging import absolute
from ran_hep.store.summary import RecoveredShares, Summary

_UNMEASURED = 0.15  # the shares of a spectrum sum to about the number of its figures that the data measure


def recovered(
    result: ResultLike, x: PerEvent, y: PerEvent | None = None, *, bins: Bins = None, y_bins: Bins = None
) -> Histogram:
    """For each bin of `histogram`, the share of a small signal in that bin alone that the fit would return.

    Near 1, the data measure the bin. Near 0, its content follows from its neighbours and the simulation.

    Args:
        result: A result of the default method, or the folder that its run wrote.
        x: A value for every simulated event; with a folder, also an expression of the card's quantities.
        y: The same, for a second axis.
        bins: A count, a tuple (count, low, high), a list of edges, or an axis.
        y_bins: The same for `y`.

    Returns:
        The shares, on the axes that `histogram` gives. A bin without simulated events has NaN.

    Example:
        >>> ran_hep.recovered("out", "x", bins=(4, -1, 3)).values().round(1)
        array([0.6, 0.4, 0.5, 0.3])
    """
    opened = OpenedResult(result, "recovered")
    sensitivity = result.sensitivity if isinstance(result, Result) else None
    if sensitivity is None and opened.stored:
        sensitivity = load_sensitivity(opened.stored, opened.weights)
    if sensitivity is None:
        raise InputError(f"recovered: {_why_not(result, opened)}")
    axes, cells = opened.cells(x, y, bins, y_bins)
    return holding(axes, shares_of(sensitivity, cells, len(opened.weights.weights))[cells.numbers[0]])


def _why_not(result: ResultLike, opened: OpenedResult) -> str:
    if opened.stored and opened.stored.summary.format_version == 1:
        return f"{opened.stored.folder} has format version 1, which holds no sensitivity. Unfold again."
    if opened.stored:
        place = str(opened.stored.folder)
        method = opened.stored.summary.method
    elif isinstance(result, Result):
        place = "the result"
        method = result.method
    else:
        return "weights alone hold no sensitivity. Give the result, or the folder that its run wrote."
    cause = "its training had no polish" if method == "ran" else f"its method is '{method}'"
    return f"{place} holds no sensitivity, since {cause}. Unfold with the method 'ran' and its polish."


def describe(histograms: Mapping[str, Histogram]) -> RecoveredShares:
    """One quantity's entry in the summary: the bins, their shares, and the ranges that are guessed."""
    edges = histograms["recovered"].axes[0].edges
    shares = np.where(histograms["unfolded"].values() > 0, histograms["recovered"].values(), np.nan)
    guessed = ranges(edges, shares < GUESSED_BELOW)
    return RecoveredShares(edges=edges.tolist(), shares=shares.tolist(), guessed=guessed)


def unmeasured_warnings(summary: Summary, histograms: Mapping[str, Histogram]) -> list[str]:
    """One warning for all observables about which the data say nothing, if there are any."""
    names = []
    for each in summary.observables:
        unfolded = histograms[f"gen/{each.key}/unfolded"]
        # Bins that cover only a small part of a spectrum say nothing about the whole.
        whole = unfolded.values().sum() > 0.5 * summary.yields.unfolded
        own = summary.recovered.get(each.name)
        if own and whole and np.nansum(own.shares) < _UNMEASURED:
            names.append(f"'{each.name}'")
    if not names:
        return []
    return [
        f"The data do not measure {some(names)}: the fit would recover almost nothing of a signal in any "
        "bin, so the spectrum is the simulation's guess. Check the detector level of each, or add a feature "
        "that is sensitive to it."
    ]


def representable(result: ResultLike, x: PerEvent, *, bins: Bins = None) -> Histogram:
    """For each bin, how much of its shape the fit's weights can take; and a warning if that is too little.

    Near 1, the fit could have corrected the bin, as it can any bin of a listed feature. If a quantity has
    bins below 0.6, it may be off by far more than its errors, and an `UnfoldingWarning` names the bins.

    Args:
        result: A result, the folder that a run wrote, or the .h5 file of an unbinned release.
        x: A value for every simulated event, or for every row of a release. With a folder, also an
            expression of the card's quantities.
        bins: A count, a tuple (count, low, high), a list of edges, or an axis.

    Returns:
        The shares, on the axis that `histogram` gives. A bin with too few simulated events has NaN.

    Example:
        >>> ran_hep.representable("out", "abs(x)", bins=[0, 0.5, 1]).values().round(1)
        array([1., 1.])
    """
    span: GeneratorSpan | None
    if not isinstance(result, Weights) and absolute(result).suffix.lower() in release.SUFFIXES:
        span, on, column = _of_release(absolute(result), x, bins)
    else:
        opened = OpenedResult(result, "representable")
        span = opened.span()
        on, column = opened.binned(x, bins, "x")
    if span is None:
        raise InputError(
            "representable: weights alone hold no model. Give the result, or the folder that its run wrote."
        )
    found = judged(span, on, column)
    warn(unreached_warnings([(on.label, found)]))
    return holding([on], np.array(found.shares))


def _of_release(path: Path, x: PerEvent, bins: Bins) -> tuple[GeneratorSpan, Axis, Array]:
    """A release's span, and the axis and the values of a reader's quantity."""
    span, events = read_span(path)
    if isinstance(x, str) or (columns := matrix(x, "x")).shape != (events, 1):
        raise InputError(f"representable: give x as one value for each of the {events} rows of {path}.")
    drawn = Weights(np.ones(len(span.rows)), span.weights, np.ones(len(span.rows), bool))
    return span, axis(edges_of(bins, columns[span.rows, 0], drawn, "representable"), "x", "x"), columns[:, 0]
