"""A table of the selected particle-level events, with every weight."""

from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import optional
from ran_hep.report.quantities import listed
from ran_hep.store.stored import Stored
from ran_hep.store.trees import root_file, weight_branches, write_tree

TABLES = (".csv", ".npz", ".parquet", ".root")


def event_table(stored: Stored) -> dict[str, Array]:
    """The columns of the table."""
    weights, features = stored.weights(), stored.features()
    columns = {"entry": np.arange(len(weights.weights)), "weight": weights.own_weights * weights.weights}
    columns |= {
        f"gen_{each.key}": features[each.name] for each in listed(stored.summary) if each.name in features
    }
    columns |= stored.branches(sources=()) | weight_branches(weights)
    del columns["ran_selected"]
    return {name: values[weights.selected] for name, values in columns.items()}


def write_table(path: Path, suffix: str, columns: dict[str, Array]) -> None:
    """Write the columns in the format of one of `TABLES`."""
    if suffix == ".root":
        with root_file(path) as file:
            write_tree(file, "events", [columns])
        return
    flat = {
        name if values.ndim == 1 else f"{name}[{number}]": column
        for name, values in columns.items()
        for number, column in enumerate(values.reshape(len(values), -1).T)
    }
    with path.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, allow_pickle=False, **columns)
        elif suffix == ".parquet":
            optional("pyarrow.parquet", "parquet").write_table(
                optional("pyarrow", "parquet").table(flat), file
            )
        else:
            np.savetxt(
                file, np.column_stack(list(flat.values())), "%.12g", ",", header=",".join(flat), comments=""
            )
