"""The share of the selected events that have each optional quantity."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.card.model import Card
from ran_hep.events.samples import Listed, Samples
from ran_hep.problem.result import Result
from ran_hep.report import covariances
from ran_hep.report.quantities import Summary

PRESENCE_LABELS = {
    "detector": {"simulation": "Simulation", "reweighted": "Reweighted", "data": "Data"},
    "particle": {"generation": "Generation", "unfolded": "Unfolded", "truth": "Truth"},
}


def _counted(sample: Listed, name: str) -> dict[str, Any]:
    """The rate, with its binomial error."""
    present, shares = np.isfinite(sample.columns[name]), sample.weights / sample.weights.sum()
    rate = float(shares @ present)
    return {"rate": rate, "error": float(np.linalg.norm(shares * (present - rate)))}


def _unfolded(samples: Samples, result: Result, name: str) -> dict[str, Any]:
    """The rate with its errors by source. It is a ratio, so a change of the yield alone cancels."""
    rate = _counted(samples.particle(result.weights), name)["rate"]
    counts = covariances.summing(result, np.isfinite(samples.gen[name]).astype(int), 2)
    slope = sparse.csr_array(np.array([[-rate, 1 - rate]]) / result.fiducial_yield)
    sources = covariances.by_source(result, [slope @ counts])
    errors = {source: math.sqrt(variance.item()) for source, variance in sources.items()}
    whole = "stat_data" in result.variations
    return {"rate": rate, "error": errors[covariances.TOTAL] if whole else None, "errors": errors}


def rates(card: Card, samples: Samples, result: Result) -> Summary:
    """By quantity, level and sample. The data's rate is that of the data less the backgrounds."""
    found: dict[str, dict[str, Any]] = {name: {} for name, each in card.quantities.items() if each.optional}
    if not found:
        return found
    seen = {
        "simulation": samples.detector(),
        "reweighted": samples.detector(result),
        "data": samples.target(),
    }
    for name, levels in found.items():
        if name in samples.data.columns:
            levels["detector"] = {key: _counted(each, name) for key, each in seen.items()}
        if name in samples.gen:
            levels["particle"] = {
                "generation": _counted(samples.particle(), name),
                "unfolded": _unfolded(samples, result, name),
            }
            if samples.truth and name in samples.truth.columns:
                levels["particle"]["truth"] = _counted(samples.truth, name)
    return found
