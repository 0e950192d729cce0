import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.report.binning import merged_edges
from tests.helpers import toy


def test_a_two_dimensional_spectrum_reaches_the_file_with_its_errors(full):
    with uproot.open(full.folder / "histograms.root") as file:
        assert file["pairs"].keys(cycle=False, filter_classname="TDirectory") == ["x", "x/y"]
        stored = {key: each.to_hist() for key, each in file["pairs/x/y"].items(cycle=False)}
        own = file["gen/x/unfolded"].axis().edges()
    x, y = (on.edges for on in stored["unfolded"].axes)
    assert (len(x), set(x) <= set(own), y.tolist()) == (7, True, [-3, -1, 0, 0.5, 3])
    events = {key: np.append(toy(0, 3000)[key], toy(1, 2000)[key]) for key in toy(0, 1)}

    def cells(events, factors=1):
        weights = events["weight"] * factors
        return np.histogram2d(events["gen_x"], events["gen_y"], (x, y), weights=weights)[0]

    np.testing.assert_allclose(stored["unfolded"].values(), cells(events, full.weights))
    np.testing.assert_allclose(stored["generation"].values(), cells(events))
    np.testing.assert_allclose(stored["truth"].values(), cells(toy(2, 4000, 0.3) | {"weight": np.ones(4000)}))
    replicas = [cells(events, each).ravel() for each in full.variations["stat_data"].T]
    np.testing.assert_allclose(
        stored["covariance_stat_data"].values(), np.cov(replicas, rowvar=False), atol=1e-3
    )
    spectrum = ran_hep.histogram(full.folder, "x", "y", bins=x, y_bins=y).hist
    np.testing.assert_allclose(stored["unfolded"].variances(flow=True), spectrum.variances(flow=True), 1e-4)
    np.testing.assert_allclose(
        stored["unfolded"].variances().ravel(), np.diag(stored["covariance_total"].values())
    )


def test_the_card_chooses_pairs_and_edges(plain, tmp_path):
    content = plain | {"method": "moments", "spectators": ["s"]}
    for name, pairs in {"none": [], "two": [["y", "x"], {"x": "x", "y": "s", "y_edges": [0, 1, 5]}]}.items():
        ran_hep.run(content | {"pairs": pairs}, tmp_path / name)
    with uproot.open(tmp_path / "none/histograms.root") as file:
        assert "pairs" not in file
    with uproot.open(tmp_path / "two/histograms.root") as file:
        assert file["pairs"].keys(cycle=False, filter_name="*/unfolded") == ["y/x/unfolded", "x/s/unfolded"]
        assert file["pairs/x/s/unfolded"].axis(1).edges().tolist() == [0, 1, 5]


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        (["x", "y"], "'x' is no pair"),
        ([["x", "yy"]], "no particle-level quantity 'yy'"),
        ([["x", "x"]], "on both axes"),
        ([["x", "y"]] * 2, "given twice"),
        ([{"x": "x", "y": "y", "x_edges": [1, 0]}], "rising order"),
    ],
)
def test_bad_pairs(plain, pairs, words):
    with pytest.raises(ran_hep.InputError, match=f"pairs.*{words}"):
        ran_hep.check(plain | {"pairs": pairs})


def test_merged_bins_are_about_equal_and_never_empty():
    edges = np.arange(9.0)
    assert merged_edges(edges, np.ones(8), 4).tolist() == [0, 2, 4, 6, 8]
    assert merged_edges(edges, np.array([0, 90, 2, 2, 2, 2, 2, 0]), 3).tolist() == [0, 2, 4, 8]
    assert merged_edges(edges, np.zeros(8), 3).tolist() == [0, 8]
