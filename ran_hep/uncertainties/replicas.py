"""Bootstrap replicas as event weights, and their results without retraining."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import pdtr

from ran_hep.arrays import Array
from ran_hep.basis.design import from_log
from ran_hep.compute import Purpose, in_threads, stream
from ran_hep.large.chunks import BLOCK, CELLS, chunks
from ran_hep.large.factors import Factors
from ran_hep.polish.response import FitChange, LinearResponse
from ran_hep.problem.problem import Problem
from ran_hep.uncertainties.moved import moved_factors

Resampled = Literal["stat_data", "stat_mc"]
SOURCES: tuple[Resampled, Resampled] = ("stat_data", "stat_mc")
_MILD = 0.15  # the largest r.m.s. change of the weights that is solved to first order
# A Poisson number of mean 1 for each 16 random bits.
_POISSON = np.searchsorted(pdtr(np.arange(12), 1), (np.arange(2**16) + 0.5) / 2**16).astype(np.uint8)


@dataclass(frozen=True)
class Counts:
    """How often each event counts in each of some `replicas`: a Poisson number within `drawn`, else 1.

    Any slice of the events can be made on its own, on any machine, so counts are never stored. Rows of
    one of the `groups` get the same counts, wherever they lie.
    """

    seed: int
    purpose: tuple[int, ...]
    replicas: range
    drawn: range
    groups: Array | None = None

    def __getitem__(self, rows: slice) -> Array:
        counts = self._by_row(rows) if self.groups is None else self._by_group(self.groups[rows])
        counts[:, : max(self.drawn.start - rows.start, 0)] = 1
        counts[:, max(self.drawn.stop - rows.start, 0) :] = 1
        return np.ascontiguousarray(counts.T)

    def _by_group(self, groups: Array) -> Array:
        """(replicas, rows). Each replica is a SplitMix64 sequence, whose n-th number needs no other."""
        keys = stream(self.seed, *self.purpose).bit_generator.random_raw(self.replicas.stop)
        bits = keys[self.replicas.start :, None] + groups.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        return np.asarray(_POISSON[(bits >> np.uint64(48)).astype(np.uint16)])

    def _by_row(self, rows: slice) -> Array:
        """(replicas, rows), from one stream for each block of rows."""
        blocks = []
        for block in range(rows.start // BLOCK, -(-rows.stop // BLOCK)):
            bits = stream(self.seed, *self.purpose, block).bit_generator
            assert isinstance(bits, np.random.PCG64)
            raw = bits.advance(self.replicas.start * BLOCK // 4).random_raw(len(self.replicas) * BLOCK // 4)
            blocks.append(_POISSON[raw.astype("<u8", copy=False).view("<u2")].reshape(-1, BLOCK))
        return np.hstack(blocks)[:, rows.start % BLOCK :][:, : rows.stop - rows.start]

    @classmethod
    def of(cls, problem: Problem, source: Resampled, seed: int, replicas: range) -> tuple[Counts, Counts]:
        """The counts of the simulation and of the target. `stat_mc` draws simulation and backgrounds."""
        data = len(problem.data.weights)
        purpose = (Purpose.BOOTSTRAP, SOURCES.index(source))
        simulation = range(0 if source == "stat_data" else len(problem.weights))
        target = range(data) if source == "stat_data" else range(data, len(problem.target.weights))
        return (
            cls(seed, (*purpose, 0), replicas, simulation, problem.reco.groups),
            cls(seed, (*purpose, 1), replicas, target, problem.target.groups),
        )


@dataclass(frozen=True)
class Replica:
    """How often each simulated event, and each event of the target, counts in one replica."""

    simulation: Array
    target: Array

    @classmethod
    def draw(cls, problem: Problem, source: Resampled, seed: int, number: int) -> Replica:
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


def fast_bootstrap(
    problem: Problem, response: LinearResponse, source: Resampled, count: int, seed: int
) -> Array | Factors:
    """Factors, (events, replicas), to first order in the counts: (19) in docs/polish.md."""
    simulation, target = Counts.of(problem, source, seed, range(count))
    counts = simulation if simulation.drawn else None
    change = response.propagate(counts, target if target.drawn else None)
    weights = problem.target.weights
    yields = None
    if problem.normalise == "data":
        yields = np.sum([weights[rows] @ target[rows] for rows in chunks(len(weights), count)], 0)
    return moved_factors(problem, response, change, counts=counts, yields=yields)


def _mild_in_backgrounds(nominal: Problem, varied: Problem) -> bool:
    """Whether a variation at most reweights the backgrounds' events, and by little beside the signal."""
    pairs = list(zip(nominal.backgrounds.values(), varied.backgrounds.values(), strict=True))
    if any(new.features is not old.features or new.weights[old.weights == 0].any() for old, new in pairs):
        return False
    return bool(
        sum(np.abs(new.weights - old.weights).sum() for old, new in pairs) < _MILD / 3 * nominal.signal()
    )


