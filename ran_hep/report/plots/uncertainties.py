"""The plots of the uncertainty: its sources, and its correlations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ran_hep.arrays import Array
from ran_hep.report.binning import Histogram, Histograms
from ran_hep.report.covariances import largest
from ran_hep.report.plots import canvas, colours
from ran_hep.report.plots.panels import steps
from ran_hep.report.quantities import GUESSED_BELOW
from ran_hep.store.summary import Quantity, RecoveredShares, Summary

_MOST_SOURCES = 9


def _recovered(axes: Axes, found: RecoveredShares) -> None:
    """The share of a signal in each bin alone that the fit would give back."""
    shares = np.array(found.shares)
    steps(axes, shares, np.array(found.edges), color="black", linewidth=2.5)
    canvas.hatch(axes, found.guessed)
    axes.axhline(GUESSED_BELOW, color=colours.GREY, linewidth=1.5, linestyle="--")
    axes.set_ylim(np.nanmin([0, *shares]) - 0.05, 1.15 * np.nanmax([1, *shares]))
    axes.set_yticks([0, GUESSED_BELOW, 1])
    axes.set_ylabel("Recovered\nshare", fontsize=19, loc="center")


def breakdown(summary: Summary, quantity: Quantity, unfolded: Histogram, sources: Histograms) -> Figure:
    """The relative uncertainty of each bin by source, and below it what came from the data."""
    if found := summary.recovered.get(quantity.name):
        figure, axes, lower = canvas.double(summary, (4, 1))
        _recovered(lower, found)
    else:
        figure, axes = canvas.single(summary)
    edges = unfolded.axes[0].edges
    values = np.where(unfolded.values() > 0, unfolded.values(), np.nan)
    errors = {
        name: 100 * np.sqrt(np.diag(each.values()).clip(min=0)) / values for name, each in sources.items()
    }
    shown = largest(errors, _MOST_SOURCES)
    priors = [name for name, each in summary.sources.items() if each.kind == "prior"]
    pens = colours.of_sources(list(errors), shown, priors)
    labels = canvas.labels(map(summary.title, shown), 30)
    drawn = [
        steps(
            axes, each, edges, label=label, color=pen.colour, ls=pen.dash, lw=3.5 if name == "total" else 2.5
        )
        for (name, each), pen, label in zip(shown.items(), pens.values(), labels, strict=True)
    ]
    total = errors["total"][errors["total"] > 0]
    low, high = (total.min(), total.max()) if len(total) else (1.0, 1.0)
    free = 0.92 - 0.052 * -(-len(drawn) // 2)
    if high > 8 * np.median(total if len(total) else high):  # or the tails would flatten the bulk
        bottom = low / 10
        axes.set(yscale="log", ylim=(bottom, bottom * (high / bottom) ** (1 / free)))
        canvas.plain_numbers(axes.yaxis)
    else:
        axes.set_ylim(0, high / free)
    axes.set_ylabel("Relative uncertainty [%]")
    canvas.span(figure.axes[-1], edges, canvas.text(quantity.title))
    canvas.legend(axes, drawn, loc="upper center", ncols=2, fontsize=17 if max(map(len, labels)) < 24 else 14)
    return figure


def correlation(summary: Summary, bins: Sequence[tuple[Quantity, Array]], covariance: Histogram) -> Figure:
    """The total correlation between the bins of one quantity or of several, given with their edges."""
    figure, axes = canvas.single(summary, colour_bar=True)
    errors = np.sqrt(np.where((variances := np.diag(covariance.values())) > 0, variances, np.nan))
    values = covariance.values() / np.outer(errors, errors)
    label = "Correlation" if summary.bootstrapped else "Correlation (incomplete: no bootstrap)"
    canvas.matrix(axes, values, label, cmap="RdBu_r", vmin=-1, vmax=1, ticks=[-1, -0.5, 0, 0.5, 1])
    if len(bins) == 1:
        ((quantity, edges),) = bins
        for axis in axes.xaxis, axes.yaxis:
            canvas.edge_ticks(axis, edges)
        axes.set(xlabel=canvas.text(quantity.title), ylabel=canvas.text(quantity.title))
        canvas.numbers(axes, values, "{:.2f}")
        return figure
    counts = np.array([len(edges) - 1 for _, edges in bins])
    for end in np.cumsum(counts)[:-1]:
        axes.axhline(end, color="black", linewidth=1)
        axes.axvline(end, color="black", linewidth=1)
    middles = np.cumsum(counts) - counts / 2
    labels = canvas.labels([each.label for each, _ in bins], 14)
    size = 22 if all(len(label) < 6 or "$" in label for label in labels) else 15
    axes.set_xticks(middles, labels, fontsize=size, rotation=0 if size > 20 else 30)
    axes.set_yticks(middles, labels, fontsize=size)
    axes.tick_params(which="both", length=0)
    return figure
