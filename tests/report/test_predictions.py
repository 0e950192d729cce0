"""Predictions: their spectra, a χ² whose p-value means what it says, and adding them to a stored result."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot
from scipy import stats

import ran_hep
from ran_hep.events.samples import Listed
from ran_hep.problem.result import Weights
from ran_hep.report import binning
from ran_hep.report.predictions.agreement import Agreement
from ran_hep.report.predictions.comparison import binned_sums, counted
from ran_hep.report.predictions.hotelling import hotelling
from tests.conftest import full_card
from tests.helpers import read, toy, write
from tests.store.freeze import example


def assert_uniform(p_values):
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert abs(np.mean(np.array(p_values) < 0.05) - 0.05) < 3 * np.sqrt(0.05 / len(p_values))


def test_one_source_gives_hotellings_p_value_and_hartlaps_factor():
    rng, bins, replicas = np.random.default_rng(0), 8, 20
    covariance, difference = np.cov(rng.normal(size=(bins, replicas))), rng.normal(size=bins)
    raw = difference @ np.linalg.solve(covariance, difference)
    test = hotelling(difference, covariance, {"stat_data": (covariance, replicas)})
    assert test.chi2 == pytest.approx(raw * (replicas - bins - 2) / (replicas - 1))
    scaled = raw * (replicas - bins) / (bins * (replicas - 1))
    assert test.p_value == pytest.approx(stats.f.sf(scaled, bins, replicas - bins))
    assert hotelling(difference, covariance, {}).p_value == pytest.approx(stats.chi2.sf(raw, bins))


def test_several_sources_give_a_uniform_p_value_with_more_bins_than_any_has_replicas():
    rng, tests = np.random.default_rng(1), []
    falling = np.geomspace(1, 1e-3, 24)
    for _ in range(600):
        parts = {
            name: (np.cov(np.sqrt(each)[:, None] * rng.normal(size=(24, 22))), 22)
            for name, each in {"stat_data": falling, "prior": falling[::-1]}.items()
        }
        total = sum(each for each, _ in parts.values()) + 0.02 * np.eye(24)
        tests.append(hotelling(rng.normal(size=24) * np.sqrt(falling + falling[::-1] + 0.02), total, parts))
    assert not any(each.overloaded for each in tests)
    assert_uniform([each.p_value for each in tests])
    assert np.mean([stats.chi2.sf(each.raw, 24) < 0.05 for each in tests]) > 0.3


def counting_experiment(rng, replicas, *, shape, edges):
    """A perfect detector: the result is the data. The prediction is weighted, and cut from a fixed number."""

    def events(count):
        x = rng.normal(size=count)
        return {"x": x, "y": 0.8 * x + 0.6 * rng.normal(size=count)}, x > -1

    axes, (data, selected) = dict.fromkeys("xy", binning.axis(edges)), events(rng.poisson(1500))
    ones = np.ones(len(selected))
    varied = {"stat_data": rng.poisson(size=(len(ones), replicas)) * 1.0, "stat_mc": np.ones((len(ones), 2))}
    result = Weights(ones, ones, selected, varied)
    sums = binned_sums(result, list(axes.values()), list(data.values()))
    (columns, passes), weights = events(1000), rng.uniform(0.5, 1.5, 1000)
    weights *= 1500 / weights.sum()
    prediction = counted(
        Listed(columns, weights).where(passes), axes, None if shape else (1500, weights @ weights)
    )
    bins = np.split(np.arange(2 * len(edges) - 2), 2)
    return Agreement(sums, sums.nominal, prediction, shape).of(bins)


@pytest.mark.parametrize(
    ("shape", "replicas", "edges", "ndf", "joined"),
    [
        (True, 25, [-9, -0.5, 0, 0.5, 1, 9], 8, None),
        (False, 25, [-9, -0.5, 0, 0.5, 1, 9], 9, None),
        (True, 8, [-9, *np.arange(-0.75, 1.6, 0.125), 9], None, "few replicas"),
    ],
)
def test_a_true_prediction_has_a_uniform_p_value(shape, replicas, edges, ndf, joined):
    rng = np.random.default_rng(2)
    found = [counting_experiment(rng, replicas, shape=shape, edges=np.array(edges)) for _ in range(120)]
    assert {each["joined"] for each in found} == {joined}
    assert ndf is None or {each["ndf"] for each in found} == {ndf}
    assert all(bool(each["needs"]) == bool(joined) for each in found)
    assert_uniform([each["p_value"] for each in found])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Nature has 4000 events in 2 fb^-1, and so 2 pb."""
    folder = tmp_path_factory.mktemp("predictions")
    true, false = (
        write(folder / f"{seed}.root", {k: v for k, v in toy(seed, 8000, shift).items() if "reco" not in k})
        for seed, shift in ((10, 0.3), (11, -0.3))
    )
    return {
        "true": {"files": str(true), "cross_section": 2},
        "too large": {"files": str(true), "cross_section": 2, "sum_of_weights": 8000 / 1.5},
        "by_events": {"files": str(true), "events": 4000},
        "shape": str(true),
        "false": str(false),
    }


@pytest.fixture(scope="module")
def compared(toys, samples, tmp_path_factory):
    return ran_hep.run(full_card(toys) | {"predictions": samples}, tmp_path_factory.mktemp("with") / "out")


def histograms(folder):
    with uproot.open(folder / "histograms.root") as file:
        return {
            key: (each.values(flow=True), each.variances(flow=True), each.title, each.axis(0).edges())
            for key, each in file.items(cycle=False, filter_classname="TH*")
        }