def _target_ratios(nominal: Problem, varied: Problem) -> Array:
    """A reweighting of the backgrounds as factors on the weights of the target."""
    old = nominal.target.weights
    new = np.concatenate([varied.data.weights, *(-each.weights for each in varied.backgrounds.values())])
    return np.asarray(np.divide(new, old, out=np.ones(len(old)), where=old != 0))


def mild_reweighting(nominal: Problem, varied: Problem) -> Array | None:
    """A variation as factors of mean 1 on the detector-level weights, if it is only that, and small."""
    before = nominal.reco
    after = varied.reco
    same = varied.gen is nominal.gen and _mild_in_backgrounds(nominal, varied)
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


def fast_variations(nominal: Problem, response: LinearResponse, varied: Sequence[Problem]) -> Iterator[Array]:
    """The factors of some variations to first order. Each must be a `mild_reweighting`."""
    size = max(CELLS // len(nominal.weights), 4)
    for group in (varied[start : start + size] for start in range(0, len(varied), size)):
        ratios = np.column_stack([np.asarray(mild_reweighting(nominal, each)) for each in group])
        target = None
        if any(each.backgrounds is not nominal.backgrounds for each in group):
            target = np.column_stack([_target_ratios(nominal, each) for each in group])
        change = response.propagate(ratios, target)
        logs = response.generator.log_factors(response.coefficients[:, None] + change.coefficients)
        for k, problem in enumerate(group):
            moved = 0 if change.strengths is None else change.strengths[:, k]
            yield problem.normalised(from_log(logs[:, k]), response.strengths + moved)[0]


def prior_draws(problem: Problem, response: LinearResponse, count: int, seed: int) -> Array | Factors:
    """Factors, (events, draws), for what the data cannot see. With replicas they make the posterior."""
    return moved_factors(problem, response, response.unresolved_draws(stream(seed, Purpose.PRIOR), count))


def fast_ensemble(problem: Problem, response: LinearResponse, count: int, seed: int) -> Array | Factors:
    """Factors, (events, members), for the choice of hidden units, which is a part of what a seed decides.

    Each member solves the polish with a random half of the units. The means of random halves vary about
    the mean of a set as much as the means of independent sets vary about their expectation.
    """

    def member(number: int) -> Array:
        return response.refitted(response.generator.halved(stream(seed, Purpose.HALVED_PRIOR, number)))

    members = np.column_stack(list(in_threads(member, range(count))))
    return moved_factors(problem, response, FitChange(members - members.mean(1, keepdims=True)))


def nuisance_shifts(problem: Problem, response: LinearResponse, *, beside_replicas: bool) -> dict[str, Array]:
    """For each nuisance parameter, the factors if it is higher by its error.

    Replicas already hold the statistical part of that error, so beside them it is left out.
    """
    if not problem.nuisances:
        return {}
    factors = moved_factors(problem, response, response.nuisance_steps(statistical=not beside_replicas))
    return dict(zip(problem.nuisances, factors.T, strict=True))
