"""Bootstrap replicas as event weights, and their results without retraining."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import in_threads, stream
from ran_hep.ran.model import from_log
from ran_hep.ran.polish.solver import Minimum

Source = Literal["stat_data", "stat_mc"]
SOURCES: tuple[Source, Source] = ("stat_data", "stat_mc")
_BOOTSTRAP, _HALVES, _PRIOR = 10, 11, 13
_MILD = 0.15  # the largest r.m.s. change of the weights that is solved to first order
_CELLS = 8_000_000  # the most events times replicas that are held at once in double precision


@dataclass(frozen=True)
class Replica:
    """How often each simulated event, and each event of the target, counts in one replica."""

    simulation: Array
    target: Array

    @classmethod
    def draw(cls, problem: Problem, source: Source, seed: int, number: int) -> Replica:
        """Poisson counts for the data, or for the simulation and the backgrounds."""
        rng = stream(seed, _BOOTSTRAP, SOURCES.index(source), number)
        simulation = np.ones(len(problem.weights), dtype=np.uint8)
        target = np.ones(len(problem.target.weights), dtype=np.uint8)
        data = len(problem.data.weights)
        for counts in [target[:data]] if source == "stat_data" else [target[data:], simulation]:
            counts[:] = rng.poisson(size=len(counts))
        return cls(simulation, target)

    def of(self, problem: Problem) -> Problem:
        """The problem that this replica poses."""
        return problem.with_simulation_scaled(self.simulation).with_target_scaled(self.target)

    def on_nominal(self, problem: Problem, factors: Array) -> Array:
        """The replica's factors as factors on the nominal weights.

        They include the counts: the same simulated events make the response and the histogram.
        """
        factors = factors * self.simulation
        if problem.normalise == "shape":
            own = problem.weights * problem.gen_pass
            factors = factors * own.sum() / (own @ factors)
        return np.where(problem.active, factors, 1.0)


def _groups(count: int, events: int) -> list[range]:
    size = max(_CELLS // events, 16)
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def moved_factors(
    problem: Problem, minimum: Minimum, changes: Array, strengths: Array | None = None
) -> Array:
    """Factors, (events, columns), for changes of the coefficients and of the nuisance strengths."""
    count = changes.shape[1]
    factors = np.empty((len(problem.weights), count), dtype=np.float32)
    for group in _groups(count, len(problem.weights)):
        logs = minimum.basis.log_factors(minimum.coefficients[:, None] + changes[:, group]).T
        for number, log in zip(group, logs, strict=True):
            at = minimum.state.strengths + (0 if strengths is None else strengths[:, number])
            factors[:, number] = problem.normalised(from_log(log), at)[0]
    return factors


def _first_order(minimum: Minimum, simulation: Array | None, target: Array | None) -> tuple[Array, Array]:
    """Log factors and strengths, a row for each column of these factors on the samples' weights.

    Each is one more right-hand side of the polish. It holds the first-order effects on the means, on
    their covariance and on the Jacobian.
    """
    means, linear, prior = minimum.means, minimum.linear, minimum.basis.prior
    pull = minimum.white.T @ (minimum.white @ minimum.point.residual)
    shifts, tilts = np.zeros((len(pull), 1)), np.zeros(1)
    if target is not None:
        shifts = shifts + means.target_shifts(target)
    if simulation is not None:
        own, slopes = means.simulation_shifts(minimum.state, simulation, pull, minimum.basis.values)
        shifts, tilts = shifts + own, linear.unseen((prior.of_modes(slopes.T) * linear.variances).T)
    changes, strengths = minimum.response(shifts)
    logs = minimum.basis.log_factors(minimum.coefficients[:, None] + prior.coefficients(changes + tilts))
    return logs.T, minimum.state.strengths + strengths.T


def fast_bootstrap(problem: Problem, minimum: Minimum, source: Source, count: int, seed: int) -> Array:
    """Factors, (events, replicas), without retraining."""
    factors = np.empty((len(problem.weights), count), dtype=np.float32)
    for group in _groups(count, len(problem.weights)):
        replicas = [Replica.draw(problem, source, seed, number) for number in group]
        simulation = np.column_stack([each.simulation for each in replicas]) if source == "stat_mc" else None
        in_target = source == "stat_data" or problem.backgrounds
        target = np.column_stack([each.target for each in replicas]) if in_target else None
        solved = _first_order(minimum, simulation, target)
        for number, replica, log, strengths in zip(group, replicas, *solved, strict=True):
            own, _ = replica.of(problem).normalised(from_log(log), strengths)
            factors[:, number] = replica.on_nominal(problem, own)
    return factors


def mild_reweighting(nominal: Problem, varied: Problem) -> Array | None:
    """A variation as factors of mean 1 on the detector-level weights, if it is only that, and small."""
    before, after = nominal.reco, varied.reco
    same = varied.gen is nominal.gen and varied.backgrounds is nominal.backgrounds
    if not (
        same
        and np.array_equal(after.passes, before.passes)
        and np.array_equal(after.features, before.features)
    ):
        return None
    old, new = (each.selected_weights / each.selected_weights.sum() for each in (before, after))
    ratio = np.divide(new, old, out=np.ones(len(old)), where=old != 0)
    spread = np.sqrt(np.average(np.square(ratio - 1), weights=np.abs(old)))
    # Fakes without features keep their share of the particle level, which a first order does not follow.
    plain = not new[old == 0].any() and nominal.reweighted[before.passes].all()
    return ratio if plain and spread < _MILD else None


def fast_variations(nominal: Problem, minimum: Minimum, varied: Sequence[Problem]) -> Iterator[Array]:
    """The factors of some variations, each of them a `mild_reweighting`."""
    for group in _groups(len(varied), len(nominal.weights)):
        ratios = np.column_stack([np.asarray(mild_reweighting(nominal, varied[k])) for k in group])
        for number, log, strengths in zip(group, *_first_order(minimum, ratios, None), strict=True):
            yield varied[number].normalised(from_log(log), strengths)[0]


def prior_draws(problem: Problem, minimum: Minimum, count: int, seed: int) -> Array:
    """Factors, (events, draws), for what the data cannot see.

    Each is a draw from the prior, less the part of it that the fit would have found. With the
    statistical replicas they make up the posterior.
    """
    variances = minimum.linear.variances[:, None]
    drawn = np.sqrt(variances) * stream(seed, _PRIOR).normal(size=(count, len(variances))).T
    return moved_factors(problem, minimum, minimum.basis.prior.coefficients(minimum.linear.unseen(drawn)))


def fast_ensemble(problem: Problem, minimum: Minimum, count: int, seed: int) -> Array:
    """Factors, (events, members), that spread as trainings with other seeds would.

    A seed decides which hidden units there are. Each member solves the polish with a random half of
    them, and halves scatter about their mean as whole sets scatter about theirs.
    """
    by_unit = minimum.white @ minimum.jacobian

    def member(number: int) -> Array:
        prior = minimum.basis.halved(stream(seed, _HALVES, number))
        linear = replace(minimum.linear, signals=prior.of_modes(by_unit))
        return prior.coefficients(linear.amplitudes(minimum.observed))

    members = np.column_stack(list(in_threads(member, range(count))))
    return moved_factors(problem, minimum, members - members.mean(1, keepdims=True))


def nuisance_shifts(problem: Problem, minimum: Minimum, *, beside_replicas: bool) -> dict[str, Array]:
    """For each nuisance parameter, the factors if it is higher by its error.

    Correlated parameters move together, so that the shifts can be added in quadrature. Replicas
    already hold the statistical part of that error, so beside them it is left out.
    """
    fitted = minimum.strengths
    if fitted is None:
        return {}
    statistical = fitted.follows @ minimum.covariance @ fitted.follows.T
    variances, axes = np.linalg.eigh(fitted.covariance - beside_replicas * statistical)
    steps = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
    amplitudes = -minimum.linear.amplitudes(minimum.white @ fitted.slopes @ steps)
    changes = minimum.basis.prior.coefficients(amplitudes)
    return dict(zip(problem.nuisances, moved_factors(problem, minimum, changes, steps).T, strict=True))
