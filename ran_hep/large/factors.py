"""Factors for many replicas of many events, made or read a chunk of events at a time."""

import os
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ran_hep.arrays import Array
from ran_hep.large.chunks import chunks
from ran_hep.large.scratch import scratch_file

MOST_HELD = 40_000_000  # a source with more factors than this is not held in memory
_MOST_PASSES = 4  # rows in an order that would cost more are put in order on disk


class Factors(NDArrayOperatorsMixin):
    """Stands in for a read-only array of (events, replicas) that is too large to hold.

    `factors[start:stop]` gives the rows of those events, and `factors[:, k]` one replica. An index, and
    `weights @ factors`, go through the events a chunk at a time. Whatever else an array can do works too,
    but needs memory for the whole array while it lasts.
    """

    ndim = 2
    dtype = np.dtype(np.float32)

    def __init__(self, shape: tuple[int, int], rows: Callable[[slice], Array]) -> None:
        self.shape = shape
        self._rows = rows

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
            for part in chunks(len(found), self.shape[1]) if len(found) else ():
                found[part] = self._rows(slice(start + part.start, start + part.stop))[:, columns]
            return found
        wanted = np.asarray(rows)
        if wanted.dtype.kind not in "iu" or not ((wanted >= 0) & (wanted < len(self))).all():
            wanted = np.arange(len(self))[rows]
        if np.ndim(wanted) and np.ndim(columns):
            raise IndexError("Index the events and the replicas one after the other.")
        flat = np.ravel(wanted)
        order = np.argsort(flat, kind="stable")
        found = np.empty((len(flat), *width), self.dtype)
        ascending = flat[order]
        for part in chunks(*self.shape):
            first, last = np.searchsorted(ascending, [part.start, part.stop])
            if last > first:
                span = slice(int(ascending[first]), int(ascending[last - 1]) + 1)
                found[order[first:last]] = self._rows(span)[ascending[first:last] - span.start][:, columns]
        return found.reshape((*np.shape(wanted), *width))

    def of_events(self, rows: Array | slice) -> "Factors":
        """The factors of some events, still not in memory. Shuffled ones wait in a scratch file."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        chosen = np.arange(len(self))[rows] if isinstance(rows, slice) else rows
        shape = (len(chosen), self.shape[1])
        size = chunks(*self.shape)[0].stop or 1
        visits = sum(np.count_nonzero(np.bincount(chosen[part] // size)) for part in chunks(*shape))
        if visits > _MOST_PASSES * -(-max(len(self), len(chosen)) // size):
            return Factors(shape, _Shuffled(self, chosen))
        return Factors(shape, lambda part: self[chosen[part]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:].astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function is np.matmul and inputs[1] is self and np.shape(inputs[0])[-1] == len(self):
            left = np.asarray(inputs[0])
            return sum(left[..., part] @ self[part] for part in chunks(*self.shape))
        if any(each is self for each in options.get("out", ())):
            del options["out"]  # `factors *= 2` makes a new array, as these cannot be written to
        arrays = (each[:] if isinstance(each, Factors) else each for each in inputs)
        return getattr(function, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return self.shape[0] * self.shape[1] if name == "size" else getattr(self[:], name)

    def __iter__(self) -> Iterator[Array]:
        return (row for part in chunks(*self.shape) for row in self[part])

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)


class _Shuffled:
    """Rows in any order, for one pass over the source: each goes to its chunk's place in a file."""

    def __init__(self, source: Factors, chosen: Array) -> None:
        self._source = source
        self._chosen = chosen
        self._size = chunks(*source.shape)[0].stop or 1
        self._bytes = source.shape[1] * source.dtype.itemsize

    @cached_property
    def _file(self) -> int:
        """In the file, each chunk has its rows in the order of the source."""
        file = scratch_file(max(len(self._chosen) * self._bytes, 1))
        weakref.finalize(self, file.close)
        parts = chunks(len(self._chosen), self._source.shape[1])
        wanted = [np.sort(self._chosen[each]) for each in parts]
        for part in chunks(*self._source.shape):
            block = self._source[part]
            for chunk, rows in zip(parts, wanted, strict=True):
                first, last = np.searchsorted(rows, [part.start, part.stop])
                file.seek((chunk.start + first) * self._bytes)
                file.write(block[rows[first:last] - part.start].tobytes())
        file.flush()
        return file.fileno()

    def __call__(self, rows: slice) -> Array:
        start = rows.start - rows.start % self._size
        parts = []
        for first in range(start, rows.stop, self._size):
            order = np.argsort(self._chosen[first : first + self._size])
            content = os.pread(self._file, len(order) * self._bytes, first * self._bytes)
            parts.append(np.empty((len(order), self._source.shape[1]), self._source.dtype))
            parts[-1][order] = np.frombuffer(content, self._source.dtype).reshape(parts[-1].shape)
        return np.concatenate(parts)[rows.start - start : rows.stop - start]
