"""Which plots a result gets, and what their files are called. It does not load matplotlib."""

from collections.abc import Iterator

from ran_hep.report.binning import Histogram, Histograms
from ran_hep.report.histograms import below, stored_pairs
from ran_hep.report.plots.colours import PREDICTIONS
from ran_hep.report.plots.jobs import Plot
from ran_hep.store.names import safe_names
from ran_hep.store.summary import Quantity, Summary

_Plots = Iterator[tuple[str, Plot]]


def _predictions(
    summary: Summary, histograms: Histograms, folder: str
) -> Iterator[tuple[str, dict[str, Histogram]]]:
    """The predictions of a spectrum, a few for each plot, with what ends that plot's name."""
    keys = list(safe_names(summary.card.predictions).items())
    own = below(histograms, f"{folder}/predictions/")
    most = len(PREDICTIONS)
    for start in range(0, len(keys) or 1, most):
        shown = {name: own[key] for name, key in keys[start : start + most] if key in own}
        if shown or not start:
            yield str(start // most + 1) if start else "", shown


def _of_quantity(summary: Summary, quantity: Quantity, histograms: Histograms) -> _Plots:
    gen, reco = (below(histograms, f"{level}/{quantity.key}/") for level in ("gen", "reco"))
    if reco:
        yield "detector", Plot("spectra.detector", summary, quantity, reco)
    if gen:
        for number, shown in _predictions(summary, histograms, f"gen/{quantity.key}"):
            yield f"particle{number}", Plot("spectra.particle", summary, quantity, gen, shown)
    if quantity.optional:
        yield "presence", Plot("diagnostics.presence", summary, quantity)
    if gen and (summary.branches or "recovered" in gen) and quantity.role != "auxiliary":
        sources = below(gen, "covariance_")
        yield "uncertainty", Plot("uncertainties.breakdown", summary, quantity, gen["unfolded"], sources)
    joint = summary.observables
    if summary.bootstrapped and quantity in joint and len(joint) > 1:
        bins = [(quantity, gen["unfolded"].axes[0].edges)]
        yield "correlation", Plot("uncertainties.correlation", summary, bins, gen["covariance_total"])
    if quantity.role == "observables":
        if gen and reco:
            matrix = histograms[f"response/{quantity.key}"]
            yield "response", Plot("diagnostics.response", summary, quantity, matrix)
        if any(abs(each - 1) > 1e-3 for each in (summary.fiducial.efficiency, summary.fiducial.purity)):
            fractions = {k: each for k, each in (gen | reco).items() if k in {"efficiency", "purity"}}
            yield "efficiency", Plot("diagnostics.efficiency", summary, quantity, fractions)


def _all(summary: Summary, histograms: Histograms) -> _Plots:
    for quantity in summary.quantities:
        for kind, plot in _of_quantity(summary, quantity, histograms):
            yield f"{quantity.stem}_{kind}", plot
    for folder, (x, y) in stored_pairs(summary, histograms).items():
        own = below(histograms, f"{folder}/")
        stem = f"{x.stem}_{y.stem}"
        yield f"{stem}_cells", Plot("pairs.cells", summary, x, y, own)
        for number, shown in _predictions(summary, histograms, folder):
            yield f"{stem}_slices{number}", Plot("pairs.slices", summary, x, y, own, shown)
    if summary.branches and "covariance/total" in histograms:
        joint = summary.observables
        bins = [(each, histograms[f"gen/{each.key}/unfolded"].axes[0].edges) for each in joint]
        yield "correlation", Plot("uncertainties.correlation", summary, bins, histograms["covariance/total"])
    yield "weights", Plot("diagnostics.weights", summary, histograms["weights/factors"])
    if series := below(histograms, "training/"):
        yield "training", Plot("diagnostics.training", summary, series)


def drawings(summary: Summary, histograms: Histograms) -> dict[str, Plot]:
    """Every plot, by the stem of its file name."""
    return dict(_all(summary, histograms))
