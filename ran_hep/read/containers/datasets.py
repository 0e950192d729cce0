"""One column of an HDF5 dataset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import h5py
import numpy as np

from ran_hep.errors import InputError, located, optional
from ran_hep.read.containers.base import Fields, member, numbers, words

_READ_BYTES = 2**24


def readable(dataset: Any) -> Any:
    """Load the plug-in for a dataset's compression if it needs one, and return the dataset."""
    stored = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(stored.get_filter(i)[0]) for i in range(stored.get_nfilters())):
        optional("hdf5plugin", "hdf5")  # importing it registers Blosc, Zstandard and others
    return dataset


@dataclass(frozen=True)
class H5Column:
    """A dataset, or a `field` of its records, or a `place` in each row. `refusal` says why it is not read."""

    dataset: Any
    length: int
    field: Fields = ()
    place: int | None = None
    refusal: str = ""
    levels: Any = None  # for a level of a MultiIndex: the values that `dataset` indexes, with -1 for none
    decoded: Callable[[int, int], Sequence[str | bytes]] | None = None  # gives rows of words in pandas' forms

    def _rows(self, start: int, stop: int) -> Any:
        view = self.dataset.fields([self.field[0]]) if self.field else self.dataset
        values = member(view[start:stop], self.field)
        return values if self.place is None else values[:, self.place].copy()

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        """Some rows. Those of a wide table are read a few at a time."""
        if self.refusal:
            raise InputError(f"'{name}' {self.refusal}")
        if self.dataset.is_virtual or self.dataset.external:
            raise InputError(f"'{name}' is stored in other files. List those, or copy its values into one.")
        readable(self.dataset)
        if self.decoded:
            with located(f"'{name}'"):
                return words(self.decoded(start, stop))
        step = max(_READ_BYTES * len(self.dataset) // max(self.dataset.nbytes, 1), 1)
        parts = [self._rows(at, min(at + step, stop)) for at in range(start, stop, step) or [start]]
        values = np.concatenate(parts)
        if self.levels is not None:
            known = numbers(readable(self.levels)[:], name).to_numpy()
            values = (np.append(known, np.nan) if (values < 0).any() else known)[values]
        item = h5py.check_vlen_dtype(
            member(self.dataset.dtype, self.field) if values.dtype.hasobject else values.dtype
        )
        if item is str or item is bytes:
            return numbers(values.astype(bytes), name)
        if isinstance(item, np.dtype) and values.ndim == 1:
            flat = np.concatenate([np.zeros(0, item), *values])
            counts = np.array([len(row) for row in values], np.int64)
            return ak.unflatten(numbers(flat, name), counts)
        return numbers(values, name)
