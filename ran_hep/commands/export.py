"""`export`: a HEPData submission, or a table of events."""

from ran_hep.errors import InputError, warn
from ran_hep.report.export import hepdata
from ran_hep.report.export.table import TABLES, write_table
from ran_hep.report.histograms import read_histograms
from ran_hep.report.quantities import bootstrapped
from ran_hep.store.staging import PathLike, absolute, staged_file, staged_folder
from ran_hep.store.stored import Stored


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
            write_table(partial, suffix, stored)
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
    if not bootstrapped(stored.summary):
        warn(
            ["The export lacks the data's statistical error. Unfold with 'uncertainties: {bootstrap: 100}'."]
        )
