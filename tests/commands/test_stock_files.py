"""The card that `init` drafts for files as their makers' stock settings write them, unedited."""

import re
import warnings
from fnmatch import fnmatchcase

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml

import ran_hep
from ran_hep.commands.init import starter_card
from ran_hep.commands.starter.generator import number_patterns
from tests.events.test_ntuples import problem_of

EVENTS = 120
SCALES = [(r, f) for r in (0.5, 1, 2) for f in (0.5, 1, 2)]
SEVEN_POINT = [0, 1, 3, 5, 7, 8]


def lists(matrix):
    return ak.from_regular(ak.Array(matrix))


def save(path, titles=None, record=None, **trees):
    with uproot.recreate(path, compression=None) as file:
        for name, branches in trees.items():
            file.mktree(name, {key: ak.Array(each).type.content for key, each in branches.items()})
            for branch, title in (titles or {}).items():
                tree = file[name]._cascading  # uproot has no public way to give a branch a title
                tree._branch_data[tree._branch_lookup[branch]]["fTitle"] = title
                tree.write_anew(file.file.sink)
            file[name].extend(branches)
        if record:
            file[record] = np.full(3, float(EVENTS)), np.arange(4.0)
    return str(path)


def drafted(simulation, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ran_hep.UnfoldingWarning)  # they are in the card too
        return starter_card(simulation, [data])


def factors(problem, family):
    """Each member's weight over the nominal one, which must be the same in all events and at both levels."""
    members = [problem.variations[name] for name in problem.families[family].members]
    found = np.array([each.weights / problem.weights for each in members])
    seen = problem.reco.passes
    detected = [each.reco.weights[seen] / problem.reco.weights[seen] for each in members]
    np.testing.assert_allclose(detected, found[:, seen], rtol=1e-5)
    np.testing.assert_allclose(found - found[:, :1], 0, atol=1e-5)
    return found[:, 0]


def topcptoolkit(path, weights=None, run=284500, *, data=False):
    """Three unsorted jets and two muons. The hardest of each fails its selection."""
    rng = np.random.default_rng(run)
    pt = rng.uniform(4e4, 5e4, (EVENTS, 1)) * [1, 3, 2]
    keys = {"eventNumber": np.arange(EVENTS), "runNumber": np.full(EVENTS, run)}
    passed, one = np.ones(EVENTS, "i1"), np.ones(EVENTS)
    reco = keys | {"jet_pt_NOSYS": lists(pt), "jet_eta": lists(pt / 1e5), "mu_pt_NOSYS": lists(pt[:, :2])}
    flags = {"jet_select_baselineJvt": [1, 0, 1], "jet_select_GN2v01_FixedCutBEff_85": [1, 0, 0]}
    flags |= {"mu_select_loose": [1, 1], "mu_select_tight": [1, 0]}
    reco |= {f"{name}_NOSYS": lists(np.tile(np.int8(each), (EVENTS, 1))) for name, each in flags.items()}
    reco |= {"pass_mujets_NOSYS": passed, "pass_dilep_NOSYS": 1 - passed, "pass_SUBcommon_NOSYS": passed}
    if data:
        return save(path, reco=reco)
    generated = {f"weight_mc_{k}": one * v for k, v in ({"NOSYS": 1} | (weights or {})).items()}
    gen = {"jet_pt": lists(pt[:, ::2]), "jet_eta": lists(pt[:, ::2] / 1e5), "mu_pt": lists(pt[:, :1])}
    gen |= generated | {"pass_mujets_NOSYS": passed}
    reco |= generated | {"weight_leptonSF_tight_NOSYS": 0.9 * one, "weight_jvt_effSF_NOSYS": one}
    reco |= {"jet_pt_JET_JES__1up": lists(pt * [2.5, 1, 1])}
    gen = keys | {f"PL_{name}": each for name, each in gen.items()}
    return save(path, record=f"CutBookkeeper_410470_{run}_NOSYS", reco=reco, particleLevel=gen)


@pytest.fixture(scope="module")
def atlas_data(tmp_path_factory):
    return topcptoolkit(tmp_path_factory.mktemp("atlas") / "data.root", run=1, data=True)


