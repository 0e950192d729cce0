"""Arrays with a row for each of very many events lie on disk, and are made a chunk of rows at a time.

They are ordinary NumPy arrays over temporary files that have no name, so nothing is left behind. Each
column is contiguous. For smaller samples, every function here is the plain NumPy one.
"""

import contextlib
import math
import mmap
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ran_hep.arrays import Array, Mask
from ran_hep.large.chunks import chunks
from ran_hep.large.scratch import scratch_file

Key = TypeVar("Key", bound=Hashable)
MOST_IN_MEMORY = 500_000  # rows
_RESIDENT_SECONDS = 0.02


class _Pages:
    """Gives the pages of the mapped files back to the system, as long as there are any.

    A page that was touched once would count as this process's memory for good, and batch systems end
    jobs by that count. No value is lost: the next access finds it in the system's cache, or on disk.
    """

    def __init__(self) -> None:
        self.maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._lock, self._thread = threading.Lock(), threading.Thread()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: setattr(self, "_lock", threading.Lock()))

    def add(self, mapped: mmap.mmap) -> None:
        with self._lock:
            self.maps.add(mapped)
            if not self._thread.is_alive():
                self._thread = threading.Thread(target=self._watch, name="ran-hep pages", daemon=True)
                self._thread.start()

    def _watch(self) -> None:
        while self.release():
            time.sleep(_RESIDENT_SECONDS)

    def release(self) -> bool:
        with self._lock:
            for mapped in self.maps if hasattr(mmap, "MADV_DONTNEED") else ():
                mapped.madvise(mmap.MADV_DONTNEED)
            if not self.maps:
                self._thread = threading.Thread()
            return bool(self.maps)


_pages = _Pages()


def _allow_open_files() -> None:
    """Each mapping keeps a file open, and many variations need more than the usual 1024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        if 0 < soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _mapped(size: int) -> mmap.mmap:
    """`size` bytes of zeros in a scratch file, mapped into memory."""
    _allow_open_files()
    with scratch_file(size) as file:
        mapped = mmap.mmap(file.fileno(), size)
    _pages.add(mapped)
    return mapped


def _in_one_file(rows: int, like: Mapping[Key, Array]) -> dict[Key, Array]:
    sizes = [-(-rows * math.prod(each.shape[1:]) * each.itemsize // 64) * 64 for each in like.values()]
    mapped = _mapped(max(sum(sizes), 1))
    starts = np.cumsum([0, *sizes]).tolist()
    return {
        key: np.ndarray((rows, *each.shape[1:]), each.dtype, mapped, start, order="F")
        for (key, each), start in zip(like.items(), starts, strict=False)
    }


def on_disk(values: Array) -> bool:
    """Whether an array was made here, or is a view of one that was. Such arrays are shared, not copied."""
    base: Any = values
    while isinstance(base, np.ndarray):
        base = base.base
    return isinstance(base, mmap.mmap) and base in _pages.maps


def zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """An array to fill."""
    if shape[0] <= MOST_IN_MEMORY:
        return np.zeros(shape, dtype)
    return _in_one_file(shape[0], {0: np.zeros((0, *shape[1:]), dtype)})[0]


def collect(parts: Iterable[Mapping[Key, Array]], rows: int) -> dict[Key, Array]:
    """Named arrays end to end, `rows` in all. The first part sets the names. No part is held long."""
    if rows <= MOST_IN_MEMORY:
        held = list(parts)
        return {key: np.concatenate([part[key] for part in held]) for key in (held[0] if held else ())}
    whole: dict[Key, Array] = {}
    start = stop = 0
    for part in parts:
        whole = whole or _in_one_file(rows, part)
        for key, values in whole.items():
            stop = start + len(part[key])
            np.copyto(values[start:stop], part[key], casting="safe")
        start = stop
    assert stop == rows or not whole
    return whole


def _stacked(parts: Iterable[Array], rows: int) -> Array:
    return collect(({0: part} for part in parts), rows)[0]


def by_rows(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(*arrays)`, for a function that makes each row of its result from that row of the arrays."""
    rows = len(arrays[0])
    if rows <= MOST_IN_MEMORY:
        return function(*arrays)
    return _stacked((function(*(each[part] for each in arrays)) for part in chunks(rows)), rows)


def kept(values: Array) -> Array:
    """The same values, on disk if they are many."""
    return values if on_disk(values) else by_rows(np.asarray, values)


def concatenate(parts: Sequence[Array]) -> Array:
    """Arrays end to end."""
    if len(parts) == 1 and on_disk(parts[0]):
        return parts[0]
    dtype = np.result_type(*parts)
    pieces = (each[rows].astype(dtype, copy=False) for each in parts for rows in chunks(len(each)))
    return _stacked(pieces, sum(map(len, parts)))


def take(values: Array, keep: Mask) -> Array:
    """`values[keep]`."""
    if len(values) <= MOST_IN_MEMORY:
        return values[keep]
    if on_disk(values) and keep.all():
        return values
    return _stacked((values[rows][keep[rows]] for rows in chunks(len(values))), int(np.count_nonzero(keep)))


def pick(features: Array, rows: Array | slice) -> Array:
    """`features[rows]`, for few rows from all over: they touch every page, so one column goes at a time."""
    if isinstance(rows, slice) or rows.dtype == bool or not on_disk(features):
        return features[rows]
    found = np.empty((len(rows), features.shape[1]), features.dtype)
    for own, column in zip(found.T, features.T, strict=True):
        own[:] = column[rows]
        _pages.release()
    return found


def where(keep: Mask, values: Array, otherwise: float) -> Array:
    """The values, with `otherwise` throughout each row that is not kept."""
    if on_disk(values) and keep.all():
        return values
    return by_rows(
        lambda own, some: np.where(own if some.ndim == 1 else own[:, None], some, otherwise), keep, values
    )
