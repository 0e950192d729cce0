"""A data frame in pandas' "fixed" HDF5 layout, written in chunks.

pandas writes that layout only from memory. Its "table" layout can be appended to, but pickles the columns'
names into an attribute that overflows at a few thousand of them.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ran_hep.arrays import Array

_CHUNK_CELLS = 2**16


class Hdf5Output(io.FileIO):
    """A new file for h5py that holds back a failure to write, which would crash the HDF5 library.

    The failure is raised between two of the `checked` blocks, or else at the end of the `with` block.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)
            return 0

    def checked(self, blocks: Iterable[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
        """The blocks, for as long as all earlier ones were written."""
        for block in blocks:
            yield block
            if self._failure:
                raise self._failure

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def _describe(node: Any, **attributes: str) -> None:
    """PyTables gives `str` only for UTF-8 of a fixed length."""
    for name, text in attributes.items():
        node.attrs.create(name, text.encode(), dtype=h5py.string_dtype("utf-8", len(text.encode())))


def write_frame(
    group: Any, index: str, columns: Sequence[str], blocks: Iterable[tuple[Array, Array]]
) -> None:
    """Fill an h5py group from blocks of rows, each an integer index and a matrix.

    All columns have double precision, since `numpy.histogram` sums in the precision of its weights.
    """
    _describe(group, pandas_type="frame", pandas_version="0.15.2", encoding="UTF-8", errors="strict")
    _describe(group, axis0_variety="regular", axis1_variety="regular", block0_items_variety="regular")
    group.attrs.update(ndim=2, nblocks=1)
    for key in "axis0", "block0_items":
        _describe(
            group.create_dataset(key, data=np.array([each.encode() for each in columns])), kind="string"
        )
    width = len(columns)
    rows = max(_CHUNK_CELLS // len(columns), 1)
    labels = group.create_dataset("axis1", (0,), np.int64, maxshape=(None,), chunks=(4096,))
    values = group.create_dataset(
        "block0_values", (0, width), np.float64, maxshape=(None, width), chunks=(rows, width)
    )
    _describe(labels, kind="integer", name=index)
    values.attrs["transposed"] = np.uint8(1)
    for block in blocks:
        for dataset, content in zip((labels, values), block, strict=True):
            start = len(dataset)
            dataset.resize(start + len(content), axis=0)
            dataset[start:] = content
