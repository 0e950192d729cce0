"""A HEPData submission: each particle-level spectrum as it is drawn, and the covariances."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import RunError, optional
from ran_hep.report.histograms import Histograms, below, in_joint_covariance
from ran_hep.report.quantities import Normalisation, Quantity, Summary, bootstrapped, listed

FOLDER, ARCHIVE = "submission", "submission.tar.gz"
_DIGITS = 7


class _Writer:
    def __init__(self, summary: Summary, histograms: Histograms) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it imports ROOT, if that is there, and ROOT has its say
            self.lib = optional("hepdata_lib", "hepdata")
        self.summary, self.histograms = summary, histograms

    def _variable(
        self, name: str, values: Any, *, independent: bool, binned: bool = False, units: str = ""
    ) -> Any:
        variable = self.lib.Variable(
            name, is_independent=independent, is_binned=binned, units=units, zero_uncertainties_warning=False
        )
        variable.values, variable.digits = np.asarray(values).tolist(), _DIGITS
        return variable

    def _table(self, name: str, description: str, *variables: Any) -> Any:
        table = self.lib.Table(name)
        caveat = "" if bootstrapped(self.summary) else " The errors are incomplete: there was no bootstrap."
        table.description, table.location = description + caveat, "Unfolded with ran-hep"
        if energy := self.summary["card"]["experiment"]["energy"]:
            table.keywords["cmenergies"] = [1000 * energy]
        for variable in variables:
            table.add_variable(variable)
        return table

    def _scale(self, quantity: Quantity) -> Array:
        widths = self.histograms[f"gen/{quantity.key}/unfolded"].axes[0].widths
        return np.asarray(Normalisation.of(self.summary, quantity).factors["unfolded"] / widths)

    def spectrum(self, quantity: Quantity) -> Any:
        own, scale = below(self.histograms, f"gen/{quantity.key}/"), self._scale(quantity)
        norm, edges = Normalisation.of(self.summary, quantity), own["unfolded"].axes[0].edges
        bins = np.column_stack([edges[:-1], edges[1:]])
        x = self._variable(quantity.label, bins, independent=True, binned=True, units=quantity.unit)
        y = self._variable(
            norm.named(quantity), own["unfolded"].values() * scale, independent=False, units=norm.unit
        )
        if cut := self.summary["card"]["selection"]["gen"]:
            y.add_qualifier("Selection", cut)
        for source, covariance in below(own, "covariance_").items():
            if source != "total":
                error = self.lib.Uncertainty(source)
                error.values = (np.sqrt(np.diag(covariance.values())) * scale).tolist()
                y.add_uncertainty(error)
        spectator = " It was not trained on." if quantity.role == "spectators" else ""
        absent = " Events without it are in no bin, but count in the total." if quantity.optional else ""
        description = f"The particle-level spectrum of {quantity.label}.{spectator}{absent}"
        return self._table(quantity.stem[:60], description, x, y)

    def presence(self, quantities: list[Quantity]) -> Any:
        rates = [self.summary["presence"][each.name]["particle"]["unfolded"] for each in quantities]
        x = self._variable("Quantity", [each.label for each in quantities], independent=True)
        y = self._variable("Share of events", [each["rate"] for each in rates], independent=False)
        for source in rates[0]["errors"]:
            if source != "total":
                error = self.lib.Uncertainty(source)
                error.values = [each["errors"][source] for each in rates]
                y.add_uncertainty(error)
        return self._table("presence", "The share of the particle-level events that have a quantity.", x, y)

    def covariance(self, quantities: list[Quantity]) -> Any:
        scales = [self._scale(each) for each in quantities]
        names = [
            f"{each.key} bin {i + 1}"
            for each, own in zip(quantities, scales, strict=True)
            for i in range(len(own))
        ]
        scale = np.concatenate(scales)
        values = self.histograms["covariance/total"].values() * np.outer(scale, scale)
        return self._table(
            "covariance",
            "The total covariance between the bins of all observables, in the units of their tables.",
            self._variable("First bin", np.repeat(names, len(names)), independent=True),
            self._variable("Second bin", np.tile(names, len(names)), independent=True),
            self._variable("Covariance", values.ravel(), independent=False),
        )


def write_submission(folder: Path, summary: Summary, histograms: Histograms) -> None:
    """Write the submission's folder and its archive, which hepdata-validator has accepted."""
    writer, quantities = _Writer(summary, histograms), listed(summary)
    submission = writer.lib.Submission()
    submission.comment = (
        f"Unfolded without bins by ran-hep {summary['versions']['ran-hep']}, method {summary['method']}."
    )
    published = [each for each in quantities if "gen" in each.levels and each.role != "auxiliary"]
    for quantity in published:
        submission.add_table(writer.spectrum(quantity))
    if may_lack := [each for each in published if each.optional]:
        submission.add_table(writer.presence(may_lack))
    if "covariance/total" in histograms:
        submission.add_table(writer.covariance(in_joint_covariance(quantities)))
    with contextlib.chdir(folder):  # the archive always goes to the working folder
        try:
            submission.create_files(FOLDER)
        except AssertionError as error:
            raise RunError("hepdata-validator refused the submission, for the reasons above.") from error
