"""Bootstrap replicas as event weights, and their results without retraining."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import stream
from ran_hep.ran.model import from_log
from ran_hep.ran.polish.linear import LinearFit, prior_root, whitener
from ran_hep.ran.polish.solver import Minimum

Source = Literal["stat_data", "stat_mc"]
SOURCES: tuple[Source, Source] = ("stat_data", "stat_mc")
_BOOTSTRAP, _HALVES = 10, 11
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


def _raw_factors(minimum: Minimum, changes: Array) -> Array:
    """The model's output, (replicas, events), for changes of the coefficients in columns."""
    coefficients = minimum.coefficients[:, None] + changes
    return minimum.basis.log_factors(coefficients).T


def fast_bootstrap(problem: Problem, minimum: Minimum, source: Source, count: int, seed: int) -> Array:
    """Factors, (events, replicas). Each replica is one more right-hand side of the polish.

    It holds every first-order effect of the counts: on the means, on their covariance, and on the
    Jacobian. With hundreds of means, the last two are not negligible in a small sample.
    """
    factors = np.empty((len(problem.weights), count), dtype=np.float32)
    means, response, linear = minimum.means, minimum.response, minimum.linear
    pull = linear.whitener.T @ (linear.whitener @ minimum.residual)
    for group in _groups(count, len(problem.weights)):
        replicas = [Replica.draw(problem, source, seed, number) for number in group]
        changes = np.zeros((len(response), len(group)))
        if source == "stat_data" or problem.backgrounds:
            changes += response @ means.target_shifts(
                np.column_stack([each.target for each in replicas]), pull
            )
        if source == "stat_mc":
            counts = np.column_stack([each.simulation for each in replicas])
            shifts, slopes = means.simulation_shifts(minimum.state, counts, pull, minimum.basis.values)
            changes += response @ shifts + linear.inverse_curvature(minimum.ridge) @ slopes
        logs = _raw_factors(minimum, changes)
        for number, replica, log in zip(group, replicas, logs, strict=True):
            own, _ = replica.of(problem).normalised(from_log(log), minimum.state.strengths)
            factors[:, number] = replica.on_nominal(problem, own)
    return factors


def _moved(problem: Problem, minimum: Minimum, changes: Array, strengths: list[Array]) -> Array:
    factors = np.empty((len(problem.weights), len(strengths)), dtype=np.float32)
    for group in _groups(len(strengths), len(problem.weights)):
        for number, log in zip(group, _raw_factors(minimum, changes[:, group]), strict=True):
            factors[:, number] = problem.normalised(from_log(log), strengths[number])[0]
    return factors


def fast_ensemble(problem: Problem, minimum: Minimum, count: int, seed: int) -> Array:
    """Factors, (events, members), that spread as trainings with other seeds would.

    A seed decides which hidden units there are. Each member solves the polish with a random half of
    the units, and halves scatter about their mean as whole sets scatter about theirs.
    """
    basis, jacobian = minimum.basis, minimum.linear.jacobian
    observed = minimum.residual + jacobian @ minimum.coefficients
    groups = np.repeat(np.arange(len(basis.units.widths)), basis.units.widths)
    members = np.zeros((len(groups), count))
    for number in range(count):
        rng = stream(seed, _HALVES, number)
        gen, reco = (rng.permutation(size) < (size + 1) // 2 for size in jacobian.shape[::-1])
        widths = np.bincount(groups[gen]).tolist()
        linear = LinearFit(
            jacobian[np.ix_(reco, gen)],
            whitener(minimum.covariance[np.ix_(reco, reco)], problem.size),
            prior_root(basis.covariance[np.ix_(gen, gen)], widths),
        )
        members[gen, number] = linear.prior @ linear.gain(minimum.ridge) @ observed[reco]
    changes = members - members.mean(1, keepdims=True)
    return _moved(problem, minimum, changes, [minimum.state.strengths] * count)


def nuisance_shifts(problem: Problem, minimum: Minimum) -> dict[str, Array]:
    """For each nuisance parameter, the factors if it is higher by its error.

    Correlated parameters move together, so that the shifts can be added in quadrature.
    """
    fitted = minimum.strengths
    if fitted is None:
        return {}
    variances, axes = np.linalg.eigh(fitted.covariance)
    steps = (axes * np.sqrt(variances)) @ axes.T
    changes = -minimum.response @ fitted.slopes @ steps
    factors = _moved(problem, minimum, changes, list(minimum.state.strengths + steps.T))
    return dict(zip(problem.nuisances, factors.T, strict=True))
