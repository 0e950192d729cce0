"""Test whether coffea's events are still a range of a file's entries in order, by comparing values."""

import re

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.coffea.events import EventColumns
from ran_hep.read.sources import Columns

_TRIED = 24
# Columns that usually differ from event to event come first.
_TELLING = (r"event[._]?(number|id)?$", r"(pt|eta|phi)$", r"^(gen|reco)_")


def _rank(name: str) -> list[bool]:
    return [not re.search(pattern, name, re.IGNORECASE) for pattern in _TELLING]


def _marks(column: ak.Array) -> Array:
    """A number for each event that sorting its own lists does not change."""
    if column.ndim > 1:
        column = ak.max(column, axis=1)
    values = np.asarray(ak.fill_none(column, 0))
    return np.nan_to_num(values.astype(np.float64)) if values.dtype.kind == "f" else values


def _numbered(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def in_file_order(events: EventColumns, file: Columns, start: int, stop: int) -> bool:
    """Compare columns with the file until those that agree identify every event uniquely.

    A column may differ because the user has corrected it; it then has values that the file lacks.
    """
    count = stop - start
    tried = 0
    groups = np.zeros(count, dtype=np.int64)
    seen = set()
    shared = (name for name in sorted(events.names, key=_rank) if name in file.names)
    for name in filter(events.is_numeric, shared):
        if tried == _TRIED:
            break
        stored = file.read(name, start, stop)
        if stored.fields or stored.ndim > 2:
            continue
        ours = _marks(events.read(name, 0, count))
        theirs = _marks(stored)
        if np.array_equal(ours, theirs):
            finer = _numbered(groups * count + _numbered(ours))
            if finer.max() == count - 1:
                return True
            # A column that tells no more events apart, such as a constant one, does not count.
            tried += int(finer.max() > groups.max())
            groups = finer
            seen.add("equal")
        else:
            tried += 1
            seen.add("moved" if np.isin(ours, theirs).all() else "edited")
    return seen == {"equal"} or (seen == {"equal", "edited"} and groups.max() >= count / 2)
