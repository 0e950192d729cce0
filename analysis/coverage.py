"""Pseudo-experiments: do the claimed errors match the real spread, and is the p-value calibrated?

Gaussian experiments are drawn afresh. For the jets, simulation and data are drawn with replacement from
the full samples, so truth is the full truth sample. Each experiment has its own training seed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from analysis.cases import Case, gaussian, reweighted
from analysis.common import Setup, by_source
from ran_hep.arrays import Array
from ran_hep.problem.result import Weights

_BINS = 8


def statistics(values: Array, edges: Array) -> Array:
    """What is measured, (statistics, events): whether each value is in each bin, then the values."""
    bins = [
        np.searchsorted(own, column) == np.arange(_BINS)[:, None]
        for own, column in zip(edges, values.T, strict=True)
    ]
    return np.vstack([*bins, values.T])


def measure(result: Weights, terms: Array) -> tuple[Array, dict[str, Array]]:
    """The weighted mean of each row of `terms`, and its variance by source."""
    matrix = sparse.csr_array(terms * result.own_weights / result.own_weights.sum())
    return matrix @ result.weights, {
        name: np.diag(each) for name, each in by_source(result, [matrix]).items()
    }


def experiments(setup: Setup, label: str, make: Callable[[int], Case], truth: Array) -> list[list[str]]:
    """The rows for one problem's bins and means."""
    edges = np.quantile(truth, np.arange(1, _BINS) / _BINS, axis=0).T
    expected, values, statistical, totals = statistics(truth, edges).mean(1), [], [], []
    for seed in range(setup.size(setup.options.experiments, 3)):
        case = make(seed)
        result = setup.unfold(
            case, seed, bootstrap=setup.size(50, 3), closure=setup.size(setup.options.closure, False)
        )
        value, variances = measure(result, statistics(case.gen[:, : case.scored], edges))
        values.append(value)
        statistical.append(sum(variances.get(each, 0) for each in ("stat_data", "stat_mc", "training")))
        totals.append(variances["total"])
    rows, off = [], np.abs(np.array(values) - expected)
    for kind, part in {"bins": slice(-truth.shape[1]), "means": slice(-truth.shape[1], None)}.items():
        spread = np.var(values, axis=0, ddof=1)[part]
        ratios = [
            np.sqrt(np.mean(x, axis=0)[part][spread > 0] / spread[spread > 0]) for x in (statistical, totals)
        ]
        cells = [f"{each.mean():.2f} ({each.min():.2f} to {each.max():.2f})" for each in ratios]
        rows.append([f"{label}, {kind}", *cells, f"{(off <= np.sqrt(totals))[:, part].mean():.0%}"])
    return rows


def coverage(setup: Setup) -> None:
    """Claimed errors against the spread, and how often truth lies within them."""
    events, jets = setup.size(setup.options.events, 400), setup.jets()
    nature = jets if setup.options.card else setup.paired_data()

    def drawn(seed: int) -> Case:
        rng = np.random.default_rng(seed)
        own, other = rng.integers(len(jets.gen), size=events), rng.integers(len(nature.data), size=events)
        return Case(jets.gen[own], jets.reco[own], nature.data[other], jets.truth, jets.scored)

    problems = {
        "Gaussian": (
            lambda seed: gaussian(seed, events, 2),
            gaussian(10**6, setup.size(4_000_000, 1000), 2).truth,
        ),
        "Jets": (drawn, jets.truth[:, : jets.scored]),
    }
    rows = [
        row for label, (make, truth) in problems.items() for row in experiments(setup, label, make, truth)
    ]
    setup.table(
        ["", "Replicas over spread", "Total error over spread", "Truth within the total"], rows, "errors"
    )


def replicas(setup: Setup) -> None:
    """Fast replicas against retrained ones, with the same Poisson counts."""
    events, jets, rows = setup.size(setup.options.events, 400), setup.jets(), []
    cut = Case(jets.gen[:events], jets.reco[:events], jets.data[:events], jets.truth, jets.scored)
    for label, case in {"Gaussian": gaussian(0, events, 2), "Jets": cut}.items():
        values = case.gen[:, : case.scored]
        terms = statistics(values, np.quantile(values, np.arange(1, _BINS) / _BINS, axis=0).T)
        counts = {"bootstrap": setup.size(20, 2), "ensemble": setup.size(20, 2)}
        fast, slow = (
            measure(setup.unfold(case, 0, retrain=each, **counts), terms)[1] for each in (False, True)
        )
        with np.errstate(invalid="ignore"):
            rows.append([label, *(f"{np.nanmean(np.sqrt(fast[name] / slow[name])):.2f}" for name in fast)])
    setup.table(["Fast over retrained", *fast], rows, "replicas")


def goodness(setup: Setup) -> None:
    """How often the goodness of fit rejects at the 5% level."""
    events, jets = setup.size(setup.options.events, 400) // 2, setup.jets()

    def halves(seed: int) -> Case:
        rows = np.random.default_rng(seed).permutation(len(jets.gen))[: 2 * events]
        return reweighted(
            Case(jets.gen[rows], jets.reco[rows], jets.data, jets.truth, jets.scored), 0.3, seed
        )

    def too_narrow(seed: int) -> Case:
        case = gaussian(seed, events)
        return replace(case, data=0.45 * case.truth)

    problems = {
        "Right: Gaussian, 1 dimension": (lambda seed: gaussian(seed, events), 2),
        "Right: Gaussian, 4 dimensions": (lambda seed: gaussian(seed, events, 4), 2),
        "Right: jets, reweighted simulation as data": (halves, 2),
        "Wrong: data narrower than the resolution": (too_narrow, 0.4),
    }
    rows = []
    for label, (make, share) in problems.items():
        count = setup.size(int(share * setup.options.experiments), 1)
        rejected = sum(
            setup.unfold(make(seed), seed).verdict.goodness.p_value < 0.05 for seed in range(count)
        )
        rows.append([label, f"{rejected} of {count}"])
    setup.table(["Model", "Rejected at the 5% level"], rows, "goodness")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the three studies, or one."""
    setup = Setup.parse(
        __doc__,
        "coverage",
        arguments,
        experiments={"type": int, "default": 50},
        events={"type": int, "default": 10_000, "help": "in each sample of an experiment"},
        no_closure={"dest": "closure", "action": "store_false", "help": "seven times as fast"},
        only={"choices": ["coverage", "replicas", "goodness"]},
    )
    for part in coverage, replicas, goodness:
        if setup.options.only in {None, part.__name__}:
            part(setup)


if __name__ == "__main__":
    main()
