"""The default recipe on unlike problems. A change of the defaults has to hold up on all of them."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from analysis.cases import Case, awkward_features, gaussian
from analysis.common import Setup, mean_and_spread


def first(case: Case, events: int, _seed: int) -> Case:
    """The first events of each sample."""
    return Case(case.gen[:events], case.reco[:events], case.data[:events], case.truth[:events], case.scored)


def main(arguments: Sequence[str] | None = None) -> None:
    """Score every problem."""
    setup = Setup.parse(
        __doc__, "robustness", arguments, training={"type": json.loads, "help": "settings, as JSON"}
    )
    jets, events = setup.jets(), setup.size(100_000, 500)
    problems: dict[str, Callable[[int], Case]] = {
        **{f"Jets, {n:,} events": partial(first, jets, n) for n in setup.size([1000, 10_000, 40_000], [300])},
        **{
            f"Gaussian, {d}D": partial(gaussian, events=events, dimensions=d)
            for d in setup.size([1, 4, 10], [4])
        },
        f"Gaussian, 4D, {10 * events:,} events": partial(gaussian, events=10 * events, dimensions=4),
        "A count, a heavy tail and a flag": partial(awkward_features, events=events),
    }
    if not setup.options.card:
        nature = setup.paired_data()
        exchanged = Case(nature.gen, nature.reco, jets.reco, jets.gen, jets.scored)
        problems["Jets, simulation and data exchanged"] = lambda _: exchanged
    rows = []
    for label, make in problems.items():
        before, after = [], []
        for seed in setup.seeds:
            case = make(seed)
            before.append(case.score())
            after.append(case.score(setup.unfold(case, seed, setup.options.training).weights))
        rows.append([label, float(np.mean(before)), mean_and_spread(after)])
    setup.table(["Problem", "Before", "After"], rows)


if __name__ == "__main__":
    main()
