"""A jet holds the visible particles of the hard collision, and what is assumed of a file is tested."""

import awkward as ak
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.card.jets import Jets
from ran_hep.observables.extract import Job, Request
from ran_hep.read.files import inspect
from tests.helpers import CUTS, SAMPLES


def values(path, level, names, change=None, **jets):
    file = inspect(str(path))
    request = Request(level, {name: name for name in names}, change)
    return Job(file, Jets(**jets), {"": request}, 0, file.entries)()[""].values


def first(*arguments, **jets):
    return [each[0] for each in values(*arguments, **jets).values()]


@pytest.fixture
def write(tmp_path):
    """Writes collections: arrays, or the leaves of one event, which is repeated."""

    def written(tree, **collections):
        lists = {
            name: each if isinstance(each, ak.Array) else ak.zip({k: [v] * 4 for k, v in each.items()})
            for name, each in collections.items()
        }
        mark = "." if tree == "Delphes" else "_"
        with uproot.recreate(tmp_path / "a.root") as file:
            types = {name: each.type.content for name, each in lists.items()}
            file.mktree(tree, types, field_name=lambda outer, inner: outer + mark + inner).extend(lists)
        return tmp_path / "a.root"

    return written


def three(pid=211, **more):
    """Two pions, and a harder particle opposite them."""
    leaves = {"PT": [120.0, 80, 250], "Eta": [0, 0.1, 0.5], "Phi": [0, 0.1, 3.1], "Mass": [0.14] * 3}
    return leaves | {"PID": [211, -211, pid]} | more


def test_which_particles_are_visible():
    unseen = [(pid, 0) for pid in (-16, 23, 25, 39, 52, 1000012, 1000022, 1000039, 4900111, 9900012)]
    unseen += [(24, 1), (5000521, -999), (9000005, -999)]
    seen = [(130, 0), (22, 0), (21, 0), (0, 0), (1000015, -999), (1000993, 0), (1000010020, 1), (4000011, -1)]
    events = [ak.zip(three(pid, Charge=[1, -1, charge])).to_list() for pid, charge in unseen + seen]
    assert ran_hep.jet_observables(events).M.to_list() == [2] * len(unseen) + [1] * len(seen)


@pytest.mark.parametrize("pid", [23, 1000022])
def test_an_undecayed_boson_is_the_z_and_no_jet(write, pid):
    path = write("Delphes", Particle=three(pid, Status=[1] * 3))
    assert first(path, "gen", ["M", "z_pt"]) == pytest.approx([2, 250])


def test_pile_up_is_left_out_as_far_as_a_level_knows_it(write):
    flags, tower = [0, 0, 1], {"ET": [1.0], "Eta": [3.0], "Phi": [2.0]}
    gen, seen, unseen = three(Status=[1] * 3, IsPU=flags), three(IsRecoPU=flags), three(IsPU=flags)
    assert first(write("Delphes", Particle=gen), "gen", ["M"]) == [2]
    assert first(write("Delphes", ParticleFlowCandidate=seen), "reco", ["M"]) == [2]
    for tracks, count in (seen, 2), (unseen, 1):
        path = write("Delphes", EFlowTrack=tracks, EFlowPhoton=tower, EFlowNeutralHadron=tower)
        assert first(path, "reco", ["M"]) == [count]
    assert [ran_hep.jet_observables([ak.zip(x).to_list()]).M[0] for x in (gen, seen, unseen)] == [2, 2, 1]


def test_particles_without_hadrons_are_refused(write):
    path = write("Delphes", Particle=three(PID=[13, -13, 21], Status=[1, 1, 23]))
    with pytest.raises(ran_hep.InputError, match="no stable hadron"):
        first(path, "gen", ["M"])
    assert first(path, "gen", ["M"], check=False, lepton_pt=None) == [2]
    assert first(write("Delphes", Particle=three(PID=[13, -13, 21], Status=[1] * 3)), "gen", ["M"]) == [1]


