"""Quantities that an event may lack, from the card to every output."""

import awkward as ak
import numpy as np
import pytest
import yaml
from coffea.nanoevents import BaseSchema

import ran_hep
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse, with_optional
from tests.coffea.test_coffea import run
from tests.helpers import QUICK, card, read, toy, write

SECOND = {"x": {}, "b": {"optional": True, "bins": [4, -4, 4]}}


def events(seed, count, rate):
    """`b` is absent as -999, `nan` as NaN and `list` as an empty list. One event in 20 migrates."""
    made, rng = toy(seed, count), np.random.default_rng(seed + 10)
    there = rng.random(count) < rate
    for level, has in {"gen": there, "reco": there ^ (rng.random(count) < 0.05)}.items():
        y = made[f"{level}_y"]
        made |= {f"{level}_b": np.where(has, y, -999), f"{level}_nan": np.where(has, y, np.nan)}
        made[f"{level}_list"] = ak.unflatten(y[has], has.astype(int))
    return made


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("optional")
    return write(folder / "sim.root", events(0, 4000, 0.4)), write(folder / "data.root", events(1, 4000, 0.6))


@pytest.fixture(scope="module")
def done(files):
    varied = {"bootstrap": 10, "ensemble": 0, "variations": {"scale": {"reco": {"b": "1.01 * b"}}}}
    content = card(*files, truth=files[1], observables=SECOND, uncertainties=varied)
    return ran_hep.run(content, files[0].with_name("out"))


def test_the_rate_is_unfolded_and_no_filler_is_shown(done, files):
    rates = done.summary["presence"]["b"]["particle"]
    assert rates["generation"]["rate"] == pytest.approx(0.4, abs=0.03)
    assert rates["unfolded"]["rate"] == pytest.approx(rates["truth"]["rate"], abs=0.02)
    assert 0.004 < rates["unfolded"]["error"] < 0.025
    assert rates["unfolded"]["errors"]["scale"] < 0.003
    stored = read(done.folder / "features.root", "features")["gen_b"]
    assert np.array_equal(stored, read(files[0], "events")["gen_nan"], equal_nan=True)
    share = ran_hep.histogram(done, "b").hist.sum(flow=True).value / done.fiducial_yield
    counts = ran_hep.histogram(done, "present(b)", bins=(2, 0, 2)).hist.values()
    assert [share, counts[1] / counts.sum()] == pytest.approx([rates["unfolded"]["rate"]] * 2)
    assert done.summary["metrics"]["particle"]["quantities"]["b"]["ndf"] == 4
    assert "Present at particle level" in (done.folder / "report.html").read_text()
    assert done.verdict.status != "failed"


def test_apply_load_and_exports(done, files, tmp_path):
    np.testing.assert_allclose(ran_hep.apply(done.folder, files[0]), done.weights, rtol=1e-3)
    gen = read(files[0], "events")
    found = ran_hep.load(done.folder)({"x": gen["gen_x"], "b": gen["gen_b"]})
    np.testing.assert_allclose(found, done.weights, rtol=1e-3)
    ran_hep.export(done.folder, tmp_path / "hepdata")
    table = yaml.safe_load((tmp_path / "hepdata/submission/presence.yaml").read_text())
    rate = done.summary["presence"]["b"]["particle"]["unfolded"]["rate"]
    assert table["dependent_variables"][0]["values"][0]["value"] == pytest.approx(rate)
    ran_hep.write_observables(files[0], tmp_path / "flat.root", card={"observables": {"b": SECOND["b"]}})
    flat = read(tmp_path / "flat.root", "jets")
    assert flat["gen_pass"].all()
    assert np.array_equal(flat["gen_b"], gen["gen_nan"], equal_nan=True)


@pytest.mark.parametrize("text", ["list[0]", "nan", "(2 * b) / 2"])
def test_coffea_agrees_for_every_kind_of_absence(done, files, text):
    observables = {"x": {}, "b": {"gen": text, "reco": text, "optional": True}}
    instance = ran_hep.coffea.Observables(observables, auxiliary=[])
    arrays = instance.arrays(
        run({"simulation": files[:1], "data": files[1:]}, instance, BaseSchema, "events")
    )
    assert np.array_equal(arrays["gen"][:, 1], read(files[0], "events")["gen_nan"], equal_nan=True)
    if text == "nan":
        assert np.array_equal(ran_hep.unfold(**arrays, training=QUICK).weights, done.weights)


@pytest.mark.parametrize(
    ("cut", "kept"),
    [
        ("b < 2", [0, 0, 1, 0]),
        ("!present(b) || `b` < 2", [1, 1, 1, 0]),
        ("b == -999", [1, np.nan, 0, 0]),
        ("isnan(b)", [0, 1, 0, 0]),
    ],
)
def test_an_absent_value_fails_comparisons(cut, kept):
    found = evaluate(parse(with_optional(cut, ["b"])), lambda _: [-999, np.nan, 1, 3], 4)
    assert np.array_equal(found.to_list(), kept, equal_nan=True)


@pytest.mark.parametrize("name", ["b", "nan"])
def test_a_cut_on_an_optional_quantity(files, name):
    content = card(*files, observables={name: {"optional": True}}, selection=f"{name} < 1")
    flow = ran_hep.check(content).cut_flow["simulation"]
    assert (flow["gen_exists"], flow["not_finite"]) == (4000, 0)
    assert flow["gen_selected"] == (read(files[0], "events")["gen_nan"] < 1).sum()


def test_a_column_that_is_not_optional_is_named(files):
    with pytest.raises(ran_hep.InputError, match=r"'second'.*optional"):
        ran_hep.check(card(*files, observables={"x": {}, "second": "nan"}))
    for text in "b", "list[0]":
        warnings = ran_hep.check(card(*files, observables={"x": {}, "second": text})).warnings
        assert any("'second'" in each and "optional" in each for each in warnings)
    cut = card(*files, observables={"x": {}, "second": "list[0]"}, selection="len(list) > 0")
    assert not ran_hep.check(cut).warnings
