import hist
import numpy as np
import pytest

import ran_hep
from analysis.cases import gaussian
from analysis.nuisances import measured_twice, width
from ran_hep.problem.result import Weights
from tests.helpers import QUICK, read, save, toy, write

CASE = gaussian(2, 8000)
GEN = CASE.gen[:, 0]
EDGES = [-2, -0.7, 0, 0.7, 2]


def unfold(case=CASE, **options):
    return ran_hep.unfold(case.gen, case.reco, case.data, training=QUICK, **options)


def errors(result, *sources):
    found = ran_hep.histogram(result, GEN, bins=EDGES).covariance
    return np.sqrt(np.diag(sum(found[source] for source in sources)))


def mean(result, source=None, values=GEN):
    return np.average(values, weights=result.weights if source is None else result.variations[source])


def test_covariances_by_hand():
    varied = {
        "stat_data": np.array([[1.0, 3.0], [1.0, 1.0], [2.0, 0.0], [9.0, 9.0]]),
        "x_up": np.array([2.0, 1, 1, 9]),
        "x_down": np.array([1.0, 1, 0, 9]),
    }
    weights = Weights(np.ones(4), np.array([1.0, 2, 3, 4]), np.array([True, True, True, False]), varied)
    values = [0.5, 0.5, 1.5, 1.5]
    found, covariance = ran_hep.histogram(weights, values, bins=(2, 0, 2))
    assert found.values().tolist() == [3, 3]
    assert {name: each.tolist() for name, each in covariance.items()} == {
        "sumw2": [[5, 0], [0, 9]],
        "stat_data": [[2, -6], [-6, 18]],
        "x": [[0.5, 0], [0, 4.5]],
        "total": [[7.5, -6], [-6, 31.5]],
    }
    assert found.variances().tolist() == [7.5, 31.5]
    across = ran_hep.covariance(weights, (values, (2, 0, 2)), (values, [0, 2]))["total"]
    assert across[2].tolist() == [1.5, 25.5, 27]


def test_histograms_from_a_folder_in_two_dimensions(full):
    found, covariance = ran_hep.histogram(
        full.folder, "x", "abs(y)", bins=(8, -1, 3), y_bins=hist.axis.Regular(3, 0, 9)
    )
    alone, own = ran_hep.histogram(full, "x", bins=(8, -1, 3))
    assert found.shape == (8, 3)
    np.testing.assert_allclose(found.values().sum(1), alone.values())
    np.testing.assert_allclose(covariance["total"].reshape(8, 3, 8, 3).sum((1, 3)), own["total"], atol=1e-6)
    assert set(own) == {"stat_data", "stat_mc", "training", "prior", "shift", "more_noise", "total"}
    with pytest.raises(ran_hep.InputError, match="no quantity 'z'"):
        ran_hep.histogram(full.folder, "z")


def test_claimed_errors_match_the_spread_of_pseudo_experiments():
    def spectrum(seed):
        case = gaussian(seed, 2000)
        return ran_hep.histogram(unfold(case, seed=seed, bootstrap=20, ensemble=4), case.gen, bins=EDGES).hist

    spectra = [spectrum(seed) for seed in range(30)]
    claimed = np.mean([each.variances() for each in spectra])
    assert 0.75 < np.sqrt(claimed / np.var([each.values() for each in spectra], axis=0, ddof=1).mean()) < 1.3


def test_fast_replicas_agree_with_retrained_ones():
    fast, slow = (unfold(bootstrap=12, ensemble=2, retrain=retrain) for retrain in (False, True))
    bins = np.digitize(GEN, EDGES) == np.arange(1, len(EDGES))[:, None]
    for source in "stat_data", "stat_mc":
        # A retrained replica also refits the prior, and now and then takes its noise for a signal.
        apart = np.abs(bins @ (fast.variations[source] - slow.variations[source]))
        assert np.median(apart / errors(fast, source)[:, None]) < 0.3  # unrelated replicas would give 0.95
    assert np.array_equal(fast.weights, unfold().weights)
    assert slow.variations["training"].shape == (8000, 2)


