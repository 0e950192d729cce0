"""Does the fit find bumps, tails and waves, with errors that cover truth and are not needlessly wide?

Each pseudo-experiment has its own simulation, data and training seed. The reference is four iterations
of IBU on each histogram alone. A bin counts if ten data events are expected to come from it, and its
Poisson error is that of those events, without any background. A figure with * misses its target.
"""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np

import ran_hep
from analysis import derived as unlisted
from analysis import held_out as kept_back
from analysis import problems
from analysis.cases import Case
from analysis.common import Setup, by_source, mean_and_spread
from analysis.problems import Binning, Measurement
from ran_hep.arrays import Array
from ran_hep.baselines.ibu import bayes_iterations
from ran_hep.cache import Cache
from ran_hep.problem.statistics import weighted_quantiles
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.covariances import summing
from ran_hep.workers import Workers

_TRUTH_SEED, _TRUTH_EVENTS = 10**6, 4_000_000
_FEWEST_EVENTS = 10
_IBU_ITERATIONS, _IBU_REPLICAS = 4, 200
_JET_BINS = 8


def cells(binning: Binning, events: Array) -> tuple[Array, int]:
    """The bin of each event, and the number of bins. Each axis has an underflow and an overflow."""
    numbers = [np.digitize(events[:, column], np.asarray(edges)) for column, edges in binning.items()]
    shape = [np.size(edges) + 1 for edges in binning.values()]
    return np.asarray(np.ravel_multi_index(numbers, shape)), math.prod(shape)


def labels(binning: Binning) -> list[str]:
    """A name for each of `cells`; that of an underflow or overflow is empty."""
    axes = [
        ["", *(f"x{column} {low:.4g} to {high:.4g}" for low, high in pairwise(np.asarray(edges))), ""]
        for column, edges in binning.items()
    ]
    return [", ".join(names) if all(names) else "" for names in product(*axes)]


def filled(binning: Binning, events: Array, weights: Array | None) -> Array:
    """The histogram in `cells`."""
    index, count = cells(binning, events)
    return np.bincount(index, weights, count).astype(float)


def _measures_yield(case: Case) -> bool:
    return case.options.get("normalise") == "data"


def _data_weights(case: Case) -> Array:
    return np.ones(len(case.data)) if case.data_weights is None else case.data_weights


@dataclass(frozen=True)
class Expected:
    """The bins that count, by their place in all histograms end to end, on the scale of the result."""

    bins: Array
    names: list[str]
    truth: Array
    poisson: Array

    @classmethod
    def of(cls, case: Case, binnings: Sequence[Binning]) -> Expected:
        """Bin a case's truth. Its simulation gives each bin's efficiency."""
        own, truths, counts = case.particle_weights(), [], []
        for binning in binnings:
            truth, generated = filled(binning, case.truth, case.truth_weights), filled(binning, case.gen, own)
            seen = filled(binning, case.gen, own * case.options.get("reco_pass", 1.0))
            events = truth * np.divide(seen, generated, out=np.zeros(len(seen)), where=generated > 0)
            if not _measures_yield(case):
                truth *= own.sum() / truth.sum()
                events *= _data_weights(case).sum() / events.sum()
            truths.append(truth)
            counts.append(events)
        truth, events = np.concatenate(truths), np.concatenate(counts)
        names = np.concatenate([labels(binning) for binning in binnings])
        bins = np.flatnonzero((names != "") & (events >= _FEWEST_EVENTS))
        return cls(bins, names[bins].tolist(), truth[bins], truth[bins] / np.sqrt(events[bins]))


