"""A HEPData submission: each particle-level spectrum as it is drawn, and the covariances.

HEPData takes no table beyond 10 MB. What would pass that goes into an attached file instead.
"""

import contextlib
import gzip
import re
import tarfile
import tempfile
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, RunError, optional, some, warn
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.binning import Histograms
from ran_hep.report.export.published import Published
from ran_hep.report.quantities import Normalisation
from ran_hep.report.spectra import MAX_CELLS
from ran_hep.store.summary import Quantity, Summary

FOLDER = "submission"
ARCHIVE = "submission.tar.gz"
_INDEX = "submission.yaml"
_MARK = "Unfolded without bins by ran-hep"
_DIGITS = 7
# Bytes: a table may have 10 MiB, less room for its headers; then YAML's own for a value, a bin and an error.
_TABLE_BYTES = 10 * 2**20 - 2**16
_VALUE_BYTES = 12
_BIN_BYTES = 110
_ERROR_BYTES = 29


def _fits(other_bytes: int, numbers: Array) -> bool:
    """Whether a table with these numbers, and so many bytes of other text, is within the limit."""
    if other_bytes > _TABLE_BYTES:
        return False
    written = (repr(float(f"{number:.{_DIGITS}g}")) for number in numbers.ravel().tolist())
    return other_bytes + sum(len(text) + 2 * ("." not in text) for text in written) <= _TABLE_BYTES


class _Writer(Published):
    """The published results as the tables and attached files of a submission."""

    def __init__(self, summary: Summary, histograms: Histograms, scratch: Path) -> None:
        super().__init__(summary, histograms)
        with warnings.catch_warnings(action="ignore"):  # it imports ROOT, if that is there, and ROOT warns
            self.lib = optional("hepdata_lib", "hepdata")
        self.scratch = scratch
        self.submission = self.lib.Submission()
        self.attached: list[str] = []

    def _attach(self, stem: str, description: str, header: Sequence[str], rows: Array) -> str:
        """Add a file of numbers to the submission, and give its name."""
        path = self.scratch / f"{stem}.csv.gz"
        with gzip.open(path, "wt", compresslevel=4, encoding="utf-8") as file:
            np.savetxt(file, rows, f"%.{_DIGITS}g", ",", header=",".join(header), comments="")
        about = description + self.caveat
        self.submission.add_additional_resource(about, str(path), copy_file=True)
        self.attached.append(path.name)
        return path.name

    def _variable(
        self, name: str, values: Any, *, independent: bool, binned: bool = False, units: str = ""
    ) -> Any:
        variable = self.lib.Variable(
            name, is_independent=independent, is_binned=binned, units=units, zero_uncertainties_warning=False
        )
        variable.values = np.asarray(values).tolist()
        variable.digits = _DIGITS
        return variable

    def _table(self, name: str, description: str, *variables: Any) -> None:
        table = self.lib.Table(name)
        table.description = description + self.caveat
        table.location = "Unfolded with ran-hep"
        if energy := self.summary.card.experiment.energy:
            table.keywords["cmenergies"] = [1000 * energy]
        for variable in variables:
            table.add_variable(variable)
        self.submission.add_table(table)

    def _with_errors(self, stem: str, variable: Any, errors: dict[str, Array]) -> str:
        """Give a variable its errors by source. If they do not fit, it gets the total, and a file has them.

        Returns what the table's description must say of that file.
        """
        sources = {name: each for name, each in errors.items() if name != TOTAL}
        by_source = np.column_stack(list(sources.values()))
        each_bin = _BIN_BYTES + sum(_ERROR_BYTES + len(name) + 2 for name in sources)
        fits = _fits(len(by_source) * each_bin, by_source)
        for source in sources if fits else [TOTAL]:
            error = self.lib.Uncertainty(source)
            error.values = errors[source].tolist()
            variable.add_uncertainty(error)
        if fits:
            return ""
        about = f"The errors of the table {stem}: a row for each of its rows, and a column for each source."
        return (
            f" The errors by source are in {self._attach(f'{stem}_errors', about, list(sources), by_source)}."
        )

    def _add_spectrum(self, quantity: Quantity) -> None:
        spectrum = self.spectrum(quantity)
        edges = self.edges(quantity)
        norm = Normalisation.of(self.summary, quantity)
        bins = np.column_stack([edges[:-1], edges[1:]])
        x = self._variable(quantity.label, bins, independent=True, binned=True, units=quantity.unit)
        y = self._variable(norm.named(quantity), spectrum.values, independent=False, units=norm.unit)
        if cut := self.summary.card.selection.gen:
            y.add_qualifier("Selection", cut)
        elsewhere = self._with_errors(quantity.stem[:60], y, spectrum.errors)
        self._table(quantity.stem[:60], spectrum.description + elsewhere, x, y)

    def _add_presence(self) -> None:
        quantities = self.optional
        rates = self.presence()
        # HEPData takes a label such as 1-2 for a badly written bin.
        labels = [f"({q.label})" if re.fullmatch(r"[\d\s.eE+-]+", q.label) else q.label for q in quantities]
        x = self._variable("Quantity", labels, independent=True)
        y = self._variable("Share of events", rates.values, independent=False)
        self._table("presence", rates.description + self._with_errors("presence", y, rates.errors), x, y)

    def _add_covariance(
        self, stem: str, about: str, quantities: list[Quantity], path: str, *, table: bool
    ) -> None:
        """The matrix at `path`, as a table if that is wanted and fits, and else as a file."""
        names = [f"{q.key} bin {i}" for q in quantities for i in range(1, len(self.edges(q)))]
        values = self.covariance(quantities, path)
        description = f"The total covariance between the bins of {about}, in the units of their tables."
        if table and _fits(3 * _VALUE_BYTES * values.size + 2 * len(names) * sum(map(len, names)), values):
            self._table(
                stem,
                description,
                self._variable("First bin", np.repeat(names, len(names)), independent=True),
                self._variable("Second bin", np.tile(names, len(names)), independent=True),
                self._variable("Covariance", values.ravel(), independent=False),
            )
        else:
            self._attach(
                stem, f"{description} The first line names the columns, and so the rows.", names, values
            )

    def all(self) -> list[str]:
        """Add every table. Gives what the user should know."""
        notes = []
        for quantity in self.quantities:
            self._add_spectrum(quantity)
        if self.optional:
            self._add_presence()
        joint = self.summary.observables
        if "covariance/total" in self.histograms:
            self._add_covariance("covariance", "all observables", joint, "covariance/total", table=True)
        else:
            for each in joint:
                path = f"gen/{each.key}/covariance_total"
                self._add_covariance(f"{each.stem[:60]}_covariance", each.label, [each], path, table=False)
            notes.append(
                f"The observables have more than {MAX_CELLS} bins together, so the export holds the "
                "covariance within each, and none between them. Use fewer bins to get that."
            )
        if self.attached:
            names = some(self.attached, 3)
            notes.append(
                f"HEPData takes no table beyond 10 MB, so the submission has {names} attached instead."
            )
        return notes


