"""Which plots a result gets, and what their files are called. It does not load matplotlib."""

from collections.abc import Iterator

from ran_hep.report.binning import Histograms
from ran_hep.report.histograms import below, in_joint_covariance
from ran_hep.report.plots.jobs import Plot
from ran_hep.report.quantities import Quantity, Summary, listed

_Plots = Iterator[tuple[str, Plot]]


def _of_quantity(summary: Summary, quantity: Quantity, histograms: Histograms) -> _Plots:
    gen, reco = (below(histograms, f"{level}/{quantity.key}/") for level in ("gen", "reco"))
    if reco:
        yield "detector", Plot("spectra.detector", summary, quantity, reco)
    if gen:
        yield "particle", Plot("spectra.particle", summary, quantity, gen)
    if quantity.optional:
        yield "presence", Plot("diagnostics.presence", summary, quantity)
    if gen and summary["branches"] and quantity.role != "auxiliary":
        sources = below(gen, "covariance_")
        yield "uncertainty", Plot("diagnostics.breakdown", summary, quantity, gen["unfolded"], sources)
    if "recovered" in gen and quantity.role != "auxiliary":
        yield "recovered", Plot("diagnostics.recovered", summary, quantity)
    if quantity.role == "observables":
        if gen and reco:
            yield (
                "response",
                Plot("diagnostics.response", summary, quantity, histograms[f"response/{quantity.key}"]),
            )
        if any(abs(summary["fiducial"][name] - 1) > 1e-3 for name in ("efficiency", "purity")):
            fractions = {
                name: each for name, each in (gen | reco).items() if name in {"efficiency", "purity"}
            }
            yield "efficiency", Plot("diagnostics.efficiency", summary, quantity, fractions)


def _all(summary: Summary, histograms: Histograms) -> _Plots:
    quantities = listed(summary)
    for quantity in quantities:
        yield from (
            (f"{quantity.stem}_{kind}", draw) for kind, draw in _of_quantity(summary, quantity, histograms)
        )
    if summary["branches"] and "covariance/total" in histograms:
        sizes = [
            (each.label, histograms[f"gen/{each.key}/unfolded"].shape[0])
            for each in in_joint_covariance(quantities)
        ]
        yield (
            "correlation",
            Plot("diagnostics.correlation", summary, sizes, histograms["covariance/total"]),
        )
    yield "weights", Plot("diagnostics.weights", summary, histograms["weights/factors"])
    if series := below(histograms, "training/"):
        yield "training", Plot("diagnostics.training", summary, series)


def drawings(summary: Summary, histograms: Histograms) -> dict[str, Plot]:
    """Every plot, by the stem of its file name."""
    return dict(_all(summary, histograms))
