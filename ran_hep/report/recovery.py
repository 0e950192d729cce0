"""What came from the data: the share of a signal in each bin that the fit would give back."""

from collections.abc import Mapping

import numpy as np

from ran_hep.errors import InputError, some
from ran_hep.problem.result import Result
from ran_hep.report.binning import Histogram, holding
from ran_hep.report.quantities import GUESSED_BELOW
from ran_hep.report.spectra import Bins, OpenedResult, PerEvent, ResultLike, shares_of
from ran_hep.store.sensitivity import load_sensitivity
from ran_hep.store.summary import RecoveredShares

_RANGES_NAMED = 3
_QUANTITIES_NAMED = 10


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
    ends = np.flatnonzero(np.diff(shares < GUESSED_BELOW, prepend=False, append=False))
    guessed = edges[ends].reshape(-1, 2)
    return RecoveredShares(edges=edges.tolist(), shares=shares.tolist(), guessed=guessed.tolist())


def guess_warnings(shares: Mapping[str, RecoveredShares]) -> list[str]:
    """One warning for all drawn bins that the data do not measure on their own, if there are any."""
    places = []
    for name, each in shares.items():
        if words := [f"{low:.4g} to {high:.4g}" for low, high in each.guessed]:
            places.append(f"'{name}' from {some(words, _RANGES_NAMED)}")
    if not places:
        return []
    return [
        f"Some drawn bins are mostly the simulation's guess: {some(places, _QUANTITIES_NAMED, '; ')}. "
        f"The fit would recover less than {GUESSED_BELOW:.0%} of a signal in one such bin alone. "
        "Use wider bins there; 'recovered' in summary.json has each bin's share."
    ]
