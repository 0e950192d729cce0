"""Bootstrap replicas as event weights, and their results without retraining."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import pdtr

from ran_hep.arrays import Array
from ran_hep.basis.values import from_log
from ran_hep.compute import in_threads, stream
from ran_hep.large.chunks import BLOCK, chunks
from ran_hep.polish.shard import Columns
from ran_hep.polish.solver import Minimum
from ran_hep.problem.problem import Problem
from ran_hep.uncertainties.moved import moved_factors

Source = Literal["stat_data", "stat_mc"]
SOURCES: tuple[Source, Source] = ("stat_data", "stat_mc")
_BOOTSTRAP = 10
_HALVES = 11
_PRIOR = 13
_MILD = 0.15  # the largest r.m.s. change of the weights that is solved to first order
_CELLS = 8_000_000  # the most events times variations that are held at once in double precision
# A Poisson number of mean 1 for each 16 random bits.
_POISSON = np.searchsorted(pdtr(np.arange(12), 1), (np.arange(2**16) + 0.5) / 2**16).astype(np.uint8)


@dataclass(frozen=True)
class Counts:
    """How often each event counts in each of some `replicas`: a Poisson number within `drawn`, else 1.

    Any slice of the events can be made on its own, on any machine, so counts are never stored.
    """

    seed: int
    purpose: tuple[int, ...]
    replicas: range
    drawn: range

    def __getitem__(self, rows: slice) -> Array:
        blocks = []
        for block in range(rows.start // BLOCK, -(-rows.stop // BLOCK)):
            bits = stream(self.seed, *self.purpose, block).bit_generator
            assert isinstance(bits, np.random.PCG64)
            raw = bits.advance(self.replicas.start * BLOCK // 4).random_raw(len(self.replicas) * BLOCK // 4)
            blocks.append(_POISSON[raw.astype("<u8", copy=False).view("<u2")].reshape(-1, BLOCK))
        counts = np.hstack(blocks)[:, rows.start % BLOCK :][:, : rows.stop - rows.start]
        counts[:, : max(self.drawn.start - rows.start, 0)] = 1
        counts[:, max(self.drawn.stop - rows.start, 0) :] = 1
        return np.ascontiguousarray(counts.T)

    @classmethod
    def of(cls, problem: Problem, source: Source, seed: int, replicas: range) -> tuple[Counts, Counts]:
        """Of the simulation and of the target. `stat_mc` draws the simulation and the backgrounds."""
        data = len(problem.data.weights)
        purpose = (_BOOTSTRAP, SOURCES.index(source))
        simulation = range(0 if source == "stat_data" else len(problem.weights))
        target = range(data) if source == "stat_data" else range(data, len(problem.target.weights))
        return cls(seed, (*purpose, 0), replicas, simulation), cls(seed, (*purpose, 1), replicas, target)


@dataclass(frozen=True)
class Replica:
    """How often each simulated event, and each event of the target, counts in one replica."""

    simulation: Array
    target: Array

    @classmethod
    def draw(cls, problem: Problem, source: Source, seed: int, number: int) -> Replica:
        """One replica's counts, the same as in `fast_bootstrap`."""
        simulation, target = Counts.of(problem, source, seed, range(number, number + 1))
        return cls(simulation[0 : len(problem.weights)][:, 0], target[0 : len(problem.target.weights)][:, 0])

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


def _first_order(minimum: Minimum, simulation: Columns | None, target: Columns | None) -> tuple[Array, Array]:
    """The changes of the coefficients and of the strengths, for columns of factors on the samples' weights.

    Each is one more right-hand side of the polish. It holds the first-order effects on the means, on
    their covariance and on the Jacobian.
    """
    means, linear, prior = minimum.means, minimum.linear, minimum.basis.prior
    pull = minimum.white.T @ (minimum.white @ minimum.point.residual)
    shifts = np.zeros((len(pull), 1))
    tilts = np.zeros(1)
    if target is not None:
        shifts = shifts + means.target_shifts(target)
    if simulation is not None:
        own, slopes = means.simulation_shifts(minimum.state, simulation, pull)
        shifts = shifts + own
        tilts = linear.unseen((prior.of_modes(slopes.T) * linear.variances).T)
    changes, strengths = minimum.response(shifts)
    return prior.coefficients(changes + tilts), strengths


def fast_bootstrap(problem: Problem, minimum: Minimum, source: Source, count: int, seed: int) -> Array:
    """Factors, (events, replicas), without retraining."""
    simulation, target = Counts.of(problem, source, seed, range(count))
    changes, strengths = _first_order(
        minimum, *(each if each.drawn else None for each in (simulation, target))
    )
    weights = problem.target.weights
    yields = None
    if problem.normalise == "data":
        yields = np.sum([weights[rows] @ target[rows] for rows in chunks(len(weights), count)], 0)
    counts = simulation if simulation.drawn else None
    return moved_factors(problem, minimum, changes, strengths, counts=counts, yields=yields)


def mild_reweighting(nominal: Problem, varied: Problem) -> Array | None:
    """A variation as factors of mean 1 on the detector-level weights, if it is only that, and small."""
    before = nominal.reco
    after = varied.reco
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
    size = max(_CELLS // len(nominal.weights), 4)
    for group in (varied[start : start + size] for start in range(0, len(varied), size)):
        ratios = np.column_stack([np.asarray(mild_reweighting(nominal, each)) for each in group])
        changes, moves = _first_order(minimum, ratios, None)
        logs = minimum.basis.log_factors(minimum.coefficients[:, None] + changes)
        for problem, log, move in zip(group, logs.T, moves.T, strict=True):
            yield problem.normalised(from_log(log), minimum.state.strengths + move)[0]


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
    return dict(zip(problem.nuisances, moved_factors(problem, minimum, changes, steps)[:].T, strict=True))
