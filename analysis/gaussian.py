"""The paper's Gaussian study: W1 to truth against the distortion, for the RAN and OmniFold.

In the paper the detector multiplies each value by the distortion. That cannot change how much data and
simulation overlap, so a second case adds what does: a growing distance between them. With --card, the
first observable of your own files stands in for the Gaussians. The part `causes` shows why the paper's
recipe misses truth, by changing its penalty and its output function one at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure
from scipy.stats import wasserstein_distance

import ran_hep
from analysis.cases import Case
from analysis.common import PAPER_BUDGET, Setup, mean_and_spread
from ran_hep.arrays import Array
from ran_hep.report.plots.colours import BLUE, RED

CLOSING = yaml.safe_load(Path(__file__).with_name("paper_gaussian.yaml").read_text())["training"]
METHODS = {"ran": ("RAN", BLUE), "paper": ("RAN, paper's recipe", "black"), "omnifold": ("OmniFold", RED)}
CAUSES: dict[str, dict[str, Any]] = {
    "paper_budget.yaml": PAPER_BUDGET,
    "With exp for F": PAPER_BUDGET | {"output_function": "exp"},
    "With a one-sided penalty": PAPER_BUDGET | {"penalty": "one_sided"},
    "With both: paper_gaussian.yaml": CLOSING,
}


def _to_truth(case: Case, factors: Array) -> float:
    return float(wasserstein_distance(case.gen[:, 0], case.truth[:, 0], factors))


def causes(setup: Setup, cases: Sequence[Case]) -> None:
    """Write a table of each variant of the paper's recipe, with one case for each seed."""
    rows = []
    for label, training in CAUSES.items():
        figures = []
        for seed, case in enumerate(cases):
            run = setup.kept(case, seed, training)
            factors, held_out = run["factors"], run["held_out"]
            width = np.sqrt(np.cov(case.gen[:, 0], aweights=factors, ddof=0)) / case.truth[:, 0].std()
            largest = factors.max() / factors.mean()
            figures.append([_to_truth(case, factors), width, largest, held_out.min(), held_out[-1]])
        _, width, largest, best, last = np.mean(figures, axis=0)
        distance = mean_and_spread([each[0] for each in figures], 3)
        rows.append([label, distance, f"{width:.2f}", f"{largest:.0f}", f"{best:.2f}", f"{last:.2f}"])
    header = ["Training", "W1", "Width over truth's", "Largest factor", "Held-out W1, best", "And last"]
    setup.table(header, rows, "causes")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts of the study."""
    events, only = {"type": int, "default": 100_000}, {"choices": ("causes", "scans")}
    setup = Setup.parse(__doc__, "gaussian", arguments, events=events, only=only)
    own = setup.jets() if setup.options.card else None

    def undistorted(seed: int) -> Case:
        if own:
            return Case(
                *(x[:, :1] / own.truth[:, 0].std() for x in (own.gen, own.gen, own.truth, own.truth)), 1
            )
        gen, truth = np.random.default_rng(seed).normal(size=(2, setup.size(setup.options.events, 500), 1))
        return Case(gen - 1, gen - 1, truth, truth, 1)

    def scaled(distortion: float, seed: int) -> Case:
        case = undistorted(seed)
        fewer = case.truth[: len(case.truth) // setup.size(10, 1)]  # as in the paper
        return replace(case, reco=distortion * case.reco, data=distortion * fewer, truth=fewer)

    def apart(distance: float, seed: int) -> Case:
        case, rng = undistorted(seed), np.random.default_rng([seed, 1])
        gen = case.gen - case.gen.mean() + case.truth.mean() - distance
        reco, data = (x + 0.5 * rng.normal(size=x.shape) for x in (gen, case.truth))
        return Case(gen, reco, data, case.truth, 1)

    if setup.options.only != "scans":
        causes(setup, [scaled(1, seed) for seed in setup.seeds])
    if setup.options.only == "causes":
        return

    scans = {
        "Distortion factor": (scaled, setup.size([1, 10], [2])),
        "Distance of the means": (apart, setup.size([1, 2, 3], [1])),
    }

    def distance(case: Case, method: str, seed: int) -> float:
        if method == "paper":
            return _to_truth(case, setup.kept(case, seed, PAPER_BUDGET)["factors"])
        return _to_truth(case, setup.unfold(case, seed, method=method).weights)

    def pulls(case: Case, seed: int) -> tuple[Array, bool]:
        """The default recipe's pulls in eight bins of equal content, NaN if empty, and whether it warns."""
        result = setup.unfold(case, seed, bootstrap=setup.size(40, 2))
        edges = np.quantile(case.truth[:, 0], np.linspace(0, 1, 9))
        spectrum, _ = ran_hep.histogram(result, case.gen[:, 0], bins=edges)
        errors = np.sqrt(np.where(spectrum.values() > 0, spectrum.variances(), np.nan))
        return (spectrum.values() - len(case.gen) / 8) / errors, result.verdict.status != "good"

    found = {
        (scan, method): np.array([[distance(make(x, s), method, s) for s in setup.seeds] for x in points])
        for scan, (make, points) in scans.items()
        for method in METHODS
    }
    rows = [
        [scan, str(x), *(mean_and_spread(found[scan, method][i]) for method in METHODS)]
        for scan, (_, points) in scans.items()
        for i, x in enumerate(points)
    ]
    setup.table(["Case", "Value", *(f"W1, {label}" for label, _ in METHODS.values())], rows)

    rows = []
    for x in scans["Distance of the means"][1]:
        values, warned = zip(*(pulls(apart(x, seed), seed) for seed in setup.seeds), strict=True)
        within, rms = np.mean(np.abs(values) <= 1), np.sqrt(np.nanmean(np.square(values)))
        counts = str(np.isnan(values).sum()), f"{sum(warned)} of {len(warned)}"
        rows.append([str(x), f"{within:.0%}", f"{rms:.2f}", *counts])
    header = ["Distance", "Truth within the error", "R.m.s. pull", "Empty bins", "Verdict not good"]
    setup.table(header, rows, "errors")

    def draw() -> Figure:
        figure = Figure(figsize=(16, 8), layout="constrained")
        for axes, (scan, (_, points)) in zip(figure.subplots(1, 2, sharey=True), scans.items(), strict=True):
            for method, (label, colour) in METHODS.items():
                values = found[scan, method]
                axes.errorbar(
                    points, values.mean(1), values.std(1), marker="o", color=colour, label=label, capsize=4
                )
            axes.set(xlabel=scan, yscale="log")
        figure.axes[0].set_ylabel("$W_1$ to truth")
        figure.axes[0].legend()
        return figure

    setup.figure(draw)


if __name__ == "__main__":
    main()
