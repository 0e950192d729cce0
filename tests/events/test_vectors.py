"""`vectors`, from cards, arrays, coffea and `init` to the problem."""

import re

import awkward as ak
import numpy as np
import pytest
import uproot
import yaml
from coffea import processor
from coffea.nanoevents import BaseSchema

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.methods import digest
from ran_hep.solving import solve
from ran_hep.uncertainties.closure import halves
from ran_hep.workers import Workers
from tests.helpers import QUICK, card, detector_only, save, write

EVENTS = 1000
VECTORS = {"mu": ["pt1", "eta1", "phi1"], "jet": ["pt2", "eta2", "phi2", "m2"]}
NAMES = [*VECTORS["mu"], *VECTORS["jet"]]
COLUMNS = (0, 1, 2), (3, 4, 5, 6)


def an_object(rng, shape=EVENTS):
    """The pT, eta, phi and mass."""
    uniform = rng.uniform(-1, 1, (3, *np.atleast_1d(shape)))
    return [20 + rng.exponential(30, shape), 2.5 * uniform[0], np.pi * uniform[1], 8 + 4 * uniform[2]]


def events(seed):
    """A muon, and a jet that a third of the events lack."""
    rng = np.random.default_rng(seed)
    gen = np.column_stack([*an_object(rng)[:3], *an_object(rng)])
    reco = gen * rng.normal(1, 0.02, gen.shape)
    gen[::3, 3:] = reco[::3, 3:] = -999
    return gen, reco


def branches(gen, reco, names=NAMES):
    levels = {"gen": gen, "reco": reco}
    return {f"{at}_{name}": own[:, k].copy() for at, own in levels.items() for k, name in enumerate(names)}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vectors")
    simulation = write(folder / "simulation.root", branches(*events(0)))
    data = write(folder / "data.root", detector_only(branches(*events(1))))
    observables = {name: {"optional": name in VECTORS["jet"]} for name in NAMES}
    return card(simulation, data, observables=observables, vectors=VECTORS)


def problem_of(content):
    with Workers(1) as pool:
        return read_samples(make_plan(content), pool, cache=False).problem


def unfold(gen=None, reco=None, data=None, **keys):
    arrays = zip((gen, reco, data), (*events(0), events(1)[1]), strict=True)
    keys = {"names": NAMES, "optional": COLUMNS[1], "vectors": COLUMNS, "training": QUICK} | keys
    return ran_hep.unfold(*(usual if own is None else own for own, usual in arrays), **keys)


def test_cards_arrays_and_coffea_pose_the_same_problem(given, monkeypatch):
    posed = []

    def recorded(problem, *settings):
        posed.append(problem)
        return solve(problem, *settings)

    monkeypatch.setattr("ran_hep.unfolding.solve", recorded)
    problem = problem_of(given)
    assert problem.vectors == (COLUMNS, COLUMNS)
    assert problem.periods == ({2: 2 * np.pi, 5: 2 * np.pi},) * 2
    result = unfold()
    assert np.isfinite(result.weights).all()
    assert digest(posed.pop()) == digest(problem)
    angles = {name: given["observables"][name] | {"period": 2 * np.pi} for name in ("phi1", "phi2")}
    without = given | {"vectors": None, "observables": given["observables"] | angles}
    assert digest(problem_of(without)) != digest(problem)

    instance = ran_hep.coffea.Observables(given["observables"], auxiliary=[], vectors=VECTORS)
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema)
    fileset = {name: [str(given[name])] for name in ("simulation", "data")}
    arrays = instance.arrays(runner(fileset, processor_instance=instance, treename="events"))
    ran_hep.unfold(**arrays, method="moments")
    assert digest(posed.pop()) == digest(problem)
    for vectors in VECTORS, list(VECTORS.values()), np.array([COLUMNS[0]]):
        unfold(vectors=vectors, method="moments")
        assert posed.pop().vectors == (COLUMNS[: len(vectors)],) * 2


def test_each_level_has_its_own_columns_in_every_derived_problem(given):
    observables = {"n": {"gen": None, "reco": "pt1 * eta1"}} | given["observables"]
    variations = {"scale": {"reco": {"pt1": "1.01 * pt1"}}, "other": {"files": given["simulation"]}}
    problem = problem_of(given | {"observables": observables, "uncertainties": {"variations": variations}})
    derived = [*problem.variations.values(), problem.take(slice(9)), *halves(problem, np.ones(EVENTS), 0)]
    derived.append(problem.sampled(100, np.random.default_rng(0)))
    assert {each.vectors for each in derived} == {(COLUMNS, ((1, 2, 3), (4, 5, 6, 7)))}


