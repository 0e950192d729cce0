"""The status of a result, and every reason to doubt it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.derived import extended_names
from ran_hep.compute import own_threads
from ran_hep.fit.fit import Fit
from ran_hep.large import spill
from ran_hep.large.chunks import chunks
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import (
    DOUBTFUL_BELOW,
    FAILED_BELOW,
    Compatibility,
    Goodness,
    Hidden,
    Misfit,
    Verdict,
)
from ran_hep.problem.statistics import bin_numbers, effective_size, weighted_quantiles
from ran_hep.verdict.goodness import goodness
from ran_hep.verdict.joint import joint_test
from ran_hep.verdict.misfit import DetectorLevel, Spectator

LOW_EFFICIENCY = 0.1
_UNCOVERED = 0.005
_BADLY_UNCOVERED = 0.05
_FEW_EFFECTIVE = 0.1
_HEAVY_EVENT = 0.01
_DOMINANT_EVENT = 0.1
_FEW_EVENTS = 50
_SCATTERED = 2.5  # a covariance of very many means is itself uncertain enough to give nearly 2
_EDGE_EVENTS = 500_000  # that place the bins of the efficiency; all events fill them
_MATTERS = 1.0  # in statistical errors
_MISMODELLED = (
    "Look for a wrong detector response, a missing background or a missing auxiliary feature. "
    "If it is physics, the result does not hold it."
)
_THIN = (
    "There are too few simulated events around the largest local misfit to be reweighted to the data. "
    "Simulate more events there, or cut that region away."
)
_REPEATED = "Look for repeated events, rows of one event without 'group_by', or a wrong detector response."
_UNLISTED = (
    "The weights are not to be trusted for quantities made of several features. "
    "Add those that you measure as observables."
)
_INCOMPATIBLE = "Check each channel's efficiency, backgrounds, cross-sections and luminosity."
_UNFITTED = "Do not trust this spectator's unfolded spectrum. Make it an observable or an auxiliary feature."


class _Test(NamedTuple):
    """A test's p-value, and the warning if that is too low. Unless `decisive`, it cannot fail a run."""

    p_value: float
    finding: str
    remedy: str
    decisive: bool = True

    @property
    def fails(self) -> bool:
        return self.decisive and not self.p_value >= FAILED_BELOW

    @property
    def warning(self) -> str:
        return f"{'The fit failed' if self.fails else 'The fit is poor'}: {self.finding}. {self.remedy}"


def _differs(test: Goodness, where: str = "") -> tuple[float, str]:
    figures = f"χ²/ndf = {test.chi2:.0f}/{test.ndf}, p = {test.p_value:.2g}"
    return test.p_value, f"the reweighted simulation does not describe the data{where} ({figures})"


def _misses(misfit: Misfit) -> tuple[float, str]:
    figures = f"{abs(misfit.significance):.1f}σ there; global p = {misfit.p_value:.2g}"
    return misfit.p_value, f"it misses {misfit.place} at detector level ({figures})"


def judge(
    problem: Problem,
    fit: Fit,
    hidden: Mapping[str, Hidden] | None = None,
    spectators: Mapping[str, Spectator] | None = None,
    channels: Compatibility | None = None,
) -> Verdict:
    """Run every check."""
    with own_threads():
        test = goodness(problem, fit)
        level = DetectorLevel(problem, fit)
        misfit, thin = level.local_misfit()
        joint = joint_test(level.data, level.model, problem.periods[1])
        unfitted = level.spectator_misfits(spectators or {})
    del level
    # A thin simulation upsets every test, and a misfit along the features also the test of all at once.
    remedy = _THIN if thin else _MISMODELLED
    plain = misfit.significant or test.p_value < DOUBTFUL_BELOW
    tests = [
        _Test(*_misses(misfit), remedy),
        _Test(*_differs(test), remedy),
        _Test(*_differs(joint, " in all features at once"), remedy if plain else _UNLISTED),
        *(_Test(*_misses(each), _UNFITTED, decisive=False) for each in unfitted.values()),
    ]
    if channels:
        where = f" in their split between the channels, along '{channels.feature}'"
        tests.append(_Test(*_differs(channels.test, where), _INCOMPATIBLE))
    if (left := fit.leftover) and fit.response and (knots := fit.response.reco.scaler.knots):
        place = left.feature.name(extended_names(problem.reco_names, knots.derived))
        finding = f"after its last round, the adversary still finds {left.significance:.1f}σ in {place}"
        tests.append(_Test(left.p_value, finding, remedy if plain else f"Raise training.rounds. {_UNLISTED}"))
    warnings = [each.warning for each in tests if not each.p_value >= DOUBTFUL_BELOW]
    own, factors = (spill.take(each, problem.gen_pass) for each in (problem.weights, fit.factors))
    uncovered, beyond = _coverage(problem)
    heaviest = _heaviest(own, factors)
    if problem.size < _FEW_EVENTS:
        warnings.append(
            f"The comparison rests on {problem.size:.0f} effective events: too few to test the fit, "
            "and the result stays close to the simulation."
        )
    if fit.response and (report := fit.response.report).reason != "converged":
        warnings.append(
            f"The polish did not converge ({report.reason} after {report.linearisations} linearisations, "
            f"with a χ² of {report.edm:.1f} left to gain), so the weights and their errors are doubtful."
        )
    if fit.response and fit.response.overdispersion > _SCATTERED:
        warnings.append(
            f"The detector level scatters {fit.response.overdispersion**0.5:.1f} times more than its "
            "statistics allow, in ways that no weights explain. The fit was made stiffer, but its "
            f"statistical errors are too small. {_THIN if thin else _REPEATED}"
        )
    warnings += beyond
    warnings += [*_weights(own, factors, heaviest), *_efficiency(problem, fit.factors)]
    for name, strength in fit.nuisances.items():
        if not strength.constrained:
            warnings.append(
                f"The data cannot tell the nuisance parameter '{name}' from the physics: "
                "only its prior holds it."
            )
        elif abs(strength.pull) > 3:
            warnings.append(f"The nuisance parameter '{name}' is pulled by {strength.pull:.1f} priors.")
    if matter := {name: each for name, each in (hidden or {}).items() if each.impact > _MATTERS}:
        listed = (f"'{name}' moves '{each.feature}' by {each.impact:.1f}" for name, each in matter.items())
        warnings.append(
            f"The response depends on what the networks do not see: {', '.join(listed)} statistical errors. "
            "The source 'hidden' covers that. To shrink it, add these as auxiliary features."
        )
    warnings = list(dict.fromkeys([*warnings, *problem.notes]))
    failed = any(each.fails for each in tests) or uncovered > _BADLY_UNCOVERED or heaviest > _DOMINANT_EVENT
    return Verdict(
        "failed" if failed else "caution" if warnings else "good",
        test,
        effective_size(own),
        effective_size(own * factors),
        tuple(np.sort(np.partition(factors, -min(5, len(factors)))[-5:])[::-1].tolist()),
        uncovered,
        tuple(warnings),
        misfit,
        joint,
        unfitted,
        channels=channels,
    )


