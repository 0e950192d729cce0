"""The moments of a sample of any size, from sums over its shards, here or on Dask.

It computes what `dense.DenseMoments` does, in single precision within a block of events and in double
precision across blocks. For large samples, the covariance and all but the first Jacobian come from
subsamples. `moments.Moments` describes the methods; equation numbers are those of docs/polish.md.
"""

import math
from functools import partial

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.design import Basis, DesignMatrix
from ran_hep.cache import Checkpoint, digest_of
from ran_hep.compute import array, in_threads
from ran_hep.large import spill
from ran_hep.polish.backgrounds import BackgroundMoments, ScaledCounts
from ran_hep.polish.moments import Multipliers, NuisanceSlopes, SimulationShifts, State
from ran_hep.polish.shard import SimulationShard, TargetShard, shard_rows
from ran_hep.polish.subsampling import Subsampler, rate_for
from ran_hep.problem.problem import Events, Problem
from ran_hep.shards import Shards, Totals
from ran_hep.workers import Workers, silent

_KEPT_VALUES = 115_000_000  # values of basis functions in memory; those of further events are recomputed
_LEAST_KEPT = 0.2  # if a smaller share of the events would fit, none are kept: it would save little time


class ShardedMoments:
    """The moments of the detector-level basis `reco`. Without the particle-level one, all factors are 1."""

    def __init__(
        self,
        problem: Problem,
        gen: Basis | None,
        reco: Basis,
        workers: Workers | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        self.problem = problem
        self.reco = reco
        self.progress = workers.report if workers else silent
        bases = (gen or reco, reco)
        # Another kind of CPU would place the functions a little differently, and must not reuse these sums.
        saved = saved and saved.part(digest_of(*(array(each.centre) for each in bases)))
        self._simulation = Shards(_simulation_shards(problem, gen, reco), in_threads, workers, saved)
        self._target = Shards(_target_shards(problem, reco, problem.reach), in_threads, workers, saved)
        self._exact: tuple[State, Totals] | None = None  # the last sums for a Jacobian over all events

        weights = problem.target.weights
        light = np.quantile(weights[weights > 0], constants.LIGHT_QUANTILE) / weights.sum()
        self._light = constants.PREDICTED_SHARE * float(light)
        self._wanted, self._counted = _target_sums(self._target, weights, self._light)
        self._backgrounds = BackgroundMoments(problem, reco)

    def forget(self) -> None:
        """Free the memory that only saves time."""
        for each in self._simulation.shards:
            each.forget()

    def kept(self, rows: slice) -> DesignMatrix | None:
        """ψ on a block of events, if it is in memory."""
        size = shard_rows(len(self.problem.weights))[0].stop
        shard: SimulationShard = self._simulation.shards[rows.start // size]
        return shard.kept(rows)

    def state(self, coefficients: Array | None, strengths: Array | None = None) -> State:
        """Equation (1)."""
        sums = self._simulation.total(SimulationShard.sums, coefficients)
        constant = float(sums["before"] / sums["after"])
        kept = {key: sums[key] @ [constant, 1.0] for key in ("yields", "sizes", "phi")}
        strengths = np.zeros(len(self.problem.nuisances)) if strengths is None else strengths
        return State(coefficients, strengths, constant, kept | {"fiducial": sums["before"]})

    def _yield(self, state: State) -> float:
        return float(self.problem.mixture(state.strengths) @ state.sums["yields"])

    def mean(self, state: State) -> Array:
        """μ: the mean of φ over the reweighted simulation."""
        return np.asarray(self.problem.mixture(state.strengths) @ state.sums["phi"] / self._yield(state))

    def residual(self, state: State) -> Array:
        """Equation (2)."""
        return np.asarray(self._backgrounds.wanted(self._wanted, state.strengths) - self.mean(state))

    def covariance(self, state: State, *, capped: bool = False) -> Array:
        """Equations (7) and (8)."""
        sizes = float(state.sums["sizes"])
        heavy = constants.HEAVY_SHARE / math.sqrt(self.problem.size) if capped else None
        growth = self._backgrounds.growth(state.strengths)
        counted = self._counted
        if (fitted := self.problem.with_fitted_backgrounds(state.strengths)) is not self.problem:
            shards = Shards(_target_shards(fitted, self.reco, self.problem.reach), in_threads, None, None)
            _, counted = _target_sums(shards, fitted.target.weights, growth * self._light)
        light = growth * self._light * state.sums["yields"][0] / sizes
        rate = rate_for(
            constants.COVARIANCE_EVENTS, len(self.problem.weights), sizes / abs(self._yield(state))
        )
        sums = self._simulation.total(SimulationShard.covariance, state, light, heavy, rate)
        return np.asarray(self.problem.design_effect * (sums["squares"] + counted))

    def _derivatives(self, state: State) -> Totals:
        """The sums for (6): over all events at first, and later as those plus a subsample of the change."""
        if self._exact:
            origin, exact = self._exact
            events = len(self.problem.weights)
            change = self._simulation.total(SimulationShard.change, state, origin)
            wanted = constants.JACOBIAN_OVERSAMPLING * events * float(change["changed"] / change["whole"])
            rate = rate_for(max(wanted, constants.COVARIANCE_EVENTS / 3), events, float(change["sizes"]))
            if math.isfinite(rate):
                return exact + self._simulation.total(SimulationShard.derivatives, state, origin, rate)
        self._exact = state, self._simulation.total(SimulationShard.derivatives, state, None, math.inf)
        return self._exact[1]

    def jacobian(self, state: State) -> Array:
        """Equation (6), multiplied out: Σs·φ·ψᵀ − μ·Σs·ψᵀ − Σs·(φ − μ)·ψ̄ᵀ."""
        sums = self._derivatives(state)
        # If all events can move, the subsample's own μ makes part of its noise cancel.
        mean = sums["phi"] if self.problem.has_gen.all() else self.mean(state)
        at_detector, at_particle_level = sums["psi"].T
        normalisation = np.outer(sums["phi"] - mean * sums["shares"], at_particle_level)
        return np.asarray(sums["phi_psi"] - np.outer(mean, at_detector) - normalisation)

    def nuisance_slopes(self, state: State, root: Array) -> NuisanceSlopes:
        """The ingredients of equation (15)."""
        noise = self._simulation.total(SimulationShard.nuisance_noise, state, root)
        centred = state.sums["phi"] - np.outer(state.sums["yields"], self.mean(state))
        slopes = self.problem.nuisance_changes(centred).T / self._yield(state)
        other = self._backgrounds.slopes(state.strengths, self.mean(state), root)
        return NuisanceSlopes(
            slopes + other.slopes, noise["slope"] + other.slope_noise, noise["cross"] + other.cross_noise
        )

    def slopes(self, state: State, changes: Array) -> Array:
        """The sum of s·(φ − μ) times each column of `changes`."""
        sums = self._simulation.total(SimulationShard.slopes, state, changes, local=True)
        return np.asarray(sums["phi"] - np.outer(self.mean(state), sums["shares"]))

    def target_shifts(self, counts: Multipliers, strengths: Array | None = None) -> Array:
        """The target's part of equation (19)."""
        strengths = np.zeros(len(self.problem.nuisances)) if strengths is None else strengths
        scaled = ScaledCounts.of(self.problem, counts, strengths)
        sums = self._target.total(TargetShard.shifts, scaled, local=isinstance(counts, np.ndarray))
        wanted = self._backgrounds.wanted(self._wanted, strengths)
        return np.asarray(
            self._backgrounds.growth(strengths) * (sums["phi"] - np.outer(wanted, sums["shares"]))
        )

    def simulation_shifts(self, state: State, counts: Multipliers, pull: Array) -> SimulationShifts:
        """The simulation's part of equation (19)."""
        local = isinstance(counts, np.ndarray)
        sums = self._simulation.total(SimulationShard.shifts, state, counts, pull, local=local)
        mean = self.mean(state)
        direct = sums["phi"] - np.outer(mean, sums["shares"])
        normalisation = np.outer(sums["movable_phi"] - mean * sums["movable_shares"], sums["log_constant"])
        gradient = sums["pulled_psi"] - np.outer(sums["movable_psi"], sums["pulled"])
        return SimulationShifts(-direct - normalisation, gradient)


def _simulation_shards(problem: Problem, gen: Basis | None, reco: Basis) -> list[SimulationShard]:
    events = len(problem.weights)
    subsamplers = (
        Subsampler.of(gen.scaler.knots if gen else None, problem.gen, problem.reweighted),
        Subsampler.of(reco.scaler.knots, problem.reco.features, problem.reco.passes),
    )
    kept = _KEPT_VALUES / ((gen or reco).width + reco.width * len(problem.responses))
    kept = kept if kept > _LEAST_KEPT * events else 0
    return [
        SimulationShard(rows.start, problem.take(rows), (gen or reco, reco), subsamplers, rows.stop <= kept)
        for rows in shard_rows(events)
    ]


def _target_shards(problem: Problem, reco: Basis, reach: Array) -> list[TargetShard]:
    features, weights = problem.target.features, problem.target.weights
    subsampler = Subsampler.of(reco.scaler.knots, features, weights != 0)
    shares = spill.by_rows(partial(np.multiply, 1 / weights.sum()), weights)
    return [
        TargetShard(rows.start, Events(features[rows], shares[rows]), reco, subsampler, reach)
        for rows in shard_rows(len(weights))
    ]


def _target_sums(shards: Shards[TargetShard], weights: Array, light: float) -> tuple[Array, Array]:
    """The mean of φ over a target with these `weights`, and the counted part of its covariance, (8)."""
    unreachable = shards.total(TargetShard.unreachable)["shares"]
    sums = shards.total(TargetShard.moments, light, unreachable)
    # Without backgrounds, most of the target's variance is predicted, so fewer events give the rest.
    events = constants.COVARIANCE_EVENTS / (3 if weights.min() >= 0 else 1)
    rate = rate_for(events, len(weights), float(sums["spreads"]))
    counted = shards.total(TargetShard.covariance, light, unreachable, rate)
    return sums["phi"], counted["squares"]
