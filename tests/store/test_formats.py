"""A result of every released format opens whole, and gives the figures that it gave."""

import json
import shutil

import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.store.copies import MACROS
from ran_hep.store.stored import FORMAT_VERSION, Stored
from tests.helpers import in_root, read
from tests.store.freeze import example, freeze
from tests.test_shipped_files import local_paths


def opens_whole(frozen, version, scratch):
    folder = shutil.copytree(frozen / "result", scratch / "result")
    simulation, stored = frozen / "simulation.root", read(folder / "weights.root")
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["format_version"] == version
    weights = ran_hep.load_weights(folder, simulation)
    assert np.array_equal(weights.weights, stored["ran_weight"])
    since_2 = {"prior"} if version >= 2 else set()
    assert set(weights.variations) == {"stat_data", "stat_mc", "training", "shift", *since_2}
    assert {name: each.rule for name, each in weights.sources.items()} == {
        name: "mean" if name == "shift" else "rms" for name in weights.variations
    }
    again = json.loads(Stored(folder).summary.to_json())
    assert all(again[key] == summary[key] for key in summary.keys() - {"card", "inputs", "quantities"})
    np.testing.assert_allclose(ran_hep.apply(folder, simulation), stored["ran_weight"], rtol=1e-3)
    ran_hep.save(ran_hep.load(folder), scratch / "saved")
    gen = read(simulation, "events")
    columns = {name: gen[f"gen_{name}"] for name in "xy"}
    assert np.array_equal(ran_hep.load(scratch / "saved")(columns), ran_hep.load(folder)(columns))
    with uproot.open(folder / "histograms.root") as file:
        edges, total = file["gen/x/unfolded"].axis().edges(), file["gen/x/covariance_total"].values()
    spectrum, covariance = ran_hep.histogram(folder, "x", bins=edges)
    assert spectrum.sum(flow=True).value == pytest.approx(summary["fiducial"]["yield"])
    np.testing.assert_allclose(covariance["total"], total, rtol=1e-4, atol=1e-3)
    if version >= 2:
        shares = ran_hep.recovered(folder, "x", bins=edges).values()
        np.testing.assert_allclose(shares, summary["recovered"]["x"]["shares"], atol=1e-3)
    ran_hep.plot(folder)
    assert (folder / "plots" / "01_x_particle.png").exists()
    ran_hep.export(folder, scratch / "events.npz")
    assert len(ran_hep.check(frozen / "card.json").cut_flow) == 2


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_frozen_result_opens_whole(version, tmp_path):
    opens_whole(example(version), version, tmp_path)


def test_a_new_example_is_small_and_names_no_machine(tmp_path):
    frozen = freeze(tmp_path / "frozen")
    files = [path for path in frozen.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 1_000_000
    assert not set().union(*map(local_paths, files))
    opens_whole(frozen, FORMAT_VERSION, tmp_path)


def test_the_macro_gives_the_errors_that_each_format_stored():
    code = ""
    expected = []
    for folder in map(example, range(1, FORMAT_VERSION + 1)):
        with uproot.open(folder / "result/histograms.root") as file:
            edges = file["gen/x/unfolded"].axis().edges()
            expected += list(np.diag(file["gen/x/covariance_total"].values()) ** 0.5)
        code += f"""{{ TChain chain("events"); chain.Add("{folder}/simulation.root");
        ran_add_friend(chain, "{folder}/result/weights.root");
        TH1D h("h", "", {len(edges) - 1}, {edges[0]}, {edges[-1]}); ran_fill(chain, "gen_x", h);
        for (int i = 1; i <= h.GetNbinsX(); ++i) printf("= %.12g\\n", h.GetBinError(i)); }}"""
    lines = in_root(code, MACROS / "ran_weights.C").splitlines()
    np.testing.assert_allclose([float(x[2:]) for x in lines if x.startswith("= ")], expected, rtol=1e-4)


def test_errors_that_an_earlier_release_combined_wrongly_get_a_warning(tmp_path):
    folder = shutil.copytree(example(2) / "result", tmp_path / "result")
    summary = json.loads((folder / "summary.json").read_text())
    summary["branches"] |= {"closure_up": [], "closure_down": []}
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.warns(ran_hep.UnfoldingWarning, match="'closure_pair' wrongly"):
        ran_hep.export(folder, tmp_path / "a.yoda")
