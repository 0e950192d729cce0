"""What does each special rule of the polish earn? Switch off one at a time, on the coverage problems.

Each pseudo-experiment plays its game once, so the fits with and without a rule differ in nothing else.
Errors are those of the posterior. Finished experiments are kept, so the study can be run again or in parts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import ran_hep
from analysis import problems
from analysis.cases import Case, gaussian
from analysis.common import Setup
from analysis.nuisances import measured_twice
from analysis.problems import Measurement
from analysis.signals import Expected, cells
from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.compute import own_threads
from ran_hep.errors import TrainingError
from ran_hep.methods import Fitter
from ran_hep.problem.problem import Problem
from ran_hep.uncertainties import replicas

# For each rule, the constants that switch it off.
RULES: dict[str, dict[str, Any]] = {
    "All rules": {},
    "Subsampled C": {"COVARIANCE_EVENTS": 1e12},
    "Subsampled change of J": {"JACOBIAN_OVERSAMPLING": 1e12},
    "Predicted variance": {"PREDICTED_SHARE": 0.0},
    "Cap on heavy factors": {"HEAVY_FACTOR": np.inf},
    "Unreachable data": {"UNREACHABLE": 0.0},
    "Raised eigenvalues": {"EVENTS_PER_EIGENVALUE": 1e-6},
    "Loading of Gaussians": {"GAUSSIAN_LOADING": 0.0},
    "Floors": {"FLOOR": dict.fromkeys(constants.FLOOR, 0.0)},
    "Own variances": {"OWN_START": 0.0},
    "Penalty on own variances": {"STANDS_OUT": 1.0},
    "Limited updates": {"UPDATE_RANGE": (0, np.inf)},
    "Trends level off": {"TREND_REACH": np.inf},
    "Groups of hidden modes": {"HIDDEN_GROUPS": ()},
    "Overdispersion": {"CLEAR_OVERDISPERSION": np.inf},
    "Fewer trials": {"TRIALS": (8, 8)},
    "Drift under splines": {"FEW_EVENTS": 1e12},
    "Looser prior for strengths": {"LOOSER_PRIOR": 1.0},
    "Significance of strengths": {"INFORMATION_SIGNIFICANCE": -np.inf},
}
_OF_NUISANCES = {"Looser prior for strengths", "Significance of strengths"}
_OF_LARGE_SAMPLES = {"Subsampled C", "Subsampled change of J"}
_TRUTH_EVENTS = 2_000_000


def _blob(seed: int, n: int = 30_000, *, truth_events: int) -> Case:
    rng = np.random.default_rng(seed)
    gen, nature, truth = (rng.normal(size=(count, 2)) for count in (n, n, truth_events))
    for events in nature, truth:
        events[: len(events) // 80] = rng.normal([1, -0.8], 0.15, (len(events) // 80, 2))
    return Case(gen, rng.normal(gen, 0.1), rng.normal(nature, 0.1), truth, 2)


def _wider(seed: int, n: int = 20_000, *, truth_events: int, tail: float = 1.25) -> Case:
    """The data's tail is longer than the simulation's, so lone events get large factors."""
    rng = np.random.default_rng(seed)
    gen = rng.lognormal(0, 1, (n, 2))
    nature, truth = (rng.lognormal(0, [tail, 1], (count, 2)) for count in (n, truth_events))
    return Case(gen, gen * rng.lognormal(0, 0.1, (n, 2)), nature * rng.lognormal(0, 0.1, (n, 2)), truth, 2)


def _shifted(seed: int, n: int = 20_000, *, truth_events: int, shift: float, resolution: float = 0.5) -> Case:
    """The data lie `shift` standard deviations away, and have this `resolution` for the simulation's 0.5."""
    rng = np.random.default_rng(seed)
    gen = rng.normal(size=(n, 2))
    nature, truth = (rng.normal([shift, 0], 1, (count, 2)) for count in (n, truth_events))
    return Case(gen, rng.normal(gen, 0.5), rng.normal(nature, resolution), truth, 2)


def _cauchy(seed: int, n: int = 20_000, *, truth_events: int) -> Case:
    rng = np.random.default_rng(seed)
    gen = rng.standard_cauchy((n, 1))
    nature, truth = (rng.standard_t(2, (count, 1)) for count in (n, truth_events))
    return Case(gen, rng.normal(gen, 0.2), rng.normal(nature, 0.2), truth, 1)


