"""Other people's files, against plain uproot."""

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml

import ran_hep
from analysis.observables import plain_fastjet
from ran_hep.card.jets import Jets
from tests.helpers import QUICK, read

NANO = [
    "nanoAOD_2015_CMS_Open_Data_ttbar.root",
    "cmsopendata2015_ttbar_19980_NANOAOD_RNTupleImporter_rntuple_v1-0-0-1.root",
    "pfnano.root",
    "pfnano_rntuple.root",
]


def flattened(path, folder, **card):
    ran_hep.write_observables(path, folder / "flat.root", card=card, overwrite=True)
    return read(folder / "flat.root", "jets")


def branches(path, tree, *names):
    with uproot.open(path) as file:
        return [file[tree][name].array() for name in names]


@pytest.mark.parametrize("name", NANO)
def test_nanoaod(shared, tmp_path, name):
    path = shared / "public" / name
    indices = {
        "index": "jet_index",
        "phi_stored": {"gen": "GenJet_phi[jet_index]", "reco": "Jet_phi[jet_index]"},
    }
    ours = flattened(path, tmp_path, jets={"lepton_pt": None, "pairing": "nearest"}, observables=indices)
    pt, eta, phi, gen_eta, gen_phi, weight = branches(
        path, "Events", "Jet_pt", "Jet_eta", "Jet_phi", "GenJet_eta", "GenJet_phi", "genWeight"
    )
    leading = ak.argmax(pt, axis=1, keepdims=True)
    assert ours["weight"].tolist() == weight.to_list()
    assert ours["reco_pass"].tolist() == (ak.num(pt) > 0).to_list()
    has_jet = ours["reco_pass"]
    assert ours["reco_index"][has_jet].tolist() == ak.flatten(leading[has_jet]).to_list()
    np.testing.assert_allclose(
        ours["reco_eta"][has_jet], ak.firsts(eta[leading])[has_jet].to_list(), atol=0.03
    )
    turn = (gen_phi - ak.firsts(phi[leading]) + np.pi) % (2 * np.pi) - np.pi
    apart = np.hypot(gen_eta - ak.firsts(eta[leading]), turn)
    matched = np.asarray(ak.fill_none(ak.min(apart, axis=1) < 0.2, False))
    assert np.array_equal(ours["gen_pass"][has_jet], matched[has_jet])
    assert ours["gen_index"][matched].tolist() == ak.argmin(apart, axis=1)[matched].to_list()


@pytest.mark.parametrize("name", NANO[2:])
def test_pfnano_constituents_add_up_to_the_stored_jet(shared, tmp_path, name):
    raw = {"raw_pt": {"gen": "GenJet_pt[jet_index]", "reco": "(Jet_pt * (1 - Jet_rawFactor))[jet_index]"}}
    ours = flattened(shared / "public" / name, tmp_path, observables=raw)
    for level in "gen", "reco":
        there = ours[f"{level}_pass"]
        assert there.sum() >= 8
        np.testing.assert_allclose(ours[f"{level}_pt"][there], ours[f"{level}_raw_pt"][there], rtol=0.02)


@pytest.mark.parametrize("name", [*NANO, "uproot-issue513.root"])
def test_init_prints_a_card_that_runs(shared, cli, name):
    path = shared / "public" / name
    done = ran_hep.run(yaml.safe_load(cli("init", path).out) | {"training": QUICK})
    assert len(done.weights) == (200 if name == NANO[0] else 10)
    assert done.verdict.status != "good"


def test_delphes_with_two_branches_called_particle(shared, tmp_path):
    path = shared / "public" / "uproot-issue513.root"
    with uproot.open(path) as file:
        first = next(each for each in file["Delphes"].branches if each.name == "Particle")
        pt, eta, phi, mass, pid, status = (
            first[f"Particle.{x}"].array() for x in ("PT", "Eta", "Phi", "Mass", "PID", "Status")
        )
    visible = (status == 1) & (abs(eta) < 20) & (abs(pid) != 12) & (abs(pid) != 14) & (abs(pid) != 16)
    has_jet, theirs = plain_fastjet(ak.zip({"pt": pt, "eta": eta, "phi": phi, "mass": mass})[visible], Jets())
    ours = flattened(path, tmp_path, jets={"lepton_pt": None})
    assert has_jet.any()
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[f"gen_{name}"][has_jet], values, atol=1e-4)


def test_an_ntuple_with_jagged_branches(shared, tmp_path):
    path = shared / "public" / "uproot-HZZ.root"
    own = {"lepton": {"gen": "MClepton_px", "reco": "hypot(Muon_Px, Muon_Py)[0]"}}
    ours = flattened(path, tmp_path, observables=own)
    px, py, generated = branches(path, "events", "Muon_Px", "Muon_Py", "MClepton_px")
    assert ours["reco_pass"].tolist() == (ak.num(px) > 0).to_list()
    assert ours["gen_lepton"].tolist() == generated.to_list()
    np.testing.assert_allclose(
        ours["reco_lepton"], ak.fill_none(ak.firsts(np.hypot(px, py)), 0).to_list(), rtol=1e-6
    )


def test_files_without_events(shared, cli, tmp_path):
    public = shared / "public"
    for name, words in {"nano_dy_empty.root": "no events", "bad_delphes.root": "no tree"}.items():
        done = cli("init", public / name)
        assert done.code == 2
        assert name in done.err
        assert words in done.err
    assert len(flattened([public / "nano_dy_empty.root", public / NANO[0]], tmp_path)["weight"]) == 200
