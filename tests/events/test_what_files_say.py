"""What a file says about its events is used or pointed out: weights, pass flags, order and length."""

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest

import ran_hep
from ran_hep.errors import InputError
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.events.unused import looks_like
from ran_hep.read.sources import open_source
from ran_hep.report.pages.tables import root_lines
from ran_hep.store.copies import MACROS
from ran_hep.store.stored import Stored
from ran_hep.workers import Workers
from tests.helpers import card, in_root, write

N = 200
X = np.linspace(0, 1, N)
SOME = np.arange(N) % 4 > 0


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """Trees that only ROOT can write. In `indexed` and `shuffled` the entries are in reverse order."""
    folder = tmp_path_factory.mktemp("trees")
    in_root(f"""
        gSystem->cd("{folder}");
        auto make = [](TString name, TString branches, double weight = 1, bool marked = false) {{
          TFile file(name + ".root", "recreate");
          TTree tree("t", "");
          double x, id;
          for (auto each : *branches.Tokenize(" "))
            tree.Branch(each->GetName(), TString(each->GetName()).EndsWith("_x") ? &x : &id);
          for (int i = 0; i < {N}; ++i) {{
            id = name == "indexed" || name == "shuffled" ? {N - 1} - i : i;
            x = id / {N};
            tree.Fill();
          }}
          if (name == "short" || name == "long") {{
            auto late = tree.Branch("reco_x", &x);
            for (int i = 0; i < (name == "short" ? 150 : 250); ++i) late->Fill();
          }}
          if (name == "indexed") tree.BuildIndex("key");
          if (name == "uncounted") tree.SetEntries(0);
          tree.SetWeight(weight);
          tree.SetBit(TTree::kEntriesReshuffled, marked);
          tree.Write();
        }};
        make("low", "gen_x reco_x", 2); make("high", "gen_x reco_x", 0.5); make("data", "reco_x");
        make("host", "gen_x key evtNum"); make("marked_host", "gen_x", 1, true);
        make("shuffled", "reco_x", 1, true); make("numbered", "reco_x evtNum", 1, true);
        make("indexed", "reco_x key"); make("heavy", "reco_x", 7);
        make("short", "gen_x"); make("long", "gen_x"); make("uncounted", "gen_x reco_x");
        TFile file("chain.root", "recreate"); TChain chain("t"); chain.Add("low.root"); chain.Write();
    """)
    return folder


def problem(simulation, data="data.root", **keys):
    plan = make_plan(card(simulation, data, observables=["x"], **keys))
    with Workers(1) as workers:
        return read_samples(plan, workers, cache=False).problem


def test_a_trees_own_weight_counts_as_in_root(trees, monkeypatch):
    monkeypatch.chdir(trees)
    found = problem(["low.root", "high.root"], "heavy.root")
    assert np.allclose(found.weights / found.weights[0], np.repeat([1, 0.25], N))
    assert np.allclose(found.reco.weights, found.weights)
    assert found.data.weights.sum() == 7 * N
    assert not found.notes
    assert "multiplies 'weight'" in problem({"files": "low.root", "weight": "2"}).notes[0]
    scaled = {"cross_section": 1, "sum_of_weights": 2 * N}
    found = problem([{"files": name, **scaled} for name in ("low.root", "high.root")], luminosity=1)
    assert np.allclose(found.weights, 1000 / (2 * N))
    with pytest.raises(InputError, match=r"own weights .* from 0.5 to 2"):
        problem({"files": ["low.root", "high.root"], **scaled}, luminosity=1)


