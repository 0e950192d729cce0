import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ran_hep
from analysis.cases import Case, awkward_features, gaussian
from ran_hep import InputError, TrainingError, UnfoldingWarning
from tests.helpers import QUICK

CASE = gaussian(0, 6000, 2)


def unfold(gen=CASE.gen, reco=CASE.reco, data=CASE.data, **options):
    return ran_hep.unfold(gen, reco, data, **{"training": QUICK} | options)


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


@pytest.mark.parametrize("method", ["omnifold", "ibu", "moments", "ran"])
def test_every_method_unfolds_and_its_model_can_be_stored(method, tmp_path):
    result = unfold(method=method, training=QUICK | {"omnifold": {"iterations": 2, "epochs": 4}})
    assert CASE.score(result.weights) < 0.35 * CASE.score()
    ran_hep.save(result, tmp_path / "model")
    assert np.array_equal(ran_hep.load(tmp_path / "model")(CASE.gen), result.model(CASE.gen))
    np.testing.assert_allclose(result.model(CASE.gen), result.weights, rtol=1e-9)


def test_moment_unfolding_matches_the_detector_level_moments_it_is_asked_for():
    weights = unfold(method="moments", training={"moments": 2}).weights
    for power in 1, 2:
        assert np.average(CASE.reco**power, 0, weights) == pytest.approx((CASE.data**power).mean(0), abs=2e-3)
    assert (
        np.polyfit(
            CASE.gen[:, 0],
            np.log(unfold(*(x[:, 0] for x in (CASE.gen, CASE.reco, CASE.data)), method="moments").weights),
            2,
            full=True,
        )[1]
        < 1e-6
    )


def test_data_that_no_weights_can_match_fail():
    # The data are narrower than the detector's resolution.
    with pytest.warns(UnfoldingWarning, match="The fit failed"):
        assert unfold(data=0.3 * CASE.truth).verdict.status == "failed"


def test_data_beyond_the_simulation_are_flagged():
    data = CASE.data + 8 * (np.arange(6000) % 10 == 0)[:, None]
    with pytest.warns(UnfoldingWarning, match="does not cover the data: 10.0%"):
        assert unfold(data=data).verdict.status == "failed"


def test_a_lone_event_in_the_tail_does_not_take_the_yield():
    # The exact weights leave a W1 of 0.10; with an untamed covariance one event takes 97%, and W1 is 2.4.
    gen, truth = np.random.default_rng(1).normal(size=(2, 50_000, 1))
    gen += truth.mean() - gen.mean() - 2
    reco, data = np.array([gen, truth]) + 0.5 * np.random.default_rng([1, 1]).normal(size=(2, 50_000, 1))
    weights = ran_hep.unfold(gen, reco, data, seed=1).weights
    assert weights.max() < 0.05 * weights.sum()
    assert Case(gen, reco, data, truth, 1).score(weights) < 0.2


def test_a_result_that_rests_on_one_event_fails_although_it_fits():
    gen, reco, data = (np.array(each) for each in (CASE.gen, CASE.reco, CASE.data))
    gen[0] = reco[0] = data[::5] = 6
    with pytest.warns(UnfoldingWarning, match="One event carries"):
        verdict = unfold(gen, reco, data).verdict
    assert verdict.goodness.p_value > 0.01
    assert verdict.uncovered == 0
    assert verdict.status == "failed"


def spoilt(values, count, filler=np.nan):
    return np.where(np.arange(len(values))[:, None] < count, filler, values)


def test_a_few_broken_events_are_dropped_and_sentinels_pointed_out():
    with pytest.warns(UnfoldingWarning, match="3 of 6000 events hold NaN"):
        result = unfold(reco=spoilt(CASE.reco, 3, np.inf))
    assert result.weights[:3].tolist() == [1, 1, 1]
    assert not result.selected[:3].any()
    with pytest.warns(UnfoldingWarning, match="exactly -999 in 100 selected"):
        unfold(reco=spoilt(CASE.reco, 100, -999))


def test_divergence_is_an_error():
    with pytest.raises(TrainingError, match="diverged"):
        unfold(training=QUICK | {"critic_rate": 1e30, "generator_rate": 1e30})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reco": CASE.reco[:-1]}, "reco has 5999 rows"),
        ({"data": CASE.data[:, 0]}, "data has 1 features"),
        ({"data": spoilt(CASE.data, 500)}, "500 of 6000"),
        ({"data": 1000 * CASE.data}, "MeV"),
        ({"weights": -np.ones(6000)}, "sum to -6000"),
        ({"data_weights": np.append(np.ones(5999), np.nan)}, "entry 5999"),
        ({"gen_pass": np.zeros(6000)}, "keeps 0 events"),
        ({"backgrounds": {"top": ran_hep.Background(CASE.data, events=7000)}}, "top 7000"),
        ({"method": "rann"}, "method"),
        ({"device": "gpu"}, "'gpu' is unknown"),
        ({"training": {"step": 3}}, "Did you mean 'steps'"),
        ({"bootstrap": 1}, "no spread"),
        ({"closure": True, "stress": {"odd": CASE.gen[:, 0]}}, "stress odd"),
        ({"method": "omnifold", "backgrounds": {"top": CASE.data[:50]}}, "omnifold does not subtract"),
        ({"method": "omnifold", "weights": CASE.gen[:, 0] + 1}, "omnifold takes no negative"),
        ({"method": "ibu", "gen": CASE.gen[:, 0]}, "ibu pairs features"),
        ({"method": "ibu", "bootstrap": 5}, "retrain"),
        ({"method": "moments", "nuisances": {"x": CASE.reco}}, "cannot fit nuisance"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_arrays_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        unfold(**options)
