"""The plots that say why a result is as it is: response, efficiency, weights, training, uncertainties."""

from collections.abc import Sequence
from itertools import cycle

import mplhep
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ran_hep.arrays import Array
from ran_hep.report.binning import Histogram, Histograms
from ran_hep.report.plots import canvas
from ran_hep.report.plots.canvas import BLUE, GREY, ORANGE, RED
from ran_hep.report.presence import PRESENCE_LABELS
from ran_hep.report.quantities import GUESSED_BELOW, Quantity, Summary, bootstrapped
from ran_hep.report.sources import largest, titles

_MOST_SOURCES, _LONGEST_LABEL = 9, 30
_SERIES = {
    "wasserstein": "Wasserstein loss",
    "penalty": "Gradient penalty",
    "step_1_loss": "Step 1 loss",
    "step_2_loss": "Step 2 loss",
}


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def response(summary: Summary, quantity: Quantity, matrix: Histogram) -> Figure:
    """Where the events of each particle-level bin are seen."""
    figure, axes = canvas.single(summary, colour_bar=True)
    shares = _ratio(matrix.values(), matrix.values(flow=True)[1:-1].sum(1, keepdims=True))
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
        "efficiency": ("Efficiency (particle level)", BLUE, "o"),
        "purity": ("Purity (detector level)", RED, "s"),
    }
    for name, each in fractions.items():
        label, colour, marker = styles[name]
        values, errors = np.where(each.values() != 0, each.values(), np.nan), np.sqrt(each.variances())
        on = each.axes[0]
        axes.errorbar(
            on.centers, values, errors, on.widths / 2, marker, color=colour, label=label, markersize=8
        )
    axes.axhline(1, color=GREY, linewidth=1)
    top = max(1.0, summary["fiducial"]["efficiency"])  # scale factors can take it past 1
    axes.set(xlabel=canvas.text(quantity.title), ylabel="Fraction", ylim=(0, 1.25 * top))
    canvas.legend(axes)
    return figure


def presence(summary: Summary, quantity: Quantity) -> Figure:
    """The share of the selected events that have an optional quantity, in each sample."""
    figure, axes = canvas.single(summary)
    colours = {"simulation": ORANGE, "generation": ORANGE, "reweighted": BLUE, "truth": BLUE}
    place, ticks = 0.0, {}
    for level, rates in summary["presence"][quantity.name].items():
        start = place
        for sample, each in rates.items():
            value, error = 100 * np.array([each["rate"], each["error"]], dtype=float)
            axes.errorbar(place, value, error, fmt="o", color=colours.get(sample, "black"), markersize=11)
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


def recovered(summary: Summary, quantity: Quantity) -> Figure:
    """The share of a signal in each bin alone that the fit would give back."""
    figure, axes = canvas.single(summary)
    found = summary["recovered"][quantity.name]
    edges, shares = np.array(found["edges"]), np.array(found["shares"], dtype=float)
    axes.stairs(shares, edges, baseline=None, color=BLUE, linewidth=3.5, label="Recovered share")
    if found["guessed"]:
        canvas.hatch(axes, found["guessed"])
        canvas.hatch_in_legend(axes)
    axes.axhline(1, color=GREY, linewidth=1)
    axes.axhline(GUESSED_BELOW, color=RED, linewidth=1.5, linestyle="--")
    axes.set(xlabel=canvas.text(quantity.title), ylabel="Share of a signal in one bin", xlim=edges[[0, -1]])
    axes.set_ylim(np.nanmin([0, *shares]), 1.25 * np.nanmax([1, *shares]))
    canvas.legend(axes, frameon=True, edgecolor="none", framealpha=0.9)
    return figure


def weights(summary: Summary, factors: Histogram) -> Figure:
    """The distribution of `ran_weight` over the selected events."""
    figure, axes = canvas.single(summary)
    edges = factors.axes[0].edges
    mplhep.histplot(factors.values(), edges, ax=axes, histtype="fill", color=BLUE)
    axes.set(yscale="log", ylim=(0.5, 30 * factors.values().max()), xlim=edges[[0, -1]])
    axes.set(xscale="log" if edges[-1] > 10 * edges[0] else "linear", xlabel="Weight factor", ylabel="Events")
    if axes.get_xscale() == "log":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if edges[-1] < 300 * edges[0] else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    found = summary["diagnostics"]
    size = f"Effective size: {found['effective_size']:,.0f} of {found['effective_size_before']:,.0f}"
    canvas.note(axes, size, f"Largest factor: {found['largest_weights'][0]:.3g}")
    return figure


