"""NumPy's archives."""

import math
from functools import cached_property
from typing import IO, Any

import awkward as ak
import numpy as np

from ran_hep.errors import InputError
from ran_hep.read.containers.base import OpenFile, dotted, dtype_fields, member, numbers
from ran_hep.read.containers.identity import fingerprint, made_uuid

_SKIPPED = 2**22


def _header(stream: IO[bytes]) -> Any:
    """An array's shape, whether it is in Fortran order, and its type."""
    major, _ = np.lib.format.read_magic(stream)
    return getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(stream)


class Npz(OpenFile):
    """An archive of arrays with one row an event."""

    container = "npz"

    def __init__(self, file: IO[bytes], size: int) -> None:
        super().__init__(file, size, made_uuid(file, size, 2))
        self._archive = np.load(file, allow_pickle=False)
        self._headers = {}
        for name in self._archive.files:
            with self._archive.zip.open(f"{name}.npy") as stream:
                self._headers[name] = _header(stream)
        lengths = {name: shape[0] for name, (shape, _, _) in self._headers.items() if shape}
        if len(set(lengths.values())) != 1:
            raise InputError(f"its arrays have the lengths {lengths}. Give each one row an event.")
        self.entries = next(iter(lengths.values()))
        self.names = self._ways = {
            dotted(name, *way): (name, way)
            for name in lengths
            for way in dtype_fields(self._headers[name][2])
        }

    def _rows(self, array: str, start: int, stop: int) -> Any:
        shape, by_column, dtype = self._headers[array]
        if dtype.hasobject:
            raise InputError(
                f"'{array}' holds pickled Python objects, which are never loaded. "
                "Pad its lists to one length, or write Parquet with ak.to_parquet."
            )
        if start == stop:
            return np.zeros((0, *shape[1:]), dtype)
        if by_column or stop - start == self.entries:
            return self._archive[array][start:stop]
        row = dtype.itemsize * math.prod(shape[1:])
        with self._archive.zip.open(f"{array}.npy") as stream:
            _header(stream)
            # Unlike a seek, reading on to the range keeps the check of the array's CRC at its end.
            for done in range(0, start * row, _SKIPPED):
                stream.read(min(_SKIPPED, start * row - done))
            values = np.frombuffer(bytearray(stream.read((stop - start) * row)), dtype)
        return values.reshape(stop - start, *shape[1:])

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        array, way = self._ways[name]
        return numbers(member(self._rows(array, start, stop), way), name)

    @cached_property
    def fingerprint(self) -> str:
        directory = self._archive.zip.start_dir  # it lists a checksum of each array
        return fingerprint(self.uuid, self._raw, [(directory, self.size - directory)])
