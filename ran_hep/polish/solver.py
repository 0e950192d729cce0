"""Minimise the polish's objective by Gauss–Newton steps. This module knows matrices, and no events.

With the residual r of the moments, its covariance C, and amplitudes a of modes with prior variances v:

    Q(a) = rᵀ·C⁻¹·r + Σ a²/v                                                                    (5)

This is the generalised method of moments with a Gaussian prior, whose variances come from the data by
empirical Bayes. docs/polish.md has the derivation, the references and the equation numbers used here.

A residual costs little, and a Jacobian or a covariance much. So there are two loops. The outer one
linearises: it computes C and the Jacobian, and updates v. The inner one steps with that Jacobian until
nothing is left to gain or the weights have moved so far that it is stale.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.polish.linear import LinearFit, whitener
from ran_hep.polish.moments import Moments, State
from ran_hep.polish.nuisance import Strengths, fit_strengths
from ran_hep.polish.prior import Prior

Reason = Literal["converged", "stalled", "exhausted"]


@dataclass(frozen=True)
class SolverReport:
    """Why the solver stopped, and how far it had come.

    It has `converged` if a Jacobian from near the last point finds nothing to gain, has `stalled` if that
    Jacobian promises a gain that no step brings, and is `exhausted` if it ran out of linearisations.
    `edm`, the estimated distance to the minimum, is the χ² that a further step would gain.
    """

    reason: Reason
    linearisations: int
    evaluations: int
    edm: float


@dataclass(frozen=True)
class Point:
    """Amplitudes a, the reweighting that they give, and its residual r."""

    amplitudes: Array
    state: State
    residual: Array


@dataclass(frozen=True)
class Linearisation:
    """The objective near a `point`. The `whitener` is that of `overdispersion` times the `covariance`."""

    point: Point
    covariance: Array
    whitener: Array
    jacobian: Array
    linear: LinearFit
    overdispersion: float = 1.0
    strengths: Strengths | None = None
    regularisation: float = 1.0

    @property
    def y(self) -> Array:
        """W·r + B·a: the whitened residual that amplitudes of 0 would leave, to first order, (10)."""
        return np.asarray(self.whitener @ self.point.residual + self.linear.design @ self.point.amplitudes)

    @property
    def edm(self) -> float:
        """The χ² that a full step would gain if the moments were linear in the amplitudes, (11)."""
        return self.objective(self.point) - float(np.square(self.linear.standardised(self.y)).sum())

    def objective(self, point: Point) -> float:
        """Q of equation (5) at any point, with the C and the prior of this linearisation."""
        penalty = point.amplitudes**2 @ (1 / self.linear.variances)
        return float(np.square(self.whitener @ point.residual).sum() + penalty)


@dataclass
class Solver:
    """One minimisation.

    `size` is the effective number of events, and `drift` measures how far the log factors of two states
    are apart. `widths` are the prior widths of the nuisance parameters. `loading` is the share of each
    moment's variance that is added to the diagonal of C. If only the first `trusted` moments are free of the
    particles, what they leave open of the others counts less.
    """

    moments: Moments
    prior: Prior
    size: float
    drift: Callable[[State, State], float]
    widths: Array
    loading: Array | float = 0.0
    trusted: int | None = None
    _evaluations: int = field(default=0, init=False)

    def minimise(
        self, start: Array, ridge: float | None, regularisation: float = 1.0
    ) -> tuple[Linearisation, SolverReport]:
        """Descend from the amplitudes `start`. A `ridge` fixes the prior; without one, the data choose it.

        The fit divides the prior's variances by `regularisation`.
        """
        prior = self.prior
        point = self._visit(start, None)
        if not point.state.constant > 0:  # negative weights can make the start's sum of weights negative
            point = self._visit(np.zeros_like(start), None)
        variances = prior.fixed(ridge or 1.0)
        overdispersion = 1.0
        reason: Reason = "exhausted"
        for turn in range(constants.MOST_LINEARISATIONS):
            covariance = self.moments.covariance(point.state, capped=True)
            white = whitener(self._widened(covariance), self.size)
            jacobian = self.moments.jacobian(point.state)
            design = prior.of_modes(white @ jacobian)
            if not ridge:
                y = white @ point.residual + design @ point.amplitudes
                earlier = variances if turn else None
                variances, overdispersion = prior.fitted(design, y, self.size, earlier, overdispersion)
            noise = np.sqrt(overdispersion)
            linear = LinearFit(design / noise, variances.total / regularisation)
            at, settled = self._descend(
                Linearisation(point, covariance, white / noise, jacobian, linear, overdispersion)
            )
            drift = self._moved(at.point.state, point.state)
            if drift == 0 or (settled and drift < constants.STALE):
                reason = "converged" if settled else "stalled"
                break
            point = at.point
        return replace(at, regularisation=regularisation), SolverReport(
            reason, turn + 1, self._evaluations, at.edm
        )

    def _widened(self, covariance: Array) -> Array:
        """C as the fit weighs it."""
        widened: Array = covariance + np.diag(np.diag(covariance) * self.loading)
        if self.trusted:
            shared = covariance[: self.trusted]
            explained = whitener(shared[:, : self.trusted], self.size) @ shared
            widened += constants.PARTICLES_DOUBT * (covariance - explained.T @ explained)
        return widened

    def _visit(self, amplitudes: Array, strengths: Array | None) -> Point:
        self._evaluations += 1
        state = self.moments.state(self.prior.coefficients(amplitudes), strengths)
        return Point(amplitudes, state, self.moments.residual(state))

    def _moved(self, state: State, earlier: State) -> float:
        return self.drift(state, earlier) + float(np.abs(state.strengths - earlier.strengths).sum())

    def _descend(self, at: Linearisation) -> tuple[Linearisation, bool]:
        """Step with one Jacobian while it serves. The flag tells whether nothing was left to gain."""
        origin = at.point.state
        for step in range(constants.MOST_STEPS):
            at, shifted = self._with_strengths(at)
            point = at.point
            before = at.objective(point)
            move = at.linear.amplitudes(at.y) - point.amplitudes
            settled = at.edm < constants.EDM_GOAL
            for length in constants.BACKTRACKING ** np.arange(1 if settled else constants.TRIALS[step > 0]):
                trial = self._visit(point.amplitudes + length * move, point.state.strengths)
                if at.objective(trial) <= before and trial.state.constant > 0:
                    at = replace(at, point=trial)
                    break
            if settled and not shifted:
                return at, True
            # A full step that went well shows that the Jacobian still holds, so it may go twice as far.
            reach = constants.STALE * (2 if length == 1 else 1)
            if (at.point is point and not settled) or self._moved(at.point.state, origin) > reach:
                break
        return at, False

    def _with_strengths(self, at: Linearisation) -> tuple[Linearisation, bool]:
        """Refit the nuisance parameters. The flag tells whether they moved noticeably."""
        if not len(self.widths):
            return at, False
        point = at.point
        fitted = fit_strengths(self.moments, point.state, self.widths, at.linear, at.whitener, at.y)
        change = fitted.values - point.state.strengths
        distance = change @ np.linalg.solve(fitted.covariance, change)
        if shifted := not at.strengths or distance > constants.STRENGTH_TOLERANCE**2:
            state = replace(point.state, strengths=fitted.values)
            point = Point(point.amplitudes, state, self.moments.residual(state))
        return replace(at, point=point, strengths=fitted), bool(shifted)
