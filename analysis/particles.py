"""Herwig as data, and what particles, `hidden` and optional features achieve. The skims need --samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

import ran_hep
from analysis import problems
from analysis.cases import Case
from analysis.common import PAPER_BUDGET, Setup, by_source, mean_and_spread
from analysis.signals import cells, filled
from analysis.skims import Level, distances, feature_case, particle_lists, scores, skim, unfolded
from ran_hep.arrays import Array
from ran_hep.card.model import STANDARD
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.problem.statistics import weighted_quantiles
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.covariances import summing

_BINS = 8
_GENERATORS = {"herwig": "Herwig", "data": "retuned Pythia"}
_INPUTS = {"Eight features": False, "And particles": True}
_COLUMNS = [*STANDARD, "Six observables", "Seven others", "CPU seconds"]


def _pairs(setup: Setup, other: str) -> Iterator[tuple[str, tuple[Level, ...]]]:
    """Pythia as simulation and another skim as data, and then the other way round."""
    ours, theirs = skim(setup, "simulation"), skim(setup, other)
    yield f"Pythia to {_GENERATORS[other]}", ours + theirs
    yield f"{_GENERATORS[other]} to Pythia", theirs + ours


def _row(levels: Sequence[Level], runs: Sequence[Mapping[str, Array]]) -> list[str]:
    gen, _, truth, _ = levels
    each = np.mean([distances(gen, truth, run["factors"], STANDARD) for run in runs], axis=0)
    both = np.transpose([scores(gen, truth, run["factors"]) for run in runs])
    seconds = np.mean([run["seconds"] for run in runs])
    return [*(f"{x:.3f}" for x in each), *map(mean_and_spread, both), f"{seconds:.0f}"]


def accuracy(setup: Setup) -> None:
    """The eight features, without and with the particles."""
    rows = []
    for label, levels in chain(*(_pairs(setup, other) for other in _GENERATORS)):
        before = {"factors": np.ones(len(levels[0].jets)), "seconds": np.zeros(())}
        rows.append([label, "No unfolding", *_row(levels, [before])])
        for inputs, particles in _INPUTS.items():
            runs = [unfolded(setup, levels, seed, particles=particles) for seed in setup.seeds]
            rows.append([label, inputs, *_row(levels, runs)])
    setup.table(["Samples", "Inputs", *_COLUMNS], rows, "accuracy")


def paper(setup: Setup) -> None:
    """The six observables alone, as in the paper: by its recipe at our budget, and by the default one."""
    rows = []
    for label, levels in _pairs(setup, "herwig"):
        case = feature_case(*levels).without_auxiliary()
        for recipe, training in {"The paper's": PAPER_BUDGET, "The default": {}}.items():
            rows.append([label, recipe, *_row(levels, [setup.kept(case, k, training) for k in setup.seeds])])
    setup.table(["Samples", "Recipe", *_COLUMNS], rows, "paper")


def _pulls(
    result: ran_hep.Result, case: Case, column: int, present: Array, sources: Sequence[str] = ()
) -> Array:
    """Pulls in bins of equal content, in the total error without `sources`; and that error over Poisson's."""
    edges = weighted_quantiles(present, np.ones(len(present)), np.linspace(0, 1, _BINS + 1)[:-1])
    binning = {column: [*np.unique(edges), np.inf]}
    matrix = summing(result, *cells(binning, case.gen))
    found = by_source(result, [matrix])
    errors = np.sqrt(np.diag(found[TOTAL] - sum(found[each] for each in sources)))
    truth = filled(binning, case.truth, None) * len(case.gen) / len(case.truth)
    poisson = np.sqrt(truth * len(case.gen) / len(case.truth))
    inner = slice(1, -1)
    return np.array(
        [(matrix @ result.weights - truth)[inner] / errors[inner], errors[inner] / poisson[inner]]
    )


def _rms(values: Sequence[Array] | Array) -> str:
    return f"{np.sqrt(np.mean(np.square(values))):.2f}"


def hidden(setup: Setup) -> None:
    """Herwig as data, with the seven other quantities hidden."""
    _, levels = next(_pairs(setup, "herwig"))
    case, rows = feature_case(*levels), []
    quantities = dict(zip(CONSTITUENT_NAMES, levels[0].columns(CONSTITUENT_NAMES).T, strict=True))
    for inputs, particles in _INPUTS.items():
        found, good = [], 0
        for seed in setup.seeds:
            lists = particle_lists(*levels) if particles else None
            result = setup.unfold(case, seed, bootstrap=40, hidden=quantities, particles=lists)
            good += result.verdict.status == "good"
            columns = list(enumerate(case.truth.T[: case.scored]))
            found.append([[_pulls(result, case, *x, left) for x in columns] for left in (["hidden"], [])])
        for label, (pulls, errors) in zip(("No", "Yes"), np.transpose(found, (1, 3, 2, 0, 4)), strict=True):
            rows.append([inputs, label, *map(_rms, pulls), _rms(pulls), f"{np.median(errors):.2f}", good])
    setup.table(
        ["Inputs", "`hidden`", *STANDARD, "All", "Error over Poisson", "Verdict good"], rows, "hidden"
    )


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
        pulls.append([_pulls(result, case, column, case.truth[has, column])[0] for column in (1, 2)])
    row = [mean_and_spread(rates, 2), f"{np.abs(rates).max():.2f}", *map(_rms, zip(*pulls, strict=True))]
    setup.table(["Rate less truth, %", "Largest", "R.m.s. pull of p_T", "Of η"], [row], "optional")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the options allow, or one."""
    parts = {part.__name__: part for part in (optional, accuracy, hidden, paper)}
    setup = Setup.parse(__doc__, "particles", arguments, only={"choices": list(parts)})
    for name, part in parts.items():
        if setup.options.only in {None, name} and (part is optional or setup.options.samples):
            part(setup)


if __name__ == "__main__":
    main()
