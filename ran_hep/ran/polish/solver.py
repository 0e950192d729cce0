"""Settle the generator's last layer on all events, with the hidden layers of both networks frozen.

The best critic that is linear in its hidden units has a closed form: a χ² between the data's and the
reweighted simulation's means of those units. Gauss-Newton steps minimise it, with a ridge on the log
factor. The result is a minimum and not a moment in a game, so its response to the data is known.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import Sampler, Tabulated, array, gather, products, tensor, total
from ran_hep.ran.model import from_log
from ran_hep.ran.networks import HiddenUnits, Powers
from ran_hep.ran.polish.linear import LinearFit, prior_root, whitener
from ran_hep.ran.polish.nuisance import Strengths, fit_strengths
from ran_hep.ran.polish.residual import DetectorMeans, State

_PRIOR_EVENTS = 16_384
_MOST_STEPS = 40
_SETTLED = 1.0  # in χ²: a further step would move the result by less than its error
_STALE = 0.15  # the r.m.s. change of the log factors after which derivatives are measured again
_RIDGE_FLOOR = 0.03
_RIDGE_RANGE = 30.0
_HEAVY_SHARE = 0.3  # of the yield, times √n
_HEAVY_FACTOR = 10.0


class Basis:
    """The generator's units, centred, with the prior on their coefficients."""

    def __init__(self, units: HiddenUnits | Powers, means: DetectorMeans, rng: np.random.Generator) -> None:
        problem, gen = means.problem, means.inputs.gen
        self.units, self._events = units, len(gen)
        self.rows = Sampler(problem.weights * problem.reweighted).draw(_PRIOR_EVENTS, rng)
        with torch.no_grad():
            self._sample = units(gen[self.rows])
        self.centre = self._sample.mean(0)
        self._sample -= self.centre
        self.values = Tabulated(units, gen, self.centre)
        (sums,) = total(lambda rows: [products(self._sample[rows], self._sample[rows])], _PRIOR_EVENTS)
        self.covariance = sums / _PRIOR_EVENTS
        self.prior = prior_root(self.covariance, units.widths)

    def log_factors(self, coefficients: Array) -> Array:
        """Every event's log factor for one vector of coefficients, or for each column of a matrix."""
        vector = tensor(coefficients, self.centre.device)
        return gather(lambda rows: self.values[rows] @ vector, self._events)

    def nearest(self, log_factors: Array) -> Array:
        """The smooth solution, in the prior's coordinates, nearest to these log factors of `rows`."""
        overlap = array(tensor(log_factors - log_factors.mean(), self.centre.device) @ self._sample)
        variances = np.einsum("ij,ij->j", self.prior, self.covariance @ self.prior)
        return np.asarray(self.prior.T @ overlap / _PRIOR_EVENTS / (variances + 1e-4))


@dataclass(frozen=True)
class Minimum:
    """The minimum, with all that is needed to move it when the samples change a little."""

    means: DetectorMeans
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

    def full_covariance(self) -> Array:
        """The residual's covariance, with the heaviest events at their whole weight."""
        if _with_factors_capped(self.means.problem, self.state) is self.state:
            return self.covariance
        return self.means.covariance(self.state)

    def forget(self) -> None:
        """Free the memory that only saves time."""
        self.means.forget()
        self.basis.values.forget()


def ridge_limits(size: float) -> tuple[float, float]:
    """The range in which the data choose λ.

    The floor grows with the sample, because a large one resolves flaws of the simulated detector,
    which the weights should not chase. The ceiling keeps a result from becoming the simulation itself.
    """
    lowest = _RIDGE_FLOOR * math.sqrt(size)
    return lowest, _RIDGE_RANGE * lowest


def polish(means: DetectorMeans, basis: Basis, start: Array, ridge: float | None) -> Minimum:
    """Minimise from `start`, the log factors of `basis.rows`. Without `ridge`, the data pick one.

    A residual costs little, and a Jacobian or a covariance much. Those two are measured again only
    when the weights have moved far, or when a step that they suggest fails.
    """
    problem = means.problem
    limits = (ridge, ridge) if ridge else ridge_limits(problem.size)

    def visit(position: Array, strengths: Array | None) -> tuple[State, Array]:
        state = means.state(from_log(basis.log_factors(basis.prior @ position)), strengths)
        return state, means.residual(state)

    position = basis.nearest(start)
    state, residual = visit(position, None)
    if not (np.isfinite(residual).all() and (state.factors > 0).all()):
        position = np.zeros_like(position)
        state, residual = visit(position, None)
    strengths, converged, chosen, stale, measured_at = None, False, limits[0], True, state
    for step in range(_MOST_STEPS):
        if stale:
            if step < _MOST_STEPS // 2:
                covariance = means.covariance(_with_factors_capped(problem, state))
                white = whitener(covariance, problem.size)
            measured_at = state
            linear = LinearFit(means.jacobian(state, basis.values), white, basis.prior)
        followed = linear.jacobian @ (basis.prior @ position)
        shifted = False
        if problem.nuisances:
            strengths = fit_strengths(means, state, linear, chosen, residual + followed)
            change = strengths.values - state.strengths
            if shifted := step == 0 or change @ np.linalg.solve(strengths.covariance, change) > 0.01:
                state = State(state.factors, strengths.values)
                residual = means.residual(state)
        if stale and step < 6:
            chosen = linear.likeliest_ridge(residual + followed, *limits)
        move = linear.gain(chosen) @ (residual + followed) - position
        before = _objective(white, residual, chosen, position)
        predicted = residual - linear.jacobian @ (basis.prior @ move)
        settled = before - _objective(white, predicted, chosen, position + move) < max(
            _SETTLED, 1e-3 * before
        )
        fresh, moved = stale, False
        for length in 0.4 ** np.arange(1 if settled else 8 if fresh else 2):
            trial = visit(position + length * move, state.strengths)
            after = _objective(white, trial[1], chosen, position + length * move)
            if moved := after <= before + _SETTLED * (not fresh) and bool(trial[0].factors.all()):
                position, (state, residual) = position + length * move, trial
                break
        stale = _drift(state, measured_at, basis) > _STALE or not (moved or settled)
        converged = settled and not stale and not (shifted and step == 0)
        if converged or (fresh and not moved and not settled):
            break
    coefficients = basis.prior @ position
    return Minimum(
        means, basis, coefficients, state, residual, covariance, linear, chosen, strengths, converged
    )


def _with_factors_capped(problem: Problem, state: State) -> State:
    """The state with its heaviest factors cut back, for the covariance that weighs the fit.

    An event's variance grows with its factor, so in the plain χ² no event costs more than 1, however
    heavy it is. A lone one in a tail could then take the whole yield.
    """
    own = problem.reco.selected_weights
    with np.errstate(divide="ignore"):
        heavy = _HEAVY_SHARE / math.sqrt(problem.size) * (own * state.factors).sum() / np.abs(own)
    limits = np.maximum(heavy, _HEAVY_FACTOR)
    if not (state.factors > limits).any():
        return state
    return State(np.minimum(state.factors, limits), state.strengths)


def _objective(white: Array, residual: Array, ridge: float, position: Array) -> float:
    return float(np.square(white @ residual).sum() + ridge * position @ position)


def _drift(state: State, earlier: State, basis: Basis) -> float:
    change = np.log(state.factors[basis.rows] / earlier.factors[basis.rows])
    spread = np.sqrt(np.average(np.square(change), weights=state.factors[basis.rows]))
    return float(spread + np.abs(state.strengths - earlier.strengths).sum())