@pytest.mark.parametrize("sample", ["data", "mumu"])
def test_thinned_particles_are_refused_and_skims_are_not(write, sample):
    def collection(name, *leaves):
        with uproot.open(CUTS / f"delphes_{sample}.root") as file:
            leaves = ("PT", "Eta", "Phi", *leaves)
            return ak.zip({x: file["Delphes"][f"{name}.{x}"].array(entry_stop=40) for x in leaves})

    whole, jets = collection("Particle", "Mass", "PID", "Status", "Charge"), collection("GenJet")
    jet = values(write("Delphes", Particle=whole, GenJet=jets), "gen", ["eta", "phi"])
    near = np.hypot(whole.Eta - jet["eta"], (whole.Phi - jet["phi"] + np.pi) % (2 * np.pi) - np.pi) < 0.4
    assert values(write("Delphes", Particle=whole[near], GenJet=jets), "gen", ["M"])["M"].all()
    for kept in whole.Charge != 0, whole.PID != 22, whole.PT > 5:
        with pytest.raises(ran_hep.InputError, match=r"Particle lacks particles.* GenJet"):
            values(write("Delphes", Particle=whole[kept], GenJet=jets), "gen", ["M"])
    stable = whole[whole.Status == 1]
    with pytest.raises(ran_hep.InputError, match="no stable hadron"):
        values(write("Delphes", Particle=stable[abs(stable.PID) < 100]), "gen", ["M"])
    leptons = stable[abs(stable.PID) < 20]
    with pytest.raises(ran_hep.InputError, match=r"Particle lacks particles.* Jet"):
        values(write("Delphes", Particle=leptons, Jet=collection("Jet")), "gen", ["M"])


def candidates(pt, eta, **more):
    zeros = [0.0] * len(pt)
    return {"pt": pt, "eta": eta, "phi": zeros, "mass": zeros, "pdgId": [211] * len(pt)} | more


def jet_of(members, weights=1.0, correction=1.0):
    pt, eta = np.multiply(members["pt"], weights) * correction, np.array(members["eta"])
    pz, energy = pt @ np.sinh(eta), pt @ np.cosh(eta)
    mass = np.sqrt(energy**2 - pz**2 - pt.sum() ** 2)
    return {"pt": [pt.sum()], "eta": [np.arcsinh(pz / pt.sum())], "phi": [0.0], "mass": [mass]}


def links(count):
    return {"jetIdx": [0] * count, "pFCandsIdx": list(range(count))}


WEIGHTED = candidates([200.0, 50, 10], [0, 0.1, 0.3], puppiWeight=[1, 0.8, 0])


@pytest.mark.parametrize("name", ["PFCands", "PFCand"])
@pytest.mark.parametrize("more", [{}, {"puId": [7]}, {"rawFactor": [0.2]}, {"puId": [7], "rawFactor": [0.2]}])
def test_the_stored_jets_tell_whether_puppi_applies(write, name, more):
    for weights, expected in (1.0, [3, 260]), (WEIGHTED["puppiWeight"], [2, 240]):
        jet = jet_of(WEIGHTED, weights, 1.25) | more
        path = write("Events", **{name: WEIGHTED}, Jet=jet, JetPFCands=links(3))
        assert first(path, "reco", ["M", "pt"]) == pytest.approx(expected)


def test_a_variation_does_not_change_what_is_assumed_and_the_card_does(write):
    path = write("Events", PFCands=WEIGHTED, Jet=jet_of(WEIGHTED) | {"rawFactor": [0.0]}, JetPFCands=links(3))
    change = {"PFCands_pt": "PFCands_pt * 1.2"}
    assert first(path, "reco", ["M", "pt"], change) == pytest.approx([3, 312])
    assert first(path, "reco", ["M"], puppi=True) == [2]


def test_puppi_without_links(write):
    path = write("Events", PFCands=WEIGHTED, Jet=jet_of(WEIGHTED) | {"rawFactor": [0.0]})
    with pytest.raises(ran_hep.InputError, match="puppi: false"):
        first(path, "reco", ["M"])
    assert [first(path, "reco", ["M"], puppi=each) for each in (False, True)] == [[3], [2]]


