"""The columns of pandas' HDF5 files, found with h5py. pandas itself would unpickle parts of the file."""

import pickletools
from collections.abc import Iterator
from typing import Any

from ran_hep.errors import InputError
from ran_hep.read.containers.base import dotted
from ran_hep.read.containers.datasets import H5Column, readable

_LIST_SYNTAX = {"PROTO", "FRAME", "MARK", "LIST", "EMPTY_LIST", "APPEND", "APPENDS", "MEMOIZE", "STOP"}
_LITERALS = ("UNICODE", "UNICODE8", "STRING", "INT", "INT1", "INT2", "LONG", "FLOAT")
_OBJECTS = (
    "holds text or pickled Python objects, which are never loaded. "
    "Convert it to numbers before to_hdf, or write lists with to_parquet."
)
_CODES = "is stored as codes for categories or times. Convert it to numbers before to_hdf."


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _attribute(node: Any, name: str) -> str:
    """A text attribute. PyTables stores None as a pickle."""
    text = _text(node.attrs.get(name, ""))
    return "" if text == "N." else text


def is_frame(node: Any) -> bool:
    """Whether pandas wrote this group."""
    return "pandas_type" in node.attrs


def _listed(pickled: bytes, place: str) -> list[str]:
    """The literals in a pickled list. Its opcodes are only listed, never run."""
    names = []
    for opcode, value, _ in pickletools.genops(bytes(pickled)):
        if opcode.name.endswith(_LITERALS):
            names.append(_text(value))
        elif opcode.name not in _LIST_SYNTAX and not opcode.name.endswith("PUT"):
            raise InputError(
                f"the column names of '{place}' are pickled objects, which are never loaded. "
                "Set df.columns to plain strings before to_hdf."
            )
    return names


def _table(group: Any) -> Iterator[tuple[str, H5Column]]:
    table = group["table"]
    for field in table.dtype.names[1:]:  # the first is the index
        names = _listed(table.attrs[f"{field}_kind"], group.name)
        kind = _attribute(table, f"{field}_meta") + _attribute(table, f"{field}_dtype")
        refusal = _CODES if any(word in kind for word in ("category", "datetime", "timedelta")) else ""
        for place, name in enumerate(names):
            within = place if table.dtype[field].shape else None
            yield name, H5Column(table, len(table), (field,), within, refusal)


def _length(dataset: Any) -> int:
    """pandas stores an empty array as one placeholder, with the true shape beside it."""
    return 0 if "shape" in dataset.attrs else len(dataset)


def _levels(group: Any, key: str) -> list[tuple[Any, Any]]:
    """The values and the codes of each level of a MultiIndex."""
    count = group.attrs.get(f"{key}_nlevels", 0)
    return [(group[f"{key}_level{i}"], group[f"{key}_label{i}"]) for i in range(count)]


def _labels(group: Any, key: str) -> list[str]:
    if _attribute(group, f"{key}_variety") != "multi":
        return [_text(label) for label in readable(group[key])[: _length(group[key])]]
    levels = [readable(values)[:][readable(codes)[:]] for values, codes in _levels(group, key)]
    return [dotted(*map(_text, parts)) for parts in zip(*levels, strict=True)]


def _refusal(values: Any) -> str:
    """Why a dataset of the fixed format cannot be read as numbers; empty if it can."""
    if _attribute(values, "CLASS") == "VLARRAY":
        return _OBJECTS
    return _CODES if _attribute(values, "value_type").startswith(("datetime", "timedelta")) else ""


def _fixed(group: Any) -> Iterator[tuple[str, H5Column]]:
    index = group["axis1" if "axis1" in group else "axis1_label0"]
    rows = _length(index)
    columns = {}
    for values, codes in _levels(group, "axis1") or [(index, index)]:
        name = _attribute(values, "name")
        if name.isidentifier() and _attribute(values, "kind") in {"integer", "float"}:
            columns[name] = H5Column(codes, rows, levels=None if codes is values else values)
    for block in range(group.attrs["nblocks"]):  # a column takes the place of an index of its name
        values = group[f"block{block}_values"]
        refusal = _refusal(values)
        if rows and not refusal and not values.attrs.get("transposed"):
            refusal = "is stored as an early pandas did. Write it again with to_hdf."
        for place, name in enumerate(_labels(group, f"block{block}_items")):
            within = None if values.ndim == 1 else place if rows else 0
            columns[name] = H5Column(values, rows, (), within, refusal)
    yield from columns.items()


def frame_columns(group: Any) -> Iterator[tuple[str, H5Column]]:
    """The columns of a DataFrame in the fixed or the table format, or the one of a Series."""
    if "table" in group:
        yield from _table(group)
    elif "nblocks" in group.attrs:
        yield from _fixed(group)
    else:
        values = group["values"]
        name = _attribute(group, "name") or "values"
        yield name, H5Column(values, _length(values), refusal=_refusal(values))
