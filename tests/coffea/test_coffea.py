import shutil

import numpy as np
import pytest
from coffea import processor
from coffea.analysis_tools import Weights
from coffea.nanoevents import BaseSchema, DelphesSchema, NanoAODSchema, NanoEventsFactory, PFNanoAODSchema

import ran_hep
from tests.helpers import DEMO, QUICK, SIX, read, toy, write

pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference", "ignore:Skipping")


def run(fileset, instance, schema, tree, chunksize=100_000):
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=schema, chunksize=chunksize)
    files = {name: [str(path) for path in paths] for name, paths in fileset.items()}
    return runner(files, processor_instance=instance, treename=tree)


def in_order(chunks):
    return np.concatenate([values for _, values in sorted(chunks.items())])


def each_chunk(function):
    return lambda events: {(events.metadata["filename"], events.metadata["entrystart"]): function(events)}


@pytest.mark.parametrize("chunksize", [700, 100_000])
def test_weights_whatever_the_chunks_names_and_order(full, toys, tmp_path, chunksize):
    moved = [shutil.copy(toys / f"sim_{i}.root", tmp_path / f"sim_{1 - i}.root") for i in range(2)]
    factors = each_chunk(lambda events: ran_hep.coffea.event_weights(events, full.folder))
    found = run({"mc": moved}, factors, BaseSchema, "events", chunksize)
    assert np.array_equal(in_order(found), np.roll(full.weights, 2000))


def test_variations_go_into_coffeas_weights(full, toys):
    def varied(events):
        weights = Weights(len(events))
        weights.add("own", events.weight)
        ran_hep.coffea.add_weights(weights, events, full.folder, replicas=True)
        names = None, "ran_shiftDown", "ran_more_noiseUp", "ran_stat_mc_3Up", "ran_prior_5Up"
        return np.column_stack([weights.weight(name) for name in names])

    found = in_order(run({"mc": sorted(toys.glob("sim_*"))}, each_chunk(varied), BaseSchema, "events", 1500))
    others = full.variations["shift_down"], full.variations["more_noise"], full.variations["stat_mc"][:, 3]
    others += (full.variations["prior"][:, 5],)
    np.testing.assert_allclose(found, (full.own_weights * np.array([full.weights, *others])).T)


def test_unknown_files_and_cut_chunks_are_errors(full, toys, tmp_path):
    def events(path):
        return NanoEventsFactory.from_root(
            {str(path): "events"}, schemaclass=BaseSchema, metadata={"filename": str(path)}
        ).events()

    with pytest.raises(ran_hep.InputError, match="not one of the simulated files"):
        ran_hep.coffea.event_weights(events(write(tmp_path / "sim_0.root", toy(0, 3000))), full.folder)
    known = events(toys / "sim_0.root")
    assert np.array_equal(ran_hep.coffea.event_weights(known, full.folder), full.weights[:3000])
    for changed in known[known.gen_x > 0], known[np.argsort(known.gen_x)], known[::-1]:
        with pytest.raises(ran_hep.InputError, match="cut or reordered"):
            ran_hep.coffea.event_weights(changed, full.folder)


def test_the_processor_feeds_unfold_as_a_card_would(delphes):
    instance = ran_hep.coffea.Observables(SIX, selection="pt > 200", jets={"z_cut": 0.15})
    fileset = {name: [DEMO / f"{name}.root"] for name in ("simulation", "data")}
    arrays = instance.arrays(run(fileset, instance, DelphesSchema, "Delphes", 4000))
    assert np.array_equal(ran_hep.unfold(**arrays, training=QUICK).weights, delphes.weights)


@pytest.mark.parametrize(
    ("path", "schema", "tree", "names"),
    [
        ("data/delphes_mumu.root", DelphesSchema, "Delphes", [*SIX, "z_pt"]),
        ("data/delphes_data.root", ran_hep.coffea.DelphesSchema, "Delphes", [*SIX, "z_pt"]),
        ("public/nanoAOD_2015_CMS_Open_Data_ttbar.root", NanoAODSchema, "Events", ["m"]),
        ("public/pfnano.root", PFNanoAODSchema, "Events", SIX),
    ],
    ids=["delphes", "slim-delphes", "nanoaod", "pfnano"],
)
def test_the_processor_agrees_with_the_readers(sample, tmp_path, path, schema, tree, names):
    instance = ran_hep.coffea.Observables(names, data="simulation")
    arrays = instance.arrays(run({"simulation": [sample(path)]}, instance, schema, tree))
    ran_hep.write_observables(sample(path), tmp_path / "flat.root")
    flat = read(tmp_path / "flat.root", "jets")
    assert np.array_equal(arrays["weights"], flat["weight"])
    for level in "gen", "reco":
        passes = flat[f"{level}_pass"]
        assert np.array_equal(arrays[f"{level}_pass"], passes)
        expected = np.column_stack([flat[f"{level}_{name}"] for name in arrays["names"]])
        np.testing.assert_allclose(arrays[level][passes], expected[passes])
