"""From an experiment's files to a cross-section, starting with `init`."""

import json

import awkward as ak
import h5py
import numpy as np
import pytest
import uproot
import yaml

import ran_hep
from ran_hep.commands.init import starter_card
from tests.helpers import QUICK, SAMPLES, detector_only, read, save, toy

LAYOUTS = {
    "topcptoolkit": ("jet_pt[0] > 220000", "particleLevel", "reco", "weight_mc_NOSYS"),
    "analysistop": ("jet_pt[0] > 220000", "particleLevel", "nominal", "weight_mc"),
    "cms": ("pt > 220", "Events", "Events", "genWeight"),
}
LUMINOSITY = 10


def cross_section(name, stop=None):
    """The fiducial cross-section of some of the jets, all of which make 0.8 pb."""
    return 0.8 * np.mean(read(SAMPLES / name, "jets")["gen_pt"][:stop] > 220)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_from_init_to_attach(layout, cli, tmp_path):
    cut, gen_tree, reco_tree, weight = LAYOUTS[layout]
    simulation, data = (SAMPLES / f"{layout}_{name}.root" for name in ("simulation", "data"))
    printed = cli("init", simulation, "--data", data)
    assert printed.code == 0, printed.err
    text = printed.out.replace("# cross_section: 1.0", "cross_section: 0.8").replace("# sum_of", "sum_of")
    card = yaml.safe_load(text) | {"normalise": "data", "luminosity": LUMINOSITY, "training": QUICK}
    card["selection"] = card.get("selection", {}) | {"gen": cut}
    card["observables"] = {name: keys for name, keys in card["observables"].items() if name.endswith("pt")}
    card["auxiliary"] = []  # one feature is quick to fit
    card["uncertainties"] |= {"bootstrap": 0, "luminosity": 0.01}
    path, out = save(tmp_path / "card.json", card), tmp_path / "out"
    assert "ready to run" in cli("check", path).out
    done = cli("unfold", path, "--output", out, "--no-plots")
    assert done.code == 0, done.err

    summary = json.loads((out / "summary.json").read_text())
    value, errors = (summary["fiducial"][key] for key in ("cross_section_pb", "cross_section_errors_pb"))
    assert value == pytest.approx(cross_section("truth.root"), rel=0.03)  # 17% less without the scale factor
    generated = summary["yields"]["generation"] / (1000 * LUMINOSITY)
    assert generated == pytest.approx(cross_section("simulation.root", 5000), rel=0.015)
    assert errors["luminosity"] == pytest.approx(0.01 * value, rel=0.02)
    (efficiency,) = (error for name, error in errors.items() if "MU" in name or name == "prefiring")
    assert efficiency == pytest.approx(0.02 * value, rel=0.02)
    (scale,) = (error for name, error in errors.items() if "jes" in name.lower())
    assert 0.005 < scale / value < 0.05

    assert cli("attach", out, "--output", tmp_path / "copies").code == 0
    with uproot.open(tmp_path / "copies" / simulation.name) as file:
        gen = file[gen_tree].arrays([weight, "ran_weight", "ran_own_weight", "ran_selected"], library="np")
        assert len(file[reco_tree]["ran_weight"].array()) == file[reco_tree].num_entries
    np.testing.assert_allclose(gen["ran_own_weight"] / gen[weight], gen["ran_own_weight"][0] / gen[weight][0])
    total = (gen["ran_own_weight"] * gen["ran_weight"]) @ gen["ran_selected"]
    assert total == pytest.approx(value * 1000 * LUMINOSITY)


@pytest.mark.parametrize("suffix", ["csv", "h5"])
def test_tables_with_a_weight_for_each_level(suffix, cli, tmp_path):
    simulation = toy(0, 500)
    simulation |= {"gen_weight": simulation["weight"], "reco_weight": 0.8 * simulation.pop("weight")}
    for name, columns in {"sim": simulation, "data": detector_only(toy(1, 300))}.items():
        path = tmp_path / f"{name}.{suffix}"
        if suffix == "csv":
            np.savetxt(path, np.transpose([*columns.values()]), "%g", ",", header=",".join(columns))
        else:
            with h5py.File(path, "w") as file:
                file.update(columns)
    card = yaml.safe_load(cli("init", tmp_path / f"sim.{suffix}", "--data", path).out)
    assert set(card["observables"]) == {"x", "y"}
    done = ran_hep.run(card | {"normalise": "data", "method": "moments", "uncertainties": {}})
    assert done.fiducial_yield == pytest.approx(300 / 0.8, rel=1e-4)


