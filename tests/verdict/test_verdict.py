import numpy as np
import pytest

from ran_hep import UnfoldingWarning
from ran_hep.problem.problem import Events
from ran_hep.problem.windows import Comparison, within
from tests.arrays import CASE, unfold


def test_data_that_no_weights_can_match_fail():
    # The data are narrower than the detector's resolution.
    with pytest.warns(UnfoldingWarning, match="The fit failed"):
        assert unfold(data=0.3 * CASE.truth).verdict.status == "failed"


def test_data_beyond_the_simulation_are_flagged():
    data = CASE.data + 8 * (np.arange(6000) % 10 == 0)[:, None]
    with pytest.warns(UnfoldingWarning, match="does not cover the data: 10.0%"):
        assert unfold(data=data).verdict.status == "failed"


def test_a_result_that_rests_on_one_event_fails_although_it_fits():
    gen, reco, data = (np.array(each) for each in (CASE.gen, CASE.reco, CASE.data))
    gen[0] = reco[0] = data[::5] = 6
    with pytest.warns(UnfoldingWarning, match="One event carries"):
        verdict = unfold(gen, reco, data).verdict
    assert verdict.goodness.p_value > 0.01
    assert verdict.uncovered == 0
    assert verdict.status == "failed"


def test_a_spike_that_the_detector_cannot_make_is_named():
    data = np.array(CASE.data)
    data[:90, 1] = np.random.default_rng(0).normal(0.7, 0.002, 90)
    with pytest.warns(UnfoldingWarning, match="misses an excess in 'y' from 0.6.* wrong detector response"):
        verdict = unfold(data=data, names=["x", "y"]).verdict
    assert (verdict.status, verdict.misfit.features) == ("failed", ("y",))
    assert verdict.misfit.significance > 5


def test_a_ripple_finer_than_the_resolution_is_named():
    data = CASE.data[np.random.default_rng(0).random(6000) < 0.8 + 0.2 * np.cos(15 * CASE.data[:, 0])]
    with pytest.warns(UnfoldingWarning, match="misses a wave of 1[456] cycles in 'x'"):
        assert unfold(data=data, names=["x", "y"]).verdict.status == "failed"


def test_the_search_for_misfit_allows_for_its_trials():
    def p_value(seed):
        first, second = (
            Events(x, np.ones(2000)) for x in np.random.default_rng(seed).normal(size=(2, 2000, 3))
        )
        return min(each.p_value for each in Comparison(first, second).along_features() if not each.cycles)

    found = np.array([p_value(seed) for seed in range(200)])
    assert 0.01 < np.mean(found < 0.2) < 0.25


def test_a_window_reaches_across_the_ends_of_an_angle():
    rng = np.random.default_rng(0)
    data, model = rng.uniform(-np.pi, np.pi, (2, 20_000, 1))
    data[:500] = rng.vonmises(np.pi, 50, (500, 1))
    samples = [Events(each, np.ones(len(each))) for each in (data, model)]
    halved, whole = (next(Comparison(*samples, angles).along_features()) for angles in ((), [0]))
    assert whole.ranges[0] == pytest.approx((2.95, -2.95), abs=0.15)
    assert whole.significance > 1.2 * halved.significance
    assert within(data[:500], whole).mean() > 0.7


def long_tail(rng, nature):
    mean, shape = (10, 1.5) if nature else (8, 2.0)
    true = rng.negative_binomial(shape, shape / (shape + mean), (30_000, 1))
    return true * 1.0, rng.binomial(true, 0.7) * 1.0


def gap(rng, nature):
    true = rng.normal(rng.choice([-5, 5], (6000, 1)), 0.5)
    true[: 60 * nature] = rng.normal(0, 0.3, (60 * nature, 1))
    return true, rng.normal(true, 0.2)


def corner(rng, nature):
    true = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 6000)
    true[: 60 * nature] = rng.normal([1.5, -1.5], 0.2, (60 * nature, 2))
    return true, rng.normal(true, 0.1)


@pytest.mark.parametrize("sample", [long_tail, gap, corner])
def test_a_thin_simulation_is_not_blamed_on_the_detector(sample):
    rng = np.random.default_rng(11)
    (gen, reco), (_, data) = sample(rng, nature=False), sample(rng, nature=True)
    with pytest.warns(
        UnfoldingWarning, match="misses an excess .* too few simulated events .* Simulate more"
    ):
        verdict = unfold(gen, reco, data).verdict
    assert not any("detector response" in each for each in verdict.warnings)