@pytest.mark.parametrize(
    ("vectors", "keys", "words"),
    [
        (
            {"mu": ["pt1", "eta1", "phi_1"]},
            {},
            "vectors.mu: there is no feature 'phi_1'. Did you mean 'phi1'",
        ),
        ({"mu": ["pt1", "eta1"]}, {}, "vectors.mu is ['pt1', 'eta1']. Give three or four"),
        ({"mu": [0, 1, 2]}, {}, "mu is [0, 1, 2]. List the names"),
        ([["pt1", "eta1", "phi1"]], {}, "names no object"),
        (VECTORS | {"e": ["pt1", "eta2", "phi2"]}, {}, "vectors.e: 'pt1' is used twice"),
        ({"mu": ["pt1", "eta1", "phi1", "s"]}, {}, "vectors.mu: 's' is a spectator"),
        (VECTORS, {"m2": {"gen": None}}, "vectors.jet: 'm2' does not exist at gen level"),
        (VECTORS, {"phi1": {"period": 360}}, "'phi1' is the phi of a vector, but has the period 360"),
        (VECTORS, {"eta1": {"period": 6.2832}}, "'eta1' is the eta of a vector, but has the period"),
        (VECTORS, {"phi1": "phi1 * 57.3"}, "particle level: 'phi1' cannot be the phi"),
        (VECTORS, {"m2": {"gen": "pt2 * cosh(eta2)", "optional": True}}, "'m2' looks like the energy"),
        ({"mu": ["eta1", "pt1", "phi1"]}, {}, "'eta1' cannot be the pT: it is negative"),
        ({"mu": ["m2", "pt1", "phi1"]}, {}, "'pt1' cannot be the eta"),
        ({"jet": ["pt2", "phi2", "eta2"]}, {}, "'phi2' fills -3.1"),
    ],
)
def test_a_bad_card_is_refused(given, vectors, keys, words):
    changed = {"vectors": vectors, "observables": given["observables"] | keys, "spectators": {"s": "pt1"}}
    with pytest.raises(ran_hep.InputError, match=re.escape(words)):
        ran_hep.check(given | changed, workers=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vectors": (0, 1, 2)}, "Give a list of them"),
        ({"vectors": "pt1"}, "Give a list of them"),
        ({"vectors": [(0, 1, 7)]}, "vectors[0]: 7 is no column"),
        ({"vectors": [(0, 1, 2.0)]}, "2.0 is no column"),
        ({"vectors": (COLUMNS, COLUMNS[:1])}, "gen has 2, but reco 1"),
        ({"periods": {2: 360}}, "has the period 360"),
        ({"data": events(1)[1] * [1, 1, 57.3, 1, 1, 1, 1]}, "data: 'phi1' cannot be the phi"),
    ],
)
def test_bad_arguments_are_refused(keys, words):
    with pytest.raises(ran_hep.InputError, match=re.escape(words)):
        unfold(**keys)


def test_init_finds_that_an_object_is_optional(given, cli, tmp_path):
    text = cli("init", given["simulation"], "--data", given["data"]).out
    assert digest(problem_of(yaml.safe_load(text))) == digest(problem_of(given))
    checked = cli("check", save(tmp_path / "card.json", yaml.safe_load(text)))
    assert "Four-vectors: object1 (pt1, eta1, phi1), object2 (pt2," in checked.out


@pytest.mark.parametrize("spelling", ["mu{k}_{part}", "Muon_{part}[{k}]", "jet{k}{Part}", "{part}j{k}"])
def test_init_drafts_all_components_of_six_objects(spelling, cli, tmp_path):
    parts = "pt", "eta", "phi", "mass"
    vectors = [[spelling.format(k=k, part=part, Part=part.title()) for part in parts] for k in range(6)]
    rng = np.random.default_rng(0)
    gen = np.column_stack([column for _ in vectors for column in an_object(rng)])
    np.savez(path := tmp_path / "sim.npz", **branches(gen, 1.01 * gen, np.ravel(vectors)))
    drafted = yaml.safe_load(cli("init", path).out)
    assert list(drafted["vectors"].values()) == vectors
    assert np.array_equal(problem_of(drafted).gen, gen)


def test_init_gives_the_objects_of_two_trees_one_unit(cli, tmp_path):
    rng = np.random.default_rng(0)
    gen = np.column_stack([*an_object(rng), *an_object(rng)])
    names = ["jet_pt", "jet_eta", "jet_phi", "jet_m", "lepPt", "lepEta", "lepPhi", "lepM"]
    columns = dict(zip(names, (gen * ([1000, 1, 1, 1000] * 2)).T.copy(), strict=True))
    columns["eventNumber"] = np.arange(EVENTS)
    with uproot.recreate(path := tmp_path / "sim.root") as file:
        for tree in "particleLevel", "nominal":
            file.mktree(tree, {name: each.dtype for name, each in columns.items()}).extend(columns)
    drafted = yaml.safe_load(cli("init", path).out)
    assert drafted["vectors"] == {"jet": names[:4], "lep": names[4:]}
    np.testing.assert_allclose(problem_of(drafted).gen, gen)


def test_init_offers_the_second_entry_of_a_list(cli, tmp_path):
    muons = an_object(np.random.default_rng(0), (EVENTS, 2))[:3]
    lists = {
        f"{level}_mu_{part}": ak.from_regular(values)
        for level in ("gen", "reco")
        for part, values in zip(("pt", "eta", "phi"), muons, strict=True)
    }
    text = cli("init", write(tmp_path / "sim.root", lists)).out
    assert "vectors" not in yaml.safe_load(text)
    problem = problem_of(yaml.safe_load(re.sub(r"# (mu_|vectors)", r"\1", text)))
    assert problem.vectors[0] == ((0, 1, 2), (3, 4, 5))
    assert np.array_equal(problem.gen[:, 3], muons[0][:, 1])
