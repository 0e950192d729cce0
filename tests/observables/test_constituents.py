"""The quantities and sums of a jet's constituents, against plain loops over fastjet's own objects."""

import math

import awkward as ak
import fastjet
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.cache import Cache
from ran_hep.card.jets import Jets
from ran_hep.observables.extract import Job, Request, Table
from ran_hep.observables.substructure import CONSTITUENT_NAMES, JET_NAMES
from ran_hep.problem.sums import SUM_NAMES, particle_sums
from ran_hep.read.files import inspect
from tests.helpers import DEMO, SAMPLES, read, write

ALL = (*CONSTITUENT_NAMES, *SUM_NAMES)
# In the order of the Zenodo record's codes.
CHARGES = {
    22: 0, 211: 1, -211: -1, 130: 0, 11: -1, -11: 1, 13: -1, -13: 1,
    321: 1, -321: -1, 2212: 1, -2212: -1, 2112: 0, -2112: 0,
}  # fmt: skip
LEAVES = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "pdgId": "PID", "charge": "Charge"}
JETS = Jets(lepton_pt=None)


def asked(path, level, names, stop=None, cache=None, jets=JETS):
    file = inspect(str(path))
    request = Request(level, {name: name for name in names})
    return Job(file, jets, {"": request}, 0, file.entries if stop is None else stop, cache)()[""]


def pseudojets(particles):
    made = []
    for index, p in enumerate(particles):
        px, py, pz = (p["pt"] * x for x in (math.cos(p["phi"]), math.sin(p["phi"]), math.sinh(p["eta"])))
        made.append(fastjet.PseudoJet(px, py, pz, math.hypot(px, py, pz, p["mass"])))
        made[-1].set_user_index(index)
    return made


def leading(particles, radius=0.4):
    definition = fastjet.JetDefinition(fastjet.antikt_algorithm, radius)
    sequence = fastjet.ClusterSequence(pseudojets(particles), definition)
    jets = fastjet.sorted_by_pt(sequence.inclusive_jets(10.0))
    return [particles[each.user_index()] for each in jets[0].constituents()] if jets else []


def plain(members, radius=0.4):
    vectors = pseudojets(members)
    jet, total = sum(vectors[1:], vectors[0]), sum(p["pt"] for p in members)
    angles = [(each.pt() / total, each.delta_R(jet) / radius) for each in vectors]
    columns = (np.array([p[name] for p in members]) for name in ("pt", "eta", "phi", "charge", "pdgId"))
    return {
        "n_charged": sum(p["charge"] != 0 for p in members),
        "n_photons": sum(p["pdgId"] == 22 for p in members),
        "charged_fraction": sum(p["pt"] for p in members if p["charge"]) / total,
        "ptd": math.sqrt(sum(p["pt"] ** 2 for p in members)) / total,
        "lha": sum(share * angle**0.5 for share, angle in angles),
        "thrust": sum(share * angle**2 for share, angle in angles),
        "jet_charge": sum(p["charge"] * p["pt"] ** 0.5 for p in members) / jet.pt() ** 0.5,
    } | dict(zip(SUM_NAMES, particle_sums(*columns, np.array([len(members)]))[0], strict=True))


def assert_plain(table, jets, radius=0.4):
    assert table.present(ALL).tolist() == [bool(members) for members in jets]
    expected = [plain(members, radius) for members in jets if members]
    for name in ALL:
        ours = table.values[name][table.present(ALL)]
        np.testing.assert_allclose(ours, [each[name] for each in expected], atol=1e-6, err_msg=name)


def sprays(events=20):
    """Massless particles around φ = π, so that jets cross it. The first event is empty."""
    rng = np.random.default_rng(0)
    counts = np.append(0, rng.integers(2, 25, events - 1))
    ids = rng.choice(list(CHARGES), size := counts.sum())
    fields = {
        "pt": rng.exponential(15, size) + 0.1,
        "eta": rng.normal(1, 0.3, size),
        "phi": rng.normal(0, 0.3, size) % (2 * np.pi) - np.pi,
        "mass": np.zeros(size),
        "pdgId": ids,
        "charge": np.array([CHARGES[each] for each in ids]),
    }
    return ak.unflatten(ak.zip(fields), counts)


def zenodo_arrays(jets):
    """As the record has them: φ from 0 to 2π, and a jet p_T that is corrected."""
    axes, padded = np.zeros((len(jets), 4)), np.zeros((len(jets), 30, 4))
    for event, members in enumerate(jets):
        if vectors := pseudojets(members):
            jet = sum(vectors[1:], vectors[0])
            axes[event] = 1.1 * jet.pt(), jet.rap(), jet.phi(), jet.m()
            for row, p, each in zip(padded[event], members, vectors, strict=False):
                code = np.float32(list(CHARGES).index(p["pdgId"]) / 10)
                row[:] = p["pt"] / 100, each.rap() - jet.rap(), jet.delta_phi_to(each), code
    return {"sim_jets": axes, "sim_particles": padded, "sim_widths": np.zeros(len(jets))}


@pytest.mark.parametrize(("level", "branch"), [("gen", "Particle"), ("reco", "ParticleFlowCandidate")])
def test_delphes(level, branch):
    with uproot.open(DEMO / "data.root") as file:
        leaves = {k: file["Delphes"][f"{branch}.{v}"].array(entry_stop=30) for k, v in LEAVES.items()}
    table = asked(DEMO / "data.root", level, ALL, 30, jets=Jets(lepton_pt=None, radius=0.3))
    assert_plain(table, [leading(each, 0.3) for each in ak.zip(leaves).to_list()], 0.3)


