"""Backgrounds, acceptance, efficiency, signed weights and cross-sections, on Gaussians."""

import numpy as np
import pytest

import ran_hep
from analysis.cases import gaussian, scaled_w1
from tests.helpers import QUICK, card, detector_only, read, toy, write

N = 30_000
CASE = gaussian(1, N)
GEN, RECO, DATA, TRUTH = (each[:, 0] for each in (CASE.gen, CASE.reco, CASE.data, CASE.truth))
RNG = np.random.default_rng(5)


def unfold(gen=GEN, reco=RECO, data=DATA, **options):
    return ran_hep.unfold(gen, reco, data, training=QUICK, **options)


def distance(result, gen=GEN, truth=TRUTH):
    return scaled_w1(gen[result.selected], (result.weights * result.own_weights)[result.selected], truth)


@pytest.mark.parametrize("method", ["ran", "moments", "ibu"])
def test_a_background_is_subtracted(method):
    inside, model = np.random.default_rng(0).normal(2, 0.5, (2, 3000))
    mixed = np.append(DATA, inside)
    result = unfold(
        data=mixed, backgrounds={"peak": ran_hep.Background(model[:2000], events=3000)}, method=method
    )
    assert distance(result) < 0.04
    assert distance(unfold(data=mixed, method=method)) > 0.12


def test_cuts_at_both_levels_give_the_fiducial_yield():
    result = unfold(data=DATA[DATA > 0.3], gen_pass=GEN > 0.3, reco_pass=RECO > 0.3, normalise="data")
    assert result.fiducial_yield == pytest.approx(np.sum(TRUTH > 0.3), rel=0.02)
    assert distance(result, truth=TRUTH[TRUTH > 0.3]) < 0.03
    assert result.weights[RECO > 0.3].sum() == pytest.approx(np.sum(DATA > 0.3))
    assert (result.weights[(GEN <= 0.3) & (RECO <= 0.3)] == 1).all()
    assert result.weights[(GEN <= 0.3) & (RECO > 0.3)].std() > 0.02


def test_a_falling_efficiency_is_corrected_and_fillers_change_nothing():
    seen, measured = (
        np.random.default_rng(i).random(N) < np.interp(x, [-2, 2], [1, 0.4])
        for i, x in enumerate((GEN, TRUTH))
    )
    results = [
        unfold(reco=np.where(seen, RECO, filler), data=DATA[measured], reco_pass=seen, normalise="data")
        for filler in (-999, np.nan)
    ]
    assert results[0].fiducial_yield == pytest.approx(N, rel=0.02)
    assert distance(results[0]) < 0.02
    assert np.array_equal(results[0].weights, results[1].weights)


@pytest.mark.parametrize("filler", [np.nan, -999.0, 0.0])
def test_fakes_without_features_keep_their_own_weight(filler):
    fakes, in_data = np.random.default_rng(0).normal(-1, 1, (2, 3000))
    real = np.arange(N + 3000) < N
    gen = np.append(GEN, np.full(3000, filler))
    result = unfold(gen, np.append(RECO, fakes), np.append(DATA, in_data), gen_pass=real)
    assert (result.weights[~real] == 1).all()
    assert distance(result, gen) < 0.025


def test_low_efficiency_is_pointed_out():
    with pytest.warns(ran_hep.UnfoldingWarning, match="simulation's guess"):
        unfold(data=DATA[DATA > 0], reco_pass=RECO > 0)


def test_negative_weights_that_cancel_in_one_region():
    extra = np.random.default_rng(0).normal(1, 0.4, 12_000)
    gen, reco = np.append(GEN, extra), np.append(RECO, extra + RNG.normal(0, 0.5, 12_000))
    result = unfold(gen, reco, weights=np.append(np.ones(N), np.resize([1, -1], 12_000)))
    assert distance(result, gen) < 0.025


def test_weights_that_span_orders_of_magnitude_or_are_zero():
    gen = np.random.default_rng(0).uniform(-5, 5, N)
    weights = np.exp(-(gen**2) / 2) * (np.arange(N) % 10 > 0)
    assert distance(unfold(gen, gen + RNG.normal(0, 0.5, N), weights=weights), gen) < 0.025


def test_split_or_scaled_events_give_the_same_result():
    nominal = unfold().weights
    scaled = unfold(weights=np.full(N, 1e-12), data_weights=np.full(N, 1e9))
    assert scaled_w1(GEN, scaled.weights, GEN, nominal) < 1e-4
    split = unfold(np.tile(GEN, 2), np.tile(RECO, 2), weights=np.full(2 * N, 0.5))
    assert scaled_w1(GEN, split.weights[:N], GEN, nominal) < 0.004


def test_slices_are_weighted_by_their_cross_sections(tmp_path):
    events = toy(0, 16_000)
    high = events["gen_x"] > 0
    kept = ~high & (np.arange(16_000) % 4 == 0)
    slices = [
        {
            "files": write(tmp_path / f"{name}.root", {k: v[rows] for k, v in events.items()}),
            "cross_section": 3,
        }
        for name, rows in {"low": kept, "high": high}.items()
    ]
    nature = toy(1, 10_000, 0.2)
    content = card(
        slices, write(tmp_path / "data.root", detector_only(nature)), luminosity=2, normalise="data"
    )
    done = ran_hep.run(content, tmp_path / "out")
    own = read(tmp_path / "out" / "weights.root")["ran_own_weight"]
    assert [own[: kept.sum()].sum(), own[kept.sum() :].sum()] == pytest.approx([6000, 6000])
    assert done.summary["fiducial"]["cross_section_pb"] == pytest.approx(5)
    assert distance(done, np.append(events["gen_x"][kept], events["gen_x"][high]), nature["gen_x"]) < 0.04