def test_topcptoolkit(atlas_data, tmp_path):
    def spelt(factor):
        return f"{factor:.1f}".replace(".", "")

    weights = {f"GEN_MUR{spelt(r)}_MUF{spelt(f)}_PDF260000": r**2 * f for r, f in SCALES}
    weights |= {f"GEN_MUR10_MUF10_PDF{93300 + k}": 1.1 + k / 1000 for k in range(43)}
    weights |= {"GEN_Var3cUp": 1.2, "GEN_Var3cDown": 0.8}
    text = drafted([topcptoolkit(tmp_path / "mc.root", weights)], atlas_data)
    card = yaml.safe_load(text)
    assert card["selection"] == {"gen": "PL_pass_mujets_NOSYS", "reco": "pass_mujets_NOSYS"}
    assert re.findall("# Check: (.{27})", text) == ["the regions pass_dilep_NOSY"]
    problem = problem_of(card)
    assert not problem.notes
    np.testing.assert_allclose(problem.reco.features, problem.gen)
    np.testing.assert_allclose(problem.reco.weights, 0.9 * problem.weights)
    pt, eta, muon = (list(card["observables"]).index(name) for name in ("jet_pt", "jet_eta", "mu_pt"))
    np.testing.assert_allclose(problem.gen[:, pt], 2 * problem.gen[:, muon])
    varied = problem.variations["sys_JET_JES_up"].reco.features  # another jet leads
    np.testing.assert_allclose(varied[:, [pt, eta]], problem.gen[:, [pt, eta]] * [1.25, 0.5], rtol=1e-6)
    assert sorted(factors(problem, "scale")) == sorted(SCALES[k][0] ** 2 * SCALES[k][1] for k in SEVEN_POINT)
    np.testing.assert_allclose(factors(problem, "pdf"), 1 + np.arange(1, 41) / 1000, rtol=1e-6)
    assert problem.families["pdf"].combine == "hessian"
    assert len(problem.variations) == 1 + 6 + 40 + 2


def test_campaigns_share_the_luminosity(atlas_data, tmp_path):
    own = {300000: {"GEN_Var3cUp": 1.2}, 310000: {}}
    files = [topcptoolkit(tmp_path / f"{run}.root", weights, run) for run, weights in own.items()]
    text = drafted(files, atlas_data)
    assert "2 samples of 2 campaigns" in text
    assert "GEN_Var3cUp are unused" in text
    card = yaml.safe_load(
        re.sub(r"(?m)^( +)# (cross_section|sum_of_weights|luminosity: 1\.0)", r"\1\2", text)
    )
    assert problem_of(card | {"luminosity": 2, "normalise": "data"}).weights.sum() == pytest.approx(2000)


def test_files_whose_empty_trees_were_removed_count_in_the_sum(atlas_data, tmp_path):
    partons = {"eventNumber": np.arange(EVENTS)}
    bare = save(tmp_path / "bare.root", record="CutBookkeeper_410470_284500_NOSYS", truth=partons)
    text = drafted([bare, topcptoolkit(tmp_path / "mc.root")], atlas_data)
    card = yaml.safe_load(re.sub(r"# (cross_section|sum_of_weights):", r"\1:", text))
    assert problem_of(card | {"luminosity": 2, "normalise": "data"}).weights.sum() == pytest.approx(1000)


@pytest.mark.parametrize("numbers", [range(260001, 260101), range(93301, 93341), [905, 907, 908, 919, 920]])
def test_number_patterns(numbers):
    patterns = number_patterns(numbers)
    near = range(max(numbers[0] - 150, 0), numbers[-1] + 150)
    assert [k for k in near if any(fnmatchcase(str(k), each) for each in patterns)] == list(numbers)
    assert len(patterns) <= 4


def stored_jets(name, pt, **more):
    columns = {"pt": pt, "eta": 0 * pt, "phi": 0 * pt, "mass": pt / 10} | more
    return {f"{name}_{leaf}": lists(each) for leaf, each in columns.items()}


