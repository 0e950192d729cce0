"""Weights by level, sums of weights and variations as experiments store them, against known values."""

import json

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.workers import Workers
from tests.helpers import QUICK, read, write

N, EVENT = 1200, np.arange(1200)
RNG = np.random.default_rng(0)
TRUE, MC = RNG.normal(size=N), RNG.uniform(0.5, 1.5, N)
SEEN = TRUE + 0.2 * RNG.normal(size=N)
SCALES = 1 + np.outer(np.tanh(TRUE), [0.0, 0.1, -0.05])
IN_GEN, IN_RECO = EVENT[EVENT % 10 > 0], RNG.permutation(EVENT[EVENT % 4 > 0])
ROWS = np.r_[IN_GEN, IN_RECO[IN_RECO % 10 == 0]]  # the gen tree's entries, then the fakes
BY_LEVEL = {"gen": "mc_NOSYS", "reco": "mc_NOSYS * sf_NOSYS"}


def save(path, record=None, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: ak.Array(each).type.content for key, each in columns.items()})
            if len(next(iter(columns.values()))):
                file[name].extend(columns)
        if record:
            file["CutBookkeeper_1_2_NOSYS"] = hist.new.Reg(3, 0, 3).Double().fill([0, 1], weight=[7, record])
    return str(path)


def ntuple(path, without=(), **keys):
    both = {"event": EVENT, "mc_NOSYS": MC, "mc_GEN_a": MC * SCALES[:, 1], "scales": ak.from_regular(SCALES)}
    reco = both | {"x_NOSYS": SEEN, "x_JES__1up": SEEN + 0.1, "x_JES__1down": SEEN - 0.1}
    reco |= {"sf_NOSYS": np.full(N, 0.8), "sf_ID__1up": np.full(N, 0.84)}
    reco |= {"sf_loose_NOSYS": MC, "sf_loose_ISO__1up": MC}
    trees = {
        "gen": {key: each[IN_GEN] for key, each in (both | {"x": TRUE}).items() if key not in without},
        "reco": {key: each[IN_RECO] for key, each in reco.items()},
    }
    for way, shift in {"up": 0.1, "down": -0.1}.items():
        trees[f"JER__1{way}"] = {
            key: each[IN_RECO] for key, each in (reco | {"x_NOSYS": SEEN + shift}).items()
        }
    sample = {"tree": {"gen": "gen", "reco": "reco"}, "match": "event", "weight": BY_LEVEL}
    return {"files": save(path, 4 * MC.sum(), **trees), **sample, **keys}


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ntuples")
    data = write(folder / "data.root", {"x_NOSYS": SEEN[IN_RECO], "weight": 0.8 * MC[IN_RECO]})
    return {
        "simulation": ntuple(folder / "mc.root"),
        "data": str(data),
        "observables": {"x": {"reco": "x_NOSYS"}},
        "selection": {"reco": "x_NOSYS > -1"},
        "training": QUICK,
        "plots": False,
    }


def problem_of(card, **keys):
    with Workers(1) as pool:
        return read_samples(make_plan(card | keys), pool, cache=False).problem


def varied(card, **variations):
    return problem_of(card, uncertainties={"variations": variations})


def test_a_scale_factor_leaves_the_cross_section_right_and_luminosity_moves_backgrounds(card, tmp_path):
    # The data are the simulation's own events at 80% efficiency, and a background of 100 events.
    extra = np.linspace(0, 1, 50)
    columns = read(card["data"], "events")
    columns = {"x_NOSYS": np.r_[columns["x_NOSYS"], extra], "weight": np.r_[columns["weight"], [2.0] * 50]}
    top = save(
        tmp_path / "top.root", Events={"x_NOSYS": extra}, Runs={"genEventSumw": np.array([400.0, 100])}
    )
    variations = {
        "id": {"suffix": "ID__1up"},
        "scale": {"weight": {at: f"{text} * scales" for at, text in BY_LEVEL.items()}, "combine": "envelope"},
    }
    keys = {
        "data": str(write(tmp_path / "data.root", columns)),
        "backgrounds": {"top": {"files": top, "cross_section": 0.5, "sum_of_weights": "Runs.genEventSumw"}},
        "luminosity": 2,
        "normalise": "data",
        "uncertainties": {"luminosity": 0.05, "variations": variations},
    }
    result = ran_hep.run(card | keys, tmp_path / "out", workers=1)
    found, right = result.summary["fiducial"], MC[IN_GEN].sum() / 2000
    assert found["cross_section_pb"] == pytest.approx(right, rel=2e-3)
    errors, signal = found["cross_section_errors_pb"], (0.8 * MC[IN_RECO] * (SEEN[IN_RECO] > -1)).sum()
    assert errors["id"] == pytest.approx(right * (1 - 0.8 / 0.84), rel=0.02)
    assert errors["luminosity"] == pytest.approx(right * 0.05 * (signal + 100) / signal, rel=0.04)
    assert result.variations["scale"].shape == (len(IN_GEN), 3)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["combine"] == {"scale": "envelope"}