def input_warnings(problem: Problem) -> list[str]:
    """The warnings that need no fit."""
    return _coverage(problem)[1]


def _coverage(problem: Problem) -> tuple[float, list[str]]:
    """The largest share of the data beyond the simulation's range, if it is more than chance."""
    target, (low, high) = problem.target, problem.reach
    parts = ((target.features[rows], target.weights[rows]) for rows in chunks(len(target.weights)))
    outside = np.sum([weights @ ((some < low) | (some > high)) for some, weights in parts], axis=0)
    shares = outside / target.weights.sum()
    chance = 12 / np.count_nonzero(problem.reco.selected_weights) + 5 / len(problem.data.weights)
    found = np.flatnonzero(shares > max(_UNCOVERED, chance * problem.design_effect)).tolist()
    return float(shares[found].max(initial=0.0)), [
        f"The simulation does not cover the data: {shares[i]:.1%} of the data lie outside its range "
        f"of '{problem.reco_names[i]}', {low[i]:.4g} to {high[i]:.4g}. No weight can reach them. "
        "Check units and cuts, or simulate that region."
        for i in found
    ]


def _weights(own: Array, factors: Array, heaviest: float) -> Iterator[str]:
    kept = effective_size(own * factors) / effective_size(own)
    if kept < _FEW_EFFECTIVE:
        yield (
            f"The weights leave {kept:.1%} of the simulation's effective size: "
            "the result rests on few events. Simulate more events that are like the data."
        )
    if heaviest > _HEAVY_EVENT:
        yield f"One event carries {heaviest:.1%} of the result. Simulate more events like it."


def _heaviest(own: Array, factors: Array) -> float:
    """The largest share of one event in the result, or 0 unless the factors made it so large."""
    before, after = (np.abs(each).max() / each.sum() for each in (own, own * factors))
    return float(after) if after > 20 * before else 0.0


def _efficiency(problem: Problem, factors: Array) -> Iterator[str]:
    seen = problem.reco.passes[problem.gen_pass]
    if seen.mean() > 0.995:
        return
    weights = (problem.weights * factors)[problem.gen_pass]
    levels = np.linspace(0, 1, int(np.clip(len(weights) // 100, 1, 40)) + 1)[1:-1]
    step = len(weights) // _EDGE_EVENTS + 1
    for name, column in zip(problem.gen_names, problem.gen.T, strict=True):
        values = column[problem.gen_pass]
        edges = np.unique(weighted_quantiles(values[::step], weights[::step], levels))
        bins = bin_numbers(edges, values)
        sums = np.zeros((2, len(edges) + 1))
        for rows in chunks(len(weights)):
            sizes = np.abs(weights[rows])
            sums += [np.bincount(bins[rows], each, len(edges) + 1) for each in (sizes * seen[rows], sizes)]
        low = sums[0] < LOW_EFFICIENCY * sums[1]
        if low.any():
            inside = low[bins]
            yield (
                f"The efficiency is below {LOW_EFFICIENCY:.0%} for {weights @ inside / weights.sum():.0%} "
                f"of the result, within '{name}' from {values[inside].min():.4g} to "
                f"{values[inside].max():.4g}. There it is the simulation's guess; "
                "tighten the gen selection."
            )
