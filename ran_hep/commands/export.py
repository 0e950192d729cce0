"""`export`: a HEPData submission, reference data for Rivet, or a table of events."""

from ran_hep.errors import InputError, warn
from ran_hep.report.export import hepdata, release, yoda
from ran_hep.report.export.table import TABLES, write_table
from ran_hep.report.histograms import read_histograms
from ran_hep.report.unreached import of_spectators
from ran_hep.store.staging import PathLike, absolute, staged_file, staged_folder
from ran_hep.store.stored import Stored


def export(
    result: PathLike, output: PathLike, *, overwrite: bool = False, analysis: str | None = None
) -> None:
    """Write a result for HEPData, for Rivet, or as a table of events.

    Args:
        result: The folder that a run wrote.
        output: What to write. Its suffix chooses the format.

            - None: a folder for a HEPData submission.
            - .yoda: reference data for Rivet.
            - .h5 or .hdf5: the selected particle-level events with absolute weights, for `pandas.read_hdf`.
            - .csv, .npz, .parquet or .root: a table of those events with every branch of the weight tree.
        overwrite: Replace `output` if it exists.
        analysis: The Rivet analysis in the paths of a .yoda file. By default, the file's own name.

    Example:
        >>> ran_hep.export("out", "events.npz")
        >>> np.load("events.npz")["ran_weight_stat_data"].shape
        (499, 3)
    """
    stored = Stored(result)
    target = absolute(output)
    suffix = target.suffix.lower()
    if target.is_dir() and suffix not in TABLES:
        suffix = ""
    if analysis is not None and suffix != yoda.SUFFIX:
        raise InputError(f"analysis: '{analysis}' is for a .yoda file, and {target} is none. Leave it out.")
    if suffix in release.SUFFIXES and target.stem.lower().endswith(yoda.SUFFIX):
        raise InputError(
            f"output: {target.name} names YODA's own HDF5 format, which is not written. "
            "End it in .yoda for Rivet, or in .h5 alone for pandas."
        )
    name = yoda.analysis_name(analysis, target)
    if suffix in (known := [*TABLES, *release.SUFFIXES, yoda.SUFFIX]):
        with staged_file(target, overwrite=overwrite, inputs=stored.protected) as partial:
            if suffix == yoda.SUFFIX:
                yoda.write_yoda(partial, name, stored.summary, read_histograms(stored))
            elif suffix in TABLES:
                write_table(partial, suffix, stored)
            else:
                release.write_release(partial, stored)
    elif suffix[1:2].isalpha():
        raise InputError(
            f"output: '{suffix}' is no known kind of table. Use {', '.join(known)}, or a folder for HEPData."
        )
    else:
        names = hepdata.FOLDER, hepdata.ARCHIVE
        earlier = hepdata.earlier_files(target)
        with staged_folder(
            target, names, overwrite=overwrite, inputs=stored.protected, earlier=earlier
        ) as new:
            hepdata.write_submission(new, stored.summary, read_histograms(stored))
    warn(of_spectators(stored))
    if stored.summary.diagnostics.status == "failed":
        warn(["The verdict on this result is 'failed'. Do not publish it."])
    if not stored.summary.bootstrapped:
        warn(
            ["The export lacks the data's statistical error. Unfold with 'uncertainties: {bootstrap: 100}'."]
        )
