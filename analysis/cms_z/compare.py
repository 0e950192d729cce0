"""Compare the unfolded p_T of the Z with CMS's published (1/σ) dσ/dp_T."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import mplhep
import numpy as np
import uproot
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

Array = NDArray[np.float64]

# Quoted from the CMS Collaboration, Phys. Rev. D 85 (2012) 032002, arXiv:1110.4973. Densities are per GeV.
EDGES = np.array([0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 30, 40, 50, 70, 90, 110, 150, 190, 250, 600])
DENSITY, ERROR = np.array([
    (3.22e-2, 0.13e-2), (5.92e-2, 0.17e-2), (5.50e-2, 0.16e-2), (3.96e-2, 0.14e-2), (3.53e-2, 0.12e-2),
    (2.72e-2, 0.12e-2), (2.16e-2, 0.10e-2), (1.65e-2, 0.09e-2), (1.16e-2, 0.04e-2), (5.98e-3, 0.27e-3),
    (3.38e-3, 0.18e-3), (1.81e-3, 0.09e-3), (7.79e-4, 0.54e-4), (4.75e-4, 0.42e-4), (1.93e-4, 0.17e-4),
    (6.00e-5, 0.99e-5), (1.51e-5, 0.43e-5), (1.29e-6, 0.44e-6),
]).T  # fmt: skip
WIDTHS = np.diff(EDGES)


class Shape(NamedTuple):
    """Each bin's share of a spectrum, and their covariance."""

    shares: Array
    covariance: Array


def normalise(counts: Array, covariance: Array) -> Shape:
    """Scale to a sum of 1, and carry the covariance along. It loses one rank."""
    shares = counts / counts.sum()
    jacobian = (np.eye(len(counts)) - shares[:, None]) / counts.sum()
    return Shape(shares, jacobian @ covariance @ jacobian.T)


def chi2(one: Shape, other: Shape) -> tuple[float, int]:
    """χ² and ndf of two independent shapes. Any one bin follows from the rest, so the first is left out."""
    difference = (one.shares - other.shares)[1:]
    covariance = (one.covariance + other.covariance)[1:, 1:]
    return float(difference @ np.linalg.solve(covariance, difference)), len(difference)


# The table has no correlations, so it gets only those that normalising brings.
PUBLISHED = normalise(DENSITY * WIDTHS, np.diag((ERROR * WIDTHS) ** 2))


def read(result: Path) -> dict[str, Shape]:
    """The unfolded spectrum with its total covariance, and two others with their statistical errors."""
    with uproot.open(result / "histograms.root") as file:
        unfolded = file["gen/z_pt/unfolded"]
        if not np.array_equal(unfolded.axis().edges(), EDGES):
            raise SystemExit(f"{result}: give z_pt the table's edges in the card, {EDGES.tolist()}.")
        shapes = {"Unfolded": normalise(unfolded.values(), file["gen/z_pt/covariance_total"].values())}
        for name, key in ("Raw data", "reco/z_pt/data"), ("Pythia", "gen/z_pt/generation"):
            shapes[name] = normalise(file[key].values(), np.diag(file[key].variances()))
    return shapes


def draw(shapes: dict[str, Shape], path: Path) -> None:
    """The spectra, and their ratios to the table. The axis is linear up to 20 GeV and logarithmic beyond."""
    figure = Figure(figsize=(10, 10))
    margins = {"hspace": 0.07, "left": 0.15, "right": 0.96, "top": 0.93, "bottom": 0.11}
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1), gridspec_kw=margins)
    centres = (EDGES[:-1] + EDGES[1:]) / 2
    labels = {
        name: "{}, $\\chi^2$ = {:.1f}/{}".format(name, *chi2(each, PUBLISHED))
        for name, each in shapes.items()
    }
    for axes, unit in (upper, WIDTHS), (lower, PUBLISHED.shares):
        table, band = PUBLISHED.shares / unit, np.diag(PUBLISHED.covariance) ** 0.5 / unit
        axes.stairs(
            table + band,
            EDGES,
            baseline=table - band,
            fill=True,
            color="#a9c6fd",
            label="CMS, PRD 85 (2012) 032002",
        )
        for name, colour, dashes in ("Pythia", "#f89c20", "--"), ("Raw data", "#e42536", "-"):
            values = shapes[name].shares / unit
            axes.stairs(values, EDGES, baseline=None, color=colour, ls=dashes, lw=2, label=labels[name])
        shares, covariance = shapes["Unfolded"]
        axes.errorbar(
            centres, shares / unit, np.diag(covariance) ** 0.5 / unit, fmt="ko", label=labels["Unfolded"]
        )
    upper.set(yscale="log", ylim=(3e-7, 0.2), ylabel=r"$(1/\sigma)\,d\sigma/dp_\mathrm{T}$ [GeV$^{-1}$]")
    upper.legend(
        loc="lower left", fontsize=21, title="Stand-in detector; not a CMS result", title_fontsize=21
    )
    lower.axhline(1, color="grey", lw=1)
    lower.set_xscale("symlog", linthresh=20, linscale=0.8)
    lower.set_xticks([], minor=True)
    ticks = [0, 5, 10, 15, 20, 50, 100, 200, 600]
    lower.set_xticks(ticks, map(str, ticks))
    lower.set(xlim=(0, 600), ylim=(0.3, 1.7), xlabel=r"$p_\mathrm{T}^{\mu\mu}$ [GeV]", ylabel="Ratio to CMS")
    mplhep.label.exp_label(exp="CMS", llabel="Open Data (unofficial)", rlabel="7 TeV", ax=upper, fontsize=22)
    figure.savefig(path, dpi=70)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each spectrum's χ² against the table, and draw them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", type=Path, help="the folder that ran-hep unfold wrote")
    parser.add_argument("--output", type=Path, default="z_pt.png")
    options = parser.parse_args(arguments)
    if not (options.result / "histograms.root").is_file():
        parser.error(f"{options.result} holds no result. Run ran-hep unfold first.")
    shapes = read(options.result)
    for name, shape in shapes.items():
        value, ndf = chi2(shape, PUBLISHED)
        print(f"{name:9} χ²/ndf = {value:.1f}/{ndf} = {value / ndf:.2f}, p = {stats.chi2.sf(value, ndf):.2g}")
    with mpl.rc_context(mplhep.style.CMS):
        draw(shapes, options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
