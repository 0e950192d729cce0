"""A large run goes through its events in chunks, and gives what a small one gives."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import uproot

import ran_hep
from analysis.cases import scaled_w1
from ran_hep.large import chunks, factors
from ran_hep.large.factors import Factors
from ran_hep.problem.result import Weights
from ran_hep.report import metrics, weighted
from ran_hep.report.covariances import Tally, summing
from ran_hep.store import trees
from tests.helpers import QUICK, read, write


def in_chunks(patch, rows=256):
    patch.setattr(factors, "MOST_HELD", 100)
    patch.setattr(chunks, "CELLS", 256)
    patch.setattr(chunks, "STEP", rows)
    patch.setattr(trees, "_MOST_ENTRIES", 2 * rows)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The same card, held and in chunks. Its reco tree has another order than its gen tree."""
    folder, rng = tmp_path_factory.mktemp("chunks"), np.random.default_rng(0)
    x, number, order = rng.normal(size=1500), np.arange(1500), rng.permutation(1500)[:1300]
    gen = {"n": number, "x": x, "y": np.where(x > -0.5, x + rng.normal(size=1500), np.nan), "w": 1 + 0.1 * x}
    reco = gen | {"x": x + rng.normal(0, 0.3, 1500)}
    with trees.root_file(folder / "mc.root") as file:
        trees.write_tree(file, "gen", [{k: v[100:] for k, v in gen.items()}])
        trees.write_tree(file, "reco", [{k: v[order] for k, v in reco.items()}])
    write(folder / "data.root", {"x": rng.normal(0.2, 1, 1000), "y": gen["y"][:1000]})
    card = {
        "simulation": {
            "files": [str(folder / "mc.root")],
            "tree": {"gen": "gen", "reco": "reco"},
            "match": ["n"],
            "weight": "w",
        },
        "data": str(folder / "data.root"),
        "truth": str(folder / "data.root"),
        "observables": ["x"],
        "spectators": {"y": {"optional": True}},
        "selection": "x > -1.5",
        "normalise": "data",
        "uncertainties": {"bootstrap": 4, "ensemble": 0},
        "training": QUICK,
        "plots": False,
    }
    held = ran_hep.run(card, folder / "held", workers=1)
    with pytest.MonkeyPatch.context() as patch:
        in_chunks(patch)
        return held, ran_hep.run(card, folder / "chunked", workers=1)


def assert_alike(found, expected):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_alike(found[key], expected[key])
    else:
        scale = np.nanmax(np.abs(np.asarray(expected, float)), initial=0)
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-4, 1e-4 * scale)


def test_the_files_are_the_same(runs):
    held, chunked = runs
    assert isinstance(held.variations["stat_mc"], np.ndarray)
    assert isinstance(chunked.variations["stat_mc"], Factors)
    assert_alike(dict(chunked.variations), dict(held.variations))
    for name, tree in ("weights", "RAN"), ("weights", "RAN_reco"), ("features", "features_reco"):
        assert_alike(*(read(each.folder / f"{name}.root", tree) for each in (chunked, held)))
    content = []
    for each in chunked, held:
        with uproot.open(each.folder / "histograms.root") as file:
            listed = file.items(filter_classname="TH*")
            content.append({key: [h.values(True), h.variances(True)] for key, h in listed})
    assert_alike(*content)
    for key in "metrics", "yields", "fiducial", "presence":
        assert_alike(
            *(json.loads((each.folder / "summary.json").read_text())[key] for each in (chunked, held))
        )


def test_a_stored_result_is_read_in_chunks(runs, monkeypatch, tmp_path):
    folder = runs[0].folder

    def everything(place):
        place.mkdir()
        for suffix in "npz", "csv", "parquet", "root", "h5":
            ran_hep.export(folder, place / f"table.{suffix}")
        (friend,) = ran_hep.attach(folder, place, friends=True)
        return {
            "weights": dict(ran_hep.load_weights(folder, level="reco").variations),
            "by file": dict(ran_hep.load_weights(folder, [str(folder.parent / "mc.root")]).variations),
            "histogram": ran_hep.histogram(folder, "x", "y", bins=3, y_bins=2).covariance,
            "joint": ran_hep.covariance(folder, ("x", 4), ("y", 3)),
            "recovered": ran_hep.recovered(folder, "x", bins=4).values(),
            "npz": dict(np.load(place / "table.npz")),
            "csv": np.loadtxt(place / "table.csv", delimiter=",", skiprows=1),
            "parquet": pq.read_table(place / "table.parquet").to_pydict(),
            "root": read(place / "table.root", "events"),
            "h5": pd.read_hdf(place / "table.h5").reset_index().to_dict("list"),
            "friend": read(friend, "RAN_reco"),
        }

    held = everything(tmp_path / "held")
    assert isinstance(held["weights"]["prior"], np.ndarray)
    in_chunks(monkeypatch, 768)
    chunked = everything(tmp_path / "chunked")
    assert all(isinstance(chunked[key]["prior"], Factors) for key in ("weights", "by file"))
    assert_alike(chunked, held)


