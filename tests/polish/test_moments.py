"""The dense reference against finite differences and pseudo-experiments, and the fast sums against it."""

from dataclasses import replace

import numpy as np
import pytest

from ran_hep import constants
from ran_hep.polish import sharded
from ran_hep.polish.dense import DenseMoments
from ran_hep.problem.problem import Events
from tests.polish.small import Small, distance, problem

STEP = 1e-5


@pytest.fixture(scope="module", params=["awkward", "plain"])
def small(request):
    return Small(problem(awkward=request.param == "awkward"))


def slope(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def changed(small, problem):
    dense = DenseMoments(problem, small.psi, small.phi)
    return dense, dense.state(small.theta, small.strengths)


def residual_of(small, problem):
    dense, state = changed(small, problem)
    return dense.residual(state)


def test_the_factors_are_those_of_the_result(small):
    state = small.dense.state(small.theta)
    factors, constant = small.problem.normalised(np.exp(small.dense.psi @ small.theta))
    assert state.constant == pytest.approx(constant)
    assert state.sums["factors"] == pytest.approx(factors)


def test_the_jacobian_is_the_slope_in_every_coefficient(small):
    dense, theta = small.dense, small.theta
    columns = [
        slope(lambda h, unit=unit: -dense.residual(dense.state(theta + h * unit, small.strengths)))
        for unit in np.eye(len(theta))
    ]
    assert distance(dense.jacobian(dense.state(theta, small.strengths)), np.transpose(columns)) < 1e-7


def test_the_slope_in_a_nuisance_parameter(small):
    dense = small.dense
    state = dense.state(small.theta, small.strengths)

    def missing_events(h):
        return dense.residual(replace(state, strengths=small.strengths + h)) * signal(small.strengths + h)

    signal = small.problem.signal
    expected = -slope(missing_events) / signal(small.strengths)
    assert distance(dense.nuisance_slopes(state, np.eye(len(expected))).slopes[:, 0], expected) < 1e-7


def test_the_slope_in_further_factors(small):
    dense = small.dense
    state = dense.state(small.theta, small.strengths)
    change = small.rng.normal(1, 1, len(small.problem.weights))

    def mean(h):
        return -dense.residual(replace(state, sums={"factors": state.sums["factors"] * np.exp(h * change)}))

    assert distance(dense.slopes(state, change[:, None])[:, 0], slope(mean)) < 1e-7


def test_the_shifts_of_replicas_are_the_slopes_in_the_events_weights(small):
    dense, own = small.dense, small.problem
    state = dense.state(small.theta, small.strengths)
    of_target, of_simulation = (small.rng.normal(size=len(x.weights)) for x in (own.target, own))
    expected = slope(lambda h: residual_of(small, own.with_target_scaled(1 + h * of_target)))
    assert distance(dense.target_shifts(1 + of_target[:, None], small.strengths)[:, 0], expected) < 1e-7
    expected = slope(lambda h: residual_of(small, own.with_simulation_scaled(1 + h * of_simulation)))
    found = dense.simulation_shifts(state, 1 + of_simulation[:, None], 0 * expected)
    assert distance(found.residual[:, 0], expected) < 1e-7


def test_the_terms_of_a_replica_that_grow_with_the_residual():
    """δC·λ and δJᵀ·λ leave out terms of relative order 1/√n, and hold where μ is near 0, as at a minimum."""
    own = problem(awkward=False, nuisance=False)
    small = Small(replace(own, data=Events(own.reco.features, own.reco.weights)))
    small.theta *= 0.02
    dense, state = changed(small, small.problem)
    extra = small.rng.normal(size=len(own.weights))
    extra -= np.average(extra, weights=own.reco.weights)  # a change of the yield is one of those terms
    pull = np.linalg.pinv(dense.covariance(state), 1e-4) @ small.rng.normal(0, 1e-3, dense.phi.shape[2])
    found, plain = (dense.simulation_shifts(state, 1 + extra[:, None], each) for each in (pull, 0 * pull))

    def gradient(h):
        moved, at = changed(small, small.problem.with_simulation_scaled(1 + h * extra))
        return moved.jacobian(at).T @ pull

    def spread(h):
        """An event that counts twice adds its variance twice: the squares of its weight scale as 1 + ε."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(constants, "PREDICTED_SHARE", 0)
            moved, at = changed(small, small.problem.with_simulation_scaled(np.sqrt(1 + h * extra)))
            return moved.covariance(at) @ pull

    assert distance(found.gradient[:, 0], slope(gradient)) < 0.02
    assert distance((plain.residual - found.residual)[:, 0], slope(spread)) < 0.02


def test_the_covariance_is_the_spread_of_the_residual_in_pseudo_experiments():
    own = problem(2000, awkward=False, nuisance=False)
    small = Small(replace(own, data=Events(own.reco.features, own.reco.weights)))
    small.theta *= 0
    dense, state = changed(small, small.problem)
    counts = small.rng.poisson(1, (2, 2000, 3000))
    pull = np.zeros(dense.phi.shape[2])
    shifts = dense.target_shifts(counts[0]) + dense.simulation_shifts(state, counts[1], pull).residual
    assert np.diag(dense.covariance(state)) == pytest.approx(shifts.var(1), rel=0.15)
    assert distance(dense.covariance(state), np.cov(shifts)) < 0.05


def test_the_noise_of_a_nuisances_slope_is_its_spread_in_pseudo_experiments():
    small = Small(problem(1500, awkward=False))
    small.theta *= 0
    root = small.rng.normal(size=(small.dense.phi.shape[2], 20))
    weights, state = small.dense.weights, small.dense.state(small.theta, small.strengths)

    def measured(counts):
        small.dense.weights = weights * counts
        return small.dense.nuisance_slopes(state, root)

    draws = [measured(small.rng.poisson(1, 1500)).slopes[:, 0] @ root for _ in range(1000)]
    assert measured(np.ones(1500)).slope_noise[0, 0] == pytest.approx(np.var(draws, 0).sum(), rel=0.1)


def everything(moments, small):
    rng = np.random.default_rng(3)
    state = moments.state(small.theta, small.strengths)
    residual = moments.residual(state)
    counts, target_counts = (
        rng.poisson(1, (len(x.weights), 3)) for x in (small.problem, small.problem.target)
    )
    shifts = moments.simulation_shifts(state, counts, 300 * rng.normal(size=len(residual)))
    return {
        "constant": state.constant,
        "residual": residual,
        "without factors": moments.residual(moments.state(None)),
        "covariance": moments.covariance(state),
        "capped": moments.covariance(moments.state(5 * small.theta), capped=True),
        "jacobian": moments.jacobian(state),
        "slopes": moments.slopes(state, counts - 0.5),
        "target": moments.target_shifts(target_counts, small.strengths),
        "shifts": shifts.residual,
        "gradient": shifts.gradient,
        **moments.nuisance_slopes(state, rng.normal(size=(len(residual), 5)))._asdict(),
    }


@pytest.mark.parametrize("kept", [0, 900_000, 10**9], ids=["none kept", "first shard kept", "all kept"])
def test_the_sharded_sums_are_the_dense_ones(small, monkeypatch, kept):
    monkeypatch.setattr(sharded, "_KEPT_VALUES", kept)
    found, expected = everything(small.sharded(), small), everything(small.dense, small)
    assert {key: each for key in expected if (each := distance(found[key], expected[key])) > 2e-5} == {}
    heavy = small.dense.state(5 * small.theta)
    assert distance(expected["capped"], small.dense.covariance(heavy)) > 0.01  # the cap was at work


def test_subsampled_sums_are_near_the_exact_ones(monkeypatch):
    small = Small(problem(40_000))
    monkeypatch.setattr(constants, "COVARIANCE_EVENTS", 9000)
    fast, dense = small.sharded(), small.dense
    fast.jacobian(fast.state(small.theta, small.strengths))
    moved = small.theta + 0.4 * small.drawn()
    near, exact = (each.state(moved, small.strengths) for each in (fast, dense))
    # In units of each moment's own error, so that thin tails count as much as the peak.
    errors = np.sqrt(np.diag(dense.covariance(exact)))
    scale = np.outer(errors, errors)
    assert 1e-3 < distance(fast.covariance(near) / scale, dense.covariance(exact) / scale) < 0.04
    expected = dense.jacobian(exact) / errors[:, None]
    error = distance(fast.jacobian(near) / errors[:, None], expected)
    assert 1e-4 < error < 0.01
    assert error < 0.1 * distance(dense.jacobian(dense.state(small.theta)) / errors[:, None], expected)
