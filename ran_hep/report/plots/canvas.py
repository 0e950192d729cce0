"""Figures in CMS style, under the card's own label, with any text drawn safely."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from ran_hep.arrays import Array
from ran_hep.store.summary import Summary

FORMATS = ("pdf", "png")
# A fixed `titley` saves time: matplotlib would otherwise measure every axis to place a title.
_SETTINGS = {"savefig.bbox": None, "text.usetex": False, "axes.titley": 1.0}
_OPTIONS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "png": {"pil_kwargs": {"compress_level": 3}},
}
_MOST_NUMBERED = 64
_GUESSED: dict[str, Any] = {"facecolor": "none", "edgecolor": "#d2d2d7", "hatch": "/", "linewidth": 0}
# As in pandoc: a formula starts before a non-space, and ends after one unless a digit follows.
_FORMULA = re.compile(r"(\$(?=\S)[^$]*[^\s$\\]\$(?!\d))")


@lru_cache(1024)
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


def labels(names: Iterable[str], longest: int = 26) -> list[str]:
    """Names for a legend. Long ones often differ at their ends, so the middle goes; repeats get numbers."""
    half = longest // 2
    short = [
        name if len(name) <= longest or _FORMULA.search(name) else f"{name[: half - 1]}…{name[-half:]}"
        for name in names
    ]
    short = [f"{number}: {each}" if short.count(each) > 1 else each for number, each in enumerate(short, 1)]
    # A label that starts with _ would be left out.
    return [" " * each.startswith("_") + text(each) for each in short]


def _new(summary: Summary, rows: Sequence[int], right: float = 0.96) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 10))
    FigureCanvasAgg(figure)
    figure.subplots_adjust(hspace=0.07, left=0.16, right=right, top=0.92, bottom=0.11)
    axes = list(figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=rows)[:, 0])
    card = summary.card
    experiment = card.experiment
    run = [f"{card.luminosity:g} fb$^{{-1}}$"] if card.luminosity else []
    if experiment.energy:
        run.append(f"({experiment.energy:g} TeV)" if run else f"{experiment.energy:g} TeV")
    # mplhep's own label draws the whole figure to place its words, which takes a third of a plot's time.
    above: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 9), "textcoords": "offset points"}
    name = text(experiment.name)
    bold = axes[0].annotate(name, (0, 1), fontsize=28, fontweight="bold", **above)
    beside = above | ({"xycoords": (bold, "axes fraction"), "xytext": (7, 9)} if name else {})
    axes[0].annotate(text(experiment.label), (1 if name else 0, 1), fontsize=22, fontstyle="italic", **beside)
    axes[0].annotate(" ".join(run), (1, 1), fontsize=20, ha="right", **above)
    return figure, axes


def single(summary: Summary, *, colour_bar: bool = False) -> tuple[Figure, Axes]:
    """A figure with one panel."""
    figure, (only,) = _new(summary, [1], 0.81 if colour_bar else 0.96)
    return figure, only


def double(summary: Summary, rows: Sequence[int] = (3, 1)) -> tuple[Figure, Axes, Axes]:
    """A figure with two panels on one x axis."""
    figure, (upper, lower) = _new(summary, rows)
    return figure, upper, lower


def note(axes: Axes, *lines: str) -> None:
    """Say, at the top left, what a panel shows."""
    axes.text(0.04, 0.95, "\n".join(filter(None, lines)), transform=axes.transAxes, va="top", fontsize=19)


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis with numbers, not powers, and at its major ticks alone."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def span(axes: Axes, edges: Array, label: str) -> None:
    """The x axis. It is logarithmic if half of the bins would otherwise be squeezed into its first eighth."""
    if len(edges) > 5 and edges[0] >= 0 and np.median(edges) - edges[0] < np.ptp(edges) / 8:
        first = edges[edges > 0][0]
        if edges[0] > 0:
            axes.set_xscale("log")
        else:  # a first bin from 0 stays linear
            axes.set_xscale("symlog", linthresh=first, linscale=0.3)
        subs = (1,) if edges[-1] > 1000 * first else (1, 2, 5)
        ticks = LogLocator(subs=subs, numticks=12).tick_values(first, edges[-1])
        minor = LogLocator(subs="all", numticks=99).tick_values(first, edges[-1])
        axes.set_xticks([*edges[edges == 0], *(x for x in ticks if first <= x <= edges[-1])])
        axes.set_xticks([x for x in minor if first <= x <= edges[-1]], minor=True)
        plain_numbers(axes.xaxis)
    axes.set(xlim=edges[[0, -1]], xlabel=label)


def hatch(axes: Axes, ranges: Sequence[Sequence[float]]) -> Artist:
    """Mark the ranges of x that are mostly the simulation's guess, and give an entry for a legend."""
    for low, high in ranges:
        axes.axvspan(low, high, zorder=0, **_GUESSED)
    return Patch(label="Mostly simulation's guess", facecolor="none", edgecolor="#b4b4ba", hatch="//", lw=0)


