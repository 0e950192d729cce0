"""A result for other people: a HEPData submission, or a table of events."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, optional, warn
from ran_hep.report import hepdata
from ran_hep.report.histograms import read_histograms
from ran_hep.report.quantities import listed
from ran_hep.store.staging import PathLike, absolute, staged_file, staged_folder
from ran_hep.store.stored import Stored
from ran_hep.store.trees import root_file, weight_branches, write_tree

TABLES = (".csv", ".npz", ".parquet", ".root")


def _events(stored: Stored) -> dict[str, Array]:
    weights, features = stored.weights(), stored.features()
    columns = {"entry": np.arange(len(weights.weights)), "weight": weights.own_weights * weights.weights}
    columns |= {
        f"gen_{each.key}": features[each.name] for each in listed(stored.summary) if each.name in features
    }
    columns |= weight_branches(weights)
    del columns["ran_selected"]
    return {name: values[weights.selected] for name, values in columns.items()}


def _write_table(path: Path, suffix: str, columns: dict[str, Array]) -> None:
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


def export(result: PathLike, output: PathLike, *, overwrite: bool = False) -> None:
    """Export the result in a folder.

    If `output` ends in .csv, .npz, .parquet or .root, it is a table of the selected particle-level
    events with every weight. Without a suffix, it is a folder for a HEPData submission.
    """
    stored, target = Stored(result), absolute(output)
    inputs = stored.protected
    suffix = target.suffix.lower()
    if suffix in TABLES:
        with staged_file(target, overwrite=overwrite, inputs=inputs) as partial:
            _write_table(partial, suffix, _events(stored))
    elif suffix[1:2].isalpha() and not target.is_dir():
        raise InputError(
            f"output: '{suffix}' is no known kind of table. Use {', '.join(TABLES)}, or a folder for HEPData."
        )
    else:
        with staged_folder(
            target, (hepdata.FOLDER, hepdata.ARCHIVE), overwrite=overwrite, inputs=inputs
        ) as new:
            hepdata.write_submission(new, stored.summary, read_histograms(stored))
    if stored.summary["diagnostics"]["status"] == "failed":
        warn(["The verdict on this result is 'failed'. Do not publish it."])
    if "stat_data" not in stored.summary["branches"]:
        warn(
            ["The export lacks the data's statistical error. Unfold with 'uncertainties: {bootstrap: 100}'."]
        )