def _repeated(seed: int, n: int = 5000, *, truth_events: int) -> Case:
    case = problems.null(seed, n, truth_events=truth_events)
    return Case(*(np.tile(each, (6, 1)) for each in (case.gen, case.reco, case.data)), case.truth, 4)


def _resolution(seed: int, n: int = 30_000, *, truth_events: int) -> Case:
    case, varied = measured_twice(seed, n)
    truth = np.random.default_rng(0).normal(0.2, 0.8, (truth_events, 1))
    return replace(case, truth=truth, options={"nuisances": {"resolution": varied}})


def _scale(seed: int, n: int = 30_000, *, truth_events: int) -> Case:
    """A nuisance parameter that the weights can mimic, so that the data cannot tell it."""
    case = gaussian(seed, n, 2)
    truth = gaussian(0, max(truth_events, 1), 2).truth
    return replace(case, truth=truth, options={"nuisances": {"scale": 1.03 * case.reco}})


def _efficiency(seed: int, n: int = 30_000, *, truth_events: int) -> Case:
    """The efficiency has a wave in the data, which the weights could mimic exactly."""
    case = _shifted(seed, n, truth_events=truth_events, shift=0.1)
    varied = ran_hep.Varied(reco_weights=np.exp(0.05 * np.sin(3 * case.gen[:, 0])))
    rng = np.random.default_rng([seed, 1])
    nature = rng.normal([0.1, 0], 1, (2 * n, 2))
    kept = nature[rng.random(2 * n) < 0.5 * np.exp(0.05 * np.sin(3 * nature[:, 0]))]
    return replace(case, data=rng.normal(kept, 0.5), options={"nuisances": {"efficiency": varied}})


_EVEN = np.arange(-3, 3.1, 0.5)
MEASUREMENTS = {name: each for name, each in problems.MEASUREMENTS.items() if name != "bump 0.7%"} | {
    "blob": Measurement(_blob, [{0: [-3, 0, 0.6, 1.4, 3], 1: [-3, -1.2, -0.4, 0, 3]}]),
    "longer tail": Measurement(_wider, [{0: np.geomspace(0.03, 100, 13)}, {1: np.geomspace(0.05, 20, 9)}]),
    "repeated events": Measurement(_repeated, [{k: _EVEN} for k in range(4)]),
    "few events": Measurement(
        partial(problems.low_statistics, n_data=250), [{k: _EVEN[::2]} for k in range(4)]
    ),
    "poor overlap": Measurement(partial(_shifted, shift=2.5), [{0: _EVEN + 1}, {1: _EVEN}]),
    "wrong resolution": Measurement(partial(_shifted, shift=0.2, resolution=0.1), [{0: _EVEN}]),
    "Cauchy": Measurement(_cauchy, [{0: np.sinh(_EVEN)}]),
    "nuisance, seen": Measurement(_resolution, [{0: _EVEN}]),
    "nuisance, mimicked": Measurement(_efficiency, [{0: _EVEN}]),
    "nuisance, unseen": Measurement(_scale, [{0: _EVEN}, {1: _EVEN}]),
}


class _PosedError(Exception):
    """Carries a problem out of `unfold`, before it is solved."""


def _posed(setup: Setup, case: Case, seed: int) -> tuple[Problem, Fitter]:
    def stop(problem: Problem, fitter: Fitter, *_: Any) -> None:
        raise _PosedError(problem, fitter)

    try:
        with patch("ran_hep.unfolding.solve", stop):
            setup.unfold(case, seed)
    except _PosedError as posed:
        return posed.args[0], posed.args[1]
    raise AssertionError


def _applying(problem: Problem) -> Iterator[str]:
    large = len(problem.weights) > constants.COVARIANCE_EVENTS / 2
    for rule in RULES:
        if (problem.nuisances or rule not in _OF_NUISANCES) and (large or rule not in _OF_LARGE_SAMPLES):
            yield rule


