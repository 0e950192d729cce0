"""What a real measurement has: a background, cuts, an efficiency, and weights of any sign and scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from analysis.cases import Case
from analysis.common import Setup, mean_and_spread
from ran_hep import Background
from ran_hep.arrays import Array

_MASS, _COUNT, _PT = 0, 1, 6


def with_background(jets: Case, background: Array, subtract: bool, seed: int) -> Case:
    """Half of the background is a tenth of the data; the other half is its model."""
    mixed, model = np.array_split(np.random.default_rng(seed).permutation(background), 2)
    signal = slice(9 * len(mixed))
    options = {"backgrounds": {"ZW": Background(model, events=len(mixed))}} if subtract else {}
    return Case(
        jets.gen,
        jets.reco,
        np.vstack([jets.data[signal], mixed]),
        jets.truth[signal],
        jets.scored,
        options=options,
    )


def with_cut(jets: Case, _seed: int) -> Case:
    """pt > 250 at both levels."""
    gen, reco, data, truth = (each[:, _PT] > 250 for each in (jets.gen, jets.reco, jets.data, jets.truth))
    options = {"gen_pass": gen, "reco_pass": reco, "normalise": "data"}
    return Case(jets.gen, jets.reco, jets.data[data], jets.truth[truth], jets.scored, options=options)


def with_efficiency(jets: Case, nature: Case, seed: int) -> Case:
    """The efficiency falls from 1 to 0.4 along the particle-level multiplicity."""
    rng, ends = np.random.default_rng(seed), np.quantile(jets.gen[:, _COUNT], [0.02, 0.98])
    seen, measured = (
        rng.random(len(x)) < np.interp(x[:, _COUNT], ends, [1, 0.4]) for x in (jets.gen, nature.gen)
    )
    options = {"reco_pass": seen, "normalise": "data"}
    return Case(jets.gen, jets.reco, nature.reco[measured], nature.gen, jets.scored, options=options)


def with_negative_weights(jets: Case, share: float, seed: int) -> Case:
    """All negative weights lie above the median mass, where they cancel most of the positive ones."""
    heavy = jets.gen[:, _MASS] > np.median(jets.gen[:, _MASS])
    negative = heavy & (np.random.default_rng(seed).random(len(heavy)) < 2 * share)
    # The positive weights there grow, so that the density stays the simulation's.
    weights = np.where(negative, -1.0, np.where(heavy, (1 + 2 * share) / (1 - 2 * share), 1.0))
    return replace(jets, options={"weights": weights})


def split(jets: Case, _seed: int) -> Case:
    """Every simulated event is two of half the weight."""
    gen, reco = (np.repeat(each, 2, axis=0) for each in (jets.gen, jets.reco))
    return replace(jets, gen=gen, reco=reco, options={"weights": np.full(len(gen), 0.5)})


def main(arguments: Sequence[str] | None = None) -> None:
    """Score every case."""
    setup = Setup.parse(__doc__, "data_ready", arguments)
    if setup.options.card:
        raise SystemExit("This study needs the jets and their background. Use --samples.")
    jets, nature = setup.jets(), setup.paired_data()
    background = setup.jets(data=str(setup.sample("background"))).data[: setup.size(None, 300)]
    signal = slice(9 * ((len(background) + 1) // 2))
    scaled = {"weights": np.full(len(jets.gen), 1e-6)}
    cases: dict[str, Callable[[int], Case]] = {
        "Clean data of the same size": lambda _: Case(
            jets.gen, jets.reco, jets.data[signal], jets.truth[signal], jets.scored
        ),
        "A tenth is background, subtracted": partial(with_background, jets, background, True),
        "The same, not subtracted": partial(with_background, jets, background, False),
        "pt > 250 at both levels": partial(with_cut, jets),
        "Efficiency from 1 to 0.4": partial(with_efficiency, jets, nature),
        "A tenth of the weights negative": partial(with_negative_weights, jets, 0.1),
        "A quarter of the weights negative": partial(with_negative_weights, jets, 0.25),
        "Unchanged": lambda _: jets,
        "Every event split in two": partial(split, jets),
        "All weights scaled by 1e-6": lambda _: replace(jets, options=scaled),
    }
    rows = []
    for label, make in cases.items():
        scores, yields = [], []
        for seed in setup.seeds:
            result = setup.unfold(case := make(seed), seed)
            scores.append(case.score(result.weights))
            yields += [result.fiducial_yield / len(case.truth)] * ("normalise" in case.options)
        rows.append([label, mean_and_spread(scores), mean_and_spread(yields) if yields else ""])
    setup.table(["Case", "Score", "Yield over truth's"], rows)


if __name__ == "__main__":
    main()
