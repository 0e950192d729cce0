"""A tree for each level, in files that real ROOT wrote: the weights follow each tree."""

import shutil

import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.store.copies import MACROS
from tests.helpers import QUICK, in_root, read, write
from tests.store.test_root import numbers

MACRO = MACROS / "ran_weights.C"
# Event numbers are beyond 2**53, and repeat from run to run. `x` is a branch of every tree.
WRITE = """
for (int number = 0; number < 3; ++number) {{
  TFile file(Form("{folder}/%s.root", number == 2 ? "data" : Form("mc_%d", number)), "RECREATE");
  TRandom3 random(number + 1); const int count = 900 + 100 * number;
  std::vector<double> xs, ws; std::vector<int> order;
  for (int i = 0; i < count; ++i) {{
    xs.push_back(random.Gaus(number == 2 ? 0.3 : 0, 1)); ws.push_back(random.Uniform(0.5, 1.5));
    order.push_back(i); }}
  std::mt19937 shuffler(number); int kind = 0;
  for (auto name : {{"particleLevel", "nominal", "shifted"}}) {{
    UInt_t run; ULong64_t event; double x, w, sf; std::vector<float> scales;
    TTree tree(name, ""), extra(Form("%s_extra", name), "");
    tree.Branch("runNumber", &run); tree.Branch("eventNumber", &event); tree.Branch("x", &x);
    tree.Branch("weight_mc", &w); tree.Branch("scales", &scales); extra.Branch("sf", &sf);
    std::shuffle(order.begin(), order.end(), shuffler);
    for (int i : order) {{
      if (kind == 0 ? i % 10 == 0 : kind == 1 ? i % 4 == 0 : i % 8 == 0) continue;
      run = i % 3; event = (1ULL << 63) + i / 3; w = ws[i]; sf = 0.8 + 0.01 * (i % 7);
      x = xs[i] + (kind ? random.Gaus(0.1 * (kind - 1), 0.3) : 0);
      scales = {{1, float(1 + 0.1 * tanh(xs[i])), float(1 - 0.07 * tanh(xs[i] - 1))}};
      tree.Fill(); extra.Fill(); }}
    tree.Write(); extra.Write(); ++kind; }}
}}"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("two_trees")
    in_root(WRITE.format(folder=made))
    return made


@pytest.fixture(scope="module")
def card(folder):
    families = {
        rule: {"weight": "weight_mc * scales", "combine": rule} for rule in ("envelope", "rms", "hessian")
    }
    for each in families.values():
        each["weight"] = {"gen": each["weight"], "reco": f"{each['weight']} * sf"}
    return {
        "simulation": {
            "files": [str(folder / "mc_*.root")],
            "tree": {"gen": "particleLevel", "reco": "nominal"},
            "match": ["runNumber", "eventNumber"],
            "friends": [{"tree": "nominal_extra", "level": "reco"}],
            "weight": {"gen": "weight_mc", "reco": "weight_mc * sf"},
        },
        "data": {"files": [str(folder / "data.root")], "tree": "nominal"},
        "observables": {"x": {"bins": [6, -1, 2]}},
        "selection": {"gen": "x > -1.5", "reco": "x > -1"},
        "uncertainties": {"variations": families},
        "training": QUICK,
        "plots": False,
    }


@pytest.fixture(scope="module")
def done(card, folder):
    return ran_hep.run(card, folder / "out", workers=1)


def whole(folder, tree):
    parts = [read(folder / f"mc_{number}.root", tree) for number in range(2)]
    columns = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    return columns | {"file": np.repeat([0, 1], [len(next(iter(each.values()))) for each in parts])}


def keys(tree):
    return list(zip(*(tree[name].tolist() for name in ("file", "runNumber", "eventNumber")), strict=True))


def test_each_tree_has_its_own_weights(done, folder):
    gen, reco = whole(folder, "particleLevel"), whole(folder, "nominal")
    ran, ran_reco = (read(done.folder / "weights.root", name) for name in ("RAN", "RAN_reco"))
    assert np.array_equal(ran["ran_own_weight"], gen["weight_mc"])
    assert np.array_equal(
        ran_reco["ran_own_weight"], reco["weight_mc"] * whole(folder, "nominal_extra")["sf"]
    )
    assert np.array_equal(ran["ran_selected"], gen["x"] > -1.5)
    assert np.array_equal(ran_reco["ran_selected"], reco["x"] > -1)
    assert np.array_equal(done.weights, ran["ran_weight"])
    chosen = ran["ran_selected"]
    np.testing.assert_allclose(ran["ran_weight"][chosen], done.model({"x": gen["x"][chosen]}), rtol=1e-4)

    entry_of = {key: entry for entry, key in enumerate(keys(gen))}
    partners = np.array([entry_of.get(key, -1) for key in keys(reco)])
    matched = partners >= 0
    assert 0 < matched.sum() < min(len(matched), len(chosen))
    assert np.array_equal(ran_reco["ran_weight"][matched], ran["ran_weight"][partners[matched]])
    assert np.array_equal(
        ran_reco["ran_gen_entry"], partners - matched * reco["file"] * (gen["file"] == 0).sum()
    )
    assert (ran["ran_reco_entry"] >= 0).sum() == matched.sum()

    loaded = ran_hep.load_weights(done.folder, [folder / "mc_1.root", folder / "mc_0.root"], level="reco")
    assert np.array_equal(loaded.weights, ran_reco["ran_weight"][np.argsort(-reco["file"], kind="stable")])
    assert loaded.combine == {rule: rule for rule in ("envelope", "rms", "hessian")}
    assert np.array_equal(read(done.folder / "features.root", "features_reco")["reco_x"], reco["x"])


def test_histograms_take_the_values_of_the_gen_tree(done, folder):
    x = whole(folder, "particleLevel")["x"]
    with uproot.open(done.folder / "histograms.root") as file:
        drawn, total = file["gen/x/unfolded"].values(), file["gen/x/covariance_total"].values()
    for result, values in (done.folder, "x"), (done, x), (ran_hep.load_weights(done.folder), x):
        spectrum, covariance = ran_hep.histogram(result, values, bins=(6, -1, 2))
        np.testing.assert_allclose(spectrum.values(), drawn)
        np.testing.assert_allclose(covariance["total"], total, rtol=1e-3, atol=1e-3)
    for result in done, done.folder:
        shares = ran_hep.recovered(result, x, bins=(6, -1, 2)).values()
        np.testing.assert_allclose(shares, done.summary["recovered"]["x"]["shares"], atol=1e-3)
        assert np.nanmin(ran_hep.representable(result, x, bins=(6, -1, 2)).values()) == 1


def test_the_macro_follows_both_trees_and_combines_families(done, folder, tmp_path):
    weights = done.folder / "weights.root"
    copies = ran_hep.attach(done.folder, tmp_path / "copies")
    printed = in_root(
        f"""TH1D h("h", "", 6, -1, 2); TChain gen("particleLevel"), reco("nominal"), other("shifted");
        gen.Add("{copies[0]}"); gen.Add("{copies[1]}"); reco.Add("{copies[0]}"); reco.Add("{copies[1]}");
        for (TChain *chain : {{ran_chain("{weights}"), &gen}}) {{
          auto found = ran_fill(*chain, "x", h);
          for (auto name : {{"envelope", "rms", "hessian", "total"}})
            for (int i = 1; i < 7; ++i)
              for (int j = 1; j < 7; ++j) printf("= %.12g\\n", found.at(name)(i, j)); }}
        for (TChain *chain : {{ran_chain("{weights}", "reco"), &reco}}) {{
          chain->Draw("x >> h", "ran_selected * ran_own_weight * ran_weight", "goff");
          for (int i = 1; i < 7; ++i) printf("= %.12g\\n", h.GetBinContent(i)); }}
        other.Add("{folder}/mc_0.root"); other.Add("{folder}/mc_1.root");
        try {{ ran_add_friend(other, "{weights}"); }} catch (std::runtime_error &e) {{ puts(e.what()); }}""",
        MACRO,
    )
    ours = ran_hep.histogram(done.folder, "x", bins=(6, -1, 2)).covariance
    expected = np.ravel([ours[name] for name in ("envelope", "rms", "hessian", "total")])
    with uproot.open(done.folder / "histograms.root") as file:
        detector = file["reco/x/reweighted"].values()
    np.testing.assert_allclose(
        numbers(printed), [*expected, *expected, *detector, *detector], rtol=1e-5, atol=1e-8
    )
    assert "does not follow the tree shifted" in printed

    friends = ran_hep.attach(done.folder, tmp_path / "friends", copies, friends=True)
    for tree in "RAN", "RAN_reco":
        parts = [read(path, tree)["ran_weight"] for path in friends]
        assert np.array_equal(np.concatenate(parts), read(weights, tree)["ran_weight"])


def test_apply_follows_both_trees(done, folder, tmp_path):
    files = [shutil.copy(folder / f"mc_{number}.root", tmp_path) for number in range(2)]
    factors = ran_hep.apply(done.folder, files, tmp_path / "new.root", workers=1)
    np.testing.assert_allclose(factors, done.weights, rtol=1e-4)
    for tree in "RAN", "RAN_reco":
        new, old = read(tmp_path / "new.root", tree), read(done.folder / "weights.root", tree)
        np.testing.assert_allclose(new["ran_weight"], old["ran_weight"], rtol=1e-4)
        assert np.array_equal(new["ran_selected"], old["ran_selected"])

    x = whole(folder, "particleLevel")["x"]
    alone = ran_hep.apply(done.folder, write(tmp_path / "gen.root", {"x": x}, "particleLevel"), workers=1)
    np.testing.assert_allclose(alone, np.where(done.selected, done.weights, 1), rtol=1e-4)
    with pytest.raises(ran_hep.InputError, match="'nominal' holds the detector level"):
        ran_hep.apply(done.folder, write(tmp_path / "reco.root", {"x": x}, "nominal"))


def test_observables_lists_the_gen_entries_and_then_the_fakes(card, folder, tmp_path):
    path = folder / "mc_0.root"
    gen, reco = read(path, "particleLevel"), read(path, "nominal")
    count = ran_hep.write_observables(path, tmp_path / "flat.root", card=card, workers=1)
    flat = read(tmp_path / "flat.root", "jets")
    assert count == len(flat["weight"]) == 900 - 45
    assert np.array_equal(flat["gen_x"][flat["gen_pass"]], gen["x"])
    order, theirs = np.argsort(flat["reco_x"][flat["reco_pass"]]), np.argsort(reco["x"])
    expected = reco["weight_mc"] * read(path, "nominal_extra")["sf"]
    assert np.array_equal(flat["reco_weight"][flat["reco_pass"]][order], expected[theirs])
    ran_hep.write_observables(path, tmp_path / "reco.root", card=card, tree="nominal", workers=1)
    assert set(read(tmp_path / "reco.root", "jets")) == {"reco_x", "reco_pass", "weight"}


def test_events_of_a_variations_tree_alone_take_part_and_leave_the_trees_lined_up(card, done, tmp_path):
    simulation = card["simulation"] | {"friends": [], "weight": "weight_mc"}
    varied = card | {
        "simulation": simulation,
        "uncertainties": {"variations": {"shift": {"tree": "shifted"}}},
    }
    result = ran_hep.run(varied, tmp_path / "out", workers=1)
    assert result.summary["cut_flow"]["simulation"]["read"] == done.summary["cut_flow"]["simulation"]["read"]
    assert result.variations["shift"].shape == done.weights.shape
    for tree in "RAN", "RAN_reco":
        new, old = (read(each.folder / "weights.root", tree) for each in (result, done))
        assert np.array_equal(new["ran_selected"], old["ran_selected"])


def test_one_tree_stores_the_own_weight_of_each_level(plain, tmp_path):
    simulation = {"files": plain["simulation"], "weight": {"gen": "weight", "reco": "0.5 * weight"}}
    result = ran_hep.run(plain | {"simulation": simulation}, tmp_path / "out", workers=1)
    gen, reco = (ran_hep.load_weights(result.folder, level=level) for level in ("gen", "reco"))
    assert np.array_equal(reco.own_weights[reco.selected], 0.5 * gen.own_weights[reco.selected])
