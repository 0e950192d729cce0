"""Solve the generator's last layer on all events, with the hidden layers of both networks frozen.

The best critic that is linear in its units has a closed form: a χ² between the data's and the reweighted
simulation's means of those units. Gauss-Newton steps minimise

    rᵀ·C⁻¹·r + Σ a²/v

over the amplitudes a of the prior's modes. The result is a minimum and not a moment in a game, so its
response to the data is known.
"""

from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelUnits
from ran_hep.polish.generator import Basis
from ran_hep.polish.linear import LinearFit, whitener
from ran_hep.polish.nuisance import Strengths, fit_strengths
from ran_hep.polish.prior import Prior, Variances
from ran_hep.polish.shard import State
from ran_hep.polish.sharded import DetectorMeans
from ran_hep.problem.statistics import weighted_quantiles

_MOST_LINEARISATIONS = 16
_MOST_STEPS = 8
_ROUNDS = 7  # of the search for the variances; later linearisations add half as many
_SETTLED = 1.0  # in χ²: a further step would move the result by less than its error
_FEW_EVENTS = 5  # a hat with fewer may move further before that counts
_BLOB_DOUBT = 1e-3
_STALE = 0.15  # the r.m.s. change of the log factors after which derivatives are measured again


@dataclass(frozen=True)
class Point:
    """Some amplitudes, the reweighting that they give, and its residual r."""

    amplitudes: Array
    state: State
    residual: Array


@dataclass(frozen=True)
class Minimum:
    """The polish around one point, with all that is needed to move it when the samples change a little.

    `white` whitens `scatter` times the `covariance`.
    """

    means: DetectorMeans
    basis: Basis
    point: Point
    covariance: Array
    white: Array
    jacobian: Array
    linear: LinearFit
    scatter: float = 1.0
    strengths: Strengths | None = None
    converged: bool = False

    @property
    def state(self) -> State:
        """The reweighting and the nuisance strengths."""
        return self.point.state

    @property
    def coefficients(self) -> Array:
        """θ, such that log g = θ·ψ."""
        return self.basis.prior.coefficients(self.point.amplitudes)

    @property
    def observed(self) -> Array:
        """y: the whitened residual that the simulation would leave without its factors, to first order."""
        return np.asarray(self.white @ self.point.residual + self.linear.signals @ self.point.amplitudes)

    @property
    def ridge(self) -> float:
        """One over the prior variance of the log factor."""
        return float(1 / (self.linear.variances @ self.basis.prior.spreads + 1e-30))

    def response(self, shifts: Array) -> tuple[Array, Array]:
        """The changes of the amplitudes and of the strengths for changes of the residual, in columns."""
        if self.strengths is None:
            return self.linear.amplitudes(self.white @ shifts), np.zeros((0, shifts.shape[1]))
        moved = self.strengths.follows @ shifts
        return self.linear.amplitudes(self.white @ (shifts - self.strengths.slopes @ moved)), moved

    def objective(self, point: Point) -> float:
        """What is minimised."""
        return float(
            np.square(self.white @ point.residual).sum() + point.amplitudes**2 @ (1 / self.linear.variances)
        )

    def forget(self) -> None:
        """Free the memory that only saves time."""
        self.means.forget()


def _visit(means: DetectorMeans, basis: Basis, amplitudes: Array, strengths: Array | None) -> Point:
    state = means.state(basis.prior.coefficients(amplitudes), strengths)
    return Point(amplitudes, state, means.residual(state))


def _doubts(means: DetectorMeans) -> Array:
    """A share of each unit's variance that counts as noise of its own.

    Blobs overlap so much that some of their differences rest on one or two events at their rims.
    """
    units = means.reco.units
    return np.repeat([0, _BLOB_DOUBT, 0], units.widths) if isinstance(units, LevelUnits) else np.zeros(1)


