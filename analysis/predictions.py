"""Pseudo-experiments: is the p-value of a true prediction uniform, and is a false one rejected?

Each experiment draws a simulation, data and predictions afresh, in two correlated observables, and takes the
whole road from files to `summary.json`. Nature is the simulation shifted, and in one case also has
a ripple, which is another in each experiment. The bins are 0.56 wide.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import ran_hep
from analysis.common import Setup
from ran_hep.arrays import Array
from ran_hep.card.model import ALL
from ran_hep.events.samples import Listed
from ran_hep.problem.result import Weights
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report import binning
from ran_hep.report.predictions.agreement import Agreement
from ran_hep.report.predictions.comparison import binned_sums, counted

_EDGES = np.linspace(-2, 2.5, 9)
_NAMES = ("x", "y")
_SHIFT, _FALSE = 0.25, 0.15
# The resolution, and the r.m.s. of a ripple's displacement
_CASES = {"Resolution 0.1": (0.1, 0.0), "Resolution 0.3": (0.3, 0.0), "Resolution 0.3, ripples": (0.3, 0.02)}


def drawn(
    rng: np.random.Generator, events: int, resolution: float, shift: float = 0, ripple: Array | None = None
) -> dict[str, Array]:
    """Two observables with a correlation of 0.6, at both levels. A ripple is (size, wave number, phase)."""
    x, other = rng.normal(size=(2, events))
    values = np.array([x + shift, 0.6 * (x + shift) + 0.8 * other])
    if ripple is not None:
        values += ripple[0] * np.sin(ripple[1] * values + ripple[2])
    gen = dict(zip(_NAMES, values, strict=True))
    reco = {name: each + resolution * rng.normal(size=events) for name, each in gen.items()}
    return {f"{at}_{name}": own[name] for at, own in {"gen": gen, "reco": reco}.items() for name in _NAMES}


def variants(result: Weights, gen: Sequence[Array], true: Listed) -> Iterator[tuple[str, float]]:
    """The p-value of both observables with fewer replicas, without `prior`, and without any correction."""
    axes = dict.fromkeys(_NAMES, binning.axis(_EDGES))
    sums, prediction = binned_sums(result, list(axes.values()), gen), counted(true, axes, None)
    squared = Weights(result.weights**2, result.own_weights**2, result.selected)
    squares = binned_sums(squared, list(axes.values()), gen).nominal
    bins = np.split(np.arange(len(squares) - 1), len(axes))

    def test(replicas: int | None, without: str = TOTAL) -> dict[str, Any]:
        factors = {name: each[:, :replicas] for name, each in result.variations.items() if name != without}
        varied = {name: sums.varied[name][:, :replicas] for name in factors}
        own = replace(
            sums, varied=varied, weights=Weights(result.weights, result.own_weights, result.selected, factors)
        )
        return Agreement(own, squares, prediction, shape=True).of(bins)

    few, bare, plain = test(12), test(None, "prior"), test(12, "prior")
    yield "12 replicas", few["p_value"]
    yield "without `prior`", bare["p_value"]
    yield "without `prior`, 12 replicas", plain["p_value"]
    if plain["ndf"]:
        yield "the same, uncorrected", float(stats.chi2.sf(plain["chi2_raw"], plain["ndf"]))


def experiment(setup: Setup, seed: int, case: str, folder: Path) -> Iterator[tuple[str, float]]:
    """One experiment's p-values, by the row that they belong to."""
    rng, (resolution, size) = np.random.default_rng([seed, *case.encode()]), _CASES[case]
    ripple = np.array([rng.normal(0, size, 2), rng.uniform(2, 6, 2), rng.uniform(0, 2 * np.pi, 2)])[..., None]
    events = setup.size(setup.options.events, 600)
    large = setup.size(20 * events, events)
    samples = {
        "simulation": drawn(rng, 2 * events, resolution),
        "data": drawn(rng, events, resolution, _SHIFT, ripple),
        "true": drawn(rng, large, resolution, _SHIFT, ripple),
        "small": drawn(rng, events // 3, resolution, _SHIFT, ripple),
        "false": drawn(rng, large, resolution, _SHIFT + _FALSE, ripple),
    }
    files = {name: folder / f"{name}.npz" for name in samples}
    for name, columns in samples.items():
        np.savez(files[name], **columns)  # type: ignore[arg-type]
    card = {name: files.pop(name) for name in ("simulation", "data")} | {
        "predictions": files,
        "observables": {name: {"edges": _EDGES.tolist()} for name in _NAMES},
        "uncertainties": {"bootstrap": setup.size(setup.options.bootstrap, 20)},
        "training": setup.training(steps=setup.options.steps, batch_size=256, random_units=24),
    }
    result = ran_hep.run(card, seed=seed, workers=1)
    found = result.summary["predictions"]
    yield "one observable", found["true"]["x"]["p_value"]
    yield "both", found["true"][ALL]["p_value"]
    yield "a prediction with a third of the data's events", found["small"][ALL]["p_value"]
    true = Listed({name: samples["true"][f"gen_{name}"] for name in _NAMES}, np.ones(large))
    yield from variants(result, [samples["simulation"][f"gen_{name}"] for name in _NAMES], true)
    yield f"a false prediction, {_FALSE}σ off", found["false"][ALL]["p_value"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the experiments of each case."""
    setup = Setup.parse(
        __doc__,
        "predictions",
        arguments,
        experiments={"type": int, "default": 130},
        events={"type": int, "default": 3000, "help": "in the data; the simulation has twice as many"},
        bootstrap={"type": int, "default": 50},
        steps={"type": int, "default": 20, "help": "of the game"},
    )
    rows = []
    for case in list(_CASES)[: setup.size(None, 1)]:
        found: dict[str, list[float]] = {}
        for seed in range(setup.size(setup.options.experiments, 1)):
            with tempfile.TemporaryDirectory() as folder:
                for label, p_value in experiment(setup, seed, case, Path(folder)):
                    found.setdefault(label, []).extend([] if p_value is None else [p_value])
        for label, values in found.items():
            if values:
                below = [f"{np.mean(np.array(values) < level):.0%}" for level in (0.05, 0.32)]
                uniform = stats.kstest(values, "uniform").pvalue
                rows.append([case, label, len(values), f"{np.mean(values):.2f}", *below, f"{uniform:.2g}"])
    header = ["Case", "Test", "Experiments", "Mean p", "p < 0.05", "p < 0.32", "KS p-value of uniformity"]
    setup.table(header, rows)


if __name__ == "__main__":
    main()
