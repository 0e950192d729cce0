"""Optional features and lists of particles."""

import awkward as ak
import numpy as np
import pytest

import ran_hep
from analysis import problems
from ran_hep.fit.model import Model
from ran_hep.problem.sums import SUM_NAMES, of_lists
from tests.helpers import QUICK


def test_a_second_jet_has_its_rate_and_its_spectrum():
    case = problems.jets(0, 20_000, truth_events=400_000)
    options = {"training": QUICK, "names": ["pt1", "pt2", "eta2"], "optional": ["pt2", 2]}
    result = ran_hep.unfold(case.gen, case.reco, case.data, **options)
    has, truth = case.gen[:, 1] > 0, case.truth[case.truth[:, 1] > 0]
    rate = len(truth) / len(case.truth)
    assert has.mean() < 0.9 * rate
    assert np.average(has, weights=result.weights) == pytest.approx(rate, rel=0.025)
    assert np.average(case.gen[has, 1], weights=result.weights[has]) == pytest.approx(
        truth[:, 1].mean(), rel=0.015
    )
    assert result.verdict.status == "good"

    model = Model.restore(*result.model.describe())
    assert model.optional == ("pt2", "eta2")
    assert model.low[1] >= 30
    assert model(np.where(case.gen == -999, np.nan, case.gen)) == pytest.approx(result.weights, rel=1e-5)
    assert not model.outside(case.gen).any()


def test_missing_values_name_their_column_and_the_remedy():
    case = problems.jets(0, 500, filler=np.nan, truth_events=0)
    with pytest.raises(ran_hep.InputError, match=r"in 'eta2'.*'optional'"):
        ran_hep.unfold(case.gen, case.reco, case.data, names=["pt1", "pt2", "eta2"], optional=[1])
    with pytest.raises(ran_hep.InputError, match="optional: 3 is no column"):
        ran_hep.unfold(case.gen, case.reco, case.data, optional=[3])


def events(rng, count, charged):
    """Lists at both levels. The detector loses neutral particles, so the seen p_T depends on their share."""
    sizes = rng.poisson(12, count)
    share = np.repeat(rng.beta(8 * charged, 8 * (1 - charged), count), sizes)
    fields = {"pt": rng.exponential(1, len(share)), "eta": rng.normal(0, 1, len(share))}
    fields |= {"phi": rng.uniform(-3, 3, len(share)), "charge": 1.0 * (rng.random(len(share)) < share)}
    gen = ak.unflatten(ak.zip(fields), sizes)
    reco = gen[ak.unflatten((fields["charge"] > 0) | (rng.random(len(share)) < 0.6), sizes)]
    return gen, reco


def total(lists):
    return np.asarray(ak.sum(lists.pt, axis=1))


def test_sums_ignore_order_and_padding():
    gen, _ = events(np.random.default_rng(0), 50, 0.5)
    sums = of_lists(gen, "gen")
    assert sums.shape == (50, len(SUM_NAMES))
    assert of_lists(ak.pad_none(gen[:, ::-1], 40), "gen") == pytest.approx(sums)
    assert np.isfinite(of_lists(gen[:, :0], "gen")).all()
    with pytest.raises(ran_hep.InputError, match="pt, eta, phi"):
        of_lists(gen[["pt", "eta"]], "gen")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ibu"},
        {"method": "moments", "bootstrap": 3},
        {"method": "omnifold", "training": {"omnifold": {"iterations": 1, "epochs": 1}}},
        {"training": QUICK | {"polish": False}},
        {"training": QUICK | {"rounds": 0}, "closure": True, "bootstrap": 3},
    ],
)
def test_every_method_takes_particles_with_cuts_and_signed_weights(options):
    rng = np.random.default_rng(2)
    (gen, reco), (_, data) = events(rng, 600, 0.5), events(rng, 600, 0.6)
    arrays = [total(each) for each in (gen, reco, data)]
    weights = np.where((rng.random(600) < 0.1) & ("omnifold" not in options.values()), -1, 1)
    cuts = {"gen_pass": arrays[0] > 7, "reco_pass": arrays[1] > 3, "weights": weights}
    result = ran_hep.unfold(*arrays, particles=(gen, reco, data), **cuts, **options)
    model, kept = Model.restore(*result.model.describe()), cuts["gen_pass"]
    assert model(arrays[0][kept], gen[kept]) == pytest.approx(result.weights[kept], rel=1e-4)


def test_particles_mend_a_response_that_one_feature_misses_and_hidden_covers_it():
    rng = np.random.default_rng(1)
    (gen, reco), (truth, data) = events(rng, 15_000, 0.5), events(rng, 15_000, 0.65)
    arrays, wanted = [total(each) for each in (gen, reco, data)], total(truth).mean()

    with_lists = ran_hep.unfold(*arrays, training=QUICK, particles=(gen, reco, data))
    assert np.average(arrays[0], weights=with_lists.weights) == pytest.approx(wanted, rel=0.012)
    model = Model.restore(*with_lists.model.describe())
    assert model(arrays[0], gen) == pytest.approx(with_lists.weights, rel=1e-4)
    assert model(arrays[0], gen[:, ::-1]) == pytest.approx(with_lists.weights, rel=1e-4)
    # The deep set has learnt what the response depends on: its outputs tell how much the detector loses.
    inputs = model.scaler(np.c_[arrays[0], of_lists(gen, "gen")])[:, : 1 + model.scaler.embedded]
    neutral = total(gen[gen.charge == 0])
    left = [np.linalg.lstsq(np.c_[x, np.ones(len(x))], neutral)[1] for x in (inputs, inputs[:, 0])]
    assert left[0] < 0.2 * left[1]
    with pytest.raises(ran_hep.InputError, match="trained with particles"):
        model(arrays[0])

    charged = total(gen[gen.charge > 0]) / (arrays[0] + 1e-9)
    hidden = {"charged": charged, "noise": rng.normal(size=len(charged))}
    with pytest.warns(ran_hep.UnfoldingWarning, match="'charged' moves"):
        blind = ran_hep.unfold(*arrays, training=QUICK, hidden=hidden)
    bias = np.average(arrays[0], weights=blind.weights) - wanted
    spread = np.std(arrays[0] @ blind.variations["hidden"] / len(charged), ddof=1)
    assert bias > 0.04 * wanted
    assert 0.2 * bias < spread < 2 * bias
    assert blind.hidden["noise"].impact < 1
