"""The paper's ablation: its recipe with gradient penalty and spectral norm, each alone, and neither."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from analysis.common import Setup, mean_and_spread
from ran_hep import TrainingError

CONSTRAINTS = {
    "Penalty and spectral norm": {"spectral_norm": True},
    "Penalty alone": {},
    "Spectral norm alone": {"spectral_norm": True, "penalty_strength": 0},
    "Neither": {"penalty_strength": 0},
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Train each variant."""
    cycles = {"type": int, "help": "stop after so many cycles; default: 1000 epochs"}
    setup = Setup.parse(
        __doc__, "ablation", arguments, cycles=cycles, batch_size={"type": int, "default": 8192}
    )
    case, rows, losses = setup.jets().without_auxiliary(), [], {}
    paper = {"recipe": "paper", "steps": setup.options.cycles, "batch_size": setup.options.batch_size}
    for label, settings in CONSTRAINTS.items():
        try:
            results = [setup.unfold(case, seed, paper | settings) for seed in setup.seeds]
        except TrainingError:
            rows.append([label, *[""] * case.scored, "diverged"])
            continue
        distances = np.array([case.distances(each.weights) for each in results])
        rows.append([label, *distances.mean(0), mean_and_spread(distances.mean(1))])
        losses[label] = results[0].history["wasserstein"]
    setup.table(["W1", *case.options["names"], "Score"], rows)

    def draw() -> Figure:
        figure = Figure(figsize=(12, 8), layout="constrained")
        axes = figure.subplots()
        for label, loss in losses.items():
            axes.plot(loss, label=label)
        axes.set(xlabel="Training cycle", ylabel="Wasserstein loss")
        axes.legend(fontsize=20)
        return figure

    setup.figure(draw)


if __name__ == "__main__":
    main()
