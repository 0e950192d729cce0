"""Quantities that nobody listed come out right, and stay usable in what is stored."""

import re
import warnings

import numpy as np
import pytest

import ran_hep
from analysis import derived as problems
from ran_hep import constants
from tests.arrays import CASE, unfold
from tests.helpers import QUICK, card, write

EDGES = [-30, -0.5, -0.1, 0.1, 0.5, 30]


def triple(events):
    return events[:, 0] * events[:, 1] * events[:, 3]


@pytest.fixture(scope="module")
def case():
    draw = problems.accepted(problems.gaussians(4), lambda z: 1 + 0.3 * np.tanh(4 * triple(z)), 1.3)
    return problems.posed(draw, problems.smeared(0.1), {}, 0, 20_000, truth_events=400_000)


def pulls(result, values, truth, edges):
    spectrum, covariance = ran_hep.histogram(result, values, bins=edges)
    expected = np.histogram(truth, edges)[0] * len(values) / len(truth)
    return np.abs(spectrum.values() - expected) / np.sqrt(np.diag(covariance["total"]))


def test_a_product_is_right_with_the_adversary_and_warned_of_without(case, tmp_path):
    arrays = case.gen, case.reco, case.data
    with warnings.catch_warnings():
        warnings.simplefilter("error", ran_hep.UnfoldingWarning)
        result = ran_hep.unfold(*arrays, training=QUICK, bootstrap=30, ensemble=0)
        assert pulls(result, triple(case.gen), triple(case.truth), EDGES).max() < 2.5
    ran_hep.save(result, tmp_path / "model")
    assert ran_hep.load(tmp_path / "model")(case.gen) == pytest.approx(result.weights, rel=1e-5)
    plain = ran_hep.unfold(*arrays, training=QUICK | {"rounds": 0}, bootstrap=30, ensemble=0)
    with pytest.warns(ran_hep.UnfoldingWarning, match="have corrected"):
        assert pulls(plain, triple(case.gen), triple(case.truth), EDGES).max() > 4


def test_what_is_left_after_the_last_round_is_named(monkeypatch):
    monkeypatch.setattr(constants, "MOST_FINDINGS", 1)

    def density(z):
        return 1 + 0.45 * np.tanh(5 * triple(z)) + 0.45 * np.tanh(5 * z[:, 2] * z[:, 4] * z[:, 5])

    draw = problems.accepted(problems.gaussians(6), density, 1.9)
    case = problems.posed(draw, problems.smeared(0.1), {}, 0, 10_000, truth_events=0)
    result = ran_hep.unfold(
        case.gen, case.reco, case.data, training=QUICK | {"rounds": 1}, names=list("abcdef")
    )
    (warning,) = (each for each in result.verdict.warnings if "adversary" in each)
    assert re.search(r"still finds [\d.]+σ in a (product of|box in) .*'[a-f]'", warning)
    assert result.verdict.status == "failed"


def test_a_resonance_through_a_card_with_vectors_apply_and_the_release(tmp_path):
    measurement = problems.MEASUREMENTS["resonance"]
    case = measurement.draw(0, 8000, truth_events=300_000)
    names = ["pt1", "eta1", "phi1", "pt2", "eta2", "phi2"]

    def branches(level, events):
        return {f"{level}_{name}": values for name, values in zip(names, events.T, strict=True)}

    simulation = write(tmp_path / "simulation.root", branches("gen", case.gen) | branches("reco", case.reco))
    content = card(simulation, write(tmp_path / "data.root", branches("reco", case.data))) | {
        "observables": names,
        "auxiliary": [],
        "vectors": {"first": names[:3], "second": names[3:]},
        "uncertainties": {"bootstrap": 20, "ensemble": 0},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "MOST_KNOTS", 40)
        result = ran_hep.run(content, tmp_path / "out")
    mass, edges = measurement.quantity(case.gen), [80, 120, 140, 160, 200, 400]
    ran_hep.export(tmp_path / "out", tmp_path / "release.h5")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ran_hep.UnfoldingWarning)
        assert pulls(result, mass, measurement.quantity(case.truth), edges).max() < 2.5
        assert ran_hep.representable(tmp_path / "release.h5", mass, bins=edges).values().min() > 0.9
    peak = np.abs(mass - 150) < 5
    assert result.weights[peak].mean() > 1.1
    applied = ran_hep.apply(tmp_path / "out", [simulation])
    assert applied == pytest.approx(result.weights, rel=1e-4)


def test_regularisation_trades_noise_for_the_priors_error():
    noise, unseen = [], []
    inside = np.abs(CASE.gen[:, 0] - 0.3) < 0.2
    for strength in 0.1, 1, 10:
        result = unfold(training=QUICK | {"regularisation": strength}, bootstrap=30, ensemble=0)
        noise.append(np.std(inside @ result.variations["stat_data"]))
        unseen.append(np.std(inside @ result.variations["prior"]))
    assert noise[0] > 1.3 * noise[1] > 1.3**2 * noise[2]
    assert unseen[0] < unseen[1] < unseen[2]


@pytest.mark.parametrize("values", [(-1, 1), (0, 1e6)])
def test_a_feature_with_two_values(values):
    rng = np.random.default_rng(0)
    gen, nature = rng.random((2, 5000)) < [[0.5], [0.65]]
    reco, data = (each ^ (rng.random(5000) < 0.3) for each in (gen, nature))
    result = ran_hep.unfold(*(np.take(values, 1 * each) for each in (gen, reco, data)))
    assert np.average(gen, weights=result.weights) == pytest.approx(0.65, abs=0.06)


def test_a_simulation_with_long_tails_does_not_spoil_the_error_of_a_yield():
    rng = np.random.default_rng(1)
    gen, nature = 0.3 + 1.25 * rng.standard_cauchy(15_000), rng.normal(0, 2, 10_000)
    passes, kept = (rng.random(len(each)) < 0.65 + 0.035 * each for each in (gen, nature))
    data = rng.normal(nature, 0.2)[kept]
    result = unfold(gen, rng.normal(gen, 0.2), data, reco_pass=passes, normalise="data", bootstrap=30)
    spectrum, covariance = ran_hep.histogram(result, gen, bins=[-4.0, 4.0])
    assert spectrum.values()[0] == pytest.approx(np.sum(np.abs(nature) < 4), rel=0.04)
    assert covariance["total"][0, 0] ** 0.5 / spectrum.values()[0] == pytest.approx(0.014, abs=0.005)
    assert result.verdict.status == "good"
