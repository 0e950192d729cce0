"""The plots of one quantity's spectrum, at each level, with a ratio panel."""

import textwrap
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ran_hep.arrays import Array
from ran_hep.card.model import ALL
from ran_hep.report.binning import Histograms
from ran_hep.report.plots import canvas, colours
from ran_hep.report.plots.panels import Curve, RatioPlot, steps
from ran_hep.report.quantities import Normalisation
from ran_hep.store.names import safe_names
from ran_hep.store.summary import Quantity, Summary

METHODS = {"ran": "RAN", "omnifold": "OmniFold", "ibu": "IBU", "moments": "Moment Unfolding"}
ROLES = {"observables": "", "auxiliary": "Auxiliary feature", "spectators": "Spectator: not trained on"}


def _presence(summary: Summary, quantity: Quantity, level: str, sample: str) -> str:
    rate = summary.presence[quantity.name][level][sample].rate if quantity.optional else np.nan
    return f"Present in {rate:.1%}" if np.isfinite(rate) else ""


def detector(summary: Summary, quantity: Quantity, histograms: Histograms) -> Figure:
    """Data against the simulation before and after, both scaled to the data less the backgrounds."""
    yields = summary.yields
    widths = histograms["data"].axes[0].widths
    even = np.allclose(widths, widths[0])
    per = 1.0 if even else 1 / widths
    signal = yields.data - sum(yields.backgrounds.values())
    keys = safe_names(yields.backgrounds)
    others = [Curve.of(histograms[f"background_{key}"], per) for key in keys.values()]
    data = Curve.of(histograms["data"], per)
    before = Curve.of(histograms["simulation"], per * signal / yields.simulation).plus(others)
    after = Curve.of(histograms["reweighted"], per * signal / yields.reweighted).plus(others)
    plot = RatioPlot(summary, data)
    drawn = [
        plot.points(data, "Data"),
        plot.line(before, colours.BEFORE, "Simulation"),
        plot.line(after, colours.AFTER, "Reweighted"),
    ]
    for number, (label, colour) in enumerate(zip(canvas.labels(keys), cycle(colours.BACKGROUNDS))):
        stack = others[number].plus(others[number + 1 :])
        drawn.append(steps(plot.upper, stack.values, stack.edges, 0, color=colour, lw=0, label=label))
    notes = "Detector level", ROLES[quantity.role], _presence(summary, quantity, "detector", "data")
    rows = canvas.key(plot.upper, notes, drawn[:3], drawn[3:], "Backgrounds")
    step = f"{widths[0]:.3g} {quantity.unit}" if even else quantity.unit or "unit"
    titles = canvas.text(quantity.title), canvas.text(f"Events / {step}")
    plot.finish(*titles, "Ratio to data", log=quantity.log, rows=rows)
    return plot.figure


def warning(summary: Summary) -> list[str]:
    """What a plot of the result must say about itself."""
    failed = summary.diagnostics.status == "failed"
    return ["No errors: needs a bootstrap"] * (not summary.bootstrapped) + ["THE FIT FAILED"] * failed


def result(
    summary: Summary, histograms: Histograms, scales: Mapping[str, Array]
) -> tuple[RatioPlot, list[Artist]]:
    """The result as points with statistical bars and a total band, then the generation and truth."""

    def unfolded(*sources: str) -> Curve:
        variances = np.sum([np.diag(histograms[f"covariance_{each}"].values()) for each in sources], axis=0)
        return Curve.of(histograms["unfolded"], scales["unfolded"], variances)

    total = unfolded("total")
    whole = summary.bootstrapped
    plot = RatioPlot(summary, total, errors=whole)
    label = f"Unfolded ({METHODS[summary.method]})" + ", stat." * whole
    statistical = [name for name, each in summary.sources.items() if each.kind == "statistical"]
    drawn = [plot.points(unfolded(*statistical), label)]
    if whole:
        drawn.append(plot.band(total, "Total uncertainty"))
    for name, pen in {"generation": colours.BEFORE, "truth": colours.TRUTH}.items():
        if name in histograms:
            drawn.append(plot.line(Curve.of(histograms[name], scales[name]), pen, name.capitalize()))
    return plot, drawn


def predicted(
    plot: RatioPlot, summary: Summary, predictions: Histograms, scale: Array, figures: Mapping[str, str]
) -> list[Artist]:
    """Draw predictions, some with figures after their names. Each has one pen and one label in all plots."""
    every = summary.card.predictions
    drawn = []
    for name, label, pen in zip(every, canvas.labels(every, 50), cycle(colours.PREDICTIONS)):
        if name in predictions:
            shape = summary.predictions[name][ALL].normalised == "shape"
            words = label + ", scaled" * (shape and summary.card.normalise == "data")
            words += figures.get(name, "")
            wrapped = words if "$" in words else textwrap.fill(words, 36)
            drawn.append(plot.line(Curve.of(predictions[name], scale), pen, wrapped))
    return drawn


def particle(summary: Summary, quantity: Quantity, histograms: Histograms, predictions: Histograms) -> Figure:
    """The result against the generation, truth if there is one, and a few predictions."""
    norm = Normalisation.of(summary, quantity)
    widths = histograms["unfolded"].axes[0].widths
    scales = {name: factor / widths for name, factor in norm.factors.items()}
    plot, drawn = result(summary, histograms, scales)
    if summary.card.hatch and (shares := summary.recovered.get(quantity.name)) and shares.guessed:
        drawn.append(canvas.hatch(plot.lower, shares.guessed))
    tests = {name: summary.predictions[name].get(quantity.name) for name in predictions}
    figures = {k: f" ({v.chi2:.1f}/{v.ndf})" for k, v in tests.items() if v and v.chi2 is not None}
    others = predicted(plot, summary, predictions, scales["unfolded"], figures)
    rate = _presence(summary, quantity, "particle", "unfolded")
    doubt = "Errors may be too small" * summary.unreached(quantity)
    notes = "Particle level", ROLES[quantity.role], doubt, rate, *warning(summary)
    rows = canvas.key(plot.upper, notes, drawn, others, "Predictions" + " (χ²/ndf)" * bool(figures))
    titles = canvas.text(quantity.title), canvas.text(norm.title(quantity))
    plot.finish(*titles, "Ratio to unfolded", log=quantity.log, rows=rows)
    return plot.figure
