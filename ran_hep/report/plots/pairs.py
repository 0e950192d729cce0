"""The plots of a two-dimensional spectrum."""

from itertools import pairwise

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ran_hep.arrays import Array
from ran_hep.report.binning import Axis, Histograms
from ran_hep.report.plots import canvas
from ran_hep.report.plots.spectra import predicted, result, warning
from ran_hep.report.quantities import Normalisation
from ran_hep.store.summary import Quantity, Summary


def _density(
    summary: Summary, x: Quantity, y: Quantity, histograms: Histograms
) -> tuple[dict[str, Array], str]:
    """What takes each sample's cells to a double-differential spectrum, and that spectrum's title."""
    norm = Normalisation.of(summary, x)
    areas = np.outer(*(on.widths for on in histograms["unfolded"].axes))
    start = norm.label.removesuffix("/dx$").replace("d", "d^2")
    label = rf"{start}/d{{{x.symbol or 'x'}}}\,d{{{y.symbol or 'y'}}}$"
    units = [each.unit for each in (x, y) if each.unit]
    per = "".join(f"/{each}" for each in ([f"{x.unit}²"] if units == [x.unit] * 2 else units))
    unit = f"pb{per}" if norm.unit.startswith("pb") else per and f"1{per}"
    scales = {name: factor / areas for name, factor in norm.factors.items()}
    return scales, canvas.text(f"{label} [{unit}]" if unit else label)


def _ranges(on: Axis) -> list[str]:
    return [f"[{low:.4g}, {high:.4g})" for low, high in pairwise(on.edges.round(12) + 0)]


def cells(summary: Summary, x: Quantity, y: Quantity, histograms: Histograms) -> Figure:
    """The result as a map, with each cell's total relative error."""
    figure, axes = canvas.single(summary, colour_bar=True)
    unfolded = histograms["unfolded"]
    (scales, title) = _density(summary, x, y, histograms)
    values = np.where(unfolded.values() > 0, unfolded.values(), np.nan)
    density = values * scales["unfolded"]
    steep = np.isfinite(density).any() and np.nanmax(density) > 30 * np.nanmin(density)
    canvas.matrix(axes, density, title, cmap="viridis", **({"norm": LogNorm()} if steep else {"vmin": 0}))
    for axis, on in zip((axes.xaxis, axes.yaxis), unfolded.axes, strict=True):
        canvas.edge_ticks(axis, on.edges)
    notes = warning(summary)
    if summary.bootstrapped and canvas.numbers(axes, 100 * np.sqrt(unfolded.variances()) / values, "±{:g}%"):
        notes.append("Numbers: total uncertainty")
    axes.set(xlabel=canvas.text(x.title), ylabel=canvas.text(y.title))
    figure.text(0.02, 0.015, "\n".join(["Unfolded, particle level", *notes]), fontsize=15)
    return figure


def slices(
    summary: Summary, x: Quantity, y: Quantity, histograms: Histograms, predictions: Histograms
) -> Figure:
    """The spectrum of x in each bin of y, side by side. All bins are drawn equally wide."""
    scales, title = _density(summary, x, y, histograms)
    plot, drawn = result(summary, histograms, scales)
    (across, count) = histograms["unfolded"].shape
    (x_bins, y_bins) = map(_ranges, histograms["unfolded"].axes)
    others = predicted(plot, summary, predictions, scales["unfolded"], {})
    notes = "Particle level", f"In bins of {canvas.labels([y.title], 20)[0]}", *warning(summary)
    rows = canvas.key(plot.upper, notes, drawn, others, "Predictions")
    plot.finish(
        canvas.text(x.title), title, "Ratio to unfolded", log=True, rows=rows + (2 if count <= 5 else 3.5)
    )
    height = 0.92 - 0.058 * rows
    where = plot.upper.get_xaxis_transform()
    for number, words in enumerate(y_bins):
        style = {"fontsize": 16} if count <= 5 else {"fontsize": 11, "rotation": 90}
        plot.upper.text(
            (number + 0.5) * across, height - 0.02, words, style, transform=where, ha="center", va="top"
        )
        if number:
            plot.upper.axvline(number * across, ymax=height, color="black", linewidth=1)
            plot.lower.axvline(number * across, color="black", linewidth=1)
    every = -(-across * count // 26)
    ticks = {n * across + k + 0.5: x_bins[k] for n in range(count) for k in range(0, across, every)}
    plot.figure.subplots_adjust(bottom=0.085 + 0.009 * max(map(len, x_bins)))
    plot.lower.set_xticks(list(ticks), list(ticks.values()), fontsize=14, rotation=90)
    plot.lower.set_xticks([], minor=True)
    for axes in plot.upper, plot.lower:
        axes.tick_params(axis="x", length=5)
    return plot.figure
