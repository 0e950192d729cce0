"""The share of the selected events that have each optional quantity."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.report.covariances import TOTAL, Sums
from ran_hep.report.weighted import Sample

PRESENCE_LABELS = {
    "detector": {"simulation": "Simulation", "reweighted": "Reweighted", "data": "Data"},
    "particle": {"generation": "Generation", "unfolded": "Unfolded", "truth": "Truth"},
}


def _counted(sample: Sample, name: str) -> dict[str, Any]:
    """The rate, with its binomial error."""
    sums, squares = np.zeros((2, 2))
    for values, weights in sample.of(name, known=False):
        sums += np.bincount(np.isfinite(values), weights, 2)
        squares += np.bincount(np.isfinite(values), np.square(weights), 2)
    rate = float(sums[1] / sums.sum())
    return {"rate": rate, "error": math.sqrt(squares @ np.square([rate, 1 - rate])) / abs(sums.sum())}


def _unfolded(counts: Sums) -> dict[str, Any]:
    """The rate with its errors by source. It is a ratio, so a change of the yield alone cancels."""
    total = counts.nominal.sum()
    rate = float(counts.nominal[1] / total)
    errors = counts.times(sparse.csr_array(np.array([[-rate, 1 - rate]]) / total)).errors()
    return {"rate": rate, "error": errors[TOTAL] if "stat_data" in counts.varied else None, "errors": errors}


def rates(shown: Mapping[str, Sample], name: str, counts: Sums | None) -> dict[str, Any]:
    """By level and sample. `counts` sums the unfolded events without the quantity, and those with it.

    The data's rate is that of the data less the backgrounds.
    """
    levels = {}
    if name in shown["data"]:
        seen = {"simulation": "simulation", "reweighted": "reweighted", "data": "target"}
        levels["detector"] = {key: _counted(shown[each], name) for key, each in seen.items()}
    if counts:
        levels["particle"] = {
            "generation": _counted(shown["generation"], name),
            "unfolded": _unfolded(counts),
        }
        if name in shown.get("truth", ()):
            levels["particle"]["truth"] = _counted(shown["truth"], name)
    return levels