def test_an_hdf5_group_for_each_level(cli, tmp_path):
    columns, path = toy(0, 100), tmp_path / "sim.h5"
    with h5py.File(path, "w") as file:
        for group, level in {"truth": "gen", "reco": "reco"}.items():
            file[f"{group}/x"], file[f"{group}/weight"] = columns[f"{level}_x"], columns["weight"]
        file["reco/pass"] = columns["reco_x"] > 0
    done = cli("init", path)
    card = yaml.safe_load(done.out)
    assert card["observables"] == {"x": {"gen": "truth.x", "reco": "reco.x"}}
    assert card["simulation"]["weight"] == {"gen": "truth.weight", "reco": "reco.weight"}
    assert "flags reco.pass are unused" in done.out


def ntuple(path, channel, **more):
    """TopCPToolkit's layout with two b-tagging working points, flags on jets and a rare electron."""
    rng, count = np.random.default_rng(channel), 200
    keys = {"eventNumber": np.arange(count), "mcChannelNumber": np.full(count, channel)}
    keys["weight_mc_NOSYS"], pt = np.ones(count), rng.uniform(3e4, 9e4, (count, 2))
    electrons = ak.singletons(ak.mask(pt[:, 0], np.arange(count) % 2 == 0))
    reco = {"jet_pt_NOSYS": pt, "jet_select_jvt_NOSYS": np.tile(np.int8([0, 1]), (count, 1))}
    reco |= {f"weight_ftag_effSF_{point}_NOSYS": np.ones(count) for point in (70, 85)}
    trees = {
        "particleLevel": keys | {"jet_pt": pt, "el_pt": electrons},
        "reco": keys | reco | {"el_pt_NOSYS": electrons},
    }
    with uproot.recreate(path) as file:
        for name, branches in (trees | more).items():
            file.mktree(name, {k: ak.Array(v).type.content for k, v in branches.items()}).extend(branches)
        file[f"CutBookkeeper_{channel}_1_NOSYS"] = np.full(3, 200.0), np.arange(4.0)
    return path


def test_init_says_what_only_the_user_knows(cli, tmp_path):
    with pytest.warns(ran_hep.UnfoldingWarning) as notes:
        text = starter_card([str(ntuple(tmp_path / f"{channel}.root", channel)) for channel in (1, 2)])
    card = yaml.safe_load(text)
    assert [each["weight"]["reco"] for each in card["simulation"]] == ["weight_mc_NOSYS"] * 2
    assert list(card["observables"]) == ["jet_pt"]
    assert (
        card["observables"]["jet_pt"]["reco"]
        == "jet_pt_NOSYS[ranked(jet_pt_NOSYS, jet_select_jvt_NOSYS)][0] / 1000"
    )
    assert "CutBookkeeper_2_1_NOSYS[2]" in text
    for words in "are 2 samples", "weight_ftag_effSF_85_NOSYS", "also have el_pt":
        assert words in text
        assert any(words in str(note.message) for note in notes)


def test_a_tree_that_may_be_a_variation_is_named(cli, tmp_path):
    keys = {"eventNumber": np.arange(200), "weight_mc": np.ones(200), "met_met": np.linspace(1e4, 9e4, 200)}
    with uproot.recreate(path := tmp_path / "sim.root") as file:
        for name in "particleLevel", "nominal", "MET_SoftTrk_ResoPara", "JET_JER__1up":
            file.mktree(name, {key: each.dtype for key, each in keys.items()}).extend(keys)
    done = cli("init", path)
    assert yaml.safe_load(done.out)["uncertainties"]["variations"] == {"JET_JER_up": {"tree": "JET_JER__1up"}}
    assert "trees MET_SoftTrk_ResoPara are unused" in done.out


def test_two_trees_without_a_key(cli, tmp_path):
    done = cli("init", ntuple(tmp_path / "sim.root", 1, particleLevel={"jet_pt": np.arange(5.0)}))
    assert done.code == 2
    assert "share no 'eventNumber'" in done.err
