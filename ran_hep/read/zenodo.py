"""Jets and their constituents from the arrays of Zenodo's record 3548091."""

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import LevelName
from ran_hep.errors import InputError
from ran_hep.read.chunk import Chunk

RADIUS = 0.4
_PT_UNIT = 100.0
# The record stores a particle's id as 0.1 times its index in this list, as EnergyFlow documents for it.
# EnergyFlow's function `remap_pids` uses a different order.
_PDG_IDS = np.array([22, 211, -211, 130, 11, -11, 13, -13, 321, -321, 2212, -2212, 2112, -2112])
_CHARGES = np.array([0, 1, -1, 0, -1, 1, -1, 1, 1, -1, 1, -1, 0, 0])


def key(level: LevelName, name: str) -> str:
    """The name of one of a level's arrays."""
    return f"{'gen' if level == 'gen' else 'sim'}_{name}"


def column(chunk: Chunk, level: LevelName, name: str) -> Array:
    """One of a level's arrays, as doubles."""
    return np.asarray(chunk[key(level, name)], dtype=np.float64)


def _species(ids: Array, name: str) -> Array:
    places = np.round(10 * ids)
    known = (np.abs(10 * ids - places) < 0.01) & (places >= 0) & (places < len(_PDG_IDS))
    if not known.all():
        raise InputError(
            f"'{name}' has a particle with the id {ids[~known][0]:g}. Give the record's codes, "
            f"0, 0.1, ... 1.3 for the PDG ids {', '.join(map(str, _PDG_IDS))}."
        )
    return places.astype(np.int64)


def particles(chunk: Chunk, level: LevelName) -> ak.Array:
    """Each jet's constituents without the padding: pt, eta, phi, pid and charge.

    The record has no masses, so they are massless, and `eta` is their rapidity.
    """
    name = key(level, "particles")
    stored = chunk[name]
    try:
        padded = ak.to_numpy(stored, allow_missing=False)
    except ValueError:
        padded = np.zeros(0)
    if padded.ndim != 3 or padded.shape[2] != 4:
        raise InputError(
            f"'{name}' has the type {stored.type.content} in each event. "
            "Give zero-padded rows of p_T / 100, Δy, Δφ and id."
        )
    jets = column(chunk, level, "jets")
    real = (padded[..., 0] != 0) & (jets[:, :1] != 0)
    counts = real.sum(axis=1)
    pt, along, around, ids = padded[real].astype(np.float64).T
    species = _species(np.where(np.isfinite(ids), ids, 0.0), name)
    fields = {
        "pt": _PT_UNIT * pt,
        "eta": along + np.repeat(jets[:, 1], counts),
        "phi": around + np.repeat(jets[:, 2], counts),
        "pid": np.where(np.isfinite(ids), _PDG_IDS[species], np.nan),
        "charge": np.where(np.isfinite(ids), _CHARGES[species], np.nan),
    }
    return ak.unflatten(ak.zip(fields), counts)
