"""Quantities that the fit could not have corrected get a warning that names their bins; others get none."""

import shutil
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

import ran_hep
from ran_hep.report.binning import measurable_edges
from tests.helpers import DEMO, QUICK, card, read, toy, write
from tests.store.freeze import example

EDGES = [-30, -0.5, -0.1, 0, 0.1, 0.5, 30]
WORDS = "The fit could not have corrected "


def doubts(function, *arguments, **keys):
    """The places that a call's warnings name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keys)
    texts = (str(each.message) for each in caught if each.category is ran_hep.UnfoldingWarning)
    return [text.removeprefix(WORDS).partition(": ")[0] for text in texts if text.startswith(WORDS)]


def unfolded(gen, **keys):
    rng = np.random.default_rng(1)
    return ran_hep.unfold(gen, rng.normal(gen, 0.2), rng.normal(gen, 0.2), **keys)


@pytest.fixture(scope="module")
def gen():
    events = np.random.default_rng(0).normal(size=(6000, 4))
    events[:, 3] = np.round(events[:, 3])
    return events[np.argsort(events[:, :3].prod(1))]  # sorted, as a file of slices is


@pytest.fixture(scope="module")
def result(gen):
    return unfolded(gen, training=QUICK)


def test_a_product_of_three_features_is_named_in_all_its_bins(gen, result):
    product = gen[:, :3].prod(1)
    assert doubts(ran_hep.histogram, result, product, bins=EDGES) == ["'x' from -30 to 30"]
    assert doubts(ran_hep.histogram, result, gen[:, 0], product, y_bins=EDGES) == ["'y' from -30 to 30"]
    both = (gen[:, 0], 5), (product, EDGES)
    assert doubts(ran_hep.covariance, result, *both) == ["'histogram 2' from -30 to 30"]
    assert (ran_hep.representable(result, product, bins=EDGES).values()[1:-1] < 0.4).all()
    # Bins that are too empty to be judged by themselves do not hide it.
    assert doubts(ran_hep.histogram, result, product, bins=(1000, -0.1, 0.1)) == ["'x' from -0.1 to 0.1"]
    assert doubts(ran_hep.histogram, result, product, bins=[-99, 99]) == []


@pytest.mark.parametrize("bins", [None, 3, 1000, [-9, 0, 0.01, 3.4, 9]])
def test_no_function_of_one_listed_feature_is_doubted(gen, result, bins):
    x, count = gen[:, 0], gen[:, 3]
    for values in x, x / 1000, abs(x), np.log(abs(x)), np.cos(4 * x), x.astype(np.float32), count, count % 2:
        assert doubts(ran_hep.histogram, result, values, bins=bins) == []
    assert doubts(ran_hep.histogram, result, x, gen[:, 1], bins=bins, y_bins=3) == []


def test_the_basis_holds_a_direction_near_a_feature_and_no_noise(gen, result):
    near = gen[:, 0] + 0.05 * gen[:, 1]
    edges = [-9, -3.5, -1, 0, 0.5, 1, 3.5, 9]
    assert doubts(ran_hep.histogram, result, near, bins=edges) == []
    assert np.isnan(ran_hep.representable(result, near, bins=edges).values()[[0, -1]]).all()
    span = result.span
    assert (span.by_basis(np.digitize(near, edges[2:-2]), 5) > 0.7).all()
    noise = np.random.default_rng(2).integers(4, size=len(gen))
    assert span.by_basis(noise, 4) == pytest.approx([0] * 4, abs=0.02)


@pytest.mark.parametrize("method", ["ibu", "moments"])
def test_baselines_correct_listed_features_alone(gen, method):
    result = unfolded(gen, method=method)
    assert doubts(ran_hep.histogram, result, gen[:, 1], bins=50) == []
    assert doubts(ran_hep.histogram, result, gen[:, 0] + gen[:, 1], bins=(6, -3, 3)) == ["'x' from -3 to 3"]


def test_every_output_of_a_run_names_its_spectator(full, toys, tmp_path):
    folder = shutil.copytree(full.folder, tmp_path / "out")
    shares = full.summary["representable"]
    ((low, high),) = shares["s"]["unreached"]
    named = [f"'s' from {low:.4g} to {high:.4g}"]
    assert (shares["x"]["unreached"], shares["x"]["shares"]) == ([], [1] * 7 + [None])
    assert [each for each in full.verdict.warnings if each.startswith(WORDS + named[0])]
    assert full.verdict.status == "good"
    assert doubts(ran_hep.histogram, folder, "s", bins=shares["s"]["edges"]) == named
    assert doubts(ran_hep.histogram, folder, "abs(y)", "x / 1000") == []
    assert doubts(ran_hep.compare, folder, {"truth": str(toys / "truth.root")}) == named
    assert doubts(ran_hep.export, folder, tmp_path / "a.yoda") == named
    assert doubts(ran_hep.plot, folder, workers=1) == named
    again = ran_hep.representable(folder, "s", bins=shares["s"]["edges"]).values()
    np.testing.assert_allclose(again, np.array(shares["s"]["shares"], float), atol=1e-3)
    (folder / "model.safetensors").unlink()
    with pytest.warns(ran_hep.UnfoldingWarning, match="not checked.*no model"):
        ran_hep.histogram(folder.rename(tmp_path / "partial"), "s")


def test_the_reader_of_a_release_runs_the_same_check(full, tmp_path):
    ran_hep.export(full.folder, path := tmp_path / "release.h5")
    events = pd.read_hdf(path, "df")
    with h5py.File(path) as file:
        assert "ran_hep.representable(path, values, bins=edges)" in file["note"][()].decode()
    assert doubts(ran_hep.representable, path, events["s"], bins=(4, -2, 2)) == ["'x' from -2 to 2"]
    assert doubts(ran_hep.representable, path, np.exp(events["y"])) == []
    own = ran_hep.representable(path, events["x"] * events["y"], bins=(4, -2, 2)).values()
    np.testing.assert_allclose(own, ran_hep.representable(full, "x * y", bins=(4, -2, 2)).values())
    with pytest.raises(ran_hep.InputError, match=f"each of the {len(events)} rows"):
        ran_hep.representable(path, events["s"][1:])
    with h5py.File(path, "r+") as file:
        del file["check"]
    with pytest.raises(ran_hep.InputError, match="Export it again"):
        ran_hep.representable(path, events["s"])


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_are_checked_too(version):
    folder = example(version) / "result"
    noise = np.random.default_rng(99).normal(size=len(read(folder / "weights.root")["ran_weight"]))
    assert doubts(ran_hep.histogram, folder, "x", "y") == []
    assert doubts(ran_hep.histogram, folder, noise, bins=(3, -2, 2)) == ["'x' from -2 to 2"]
    with pytest.raises(ran_hep.InputError, match="weights alone"):
        ran_hep.representable(ran_hep.load_weights(folder), noise)


def test_a_folder_with_particles_gives_the_shares_of_its_run(tmp_path):
    files = {"simulation": DEMO / "simulation.root", "data": DEMO / "data.root"}
    keys = {"observables": ["m"], "spectators": ["w"], "particles": True, "training": QUICK, "plots": False}
    own = ran_hep.run(files | keys, tmp_path / "out").summary["representable"]["w"]
    again = ran_hep.representable(tmp_path / "out", "w", bins=own["edges"]).values()
    np.testing.assert_allclose(again, np.array(own["shares"], float), atol=1e-3)


def test_an_optional_feature_is_listed_too(tmp_path):
    for seed, name in enumerate(["simulation", "data"]):
        events = toy(seed, 3000)
        for level in "gen", "reco":
            events[f"{level}_y"] = np.where(events["gen_s"] > 0, np.round(events[f"{level}_y"]), np.nan)
        write(tmp_path / f"{name}.root", events)
    observables = {"x": {}, "y": {"optional": True}}
    content = card(tmp_path / "simulation.root", tmp_path / "data.root", observables=observables)
    assert doubts(ran_hep.run, content, tmp_path / "out") == []
    assert doubts(ran_hep.histogram, tmp_path / "out", "present(y)", "y") == []


def test_default_bins_follow_the_resolution_and_the_statistics():
    rng = np.random.default_rng(0)
    gen, fine = rng.normal(size=20_000), np.linspace(-3, 3, 31)

    def widths(resolution, size, scale=1):
        paired = np.array([gen, scale * rng.normal(gen, resolution)])
        edges = measurable_edges(fine, (gen, np.ones(len(gen))), size, paired)
        assert np.isin(edges, fine).all()
        assert (edges[0], edges[-1]) == (-3, 3)
        return np.diff(edges)

    assert widths(0.01, 1e6) == pytest.approx([0.2] * 30)
    for scale in 1, -1000:
        assert 0.35 < widths(0.35, 1e6, scale).min() < 0.7
    few = widths(0.01, 1000)
    assert (few.min(), few[0] > 1, few[-1] > 1) == (pytest.approx(0.2), True, True)
    assert 3 <= len(widths(100, 1e6)) <= 5
