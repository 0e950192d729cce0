"""HDF5: datasets as columns, datasets of records, and pandas' frames."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import awkward as ak
import h5py

from ran_hep.errors import InputError, suggestion
from ran_hep.read.containers.base import OpenFile, dotted, dtype_fields
from ran_hep.read.containers.datasets import H5Column
from ran_hep.read.containers.frames import frame_columns, is_frame
from ran_hep.read.containers.identity import made_uuid

_FEW_ROWS = 200


def _children(group: Any) -> dict[str, Any]:
    """A group's groups and arrays. Links to other files are not followed, nor PyTables' indexes."""
    own = [name for name in group if not isinstance(group.get(name, getlink=True), h5py.ExternalLink)]
    nodes = {name: group.get(name) for name in own if not name.startswith("_i_")}
    return {
        k: node for k, node in nodes.items() if isinstance(node, h5py.Group) or getattr(node, "shape", None)
    }


def _is_table(node: Any) -> bool:
    return isinstance(node, h5py.Group) or bool(node.dtype.names)


def _columns(node: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, H5Column]]:
    if isinstance(node, h5py.Dataset):
        for way in dtype_fields(node.dtype):
            yield dotted(*way), H5Column(node, len(node), way)
    elif is_frame(node):
        yield from frame_columns(node)
    elif node not in above:  # a link may lead back up
        for name, child in _children(node).items():
            yield from ((dotted(name, own), column) for own, column in _columns(child, (*above, node)))


def _choose(file: Any, tree: str | None) -> Any:
    """The group or the dataset of records that holds the events."""
    node = file
    for name in filter(None, (tree or "").split("/")):
        children = _children(node) if isinstance(node, h5py.Group) else {}
        tables = [key for key, child in children.items() if _is_table(child)]
        if name not in tables:
            advice = suggestion(name, tables) if tables else "Leave 'tree:' out."
            raise InputError(f"it has no group or table '{tree}'. {advice}")
        node = children[name]
    while isinstance(node, h5py.Group) and not is_frame(node):
        inner = list(_children(node).values())
        if len(inner) != 1 or not _is_table(inner[0]):
            break
        node = inner[0]
    return node


class Hdf5(OpenFile):
    """The columns below one group, which is the `tree`. The file stays open as long as `stack`."""

    container = "hdf5"

    def __init__(self, file: IO[bytes], size: int, tree: str | None, stack: ExitStack) -> None:
        super().__init__(file, size, made_uuid(file, size, 32))
        node = _choose(stack.enter_context(h5py.File(file, "r")), tree)
        self.tree = node.name.strip("/") or None
        self._columns: dict[str, H5Column] = {}
        for name, column in _columns(node):
            twice = replace(column, refusal="names two columns. Rename one.")
            self._columns[name] = twice if name in self._columns else column
        self.names = self._columns
        lengths = Counter(column.length for column in self._columns.values())
        if not lengths:
            raise InputError("it is an HDF5 file without arrays. Give one with a row for each event.")
        if len(lengths) > 1 and all(map(_is_table, (tables := _children(node)).values())):
            listed = ", ".join(table.name.strip("/") for table in tables.values())
            raise InputError(f"it holds the tables {listed}, of different lengths. Name one with 'tree:'.")
        # Short arrays such as bin edges often lie beside the events, so the commonest long length wins.
        self.entries = max(lengths, key=lambda length: (min(length, _FEW_ROWS), lengths[length], length))

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        column = self._columns[name]
        if column.length != self.entries:
            raise InputError(
                f"'{name}' has {column.length} rows, and other columns {self.entries}. "
                "Give each one row an event, or name the events' group with 'tree:'."
            )
        return column.read(name, start, stop)