@pytest.mark.parametrize(("first", "members", "combine"), [(91400, 30, "hessian"), (292201, 100, "rms")])
def test_nanoaod_weights(first, members, combine, tmp_path):
    pt = np.random.default_rng(0).uniform(50, 90, (EVENTS, 1))
    central = combine == "hessian"  # the replicas come without their central member, and the scales too
    scales = [each for each in SCALES if central or each != (1, 1)]
    stored = {
        "LHEScaleWeight": [r**2 * f for r, f in scales],
        "PSWeight": [1.1, 1.2, 0.9, 0.8],
        "LHEPdfWeight": 1 + 0.1 * central + np.arange(1 - central, members + 3) / 1000,
    }
    titles = {"LHEPdfWeight": f"LHE pdf variation weights for LHA IDs {first} - 0"}
    if not central:
        titles["LHEScaleWeight"] = "; ".join(
            f'[{k}] is MUF="{f}" MUR="{r}"' for k, (r, f) in enumerate(scales)
        )
    events = stored_jets("GenJet", pt) | stored_jets("Jet", pt) | {"genWeight": np.full(EVENTS, 3.0)}
    events |= {name: lists(np.tile(each, (EVENTS, 1))) for name, each in stored.items()}
    data = save(tmp_path / "data.root", Events=stored_jets("Jet", pt))
    text = drafted([save(tmp_path / "mc.root", titles, Events=events)], data)
    assert "# Check" not in text
    problem = problem_of(yaml.safe_load(text))
    expected = {
        "scale": [SCALES[k][0] ** 2 * SCALES[k][1] for k in SEVEN_POINT],
        "isr": [1.1, 0.9],
        "fsr": [1.2, 0.8],
        "pdf": 1 + np.arange(1, members + 1) / 1000,
        "alpha_s": 1 + np.arange(members + 1, members + 3) / 1000,
    }
    assert problem.families.keys() == expected.keys()
    assert problem.families["pdf"].combine == combine
    for name, values in expected.items():
        np.testing.assert_allclose(factors(problem, name), values, rtol=1e-6)


def test_pfnano_variations_scale_the_constituents(tmp_path):
    rng = np.random.default_rng(0)
    shape = EVENTS, 6
    particles = {"pt": rng.uniform(10, 40, shape), "mass": np.zeros(shape), "pdgId": np.full(shape, 211)}
    particles |= {
        "eta": rng.normal(0, 0.05, shape),
        "phi": rng.normal(0, 0.05, shape),
        "charge": np.ones(shape, int),
    }
    pt = particles["pt"].sum(1, keepdims=True)
    reco = {f"PFCands_{leaf}": lists(each) for leaf, each in particles.items()}
    reco |= stored_jets("Jet", pt, pt_nom=pt)
    events = reco | {f"GenCands_{leaf}": lists(each) for leaf, each in particles.items()}
    events |= stored_jets("GenJet", pt) | {"Jet_pt_jesTotalUp": lists(1.02 * pt)}
    card = yaml.safe_load(
        drafted([save(tmp_path / "mc.root", Events=events)], save(tmp_path / "data.root", Events=reco))
    )
    assert card["particles"] is card["uncertainties"]["hidden"] is True
    problem = problem_of(card)
    assert not problem.notes
    nominal, varied = problem.reco.features, problem.variations["jesTotal_up"].reco.features
    np.testing.assert_allclose(varied[:, :3], nominal[:, :3] * [1.02, 1, 1], rtol=1e-4)  # m, M and w
    assert np.abs(varied - nominal)[:, 8:].max() == pytest.approx(np.log(1.02), rel=1e-3)


def test_physlite(tmp_path):
    pt = np.random.default_rng(0).uniform(4e4, 5e4, (EVENTS, 1)) * [1, 3, 2, 4]
    is_electron, passes = (np.tile(np.int8(each), (EVENTS, 1)) for each in ([0, 0, 0, 1], [1, 0, 1, 1]))
    reco = stored_jets("AnalysisJetsAuxDyn", pt, NNJvtPass=passes, phi=1.0 * is_electron)
    reco |= stored_jets("AnalysisElectronsAuxDyn", pt[:, 3:], phi=np.ones((EVENTS, 1)))
    events = reco | stored_jets("AntiKt4TruthDressedWZJetsAux", pt[:, ::2])
    events |= {"EventInfoAuxDyn_mcEventWeights": lists(np.tile([2.0, 7.0], (EVENTS, 1)))}
    reco, events = ({k.replace("_", "."): v for k, v in each.items()} for each in (reco, events))
    events["EventInfoAuxDyn.PileupWeight_NOSYS"] = np.full(EVENTS, 0.5)
    other = {"MetaData": {"n": np.ones(1)}, "POOLContainer": {"n": np.ones(1)}}
    files = (
        save(tmp_path / f"{k}.root", CollectionTree=each, **other) for k, each in enumerate((events, reco))
    )
    problem = problem_of(yaml.safe_load(drafted([next(files)], next(files))))
    assert not problem.notes
    np.testing.assert_allclose(problem.gen[:, 0], pt[:, 2] / 1000, rtol=1e-6)
    np.testing.assert_allclose(problem.reco.features, problem.gen)
    np.testing.assert_allclose(problem.reco.weights, 0.5 * problem.weights)
