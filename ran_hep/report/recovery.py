"""What came from the data: the share of a signal in each bin that the fit would give back."""

from collections.abc import Mapping
from typing import Any

import hist
import numpy as np

from ran_hep.errors import InputError
from ran_hep.problem.result import Result, Weights
from ran_hep.report.binning import Histogram
from ran_hep.report.quantities import GUESSED_BELOW, Summary, listed
from ran_hep.report.spectra import Bins, Source, Values, shares_of
from ran_hep.store.sensitivity import load_sensitivity
from ran_hep.store.staging import PathLike

_RANGES_NAMED = 3
_QUANTITIES_NAMED = 10


def recovered(
    result: Weights | PathLike, x: Values, y: Values | None = None, *, bins: Bins = None, y_bins: Bins = None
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
    """
    source = Source(result, "recovered")
    sensitivity = result.sensitivity if isinstance(result, Result) else None
    if sensitivity is None and source.stored:
        sensitivity = load_sensitivity(source.stored, source.weights)
    if sensitivity is None:
        raise InputError(f"recovered: {_why_not(result, source)}")
    axes, summing = source.cells(x, y, bins, y_bins)
    filled = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = filled.view(flow=True)
    view.value = shares_of(sensitivity, summing, len(source.weights.weights)).reshape(view.shape)
    return filled


def _why_not(result: Weights | PathLike, source: Source) -> str:
    if source.stored and source.stored.summary["format_version"] == 1:
        return f"{source.stored.folder} has format version 1, which holds no sensitivity. Unfold again."
    if source.stored:
        place = str(source.stored.folder)
        method = source.stored.summary["method"]
    elif isinstance(result, Result):
        place = "the result"
        method = result.method
    else:
        return "weights alone hold no sensitivity. Give the result, or the folder that its run wrote."
    cause = "its training had no polish" if method == "ran" else f"its method is '{method}'"
    return f"{place} holds no sensitivity, since {cause}. Unfold with the method 'ran' and its polish."


def describe(histograms: Mapping[str, Histogram]) -> dict[str, Any]:
    """One quantity's entry in the summary: the bins, their shares, and the ranges that are guessed."""
    edges = histograms["recovered"].axes[0].edges
    shares = np.where(histograms["unfolded"].values() > 0, histograms["recovered"].values(), np.nan)
    ends = np.flatnonzero(np.diff(shares < GUESSED_BELOW, prepend=False, append=False))
    return {
        "edges": edges.tolist(),
        "shares": shares.tolist(),
        "guessed": edges[ends].reshape(-1, 2).tolist(),
    }


def guess_warnings(summary: Summary) -> list[str]:
    """One warning for all drawn bins that the data do not measure on their own, if there are any."""
    places = []
    for quantity in listed(summary):
        if ranges := summary["recovered"].get(quantity.name, {}).get("guessed"):
            words = [f"{low:.4g} to {high:.4g}" for low, high in ranges]
            places.append(f"'{quantity.name}' from {_some(words, _RANGES_NAMED, ', ')}")
    if not places:
        return []
    return [
        f"Some drawn bins are mostly the simulation's guess: {_some(places, _QUANTITIES_NAMED, '; ')}. "
        f"The fit would recover less than {GUESSED_BELOW:.0%} of a signal in one such bin alone. "
        "Use wider bins there; 'recovered' in summary.json has each bin's share."
    ]


def _some(words: list[str], most: int, between: str) -> str:
    return between.join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
