"""Spectra in a main panel and their ratios below, each drawn in the same way in both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from ran_hep.arrays import Array
from ran_hep.report.binning import Histogram
from ran_hep.report.plots import canvas
from ran_hep.report.plots.colours import GREY, MEASURED, Pen
from ran_hep.store.summary import Summary

_WIDEST_RATIO = -0.5, 3.0  # what passes this gets an arrow, or one stray bin would flatten all others


@dataclass(frozen=True)
class Curve:
    """Values with errors, in bins."""

    edges: Array
    values: Array
    errors: Array

    @classmethod
    def of(cls, histogram: Histogram, scale: Array | float, variances: Array | None = None) -> Curve:
        """A histogram times a scale. With two axes, the bins of y follow one another."""
        own = np.reshape(histogram.variances() if variances is None else variances, histogram.shape)
        values, errors = (
            np.ravel(each * scale, "F") for each in (histogram.values(), np.sqrt(own.clip(min=0)))
        )
        return cls(
            histogram.axes[0].edges if histogram.ndim == 1 else np.arange(len(values) + 1), values, errors
        )

    @property
    def centres(self) -> Array:
        """The middle of each bin."""
        return np.asarray(self.edges[:-1] + np.diff(self.edges) / 2)

    def plus(self, others: Sequence[Curve]) -> Curve:
        """The sum with independent curves."""
        curves = [self, *others]
        errors = np.sqrt(np.sum([np.square(each.errors) for each in curves], axis=0))
        return Curve(self.edges, np.sum([each.values for each in curves], axis=0), errors)

    def over(self, reference: Curve) -> Curve:
        """The ratio, with this curve's errors alone. There is none where the reference is not positive."""
        inverse = 1 / np.where(reference.values > 0, reference.values, np.nan)
        return Curve(self.edges, self.values * inverse, self.errors * inverse)


def steps(
    axes: Axes, values: Array, edges: Array, baseline: Array | float | None = None, **style: Any
) -> Artist:
    """As `Axes.stairs`, but it leaves the limits alone: to find them takes longer than to draw."""
    style.setdefault("fill", baseline is not None)
    style["baseline"] = baseline
    return axes.add_artist(StepPatch(values, edges, **style))


def _bars(axes: Axes, curve: Curve, colour: str, width: float) -> None:
    ends = curve.values - curve.errors, curve.values + curve.errors, np.full(len(curve.values), np.nan)
    axes.plot(np.repeat(curve.centres, 3), np.ravel(ends, "F"), color=colour, lw=width, solid_capstyle="butt")


class RatioPlot:
    """A figure whose lower panel shows everything over one reference. Without `errors`, none is drawn."""

    def __init__(self, summary: Summary, reference: Curve, *, errors: bool = True) -> None:
        self.figure, self.upper, self.lower = canvas.double(summary, (5, 2))
        self._reference = reference
        self._errors = errors
        self._drawn: list[tuple[Curve, str]] = []

    def _both(self, curve: Curve, colour: str) -> list[tuple[Axes, Curve]]:
        curve = Curve(curve.edges, curve.values, curve.errors * self._errors)
        self._drawn.append((curve, colour))
        return [(self.lower, curve.over(self._reference)), (self.upper, curve)]

    def line(self, curve: Curve, pen: Pen, label: str) -> Artist:
        """Steps with thin bars."""
        for axes, each in self._both(curve, pen.colour):
            drawn = steps(axes, each.values, each.edges, color=pen.colour, ls=pen.dash, lw=2.2, label=label)
            drawn.set_zorder(2)
            if self._errors:
                _bars(axes, each, pen.colour, 1.2)
        return drawn

    def band(self, curve: Curve, label: str) -> Artist:
        """Errors as grey boxes."""
        for axes, each in self._both(curve, GREY):
            low, high = each.values - each.errors, each.values + each.errors
            if np.isfinite(low).any():
                drawn = steps(axes, high, each.edges, low, color=GREY, alpha=0.45, lw=0, label=label)
        return drawn

    def points(self, curve: Curve, label: str) -> Any:
        """Black points with bars."""
        for axes, each in self._both(curve, MEASURED.colour):
            errors = each.errors if self._errors else None
            size = 7 if len(each.values) < 60 else 3
            style: dict[str, Any] = {"color": MEASURED.colour, "ms": size, "elinewidth": 1.6, "zorder": 3}
            drawn = axes.errorbar(each.centres, each.values, errors, fmt="o", label=label, **style)
        return drawn

    def finish(self, x_label: str, y_label: str, ratio_label: str, *, log: bool, rows: float) -> None:
        """Set the labels, and ranges that show every curve with its errors below `rows` rows of text."""
        curves = [curve for curve, _ in self._drawn]
        free = max(0.93 - 0.058 * rows, 0.25)
        values = np.concatenate([each.values for each in curves])
        top = max(float((each.values + each.errors).max()) for each in curves) or 1.0
        if log and (values > 0).any():
            bottom = max(0.5 * values[values > 0].min(), 1e-7 * top)
            self.upper.set(yscale="log", ylim=(bottom, bottom * (top / bottom) ** (1 / free)))
        else:
            bottom = min(0.0, 1.1 * values.min())
            self.upper.set_ylim(bottom, bottom + (top - bottom) / free)
            self.upper.locator_params(axis="y", nbins=6)
            if not 1e-3 < top < 1e5:
                power = 10.0 ** np.floor(np.log10(abs(top)))
                self.upper.yaxis.set_major_formatter(lambda value, _: f"{value / power:g}")
                y_label = rf"{y_label} ($\times 10^{{{np.log10(power):.0f}}}$)"
        self.upper.set_ylabel(y_label)
        self.lower.axhline(1, color="black", linewidth=1, zorder=1)
        canvas.span(self.lower, self._reference.edges, x_label)
        self.lower.set_ylabel(ratio_label, fontsize=19, loc="center")
        self.lower.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
        self._fit_ratios()

    def _fit_ratios(self) -> None:
        ratios = [(curve.over(self._reference), colour) for curve, colour in self._drawn]
        ends = np.concatenate([each.values + sign * each.errors for each, _ in ratios for sign in (-1, 1)])
        low, high = np.clip([np.nanmin([0.99, *ends]), np.nanmax([1.01, *ends])], *_WIDEST_RATIO)
        margin = 0.08 * (high - low)
        self.lower.set_ylim(low - margin, high + margin)
        for each, colour in ratios:
            for sign, end, arrow in (-1, low, "v"), (1, high, "^"):
                beyond = each.centres[sign * (each.values - end) + each.errors > margin]
                if len(beyond):
                    self.lower.plot(beyond, np.full(len(beyond), end), arrow, color=colour, markersize=9)