def test_factors_refuse_a_file_that_was_replaced(runs, monkeypatch, tmp_path):
    for name in "summary.json", "weights.root":
        (tmp_path / name).write_bytes((runs[0].folder / name).read_bytes())
    in_chunks(monkeypatch)
    loaded = ran_hep.load_weights(tmp_path).variations["prior"]
    (tmp_path / "weights.root").write_bytes((runs[1].folder / "weights.root").read_bytes())
    with pytest.raises(ran_hep.InputError, match="another run has replaced it"):
        loaded[:5]


def counting(values):
    asked = []
    return Factors(values.shape, lambda rows: asked.append(len(values[rows])) or values[rows]), asked


def test_shuffled_rows_cost_one_pass(monkeypatch):
    in_chunks(monkeypatch)
    rng = np.random.default_rng(0)
    values, rows = rng.random((2000, 3), np.float32), rng.integers(2000, size=1900)
    source, asked = counting(values)
    shuffled = source.of_events(rows)
    np.testing.assert_array_equal(shuffled, values[rows])
    np.testing.assert_array_equal(shuffled[100:700], values[rows[100:700]])
    assert sum(asked) == 2000


def test_writing_and_summing_share_one_pass(monkeypatch, tmp_path):
    in_chunks(monkeypatch)
    values = np.random.default_rng(0).random((2000, 3), np.float32)
    (source, asked), ones, bins = counting(values), np.ones(2000), np.arange(2000) % 2
    weights = Weights(ones, ones, ones > 0, {"stat_mc": source})
    tally = Tally(weights, lambda rows: summing(weights, bins[rows], 2, rows))
    with trees.root_file(tmp_path / "a.root") as file:
        trees.write_tree(file, "RAN", [trees.weight_branches(tally.watched())])
    np.testing.assert_allclose(tally.sums().varied["stat_mc"], values.reshape(-1, 2, 3).sum(0, float))
    assert sum(asked) == 2000


def test_a_histogram_never_holds_the_replicas(monkeypatch):
    monkeypatch.setattr(chunks, "CELLS", 1)
    ones = np.ones(200_000)
    source = Factors((len(ones), 100), lambda rows: np.ones((rows.stop - rows.start, 100), np.float32))
    histogram = ran_hep.histogram
    tracemalloc.start()
    found = histogram(Weights(ones, ones, ones > 0, {"stat_mc": source}), ones, bins=(1, 0, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.hist.values() == [200_000]
    assert peak < 20e6  # of 80e6


@pytest.mark.parametrize("kind", ["normal", "poisson", "lognormal", "standard_cauchy", "constant"])
def test_w1_in_fine_bins_is_the_exact_one(kind):
    rng = np.random.default_rng(0)
    one, other = np.ones((2, 50_000)) if kind == "constant" else 1.0 * getattr(rng, kind)(size=(2, 50_000))
    weights, ones = rng.normal(1, 1, 50_000), np.ones(50_000)
    bins = metrics.FineBins(np.append(one[:5000], other[:5000]))
    halves = [(one[:100], weights[:100]), (one[100:], weights[100:])]
    area = np.abs(bins.areas(halves) - bins.areas([(other, ones)])).sum()
    found = area / metrics.spread([(other, ones)], other[0])
    assert found == pytest.approx(scaled_w1(one, weights, other), abs=1e-4)


def test_a_large_sample_is_stood_for_by_a_few_events(monkeypatch):
    monkeypatch.setattr(weighted, "MOST_SORTED", 1000)
    monkeypatch.setattr(weighted, "_DRAWN", 2000)
    values = np.linspace(0, 1, 600_000)
    drawn, weights = weighted.WeightedSample(
        [weighted.SamplePart({"x": values}, 2 * values, values > 0.5)]
    ).drawn("x")
    assert 1800 < len(drawn) < 2200
    assert drawn.mean() == pytest.approx(0.75, abs=0.01)
    np.testing.assert_array_equal(weights, 2 * drawn)
