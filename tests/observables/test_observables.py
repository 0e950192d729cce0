import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import ran_hep
from analysis.observables import plain_fastjet
from ran_hep.card.jets import Jets
from ran_hep.observables.extract import Job, Request, Table
from ran_hep.read.files import inspect
from tests.helpers import CUTS, DEMO, SIX, read, write

NAMES = [*SIX, "pt", "eta"]


def flattened(tmp_path, file, **jets):
    ran_hep.write_observables(file, tmp_path / "flat.root", card={"jets": jets}, overwrite=True)
    return read(tmp_path / "flat.root", "jets")


def agreement(ours, theirs):
    return np.isclose(ours, theirs, rtol=2e-3, atol=2e-3).mean()


def reference(path, branch):
    """The leading jet of C++ FastJet, as Delphes stored it."""
    with uproot.open(path) as file:
        leaves = {each.name: each for each in file["Delphes"][branch].branches}

        def leading(leaf):
            return ak.firsts(leaves[f"{branch}.{leaf}"].array())

        pt, tau, groomed = leading("PT"), leading("Tau[5]"), leading("SoftDroppedP4[5]")
        pts = np.hypot(groomed.fP.fX, groomed.fP.fY)
        mass2 = (groomed.fE**2 - pts**2 - groomed.fP.fZ**2)[:, 0]
        split = pts[:, 2] > 0
        with np.errstate(all="ignore"):
            values = {
                "pt": pt,
                "eta": leading("Eta"),
                "m": np.maximum(leading("Mass"), 0),
                "M": leading("NCharged") + leading("NNeutrals"),
                "w": 0.4 * tau[:, 0],
                "tau21": ak.where(tau[:, 0] > 0, tau[:, 1] / tau[:, 0], 0),
                "zg": ak.where(split, np.minimum(pts[:, 1], pts[:, 2]) / (pts[:, 1] + pts[:, 2]), 0),
                "lnrho": ak.where(split, np.maximum(np.log(mass2 / pt**2), -14), -14),
            }
    return {name: np.asarray(ak.fill_none(each, np.nan)) for name, each in values.items()}


@pytest.mark.parametrize("folder", ["data", "full"], ids=["cut", "full"])
@pytest.mark.parametrize("kind", ["simulation", "data"])
def test_agrees_with_cpp_fastjet(sample, tmp_path, folder, kind):
    path = sample(f"{folder}/delphes_{kind}.root")
    ours = flattened(tmp_path, path)
    for level, branch in {"gen": "RefGenJet", "reco": "RefJet"}.items():
        theirs = reference(path, branch)
        for name in set(NAMES) - {"w"}:
            assert agreement(ours[f"{level}_{name}"], theirs[name]) >= 0.99, (level, name)
        # Delphes divides by the scalar sum of p_T, which is up to 2% above the jet's.
        assert np.isclose(ours[f"{level}_w"], 1.01 * theirs["w"], rtol=0.011, atol=1e-6).mean() >= 0.99


@pytest.mark.parametrize(("axes", "branch"), [("wta_kt", "RefJetWTA"), ("one_pass_kt", "RefJetOnePass")])
def test_other_axes(tmp_path, axes, branch):
    path = CUTS / "delphes_simulation.root"
    with uproot.open(path) as file:
        tau = np.asarray(ak.firsts(file["Delphes"][branch][f"{branch}.Tau[5]"].array()))
    with np.errstate(all="ignore"):
        theirs = np.nan_to_num(tau[:, 1] / tau[:, 0])
    assert agreement(flattened(tmp_path, path, axes=axes)["reco_tau21"], theirs) >= 0.99
    assert agreement(reference(path, "RefJet")["tau21"], theirs) < 0.5


def test_the_packaged_skim_agrees_with_the_flat_file(tmp_path):
    ours = flattened(tmp_path, DEMO / "simulation.root")
    theirs = read(DEMO.parents[1] / "data_cards" / "samples" / "simulation.root", "jets")
    assert len(ours["weight"]) == 10_000
    for key in (f"{level}_{name}" for level in ("gen", "reco") for name in NAMES):
        assert agreement(ours[key], theirs[key][:10_000]) >= 0.99, key


def test_z_pt_from_neutrinos(tmp_path):
    path = CUTS / "delphes_simulation.root"
    ours = flattened(tmp_path, path)
    with uproot.open(path) as file:
        missing = ak.firsts(file["Delphes"]["MissingET.MET"].array())
        pid, status, pt, phi = (
            file["Delphes"][f"Particle.{x}"].array() for x in ("PID", "Status", "PT", "Phi")
        )
    neutrino = (status == 1) & ((abs(pid) == 12) | (abs(pid) == 14) | (abs(pid) == 16))
    total = np.hypot(*(ak.sum((pt * f(phi))[neutrino], axis=1) for f in (np.cos, np.sin)))
    assert agreement(ours["gen_z_pt"], np.asarray(total)) >= 0.99
    assert agreement(ours["reco_z_pt"], np.asarray(missing)) >= 0.99


def test_no_muon_leads_and_the_z_is_found(tmp_path):
    path = CUTS / "delphes_mumu.root"
    ours = flattened(tmp_path, path)
    with uproot.open(path) as file:
        pid, status, pt, eta, phi = (
            file["Delphes"][f"Particle.{x}"].array() for x in ("PID", "Status", "PT", "Eta", "Phi")
        )

    def muon_leads(columns, level):
        turn = (phi - columns[f"{level}_phi"] + np.pi) % (2 * np.pi) - np.pi
        near = np.hypot(eta - columns[f"{level}_eta"], turn) < 0.4
        muon = (status == 1) & (abs(pid) == 13) & (pt > 0.6 * columns[f"{level}_pt"])
        return ak.sum(ak.any(near & muon, axis=1) & columns[f"{level}_pass"])

    assert muon_leads(ours, "gen") == muon_leads(ours, "reco") == 0
    assert muon_leads(flattened(tmp_path, path, lepton_pt=None), "gen") > 3
    assert np.isclose(ours["gen_z_pt"], np.asarray(pt[pid == 23][:, -1]), rtol=0.1).mean() >= 0.9


