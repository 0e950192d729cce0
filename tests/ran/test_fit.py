import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ran_hep
from analysis.cases import Case, awkward_features
from ran_hep import TrainingError
from tests.arrays import CASE, unfold
from tests.helpers import QUICK


def test_the_seed_alone_decides():
    first, state = unfold(seed=3).weights, torch.random.get_rng_state()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        assert np.array_equal(unfold(seed=3).weights, first)
    finally:
        torch.set_num_threads(threads)
    assert not np.array_equal(unfold(seed=4).weights, first)
    assert torch.equal(torch.random.get_rng_state(), state)


def test_a_good_result(recwarn):
    before = CASE.gen.copy()
    result = unfold()
    assert result.verdict.status == "good"
    assert not recwarn.list
    assert CASE.score(result.weights) < 0.25 * CASE.score()
    assert result.weights.mean() == pytest.approx(1)
    assert np.array_equal(CASE.gen, before)


def test_levels_may_differ_in_features_and_features_may_be_constant_or_repeated():
    def padded(x):
        return np.column_stack([x, x[:, 0], np.full(len(x), 7.0)])

    assert CASE.score(unfold(reco=padded(CASE.reco), data=padded(CASE.data)).weights) < 0.25 * CASE.score()
    assert CASE.score(unfold(gen=padded(CASE.gen)).weights) < 0.25 * CASE.score()


def test_counts_flags_and_heavy_tails():
    case = awkward_features(0, 10_000)
    assert case.score(unfold(case.gen, case.reco, case.data).weights) < 0.2 * case.score()


def test_units_do_not_matter():
    scaled = unfold(1e6 * CASE.gen + 1e9, 1e-6 * CASE.reco, 1e-6 * CASE.data)
    np.testing.assert_allclose(scaled.weights, unfold().weights, rtol=0.02)


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(5, 400), st.integers(1, 4), st.floats(0, 6), st.booleans())
def test_weights_are_finite_and_positive(seed, events, width, shift, heavy):
    rng = np.random.default_rng(seed)
    gen, data = (rng.standard_cauchy if heavy else rng.standard_normal)(size=(2, events, width))
    weights = unfold(gen, gen + rng.normal(size=gen.shape), data + shift, seed=seed).weights
    assert np.isfinite(weights).all()
    assert (weights > 0).all()


def test_a_lone_event_in_the_tail_does_not_take_the_yield():
    # The exact weights leave a W1 of 0.10; with an untamed covariance one event takes 97%, and W1 is 2.4.
    gen, truth = np.random.default_rng(1).normal(size=(2, 50_000, 1))
    gen += truth.mean() - gen.mean() - 2
    reco, data = np.array([gen, truth]) + 0.5 * np.random.default_rng([1, 1]).normal(size=(2, 50_000, 1))
    weights = ran_hep.unfold(gen, reco, data, seed=1).weights
    assert weights.max() < 0.05 * weights.sum()
    assert Case(gen, reco, data, truth, 1).score(weights) < 0.2


def test_divergence_is_an_error():
    with pytest.raises(TrainingError, match="diverged"):
        unfold(training=QUICK | {"critic_rate": 1e30, "generator_rate": 1e30})