def test_patterns_name_suffixes_and_trees(card):
    problem = varied(
        card, sys={"suffix": "*"}, t={"tree": "JER*"}, f={"suffix": "JES*", "combine": "hessian"}
    )
    found = problem.variations
    plain = ["sys_GEN_a", "sys_ID_up", "sys_JES_down", "sys_JES_up", "t_JER_down", "t_JER_up"]
    assert list(found) == [*plain, *problem.families["f"].members]
    assert len(found) == 8
    for name, shift in {"sys_JES_up": 0.1, "t_JER_down": -0.1}.items():
        passes = (ROWS % 4 > 0) & (SEEN[ROWS] + shift > -1)
        assert np.array_equal(found[name].reco.passes, passes)
        assert np.array_equal(found[name].reco.features[passes, 0], SEEN[ROWS][passes] + shift)
        assert np.array_equal(found[name].reco.weights[passes], 0.8 * MC[ROWS][passes])
    seen, count = problem.reco.passes, len(IN_GEN)
    assert np.array_equal(found["sys_ID_up"].weights, problem.weights)
    assert found["sys_ID_up"].reco.weights[seen] == pytest.approx(0.84 * MC[ROWS][seen])
    assert found["sys_GEN_a"].weights[:count] == pytest.approx((MC * SCALES[:, 1])[IN_GEN])
    assert found["sys_GEN_a"].reco.weights[seen] == pytest.approx(0.8 * (MC * SCALES[:, 1])[ROWS][seen])


def test_events_of_a_variations_tree_alone_are_not_counted_as_read(card, tmp_path):
    trees = {name: read(card["simulation"]["files"], name) for name in ("gen", "reco")}
    flat = {name: {k: v for k, v in each.items() if k != "scales"} for name, each in trees.items()}
    other = flat["reco"] | {"event": np.where(np.arange(len(IN_RECO)) < 50, N, 0) + flat["reco"]["event"]}
    sample = card["simulation"] | {"files": save(tmp_path / "mc.root", **flat, other=other)}
    keys = {"simulation": sample, "uncertainties": {"variations": {"other": {"tree": "other"}}}}
    checked = ran_hep.check(card | keys)
    assert checked.files["simulation"][0].entries == len(ROWS) + 50
    assert checked.cut_flow["simulation"]["read"] == len(ROWS)


def test_a_list_at_one_level_and_a_replaced_scale_factor(card):
    problem = varied(
        card,
        b={"weight": {"reco": "mc_NOSYS * scales"}, "combine": "rms"},
        sf={"reco": {"sf_NOSYS": "0.5"}},
        whole={"weight": "mc_GEN_a"},
    )
    seen, last = problem.reco.passes, problem.variations[problem.families["b"].members[2]]
    assert np.array_equal(last.weights, problem.weights)
    assert last.reco.weights[seen] == pytest.approx((MC * SCALES[:, 2])[ROWS][seen])
    assert problem.variations["sf"].reco.weights[seen] == pytest.approx(0.5 * MC[ROWS][seen])
    assert ["whole: its one weight" in note for note in problem.notes] == [True]


@pytest.mark.parametrize(
    ("variation", "words"),
    [
        ({"suffix": "JES__1UP"}, "JES__1up"),
        ({"suffix": "MET*"}, "no ending"),
        ({"tree": "MET*"}, "no further tree"),
        ({"tree": "reco"}, "nominal tree"),
        ({"weight": "scales"}, "add 'combine"),
        ({"weight": "mc_NOSYS", "combine": "rms"}, "needs a list"),
        ({"weight": "scales[scales > 0.97]", "combine": "rms"}, "same members"),
    ],
)
def test_bad_variations(card, variation, words):
    with pytest.raises(ran_hep.InputError, match=words):
        varied(card, bad=variation)


