"""A fit's sensitivity on disk."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.fit.sensitivity import Sensitivity
from ran_hep.problem.result import Weights
from ran_hep.store.model import load, packed, unpacked
from ran_hep.store.stored import SENSITIVITY, WEIGHTS, Stored


def lined_up(sensitivity: Sensitivity, rows: Array | slice) -> Sensitivity:
    """The sensitivity for histograms of these rows alone. Other events are in no bin."""
    if isinstance(rows, slice):
        return sensitivity
    own = sensitivity.events["rows"]
    places = np.full(max(own.max(), rows.max(initial=0)) + 1, -1)
    places[rows] = np.arange(len(rows))
    return replace(sensitivity, events={**sensitivity.events, "rows": np.where(own >= 0, places[own], -1)})


def _mark(weights: Weights) -> list[float]:
    """A few factors, which tell one run from another."""
    return [float(each) for each in weights.weights[weights.selected][:8]]


def save_sensitivity(sensitivity: Sensitivity, weights: Weights, path: Path) -> None:
    """Write the sensitivity of the fit that gave these weights."""
    settings, arrays = sensitivity.describe()
    path.write_bytes(packed(settings | {"mark": _mark(weights)}, arrays))


def load_sensitivity(stored: Stored, weights: Weights) -> Sensitivity | None:
    """The sensitivity in a result's folder, if its run had one. It must belong to `weights`."""
    if not stored.summary.recovered:
        return None
    path = stored.folder / SENSITIVITY
    model = load(stored.folder)

    def restore(settings: dict[str, Any], arrays: dict[str, Array]) -> Sensitivity:
        if settings["mark"] != _mark(weights):
            raise InputError(f"{path}: it belongs to another run than {WEIGHTS}. Restore the folder.")
        return Sensitivity.restore(settings, arrays, model)

    return unpacked(path, "sensitivity", restore)
