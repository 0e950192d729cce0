"""The share of the selected events that have each optional quantity."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ran_hep.problem.uncertainty import STAT_DATA, TOTAL
from ran_hep.report.covariances import EventSums
from ran_hep.report.weighted import WeightedSample
from ran_hep.store.summary import Rate

PRESENCE_LABELS = {
    "detector": {"simulation": "Simulation", "reweighted": "Reweighted", "data": "Data"},
    "particle": {"generation": "Generation", "unfolded": "Unfolded", "truth": "Truth"},
}


def _counted(sample: WeightedSample, name: str) -> Rate:
    """The rate, with its binomial error."""
    sums, squares = np.zeros((2, 2))
    for (values,), weights in sample.together(name):
        sums += np.bincount(np.isfinite(values), weights, 2)
        squares += np.bincount(np.isfinite(values), np.square(weights), 2)
    rate = float(sums[1] / sums.sum())
    return Rate(rate=rate, error=math.sqrt(squares @ np.square([rate, 1 - rate])) / abs(sums.sum()))


def _unfolded(counts: EventSums) -> Rate:
    """The rate with its errors by source. It is a ratio, so a change of the yield alone cancels."""
    total = counts.nominal[-1]
    rate = float(counts.nominal[:-1].sum() / total)
    slopes = np.append(np.ones(len(counts.nominal) - 1), -rate) / total
    errors = counts.times(sparse.csr_array(slopes[None])).errors()
    return Rate(rate=rate, error=errors[TOTAL] if STAT_DATA.name in errors else math.nan, errors=errors)


def rates(
    shown: Mapping[str, WeightedSample], name: str, counts: EventSums | None
) -> dict[str, dict[str, Rate]]:
    """A quantity's rate of presence, by level and sample. The data's is after subtracting the backgrounds.

    `counts` has the result's sums in all bins of the quantity, flow included, and last in all events.
    """
    levels = {}
    if name in shown["data"]:
        seen = {"simulation": "simulation", "reweighted": "reweighted", "data": "target"}
        levels["detector"] = {key: _counted(shown[each], name) for key, each in seen.items()}
    if counts:
        generation = _counted(shown["generation"], name)
        levels["particle"] = {"generation": generation, "unfolded": _unfolded(counts)}
        if name in shown.get("truth", ()):
            levels["particle"]["truth"] = _counted(shown["truth"], name)
    return levels