def test_delphes_tracks_and_towers(tmp_path):
    particles = sprays()
    tracks = ak.zip({leaf: particles[name] for name, leaf in LEAVES.items()})
    towers = ak.zip({"ET": particles.pt, "Eta": particles.eta, "Phi": particles.phi})
    lists = {
        "EFlowTrack": tracks[particles.charge != 0],
        "EFlowPhoton": towers[particles.pdgId == 22],
        "EFlowNeutralHadron": towers[(particles.charge == 0) & (particles.pdgId != 22)],
    }
    with uproot.recreate(tmp_path / "a.root") as file:
        types = {name: each.type.content for name, each in lists.items()}
        file.mktree("Delphes", types, field_name=lambda outer, inner: f"{outer}.{inner}").extend(lists)
    assert_plain(asked(tmp_path / "a.root", "reco", ALL), [leading(each) for each in particles.to_list()])


def test_pfnano_clustered_and_linked(tmp_path):
    particles = sprays()
    index, first = ak.local_index(particles.pt), particles[:, :1]
    collections = {
        "GenCands": particles,
        "PFCands": particles,
        "Jet": ak.with_field(first, first.pt + 50, "pt"),
        "JetPFCands": ak.zip({"jetIdx": index % 2, "pFCandsIdx": index}),
    }
    path = write(tmp_path / "a.root", collections, "Events")
    assert_plain(asked(path, "gen", ALL), [leading(each) for each in particles.to_list()])
    assert_plain(asked(path, "reco", ALL), particles[:, ::2].to_list())


def test_the_zenodo_layout_in_any_ranges(tmp_path):
    jets = [leading(each) for each in sprays().to_list()]
    arrays = zenodo_arrays(jets)
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    file, request = inspect(str(tmp_path / "a.npz")), {"": Request("reco", {name: name for name in ALL})}
    assert_plain(Table.join([Job(file, JETS, request, *rows)()[""] for rows in file.ranges(7)]), jets)
    arrays["sim_particles"][3, 0, 3] = 211
    np.savez(tmp_path / "b.npz", **arrays)
    with pytest.raises(ran_hep.InputError, match="'sim_particles' has a particle with the id 211"):
        asked(tmp_path / "b.npz", "reco", ["n_charged"])


def test_arrays_give_what_their_fields_allow():
    particles = sprays()
    found = ran_hep.jet_observables(particles, lepton_pt=None)[5]
    expected = plain(leading(particles[5].to_list()))
    assert all(found[name] == pytest.approx(expected[name]) for name in CONSTITUENT_NAMES)
    bare = ran_hep.jet_observables(particles[["pt", "eta", "phi"]])
    assert set(bare.fields) & set(CONSTITUENT_NAMES) == {"ptd", "lha", "thrust"}


@pytest.mark.parametrize(("leaf", "name"), [("charge", "n_charged"), ("pdgId", "n_photons")])
def test_without_charges_or_ids(tmp_path, leaf, name):
    path = write(tmp_path / "a.root", {"PFCands": ak.without_field(sprays(), leaf)}, "Events")
    assert asked(path, "reco", ["ptd"]).values["ptd"].any()
    for each in name, SUM_NAMES[0]:
        with pytest.raises(ran_hep.InputError, match=f"lack 'PFCands_{leaf}'"):
            asked(path, "reco", [each], 0)
    with Job(inspect(str(path)), JETS).opened() as both:
        assert not both["reco"].offers_particles


@pytest.mark.parametrize(
    "name", ["simulation.root", "nanoaod_layout_simulation.root", "zenodo_layout_simulation.npz"]
)
def test_inputs_without_constituents(name):
    with Job(inspect(str(SAMPLES / name)), JETS).opened() as both:
        assert not any(level.offers_particles for level in both.values())
    with pytest.raises(ran_hep.InputError, match=r"no particles at .* set 'particles: false'") as raised:
        asked(SAMPLES / name, "gen", SUM_NAMES, 0)
    assert SUM_NAMES[0] not in str(raised.value)


def test_the_sums_are_offered_and_never_suggested():
    with Job(inspect(str(DEMO / "data.root")), JETS).opened() as both:
        assert all(level.offers_particles for level in both.values())
    with pytest.raises(ran_hep.InputError) as raised:
        asked(DEMO / "data.root", "gen", [SUM_NAMES[0][:-1]], 0)
    assert not any(f"'{name}'" in str(raised.value) for name in SUM_NAMES)


def test_a_branch_keeps_its_meaning(tmp_path):
    own = {"ptd": np.arange(20.0), "gen_thrust": np.ones(20)}
    path = write(tmp_path / "a.root", {"PFCands": sprays(), **own}, "Events")
    assert np.array_equal(asked(path, "reco", ["ptd"]).values["ptd"], own["ptd"])
    with pytest.raises(ran_hep.InputError, match="no branch 'reco_thrust'"):
        asked(path, "reco", ["thrust"])


def test_only_what_is_asked_for_is_kept_or_written(tmp_path):
    path, cache = write(tmp_path / "a.root", {"PFCands": sprays()}, "Events"), Cache(tmp_path / "cache")
    for count, names in enumerate([JET_NAMES, CONSTITUENT_NAMES, SUM_NAMES], 1):
        fresh = asked(path, "reco", names, cache=cache)
        np.testing.assert_equal(asked(path, "reco", names, cache=cache).values, fresh.values)
        assert len(list(cache.folder.iterdir())) == count
    ran_hep.write_observables(path, tmp_path / "flat.root", card={"spectators": ["lha"]})
    assert {f"reco_{name}" for name in ALL} & set(read(tmp_path / "flat.root", "jets")) == {"reco_lha"}
