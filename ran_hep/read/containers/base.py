"""What every container offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import IO, Any

import awkward as ak
import numpy as np

from ran_hep.card.values import FIRST_WORD
from ran_hep.errors import InputError
from ran_hep.read.containers.identity import fingerprint

Fields = tuple[str, ...]  # the path to a member of nested records, as ("muon", "p4", "pt")


class Columns(ABC):
    """Named columns of events. `weight` multiplies that of every event, as `TTree::SetWeight` does."""

    names: Collection[str]
    notes: Sequence[str] = ()  # warnings about how the file was read
    weight = 1.0

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> ak.Array:
        """One column of the entries from `start` to `stop`."""


class OpenFile(Columns):
    """The events of an open file. `uuid` stays the same if the file is moved or copied."""

    container: str
    tree: str | None = None
    entries: int
    reshuffled = False  # whether ROOT has marked the entries as out of their source's order
    removed = False  # whether this stands for a tree that was deleted for having no entries

    def __init__(self, file: IO[bytes] | None, size: int, uuid: str) -> None:
        self._raw = file  # None for a remote ROOT file, which uproot opens itself
        self.size = size
        self.uuid = uuid

    @cached_property
    def fingerprint(self) -> str:
        """A `Fingerprint`, which changes with the events. By default it takes a pass over the whole file."""
        return fingerprint(self.uuid, self._raw, [(0, self.size)])

    def index(self) -> list[str]:
        """The columns by which ROOT would look up an entry, if this were a friend."""
        return []


def dotted(*parts: str) -> str:
    """Join the names that are not empty with dots, as in `muon.p4.pt`."""
    return ".".join(filter(None, parts))


def form_fields(form: Any) -> Iterator[Fields]:
    """The path to each member of an awkward form, through any lists and records."""
    while not form.is_record and hasattr(form, "content"):
        form = form.content
    for field in form.fields if form.is_record else ():
        yield (field,)
        yield from ((field, *rest) for rest in form_fields(form.content(field)))


def dtype_fields(dtype: np.dtype[Any]) -> Iterator[Fields]:
    """The path to each plain member of a NumPy type. For a type without members, one empty path."""
    if not dtype.base.names:
        yield ()
    for field in dtype.base.names or ():
        yield from ((field, *rest) for rest in dtype_fields(dtype.base[field]))


def member(values: Any, fields: Sequence[str]) -> Any:
    """The member of an array of records that these fields lead to."""
    for field in fields:
        values = values[field]
    return values


def words(cells: Iterable[str | bytes], first: str = "") -> ak.Array:
    """A column of words. `first` tells, for messages, which cell shows that it holds no numbers."""
    encoded = [cell if isinstance(cell, bytes) else cell.encode(errors="replace") for cell in cells]
    offsets = ak.index.Index64(np.cumsum([0, *map(len, encoded)]))
    letters = ak.contents.NumpyArray(
        np.frombuffer(b"".join(encoded), np.uint8), parameters={"__array__": "char"}
    )
    parameters = {"__array__": "string"} | ({FIRST_WORD: first} if first else {})
    return ak.Array(ak.contents.ListOffsetArray(offsets, letters, parameters=parameters))


def numbers(values: np.ndarray[Any, Any], name: str) -> ak.Array:
    """Stored numbers in the byte order and at a precision that awkward takes; or words."""
    if values.dtype.kind in "SUT" and values.ndim == 1:
        return words(values.tolist())
    if values.dtype.kind in "SUT":
        layout = numbers(values.ravel(), name).layout
        for size in reversed(values.shape[1:]):
            layout = ak.contents.RegularArray(layout, size)
        return ak.Array(layout)
    if values.dtype.kind not in "biuf":
        raise InputError(f"'{name}' holds no numbers (its type is {values.dtype}). Name a column of numbers.")
    native = values.dtype.newbyteorder("=")
    unusual = native.kind == "f" and native.itemsize not in {4, 8}
    return ak.Array(np.ascontiguousarray(values, np.float64 if unusual else native))
