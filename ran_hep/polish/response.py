"""How a polished fit responds to small changes. It is all that the uncertainties and the verdict see of it.

Equation numbers are those of docs/polish.md. There are K moments and P coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.design import Basis
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.moments import Moments, Multipliers
from ran_hep.polish.nuisance import Strengths
from ran_hep.polish.prior import Prior
from ran_hep.polish.solver import Linearisation, SolverReport


class FitChange(NamedTuple):
    """Columns of changes of the coefficients, (P, columns), and of the strengths, (nuisances, columns)."""

    coefficients: Array
    strengths: Array | None = None


@dataclass(frozen=True)
class LinearResponse:
    """The minimum of a polish, and its first derivatives.

    `report` tells how the solver ended. `generator` turns coefficients into the events' factors, and `reco`
    is the basis of the moments. `forget` frees the memory that only saves time, and `progress` is told of
    long passes over the events.
    """

    _moments: Moments
    _at: Linearisation
    report: SolverReport
    generator: LinearGenerator
    reco: Basis
    forget: Callable[[], None]
    progress: Callable[[str, int, int], None]

    @property
    def _prior(self) -> Prior:
        return self.generator.prior

    @property
    def coefficients(self) -> Array:
        """θ, (P,): the log factor is θ·ψ, up to the normalisation."""
        return self._prior.coefficients(self._at.point.amplitudes)

    @property
    def strengths(self) -> Array:
        """ν: the fitted nuisance parameters."""
        return self._at.point.state.strengths

    @property
    def nuisance_fit(self) -> Strengths | None:
        """The errors of ν, if there are nuisance parameters."""
        return self._at.strengths

    @property
    def residual(self) -> Array:
        """r, (K,): what the fit leaves of the difference of the moments."""
        return self._at.point.residual

    @property
    def covariance(self) -> Array:
        """C, (K, K): the covariance of the moments' difference before the fit."""
        return self._at.covariance

    @property
    def overdispersion(self) -> float:
        """The factor by which the noise was found to exceed C, (14)."""
        return self._at.overdispersion

    @property
    def ridge(self) -> float:
        """One over the prior variance of the log factor."""
        return float(1 / (self._at.linear.variances @ self._prior.spreads + 1e-30))

    def follow(self, shifts: Array) -> FitChange:
        """How the fit follows columns of changes of the residual, (K, columns), (16)."""
        strengths = None
        if fitted := self._at.strengths:
            strengths = fitted.gain @ shifts
            shifts = shifts - fitted.slopes @ strengths
        return FitChange(
            self._prior.coefficients(self._at.linear.amplitudes(self._at.whitener @ shifts)), strengths
        )

    @cached_property
    def gain(self) -> Array:
        """G = ∂θ/∂r, (P, K), (16)."""
        return self.follow(np.eye(len(self.residual))).coefficients

    @property
    def posterior(self) -> Array:
        """The covariance of θ given the data, (P, P), at fixed strengths, (17)."""
        return self._solved(np.eye(len(self.coefficients)))

    @property
    def hat_matrix(self) -> Array:
        """H, (K, K): the part of a fluctuation of the moments that the fit absorbs, (18)."""
        fitted = self._at.strengths
        return np.asarray(self._at.jacobian @ self.gain + (fitted.slopes @ fitted.gain if fitted else 0))

    def _solved(self, gradients: Array) -> Array:
        """The posterior covariance times columns of `gradients`, (P, columns)."""
        linear = self._at.linear
        return self._prior.coefficients(
            linear.unresolved((self._prior.of_modes(gradients.T) * linear.variances).T)
        )

    def propagate(self, simulation: Multipliers | None, target: Multipliers | None) -> FitChange:
        """The change of the fit if the weights of these samples are multiplied, column by column, (19)."""
        shifts = np.zeros((1, 1)) if target is None else self._moments.target_shifts(target, self.strengths)
        if simulation is None:
            return self.follow(shifts)
        pull = self._at.whitener.T @ (self._at.whitener @ self.residual)
        own = self._moments.simulation_shifts(self._at.point.state, simulation, pull)
        change = self.follow(shifts + own.residual)
        return FitChange(change.coefficients + self._solved(own.gradient), change.strengths)

    def unresolved_draws(self, rng: np.random.Generator, count: int) -> FitChange:
        """Draws from the prior, each less the part that the fit would have found, (17).

        A user's regularisation changes the fit, but not what nature may do, so it does not scale the draws.
        """
        linear = self._at.linear
        drawn = np.sqrt(linear.variances * self._at.regularisation) * rng.normal(
            size=(count, len(linear.variances))
        )
        return FitChange(self._prior.coefficients(linear.unresolved(drawn.T)))

    def nuisance_steps(self, *, statistical: bool) -> FitChange:
        """The fit with each strength higher by its error, which may leave out the `statistical` part.

        Correlated strengths move together, so that the columns can be added in quadrature.
        """
        fitted, linear = self._at.strengths, self._at.linear
        assert fitted
        left_out = 0 if statistical else fitted.gain @ self.covariance @ fitted.gain.T
        variances, axes = np.linalg.eigh(fitted.covariance - left_out)
        steps = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
        return FitChange(
            -self._prior.coefficients(linear.amplitudes(self._at.whitener @ fitted.slopes @ steps)), steps
        )

    def probe(self, changes: Array) -> tuple[Array, Array, Array]:
        """What the data say of further terms ε·u in the log weights, for columns u of `changes`.

        Returns the information on ε, (columns, columns), and its score, (columns,), both with the
        amplitudes profiled out; and the change of θ, (P, columns), that the fit would mistake each u for.
        """
        at = self._at
        slopes = self._moments.slopes(at.point.state, changes)
        measured = at.linear.standardised(at.whitener @ slopes)
        return (
            measured.T @ measured,
            measured.T @ at.linear.standardised(at.y),
            self.follow(slopes).coefficients,
        )

    @cached_property
    def _whitened_jacobian(self) -> Array:
        return np.asarray(self._at.whitener @ self._at.jacobian)

    def refitted(self, prior: Prior) -> Array:
        """θ to first order, if the modes were those of another `prior` with the same variances."""
        at = self._at
        linear = replace(at.linear, design=prior.of_modes(self._whitened_jacobian))
        return prior.coefficients(linear.amplitudes(at.y))

    def misfit_sketch(self, count: int) -> Array:
        """Z, (K, count), such that |Zᵀ·δr|² is on average the χ² that the fit leaves of a change δr."""
        return np.asarray(self._at.whitener.T @ self._at.linear.sketch(count))
