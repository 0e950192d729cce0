"""coffea joins two trees, and groups rows, as a card does."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.nanoevents import BaseSchema

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.workers import Workers

MATCH = ["event", "part"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two simulated files and the data. Each tree lacks some entries of the other, and has its own order."""
    paths = [str(tmp_path_factory.mktemp("trees") / "events.root") for _ in range(3)]
    for seed, path in enumerate(paths):
        rng = np.random.default_rng(seed)
        x, number = rng.normal(size=300), np.arange(300)
        jets = ak.unflatten(rng.normal(size=(counts := rng.integers(1, 4, 300)).sum()), counts)
        with uproot.recreate(path) as file:
            for tree, smeared in ("truth", 0.0), ("reco", 0.1):
                rows = rng.permutation(300)[:250]
                event = 2**62 + 1000 * seed + number // 2
                own = {"event": event, "part": number % 2, "x": x + smeared, "jets": jets + smeared}
                own = {key: ak.Array(each)[rows] for key, each in (own | {"w": 1 + smeared + 0 * x}).items()}
                file.mktree(tree, {key: each.type.content for key, each in own.items()}).extend(own)
    return paths


def arrays(truth, reco, data, observables=("x",), match=MATCH, **keys):
    instance = ran_hep.coffea.Observables(
        observables,
        auxiliary=[],
        simulation={"gen": "truth", "reco": "reco"},
        match=match,
        weights={"simulation": "w", "data": "1"},
        **keys,
    )
    listed = {"truth": (truth, "truth"), "reco": (reco, "reco"), "data": (data, "reco")}
    fileset = {name: {"files": paths, "treename": tree} for name, (paths, tree) in listed.items()}
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=150)
    return instance.arrays(runner(fileset, processor_instance=instance))


@pytest.mark.parametrize(
    "keys", [{"observables": ["x"]}, {"observables": ["jets"], "objects": {"gen": "jets", "reco": "jets"}}]
)
def test_two_trees_give_a_cards_rows_weights_and_groups(files, keys):
    keys = keys | {"group_by": ["event"]}
    found = arrays(files[:2], files[:2], files[2:], **keys)
    trees = {"files": files[:2], "tree": {"gen": "truth", "reco": "reco"}, "match": MATCH, "weight": "w"}
    card = {"simulation": trees, "data": {"files": files[2], "tree": "reco", "weight": "1"}, **keys}
    with Workers(1) as workers:
        problem = read_samples(make_plan(card), workers, cache=False).problem
    for level, features, passes, weights in (
        ("gen", problem.gen, problem.gen_pass, problem.weights),
        ("reco", problem.reco.features, problem.reco.passes, problem.reco.weights),
    ):
        assert np.array_equal(found[f"{level}_pass"], passes)
        assert np.array_equal(found[level][passes], features[passes])
        assert np.array_equal(found["weights" if level == "gen" else "reco_weights"], weights)
    both = problem.gen_pass & problem.reco.passes
    assert 0.6 < both.sum() / problem.gen_pass.sum() < 0.9
    assert np.allclose(found["reco"][both] - found["gen"][both], 0.1)
    assert np.array_equal(found["groups"][0], problem.reco.groups)
    assert 280 < len(np.unique(found["groups"][0])) <= 300
    assert len(np.unique(found["groups"][1])) == len(np.unique(problem.data.groups)) <= 150


def test_trees_that_do_not_belong_together_are_pointed_out(files):
    with pytest.warns(ran_hep.UnfoldingWarning, match="only one of the two trees"):
        arrays(files[:2], files[:1], files[2:], group_by=[])
    with pytest.raises(ran_hep.InputError, match="no detector-level entry has the event, part"):
        arrays(files[:1], files[1:2], files[2:])
    with pytest.raises(ran_hep.InputError, match="two trees need 'match'"):
        arrays([], [], [], match=())