def test_predictions_are_selected_scaled_and_judged_and_never_reach_the_fit(compared, full, samples):
    assert np.array_equal(compared.weights, full.weights)
    assert compared.verdict.status == full.verdict.status
    found, made = compared.summary["predictions"], histograms(compared.folder)
    assert [list(each) for each in found.values()] == [["x", "y", "all"]] * 5
    assert min(found[name]["all"]["p_value"] for name in ("true", "shape")) > 0.01
    assert max(found[name]["all"]["p_value"] for name in ("too large", "false")) < 1e-4
    assert found["by_events"] == found["true"]
    assert (found["true"]["x"]["normalised"], found["shape"]["x"]["normalised"]) == ("yield", "shape")
    events = read(samples["shape"], "events")
    weights = events["weight"] * (events["gen_x"] > -1) * 4000 / events["weight"].sum()
    for column, power in enumerate((1, 2)):
        expected = np.histogram(events["gen_y"], [-3, -1, 0, 0.5, 3], weights=weights**power)[0]
        np.testing.assert_allclose(made["gen/y/predictions/true"][column][1:-1], expected)
    assert made["gen/y/predictions/shape"][0].sum() == pytest.approx(made["gen/y/unfolded"][0].sum())
    assert made["gen/x/xsec/predictions/true"][0].sum() * 0.5 * 2000 == pytest.approx(
        made["gen/x/predictions/true"][0][1:-1].sum()
    )
    assert "gen/s/predictions/too_large" in made


def test_the_chi2_is_that_of_the_stored_covariance(compared):
    made = histograms(compared.folder)
    own, (other, squares, *_) = made["gen/y/unfolded"][0][1:-1], made["gen/y/predictions/true"]
    other, squares = other[1:-1], squares[1:-1]
    # The cross-section fixes the sum of the 8000 weights, which are uniform between 0.25 and 0.75.
    shares, all_squares = other / 4000, 8000 * (0.25 + 0.25 / 12)
    fixed = all_squares * np.outer(shares, shares) - np.outer(squares, shares) - np.outer(shares, squares)
    covariance = made["gen/y/covariance_total"][0][1:-1, 1:-1] + np.diag(squares) + fixed
    entry = compared.summary["predictions"]["true"]["y"]
    assert entry["ndf"] == 4
    assert entry["chi2_raw"] == pytest.approx((own - other) @ np.linalg.solve(covariance, own - other), 1e-2)


def test_adding_them_later_gives_the_same_result(compared, full, samples, tmp_path):
    folder = shutil.copytree(full.folder, tmp_path / "out")
    ran_hep.compare(folder, {"true": samples["false"]})
    found = ran_hep.compare(folder, samples, overwrite=True)
    for name, entries in compared.summary["predictions"].items():
        for key, entry in entries.items():
            assert found[name][key]["ndf"] == entry["ndf"]
            assert found[name][key]["chi2"] == pytest.approx(entry["chi2"], rel=1e-3)
    summary = json.loads((folder / "summary.json").read_text())
    assert sorted(summary["diagnostics"]["warnings"]) == sorted(compared.verdict.warnings)
    for key in "card", "cut_flow", "inputs":
        assert summary[key] == compared.summary[key]
    later, at_once = histograms(folder), histograms(compared.folder)
    assert later.keys() == at_once.keys()
    for key, (values, variances, title, edges) in at_once.items():
        np.testing.assert_allclose([values, variances], later[key][:2], rtol=1e-5, atol=1e-9)
        assert (title, list(edges)) == (later[key][2], list(later[key][3]))
    assert "too large" in (folder / "report.html").read_text()


def content(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_refused_prediction_leaves_the_result_as_it_was(cli, compared, samples, tmp_path):
    folder = shutil.copytree(compared.folder, tmp_path / "out")
    before, events = content(folder), toy(0, 100)
    cases = {
        "has a prediction of that name": [samples["false"], "--name", "true"],
        "already called 'too_large'": [samples["false"], "--name", "too_large"],
        "predictions.half: ": [write(tmp_path / "half.root", {"gen_x": events["gen_x"]})],
        "keeps 0 of 100": [write(tmp_path / "low.root", events | {"gen_x": events["gen_x"] - 9})],
        "Keep one": [samples["false"], "--events", 5, "--cross-section", 5],
        "Give its files": [],
    }
    for message, arguments in cases.items():
        done = cli("compare", folder, *arguments)
        assert (done.code, message in done.err) == (2, True), done.err
    assert content(folder) == before


def test_a_result_of_format_1_takes_one_and_says_what_its_replicas_allow(cli, samples, tmp_path):
    folder = shutil.copytree(example(1) / "result", tmp_path / "out")
    done = cli("compare", folder, samples["shape"], "--name", "Sherpa 3")
    assert done.code == 0, done.err
    assert "Sherpa 3" in done.out
    said = json.loads((folder / "summary.json").read_text())["diagnostics"]["warnings"][-1]
    assert "the replicas are too few for the bins" in said
    assert "{bootstrap: 10}" in said
    assert "gen/x/predictions/Sherpa_3" in histograms(folder)


def test_without_a_bootstrap_there_is_no_p_value_and_a_shared_file_is_named(plain, toys):
    done = ran_hep.run(plain | {"predictions": {"own": str(toys / "sim_0.root")}})
    assert {each["p_value"] for each in done.summary["predictions"]["own"].values()} == {None}
    said = " ".join(done.verdict.warnings)
    assert "predictions.own: there is no bootstrap" in said
    assert "shares a file with the simulation" in said


def test_a_cross_section_needs_a_luminosity(plain, samples):
    with pytest.raises(ran_hep.InputError, match=r"predictions.true: a cross_section needs .*luminosity"):
        ran_hep.check(plain | {"normalise": "data", "predictions": samples})
