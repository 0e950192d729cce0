"""A row for each jet: the matching, the sums over events, and the lists of weights."""

import re

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml
from coffea import processor
from coffea.nanoevents import BaseSchema

import ran_hep
from data_cards.samples.make_jets import make
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.large import factors as large
from ran_hep.read.files import InputFile
from ran_hep.read.objects import ObjectLists, ObjectRows
from ran_hep.store.copies import MACROS
from ran_hep.workers import Workers
from tests.helpers import QUICK, REPO, in_root

TUTORIAL = dict(
    re.findall(r"```(\w+)\n(.*?)```", (REPO / "docs/tutorials/inclusive-jets.md").read_text(), re.DOTALL)
)
CARD = yaml.safe_load(re.search(r"<<END\n(.*)\nEND", TUTORIAL["sh"], re.DOTALL)[1]) | {
    "luminosity": 0.1,
    "training": QUICK,
    "plots": False,
    "uncertainties": {"bootstrap": 4, "ensemble": 0},
}
BY_INDEX = {"gen": "GenJet_pt", "reco": "Jet_pt", "match": "Jet_genJetIdx"}
TWO_TREES = {
    "files": "two.root",
    "tree": {"gen": "gen", "reco": "reco"},
    "match": "event",
    "cross_section": 5,
}
EVENTS = 600


def events_of(path, tree="Events"):
    with uproot.open(path) as file:
        return file[tree].arrays()


def flat(lists):
    return np.asarray(ak.flatten(lists))


