"""Factors for many replicas of many events, made or read a chunk of events at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ran_hep.arrays import Array

MOST_HELD = 40_000_000  # a source with more factors than this is not held in memory
_CELLS, _ALIGNED = 8_000_000, 4096


def row_chunks(events: int, columns: int = 1) -> Iterator[slice]:
    """Slices that cover the events, each of a few tens of megabytes at so many columns."""
    size = max(_CELLS // max(columns, 1) // _ALIGNED, 1) * _ALIGNED
    return (slice(start, min(start + size, events)) for start in range(0, events, size))


class Factors:
    """Stands in for a read-only array of (events, replicas) that is too large to hold.

    `factors[start:stop]` gives the rows of those events, and `factors[:, k]` one replica. Each such
    index goes through all the rows that it spans. `numpy.asarray` gives the whole array.
    """

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, shape: tuple[int, int], rows: Callable[[slice], Array]) -> None:
        self.shape, self._rows = shape, rows

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Factors({self.shape[0]} events, {self.shape[1]} replicas)"

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        rows = slice(None) if rows is Ellipsis else rows
        width = np.arange(self.shape[1])[columns].shape
        if isinstance(rows, slice) and rows.step in {None, 1}:
            start, stop, _ = rows.indices(len(self))
            found = np.empty((max(stop - start, 0), *width), self.dtype)
            for part in row_chunks(len(found), self.shape[1]):
                found[part] = self._rows(slice(start + part.start, start + part.stop))[:, columns]
            return found
        wanted = np.arange(len(self))[rows]
        if np.ndim(wanted) and np.ndim(columns):
            raise IndexError("Index the events and the replicas one after the other.")
        flat = np.ravel(wanted)
        order, found = np.argsort(flat, kind="stable"), np.empty((len(flat), *width), self.dtype)
        ascending = flat[order]
        for part in row_chunks(*self.shape):
            first, last = np.searchsorted(ascending, [part.start, part.stop])
            if last > first:
                span = slice(int(ascending[first]), int(ascending[last - 1]) + 1)
                found[order[first:last]] = self._rows(span)[ascending[first:last] - span.start][:, columns]
        return found.reshape((*np.shape(wanted), *width))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:].astype(dtype or self.dtype, copy=False)
