"""Weights reach the right event, whatever has been done to the events and whichever tree they are from."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.analysis_tools import Weights
from coffea.nanoevents import BaseSchema, DelphesSchema, NanoEventsFactory

import ran_hep
from ran_hep.errors import UnfoldingWarning
from tests.coffea.test_coffea import each_chunk, in_order, run
from tests.helpers import DEMO, QUICK, card, read, toy, write


def events(path, tree="events", schema=BaseSchema, **metadata):
    return NanoEventsFactory.from_root(
        {str(path): tree},
        schemaclass=schema,
        entry_start=metadata.get("entrystart"),
        entry_stop=metadata.get("entrystop"),
        metadata={"filename": str(path), **metadata},
    ).events()


def test_moved_events_are_refused_and_edited_ones_are_not(full, toys):
    known = events(toys / "sim_0.root")
    swapped, repeated = np.arange(3000), np.arange(3000)
    swapped[[7, 2000]], repeated[5] = (2000, 7), 4
    for moved in known[np.argsort(known.gen_x)], known[::-1], known[swapped], known[repeated]:
        packed = ak.to_packed(moved)
        moved["twice"] = 2 * moved.gen_x
        for each in moved, packed, ak.with_field(moved, moved.twice, "gen_x"):
            with pytest.raises(ran_hep.InputError, match="cut or reordered"):
                ran_hep.coffea.event_weights(each, full.folder)
    shifted = events(toys / "sim_0.root", entrystart=0, entrystop=100)
    shifted.metadata.update(entrystart=100, entrystop=200)
    for each in shifted, ak.mask(known, known.gen_x > 0):
        with pytest.raises(ran_hep.InputError, match="cut or reordered"):
            ran_hep.coffea.event_weights(each, full.folder)
    known["gen_x"], known["new"] = 2 * known.gen_x, known.gen_y
    for each in known, known[known.weight > 0]:
        assert np.array_equal(ran_hep.coffea.event_weights(each, full.folder), full.weights[:3000])


def test_many_constant_branches_do_not_hide_a_sort(toys, tmp_path):
    fillers = {f"jet{i}_pt": np.full(500, -999.0) for i in range(30)}
    path = write(tmp_path / "sim.root", fillers | toy(0, 500))
    done = ran_hep.run(card(str(path), str(toys / "data.root")), tmp_path / "out")
    assert np.array_equal(ran_hep.coffea.event_weights(events(path), done.folder), done.weights)
    with pytest.raises(ran_hep.InputError, match="cut or reordered"):
        ran_hep.coffea.event_weights(ak.to_packed(events(path)[::-1]), done.folder)


def test_events_of_lists(delphes):
    known = events(DEMO / "simulation.root", "Delphes", DelphesSchema, entrystart=50, entrystop=150)
    known["Particle"] = known.Particle[ak.argsort(known.Particle.PT)]
    assert np.array_equal(ran_hep.coffea.event_weights(known, delphes.folder), delphes.weights[50:150])
    with pytest.raises(ran_hep.InputError, match="cut or reordered"):
        ran_hep.coffea.event_weights(ak.to_packed(known[::-1]), delphes.folder)


def test_the_processor_takes_cut_sorted_and_masked_events():
    instance = ran_hep.coffea.Observables(["m", "M"], data="simulation")
    known = events(
        DEMO / "simulation.root", "Delphes", DelphesSchema, dataset="simulation", entrystart=0, entrystop=30
    )
    whole, cut = instance.arrays(instance.process(known))["gen"], np.arange(30) % 3 == 0
    for rows in cut, np.arange(30)[::-1], cut & False:
        assert np.array_equal(instance.arrays(instance.process(known[rows]))["gen"], whole[rows])
    assert np.array_equal(instance.arrays(instance.process(ak.mask(known, cut)))["gen"], whole[cut])
    with pytest.raises(ran_hep.InputError, match="no 'dataset'"):
        instance.process(events(DEMO / "simulation.root", "Delphes", DelphesSchema))


def test_a_cut_before_the_processor_is_harmless_for_data_alone(toys, recwarn):
    instance = ran_hep.coffea.Observables(["x"], auxiliary=[], backgrounds={"noise": 50})
    for cut in "data", "noise", "simulation":
        output = {}
        for name in "data", "noise", "simulation":
            known = events(toys / "sim_0.root", dataset=name, entrystart=10, entrystop=90)
            output |= instance.process(known[known.reco_x > 0] if name == cut else known)
        recwarn.clear()
        instance.arrays(output)
        said = [str(each.message) for each in recwarn if each.category is UnfoldingWarning]
        assert [f"'{cut}' were cut" in each for each in said] == [True] * (cut != "data")


def test_the_processor_says_if_a_built_in_hides_a_branch():
    known = events(DEMO / "data.root", "Delphes", DelphesSchema, dataset="data", entrystart=0, entrystop=5)
    known["reco_m"] = np.ones(5)
    with pytest.warns(UnfoldingWarning, match="also has a branch 'reco_m'"):
        ran_hep.coffea.Observables(["m"]).process(known)


def test_the_processor_takes_a_weight_for_each_level(toys):
    weight = {"gen": "weight", "reco": "weight * (1 + 0.1 * (reco_x > 0))"}
    weights = {"simulation": weight, "noise": weight}
    instance = ran_hep.coffea.Observables(["x"], auxiliary=[], weights=weights, backgrounds={"noise": 50})
    output = {}
    for name, file in {"simulation": "sim_0", "noise": "sim_0", "data": "data"}.items():
        output |= instance.process(events(toys / f"{file}.root", dataset=name, entrystart=0))
    arrays, stored = instance.arrays(output), read(toys / "sim_0.root", "events")
    scaled = stored["weight"] * (1 + 0.1 * (stored["reco_x"] > 0))
    assert np.array_equal(arrays["weights"], stored["weight"])
    np.testing.assert_allclose(arrays["reco_weights"], scaled)
    np.testing.assert_allclose(arrays["backgrounds"]["noise"].weights, 50 * scaled / stored["weight"].sum())
    np.testing.assert_allclose(ran_hep.unfold(**arrays, training=QUICK).own_weights, stored["weight"])


def test_an_event_needs_no_weight_at_a_level_that_it_fails(toys, tmp_path):
    columns = toy(0, 500)
    seen = columns["reco_x"] > 0
    path = write(tmp_path / "sim.root", columns | {"sf": ak.unflatten(np.full(seen.sum(), 0.9), seen * 1)})

    def arrays(selection):
        weights = {"simulation": {"gen": "weight", "reco": "weight * sf[0]"}}
        instance = ran_hep.coffea.Observables(["x"], auxiliary=[], selection=selection, weights=weights)
        output = instance.process(events(path, dataset="simulation", entrystart=0))
        output |= instance.process(events(toys / "data.root", dataset="data", entrystart=0))
        return instance.arrays(output)

    np.testing.assert_allclose(
        arrays({"reco": "x > 0"})["reco_weights"], columns["weight"] * (1 - 0.1 * seen)
    )
    with pytest.raises(
        ran_hep.InputError, match=r"simulation: the weight of \d+ of 500 events .* is missing"
    ):
        ran_hep.unfold(**arrays(None), training=QUICK)


def test_each_of_two_trees_gets_its_own_weights(toys, tmp_path):
    columns, path = toy(0, 3000) | {"id": np.arange(3000)}, tmp_path / "two.root"
    rows = {"gen": np.arange(2900), "reco": np.random.default_rng(0).permutation(np.arange(100, 3000))}
    with uproot.recreate(path) as file:
        for level, own in rows.items():
            tree = {key: columns[key][own] for key in ("id", f"{level}_x", f"{level}_y")}
            file.mktree(level, {key: each.dtype for key, each in tree.items()}).extend(tree)
    sample = {"files": str(path), "tree": {"gen": "gen", "reco": "reco"}, "match": "id"}
    folder = ran_hep.run(card(sample, str(toys / "data.root")), tmp_path / "out").folder
    by_id = np.full((2, 3000), np.nan)
    for row, (level, tree) in zip(by_id, {"gen": "RAN", "reco": "RAN_reco"}.items(), strict=True):
        stored = read(folder / "weights.root", tree)["ran_weight"]
        row[rows[level]] = ran_hep.coffea.event_weights(events(path, level), folder)
        assert np.array_equal(row[rows[level]], stored)
        factors = each_chunk(lambda chunk: ran_hep.coffea.event_weights(chunk, folder))
        assert np.array_equal(in_order(run({"mc": [path]}, factors, BaseSchema, level, 1000)), stored)
    assert np.array_equal(*by_id[:, 100:2900])


def test_each_member_of_a_family_is_a_modifier(toys, tmp_path):
    columns = toy(0, 3000)
    members = ak.from_regular(np.exp(np.outer(columns["gen_s"], [-0.1, 0.05, 0.1])))
    path = write(tmp_path / "sim.root", columns | {"scales": members})
    family = {"variations": {"scale": {"weight": "weight * scales", "combine": "envelope"}}}
    done = ran_hep.run(card(str(path), str(toys / "data.root"), uncertainties=family), tmp_path / "out")
    weights = Weights(3000)
    ran_hep.coffea.add_weights(weights, events(path), done.folder)
    found = np.column_stack([weights.weight(f"ran_scale_{i}Up") for i in range(3)])
    np.testing.assert_allclose(found, done.variations["scale"], rtol=1e-6)
    np.testing.assert_allclose(ran_hep.coffea.event_weights(events(path), done.folder, "scale"), found, 1e-6)