def passes(events, name):
    return (events[f"{name}_pt"] > 50) & (abs(events[f"{name}_eta"]) < 2.4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The tutorial's files, and its simulation as trees of which the detector's are shuffled and skimmed."""
    folder = tmp_path_factory.mktemp("objects") / "jets"
    make(folder, simulated=EVENTS, luminosity=0.1)
    events = events_of(folder / "simulation.root")
    reco = events[np.random.default_rng(0).permutation(EVENTS)]
    reco = reco[ak.num(reco.Jet_pt) > 0]
    trees = {"gen": {k: events[k] for k in events.fields if not k.startswith(("n", "Jet"))}}
    trees["reco"] = {k: reco[k] for k in reco.fields if not k.startswith(("n", "GenJet"))}
    trees["reversed"] = {k: v[:, ::-1] if v.ndim > 1 else v for k, v in trees["reco"].items()}
    with uproot.recreate(folder / "two.root") as file:
        for name, branches in trees.items():
            file.mktree(name, {k: v.type.content for k, v in branches.items()}).extend(branches)
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def result(folder):
    (folder / "card.yaml").write_text(yaml.safe_dump(CARD))
    return ran_hep.run(folder / "card.yaml", folder / "out")


def samples_of(**keys):
    with Workers() as workers:
        return read_samples(make_plan(CARD | keys), workers, cache=False)


def test_the_closest_pairs_are_taken_first():
    rng = np.random.default_rng(0)
    counts = rng.poisson(4, (2, 200))
    gen, reco = (
        ObjectLists(n, [rng.normal(0, 0.5, n.sum()), rng.uniform(-np.pi, np.pi, n.sum())]) for n in counts
    )
    rows = ObjectRows.of({None: np.arange(200)}, {("gen", None): gen, ("reco", None): reco}, 1.5)
    found = rows.places(("gen", None))[1][rows.rows["reco", None]]
    expected = []
    for ours, theirs in zip(
        *(np.split(np.transpose(x.keys), x.counts.cumsum()[:-1]) for x in (reco, gen)), strict=True
    ):
        apart = ours[:, None] - theirs
        distance = np.hypot(apart[..., 0], np.arccos(np.cos(apart[..., 1])))
        partners = np.full(len(ours), -1)
        while (distance < 1.5).any():
            i, j = np.unravel_index(distance.argmin(), distance.shape)
            partners[i], distance[i], distance[:, j] = j, np.inf, np.inf
        expected += list(partners)
    assert list(found) == expected
    assert len(rows.heads) == 200 + counts[0].sum() + expected.count(-1)


def test_an_index_names_one_partner_or_none():
    lists = {
        ("gen", None): ObjectLists(np.array([2, 1]), []),
        ("reco", None): ObjectLists(np.array([5, 1]), [np.array([1, 1, 2, -1, np.nan, 0])]),
    }
    rows = ObjectRows.of({None: np.arange(2)}, lists, "index")
    assert list(rows.places(("gen", None))[1][rows.rows["reco", None]]) == [1, -1, -1, -1, -1, 0]
    assert rows.locate(3) == "reco object 1 of entry 0"


@pytest.mark.parametrize("simulation", [CARD["simulation"], TWO_TREES], ids=["one tree", "two trees"])
def test_rows_are_jets_and_sums_are_over_events(simulation, monkeypatch):
    ranges = InputFile.ranges
    monkeypatch.setattr(InputFile, "ranges", lambda file: ranges(file, 350))
    varied = {
        "scale": {"reco": {"Jet_pt": "1.1 * Jet_pt"}},
        "sf": {"weight": {"reco": "genWeight + 0 * Jet_eta"}},
    }
    samples = samples_of(
        simulation=simulation | {"weight": {"gen": "genWeight", "reco": "genWeight * (1 + Jet_eta / 10)"}},
        objects=BY_INDEX,
        spectators={"count": {"gen": "len(GenJet_pt)", "reco": "len(Jet_pt)"}},
        uncertainties={
            "variations": varied | ({"order": {"tree": "reversed"}} if "tree" in simulation else {})
        },
    )
    problem, events = samples.problem, events_of("simulation.root")
    weights = events.genWeight * 500 / ak.sum(events.genWeight)
    gen, reco = passes(events, "GenJet"), passes(events, "Jet")
    assert ak.any(ak.num(gen) == 0)
    assert np.array_equal(problem.gen[problem.gen_pass, 0], flat(events.GenJet_pt[gen]))
    assert np.allclose(problem.weights[problem.gen_pass], flat((weights * gen)[gen]))
    assert np.array_equal(samples.gen["count"][problem.gen_pass], flat((ak.num(gen) * gen)[gen]))
    assert np.array_equal(
        np.diff(problem.reco.groups[problem.gen_pass]) > 0, np.diff(flat((events.event * gen)[gen])) > 0
    )

    def moments(posed):
        seen = posed.reco.passes
        partner = np.where(posed.has_gen, posed.gen[:, 0], -1)[seen]
        return posed.reco.weights[seen] @ (posed.reco.features[seen, 0] * partner)

    partner = ak.fill_none(events.GenJet_pt[ak.mask(events.Jet_genJetIdx, events.Jet_genJetIdx >= 0)], -1)
    plain = weights * events.Jet_pt * partner
    nominal = plain * (1 + events.Jet_eta / 10)
    shifted = (1.1 * events.Jet_pt > 50) & (abs(events.Jet_eta) < 2.4)
    expected = {"scale": 1.1 * nominal[shifted], "sf": plain[reco], "order": nominal[reco]}
    for name, posed in [("order", problem), *problem.variations.items()]:
        assert moments(posed) == pytest.approx(ak.sum(expected[name]))
    data = passes(events_of("data.root"), "Jet")
    assert (len(problem.data.groups), problem.data.groups.max() + 1) == (
        ak.sum(data),
        ak.sum(ak.any(data, axis=1)),
    )
    flow = samples.cut_flow["simulation"]
    assert (flow["read"], flow["reco_selected"]) == (EVENTS, ak.sum(reco))


def test_a_background_and_a_prediction_are_scaled_by_their_events():
    events = events_of("two.root", "reco")
    samples = samples_of(
        backgrounds={"other": {"files": "two.root", "tree": "reco", "events": 50}},
        predictions={"same": {"files": "simulation.root", "cross_section": 5}},
    )
    jets = ak.sum(passes(events, "Jet") * events.genWeight) / ak.sum(events.genWeight)
    assert samples.backgrounds["other"].weights.sum() == pytest.approx(50 * jets)
    problem = samples.problem
    assert samples.predictions["same"].events.weights.sum() == pytest.approx(
        problem.weights @ problem.gen_pass
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"objects": "Jet"}, "name a list at each level"),
        ({"objects": {"gen": "GenJet_pt"}}, "lacks a level"),
        ({"objects": BY_INDEX | {"match": 0.2}}, "needs eta and phi"),
        ({"objects": BY_INDEX | {"match": None}}, "not lined up"),
        ({"objects": BY_INDEX | {"match": "Jet_eta"}}, "is no index"),
        ({"objects": BY_INDEX | {"match": "GenJet_pt"}}, "differ in length"),
        ({"objects": BY_INDEX | {"gen": "genWeight"}}, "not one list"),
        ({"selection": "pt > 50"}, "'pt' is built in"),
        ({"particles": True}, "leave out 'particles'"),
        ({"selection": {"reco": "Jet_pt[Jet_pt > 50] > 0"}}, r"selection\.reco: .* entries in an event with"),
        ({"observables": {"x": {"gen": "GenJet_pt[0]", "reco": "Jet_pt[0]"}}}, "one value in each event"),
        (
            {"simulation": CARD["simulation"] | {"weight": {"gen": "GenJet_pt", "reco": "1"}}},
            "sum over events",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ran_hep.InputError, match=message):
        ran_hep.check(CARD | keys)


@pytest.mark.parametrize(
    ("objects", "message"),
    [
        (BY_INDEX, ""),
        (BY_INDEX | {"match": "Jet_genJetIdx + 1"}, "counts from 1"),
        (CARD["objects"] | {"reco": ["Jet_phi", "Jet_eta"]}, "Check the lists"),
    ],
)
def test_a_wrong_match_is_pointed_out(objects, message):
    notes = [note for note in samples_of(objects=objects).problem.notes if "partner" in note]
    assert [message in note for note in notes] == [True] * bool(message)


def test_channels_may_be_regions_of_the_objects():
    problem = samples_of(channels={"central": "abs(Jet_eta) < 1", "forward": "abs(Jet_eta) >= 1"}).problem
    _, eta, channel = problem.data.features.T
    assert np.array_equal(channel == channel.min(), eta < 1)


def test_python_and_coffea_read_the_lists(result, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setattr(large, "MOST_HELD", 100)
    seen = {}
    exec(TUTORIAL["python"], seen)
    events, factors = events_of("jets/simulation.root"), seen["factors"]
    assert np.array_equal(flat(factors), result.weights)
    assert np.array_equal(result.selected, flat(passes(events, "GenJet")))
    named = ran_hep.histogram("jets/out", "jet_pt", bins=(5, 50, 300))
    assert np.array_equal(seen["covariance"]["total"], named.covariance["total"])
    index = events_of("jets/out/weights.root", "RAN_reco").ran_gen_index
    assert ak.mean(index == events.Jet_genJetIdx) > 0.98
    assert ak.all(seen["at_reco"][index >= 0] == factors[index[index >= 0]])
    at_reco = ran_hep.load_weights("jets/out", "jets/simulation.root", level="reco")
    assert np.array_equal(at_reco.selected, flat(passes(events, "Jet")))
    with pytest.raises(ran_hep.InputError, match="event_weights"):
        ran_hep.coffea.add_weights(None, seen["events"], "jets/out")

    def chunk(own):
        return {own.metadata["entrystart"]: ran_hep.coffea.event_weights(own, "jets/out", "stat_data")}

    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=300)
    parts = runner({"mc": ["jets/simulation.root"]}, processor_instance=chunk, treename="Events")
    assert np.allclose(flat(ak.concatenate([parts[0], parts[300]])), result.variations["stat_data"])


def test_the_processor_gives_the_cards_rows():
    observables = ran_hep.coffea.Observables(
        **{key: CARD[key] for key in ("observables", "selection", "objects")}
    )
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=300)
    files = {"simulation": ["simulation.root"], "data": ["data.root"]}
    arrays = observables.arrays(runner(files, processor_instance=observables, treename="Events"))
    problem = samples_of().problem
    assert np.array_equal(arrays["reco"][arrays["reco_pass"]], problem.reco.features[problem.reco.passes])
    assert np.array_equal(arrays["gen"][arrays["has_gen"]], problem.gen[problem.has_gen])
    for ours, theirs in zip(arrays["groups"], (problem.reco.groups, problem.data.groups), strict=True):
        assert np.array_equal(np.diff(ours) > 0, np.diff(theirs) > 0)


def test_apply_and_export(result, tmp_path):
    assert np.allclose(ran_hep.apply("out", "simulation.root"), result.weights)
    alone = ran_hep.apply("out", "two.root", tmp_path / "alone.root", tree="gen")
    assert np.allclose(alone[result.selected], result.weights[result.selected])
    pt = events_of("simulation.root").GenJet_pt
    assert ak.all(events_of(tmp_path / "alone.root", "RAN").nran == ak.num(pt))
    ran_hep.export("out", tmp_path / "jets.npz")
    table = np.load(tmp_path / "jets.npz")
    assert np.array_equal(pt[table["entry"], table["object"]], table["gen_jet_pt"])
    assert table["weight"].sum() / 100 == pytest.approx(result.summary["fiducial"]["cross_section_pb"])
    with pytest.raises(ran_hep.InputError, match="without 'objects'"):
        ran_hep.write_observables("simulation.root", tmp_path / "flat.root", card=CARD)


def test_root_reads_the_lists(result, folder, monkeypatch):
    two = ran_hep.run(CARD | {"simulation": TWO_TREES, "uncertainties": {}}, "two")
    assert np.allclose(ran_hep.apply("two", "two.root"), two.weights)
    (friend,) = ran_hep.attach("two", "friends", friends=True)
    assert ak.all(events_of(friend, "RAN_reco").ran_selected == passes(events_of("two.root", "reco"), "Jet"))
    (copy,) = ran_hep.attach("out", "copies")
    attached, stored = events_of(copy), events_of("out/weights.root", "RAN_reco")
    assert ak.all(attached.ranReco_weight_stat_data == stored.ran_weight_stat_data)
    assert np.array_equal(ran_hep.load_weights("out", copy).weights, flat(attached.ran_weight))
    monkeypatch.chdir(folder.parent)
    printed = in_root(
        TUTORIAL["cpp"]
        + """TH1D filled("filled", "", 5, 50, 300), reco("reco", "", 5, 50, 300);
        TH1D count("count", "", 1, 0, 99);
        ran_fill(*ran_chain("jets/out/weights.root"), "GenJet_pt", filled);
        ran_fill(*ran_chain("jets/out/weights.root"), "nGenJet", count);
        ran_fill(*ran_chain("jets/out/weights.root", "reco"), "Jet_pt", reco);
        for (int i = 1; i <= 5; ++i) printf("= %.9g %.9g %.9g %.9g %.9g\\n", spectrum.GetBinContent(i),
            filled.GetBinContent(i), filled.GetBinError(i), reco.GetBinContent(i), count.Integral());""",
        MACROS / "ran_weights.C",
    )
    drawn, filled, errors, reco, count = np.array(
        [line.split() for line in re.findall("= (.*)", printed)], float
    ).T
    spectrum = ran_hep.histogram("jets/out", "jet_pt", bins=(5, 50, 300)).hist
    assert np.allclose(
        [drawn, filled, errors**2], [spectrum.values()] * 2 + [spectrum.variances()], rtol=1e-4
    )
    weights = flat(stored.ran_selected * stored.ran_own_weight * stored.ran_weight)
    assert np.allclose(reco, np.histogram(flat(attached.Jet_pt), 5, (50, 300), weights=weights)[0])
    assert np.allclose(count, result.summary["fiducial"]["yield"])
