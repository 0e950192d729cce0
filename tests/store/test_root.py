"""Real ROOT reads what ran-hep writes."""

import shutil

import awkward as ak
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.store.copies import MACROS
from tests.helpers import CUTS, QUICK, SIX, in_root, read, save, toy, write

MACRO = MACROS / "ran_weights.C"


def numbers(printed):
    return [float(line[2:]) for line in printed.splitlines() if line.startswith("= ")]


def test_rdataframe_on_a_chain_with_the_friend_equals_our_histograms(full, toys):
    import ROOT

    chain = ROOT.TChain("events")
    for number in range(2):
        chain.Add(str(toys / f"sim_{number}.root"))
    chain.AddFriend("RAN", str(full.folder / "weights.root"))
    frame = ROOT.RDataFrame(chain).Define("total", "weight * ran_weight")
    theirs = {
        "gen/x/unfolded": frame.Filter("ran_selected").Histo1D(("", "", 8, -1, 3), "gen_x", "total"),
        "reco/x/reweighted": frame.Filter("reco_x > -1").Histo1D(("", "", 8, -1, 3), "reco_x", "total"),
    }
    with ROOT.TFile(str(full.folder / "histograms.root")) as file:
        for key, histogram in theirs.items():
            for method in "GetBinContent", "GetBinError":
                ours, expected = (
                    [getattr(h, method)(i) for i in range(10)] for h in (file.Get(key), histogram)
                )
                assert ours == pytest.approx(expected, rel=1e-10)
                assert sum(ours) > 0


def test_the_lines_that_a_run_prints(plain, cli, tmp_path):
    printed = cli("unfold", save(tmp_path / "card.json", plain), "--output", tmp_path / "out").out
    lines = printed.partition("In ROOT\n")[2].partition("\n\n")[0]
    (count,) = numbers(in_root(lines + 'std::cout << "\\n= " << chain.GetSelectedRows() << std::endl;'))
    assert count == 5000


def test_the_macro_chains_the_right_files_and_refuses_others(full, toys):
    weights = full.folder / "weights.root"
    printed = in_root(
        f"""TChain *chain = ran_chain("{weights}"); TH1D sum("sum", "", 1, 0, 2);
        chain->Draw("1 >> sum", "weight * ran_weight * ran_selected", "goff");
        printf("= %.12g\\n", sum.Integral());
        TChain swapped("events"); swapped.Add("{toys}/sim_1.root"); swapped.Add("{toys}/sim_0.root");
        try {{ ran_add_friend(swapped, "{weights}"); }}
        catch (std::runtime_error &e) {{ puts(e.what()); }}""",
        MACRO,
    )
    assert numbers(printed) == pytest.approx([full.fiducial_yield])
    assert "sim_1.root is not the file" in printed


def test_the_macro_fills_a_spectrum_with_its_total_errors(full):
    printed = in_root(
        f"""TChain *chain = ran_chain("{full.folder}/weights.root"); TH1D h("h", "", 6, 0, 3);
        ran_fill(*chain, "gen_x + gen_y", h);
        for (int i = 0; i < 8; ++i) printf("= %.12g\\n= %.12g\\n", h.GetBinContent(i), h.GetBinError(i));
        try {{ ran_fill(*chain, "gen_z", h); }} catch (std::runtime_error &e) {{ puts(e.what()); }}""",
        MACRO,
    )
    ours = ran_hep.histogram(full.folder, "x + y", bins=(6, 0, 3)).hist
    expected = np.column_stack([ours.values(flow=True), ours.variances(flow=True) ** 0.5])
    np.testing.assert_allclose(numbers(printed), expected.ravel(), rtol=1e-6)
    assert "cannot evaluate gen_z" in printed


def test_attach_and_friends_with_repeated_names(plain, tmp_path):
    files = []
    for number, events in enumerate([900, 0, 700]):
        (tmp_path / f"run_{number}").mkdir()
        files.append(write(tmp_path / f"run_{number}" / "events.root", toy(number, events), "a/events"))
    done = ran_hep.run(plain | {"simulation": files, "uncertainties": {"bootstrap": 2}}, tmp_path / "out")
    for friends, tree in (False, "a/events"), (True, "RAN"):
        paths = ran_hep.attach(done.folder, tmp_path / f"{friends}", friends=friends)
        found = [read(path, tree) for path in paths]
        assert np.array_equal(np.concatenate([each["ran_weight"] for each in found]), done.weights)
        assert np.array_equal(np.concatenate([each["ran_selected"] for each in found]), done.selected)
        assert np.array_equal(found[2]["ran_weight_stat_mc"], done.variations["stat_mc"][900:])
    assert np.array_equal(ran_hep.load_weights(done.folder, tmp_path / "False/*.root").weights, done.weights)


def test_attach_keeps_a_whole_delphes_file_intact(tmp_path, cli):
    source = shutil.copyfile(CUTS / "delphes_mumu.root", tmp_path / "mumu.root")
    in_root(f'TFile file("{source}", "UPDATE"); TNamed("note", "kept").Write();')
    before = source.read_bytes()
    content = {
        "simulation": source,
        "data": CUTS / "delphes_data.root",
        "observables": SIX,
        "training": QUICK,
    }
    done = ran_hep.run(content, tmp_path / "out", plots=False)
    assert cli("attach", done.folder, "--output", tmp_path / "copies").code == 0
    assert source.read_bytes() == before
    copy = tmp_path / "copies" / "mumu.root"
    with uproot.open(source) as old, uproot.open(copy) as new:
        assert new["note"].member("fTitle") == "kept"
        assert set(old.file.streamers) <= set(new.file.streamers)
        leaves = [each for each in old["Delphes"].keys(recursive=True) if not old["Delphes"][each].branches]
        assert len(leaves) > 300
        for key in leaves:
            ours, theirs = (file["Delphes"][key] for file in (new, old))
            assert ours.num_baskets == theirs.num_baskets
            assert all(
                bytes(ours.basket(i).data) == bytes(theirs.basket(i).data) for i in range(ours.num_baskets)
            ), key
        total = ak.sum(old["Delphes"]["Jet.PT"].array() * done.weights)
    printed = in_root(
        f"""TFile file("{copy}"); TH1D sum("sum", "", 1, 0, 1e9);
        file.Get<TTree>("Delphes")->Draw("Jet.PT >> sum", "Jet.PT * ran_weight", "goff");
        printf("= %.9g\\n", sum.Integral());"""
    )
    assert numbers(printed) == pytest.approx([total], rel=1e-5)
