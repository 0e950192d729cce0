"""A table of the selected particle-level events, with every weight."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import optional
from ran_hep.large.chunks import chunks
from ran_hep.store.stored import Stored
from ran_hep.store.trees import WEIGHT, root_file, write_tree

TABLES = (".csv", ".npz", ".parquet", ".root")
_Parts = Iterator[dict[str, Array]]


def selected_events(stored: Stored) -> _Parts:
    """The columns of the table, a chunk of entries at a time."""
    keys = stored.feature_keys
    shapes = stored.summary.branches.values()
    width = 2 * (len(keys) + 8) + sum(shape[0] if shape else 2 for shape in shapes)
    ends = stored.ends()
    for rows in chunks(stored.size(), width):
        branches = stored.branches(rows)
        selected = branches.pop("ran_selected")
        places = {"entry": np.arange(rows.start, rows.stop)}
        if ends is not None:
            entries = np.searchsorted(ends, places["entry"], "right") - 1
            places = {"entry": entries, "object": places["entry"] - ends[entries]}
        columns = {
            **places,
            "weight": branches["ran_own_weight"] * branches[WEIGHT],
            **{keys[name]: values for name, values in stored.features(rows).items()},
            **branches,
        }
        yield {name: values[selected] for name, values in columns.items()}


def _flat(columns: dict[str, Array]) -> dict[str, Array]:
    return {
        name if values.ndim == 1 else f"{name}[{number}]": column
        for name, values in columns.items()
        for number, column in enumerate(values.T if values.ndim > 1 else [values])
    }


def _write_npz(file: IO[bytes], parts: _Parts, scratch: Path) -> None:
    """An archive takes one column after the other, so the chunks wait in a file for each."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder, zipfile.ZipFile(file, "w") as archive:
        count = 0
        empty = {}
        for part in parts:
            count = count + len(part["entry"])
            empty = {name: x[:0] for name, x in part.items()}
            for number, values in enumerate(part.values()):
                with Path(folder, str(number)).open("ab") as waiting:
                    waiting.write(values.tobytes())
        for number, (name, like) in enumerate(empty.items()):
            header = {"descr": like.dtype.str, "fortran_order": False, "shape": (count, *like.shape[1:])}
            path = Path(folder, str(number))
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member, path.open("rb") as content:
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(content, member)
            path.unlink()


def _write_parquet(file: IO[bytes], parts: _Parts) -> None:
    arrow = optional("pyarrow", "parquet")
    parquet = optional("pyarrow.parquet", "parquet")
    writer = None
    with ExitStack() as stack:
        for part in parts:
            table = arrow.table(_flat(part))
            writer = writer or stack.enter_context(parquet.ParquetWriter(file, table.schema))
            writer.write_table(table)


def write_table(path: Path, suffix: str, stored: Stored) -> None:
    """Write a result's events in the format of one of `TABLES`."""
    parts = selected_events(stored)
    if suffix == ".root":
        with root_file(path) as root:
            write_tree(root, "events", parts)
        return
    with path.open("wb") as file:
        if suffix == ".npz":
            _write_npz(file, parts, path.parent)
        elif suffix == ".parquet":
            _write_parquet(file, parts)
        else:
            for number, flat in enumerate(map(_flat, parts)):
                header = "" if number else ",".join(flat)
                np.savetxt(
                    file, np.column_stack(list(flat.values())), "%.12g", ",", header=header, comments=""
                )
