"""The reference: each formula of docs/polish.md as it is written, in double precision on whole matrices.

It holds all basis functions of all events in memory, so it suits a few thousand events. The tests check it
against finite differences, and `sharded.ShardedMoments` against it. `moments.Moments` describes the methods.
"""

from collections.abc import Callable

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.polish.backgrounds import ScaledCounts
from ran_hep.polish.moments import Multipliers, NuisanceSlopes, SimulationShifts, State
from ran_hep.problem.problem import Problem


class DenseMoments:
    """`psi` and `phi` map (events, features) to centred basis functions, (events, P) and (events, K).

    Indices in the sums: r is the response, i the simulated event, k the moment and c a column.
    """

    def __init__(
        self, problem: Problem, psi: Callable[[Array], Array], phi: Callable[[Array], Array]
    ) -> None:
        self.problem = problem
        self._phi = phi
        self.psi = psi(problem.gen)
        self.phi = np.stack([phi(each.features) for each in problem.responses])
        self.weights = np.stack([each.weights * each.passes for each in problem.responses])
        self.movable = problem.reweighted
        self.fiducial = problem.weights * problem.gen_pass / (problem.weights @ problem.gen_pass)
        self.target_phi = phi(problem.target.features)
        self.target_shares = problem.target.weights / problem.target.weights.sum()
        # Each background event's b·φ, (i, k), and its change by each nuisance parameter, (a, i, k).
        self.changed = []
        for before, versions in problem.background_changes():
            each = [before, *(versions.get(k, before) for k in range(len(problem.nuisances)))]
            terms = np.stack([phi(x.features) * x.selected_weights[:, None] for x in each])
            self.changed.append((terms[0], terms[1:] - terms[0]))

    def _wanted(self, strengths: Array) -> Array:
        """m: the mean of φ over the data less the backgrounds."""
        added = sum(strengths @ changes.sum(1) for _, changes in self.changed)
        return np.asarray(
            (self.problem.target.weights @ self.target_phi - added) / self.problem.signal(strengths)
        )

    def _growth(self, strengths: Array) -> float:
        return self.problem.signal() / self.problem.signal(strengths)

    def state(self, coefficients: Array | None, strengths: Array | None = None) -> State:
        """Equation (1)."""
        raw = np.ones(len(self.psi)) if coefficients is None else np.exp(self.psi @ coefficients)
        constant = 1 / (self.fiducial @ raw)
        strengths = np.zeros(len(self.problem.nuisances)) if strengths is None else strengths
        return State(
            coefficients, strengths, constant, {"factors": np.where(self.movable, constant * raw, 1)}
        )

    def _shares(self, state: State) -> tuple[Array, Array]:
        """Each event's share of the yield under each response, (r, i): alone, and as mixed by ν."""
        weights = self.weights * state.sums["factors"]
        mixed = self.problem.mixture(state.strengths)[:, None] * weights
        return weights / mixed.sum(), mixed / mixed.sum()

    def _terms(self, state: State) -> Array:
        """Each event's term s·φ of μ, (i, k)."""
        return np.asarray(np.einsum("ri,rik->ik", self._shares(state)[1], self.phi))

    def _centred_terms(self, state: State) -> Array:
        """Each event's s·(φ − μ), (i, k): the derivative of μ by its log weight."""
        terms = self._terms(state)
        return np.asarray(terms - np.outer(self._shares(state)[1].sum(0), terms.sum(0)))

    def residual(self, state: State) -> Array:
        """Equation (2)."""
        return np.asarray(self._wanted(state.strengths) - self._terms(state).sum(0))

    def jacobian(self, state: State) -> Array:
        """Equation (6)."""
        mean = (self.fiducial * state.sums["factors"]) @ self.psi
        return np.asarray(self._centred_terms(state)[self.movable].T @ (self.psi - mean)[self.movable])

    def covariance(self, state: State, *, capped: bool = False) -> Array:
        """Equations (7) and (8)."""
        target = self.problem.with_fitted_backgrounds(state.strengths).target
        shares, target_phi = target.weights / target.weights.sum(), self._phi(target.features)
        light = constants.PREDICTED_SHARE * np.quantile(
            self.target_shares[self.target_shares > 0], constants.LIGHT_QUANTILE
        )
        light *= self._growth(state.strengths)
        low, high = self.problem.reach
        outside = np.hstack([target.features < low, target.features > high])
        unreachable = np.abs(outside * (shares @ outside)).max(1) * constants.UNREACHABLE
        counted = np.maximum(shares * (shares - light), 0) + np.abs(shares) * unreachable

        alone = self._shares(state)[0]
        sizes = np.abs(alone).max(0) + 1e-300
        own = np.ones(len(sizes))
        if capped:
            heavy = constants.HEAVY_SHARE / np.sqrt(self.problem.size)
            own = np.minimum(np.maximum(constants.HEAVY_FACTOR / state.sums["factors"], heavy / sizes), 1)
        predicted = light * alone[0].sum() / np.abs(alone[0]).sum() / sizes
        terms = self._terms(state)
        by_row = (target_phi.T * counted) @ target_phi + (terms.T * (own**2 + predicted)) @ terms
        return np.asarray(self.problem.design_effect * by_row)

    def nuisance_slopes(self, state: State, root: Array) -> NuisanceSlopes:
        """The ingredients of equation (15)."""
        alone, terms = self._shares(state)[0], self._terms(state)
        slopes = self.problem.nuisance_changes(np.einsum("ri,rik->rk", alone, self.phi - terms.sum(0)))
        own = self.problem.nuisance_changes(alone[..., None] * self.phi) @ root
        signal = self.problem.signal(state.strengths)
        slopes -= np.outer(self.problem.added_backgrounds / signal, terms.sum(0))
        for nominal, changes in self.changed:
            slopes += changes.sum(1) / signal
            own = np.concatenate([own, changes @ root / signal], axis=1)
            terms = np.vstack([terms, (nominal + np.tensordot(state.strengths, changes, 1)) / signal])
        return NuisanceSlopes(
            slopes.T, np.einsum("aic,bic->ab", own, own), np.einsum("aic,ic->a", own, terms @ root)
        )

    def slopes(self, state: State, changes: Array) -> Array:
        """The sum of s·(φ − μ) times each column of `changes`."""
        return np.asarray(self._centred_terms(state).T @ changes)

    def target_shifts(self, counts: Multipliers, strengths: Array | None = None) -> Array:
        """The target's part of equation (19)."""
        strengths = np.zeros(len(self.problem.nuisances)) if strengths is None else strengths
        counts = ScaledCounts.of(self.problem, counts, strengths)
        centred = (self.target_phi - self._wanted(strengths)) * self._growth(strengths)
        return np.asarray((centred.T * self.target_shares) @ (counts[0 : len(centred)] - 1.0))

    def simulation_shifts(self, state: State, counts: Multipliers, pull: Array) -> SimulationShifts:
        """The simulation's part of equation (19)."""
        extra = counts[0 : len(self.psi)] - 1.0
        terms, centred = self._terms(state), self._centred_terms(state)
        log_constant = -(self.fiducial * (state.sums["factors"] - 1)) @ extra
        moments = centred.T @ extra + np.outer(centred[self.movable].sum(0), log_constant)
        pulls = (terms @ pull)[:, None] * extra
        mean = (self._shares(state)[0][0] * self.movable) @ self.psi
        gradient = (self.psi - mean)[self.movable].T @ pulls[self.movable]
        return SimulationShifts(-moments - self.problem.design_effect * terms.T @ pulls, gradient)