def test_the_advice_for_root_counts_each_weight_once(trees, monkeypatch, tmp_path):
    monkeypatch.chdir(trees)
    out = tmp_path / "out"
    given = card(["low.root", "high.root"], "data.root", observables=["x"], method="ibu")
    result = ran_hep.run(given, output=out, workers=1, cache=False)
    assert np.array_equal(result.own_weights, np.repeat([2, 0.5], N))
    lines = root_lines(Stored(out).summary, out, MACROS)
    total = 'printf("%.9g ", ((TH1 *)gPad->GetPrimitive("htemp"))->Integral());'
    other = lines[-1].replace("chain.", f'ran_chain("{out}/weights.root")->')
    printed = in_root(" ".join([*lines, total, other, total]), MACROS / "ran_weights.C").split()[-2:]
    assert list(map(float, printed)) == pytest.approx([result.own_weights @ result.weights] * 2, rel=1e-4)


def test_coffea_applies_a_trees_own_weight(trees):
    from coffea import nanoevents, processor

    observables = ran_hep.coffea.Observables(["x"], auxiliary=[])
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=nanoevents.BaseSchema)
    fileset = {"simulation": [f"{trees}/high.root", f"{trees}/low.root"], "data": [f"{trees}/heavy.root"]}
    arrays = observables.arrays(runner(fileset, processor_instance=observables, treename="t"))
    assert np.array_equal(arrays["weights"], np.repeat([0.5, 2], N))
    assert np.array_equal(arrays["data_weights"], np.full(N, 7))


def test_a_friends_order_and_weight(trees, monkeypatch):
    monkeypatch.chdir(trees)

    def notes(host, friend):
        return " ".join(problem({"files": f"{host}.root", "friends": {"files": f"{friend}.root"}}).notes)

    with pytest.raises(InputError, match="marked its entries as reshuffled"):
        notes("host", "shuffled")
    with pytest.raises(InputError, match="entry 0 has key = 199"):
        notes("host", "indexed")
    assert not notes("host", "numbered")
    assert "is 7 in the friend" in notes("host", "heavy")
    assert "reshuffled, and its friend" in notes("marked_host", "heavy")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("short", "'reco_x' has 150 entries, and its tree has 200"),
        ("long", "'reco_x' has 250 entries"),
        ("uncounted", "counts no entries, but its branches have 200"),
        ("chain", "is a TChain"),
    ],
)
def test_trees_whose_entries_are_in_doubt_are_refused(trees, monkeypatch, name, message):
    monkeypatch.chdir(trees)
    for samples in (f"{name}.root", "data.root"), ("low.root", f"{name}.root"):
        with pytest.raises(InputError, match=message):
            problem(*samples)


def with_columns(folder, columns, sample=None, in_data=None, **keys):
    simulation = write(folder / "mc.root", {"gen_x": X, "reco_x": X, **columns})
    data = write(folder / "data.root", {"reco_x": X[SOME], **(in_data or {})})
    return problem({"files": simulation, **(sample or {})}, data, **keys)


@pytest.mark.parametrize("value", [np.nan, -999, -1, np.inf])
def test_a_flag_that_is_neither_true_nor_false_does_not_pass(tmp_path, value):
    found = with_columns(tmp_path, {"reco_pass": np.where(SOME, 1.0, value)})
    assert np.array_equal(found.reco.passes, SOME)
    assert "(reco_pass) of 50 events is empty" in found.notes[0]
    with pytest.raises(InputError, match="reco_pass: 50 of 200"):
        ran_hep.unfold(X, X, X, reco_pass=np.where(SOME, 1.0, value))


def test_a_cut_on_a_flag_with_fillers_is_pointed_out(tmp_path):
    found = with_columns(tmp_path, {"ok": np.where(SOME, 1, -999)}, selection={"gen": "ok"})
    assert "selection.gen is -999 in 50 events" in found.notes[0]


def test_an_unused_flag_of_words(tmp_path):
    rows = (f"{x},{x},{'yes' if passes else 'no'}" for x, passes in zip(X, SOME, strict=True))
    (tmp_path / "mc.csv").write_text("\n".join(["gen_x,reco_x,Passed", *rows, ""]))
    notes = problem(tmp_path / "mc.csv", write(tmp_path / "data.root", {"x": X})).notes
    assert any("the pass flag 'Passed'" in note for note in notes)


