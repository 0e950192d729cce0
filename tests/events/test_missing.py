"""One rule for missing values: cards, arrays and coffea agree on which events have which level."""

import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import BaseSchema

import ran_hep
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.fit.model import Model
from ran_hep.problem.missing import is_filler, lacks_level
from ran_hep.workers import Workers
from tests.coffea.test_coffea import run
from tests.helpers import QUICK, card, write

N = 1500
NO_GEN = np.arange(N) % 5 == 0
NO_RECO = np.arange(N) % 7 == 1
SCALED = {"x": "a / 1000", "y": "b / 100"}


def events(seed, gen_filler=None, reco_filler=None):
    rng = np.random.default_rng(seed)
    made = {}
    for name, scale in {"a": 1000, "b": 100}.items():
        gen = scale * rng.normal(5, 1, N)
        reco = gen + scale * rng.normal(0, 0.2, N)
        made[f"gen_{name}"] = gen if gen_filler is None else np.where(NO_GEN, gen_filler, gen)
        made[f"reco_{name}"] = reco if reco_filler is None else np.where(NO_RECO, reco_filler, reco)
    return made


def files(folder, simulation, data):
    return str(write(folder / "sim.root", simulation)), str(write(folder / "data.root", data))


def samples(paths, **keys):
    with Workers(1) as pool:
        return read_samples(make_plan(card(*paths, **keys)), pool, cache=False)


def through_coffea(paths, **keys):
    instance = ran_hep.coffea.Observables(auxiliary=[], **keys)
    fileset = {"simulation": paths[:1], "data": paths[1:]}
    return instance.arrays(run(fileset, instance, BaseSchema, "events", 400))


@pytest.mark.parametrize("filler", [-999, 99, -1, 0])
def test_guessed_fillers_cost_the_particle_level_in_a_card_and_in_coffea(tmp_path, filler):
    paths = files(tmp_path, events(0, filler), events(1))
    keys = {"observables": SCALED, "selection": {"gen": "a > 4000"}}
    found = samples(paths, **keys)
    assert np.array_equal(found.problem.has_gen, ~NO_GEN)
    flow = found.cut_flow["simulation"]
    assert (flow["gen_missing"], flow["gen_exists"]) == (300, 1200)
    with pytest.warns(ran_hep.UnfoldingWarning, match="300 of 1500 events have a filler"):
        arrays = through_coffea(paths, **keys)
    assert np.array_equal(arrays["has_gen"], ~NO_GEN)
    if filler == -999:
        assert np.array_equal(ran_hep.unfold(**arrays, training=QUICK).weights == 1, NO_GEN)
    assert samples(paths, **keys, fillers=[]).problem.has_gen.all()


def test_coffea_warns_of_fillers_in_selected_events(tmp_path):
    with pytest.warns(ran_hep.UnfoldingWarning, match="computed from a filler such as -999 in 300 selected"):
        through_coffea(files(tmp_path, events(0, -999), events(1)), observables=SCALED)


def test_stated_fillers_give_one_result_on_every_road(tmp_path):
    simulation = events(0, -7, -7) | {"weight": np.where(np.arange(N) % 50 == 3, -1.0, 1.0)}
    data = events(1, None, -1)
    paths = files(tmp_path, simulation, data)
    keys = {"observables": ["a", "b"], "fillers": [-7, -1]}
    done = ran_hep.run(card(*paths, **keys), tmp_path / "out")
    flow = done.summary["cut_flow"]
    assert (flow["simulation"]["gen_missing"], flow["simulation"]["gen_selected"]) == (300, 1200)
    assert flow["simulation"]["reco_missing"] == flow["data"]["reco_missing"] == NO_RECO.sum()
    assert np.array_equal(done.weights == 1, NO_GEN)
    assert np.array_equal(done.own_weights, simulation["weight"])
    np.testing.assert_allclose(ran_hep.apply(done.folder, paths[0]), done.weights, rtol=1e-3)
    arrays = [
        np.c_[own[f"{at}_a"], own[f"{at}_b"]]
        for own, at in zip((simulation, simulation, data), ("gen", "reco", "reco"), strict=True)
    ]
    with pytest.warns(ran_hep.UnfoldingWarning, match="data: 215 of 1500 events have a filler"):
        plain = ran_hep.unfold(*arrays, weights=simulation["weight"], fillers=[-7, -1], training=QUICK)
    assert np.array_equal(plain.weights, done.weights)
    assert np.array_equal(
        ran_hep.unfold(**through_coffea(paths, **keys), training=QUICK).weights, done.weights
    )


