"""The plots that say why a result is as it is: response, efficiency, presence, weights, training."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ran_hep.report.binning import Histogram, Histograms
from ran_hep.report.plots import canvas
from ran_hep.report.plots.colours import AFTER, BEFORE, BLUE, GREY, MEASURED, MORE_COLOURS, TRUTH
from ran_hep.report.plots.panels import steps
from ran_hep.report.presence import PRESENCE_LABELS
from ran_hep.store.summary import Quantity, Summary

_SERIES = {
    "wasserstein": "Wasserstein loss",
    "penalty": "Gradient penalty",
    "step_1_loss": "Step 1 loss",
    "step_2_loss": "Step 2 loss",
}


def response(summary: Summary, quantity: Quantity, matrix: Histogram) -> Figure:
    """Where the events of each particle-level bin are seen."""
    figure, axes = canvas.single(summary, colour_bar=True)
    totals = matrix.values(flow=True)[1:-1].sum(1, keepdims=True)
    shares = matrix.values() / np.where(totals > 0, totals, np.nan)
    edges = [each.edges for each in matrix.axes]
    mesh = axes.pcolormesh(*edges, shares.T, cmap="Blues", vmin=0, rasterized=True)
    figure.colorbar(mesh, axes.inset_axes((1.02, 0, 0.04, 1)), label="Share of the particle-level bin")
    title = canvas.text(quantity.title)
    axes.set(xlabel=f"Particle level: {title}", ylabel=f"Detector level: {title}")
    return figure


def efficiency(summary: Summary, quantity: Quantity, fractions: Histograms) -> Figure:
    """Efficiency against the particle-level value, and purity against the detector-level one."""
    figure, axes = canvas.single(summary)
    styles = {
        "efficiency": ("Efficiency (particle level)", MORE_COLOURS[0], "o"),
        "purity": ("Purity (detector level)", MORE_COLOURS[6], "s"),
    }
    for name, each in fractions.items():
        label, colour, marker = styles[name]
        values = np.where(each.values() != 0, each.values(), np.nan)
        errors = np.sqrt(each.variances())
        on = each.axes[0]
        axes.errorbar(
            on.centers, values, errors, on.widths / 2, marker, color=colour, label=label, markersize=8
        )
    axes.axhline(1, color=GREY, linewidth=1)
    top = max(1.0, summary.fiducial.efficiency)  # scale factors can take it past 1
    canvas.span(axes, on.edges, canvas.text(quantity.title))
    axes.set(ylabel="Fraction", ylim=(0, 1.25 * top))
    canvas.legend(axes)
    return figure


def presence(summary: Summary, quantity: Quantity) -> Figure:
    """The share of the selected events that have an optional quantity, in each sample."""
    figure, axes = canvas.single(summary)
    pens = {"simulation": BEFORE, "generation": BEFORE, "reweighted": AFTER, "truth": TRUTH}
    place = 0.0
    ticks = {}
    for level, rates in summary.presence[quantity.name].items():
        start = place
        for sample, each in rates.items():
            colour = pens.get(sample, MEASURED).colour
            axes.errorbar(place, 100 * each.rate, 100 * each.error, fmt="o", color=colour, markersize=11)
            ticks[place] = PRESENCE_LABELS[level][sample]
            place += 1
        if start:
            axes.axvline(start - 0.5, color=GREY, linewidth=1)
        where = axes.get_xaxis_transform()
        title = f"{level.capitalize()} level"
        axes.text((start + place - 1) / 2, 0.95, title, transform=where, ha="center", va="top", fontsize=19)
    axes.set_xticks(list(ticks), list(ticks.values()), fontsize=16, rotation=25)
    axes.set_xticks([], minor=True)
    axes.margins(y=0.25)
    axes.set(xlim=(-0.5, place - 0.5), ylabel=canvas.text(f"Events with {quantity.label} [%]"))
    return figure


def weights(summary: Summary, factors: Histogram) -> Figure:
    """The distribution of `ran_weight` over the selected events."""
    figure, axes = canvas.single(summary)
    edges = factors.axes[0].edges
    steps(axes, factors.values(), edges, 0, color=BLUE, linewidth=0)
    axes.set(yscale="log", ylim=(0.5, 30 * factors.values().max()), xlim=edges[[0, -1]])
    axes.set(xscale="log" if edges[-1] > 10 * edges[0] else "linear", xlabel="Weight factor", ylabel="Events")
    if axes.get_xscale() == "log":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if edges[-1] < 300 * edges[0] else (1,)))
        canvas.plain_numbers(axes.xaxis)
    found = summary.diagnostics
    size = f"Effective size: {found.effective_size:,.0f} of {found.effective_size_before:,.0f}"
    canvas.note(axes, size, f"Largest factor: {found.largest_weights[0]:.3g}")
    return figure


def training(summary: Summary, series: Histograms) -> Figure:
    """The two terms of the loss over the training."""
    figure, upper, lower = canvas.double(summary, (1, 1))
    for axes, (name, each) in zip((upper, lower), series.items(), strict=True):
        cycles = each.axes[0].centers
        values = each.values()
        errors = np.sqrt(each.variances())
        axes.plot(cycles, values, color=BLUE, linewidth=2, marker="o" if len(cycles) < 20 else "")
        axes.fill_between(cycles, values - errors, values + errors, color=BLUE, alpha=0.3, linewidth=0)
        axes.set_ylabel(_SERIES[name], fontsize=22)
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        axes.tick_params(labelsize=18)
    lower.set_xlabel("Training cycle" if summary.method == "ran" else "Iteration")
    return figure
