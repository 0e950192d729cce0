"""Bins that the fit could not have corrected, so that their errors cannot be trusted."""

from collections.abc import Iterable

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError, some
from ran_hep.fit.span import GeneratorSpan
from ran_hep.report import binning
from ran_hep.report.binning import Axis
from ran_hep.store.span import load_span
from ran_hep.store.stored import HISTOGRAMS, Stored
from ran_hep.store.summary import RepresentableShares

# A quantity is out of the fit's reach if some bin's shares are below these: that of one feature, and that of
# all basis functions. A feature has splines of its own, and one that is 5° off still gives 0.6 in 20 bins.
# The other functions follow a difference only in part, so they must give more.
_OUT_OF_REACH = np.array([[0.6], [0.85]])
# Of such a quantity, only bins above this share are safe. Its outer bins reach 0.7 through their size alone.
_SAFE = 0.9
_PROBES = 6  # equally filled bins that judge a quantity whose own bins are too wide or too empty to tell
_QUANTITIES_NAMED = 10


def ranges(edges: Array, marked: Mask) -> list[list[float]]:
    """The low and high edge of each run of marked bins."""
    ends = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [[float(low), float(high)] for low, high in edges[ends].reshape(-1, 2)]


def _lacks(span: GeneratorSpan, values: Array) -> bool:
    """Whether a quantity is out of reach, in bins of its own."""
    known = values[np.isfinite(values)]
    edges = (
        np.unique(np.quantile(known, np.linspace(0, 1, _PROBES + 1), method="lower")) if len(known) else known
    )
    bins = np.where(np.isfinite(values), np.searchsorted(edges[1:-1], values), -1)
    return bool((span.shares(bins, _PROBES) < _OUT_OF_REACH).all(0).any())


def judged(span: GeneratorSpan, on: Axis, column: Array) -> RepresentableShares:
    """The share of each bin of a quantity, given every event's value, and the ranges that are unreached."""
    values = np.asarray(column[span.rows], dtype=np.float64)
    bins = binning.cell_numbers([(on, values)])
    both = span.shares(bins, on.extent)[:, 1:-1]
    shares = both[1]
    counts = np.bincount(bins + 1, minlength=on.extent + 1)[2:-1]
    # Bins that are too empty to judge share the fate of their quantity. One with all events is the yield.
    doubtful = ~(shares >= _SAFE) & (counts < len(values))
    lacks = (both < _OUT_OF_REACH).all(0).any() or (doubtful.any() and _lacks(span, values))
    unreached = ranges(on.edges, doubtful & lacks)
    return RepresentableShares(edges=on.edges.tolist(), shares=shares.tolist(), unreached=unreached)


def unreached_warnings(quantities: Iterable[tuple[str, RepresentableShares]]) -> list[str]:
    """One warning for all of these named quantities that have unreached bins, if any has."""
    places = [
        f"'{name}' from " + ", ".join(f"{low:.4g} to {high:.4g}" for low, high in each.unreached)
        for name, each in quantities
        if each.unreached
    ]
    if not places:
        return []
    return [
        f"The fit could not have corrected {some(places, _QUANTITIES_NAMED, '; ')}: its weights cannot take "
        "the shape of these bins, so they may be off by far more than their errors. Unfold with such a "
        "quantity among the observables, or declare the 'vectors' that it is made from."
    ]


def not_checked(error: InputError) -> list[str]:
    """The warning for a folder that lacks what the check needs."""
    return [f"It was not checked whether the fit could have corrected these bins. {error}"]


def of_spectators(stored: Stored) -> list[str]:
    """The warning about a stored result's spectators. Formats 1 and 2 hold no shares, which are computed."""
    summary = stored.summary
    if summary.representable:
        return unreached_warnings(summary.representable.items())
    found = {}
    try:
        for each in summary.quantities:
            if each.role == "spectators" and "gen" in each.levels:
                with stored.opened(HISTOGRAMS) as file:
                    on = binning.axis(file[f"gen/{each.key}/unfolded"].axis().edges())
                found[each.name] = judged(
                    load_span(stored), on, stored.features(names=[each.name])[each.name]
                )
    except InputError as error:
        return not_checked(error)
    return unreached_warnings(found.items())
