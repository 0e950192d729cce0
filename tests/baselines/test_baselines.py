import numpy as np
import pytest

import ran_hep
from ran_hep.baselines.ibu import bayes_iterations
from tests.arrays import CASE, unfold
from tests.helpers import QUICK


def test_one_bayes_iteration_by_hand():
    joint, generated = np.array([[6.0, 2.0], [2.0, 6.0]]), np.array([10.0, 16.0])
    unfolded = bayes_iterations(joint, generated, np.zeros(2), np.array([12.0, 4.0]), 1)
    assert unfolded == pytest.approx([(9 + 1) / 0.8, (3 + 3) / 0.5])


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