def training(summary: Summary, series: Histograms) -> Figure:
    """The two terms of the loss over the training."""
    figure, upper, lower = canvas.double(summary, (1, 1))
    for axes, (name, each), colour in zip((upper, lower), series.items(), (BLUE, ORANGE), strict=True):
        steps, values, errors = each.axes[0].centers, each.values(), np.sqrt(each.variances())
        axes.plot(steps, values, color=colour, linewidth=2, marker="o" if len(steps) < 20 else "")
        axes.fill_between(steps, values - errors, values + errors, color=colour, alpha=0.3, linewidth=0)
        axes.set_ylabel(_SERIES[name], fontsize=22)
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        axes.tick_params(labelsize=18)
    lower.set_xlabel("Training cycle" if summary["method"] == "ran" else "Iteration")
    return figure


def _shortened(label: str) -> str:
    """Long names of variations often differ at their ends alone, so the middle goes."""
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def breakdown(summary: Summary, quantity: Quantity, unfolded: Histogram, sources: Histograms) -> Figure:
    """The relative uncertainty of each bin, by source."""
    figure, axes = canvas.single(summary)
    edges = unfolded.axes[0].edges
    errors = {k: 100 * _ratio(np.sqrt(np.diag(v.values())), unfolded.values()) for k, v in sources.items()}
    colours, dashes = cycle((BLUE, ORANGE, RED, *canvas.MORE_COLOURS)), cycle(("-", "--", "-.", ":"))
    for name, each in largest(errors, _MOST_SOURCES).items():
        style = ("black", "-", 3.5) if name == "total" else (next(colours), next(dashes), 2.5)
        label = _shortened(titles(summary).get(name, name))
        axes.stairs(each, edges, baseline=None, label=label, color=style[0], ls=style[1], lw=style[2])
    shown = errors["total"][np.isfinite(errors["total"])]
    top = min(shown.max(), 4 * np.median(shown)) if shown.any() else 1.0
    axes.set(xlabel=canvas.text(quantity.title), ylabel="Relative uncertainty [%]")
    axes.set(xlim=edges[[0, -1]], ylim=(0, 1.5 * top or 1.0))
    size = 19 if max(map(len, axes.get_legend_handles_labels()[1])) < 23 else 14
    canvas.legend(
        axes, loc="upper center", ncols=2, fontsize=size, frameon=True, edgecolor="none", framealpha=0.9
    )
    return figure


def correlation(summary: Summary, sizes: Sequence[tuple[str, int]], covariance: Histogram) -> Figure:
    """The total correlation between the bins of all observables; `sizes` counts them by label."""
    figure, axes = canvas.single(summary, colour_bar=True)
    errors = np.sqrt(np.diag(covariance.values()))
    mesh = axes.pcolormesh(
        _ratio(covariance.values(), np.outer(errors, errors)), cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True
    )
    label = "Correlation" if bootstrapped(summary) else "Correlation (incomplete: no bootstrap)"
    figure.colorbar(mesh, axes.inset_axes((1.02, 0, 0.04, 1)), label=label)
    counts = np.array([count for _, count in sizes])
    for end in np.cumsum(counts)[:-1]:
        axes.axhline(end, color="black", linewidth=1)
        axes.axvline(end, color="black", linewidth=1)
    middles, labels = np.cumsum(counts) - counts / 2, [canvas.text(label) for label, _ in sizes]
    size = 22 if all(len(label) < 6 or "$" in label for label in labels) else 15
    axes.set_xticks(middles, labels, fontsize=size, rotation=0 if size > 20 else 30)
    axes.set_yticks(middles, labels, fontsize=size)
    axes.tick_params(which="both", length=0)
    return figure
