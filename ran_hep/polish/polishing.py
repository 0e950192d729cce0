"""Put the polish together: the events' moments, the generator's prior and the solver."""

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.design import from_log
from ran_hep.basis.functions import LevelFunctions
from ran_hep.compute import array
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.moments import State
from ran_hep.polish.response import LinearResponse
from ran_hep.polish.sharded import ShardedMoments
from ran_hep.polish.solver import Solver
from ran_hep.problem.statistics import effective_size


def polish(
    moments: ShardedMoments,
    generator: LinearGenerator,
    start: Array,
    ridge: float | None,
    regularisation: float = 1.0,
) -> LinearResponse:
    """Fit a generator, from the log factors `start` of its drawn events. A `ridge` fixes the prior."""
    problem = moments.problem
    generator.kept = moments.kept
    loading, trusted = np.zeros(1), None
    if isinstance(functions := moments.reco.functions, LevelFunctions):
        loading = np.repeat([0, constants.GAUSSIAN_LOADING, 0], functions.widths)
        trusted = sum(functions.splines.widths[:2]) if problem.sums else None
    widths = np.array([each.prior for each in problem.nuisances.values()])
    knots = moments.reco.scaler.knots
    splines = slice(sum(knots.counts) if knots else 0)
    events = effective_size(problem.target.weights)

    def factors(state: State) -> Array:
        return state.constant * from_log(generator.drawn_log_factors(np.asarray(state.coefficients)))

    def expected(state: State) -> Array:
        """The number of data events that the model expects under each detector-level spline."""
        shares = (moments.mean(state) + array(moments.reco.centre))[splines]
        return np.asarray(shares.clip(min=0) * events + constants.FEW_EVENTS)

    def drift(state: State, earlier: State) -> float:
        """The r.m.s. change of the log factors, or the largest change under one spline if that is more.

        A far tail holds too little of the weight to show in the drawn events, but its splines show it.
        """
        now = factors(state)
        change = np.abs(np.log(now / factors(earlier)))
        tail = np.abs(np.log(expected(state) / expected(earlier))).max(initial=0.0)
        return float(max(np.sqrt(np.average(change**2, weights=now)), tail))

    solver = Solver(moments, generator.prior, problem.size, drift, widths, loading, trusted)
    at, report = solver.minimise(generator.nearest(start), ridge, regularisation)
    return LinearResponse(moments, at, report, generator, moments.reco, moments.forget, moments.progress)
