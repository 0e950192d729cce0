"""A run stores its sources, and no output takes a user's variation for one of ran-hep's own."""

import h5py
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.store.copies import MACROS
from tests.helpers import card, detector_only, in_root, toy, write

EVENTS = toy(0, 1500)
EDGES = [-2, -1, 0, 1, 2]
TILTS = {"up": {"weight": "weight * exp(0.1 * y)"}, "down": {"weight": "weight * exp(-0.2 * y)"}}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    scales = np.exp(np.outer(EVENTS["gen_x"], [0.05, -0.05, 0.1]))
    simulation = write(folder / "simulation.root", EVENTS | {"scales": scales})
    variations = {f"{stem}_{way}": TILTS[way] for stem in ("closure", "training") for way in TILTS}
    variations["prior"] = {"weight": "weight * scales", "combine": "hessian"}
    variations["fit_prior"] = TILTS["up"]
    nuisances = {"n_up": {"reco": {"x": "x + 0.1"}}, "n_down": {"reco": {"y": "y - 0.1"}}}
    asked = {"bootstrap": 4, "ensemble": 0, "closure": True, "variations": variations, "nuisances": nuisances}
    data = write(folder / "data.root", detector_only(toy(1, 1500, 0.3)))
    content = card(simulation, data, observables={"x": {"edges": EDGES}, "y": {}}, uncertainties=asked)
    return ran_hep.run(content, folder / "out", workers=1)


@pytest.fixture(scope="module")
def variances(result):
    """Each source's variance in each bin, by hand."""

    def filled(factors):
        columns = np.atleast_2d(np.transpose(factors))
        return np.array(
            [np.histogram(EVENTS["gen_x"], EDGES, weights=EVENTS["weight"] * x)[0] for x in columns]
        )

    def squares(*names):
        return (np.vstack([filled(result.variations[name]) for name in names]) - filled(result.weights)) ** 2

    found = {k: filled(result.variations[k]).var(0, ddof=1) for k in ("stat_data", "stat_mc", "fit_prior_")}
    found |= {f"{k}_pair": squares(f"{k}_up", f"{k}_down").mean(0) for k in ("closure", "training")}
    found |= {k: squares(k).sum(0) for k in ("prior", "fit_prior", "n_up", "n_down")}
    found["closure"] = np.maximum(squares("closure").mean(0) - found["fit_prior_"], 0)
    return found | {"total": sum(found.values())}


def agree(found, variances):
    assert set(found) == set(variances)
    for name, each in variances.items():
        np.testing.assert_allclose(found[name], each, rtol=1e-4, atol=1e-6, err_msg=name)


def test_python_and_the_stored_histograms(result, variances):
    assert ran_hep.load_weights(result.folder).sources == result.sources
    found = ran_hep.covariance(result.folder, ("x", EDGES))
    agree({name: np.diag(each) for name, each in found.items()}, variances)
    with uproot.open(result.folder / "histograms.root") as file:
        stored = file["gen/x"].items(cycle=False, filter_name="covariance_*")
        agree({key.removeprefix("covariance_"): np.diag(each.values()) for key, each in stored}, variances)


def test_root_on_an_attached_copy(result, variances, tmp_path):
    (copy,) = ran_hep.attach(result.folder, tmp_path)
    code = f"""TFile file("{copy}"); TH1D h("h", "", 4, -2, 2);
    for (auto &[name, m] : ran_fill(*file.Get<TTree>("events"), "gen_x", h))
        printf("= %s %.12g %.12g %.12g %.12g\\n", name.c_str(), m(1, 1), m(2, 2), m(3, 3), m(4, 4));"""
    lines = [line.split()[1:] for line in in_root(code, MACROS / "ran_weights.C").splitlines() if "=" in line]
    agree({name: np.array(values, float) for name, *values in lines}, variances)


def test_the_note_of_a_release(result, tmp_path):
    ran_hep.export(result.folder, tmp_path / "release.h5")
    with h5py.File(tmp_path / "release.h5") as file:
        note = file["note"][()].decode()
    assert "  closure_pair | mean | weights_closure_up weights_closure_down\n" in note
    assert "  training_pair | mean | " in note
    assert "  prior | hessian | " in note
    assert "  closure | beyond fit_prior_ | " in note