def polish(means: DetectorMeans, basis: Basis, start: Array, ridge: float | None) -> Minimum:
    """Minimise from `start`, the log factors of `basis.rows`. Without `ridge`, the data choose the prior.

    A residual costs little, and a Jacobian or a covariance much. So each linearisation serves for as
    many steps as it can, and the fit ends when one that was made nearby finds nothing to gain.
    """
    prior = basis.prior
    size = means.problem.size
    point = _visit(means, basis, basis.nearest(start), None)
    if not (np.isfinite(point.residual).all() and point.state.constant > 0):
        point = _visit(means, basis, np.zeros_like(point.amplitudes), None)
    variances, scatter = None, 1.0
    total = prior.start / ((ridge or 1.0) * prior.start @ prior.spreads + 1e-30)
    for turn in range(_MOST_LINEARISATIONS):
        if settling := turn < _MOST_LINEARISATIONS // 2:  # later the objective stands still, so that it ends
            covariance = means.covariance(point.state, capped=True)
            white = whitener(covariance + np.diag(np.diag(covariance) * _doubts(means)), size)
        jacobian = means.jacobian(point.state)
        signals = prior.of_modes(white @ jacobian)
        if settling and not ridge:
            observed = white @ point.residual + signals @ point.amplitudes
            variances, scatter = _likeliest(prior, signals, observed, size, variances, scatter)
            total = variances.total
        linear = LinearFit(signals / np.sqrt(scatter), total)
        at = Minimum(means, basis, point, covariance, white / np.sqrt(scatter), jacobian, linear, scatter)
        minimum = _descend(at)
        drift = _drift(minimum, point.state)
        if drift == 0 or (minimum.converged and drift < _STALE):
            break
        point = minimum.point
    return minimum


def _likeliest(
    prior: Prior, signals: Array, observed: Array, size: float, earlier: Variances | None, scatter: float
) -> tuple[Variances, float]:
    """The prior's variances, and the factor on C, that suit the data best.

    Repeated events or a wrong response leave more noise than C says. The prior would loosen until it
    had fitted that noise, so C is scaled up instead.
    """

    def search(start: Variances | None, noise: float) -> Variances:
        scaled = signals / np.sqrt(noise)
        variances = start or prior.first_guess(scaled, size / noise)
        for _ in range(_ROUNDS // 2 if start else _ROUNDS):
            variances = prior.likelier(variances, scaled, observed / np.sqrt(noise))
        return variances

    variances = search(earlier, scatter)
    found = LinearFit(signals, variances.total).scatter(observed)
    return (variances, scatter) if 0.75 < found / scatter < 1.33 else (search(None, found), found)


def _descend(at: Minimum) -> Minimum:
    """Step with one Jacobian until nothing is left to gain, no step helps, or the weights have moved far."""
    origin = at.state
    length = 1.0
    for step in range(_MOST_STEPS):
        at, shifted = _with_strengths(at)
        point = at.point
        before = at.objective(at.point)
        move = at.linear.amplitudes(at.observed) - point.amplitudes
        settled = before - np.square(at.linear.leftover(at.observed)).sum() < max(_SETTLED, 1e-3 * before)
        for length in 0.4 ** np.arange(1 if settled else 2 if step else 8):
            trial = _visit(at.means, at.basis, point.amplitudes + length * move, point.state.strengths)
            if at.objective(trial) <= before and trial.state.constant > 0:
                at = replace(at, point=trial)
                break
        if settled and not shifted:
            return replace(at, converged=True)
        # A step that had to be shortened shows that the derivatives are stale already.
        reach = _STALE * (2 if length == 1 else 1)
        if (at.point is point and not settled) or _drift(at, origin) > reach:
            break
    return at


def _with_strengths(at: Minimum) -> tuple[Minimum, bool]:
    """The nuisance parameters fitted, and whether they moved by a tenth of their error."""
    if not at.means.problem.nuisances:
        return at, False
    fitted = fit_strengths(at.means, at.state, at.linear, at.white, at.observed)
    change = fitted.values - at.state.strengths
    if at.strengths and change @ np.linalg.solve(fitted.covariance, change) <= 0.01:
        return replace(at, strengths=fitted), False
    state = replace(at.state, strengths=fitted.values)
    return replace(
        at, point=Point(at.point.amplitudes, state, at.means.residual(state)), strengths=fitted
    ), True


def _drift(at: Minimum, earlier: State) -> float:
    """How far the log factors have moved: all of them, or those of a small region that moved much.

    A far tail holds too little of the weight to show in a draw of events, but its hats show it.
    """
    state, basis = at.state, at.basis
    factors = basis.drawn_factors(state)
    change = np.abs(np.log(factors / basis.drawn_factors(earlier)))
    spread = np.sqrt(np.average(np.square(change), weights=factors))
    (local,) = weighted_quantiles(change, factors, np.array([0.998]))
    now, before = (at.means.local_events(each).clip(min=0) + _FEW_EVENTS for each in (state, earlier))
    tail = np.abs(np.log(now / before)).max(initial=0.0)
    return float(max(spread, local / 5, tail) + np.abs(state.strengths - earlier.strengths).sum())