def legend(axes: Axes, entries: Sequence[Artist] | None = None, **options: Any) -> Legend:
    """The legend, by default at the top right."""
    plain = {"loc": "upper right", "fontsize": 17, "labelspacing": 0.3, "handletextpad": 0.5}
    return axes.legend(**plain | ({"handles": entries} if entries else {}) | options)


def key(
    axes: Axes, notes: Sequence[str], entries: Sequence[Artist], more: Sequence[Artist] = (), title: str = ""
) -> float:
    """Draw notes and a legend, and a second legend of `more` under `title`. Gives their height in rows."""
    notes = [each for each in notes if each]
    if not more:
        note(axes, *notes)
        legend(axes, entries)
        return max(len(notes), len(entries))
    columns = 1 + (len(more) > 10)
    lines = "\n".join(str(each.get_label()) for each in more).split("\n")
    size = 10 if columns > 1 else 16 if max(map(len, lines)) < 28 else 13
    titled = {"alignment": "left", "title_fontsize": 17}
    axes.add_artist(legend(axes, more, title=title, fontsize=size, ncols=columns, **titled))
    legend(axes, entries, title="\n".join(notes), loc="upper left", fontsize=16, **titled)
    return max(len(notes) + len(entries), 1 + len(lines) / columns * size / 17)


def matrix(axes: Axes, values: Array, label: str, ticks: Sequence[float] | None = None, **style: Any) -> None:
    """Cells of equal size, indexed by x and then y, with a colour bar."""
    extent = (0, values.shape[0], 0, values.shape[1])
    image = axes.imshow(values.T, origin="lower", extent=extent, aspect="auto", interpolation="none", **style)
    axes.figure.colorbar(image, axes.inset_axes((1.02, 0, 0.04, 1)), label=label, ticks=ticks)
    axes.minorticks_off()


def numbers(axes: Axes, values: Array, form: str) -> bool:
    """Write a number in each cell of a matrix, if there is room."""
    if values.size > _MOST_NUMBERED or len(values) > 8:
        return False
    image = axes.images[0]
    shades = np.asarray(image.to_rgba(np.ma.asarray(image.get_array())))[..., :3].mean(-1).T
    for i, j in np.argwhere(np.isfinite(values)):
        words = form.format(float(f"{values[i, j]:.2g}"))
        colour = "white" if shades[i, j] < 0.5 else "black"
        axes.text(i + 0.5, j + 0.5, words, color=colour, fontsize=16, ha="center", va="center")
    return True


def edge_ticks(axis: Axis, edges: Array) -> None:
    """Label cells of equal size by the edges of their bins."""
    places = np.arange(0, len(edges), -(-len(edges) // 10))
    axis.set_ticks(places, [f"{round(each, 12) + 0:.5g}" for each in edges[places]], fontsize=19)
    axis.set_tick_params(length=6)


def _join_minor_ticks(figure: Figure) -> None:
    """Draw the minor ticks of each side as one line of markers. One by one, they take half of the time."""
    panels = [each for axes in figure.axes for each in (axes, *axes.child_axes)]  # with the colour bars
    every = [axis for axes in panels for axis in (axes.xaxis, axes.yaxis)]
    plain = [axis for axis in every if isinstance(axis.get_minor_formatter(), NullFormatter)]
    for axis in plain:
        places = np.asarray(axis.get_minorticklocs())
        low, high = np.sort(axis.get_transform().transform(axis.get_view_interval()))
        along = axis.get_transform().transform(places)
        slack = 1e-10 * (high - low)
        places = places[(along >= low - slack) & (along <= high + slack)]
        tick = axis.minorTicks[0]
        for side, like in enumerate((tick.tick1line, tick.tick2line)):
            points = places, np.full(len(places), side)
            line = Line2D(*(points if axis is axis.axes.xaxis else points[::-1]))
            line.update_from(like)
            line.set(zorder=axis.get_zorder(), clip_on=False, in_layout=False)
            axis.axes.add_artist(line)
    for axis in plain:  # only now, since panels share them
        axis.set_minor_locator(NullLocator())


def rendered(draw: Callable[[], Figure]) -> dict[str, bytes]:
    """Draw a figure in CMS style, and give the content of its file in each of `FORMATS`."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    files = {}
    with mpl.rc_context(mplhep.style.CMS | _SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        _join_minor_ticks(figure)
        for suffix in FORMATS:
            content = io.BytesIO()
            figure.savefig(content, format=suffix, dpi=80, **_OPTIONS[suffix])
            files[suffix] = content.getvalue()
    return files
