"""The plots of one quantity's spectrum, at each level, with a ratio panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ran_hep.arrays import Array
from ran_hep.report.binning import Histogram, Histograms
from ran_hep.report.plots import canvas
from ran_hep.report.plots.canvas import BLUE, GREY, ORANGE, RED
from ran_hep.report.quantities import Normalisation, Quantity, Summary, bootstrapped
from ran_hep.store.trees import safe_names

METHODS = {"ran": "RAN", "omnifold": "OmniFold", "ibu": "IBU", "moments": "Moment Unfolding"}
ROLES = {"observables": "", "auxiliary": "Auxiliary feature", "spectators": "Spectator: not trained on"}
_POINTS: dict[str, Any] = {"histtype": "errorbar", "markersize": 11, "elinewidth": 1.5}
_DARK_BLUE = "#1f4fa8"
_BEFORE: dict[str, Any] = {"color": ORANGE, "linestyle": "--", "linewidth": 2.5}


@dataclass(frozen=True)
class _Curve:
    edges: Array
    values: Array
    errors: Array

    @classmethod
    def of(cls, histogram: Histogram, scale: Array | float, variances: Array | None = None) -> _Curve:
        own = histogram.variances() if variances is None else variances
        return cls(histogram.axes[0].edges, histogram.values() * scale, np.sqrt(own) * scale)

    def plus(self, others: Sequence[_Curve]) -> _Curve:
        curves = [self, *others]
        errors = np.sqrt(np.sum([np.square(each.errors) for each in curves], axis=0))
        return _Curve(self.edges, np.sum([each.values for each in curves], axis=0), errors)

    def over(self, reference: _Curve) -> _Curve:
        inverse = 1 / np.where(reference.values > 0, reference.values, np.nan)
        return _Curve(self.edges, self.values * inverse, self.errors * inverse)

    def draw(self, axes: Axes, label: str | None = None, *, errors: bool = True, **style: Any) -> None:
        # Given False, mplhep loads scipy.stats for errors that it does not draw. A fill has none anyway.
        yerr = np.nan_to_num(self.errors) if errors else None if style.get("histtype") == "fill" else False
        mplhep.histplot(self.values, self.edges, yerr=yerr, ax=axes, label=label, flow="none", **style)

    def band(self, axes: Axes, colour: str, label: str | None = None) -> None:
        low, high = self.values - self.errors, self.values + self.errors
        if np.isfinite(low).any():
            axes.stairs(
                high, self.edges, baseline=low, fill=True, color=colour, alpha=0.35, label=label, lw=0
            )


def _finish(upper: Axes, lower: Axes, quantity: Quantity, curves: list[_Curve], ratios: list[_Curve]) -> None:
    """Set ranges that show every curve and leave room for the legend."""
    values = np.concatenate([each.values for each in curves])
    top = max(float((each.values + each.errors).max()) for each in curves) or 1.0
    if quantity.log and (values > 0).any():
        bottom = max(0.5 * values[values > 0].min(), 1e-7 * top)
        upper.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.5))
    else:
        upper.set_ylim(min(0.0, 1.1 * values.min()), 1.55 * top)
        if not 1e-3 < top < 1e5:
            power = 10.0 ** np.floor(np.log10(top))
            upper.yaxis.set_major_formatter(lambda value, _: f"{value / power:g}")
            upper.set_ylabel(rf"{upper.get_ylabel()} ($\times 10^{{{np.log10(power):.0f}}}$)")
    apart = np.concatenate([np.abs(each.values - 1)[each.errors < 0.2] for each in ratios])
    reach = float(np.clip(1.2 * np.quantile(apart, 0.97), 0.07, 0.95)) if len(apart) else 0.95
    lower.axhline(1, color="black", linewidth=1)
    lower.set(ylim=(1 - reach, 1 + reach), xlim=curves[0].edges[[0, -1]], xlabel=canvas.text(quantity.title))
    lower.locator_params(axis="y", nbins=4)
    lower.yaxis.label.set(fontsize=19, y=0.5, horizontalalignment="center")
    upper.set_xlabel("")
    canvas.legend(upper, ncols=1 + len(upper.get_legend_handles_labels()[0]) // 7)


def _presence(summary: Summary, quantity: Quantity, level: str, sample: str) -> str:
    rate = summary["presence"][quantity.name][level][sample]["rate"] if quantity.optional else None
    return "" if rate is None else f"Present in {rate:.1%}"


def detector(summary: Summary, quantity: Quantity, histograms: Histograms) -> Figure:
    """Data against the simulation before and after, both scaled to the data less the backgrounds."""
    figure, upper, lower = canvas.double(summary)
    yields, widths = summary["yields"], histograms["data"].axes[0].widths
    even = np.allclose(widths, widths[0])
    per = 1.0 if even else 1 / widths
    signal = yields["data"] - sum(yields["backgrounds"].values())
    keys = safe_names(yields["backgrounds"])
    others = [_Curve.of(histograms[f"background_{key}"], per) for key in keys.values()]
    data = _Curve.of(histograms["data"], per)
    before, after = (
        _Curve.of(histograms[name], per * signal / yields[name]).plus(others)
        for name in ("simulation", "reweighted")
    )
    after.draw(upper, "Reweighted", errors=False, histtype="fill", color=BLUE, alpha=0.55)
    for number, (name, colour) in enumerate(zip(keys, cycle(canvas.MORE_COLOURS))):
        stack = others[number].plus(others[number + 1 :])
        # A label that starts with _ would be left out of the legend.
        stack.draw(
            upper,
            canvas.text(name).replace("_", " _", name.startswith("_")),
            errors=False,
            histtype="fill",
            color=colour,
        )
    after.band(upper, _DARK_BLUE)
    before.draw(upper, "Simulation", **_BEFORE)
    data.draw(upper, "Data", color="black", **_POINTS)
    data.over(data).band(lower, GREY)
    before.over(data).draw(lower, edges=False, **_BEFORE)
    after.over(data).draw(lower, color=_DARK_BLUE, **_POINTS)
    step = f"{widths[0]:.3g} {quantity.unit}" if even else quantity.unit or "unit"
    upper.set_ylabel(canvas.text(f"Events / {step}"))
    lower.set_ylabel("Ratio to data")
    canvas.note(
        upper, "Detector level", ROLES[quantity.role], _presence(summary, quantity, "detector", "data")
    )
    _finish(upper, lower, quantity, [data, before, after], [before.over(data), after.over(data)])
    return figure


def particle(summary: Summary, quantity: Quantity, histograms: Histograms) -> Figure:
    """The result against the generation, and against truth if there is one."""
    figure, upper, lower = canvas.double(summary)
    norm, widths = Normalisation.of(summary, quantity), histograms["unfolded"].axes[0].widths

    def curve(name: str, *sources: str) -> _Curve:
        matrices = [
            histograms[key].values() for each in sources if (key := f"covariance_{each}") in histograms
        ]
        return _Curve.of(
            histograms[name], norm.factors[name] / widths, np.diag(sum(matrices)) if matrices else None
        )

    generation, total = curve("generation"), curve("unfolded", "total")
    unfolded = curve("unfolded", "stat_data", "stat_mc")
    truth = curve("truth") if "truth" in histograms else None
    reference = truth or generation
    if truth:
        truth.draw(upper, "Truth", errors=False, histtype="fill", color=BLUE, alpha=0.55)
    generation.draw(upper, "Generation", **_BEFORE)
    if whole := bootstrapped(summary):
        total.band(upper, RED, "Total uncertainty")
        total.over(reference).band(lower, RED)
    unfolded.draw(upper, f"Unfolded ({METHODS[summary['method']]})", errors=whole, color="black", **_POINTS)
    reference.over(reference).band(lower, GREY)
    if truth:
        generation.over(truth).draw(lower, edges=False, **_BEFORE)
    unfolded.over(reference).draw(lower, errors=whole, color="black", **_POINTS)
    if guessed := summary.get("recovered", {}).get(quantity.name, {}).get("guessed"):
        canvas.hatch(lower, guessed)
        canvas.hatch_in_legend(upper)
    upper.set_ylabel(canvas.text(norm.title(quantity)))
    lower.set_ylabel("Ratio to truth" if truth else "Ratio to gen.")
    bars = "Bars: statistical" if whole else "No errors: needs a bootstrap"
    failed = "THE FIT FAILED" if summary["diagnostics"]["status"] == "failed" else ""
    rate = _presence(summary, quantity, "particle", "unfolded")
    canvas.note(upper, "Particle level", ROLES[quantity.role], rate, bars, failed)
    ratios = [generation.over(reference), total.over(reference)]
    _finish(upper, lower, quantity, [generation, total, reference], ratios)
    return figure
