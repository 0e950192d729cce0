"""Parquet, with its nested records."""

from collections.abc import Iterator
from typing import IO, Any

import awkward as ak
import numpy as np

from ran_hep.errors import optional
from ran_hep.read.containers.base import Fields, OpenFile, dotted, member
from ran_hep.read.containers.identity import made_uuid

_BATCH_ROWS = 2**14
_BUFFER_BYTES = 2**20


def _fields(kind: Any) -> Iterator[Fields]:
    """The path to each member of an Arrow type, through any lists and records."""
    kind = getattr(kind, "storage_type", kind)
    if hasattr(kind, "value_type"):
        yield from _fields(kind.value_type)
        return
    for field in map(kind.field, range(kind.num_fields)):
        yield (field.name,)
        yield from ((field.name, *rest) for rest in _fields(field.type))


class Parquet(OpenFile):
    """A Parquet file. A row group of any size is read in batches."""

    container = "parquet"

    def __init__(self, file: IO[bytes], size: int) -> None:
        super().__init__(file, size, made_uuid(file, size, 2))
        self._arrow = optional("pyarrow", "parquet")
        self._file = optional("pyarrow.parquet", "parquet").ParquetFile(file, buffer_size=_BUFFER_BYTES)
        metadata = self._file.metadata
        self._schema = self._file.schema_arrow
        for place, field in enumerate(self._schema):  # awkward fails on pandas' categories, and on views
            if self._arrow.types.is_dictionary(field.type):
                self._schema = self._schema.set(place, field.with_type(field.type.value_type))
            elif str(field.type) == "string_view":
                self._schema = self._schema.set(place, field.with_type(self._arrow.large_string()))
        rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        self._starts = np.cumsum([0, *rows])
        self.entries = metadata.num_rows
        self._ways: dict[str, Fields] = {name: (name,) for name in self._schema.names if name}
        for field in self._schema:
            for way in _fields(field.type):  # awkward gives a bare list of records a column without a name
                self._ways.setdefault(dotted(field.name, *way), (field.name, *way))
        self.names = self._ways
        self._last: tuple[tuple[str, int, int], ak.Array] | None = None

    def _column(self, top: str, start: int, stop: int) -> ak.Array:
        groups = np.flatnonzero((self._starts[:-1] < stop) & (self._starts[1:] > start))
        if start == stop or not len(groups):
            schema = self._arrow.schema([self._schema.field(top)], self._schema.metadata)
            empty = self._arrow.nulls(0, schema[0].type)  # `empty_table` cannot make extension types
            return ak.from_arrow(self._arrow.Table.from_arrays([empty], schema=schema))
        at = int(self._starts[groups[0]])
        kept = []
        for group in groups.tolist():  # one at a time: pyarrow cannot join nested types across groups
            for batch in self._file.iter_batches(_BATCH_ROWS, [group], [top], use_threads=False):
                if at + len(batch) > start:
                    kept.append(batch.slice(max(start - at, 0), stop - max(start, at)))
                at += len(batch)
                if at >= stop:
                    break
        whole = self._arrow.Table.from_batches(kept).select([top])
        if str(whole.schema[0].type).startswith(("dictionary", "string_view")):
            whole = whole.cast(self._arrow.schema([self._schema.field(top)]))
        return ak.from_arrow(whole.take(np.arange(stop - start)))  # without the slices' offsets

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        top, *way = self._ways[name]
        if self._last is None or self._last[0] != (top, start, stop):
            self._last = (top, start, stop), self._column(top, start, stop)
        return member(self._last[1], [top, *way] if top in self._last[1].fields else way)
