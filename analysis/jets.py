"""The paper's jet study: the W1 and VLC tables and the spectra, for both recipes and the baselines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.cases import Case
from analysis.common import PAPER_BUDGET, Setup, mean_and_spread
from ran_hep.arrays import Array
from ran_hep.report.binning import automatic_edges
from ran_hep.report.metrics import vlc, vlc_shares
from ran_hep.report.plots import canvas
from ran_hep.report.plots.colours import BLUE, MORE_COLOURS, ORANGE, RED


def spectra(case: Case, names: Sequence[str], factors: dict[str, Array]) -> Figure:
    """Each observable's spectrum and its ratio to truth."""
    rows = -(-len(names) // 3)
    figure = Figure(figsize=(24, 9 * rows), layout="constrained")
    panels = figure.subplots(2 * rows, 3, height_ratios=[2, 1] * rows, squeeze=False)
    colours = ORANGE, "black", RED, *MORE_COLOURS
    for number, name in enumerate(names):
        upper, lower = panels[2 * (number // 3) :][:2, number % 3]
        edges = automatic_edges(case.gen[:, number], case.particle_weights())
        truth = np.histogram(case.truth[:, number], edges, weights=case.truth_weights, density=True)[0]
        upper.stairs(truth, edges, fill=True, color=BLUE, alpha=0.4, label="Truth")
        for (label, each), colour in zip(factors.items(), colours, strict=False):
            own = np.histogram(case.gen[:, number], edges, weights=case.particle_weights(each), density=True)[
                0
            ]
            upper.stairs(own, edges, color=colour, linewidth=2, label=label)
            lower.stairs(
                own / np.where(truth > 0, truth, np.nan), edges, baseline=None, color=colour, linewidth=2
            )
        upper.set(ylabel="Density", xlim=edges[[0, -1]], xticklabels=[])
        lower.set(xlabel=canvas.text(name), ylabel="Ratio", ylim=(0.75, 1.25), xlim=edges[[0, -1]])
    panels[0, 0].legend(fontsize=20)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    """Unfold by every method."""
    setup = Setup.parse(__doc__, "jets", arguments)
    case = setup.jets()
    names, bare = case.options["names"][: case.scored], case.without_auxiliary()
    width = case.truth.shape[1]
    perfect = Case(
        case.gen[:, :width],
        case.gen[:, :width],
        case.truth,
        case.truth,
        case.scored,
        case.truth_weights,
        case.truth_weights,
        {"weights": case.options["weights"]},
    )
    runs: dict[str, tuple[Case, dict[str, Any]]] = {
        "RAN": (case, {}),
        "OmniFold": (case, {"method": "omnifold"}),
        "RAN, paper's recipe": (bare, {"training": PAPER_BUDGET}),
        "IBU": (bare, {"method": "ibu"}),
        "Moment Unfolding": (case, {"method": "moments"}),
        "Floor: trained on truth": (perfect, {}),
    }
    found = {"No unfolding": [np.ones(len(case.gen))]}
    for label, (own, options) in runs.items():
        seeds = [0] if options.get("method") in {"ibu", "moments"} else setup.seeds
        found[label] = [setup.unfold(own, seed, **options).weights for seed in seeds]
    rows = []
    for label, weights in found.items():
        distances = np.array([case.distances(each) for each in weights])
        rows.append([label, *distances.mean(0), mean_and_spread(distances.mean(1))])
    setup.table(["W1", *names, "Score"], rows, "w1")

    def divergences(weights: list[Array], part: int) -> list[str]:
        pairs = zip(case.gen.T[: case.scored], case.truth.T, strict=False)
        values = []
        for x, y in pairs:
            truth = vlc_shares(
                [(y, np.ones(len(y)) if case.truth_weights is None else case.truth_weights)], y
            )
            values.append([vlc(vlc_shares([(x, case.particle_weights(w))], y), truth)[part] for w in weights])
        return [f"{100 * np.mean(each):.3f}" for each in values]

    rows = [[label, *divergences(weights, 0)] for label, weights in found.items()]
    setup.table(["VLC × 100", *names], [*rows, ["Noise of the bins", *divergences(found["RAN"], 1)]], "vlc")
    setup.figure(lambda: spectra(case, names, {label: each[0] for label, each in list(found.items())[:-1]}))


if __name__ == "__main__":
    main()
