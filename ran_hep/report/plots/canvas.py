"""Figures in CMS style, under the card's own label, with any text drawn safely."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import NullFormatter, NullLocator

from ran_hep.report.quantities import Summary

FORMATS = ("pdf", "png")
# With a place for titles, of which there are none, matplotlib does not measure every axis to find one.
_SETTINGS = {"savefig.bbox": None, "text.usetex": False, "axes.titley": 1.0}
_OPTIONS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "png": {"pil_kwargs": {"compress_level": 3}},
}
BLUE, ORANGE, RED, GREY = "#5790fc", "#f89c20", "#e42536", "#9c9ca1"
MORE_COLOURS = ("#964a8b", "#92dadd", "#b9ac70", "#a96b59", "#7a21dd", "#717581", "#e76300")
_GUESSED: dict[str, Any] = {"facecolor": "none", "edgecolor": "#c4c4c9", "hatch": "//", "linewidth": 0}
# As in pandoc: a formula starts before a non-space, and ends after one unless a digit follows.
_FORMULA = re.compile(r"(\$(?=\S)[^$]*[^\s$\\]\$(?!\d))")


def text(raw: str) -> str:
    """Text as matplotlib must be given it: formulas that it can set stay, any other $ is a $."""
    raw = " ".join(re.sub(r"[\x00-\x1f]", " ", raw).split())
    parts = _FORMULA.split(raw)
    kept = "".join(part if odd % 2 else part.replace("$", r"\$") for odd, part in enumerate(parts))
    if len(parts) > 1:
        try:
            MathTextParser("path").parse(kept)
        except Exception:  # its parser raises several kinds
            return raw.replace("$", r"\$")
    return kept


def _new(summary: Summary, rows: Sequence[int], right: float = 0.96) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 10))
    FigureCanvasAgg(figure)
    spec = {"hspace": 0.07, "left": 0.16, "right": right, "top": 0.92, "bottom": 0.11}
    axes = list(
        figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=rows, gridspec_kw=spec)[:, 0]
    )
    card = summary["card"]
    experiment = card["experiment"]
    run = [f"{card['luminosity']:g} fb$^{{-1}}$"] if card["luminosity"] else []
    if experiment["energy"]:
        run.append(f"({experiment['energy']:g} TeV)" if run else f"{experiment['energy']:g} TeV")
    if experiment["name"] or experiment["label"] or run:
        name, label = text(experiment["name"]), text(experiment["label"])
        mplhep.label.exp_label(exp=name, llabel=label, rlabel=" ".join(run), ax=axes[0], fontsize=22)
    return figure, axes


def single(summary: Summary, *, colour_bar: bool = False) -> tuple[Figure, Axes]:
    """A figure with one panel."""
    figure, (only,) = _new(summary, [1], 0.84 if colour_bar else 0.96)
    return figure, only


def double(summary: Summary, rows: Sequence[int] = (3, 1)) -> tuple[Figure, Axes, Axes]:
    """A figure with two panels on one x axis."""
    figure, (upper, lower) = _new(summary, rows)
    return figure, upper, lower


def note(axes: Axes, *lines: str) -> None:
    """Say, at the top left, what a panel shows."""
    axes.text(0.04, 0.95, "\n".join(filter(None, lines)), transform=axes.transAxes, va="top", fontsize=19)


def hatch(axes: Axes, ranges: Sequence[Sequence[float]]) -> None:
    """Mark the ranges of x that are mostly the simulation's guess."""
    for low, high in ranges:
        axes.axvspan(low, high, zorder=0, **_GUESSED)


def hatch_in_legend(axes: Axes) -> None:
    """Explain the hatching in this panel's legend."""
    axes.fill_between([], [], label="Mostly simulation's guess", **_GUESSED)


def legend(axes: Axes, **options: Any) -> None:
    """The legend, by default at the top right."""
    axes.legend(**{"loc": "upper right", "fontsize": 19, "labelspacing": 0.3} | options)


def _join_minor_ticks(figure: Figure) -> None:
    """Draw the minor ticks of each side as one line of markers. One by one, they take half of the time."""
    every = [axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    plain = [axis for axis in every if isinstance(axis.get_minor_formatter(), NullFormatter)]
    for axis in plain:
        places = np.asarray(axis.get_minorticklocs())
        low, high = np.sort(axis.get_transform().transform(axis.get_view_interval()))
        along, slack = axis.get_transform().transform(places), 1e-10 * (high - low)
        places, tick = places[(along >= low - slack) & (along <= high + slack)], axis.minorTicks[0]
        for side, like in enumerate((tick.tick1line, tick.tick2line)):
            points = places, np.full(len(places), side)
            line = Line2D(*(points if axis is axis.axes.xaxis else points[::-1]))
            line.update_from(like)
            line.set(zorder=axis.get_zorder(), clip_on=False, in_layout=False)
            axis.axes.add_artist(line)
    for axis in plain:  # only now, since panels share them
        axis.set_minor_locator(NullLocator())


@dataclass(frozen=True)
class Drawing:
    """A plot as a job for any worker."""

    draw: Callable[[], Figure]

    def __call__(self) -> dict[str, bytes]:
        """The content of its file in each format."""
        logging.getLogger("fontTools").setLevel(logging.ERROR)
        files = {}
        with (
            mpl.rc_context(mplhep.style.CMS | _SETTINGS),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = self.draw()
            _join_minor_ticks(figure)
            for suffix in FORMATS:
                content = io.BytesIO()
                figure.savefig(content, format=suffix, dpi=80, **_OPTIONS[suffix])
                files[suffix] = content.getvalue()
        return files
