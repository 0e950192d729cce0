"""Nuisance parameters: a resolution that two measurements reveal, and a loss of tracks in the jets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import ran_hep
from analysis.cases import Case
from analysis.common import Setup, mean_and_spread


def measured_twice(seed: int, events: int) -> tuple[Case, ran_hep.Varied]:
    """In the data, the second resolution is 1.5 times the simulated one. So it is in the variation."""
    gen, truth, *noise = np.random.default_rng(seed).normal(size=(6, events))
    truth = 0.2 + 0.8 * truth

    def seen(values: np.ndarray, first: np.ndarray, second: np.ndarray, factor: float) -> np.ndarray:
        return np.column_stack([values + 0.5 * first, values + 0.5 * factor * second])

    case = Case(gen[:, None], seen(gen, *noise[:2], 1), seen(truth, *noise[2:], 1.5), truth[:, None], 1)
    return case, ran_hep.Varied(seen(gen, *noise[:2], 1.5))


def width(case: Case, result: ran_hep.Result) -> float:
    """The unfolded standard deviation over truth's."""
    return float(np.sqrt(np.cov(case.gen[:, 0], aweights=result.weights)) / case.truth.std())


def main(arguments: Sequence[str] | None = None) -> None:
    """Unfold each with and without the fit."""
    setup = Setup.parse(__doc__, "nuisances", arguments)
    found = []
    for seed in setup.seeds:
        case, varied = measured_twice(seed, setup.size(100_000, 1000))
        fitted, plain = setup.unfold(case, seed, nuisances={"resolution": varied}), setup.unfold(case, seed)
        strength = fitted.nuisances["resolution"]
        found.append(
            [
                strength.value,
                strength.error,
                abs(strength.value - 1) / strength.error,
                width(case, fitted),
                width(case, plain),
            ]
        )
    value, error, pull, *widths = np.transpose(found)
    row = [
        "Gaussian",
        "1",
        mean_and_spread(value, 3),
        f"{error.mean():.3f}",
        f"{pull.max():.1f}",
        *map(mean_and_spread, widths),
    ]
    header = ["Data", "True strength", "Fitted", "Its error", "Largest pull"]
    setup.table([*header, "Width over truth's", "Without the fit"], [row], "gaussian")
    if setup.options.card:
        return
    rows = []
    for name, true in {"data_trackloss": 1, "data": 0}.items():
        found = []
        card = setup.card(data=str(setup.sample(name)), training=setup.training())
        for seed in setup.seeds:
            fitted = ran_hep.run(
                card | {"uncertainties": {"nuisances": {"loss": {"reco": "trackloss_"}}}}, seed=seed
            )
            strength = fitted.nuisances["loss"]
            scores = [
                each.summary["metrics"]["particle"]["score_after"]
                for each in (fitted, ran_hep.run(card, seed=seed))
            ]
            found.append(
                [strength.value, strength.error, abs(strength.value - true) / strength.error, *scores]
            )
        value, error, pull, *scores = np.transpose(found)
        rows.append(
            [
                f"jets_{name}",
                str(true),
                mean_and_spread(value, 2),
                f"{error.mean():.2f}",
                f"{pull.max():.1f}",
                *map(mean_and_spread, scores),
            ]
        )
    setup.table([*header, "Score", "Without the fit"], rows, "jets")


if __name__ == "__main__":
    main()