def sprays(seed, events=12):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 30, events)
    size = counts.sum()
    fields = {
        "pt": rng.exponential(15, size) + 0.1,
        "eta": rng.normal(0, 0.25, size),
        "phi": rng.normal(0, 0.25, size),
        "mass": rng.choice([0, 0.14], size),
    }
    return ak.unflatten(ak.zip(fields), counts)


def as_matrix(found):
    return np.array([ak.fill_none(found[name], -99) for name in NAMES], dtype=float)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(-np.pi, np.pi))
def test_rotation_and_order_change_nothing(seed, angle):
    particles = sprays(seed)
    turned = ak.with_field(particles, (particles.phi + angle + np.pi) % (2 * np.pi) - np.pi, "phi")
    shuffled = turned[ak.argsort(np.sin(1000 * particles.pt))]
    expected = as_matrix(ran_hep.jet_observables(particles))
    np.testing.assert_allclose(as_matrix(ran_hep.jet_observables(shuffled)), expected, atol=1e-5)


@settings(max_examples=4)
@given(st.integers(1, 60))
def test_any_chunk_size(size):
    file, asked = (
        inspect(str(DEMO / "simulation.root")),
        {"": Request("reco", {name: name for name in NAMES})},
    )
    parts = [Job(file, Jets(), asked, start, min(start + size, 30))()[""] for start in range(0, 30, size)]
    np.testing.assert_equal(Table.join(parts).values, Job(file, Jets(), asked, 0, 30)()[""].values)


@pytest.mark.parametrize(
    "jets", [{}, {"radius": 0.8, "z_cut": 0.2, "beta": 1.0}, {"z_cut": 0.05, "beta": 2.0}]
)
def test_same_values_as_the_plain_fastjet_calls(jets):
    particles = sprays(1, 300)
    ours = ran_hep.jet_observables(particles, **jets)
    has_jet, theirs = plain_fastjet(particles, Jets(**jets))
    assert np.array_equal(ours.has_jet, has_jet)
    for name, values in theirs.items():
        np.testing.assert_allclose(np.asarray(ours[name][has_jet]), values, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("linked", [False, True])
def test_the_nanoaod_v15_layout(tmp_path, linked):
    particles = sprays(2, 50)
    particles = particles[np.hypot(particles.eta, particles.phi) < 0.19]  # one jet, however it is found
    expected = ran_hep.jet_observables(particles)
    collections = {"PFCand": ak.with_field(particles, ak.ones_like(particles.pt, dtype=int) * 211, "pdgId")}
    if linked:
        jet = ak.zip({"pt": expected.pt, "eta": expected.eta, "phi": expected.phi, "mass": expected.m})
        index = ak.local_index(particles.pt)
        collections["Jet"] = ak.singletons(ak.mask(ak.fill_none(jet, 0.0, axis=-1), expected.has_jet))
        collections["JetPFCand"] = ak.zip({"jetIdx": 0 * index, "pfCandIdx": index})
    ours = flattened(tmp_path, write(tmp_path / "v15.root", collections, "Events"))
    passes = ours["reco_pass"]
    assert passes.tolist() == expected.has_jet.to_list()
    np.testing.assert_allclose(
        [ours[f"reco_{name}"][passes] for name in NAMES], as_matrix(expected)[:, passes], atol=1e-6
    )


def test_odd_events_keep_their_entry():
    def particle(pt, eta=0.0, phi=0.0, pid=211):
        return {"pt": pt, "eta": eta, "phi": phi, "mass": 0.0, "pid": pid}

    events = [
        [],
        [particle(1.0)],
        [particle(50.0, pid=12)],
        [particle(90.0, pid=13), particle(50.0, phi=2.0), particle(0.0, 999.9), particle(1e-9, -999.9)],
        [particle(75.0), particle(25.0, phi=0.2)],
    ]
    found = ran_hep.jet_observables(events)
    assert found.has_jet.to_list() == [False, False, False, True, True]
    lone = {"pt": 50, "m": 0, "M": 1, "w": 0, "tau21": 0, "zg": 0, "lnrho": -14}
    assert {name: found[3][name] for name in lone} == pytest.approx(lone, abs=1e-5)
    mass2, pt2 = 2 * 75 * 25 * (1 - np.cos(0.2)), 75**2 + 25**2 + 2 * 75 * 25 * np.cos(0.2)
    pair = {"m": mass2**0.5, "M": 2, "tau21": 0, "zg": 0.25, "lnrho": np.log(mass2 / pt2)}
    assert {name: found[4][name] for name in pair} == pytest.approx(pair)


def test_a_second_run_does_not_cluster_and_other_settings_do(tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_CACHE", str(cache := tmp_path / "cache"))

    def kept():
        return {path: path.stat().st_mtime_ns for path in cache.iterdir()}

    first, stamps = flattened(tmp_path, DEMO / "data.root"), kept()
    np.testing.assert_equal(flattened(tmp_path, DEMO / "data.root"), first)
    assert kept() == stamps
    assert flattened(tmp_path, DEMO / "data.root", radius=0.2)["gen_M"].mean() < first["gen_M"].mean() - 1
    assert len(kept()) == 2 * len(stamps) > 0
