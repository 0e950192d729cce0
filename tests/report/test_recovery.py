"""What came from the data, from the fit to every output."""

import json
import shutil

import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.fit.sensitivity import Sensitivity
from ran_hep.report.histograms import read_histograms
from ran_hep.report.plots.catalogue import drawings
from ran_hep.store.stored import Stored
from tests.helpers import QUICK, card, save, toy, write
from tests.store.freeze import example

EDGES = {"x": [-3, -0.8, 0.8, 3], "y": [-3, -0.5, 0, 3, 50, 60]}


@pytest.fixture(scope="module")
def half_blind(tmp_path_factory):
    """A card whose detector measures x well, and y not at all."""
    folder = tmp_path_factory.mktemp("half_blind")
    for seed, name in enumerate(["simulation", "data"]):
        events = toy(seed, 6000, 0.3 * seed)
        write(folder / f"{name}.root", events | {"reco_y": toy(9 + seed, 6000)["reco_y"]})
    observables = {name: {"edges": edges} for name, edges in EDGES.items()}
    return card(folder / "simulation.root", folder / "data.root", observables=observables)


def test_a_run_names_the_bins_that_the_detector_cannot_see(half_blind, tmp_path, monkeypatch):
    passes, original = [], Sensitivity.recovered
    monkeypatch.setattr(Sensitivity, "recovered", lambda *given: passes.append(1) or original(*given))
    with pytest.warns(ran_hep.UnfoldingWarning) as caught:
        result = ran_hep.run(half_blind | {"hatch": True}, tmp_path / "out")
    (warning,) = (str(each.message) for each in caught if each.category is ran_hep.UnfoldingWarning)
    assert warning.startswith("The data do not measure 'y': ")
    assert (result.verdict.status, result.verdict.warnings, len(passes)) == ("good", (warning,), 1)
    summary = json.loads((result.folder / "summary.json").read_text())
    assert (summary["diagnostics"]["status"], summary["diagnostics"]["warnings"]) == ("good", [warning])
    x, y = (summary["recovered"][name] for name in "xy")
    assert all(0.6 < share < 1.05 for share in x["shares"])
    assert y["shares"][:4] == pytest.approx([0, 0, 0, 0], abs=0.1)
    assert (x["guessed"], y["guessed"], y["shares"][4], y["edges"]) == ([], [[-3, 50]], None, EDGES["y"])
    with uproot.open(result.folder / "histograms.root") as file:
        assert file["gen/y/recovered"].values().tolist() == [*y["shares"][:4], 0]
    assert np.isnan(ran_hep.recovered(result.folder, "y", bins=EDGES["y"]).values()[4])
    stored = Stored(result.folder)
    plots = drawings(stored.summary, read_histograms(stored))
    for stem, expected in {"01_x": [], "02_y": [(-3, 53)]}.items():
        for kind in "particle", "uncertainty":
            patches = plots[f"{stem}_{kind}"].draw().axes[-1].patches
            assert [(each.get_x(), each.get_width()) for each in patches if each.get_hatch()] == expected
    unasked = stored.summary.model_copy(
        update={"card": stored.summary.card.model_copy(update={"hatch": False})}
    )
    figure = drawings(unasked, read_histograms(stored))["02_y_particle"].draw()
    assert not any(each.get_hatch() for each in figure.axes[-1].patches)


def test_the_share_is_what_an_injected_signal_gives_back():
    rng = np.random.default_rng(0)
    gen = rng.normal(size=8000)
    reco, inside = gen + 0.5 * rng.normal(size=len(gen)), (gen >= 0) & (gen < 0.8)
    put_in, found = [], []
    for signal in 1 - 0.02 * inside, 1 + 0.02 * inside:
        result = ran_hep.unfold(gen, reco, reco, data_weights=signal, training=QUICK)
        put_in.append(signal[inside].mean() / signal.mean())
        found.append(result.weights[inside].mean())
    came_back = (found[1] - found[0]) / (put_in[1] - put_in[0])
    (share,) = ran_hep.recovered(result, gen, bins=[0, 0.8]).values()
    assert 0.1 < share < 0.9
    assert share == pytest.approx(came_back, abs=0.02)


def test_folder_result_and_histograms_file_agree(full):
    with uproot.open(full.folder / "histograms.root") as file:
        stored = file["gen/x/recovered"].values()
    assert stored.tolist() == full.summary["recovered"]["x"]["shares"]
    for result in full, full.folder:
        np.testing.assert_allclose(
            ran_hep.recovered(result, "x", bins=(8, -1, 3)).values(), stored, atol=1e-3
        )
    both = ran_hep.recovered(full.folder, "x", "y", bins=(8, -1, 3), y_bins=[-99, 99])
    assert both.axes == ran_hep.histogram(full.folder, "x", "y", bins=(8, -1, 3), y_bins=[-99, 99]).hist.axes
    np.testing.assert_allclose(both.values()[:, 0], stored, atol=1e-3)


def test_the_terminal_and_the_page_show_shares_and_misfit(half_blind, tmp_path, cli):
    done = cli("unfold", save(tmp_path / "card.json", half_blind), "-o", tmp_path / "out", "--strict")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    misfit = summary["diagnostics"]["misfit"]
    assert set(misfit["features"]) <= {"x", "y"}
    page = (tmp_path / "out/report.html").read_text().replace("&#39;", "'")
    for text in " ".join(done.out.split()), page:
        assert misfit["place"] not in text  # it is no more than chance
        assert f"{min(summary['recovered']['x']['shares']):.2f}" in text
        assert f"{max(summary['recovered']['x']['shares']):.2f}" in text
        assert text.count("simulation's guess") == 1
    assert done.code == 0


def test_results_without_a_sensitivity_say_why(plain, full, tmp_path):
    folder = shutil.copytree(full.folder, tmp_path / "out")
    result = ran_hep.run(plain, folder, method="ibu", overwrite=True)
    assert (result.summary["recovered"], (folder / "sensitivity.safetensors").exists()) == ({}, False)
    for given, words in [
        (folder, "its method is 'ibu'"),
        (ran_hep.run(plain | {"training": QUICK | {"polish": False}}), "had no polish"),
        (example(1) / "result", "format version 1"),
        (ran_hep.load_weights(full.folder), "weights alone"),
    ]:
        with pytest.raises(ran_hep.InputError, match=f"recovered: .*{words}"):
            ran_hep.recovered(given, "x")


def test_a_foreign_cut_or_lost_sensitivity_is_refused(plain, full, tmp_path):
    path = ran_hep.run(plain, tmp_path / "out").folder / "sensitivity.safetensors"
    shutil.copy(full.folder / path.name, path)
    with pytest.raises(ran_hep.InputError, match="belongs to another run"):
        ran_hep.recovered(path.parent, "x")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ran_hep.InputError, match="no whole ran-hep sensitivity"):
        ran_hep.recovered(path.parent, "x")
    path.unlink()
    with pytest.raises(ran_hep.InputError, match="no whole ran-hep sensitivity"):
        ran_hep.recovered(path.parent, "x")
    assert ran_hep.histogram(path.parent, "x").hist.sum().value > 0
