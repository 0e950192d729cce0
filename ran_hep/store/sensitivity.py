"""A fit's sensitivity on disk. It leaves out the weights that `weights.root` already holds."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.problem.result import Weights
from ran_hep.ran.polish.sensitivity import Sensitivity
from ran_hep.store.model import load
from ran_hep.store.stored import SENSITIVITY, WEIGHTS, Stored
from ran_hep.store.tensors import packed, unpacked


class _Padded(Sensitivity):
    """A sensitivity with events beyond those of the gen trees. They come last, and are in no bin."""

    def recovered(self, summing: sparse.csr_array) -> Array:
        shape = summing.shape[0], len(self.events["own"])
        return super().recovered(sparse.csr_array((summing.data, summing.indices, summing.indptr), shape))


def lined_up(sensitivity: Sensitivity, rows: Array | slice) -> Sensitivity:
    """The sensitivity for histograms of these rows alone."""
    if isinstance(rows, slice):
        return sensitivity
    order = np.r_[rows, np.setdiff1d(np.arange(len(sensitivity.events["own"])), rows)]
    events = {name: each[order] for name, each in sensitivity.events.items()}
    return _Padded(**vars(replace(sensitivity, events=events)))


def _known(weights: Weights) -> dict[str, Array]:
    own, factors = weights.own_weights, weights.weights
    return {"events.own": own, "events.fiducial": own * weights.selected * factors}


def _mark(weights: Weights) -> list[float]:
    """A few factors, which tell one run from another."""
    return [float(each) for each in weights.weights[weights.selected][:8]]


def save_sensitivity(sensitivity: Sensitivity, weights: Weights, path: Path) -> None:
    """Write the sensitivity of the fit that gave these weights."""
    settings, arrays = sensitivity.describe()
    known = _known(weights)
    kept = {name: each for name, each in arrays.items() if name not in known or len(each) != len(known[name])}
    path.write_bytes(packed(settings | {"mark": _mark(weights)}, kept))


def load_sensitivity(stored: Stored, weights: Weights) -> Sensitivity | None:
    """The sensitivity in a result's folder, whose weights these are, if its run had one."""
    if not stored.summary.get("recovered"):
        return None
    path, model = stored.folder / SENSITIVITY, load(stored.folder)

    def restore(settings: dict[str, Any], arrays: dict[str, Array]) -> Sensitivity:
        if settings["mark"] != _mark(weights):
            raise InputError(f"{path}: it belongs to another run than {WEIGHTS}. Restore the folder.")
        return _Padded.restore(settings, _known(weights) | arrays, model)

    return unpacked(path, "sensitivity", restore)
