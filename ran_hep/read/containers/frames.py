"""The columns of pandas' HDF5 files, found with h5py. pandas itself would unpickle parts of the file."""

import math
import pickletools
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

from ran_hep.errors import InputError
from ran_hep.read.containers.base import dotted
from ran_hep.read.containers.datasets import H5Column, readable

_LIST_SYNTAX = {"PROTO", "FRAME", "MARK", "LIST", "EMPTY_LIST", "APPEND", "APPENDS", "MEMOIZE", "STOP"}
_LITERALS = ("UNICODE", "UNICODE8", "STRING", "INT", "INT1", "INT2", "LONG", "FLOAT")
_OBJECTS = (
    "it holds pickled Python objects other than words, which are never loaded. "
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


@lru_cache(maxsize=2)
def _pickled_words(pickled: bytes) -> list[str]:
    """The entries of a pickled array of words, with "" for a missing one. No opcode is run."""
    found: list[str] | None = None
    memo: list[Any] = []
    last = None
    for opcode, value, _ in pickletools.genops(pickled):
        name = opcode.name
        if name == "MEMOIZE" or name.endswith("PUT"):
            memo.append(last)
            continue
        last = memo[value or 0] if name.endswith("GET") else value
        if found is None:  # the array's type and shape come before its one list
            found = [] if name == "EMPTY_LIST" else None
        elif isinstance(last, str) and name.endswith(("UNICODE", "UNICODE8", "GET")):
            found.append(last)
        elif name == "NONE" or (name == "BINFLOAT" and math.isnan(value or 0)):
            found.append("")
        elif name == "STACK_GLOBAL" and found[-2:] in (["pandas", "NA"], ["pandas._libs.missing", "NA"]):
            found[-2:] = [last := ""]
        elif name == "TUPLE":
            return found
        elif name not in {"FRAME", "MARK", "APPEND", "APPENDS"}:
            break
    raise InputError(_OBJECTS)


def _object_words(values: Any, rows: int, place: int, width: int, start: int, stop: int) -> list[str]:
    """Some rows of one of the `width` columns in a block of objects."""
    found = _pickled_words(values[0].tobytes()) if rows else []
    if len(found) != rows * width:
        raise InputError(_OBJECTS)
    return found[start * width + place : stop * width : width]


def _table_words(group: Any, field: str, place: int | None, start: int, stop: int) -> list[str]:
    """Some rows of a column of words, or of codes for words, in the table format."""
    stored = group["table"].fields(field)[start:stop]
    stored = stored if place is None else stored[:, place]
    code = _attribute(group, "encoding") or "utf-8"
    if stored.dtype.kind == "S":
        absent = (_attribute(group["table"], f"{field}_nan_rep") or _attribute(group, "nan_rep")).encode()
        return ["" if cell == absent else cell.decode(code, "replace") for cell in stored.tolist()]
    known = [*(cell.decode(code, "replace") for cell in readable(_categories(group, field))["values"]), ""]
    return [known[each] for each in stored.tolist()]


def _categories(group: Any, field: str) -> Any:
    """The table of a column's categories, if they are words."""
    table = group.get(f"meta/{field}/meta/table")
    return table if table is not None and table.dtype["values"].kind == "S" else None


def _table(group: Any) -> Iterator[tuple[str, H5Column]]:
    table = group["table"]
    for field in table.dtype.names[1:]:  # the first is the index
        names = _listed(table.attrs[f"{field}_kind"], group.name)
        kind = _attribute(table, f"{field}_meta") + _attribute(table, f"{field}_dtype")
        refusal = _CODES if any(word in kind for word in ("category", "datetime", "timedelta")) else ""
        for place, name in enumerate(names):
            within = place if table.dtype[field].shape else None
            if table.dtype[field].base.kind == "S" or _categories(group, field) is not None:
                yield name, H5Column(table, len(table), decoded=partial(_table_words, group, field, within))
            else:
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


def _block_column(values: Any, rows: int, place: int = 0, width: int = 1) -> H5Column:
    """One of the `width` columns in a dataset of the fixed format."""
    refusal = _CODES if _attribute(values, "value_type").startswith(("datetime", "timedelta")) else ""
    if rows and (width > 1 or values.ndim > 1) and not values.attrs.get("transposed"):
        refusal = refusal or "is stored as an early pandas did. Write it again with to_hdf."
    if _attribute(values, "CLASS") == "VLARRAY":
        return H5Column(
            values, rows, refusal=refusal, decoded=partial(_object_words, values, rows, place, width)
        )
    return H5Column(values, rows, (), None if values.ndim == 1 else place if rows else 0, refusal)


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
        names = _labels(group, f"block{block}_items")
        for place, name in enumerate(names):
            columns[name] = _block_column(values, rows, place, len(names))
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
        yield name, _block_column(values, _length(group.get("index_label0", group.get("index", values))))
