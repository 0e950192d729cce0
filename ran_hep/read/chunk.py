"""The one chunk type that every reader gives: some entries of some named columns."""

from collections.abc import Callable, Collection, Container, Mapping
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.errors import InputError, suggestion
from ran_hep.read.sources import Columns, damage_reported


def first_among(names: Collection[str], *candidates: str) -> str | None:
    """The first of the `candidates` that is one of `names`."""
    return next((name for name in candidates if name in names), None)


class Chunk:
    """A range of entries. A column is read when it is first asked for."""

    def __init__(self, columns: Columns, start: int, stop: int) -> None:
        self.columns, self.start, self.stop = columns, start, stop
        self.loaded: dict[str, ak.Array] = {}

    def __len__(self) -> int:
        return self.stop - self.start

    def __contains__(self, name: str) -> bool:
        return name in self.columns.names

    def __getitem__(self, name: str) -> ak.Array:
        if name not in self:
            raise InputError(f"it has no branch '{name}'. {suggestion(name, self.columns.names)}")
        if name not in self.loaded:
            with damage_reported():
                self.loaded[name] = self._read(name)
        return self.loaded[name]

    def _read(self, name: str) -> ak.Array:
        return self.columns.read(name, self.start, self.stop)

    def first_of(self, *names: str) -> str | None:
        """The first of these columns that is there."""
        return first_among(self.columns.names, *names)

    def records(self, prefix: str, fields: Mapping[str, str], **more: Any) -> ak.Array:
        """Lists of records, with each field from the column `prefix` + its value, as doubles."""
        columns = {field: self[prefix + leaf] for field, leaf in fields.items()} | more
        lists = {field: ak.values_astype(column, np.float64) for field, column in columns.items()}
        return ak.zip({field: ak.fill_none(column, np.nan) for field, column in lists.items()})


class VariedChunk(Chunk):
    """The entries of `original`, in which the `replaced` columns come from `compute`."""

    def __init__(self, original: Chunk, replaced: Container[str], compute: Callable[[str], ak.Array]) -> None:
        super().__init__(original.columns, original.start, original.stop)
        self.original = original
        self._replaced = replaced
        self._compute = compute

    def _read(self, name: str) -> ak.Array:
        return self._compute(name) if name in self._replaced else self.original[name]
