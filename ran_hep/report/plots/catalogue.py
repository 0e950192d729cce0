"""Which plots a result gets, and what their files are called."""

from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.figure import Figure

from ran_hep.report.histograms import Histograms, below, in_joint_covariance
from ran_hep.report.plots import diagnostics, spectra
from ran_hep.report.plots.canvas import Drawing
from ran_hep.report.quantities import Quantity, Summary, listed

_Plots = Iterator[tuple[str, Callable[[], Figure]]]


def _of_quantity(summary: Summary, quantity: Quantity, histograms: Histograms) -> _Plots:
    gen, reco = (below(histograms, f"{level}/{quantity.key}/") for level in ("gen", "reco"))
    if reco:
        yield "detector", partial(spectra.detector, summary, quantity, reco)
    if gen:
        yield "particle", partial(spectra.particle, summary, quantity, gen)
    if quantity.optional:
        yield "presence", partial(diagnostics.presence, summary, quantity)
    if gen and summary["branches"] and quantity.role != "auxiliary":
        sources = below(gen, "covariance_")
        yield "uncertainty", partial(diagnostics.breakdown, summary, quantity, gen["unfolded"], sources)
    if "recovered" in gen and quantity.role != "auxiliary":
        yield "recovered", partial(diagnostics.recovered, summary, quantity)
    if quantity.role == "observables":
        if gen and reco:
            yield (
                "response",
                partial(diagnostics.response, summary, quantity, histograms[f"response/{quantity.key}"]),
            )
        if any(abs(summary["fiducial"][name] - 1) > 1e-3 for name in ("efficiency", "purity")):
            fractions = {
                name: each for name, each in (gen | reco).items() if name in {"efficiency", "purity"}
            }
            yield "efficiency", partial(diagnostics.efficiency, summary, quantity, fractions)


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
            partial(diagnostics.correlation, summary, sizes, histograms["covariance/total"]),
        )
    yield "weights", partial(diagnostics.weights, summary, histograms["weights/factors"])
    if series := below(histograms, "training/"):
        yield "training", partial(diagnostics.training, summary, series)


def drawings(summary: Summary, histograms: Histograms) -> dict[str, Drawing]:
    """Every plot, by the stem of its file name."""
    return {stem: Drawing(draw) for stem, draw in _all(summary, histograms)}