def earlier_files(folder: Path) -> list[str] | None:
    """The files of an earlier export, by its archive. None if it has lost that. Another's is refused."""
    index, archive = folder / FOLDER / _INDEX, folder / ARCHIVE
    with (
        contextlib.suppress(OSError, EOFError, tarfile.TarError, zlib.error),
        tarfile.open(archive) as packed,
    ):
        members = {Path(each.name).name: each for each in packed if each.isfile()}
        text = packed.extractfile(members[_INDEX]) if _INDEX in members else None
        if text and _MARK.encode() in text.read():
            return [f"{FOLDER}/{name}" for name in members]
    if index.is_file() and _MARK.encode() in index.read_bytes():
        return None
    if archive.exists():
        raise InputError(f"output: {archive} exists, and ran-hep did not write it. Choose another output.")
    return []


def write_submission(folder: Path, summary: Summary, histograms: Histograms) -> None:
    """Write the submission's folder and its archive, which hepdata-validator has accepted."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        writer = _Writer(summary, histograms, Path(scratch).absolute())
        writer.submission.comment = f"{_MARK} {summary.versions['ran-hep']}, method {summary.method}."
        notes = writer.all()
        with contextlib.chdir(folder):  # the archive always goes to the working folder
            try:
                writer.submission.create_files(FOLDER)
            except AssertionError as error:
                raise RunError("hepdata-validator refused the submission, for the reasons above.") from error
    warn(notes)
