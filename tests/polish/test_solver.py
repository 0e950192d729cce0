"""The solver against SciPy, its reasons for stopping, and the linear response against refits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import ran_hep
from ran_hep import constants
from ran_hep.polish.dense import DenseMoments
from ran_hep.polish.linear import LinearFit, whitener
from ran_hep.polish.prior import Modes, Prior, Variances
from ran_hep.polish.response import LinearResponse
from ran_hep.polish.solver import Solver
from tests.arrays import unfold
from tests.polish.small import Small, distance, problem


class Fixed(DenseMoments):
    """Moments whose covariance stays as it is given, and to whose residual a shift is added."""

    fixed, shift = None, 0

    def covariance(self, state, *, capped=False):
        return super().covariance(state, capped=capped) if self.fixed is None else self.fixed

    def residual(self, state):
        return super().residual(state) + self.shift


def solve(small, moments=None, ridge=5.0, start=None):
    prior, own = small.generator.prior, small.problem

    def drift(state, earlier):
        return float(np.std(small.dense.psi @ (state.coefficients - earlier.coefficients)))

    widths = np.array([each.prior for each in own.nuisances.values()])
    solver = Solver(moments or small.dense, prior, own.size, drift, widths)
    return solver.minimise(0 * prior.start if start is None else start, ridge)


def fixed(small, shift=0):
    moments = Fixed(small.problem, small.psi, small.phi)
    moments.fixed, moments.shift = small.dense.covariance(small.dense.state(None)), shift
    return moments


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.setattr(constants, "EDM_GOAL", 1e-8)
    monkeypatch.setattr(constants, "STALE", 1e-5)
    monkeypatch.setattr(constants, "MOST_LINEARISATIONS", 40)


@pytest.fixture(scope="module")
def small():
    return Small(problem(3000, nuisance=False))


def test_with_c_and_the_prior_fixed_the_minimum_is_that_of_scipy(small, request):
    moments, prior = fixed(small), small.generator.prior
    usual, report = solve(small, moments)
    spreads = np.sqrt(usual.linear.variances)

    def residuals(scaled):
        state = moments.state(prior.coefficients(spreads * scaled))
        return np.concatenate([usual.whitener @ moments.residual(state), scaled])

    best = optimize.least_squares(residuals, 0 * spreads, xtol=1e-12, ftol=1e-12)
    assert report.reason == "converged"
    assert 0 < usual.objective(usual.point) - 2 * best.cost < constants.EDM_GOAL
    request.getfixturevalue("exact")
    tight, report = solve(small, moments)
    assert (report.reason, report.edm) == ("converged", pytest.approx(0, abs=1e-6))
    assert tight.point.amplitudes / spreads == pytest.approx(best.x, abs=1e-3)


def test_a_solver_that_runs_out_of_linearisations_says_so_even_if_its_last_steps_settled(small, monkeypatch):
    """With a lax goal the first step settles, though it goes so far that its Jacobian no longer holds."""
    monkeypatch.setattr(constants, "MOST_LINEARISATIONS", 1)
    monkeypatch.setattr(constants, "EDM_GOAL", 1e9)
    report = solve(small)[1]
    assert (report.reason, report.linearisations, report.evaluations) == ("exhausted", 1, 2)
    with pytest.warns(ran_hep.UnfoldingWarning, match=r"did not converge \(exhausted after 1 linearisations"):
        unfold(training={"steps": 1, "random_units": 8})


def test_a_solver_whose_steps_do_not_help_has_stalled(small):
    class Backwards(DenseMoments):
        def jacobian(self, state):
            return -super().jacobian(state)

    report = solve(small, Backwards(small.problem, small.psi, small.phi))[1]
    assert report.reason == "stalled"
    assert report.edm > 10


def response_of(small, moments):
    return LinearResponse(moments, *solve(small, moments), small.generator, small.reco, lambda: None, print)


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize("nuisance", [False, True])
def test_the_gain_and_the_hat_matrix_predict_a_refit(monkeypatch, nuisance):
    """Gauss–Newton leaves out a term in proportion to the residual, so the test starts from none."""
    monkeypatch.setattr(constants, "STRENGTH_TOLERANCE", 1e-5)
    monkeypatch.setattr(constants, "INFORMATION_SIGNIFICANCE", -np.inf)
    small = Small(problem(3000, nuisance=nuisance))
    perfect = -small.dense.residual(small.dense.state(None))
    before = response_of(small, fixed(small, perfect))
    shift = 0.02 * small.dense.target_shifts(small.rng.poisson(1, (len(small.problem.target.weights), 1)))
    after = response_of(small, fixed(small, perfect + shift[:, 0]))
    psi, limit = small.dense.psi, 0.1 if nuisance else 0.01
    assert distance(psi @ before.gain @ shift[:, 0], psi @ (after.coefficients - before.coefficients)) < limit
    assert distance(before.hat_matrix @ shift[:, 0], shift[:, 0] - after.residual + before.residual) < limit
    if nuisance:
        assert before.follow(shift).strengths[:, 0] == pytest.approx(
            after.strengths - before.strengths, rel=0.1
        )


def test_the_posterior_is_the_inverse_curvature_and_the_sum_of_noise_and_unresolved_prior(small):
    at, report = solve(small, fixed(small))
    response = LinearResponse(small.dense, at, report, small.generator, small.reco, lambda: None, print)
    modes = small.generator.prior.coefficients(np.eye(len(at.linear.variances)))
    curvature = at.linear.design.T @ at.linear.design + np.diag(1 / at.linear.variances)
    assert distance(response.posterior, modes @ np.linalg.solve(curvature, modes.T)) < 1e-8
    noise = response.gain @ np.linalg.pinv(at.whitener)
    draws = response.unresolved_draws(small.rng, 20_000).coefficients
    assert distance(noise @ noise.T + np.cov(draws), response.posterior) < 0.05
    sketch, left = response.misfit_sketch(20_000), at.linear.standardised(at.whitener)
    assert distance(sketch @ sketch.T, left.T @ left) < 0.1


def test_the_whitener_whitens(small):
    covariance = small.dense.covariance(small.dense.state(None))
    white = whitener(covariance, 1e9)
    eigenvalues = np.linalg.eigvalsh(white @ covariance @ white.T)
    assert eigenvalues.max() < 1
    assert np.median(eigenvalues) > 0.999


def settled(prior, variances, design, y):
    for _ in range(300):
        variances = prior.updated(variances, design, y)
    return variances


def test_a_groups_variance_ends_at_the_maximum_of_the_evidence():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 25))
    y = design @ rng.normal(0, 0.3, 25) + rng.normal(size=40)
    prior, zero = Prior([Modes(slice(25), np.eye(25), "local")], np.eye(25)), np.zeros(25)
    found = settled(prior, Variances(zero, prior.start, zero), design, y).shared

    def cost(variance):
        return -stats.multivariate_normal(cov=np.eye(40) + variance * design @ design.T).logpdf(y)

    assert found == pytest.approx(optimize.minimize_scalar(cost, bounds=(1e-4, 1)).x, rel=1e-3)


@pytest.mark.parametrize("pull", [1.5, 2, 3, 4])
def test_a_modes_own_variance_is_penalised_as_documented(pull):
    prior, zero = Prior([Modes(slice(1), np.eye(1), "local")], np.eye(1)), np.zeros(1)
    found = settled(prior, Variances(zero, zero, zero + 0.3), np.eye(1), np.array([pull])).own
    assert found == pytest.approx(max(pull**2 - constants.STANDS_OUT, 0), abs=1e-6)


@pytest.mark.parametrize(("noise", "expected"), [(1, 1), (2, 4)])
def test_overdispersion_is_measured_beside_a_signal(noise, expected):
    rng = np.random.default_rng(0)
    linear = LinearFit(rng.normal(size=(1200, 50)), np.ones(50))
    y = linear.design @ rng.normal(size=50) + noise * rng.normal(size=1200)
    assert linear.overdispersion(y) == pytest.approx(expected, rel=0.2)
    assert replace(linear, design=linear.design[:30]).overdispersion(y[:30]) == 1  # too few to tell
