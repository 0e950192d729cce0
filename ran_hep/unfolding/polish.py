"""Settle the generator's last layer on all events, with the hidden layers of both networks frozen.

The best critic that is linear in its hidden units has a closed form: a χ² between the data's and the
reweighted simulation's means of those units. Gauss-Newton steps minimise it, with a ridge on the log
factor. The result is a minimum and not a moment in a game, so its response to the data is known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.unfolding.compute import Sampler, evaluate, tensor
from ran_hep.unfolding.linear import LinearFit, prior_root, whitener
from ran_hep.unfolding.model import from_log
from ran_hep.unfolding.moments import Moments, State, total
from ran_hep.unfolding.networks import HiddenUnits, Powers
from ran_hep.unfolding.nuisance import Strengths, fit_strengths

_PRIOR_EVENTS = 24_576
_MOST_STEPS = 25
_SETTLED = 1.0  # in χ²: a further step would move the result by less than its error
_STALE = 0.15  # the r.m.s. change of the log factors after which the covariance is measured again
_RIDGE_FLOOR = 0.03
_RIDGE_RANGE = 30.0


class Basis:
    """The generator's units, centred, with the prior on their coefficients."""

    def __init__(self, units: HiddenUnits | Powers, moments: Moments, rng: np.random.Generator) -> None:
        problem = moments.problem
        self.units = units
        self.rows = Sampler(problem.weights * problem.reweighted).draw(_PRIOR_EVENTS, rng)
        self._sample = moments.inputs.gen[self.rows]
        (sums,) = total(lambda rows: [units(self._sample[rows]).sum(0)], _PRIOR_EVENTS)
        self.centre = tensor(sums / _PRIOR_EVENTS, moments.device)

        def product(rows: slice) -> list[torch.Tensor]:
            values = self(self._sample[rows])
            return [values.T @ values]

        self.covariance = total(product, _PRIOR_EVENTS)[0] / _PRIOR_EVENTS
        self.prior = prior_root(self.covariance, units.widths)

    def __call__(self, gen: torch.Tensor) -> torch.Tensor:
        """The centred units, (events, units)."""
        values: torch.Tensor = self.units(gen)
        return values.sub_(self.centre)

    def log_factors(self, coefficients: Array, gen: torch.Tensor) -> Array:
        """The log factors for one vector of coefficients, or for each column of a matrix."""
        vector = tensor(coefficients, gen.device)
        return evaluate(lambda rows: self(rows) @ vector, gen)

    def nearest(self, log_factors: Array) -> Array:
        """The smooth solution, in the prior's coordinates, that is nearest to these log factors."""
        wanted = tensor(log_factors[self.rows] - log_factors[self.rows].mean(), self.centre.device)
        (overlap,) = total(lambda rows: [wanted[rows] @ self(self._sample[rows])], _PRIOR_EVENTS)
        variances = np.einsum("ij,ij->j", self.prior, self.covariance @ self.prior)
        return np.asarray(self.prior.T @ overlap / _PRIOR_EVENTS / (variances + 1e-4))


@dataclass(frozen=True)
class Solution:
    """The minimum, with all that is needed to move it when the samples change a little."""

    moments: Moments
    basis: Basis
    coefficients: Array
    state: State
    residual: Array
    covariance: Array
    linear: LinearFit
    ridge: float
    strengths: Strengths | None
    converged: bool

    @property
    def response(self) -> Array:
        """The change of the coefficients for a change of the residual, (gen units, reco units)."""
        return np.asarray(self.basis.prior @ self.linear.gain(self.ridge))


def ridge_limits(size: float) -> tuple[float, float]:
    """The range in which the data choose λ.

    The floor grows with the sample, because a large one resolves flaws of the simulated detector,
    which the weights should not chase. The ceiling keeps a result from becoming the simulation itself.
    """
    lowest = _RIDGE_FLOOR * math.sqrt(size)
    return lowest, _RIDGE_RANGE * lowest


def polish(moments: Moments, basis: Basis, start: Array, ridge: float | None) -> Solution:
    """Minimise from the log factors `start`. Without `ridge`, the marginal likelihood picks one."""
    problem = moments.problem
    limits = (ridge, ridge) if ridge else ridge_limits(problem.size)

    def visit(position: Array, strengths: Array | None) -> tuple[State, Array, Array]:
        log_factors = basis.log_factors(basis.prior @ position, moments.inputs.gen)
        state = moments.state(from_log(log_factors), strengths)
        return state, *moments.linearised(state, basis)

    position = basis.nearest(start)
    state, residual, jacobian = visit(position, None)
    if not (np.isfinite(residual).all() and (state.factors > 0).all()):
        position = np.zeros_like(position)
        state, residual, jacobian = visit(position, None)
    measured_at, covariance = state, moments.covariance(state)
    white = whitener(covariance, problem.size)
    strengths, converged, chosen = None, False, limits[0]
    for step in range(_MOST_STEPS):
        if step < _MOST_STEPS // 2 and _drift(state, measured_at, basis) > _STALE:
            measured_at, covariance = state, moments.covariance(state)
            white = whitener(covariance, problem.size)
        linear = LinearFit(jacobian, white, basis.prior)
        observed = residual + jacobian @ (basis.prior @ position)
        if problem.nuisances:
            strengths = fit_strengths(moments, state, linear, chosen, observed)
            change = strengths.values - state.strengths
            if step == 0 or change @ np.linalg.solve(strengths.covariance, change) > 0.01:
                state = State(state.factors, strengths.values)
                residual, jacobian = moments.linearised(state, basis)
                linear = LinearFit(jacobian, white, basis.prior)
                observed = residual + jacobian @ (basis.prior @ position)
        if step < 4:
            chosen = linear.likeliest_ridge(observed, *limits)
        move = linear.gain(chosen) @ observed - position
        before = _objective(white, residual, chosen, position)
        predicted = residual - jacobian @ (basis.prior @ move)
        promise = before - _objective(white, predicted, chosen, position + move)
        for length in 0.4 ** np.arange(8):
            trial = visit(position + length * move, state.strengths)
            after = _objective(white, trial[1], chosen, position + length * move)
            if after <= before and (trial[0].factors > 0).all():
                position, (state, residual, jacobian) = position + length * move, trial
                break
            if promise < _SETTLED:
                break
        else:
            break
        if promise < max(_SETTLED, 0.003 * before):
            converged = True
            break
    linear = LinearFit(jacobian, white, basis.prior)
    coefficients = basis.prior @ position
    return Solution(
        moments, basis, coefficients, state, residual, covariance, linear, chosen, strengths, converged
    )


def _objective(white: Array, residual: Array, ridge: float, position: Array) -> float:
    return float(np.square(white @ residual).sum() + ridge * position @ position)


def _drift(state: State, earlier: State, basis: Basis) -> float:
    change = np.log(state.factors[basis.rows] / earlier.factors[basis.rows])
    spread = np.sqrt(np.average(np.square(change), weights=state.factors[basis.rows]))
    return float(spread + np.abs(state.strengths - earlier.strengths).sum())