def binned_ibu(case: Case, binning: Binning, rng: np.random.Generator) -> Array:
    """IBU's histogram and its error, from a Poisson bootstrap of every sample's binned counts."""

    def replicated(index: Array, weights: Array, size: int) -> Array:
        """The histogram, then its replicas. Each bin fluctuates as its effective number of events."""
        sums, squares = np.bincount(index, weights, size), np.bincount(index, weights**2, size)
        effective = np.divide(sums**2, squares, out=np.zeros(size), where=squares > 0)
        unit = np.divide(sums, effective, out=np.zeros(size), where=effective > 0)
        return np.vstack([sums, unit * rng.poisson(effective, (_IBU_REPLICAS, size))])

    own, (gen, count) = case.particle_weights(), cells(binning, case.gen)
    # A last row of the response holds the events that the detector missed.
    reco = np.where(case.options.get("reco_pass", True), cells(binning, case.reco)[0], count)
    responses = replicated(reco * count + gen, own, (count + 1) * count).reshape(-1, count + 1, count)
    measured = replicated(cells(binning, case.data)[0], _data_weights(case), count)
    for each in case.options.get("backgrounds", {}).values():
        weights = problems.sharing(each.events, len(each.reco))
        measured -= replicated(cells(binning, each.reco)[0], weights, count)
    spectra = np.array(
        [
            bayes_iterations(response[:-1], response.sum(0), np.zeros(count), data, _IBU_ITERATIONS)
            for response, data in zip(responses, measured, strict=True)
        ]
    )
    if not _measures_yield(case):
        spectra *= own.sum() / spectra.sum(1, keepdims=True)
    return np.array([spectra[0], spectra[1:].std(0, ddof=1)])


# One experiment. `ran` and `ibu` are the values and the errors of all histograms end to end. `good` tells
# the verdict, and `warned` whether `histogram` warned of any of them.
Outcome = dict[str, Array]


