"""Detector-level means of fixed units over all events, with their derivatives and covariance.

With φ(x) the detector-level units, the residual is r = mean φ over the target less mean φ over the
reweighted simulation. The events enter only through the sums of their shards.
"""

import math

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.basis.scaling import Scaler
from ran_hep.basis.values import Level, Values
from ran_hep.cache import Checkpoint, digest_of
from ran_hep.compute import Sampler, Units, array, in_threads, stream
from ran_hep.large import spill
from ran_hep.polish.shard import Columns, SimulationShard, State, TargetShard, shard_rows
from ran_hep.polish.subsampling import Thinning, rate_for
from ran_hep.problem.problem import Events, Problem
from ran_hep.problem.statistics import effective_size
from ran_hep.shards import Shards, added
from ran_hep.workers import Workers, silent

_HEAVY_SHARE = 0.3  # of the yield, times √n
_CENTRE_EVENTS = 16_384
_FOR_COVARIANCE = 80_000
_FEW_KEPT = 5  # to keep less than one part in so many is not worth its memory
_PREDICTED = 0.85  # the rest is counted, for data that lie where no simulated event does
_KEPT_VALUES = 115_000_000  # of the units; those of further events are computed anew for each sum


def detector_level(problem: Problem, scaler: Scaler, units: Units, device: torch.device) -> Level:
    """The detector-level units, centred on the target or on a draw of it."""
    features, weights = problem.target.features, problem.target.weights
    if len(weights) > 2 * _CENTRE_EVENTS:
        rows = Sampler(weights).draw(_CENTRE_EVENTS * (1 if weights.min() >= 0 else 8), stream(0))
        features = spill.pick(features, rows)
        weights = np.sign(weights[rows])
    return Level.centred_on(scaler, units, features, weights / weights.sum(), device)