def test_stated_fillers_in_cuts_lists_and_variations(tmp_path):
    simulation = events(0, None, -7)
    simulation["padded"] = ak.from_regular(np.c_[simulation["gen_a"], np.full(N, -7.0)])
    found = samples(
        files(tmp_path, simulation, events(1)),
        observables={"a": {}, "b": "where(b == -7, 500, b)"},
        spectators={"total": {"gen": "sum(padded)", "reco": None}},
        selection={"reco": "b < 1e4"},
        fillers=-7,
        uncertainties={"variations": {"up": {"reco": {"a": "1.01 * a", "b": "1.01 * b"}}}},
    )
    assert np.array_equal(found.gen["total"], simulation["gen_a"])
    assert (found.reco[0]["b"][NO_RECO] == 500).all()
    for problem in found.problem, found.problem.variations["up"]:
        assert np.array_equal(problem.reco.passes, ~NO_RECO)


def test_stated_fillers_replace_the_guess_in_optional_columns_and_in_the_model():
    rng = np.random.default_rng(0)
    gen = np.c_[rng.normal(size=N), np.where(NO_GEN, -7, rng.integers(-102, -96, N))]
    result = ran_hep.unfold(gen, gen, gen[::2], optional=[1], fillers=[-7], training=QUICK)
    model = Model.restore(*result.model.describe())
    assert np.array_equal(model.encoding(gen)[:, 2], ~NO_GEN)
    assert model(gen) == pytest.approx(result.weights, rel=1e-4)


COUNTS = np.random.default_rng(0).poisson(4, 5000).astype(float)


@pytest.mark.parametrize(
    ("features", "selected"),
    [
        (np.c_[COUNTS], COUNTS >= 3),
        (np.c_[COUNTS, COUNTS], COUNTS >= 1),
        (np.c_[np.log1p(COUNTS)], COUNTS >= 3),
        (np.c_[COUNTS + 95], COUNTS < 3),
        (np.c_[-COUNTS - 95], COUNTS < 3),
        (np.c_[np.sign(COUNTS - 4)], COUNTS >= 4),
        (np.c_[np.where(COUNTS > 3, np.linspace(1, 2, 5000), np.nan), COUNTS], COUNTS > 3),
    ],
    ids=["count", "equal counts", "logarithm", "99", "-99", "charge", "optional"],
)
def test_values_that_real_events_repeat_are_no_fillers(features, selected):
    filled = [is_filler(column, None) for column in features.T]
    assert not lacks_level(features, selected, filled, None).any()


def test_a_multiplicity_keeps_its_fakes_and_loses_its_fillers(tmp_path):
    counts = COUNTS[:N]
    for gen in counts, *(np.where(NO_GEN, filler, counts) for filler in (-1, -10, -999)):
        paths = files(tmp_path, {"gen_n": gen, "reco_n": counts + 1}, {"reco_n": counts + 1})
        found = samples(paths, observables=["n"], selection="n >= 3")
        assert np.array_equal(found.problem.has_gen, gen >= 0)
    result = ran_hep.unfold(counts, counts + 1, counts[counts > 2], gen_pass=counts >= 3, training=QUICK)
    assert (result.weights[counts == 2] != 1).all()


def test_a_flag_of_presence_is_a_real_value(tmp_path):
    simulation = events(0) | {"gen_b": events(0, -999)["gen_b"]}
    paths = files(tmp_path, simulation, events(1))
    found = samples(
        paths, observables={"a": {}, "has_b": {"gen": "present(b)", "reco": None}}, selection="a > 5000"
    )
    assert found.problem.has_gen.all()
    assert not found.problem.notes


def test_bad_fillers_are_refused():
    with pytest.raises(ran_hep.InputError, match="fillers"):
        ran_hep.unfold(COUNTS, COUNTS, COUNTS, fillers=["none"])