def unfolded(setup: Setup, case: Case, seed: int, bootstrap: int = 0) -> ran_hep.Result:
    """Unfold without warnings or further processes, as a worker must."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ran_hep.UnfoldingWarning)
        return setup.unfold(case, seed, setup.options.training, bootstrap=bootstrap, ensemble=0, workers=1)


def experiment(
    setup: Setup, label: str, measurement: Measurement, draw: Callable[[], Case], seed: int
) -> Outcome:
    """Draw a case, and unfold it with both methods. A study that is run again finds the outcome."""

    def compute() -> Outcome:
        given, binnings = draw(), measurement.binnings
        case, rng = measurement.measured(given), np.random.default_rng([seed, _IBU_REPLICAS])
        result = unfolded(setup, given, seed, bootstrap=setup.size(40, 2))
        matrices = [summing(result, *cells(binning, case.gen)) for binning in binnings]
        values = np.concatenate([matrix @ result.weights for matrix in matrices])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ran_hep.UnfoldingWarning)
            for column, edges in (each for binning in binnings for each in binning.items()):
                ran_hep.histogram(result, case.gen[:, column], bins=list(np.clip(edges, -1e30, 1e30)))
        return {
            "ran": np.array([values, np.sqrt(np.diag(by_source(result, matrices)[TOTAL]))]),
            "ibu": np.hstack([binned_ibu(case, binning, rng) for binning in binnings]),
            "good": np.array(result.verdict.status == "good"),
            "warned": np.array(any(each.category is ran_hep.UnfoldingWarning for each in caught)),
            "score": np.array(case.score(result.weights) if case.scored and len(case.truth) > 10 else np.nan),
        }

    options = setup.options
    key = f"{label} {seed} {options.training} {options.quick} {options.samples} {options.card}"
    return Cache(options.output / "kept").remember(key, compute)


def _marked(value: float, most: float, least: float = 0.0, form: str = ".2f") -> str:
    return f"{value:{form}}{'' if least <= value <= most else ' *'}"


def _rms(values: Array, axis: int | None = None) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis)))


def _line(row: Sequence[str]) -> None:
    print(f"| {' | '.join(row)} |", flush=True)


class Comparison:
    """Experiments against truth. Each array is (experiments, bins that count)."""

    def __init__(self, expected: Expected, outcomes: Sequence[Outcome]) -> None:
        values, errors = np.stack([each["ran"][:, expected.bins] for each in outcomes], axis=1)
        ibu_values, ibu_errors = np.stack([each["ibu"][:, expected.bins] for each in outcomes], axis=1)
        self.names = expected.names
        self.pulls = (values - expected.truth) / errors
        self.ibu_pulls = (ibu_values - expected.truth) / ibu_errors
        self.over_poisson, self.over_ibu = errors / expected.poisson, errors / ibu_errors
        self.not_good = f"{sum(not each['good'] for each in outcomes)} of {len(outcomes)}"
        self.warned = np.array([each["warned"] for each in outcomes])

    def figures(self, pull: float, over_poisson: float) -> dict[str, str]:
        """The columns that all tables share, given the largest r.m.s. pull and error that are allowed."""
        return {
            "R.m.s. pull": _marked(float(_rms(self.pulls)), pull),
            "Error over Poisson": _marked(float(np.median(self.over_poisson)), over_poisson),
            "Error over IBU's": _marked(float(np.median(self.over_ibu)), 1.5),
            "IBU's r.m.s. pull": f"{_rms(self.ibu_pulls):.2f}",
            "Verdict not good": self.not_good,
        }

    def print_bins(self) -> None:
        """Print a line for each bin."""
        columns = {
            "mean pull": self.pulls.mean(0),
            "r.m.s. pull": _rms(self.pulls, 0),
            "over Poisson": np.median(self.over_poisson, 0),
            "over IBU": np.median(self.over_ibu, 0),
        }
        width = max(map(len, self.names))
        for place, name in enumerate(self.names):
            print(f"    {name:{width}}", *(f"  {key} {each[place]:6.2f}" for key, each in columns.items()))
        print(flush=True)


def pseudo_experiments(
    setup: Setup, workers: Workers, measurements: Mapping[str, Measurement], part: str
) -> None:
    """A row for each chosen problem, without and with idle features."""
    count, sizes = setup.size(setup.options.experiments, 1), setup.size({}, {"n": 600, "n_data": 600})
    # In quick mode, one row is trial enough unless others are named.
    wanted = setup.options.problems or setup.size(
        [""], [next(iter(measurements)) + ", idle" * (part in {"coverage", "held_out"})]
    )
    rows: list[dict[str, str]] = []
    for name, measurement in measurements.items():
        variants = {name: False} if measurement.quantity else {f"{name}, alone": False, f"{name}, idle": True}
        chosen = {label: idle for label, idle in variants.items() if any(each in label for each in wanted)}
        if not chosen:
            continue
        binnings, truth_events = measurement.binnings, setup.size(_TRUTH_EVENTS, 5000)
        nature = measurement.case(_TRUTH_SEED, idle=False, truth_events=truth_events, **sizes)
        expected = Expected.of(measurement.measured(nature), binnings)
        for label, with_idle in chosen.items():
            draw = partial(measurement.case, idle=with_idle, truth_events=0, **sizes)
            jobs = (
                partial(experiment, setup, label, measurement, partial(draw, seed), seed)
                for seed in range(count)
            )
            found = Comparison(expected, list(workers.map(label, jobs, count)))
            row = {
                "Problem": label,
                "Truth within the error": _marked(np.mean(np.abs(found.pulls) <= 1), 0.8, 0.62, ".1%"),
                "Largest mean pull": _marked(np.abs(found.pulls.mean(0)).max(), 2),
            } | found.figures(pull=1.2, over_poisson=2.5)
            if measurement.quantity:
                unwarned = np.abs(found.pulls[~found.warned]).max(initial=0)
                row["Histogram warns"] = f"{found.warned.sum()} of {count}"
                row["Largest pull"] = f"{np.abs(found.pulls).max():.1f}"
                row["Without a warning"] = _marked(unwarned, 4, form=".1f")
            if not rows:
                _line(list(row))
            rows.append(row)
            _line(list(row.values()))
            if setup.options.verbose:
                found.print_bins()
    if rows:
        print()
        setup.table(list(rows[0]), [list(row.values()) for row in rows], part)
    else:
        print(f"No problem of {part} has any of {wanted} in its name. There are: {'; '.join(measurements)}.")


def coverage(setup: Setup, workers: Workers) -> None:
    """The problems that a method may be tuned on."""
    pseudo_experiments(setup, workers, problems.MEASUREMENTS, "coverage")


def held_out(setup: Setup, workers: Workers) -> None:
    """The problems that are kept for the end."""
    pseudo_experiments(setup, workers, kept_back.MEASUREMENTS, "held_out")


def derived(setup: Setup, workers: Workers) -> None:
    """Quantities that the fit is not told."""
    pseudo_experiments(setup, workers, unlisted.MEASUREMENTS, "derived")


def untuned(setup: Setup, workers: Workers) -> None:
    """Such quantities, of kinds that the adversary was not made for."""
    pseudo_experiments(setup, workers, unlisted.UNTUNED, "untuned")


def jets(setup: Setup, workers: Workers) -> None:
    """The jets, in bins of equal content. Truth holds the data's own events, and seeds change no sample."""
    case, levels = setup.jets(), np.arange(1, _JET_BINS) / _JET_BINS
    weights = np.ones(len(case.truth)) if case.truth_weights is None else case.truth_weights
    binnings = [
        {column: [-np.inf, *np.unique(weighted_quantiles(values, weights, levels)), np.inf]}
        for column, values in enumerate(case.truth.T[: case.scored])
    ]
    jobs = (
        partial(experiment, setup, "jets", Measurement(lambda: case, binnings), lambda: case, seed)
        for seed in setup.seeds
    )
    outcomes = list(workers.map("jets", jobs, len(setup.seeds)))
    found = Comparison(Expected.of(case, binnings), outcomes)
    if setup.options.verbose:
        found.print_bins()
    scores = [each["score"] for each in outcomes]
    row = {"Score": mean_and_spread(scores) + ("" if np.mean(scores) <= 0.0095 else " *")}
    row |= found.figures(pull=1.25, over_poisson=3)
    setup.table(list(row), [list(row.values())], "jets")