def test_spellings():
    kinds = {
        "event weight": "Weight WEIGHT weights evtWeight EventWeight event_wgt mcEventWeight w wt mc.w "
        "weight_mc_NOSYS totalweight sWeight XWGTUP",
        "factor": "puWeight weight_pileup scaleFactor_MUON lepSF nsig_sw prescale w_pu",
        "flag": "pass Pass_Reco passedGen RECO_PASS recopass isSelected sel_reco accepted is_reco hasTruth "
        "good_event matched inFiducial truth.pass",
        None: "weight_pileup_UP puWeightDown sumWeights compass W_pt mW weighted_eta width jet_isGood",
    }
    for kind, names in kinds.items():
        assert {name: looks_like(name) for name in names.split()} == dict.fromkeys(names.split(), kind)


@pytest.mark.parametrize(
    ("columns", "options", "named"),
    [
        ({"evtWgt": 1 + X}, {}, "evtWgt"),
        ({"weight": 1 + X, "puWeight": 1 + X}, {}, "puWeight"),
        ({"weight": 1 + X, "puWeight": 1 + X}, {"sample": {"weight": "puWeight"}}, "weight"),
        ({"mcEventWeights": ak.unflatten(1 + X, 1)}, {}, "mcEventWeights"),
        ({}, {"in_data": {"sWeight": 1 + X[SOME]}}, "sWeight"),
        ({"passReco": SOME}, {"selection": "x > -1"}, "passReco"),
        ({"passReco": SOME, "passGen": SOME}, {"selection": {"gen": "passGen"}}, "passReco"),
        ({"evtWgt": 1 + X}, {"sample": {"weight": "1"}}, None),
        ({"evtWgt": 1 + X, "passReco": SOME}, {"sample": {"ignore": ["evt*", "passReco"]}}, None),
        ({"evtWgt": np.ones(N), "passed": np.ones(N, bool), "n_selected": np.arange(N)}, {}, None),
        ({"pass_ee": SOME, "pass_mumu": ~SOME}, {"selection": {"gen": "pass_ee"}}, None),
        ({"jet_weight": ak.unflatten(1 + X, 1), "weight": 1 + X, "reco_weight": 1 + X}, {}, None),
        ({"reco_pass": SOME, "jes_pass": SOME, "jes_x": X, "gen_w": X, "gen_tau21": X}, {}, None),
    ],
)
def test_unused_weights_and_flags(tmp_path, columns, options, named):
    notes = with_columns(tmp_path, columns, **options).notes
    assert [f"'{named}'" in note for note in notes if "'ignore'" in note] == [True] * bool(named)


@pytest.mark.parametrize("rows", [slice(0), slice(None)])
def test_parquet_with_awkwards_extension_types(tmp_path, rows):
    events = ak.Array(
        {
            "lists": [[1.0, 2.0], [], [3.0]],
            "flat": [1, 2, 3],
            "flag": [True, False, True],
            "optional": [1.0, None, 2.0],
            "holes": [[1, None], None, []],
            "regular": np.arange(6.0).reshape(3, 2),
            "jets": ak.Array([[{"pt": 1.0, "q": [1]}], [], [{"pt": 2.0, "q": []}]], with_name="Momentum4D"),
        }
    )[rows]
    path = tmp_path / "events.parquet"
    pq.write_table(ak.to_arrow_table(events), path, row_group_size=2)
    with open_source(str(path), None) as source:
        for name in (*events.fields[:-1], "jets.pt", "jets.q"):
            for start, stop in [(0, 0), (0, 3), (1, 3), (1, 2)][: 1 + len(events)]:
                found, right = source.read(name, start, stop), events[tuple(name.split("."))][start:stop]
                assert (found.to_list(), found.ndim) == (right.to_list(), right.ndim)
