"""The detector-level goodness of fit: one χ² along all features."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import chdtrc

from ran_hep.arrays import Array
from ran_hep.basis.design import Basis
from ran_hep.basis.functions import LevelFunctions, Splines
from ran_hep.basis.knots import Knots
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import array, stream
from ran_hep.fit.fit import Fit
from ran_hep.polish.sharded import ShardedMoments
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Goodness

_LEAST_FREE = 0.5
_MOST_BINS = 128
_MOST_A_FEATURE = 24
_EVENTS_A_BIN = 40
_MOST_PRODUCTS = 28
_SCALED_EVENTS = 400_000


def goodness(problem: Problem, fit: Fit) -> Goodness:
    """The χ² of a fit by any method, on coarse splines along each feature and on products of two features.

    No training shapes these, so their χ² has the distribution that statistics predicts. Only the
    RAN's polish knows how much of a fluctuation it absorbs.
    """
    response = fit.response
    if response and isinstance(response.reco.functions, LevelFunctions):
        tested = _tested(response.reco.functions.splines, array(response.reco.centre), problem.size)
        test = _chi2(tested, response.residual, response.covariance, response.hat_matrix)
        # One design effect serves all directions, so with it the p-value is an upper limit.
        return replace(test, calibrated=test.calibrated and problem.design_effect == 1)
    reco, periods = problem.sampled(_SCALED_EVENTS, stream(0)).reco, problem.periods[1]
    scaler = Scaler.fit(reco.features, reco.selected_weights, whiten=True, periods=periods)
    counts = np.full(reco.features.shape[1], _MOST_A_FEATURE)
    knots = Knots.place(reco.features, reco.selected_weights, periods, counts, 1e-3)
    splines = Splines(len(scaler.matrix), knots.counts)
    basis = Basis.on_target(replace(scaler, knots=knots), splines, problem.target, torch.device("cpu"))
    moments = ShardedMoments(problem.with_simulation_scaled(fit.factors), None, basis)
    state = moments.state(None)
    tested = _tested(splines, array(basis.centre), problem.size)
    return _chi2(tested, moments.residual(state), moments.covariance(state), None)


def _tested(splines: Splines, shares: Array, size: float) -> Array:
    """The sums of moments that are tested, (sums, K): neighbouring splines, merged until they hold enough."""
    count = int(np.clip(min(_MOST_BINS, size / _EVENTS_A_BIN) // len(splines.knots), 2, _MOST_A_FEATURE))
    identity = np.eye(len(shares))
    rows = []
    first = 0
    for length in splines.knots:
        own = shares[first : first + length].clip(min=0)
        bins = ((np.cumsum(own) - own / 2) * count / (own.sum() + 1e-9)).astype(int)
        rows += [identity[first : first + length][bins == number].sum(0) for number in np.unique(bins)]
        first += length
    products = min(splines.widths[1], _MOST_PRODUCTS, int(size / (5 * _EVENTS_A_BIN)))
    return np.vstack([*rows, identity[first : first + products]])


def _test(chi2: float, ndf: int, calibrated: bool) -> Goodness:
    return Goodness(float(chi2), ndf, float(chdtrc(ndf, chi2)) if ndf else 1.0, calibrated)


def _chi2(tested: Array, residual: Array, covariance: Array, absorbed: Array | None) -> Goodness:
    """The χ² of the `tested` sums of the residual. `absorbed` is the hat matrix, (18) in docs/polish.md.

    Directions that the fit mostly follows say little, so the calibrated test uses the others, with their
    reduced variance. The plain test on all directions stands in where it is stricter: it catches a fit
    that stopped short.
    """
    variances, axes = np.linalg.eigh(tested @ covariance @ tested.T)
    keep = variances > max(1e-6 * variances.max(), 1e-20)
    white = (axes[:, keep] / np.sqrt(variances[keep])).T @ tested
    pulls = white @ residual
    plain = _test(pulls @ pulls, len(pulls), False)
    if absorbed is None:
        return plain
    left = white - white @ absorbed
    remaining, directions = np.linalg.eigh(left @ covariance @ left.T)
    free = remaining > _LEAST_FREE
    chi2 = np.sum(np.square(directions[:, free].T @ pulls) / remaining[free])
    calibrated = _test(chi2, int(free.sum()), True)
    return plain if plain.p_value < min(calibrated.p_value, 0.01) or not free.any() else calibrated