def experiment(
    setup: Setup, measurement: Measurement, draw: Callable[[], Case], seed: int
) -> dict[str, Array]:
    """For each rule, the bins' values and errors without it, and the solver's cost and success."""
    case = draw()
    problem, fitter = _posed(setup, case, seed)
    networks = fitter(problem).networks
    bins = [cells(binning, case.gen) for binning in measurement.binnings]
    summing = (
        np.vstack([index == np.arange(count)[:, None] for index, count in bins]) * case.particle_weights()
    )
    found = {}
    for rule in _applying(problem):
        with ExitStack() as stack, own_threads():
            for name, value in RULES[rule].items():
                stack.enter_context(patch.object(constants, name, value))
            try:
                fit = fitter(problem, networks=networks)
            except (TrainingError, np.linalg.LinAlgError):
                found[rule], found[f"{rule} solver"] = np.full((2, len(summing)), np.nan), np.zeros(3)
                continue
            response = fit.response
            assert response
            sources = [replicas.fast_bootstrap(problem, response, each, 24, 0) for each in replicas.SOURCES]
            sources.append(replicas.prior_draws(problem, response, 24, 0))
        values = summing @ fit.factors
        variance = sum((summing @ each).var(1, ddof=1) for each in sources)
        for shifted in replicas.nuisance_shifts(problem, response, beside_replicas=True).values():
            variance += (summing @ shifted - values) ** 2
        report = response.report
        found[rule] = np.array([values, np.sqrt(variance)])
        found[f"{rule} solver"] = np.array(
            [report.linearisations, report.evaluations, report.reason == "converged"]
        )
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    """A row for each rule: what changes on the problem where it matters most, and on all of them."""
    setup = Setup.parse(__doc__, "rules", arguments, events={"type": int, "default": 30_000})
    names = list(MEASUREMENTS)[: setup.size(None, 1)]
    pulls: dict[str, dict[str, list[Array]]] = {rule: {} for rule in RULES}
    others: dict[str, list[Array]] = {rule: [] for rule in RULES}
    for seed in setup.seeds:
        for name in names:
            measurement = MEASUREMENTS[name]
            count = setup.size(setup.options.events, 600)
            sizes = (
                {"n": count, "n_data": count}
                if name.startswith(("falling", "bump 2", "asym", "null"))
                else {}
            )
            sizes = {"n": 130_000} if name == "efficiency" else sizes
            draw = partial(measurement.case, idle=False, **sizes)
            expected = Expected.of(
                draw(10**6, truth_events=setup.size(_TRUTH_EVENTS, 5000)), measurement.binnings
            )
            path = setup.options.output / f"rules {name} {seed} {count}.npz"
            if not path.exists():
                np.savez(
                    path,
                    allow_pickle=False,
                    **experiment(setup, measurement, partial(draw, seed, truth_events=0), seed),
                )
            found = np.load(path)
            filled = found["All rules"][1, expected.bins] > 0  # a bin without simulation has no result
            values, errors = found["All rules"][:, expected.bins[filled]]
            for rule in RULES.keys() & found.keys():
                own, spread = found[rule][:, expected.bins[filled]]
                pulls[rule].setdefault(name, []).append((own - expected.truth[filled]) / spread)
                moved = np.abs((own - values) / errors).max()
                costs = found[f"{rule} solver"] - found["All rules solver"]
                others[rule].append(np.array([moved, np.mean(spread / errors), *costs]))
    rows = []
    for rule in filter(pulls.get, RULES):
        rms = {
            k: [np.sqrt(np.mean(np.concatenate(pulls[r][k]) ** 2)) for r in ("All rules", rule)]
            for k in pulls[rule]
        }
        worst = max(rms, key=lambda k: np.nan_to_num(rms[k][1] - rms[k][0], nan=np.inf))
        moved, size, linearisations, evaluations, converged = np.transpose(others[rule])
        every = np.concatenate([each for own in pulls[rule].values() for each in own])
        rows.append(
            [
                rule,
                f"{np.mean(np.abs(every) <= 1):.1%}",
                f"{worst}: {rms[worst][0]:.2f} to {rms[worst][1]:.2f}",
                f"{moved.max():.2f}",
                f"{size.min():.2f} to {size.max():.2f}",
                f"{linearisations.mean():+.1f}, {evaluations.mean():+.1f}",
                f"{-converged.sum() + 0:.0f} of {len(converged)}",
            ]
        )
    header = ["Without", "Truth within the error", "Worst r.m.s. pull", "Largest move, in errors", "Errors"]
    setup.table([*header, "Jacobians, residuals", "More that do not converge"], rows)


if __name__ == "__main__":
    main()
