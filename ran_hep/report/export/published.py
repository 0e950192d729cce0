"""The binned results that are published, in the one order and normalisation of HEPData and YODA."""

from dataclasses import dataclass

import numpy as np

from ran_hep.arrays import Array
from ran_hep.report.binning import Histograms
from ran_hep.report.histograms import below
from ran_hep.report.quantities import Normalisation
from ran_hep.store.summary import Quantity, Summary


@dataclass(frozen=True)
class Measured:
    """Values, with their errors by source and in total."""

    values: Array
    errors: dict[str, Array]
    description: str


class Published:
    """A spectrum for each of `quantities`, then the rates of the `optional` ones, then the covariance."""

    def __init__(self, summary: Summary, histograms: Histograms) -> None:
        self.summary = summary
        self.histograms = histograms
        self.quantities = [q for q in summary.quantities if "gen" in q.levels and q.role != "auxiliary"]
        self.optional = [each for each in self.quantities if each.optional]
        self.caveat = "" if summary.bootstrapped else " The errors are incomplete: there was no bootstrap."

    def edges(self, quantity: Quantity) -> Array:
        """The edges of a spectrum's bins."""
        return np.asarray(self.histograms[f"gen/{quantity.key}/unfolded"].axes[0].edges)

    def _scale(self, quantity: Quantity) -> Array:
        return Normalisation.of(self.summary, quantity).factors["unfolded"] / np.diff(self.edges(quantity))

    def spectrum(self, quantity: Quantity) -> Measured:
        """A particle-level spectrum as it is drawn."""
        own = below(self.histograms, f"gen/{quantity.key}/")
        scale = self._scale(quantity)
        spectator = " It was not trained on." if quantity.role == "spectators" else ""
        if self.summary.unreached(quantity):
            spectator += " The fit could not have corrected it, so its errors may be too small."
        absent = " Events without it are in no bin, but count in the total." if quantity.optional else ""
        return Measured(
            own["unfolded"].values() * scale,
            {k: np.sqrt(np.diag(v.values())) * scale for k, v in below(own, "covariance_").items()},
            f"The particle-level spectrum of {quantity.label}.{spectator}{absent}",
        )

    def presence(self) -> Measured:
        """The rate of each optional quantity."""
        rates = [self.summary.presence[each.name]["particle"]["unfolded"] for each in self.optional]
        return Measured(
            np.array([each.rate for each in rates]),
            {name: np.array([each.errors[name] for each in rates]) for name in rates[0].errors},
            "The share of the particle-level events that have a quantity.",
        )

    def covariance(self, quantities: list[Quantity], path: str) -> Array:
        """The matrix at `path`, which spans the bins of these quantities, in the units of their spectra."""
        scale = np.concatenate([self._scale(each) for each in quantities])
        return np.asarray(self.histograms[path].values() * np.outer(scale, scale))