def test_a_generator_weight_must_vary_in_both_trees_and_all_files(card, tmp_path):
    lacking = ntuple(tmp_path / "a.root", ["mc_GEN_a"])
    with pytest.raises(ran_hep.InputError, match="only the reco tree has 'mc_GEN_a'"):
        varied(card | {"simulation": lacking}, a={"suffix": "GEN_a"})
    both = lacking | {"files": [card["simulation"]["files"], lacking["files"]]}
    with pytest.raises(ran_hep.InputError, match=r"a\.root lacks it"):
        varied(card | {"simulation": both}, a={"suffix": "GEN_a"})


def test_sums_of_weights(card, tmp_path):
    none = {key: np.zeros(0, int) for key in ("event", "x")}
    files = [card["simulation"]["files"], save(tmp_path / "empty.root", MC.sum(), gen=none, reco=none)]
    sample = card["simulation"] | {"files": files, "cross_section": 3}
    for given in "CutBookkeeper_1_2_NOSYS[2]", "CutBookkeeper_*_NOSYS[2]", 5 * MC.sum():
        problem = problem_of(card, simulation=sample | {"sum_of_weights": given})
        assert problem.weights[: len(IN_GEN)] == pytest.approx(3 * MC[IN_GEN] / (5 * MC.sum()))
        assert not problem.notes
    problem = problem_of(card, simulation=sample)
    assert problem.weights[problem.gen_pass].sum() == pytest.approx(3)
    assert f"CutBookkeeper_*_NOSYS[2] is {5 * MC.sum():.6g}" in problem.notes[0]
    wrong_bin = sample | {"sum_of_weights": "CutBookkeeper_1_2_NOSYS[1]"}
    assert "entries alone" in problem_of(card, simulation=wrong_bin).notes[0]
    for given, words in {"Cut[2]": "no histogram", "Runs.x": "no tree", "CutBook*[9]": "no bin 9"}.items():
        with pytest.raises(ran_hep.InputError, match=f"sum_of_weights.*{words}"):
            problem_of(card, simulation=sample | {"sum_of_weights": given})


def test_each_levels_weight_is_needed_only_where_it_passes(card, tmp_path):
    columns = {
        "gen_x": TRUE,
        "x_NOSYS": SEEN,
        "weight": MC,
        "reco_weight": np.where(SEEN > -1, MC / 2, np.nan),
    }
    path = str(write(tmp_path / "flat.root", columns))
    for weight in None, "weight", {"gen": "weight", "reco": "reco_weight"}:
        problem = problem_of(card, simulation={"files": path, "weight": weight})
        assert np.array_equal(problem.weights, MC)
        assert np.array_equal(problem.reco.selected_weights, np.where(SEEN > -1, MC / 2, 0))
    with pytest.raises(ran_hep.InputError, match=r"uncertainties: up: the weight .* not finite"):
        varied(card | {"simulation": path}, up={"reco": {"x_NOSYS": "x_NOSYS + 0.1"}})


def test_apply_follows_nuisances_by_suffix_and_tree(card, tmp_path):
    nuisances = {"jes": {"suffix": "JES__1up"}, "jer": {"tree": "JER__1down"}}
    cuts = {"gen": "abs(x) < 0.5", "reco": "abs(x_NOSYS) < 0.5"}
    result = ran_hep.run(
        card | {"selection": cuts, "uncertainties": {"nuisances": nuisances}}, tmp_path / "out"
    )
    for side in -1, 1:
        alone = (np.abs(TRUE) > 0.5) & (side * SEEN > 0.5) & (side * SEEN < 0.6) & (EVENT % 4 > 0)
        assert (result.weights[alone[IN_GEN]] != 1).sum() > 5
    applied = ran_hep.apply(result.folder, card["simulation"]["files"], workers=1)
    np.testing.assert_allclose(applied, result.weights, rtol=1e-4)


def test_the_stored_card_finds_its_friends_from_anywhere(card, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("extra.root", {"score": SEEN[IN_RECO]})
    sample = card["simulation"] | {"friends": [{"files": "extra.root", "level": "reco"}]}
    (friend,) = make_plan(card | {"simulation": sample}).card.simulation[0].friends
    assert friend.files == (str(tmp_path.resolve() / "extra.root"),)
