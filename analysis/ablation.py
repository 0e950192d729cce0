"""The paper's recipe at the budget of paper_budget.yaml: its score, and what each ingredient adds.

Finished trainings are kept in the output folder, so a study that was stopped goes on from there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.cases import Case
from analysis.common import PAPER_BUDGET, Setup, mean_and_spread
from ran_hep import TrainingError
from ran_hep.arrays import Array

CONSTRAINTS: dict[str, dict[str, Any]] = {
    "Penalty alone": {},
    "Penalty and spectral norm": {"spectral_norm": True},
    "Spectral norm alone": {"spectral_norm": True, "penalty_strength": 0},
    "Neither": {"penalty_strength": 0},
}
INGREDIENTS: dict[str, dict[str, Any]] = {
    "The last checkpoint, not the best": {"held_out": 0},
    "No variance penalty": {"variance_penalty": 0},
    "No clipping": {"gradient_clip": None},
    "Penalty points from the reweighted simulation": {"penalty_points": "reweighted"},
    "Dropout of 0.2": {"dropout": 0.2},
}


def compare(
    setup: Setup, case: Case, variants: Mapping[str, dict[str, Any]], part: str
) -> dict[str, dict[str, Array]]:
    """Write a table of some changes to the budget, and give each one's first run."""
    rows, first = [], {}
    for label, settings in variants.items():
        try:
            runs = [setup.kept(case, seed, PAPER_BUDGET | settings) for seed in setup.seeds]
        except TrainingError:
            rows.append([label, *[""] * case.scored, "diverged", ""])
            continue
        distances = np.array([case.distances(each["factors"]) for each in runs])
        seconds = np.mean([each["seconds"] for each in runs])
        rows.append([label, *distances.mean(0), mean_and_spread(distances.mean(1)), f"{seconds:.0f}"])
        first[label] = runs[0]
    setup.table(["W1", *case.options["names"], "Score", "CPU seconds"], rows, part)
    return first


def full_size(setup: Setup, case: Case) -> dict[str, dict[str, Array]]:
    """One run with nothing changed but, if asked for, its length."""
    run = setup.kept(case, 0, {"recipe": "paper", "epochs": setup.options.epochs})
    row = [
        len(run["held_out"]),
        run["held_out"].argmin() + 1,
        case.score(run["factors"]),
        f"{run['seconds']:.0f}",
    ]
    setup.table(["Cycles", "Best one", "Score", "CPU seconds"], [row], "full")
    return {"The paper's settings": run}


def main(arguments: Sequence[str] | None = None) -> None:
    """Train each variant."""
    parts = "constraints", "exchanged", "ingredients", "full"
    epochs = {"type": float, "default": 1000, "help": "of the part 'full'"}
    setup = Setup.parse(__doc__, "ablation", arguments, only={"choices": parts}, epochs=epochs)
    case, runs = setup.jets().without_auxiliary(), {}
    wanted = [setup.options.only] if setup.options.only else setup.size(parts, parts[:1])
    if "constraints" in wanted:
        runs |= compare(setup, case, CONSTRAINTS, "constraints")
    if "exchanged" in wanted and not setup.options.card:
        paired, names = setup.paired_data().without_auxiliary(), {"names": case.options["names"]}
        exchanged = Case(paired.gen, paired.reco, case.reco, case.gen, case.scored, options=names)
        runs |= compare(setup, exchanged, {"Simulation and data exchanged": {}}, "exchanged")
    if "ingredients" in wanted:
        compare(setup, case, INGREDIENTS, "ingredients")
    if "full" in wanted:
        runs |= full_size(setup, case)

    def draw() -> Figure:
        figure = Figure(figsize=(12, 8), layout="constrained")
        axes = figure.subplots()
        for label, run in runs.items():
            axes.plot(run["held_out"], label=label)
        axes.set(xlabel="Training cycle", ylabel="Held-out $W_1$ at detector level", yscale="log")
        axes.legend(fontsize=20)
        return figure

    if runs:
        setup.figure(draw)


if __name__ == "__main__":
    main()
