"""What every container offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.errors import InputError

Fields = tuple[str, ...]


class Columns(ABC):
    """Named columns of events."""

    names: Collection[str]

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> ak.Array:
        """One column of the entries from `start` to `stop`."""


class Source(Columns):
    """An open file. `uuid` follows it through a move; `fingerprint` changes with its content."""

    container: str
    tree: str | None = None
    entries: int
    size: int
    uuid: str

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the events. It may take a pass over the file."""


def dotted(*parts: str) -> str:
    """The name of a member, from the names that lead to it."""
    return ".".join(filter(None, parts))


def form_fields(form: Any) -> Iterator[Fields]:
    """The way to each member of an awkward form, through any lists and records."""
    while not form.is_record and hasattr(form, "content"):
        form = form.content
    for field in form.fields if form.is_record else ():
        yield (field,)
        yield from ((field, *rest) for rest in form_fields(form.content(field)))


def dtype_fields(dtype: np.dtype[Any]) -> Iterator[Fields]:
    """The way to each plain member of a NumPy type. A type without members has one, the empty way."""
    if not dtype.base.names:
        yield ()
    for field in dtype.base.names or ():
        yield from ((field, *rest) for rest in dtype_fields(dtype.base[field]))


def member(values: Any, fields: Sequence[str]) -> Any:
    """The member of an array of records that these fields lead to."""
    for field in fields:
        values = values[field]
    return values


def numbers(values: np.ndarray[Any, Any], name: str) -> ak.Array:
    """Stored numbers in the byte order and at a precision that awkward takes."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"'{name}' holds no numbers (its type is {values.dtype}). Name a column of numbers.")
    native = values.dtype.newbyteorder("=")
    unusual = native.kind == "f" and native.itemsize not in {4, 8}
    return ak.Array(np.ascontiguousarray(values, np.float64 if unusual else native))