def test_with_a_fixed_prior_fast_and_retrained_errors_are_the_same():
    options = {"training": QUICK | {"ridge": 20}, "bootstrap": 12, "ensemble": 0}
    fast, slow = (ran_hep.unfold(CASE.gen, CASE.reco, CASE.data, retrain=x, **options) for x in (False, True))
    for source in "stat_data", "stat_mc":
        np.testing.assert_allclose(errors(fast, source), errors(slow, source), rtol=0.2)


def test_a_shifted_response_shifts_the_result_back():
    result = unfold(variations={"scale": CASE.reco + 0.1, "prior": ran_hep.Varied(weights=np.exp(0.3 * GEN))})
    assert mean(result, "scale") - mean(result) == pytest.approx(-0.1, abs=0.01)
    assert mean(result, "prior") == pytest.approx(mean(result), abs=0.01)


def test_variations_in_a_card(plain, tmp_path):
    other = toy(7, 6000, -0.2)  # as far from its result as the nominal simulation is from its own
    other["reco_x"] += 0.2
    variations = {
        "generator": {"files": write(tmp_path / "other.root", other)},
        "scale": {"reco": {"x": "x - 0.1"}},
        "prior": {"weight": "weight * exp(0.2 * y)"},
    }
    done = ran_hep.run(plain | {"uncertainties": {"variations": variations}}, tmp_path / "out")
    stored, x = (
        read(tmp_path / "out" / "weights.root"),
        read(tmp_path / "out" / "features.root", "features")["gen_x"],
    )
    nominal = np.average(x, weights=done.own_weights * done.weights)
    shifts = [
        np.average(x, weights=done.own_weights * stored[f"ran_weight_{name}"]) - nominal
        for name in variations
    ]
    assert shifts == pytest.approx([-0.2, 0.1, 0], abs=0.025)


def test_a_background_yield_moves_the_yield(full):
    lost = (full.own_weights * (full.weights - full.variations["more_noise"]))[full.selected].sum()
    assert lost == pytest.approx(200, rel=0.25)


def test_a_nuisance_that_the_data_cannot_tell_keeps_its_prior():
    with pytest.warns(ran_hep.UnfoldingWarning, match="only its prior holds it"):
        result = unfold(nuisances={"scale": ran_hep.Varied(CASE.reco + 0.05, prior=2.0)})
    strength = result.nuisances["scale"]
    assert (strength.value, strength.error) == pytest.approx((0, 2), abs=0.3)
    assert mean(result, "scale") - mean(result) == pytest.approx(-0.1, abs=0.02)


def test_a_resolution_that_two_measurements_reveal_is_fitted():
    case, varied = measured_twice(0, 40_000)
    fitted = unfold(case, nuisances={"resolution": varied})
    strength = fitted.nuisances["resolution"]
    assert strength.constrained
    assert abs(strength.value - 1) < 2 * strength.error < 0.1
    assert width(case, fitted) == pytest.approx(1, abs=0.01)
    assert unfold(case).verdict.status == "failed"


def test_closure_finds_the_bias_of_a_stiff_fit():
    def bias(ridge):
        result = ran_hep.unfold(
            CASE.gen,
            CASE.reco,
            CASE.data,
            training=QUICK | {"ridge": ridge},
            closure=True,
            stress={"own": np.exp(GEN / 3)},
        )
        assert result.closure_tests == ("like_data", "tilt", "bump", "own")
        return np.average(GEN, weights=result.variations["closure"][:, 3]) - mean(result)

    assert abs(bias(None)) < 0.02
    assert bias(1000) < -0.1


def test_the_closure_command_needs_no_truth(plain, cli, tmp_path):
    done = cli("closure", save(tmp_path / "card.json", plain), "--output", tmp_path / "out")
    assert done.code == 0
    assert "like_data" in done.out
    assert read(tmp_path / "out" / "weights.root")["ran_weight_closure"].shape == (5000, 3)