def idle(setup: Setup, workers: Workers) -> None:
    """What twenty idle features cost the score of the four that matter."""
    draw = partial(problems.many_features, n=setup.size(50_000, 600))
    truth = draw(_TRUTH_SEED, truth_events=setup.size(problems.TRUTH_EVENTS, 5000)).truth

    def factors(seed: int, keep: int) -> Array:
        return unfolded(setup, draw(seed, keep=keep, truth_events=0), seed).weights

    def scores(keep: int) -> list[float]:
        found = workers.map("idle", (partial(factors, seed, keep) for seed in setup.seeds), len(setup.seeds))
        return [
            replace(draw(seed, truth_events=0), truth=truth).score(each) for seed, each in enumerate(found)
        ]

    few, many = scores(4), scores(24)
    row = [mean_and_spread(few), mean_and_spread(many), _marked(float(np.mean(many) / np.mean(few)), 1.15)]
    setup.table(["Score with 4 features", "With 24", "Ratio"], [row], "idle")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run all studies, or one."""
    parts = {part.__name__: part for part in (coverage, held_out, derived, untuned, jets, idle)}
    setup = Setup.parse(
        __doc__,
        "signals",
        arguments,
        only={"choices": list(parts)},
        experiments={"type": int, "default": 20, "help": "for each row"},
        problems={"nargs": "+", "metavar": "SUBSTRING", "help": "only rows with one of these in their name"},
        training={"type": json.loads, "help": "settings, as JSON"},
        jobs={"type": int, "default": 1, "help": "processes of one thread; 1 runs in this process"},
        verbose={"action": "store_true", "help": "also print the figures of each bin"},
    )
    with Workers(setup.options.jobs) as workers:
        for name, part in parts.items():
            if setup.options.only in {None, name}:
                part(setup, workers)


if __name__ == "__main__":
    main()