class DetectorMeans:
    """The residual of one problem. Without the units of the particle level, `gen`, its factors are 1."""

    def __init__(
        self,
        problem: Problem,
        gen: Level | None,
        reco: Level,
        workers: Workers | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        # The centres stand for the units, which another kind of CPU would place a little differently.
        saved = saved and saved.part(digest_of(*(array(each.centre) for each in (gen or reco, reco))))
        self.problem = problem
        self.reco = reco
        self.report = workers.report if workers else silent
        target = problem.target
        events = len(problem.weights)
        thinnings = (
            Thinning.of(gen.scaler.knots if gen else None, problem.gen, problem.reweighted),
            Thinning.of(reco.scaler.knots, problem.reco.features, problem.reco.passes),
        )
        kept = _KEPT_VALUES / sum(each.width for each in [gen or reco, *[reco] * len(problem.responses)])
        kept = kept if events < _FEW_KEPT * kept else 0
        simulation = [
            SimulationShard(rows.start, problem.take(rows), (gen, reco), thinnings, rows.stop <= kept)
            for rows in shard_rows(events)
        ]
        self._simulation = Shards(simulation, in_threads, workers, saved)
        self._shard_size = shard_rows(events)[0].stop
        self._first: tuple[State, list[Array]] | None = None

        thinning = Thinning.of(reco.scaler.knots, target.features, target.weights != 0)
        yield_ = float(target.weights.sum())
        reach = problem.reco.reach
        parts = [
            TargetShard(
                rows.start, Events(target.features[rows], target.weights[rows]), yield_, reco, thinning, reach
            )
            for rows in shard_rows(len(target.weights))
        ]
        self._target = Shards(parts, in_threads, workers, saved)
        self._effective = effective_size(target.weights)
        # Each data event's share is at least this. That much of their variance follows from the model.
        self._predicted = _PREDICTED * float(np.quantile(target.weights[target.weights > 0], 0.05)) / yield_
        counted = self._predicted, *self._target.total(TargetShard.unreachable)
        self._wanted, size = self._target.total(TargetShard.means, *counted)
        wanted = _FOR_COVARIANCE / (3 if target.weights.min() >= 0 else 1)
        rate = rate_for(wanted, len(target.weights), float(size))
        (self._observed,) = self._target.total(TargetShard.covariance, *counted, rate)

    def forget(self) -> None:
        """Free the memory that only saves time."""
        for each in self._simulation.shards:
            each.forget()

    def kept(self, rows: slice) -> Values | None:
        """The generator's units on a chunk of events, if they are at hand."""
        shard: SimulationShard = self._simulation.shards[rows.start // self._shard_size]
        return shard.kept(rows)

    def state(self, coefficients: Array | None, strengths: Array | None = None) -> State:
        """The state for these coefficients of the generator's units."""
        if strengths is None:
            strengths = np.zeros(len(self.problem.nuisances))
        before, after, yields, size, sums = self._simulation.total(SimulationShard.sums, coefficients)
        scales = np.array([before / after, 1.0])
        return State(
            coefficients, strengths, scales[0], yields @ scales, sums @ scales, size @ scales, float(before)
        )

    def _norm(self, state: State) -> float:
        return float(self.problem.mixture(state.strengths) @ state.yields)

    def _mean(self, state: State) -> Array:
        return np.asarray(self.problem.mixture(state.strengths) @ state.sums / self._norm(state))

    def residual(self, state: State) -> Array:
        """The target's means less the reweighted simulation's."""
        return np.asarray(self._wanted - self._mean(state))

    def local_events(self, state: State) -> Array:
        """The effective number of target events that the model expects under each hat."""
        knots = self.reco.scaler.knots
        shares = (self._mean(state) + array(self.reco.centre))[: sum(knots.counts) if knots else 0]
        return np.asarray(shares * self._effective)

    def covariance(self, state: State, *, capped: bool = False) -> Array:
        """The covariance of the residual, from the finite size of all samples.

        The data's part is mostly the one that the reweighted simulation predicts, as in Pearson's χ²:
        counting the data would take a tail that happens to be empty for a precise one.

        An event's own variance grows with its factor, so however heavy it is, it adds at most 1 to the
        χ², and a lone one could take the whole yield. `capped` limits the factors in that variance.
        """
        heavy = _HEAVY_SHARE / math.sqrt(self.problem.size) if capped else None
        predicted = self._predicted * state.yields[0] / state.size
        rate = rate_for(_FOR_COVARIANCE, len(self.problem.weights), state.size / abs(self._norm(state)))
        (sums,) = self._simulation.total(SimulationShard.covariance, state, predicted, heavy, rate)
        return np.asarray(sums + self._observed)

    def jacobian(self, state: State) -> Array:
        """The derivative of the simulation's means by the coefficient of each unit.

        The first call sums over all events. Later ones add what has changed since, from fewer.
        """
        events = len(self.problem.weights)
        rate = math.inf
        if self._first:
            changed, size, whole = self._simulation.total(SimulationShard.change, state, self._first[0])
            # Each kept event then stands for a change of at most its own share, which adds little noise.
            rate = rate_for(
                max(1.2 * events * float(changed / whole), _FOR_COVARIANCE / 3), events, float(size)
            )
        if self._first and math.isfinite(rate):
            since = self._simulation.total(SimulationShard.derivatives, state, self._first[0], rate)
            sums = added([self._first[1], since])
        else:
            sums = self._simulation.total(SimulationShard.derivatives, state, None, rate)
            self._first = state, sums
        movable, moving, product, (on_detector, on_fiducial) = *sums[:3], sums[3].T
        mean = moving if self.problem.has_gen.all() else self._mean(state)
        # The last term comes from the normalisation, and vanishes unless some fakes cannot move.
        unmoved = np.outer(moving - mean * movable, on_fiducial)
        return np.asarray(product - np.outer(mean, on_detector) - unmoved)

    def nuisance_slopes(self, state: State, metric: Array) -> tuple[Array, Array, Array]:
        """How the means move with each strength, (units, nuisances), and the noise in that.

        Measured with `metric`·`metric`ᵀ, the two other results are what the simulation's finite size
        adds, on average, to slope·slope and to slope·mean.
        """
        slope_noise, cross_noise = self._simulation.total(SimulationShard.nuisance_slopes, state, metric)
        centred = state.sums - np.outer(state.yields, self._mean(state))
        return self.problem.nuisance_changes(centred).T / self._norm(state), slope_noise, cross_noise

    def slopes(self, state: State, changes: Array) -> Array:
        """How the simulation's means move, (units, changes), if the log weights change by each column."""
        moved, yields = self._simulation.total(SimulationShard.slopes, state, changes, local=True)
        return np.asarray(moved - np.outer(self._mean(state), yields))

    def target_shifts(self, counts: Columns) -> Array:
        """The change of the residual, (units, replicas), if target events count so many times."""
        return self._target.total(TargetShard.shifts, counts, local=isinstance(counts, np.ndarray))[0]

    def simulation_shifts(self, state: State, counts: Columns, pull: Array) -> tuple[Array, Array]:
        """The same for simulated events. They also change the Jacobian J, and so JᵀC⁻¹r, given second."""
        direct, moving, norm_shifts, slopes, mean, pulled = self._simulation.total(
            SimulationShard.shifts, state, counts, pull, local=isinstance(counts, np.ndarray)
        )
        return np.outer(moving, norm_shifts) - direct, slopes - np.outer(mean, pulled)
