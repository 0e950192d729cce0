"""What particles, optional features and the source `hidden` achieve. The skims need --samples.

Times are CPU seconds.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

import ran_hep
from analysis import problems
from analysis.cases import Case
from analysis.common import Setup, by_source, mean_and_spread
from analysis.signals import cells, filled
from analysis.skims import feature_case, scores, skim
from ran_hep.arrays import Array
from ran_hep.card.model import STANDARD
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.problem.statistics import weighted_quantiles
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.covariances import summing

_BINS = 8


def accuracy(setup: Setup) -> None:
    """The eight features, without and with the particles."""
    simulation, nature, rows = skim(setup, "simulation"), skim(setup, "data"), []
    for label, levels in {"As they are": simulation + nature, "Exchanged": nature + simulation}.items():
        gen, reco, truth, data = levels
        for inputs, lists in {
            "Eight features": None,
            "And particles": (gen.lists, reco.lists, data.lists),
        }.items():
            found = []
            for seed in setup.seeds:
                start = time.process_time()
                factors = setup.unfold(feature_case(*levels), seed, particles=lists).weights
                found.append([time.process_time() - start, *scores(gen, truth, factors)])
            seconds, six, seven = np.transpose(found)
            rows.append(
                [label, inputs, mean_and_spread(six), mean_and_spread(seven), f"{seconds.mean():.0f}"]
            )
    setup.table(["Samples", "Inputs", "Six observables", "Seven others", "Seconds"], rows, "accuracy")


def _pulls(
    result: ran_hep.Result, case: Case, column: int, present: Array, sources: Sequence[str] = ()
) -> Array:
    """Pulls in bins of equal content, in the total error without `sources`."""
    edges = weighted_quantiles(present, np.ones(len(present)), np.linspace(0, 1, _BINS + 1)[:-1])
    binning = {column: [*np.unique(edges), np.inf]}
    matrix = summing(result, *cells(binning, case.gen))
    found = by_source(result, [matrix])
    errors = np.sqrt(np.diag(found[TOTAL] - sum(found[each] for each in sources)))
    truth = filled(binning, case.truth, None) * len(case.gen) / len(case.truth)
    return np.asarray((matrix @ result.weights - truth)[1:-1] / errors[1:-1])


def _rms(values: Sequence[Array]) -> str:
    return f"{np.sqrt(np.mean(np.square(values))):.2f}"


def hidden(setup: Setup) -> None:
    """The eight features, with the seven others hidden."""
    levels = skim(setup, "simulation") + skim(setup, "data")
    case, quantities = (
        feature_case(*levels),
        dict(zip(CONSTITUENT_NAMES, levels[0].columns(CONSTITUENT_NAMES).T, strict=True)),
    )
    result = setup.unfold(case, 0, bootstrap=40, hidden=quantities)
    rows = []
    for column, name in enumerate(STANDARD):
        both = [_pulls(result, case, column, case.truth[:, column], without) for without in (["hidden"], [])]
        rows.append([name, *(_rms([each]) for each in both), f"{np.abs(both[1]).max():.2f}"])
    setup.table(
        ["Observable", "R.m.s. pull without `hidden`", "With it", "Largest pull with it"], rows, "hidden"
    )
    print(*result.hidden.items(), *result.verdict.warnings, sep="\n")


def optional(setup: Setup) -> None:
    """A second jet that only some events have."""
    rates, pulls = [], []
    for seed in setup.seeds:
        case = problems.jets(seed, **setup.size({}, {"n": 600, "truth_events": 2000}))
        result, has = (
            setup.unfold(case, seed, bootstrap=setup.size(40, 2), optional=[1, 2]),
            case.truth[:, 1] > 0,
        )
        rates.append(100 * (np.average(case.gen[:, 1] > 0, weights=result.weights) / has.mean() - 1))
        pulls.append([_pulls(result, case, column, case.truth[has, column]) for column in (1, 2)])
    row = [mean_and_spread(rates, 2), f"{np.abs(rates).max():.2f}", *map(_rms, zip(*pulls, strict=True))]
    setup.table(["Rate less truth, %", "Largest", "R.m.s. pull of p_T", "Of η"], [row], "optional")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the options allow, or one."""
    parts = {part.__name__: part for part in (optional, hidden, accuracy)}
    setup = Setup.parse(__doc__, "particles", arguments, only={"choices": list(parts)})
    for name, part in parts.items():
        if setup.options.only in {None, name} and (part is optional or setup.options.samples):
            part(setup)


if __name__ == "__main__":
    main()