def test_links_that_do_not_give_the_stored_jet(write):
    for more, count, words in (
        ({"rawFactor": [0.0]}, 1, "77% of its uncorrected"),
        ({"nConstituents": [3]}, 2, "Jet_nConstituents"),
        ({}, 4, "beyond the end of PFCands"),
    ):
        path = write("Events", PFCands=WEIGHTED, Jet=jet_of(WEIGHTED) | more, JetPFCands=links(count))
        with pytest.raises(ran_hep.InputError, match=words):
            first(path, "reco", ["M"])


def test_another_radius_or_algorithm_with_links(write):
    narrow, wide = candidates([200.0, 50], [0, 0.1]), candidates([200.0, 50, 15], [0, 0.1, 0.6])
    ak4 = {"Jet": jet_of(narrow), "JetPFCands": links(2)}
    path = write("Events", PFCands=wide, **ak4)
    assert [first(path, "reco", ["M"], radius=each) for each in (0.05, 0.4, 0.8)] == [[1], [2], [3]]
    path = write("Events", PFCands=wide, **ak4, FatJet=jet_of(wide), FatJetPFCands=links(3))
    assert first(path, "reco", ["M", "fat_jet_index"], radius=0.8) == [3, 0]
    path = write("Events", PFCands=narrow, **ak4)
    for jets in {"radius": 0.8}, {"algorithm": "kt"}:
        with pytest.raises(ran_hep.InputError, match="only the constituents of the stored AK4"):
            first(path, "reco", ["M"], **jets)


def test_candidates_of_ak8_jets_alone(write):
    members = candidates([200.0, 50], [0, 0.6])
    path = write("Events", PFCand=members, FatJet=jet_of(members), FatJetPFCand=links(2))
    with pytest.raises(ran_hep.InputError, match=r"AK8.*radius: 0\.8"):
        first(path, "reco", ["M"])
    assert first(path, "reco", ["M"], radius=0.8) == [2]
    some = ak.zip({key: [each] * 37 + [[]] * 3 for key, each in members.items()})
    jets = ak.zip({key: [each] * 40 for key, each in jet_of(members).items()})
    with pytest.raises(ran_hep.InputError, match=r"empty in 3 of 40 events.*radius: 0\.8"):
        first(write("Events", PFCand=some, Jet=jets), "reco", ["M"])
    elsewhere = members | {"phi": [3.0, 3.0]}
    with pytest.raises(ran_hep.InputError, match=r"PFCand lacks particles.*radius: 0\.8"):
        first(write("Events", PFCand=elsewhere, Jet=jet_of(members)), "reco", ["M"])


def test_finished_jets_follow_the_settings_or_refuse_them(write):
    narrow, wide = (jet_of(candidates([pt, 50], [0, 0.1])) for pt in (100.0, 200.0))
    path = write("Events", Jet=narrow, FatJet=wide, GenJet=narrow)
    assert [first(path, "reco", ["pt"], radius=each) for each in (0.4, 0.8)] == [[150], [250]]
    with pytest.raises(ran_hep.InputError, match=r"GenJet are anti-k_T jets of radius 0\.4"):
        first(path, "gen", ["pt"], radius=0.8)
    assert first(path, "gen", ["pt"], radius=0.8, check=False) == [150]
    zenodo = SAMPLES / "zenodo_layout_simulation.npz"
    assert first(zenodo, "gen", ["m"], z_cut=0.2) == first(zenodo, "gen", ["m"])
    for name, jets in ("m", {"radius": 0.8}), ("zg", {"z_cut": 0.2}):
        with pytest.raises(ran_hep.InputError, match="stores finished jets"):
            first(zenodo, "gen", [name], **jets)


def test_real_pfnano_at_the_radius_of_its_fat_jets(shared):
    raw = "(FatJet_pt * (1 - FatJet_rawFactor))[fat_jet_index]"
    path, jets = shared / "public" / "pfnano.root", {"radius": 0.8, "lepton_pt": None}
    np.testing.assert_allclose(*values(path, "reco", ["pt", raw], **jets).values(), rtol=0.03)
    gen = values(path, "gen", ["pt", "GenJetAK8_pt[fat_jet_index]"], **jets)
    np.testing.assert_allclose(*gen.values(), rtol=0.01)
