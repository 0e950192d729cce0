"""Large samples lie on disk. With the threshold lowered, small ones take that road."""

import gc
import sys
import time

import numpy as np
import psutil
import pytest

import ran_hep
from ran_hep.errors import RunError
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.large import spill
from ran_hep.problem.statistics import bin_numbers
from ran_hep.workers import Workers
from tests.conftest import full_card
from tests.helpers import QUICK, REPO, toy


def arrays(thing, place=""):
    """Every array and plain value within an object, by its place."""
    if hasattr(thing, "__dataclass_fields__"):
        thing = {name: getattr(thing, name) for name in thing.__dataclass_fields__}
    if isinstance(thing, list | tuple):
        thing = dict(enumerate(thing))
    if not isinstance(thing, dict):
        return {place: thing}
    return {k: v for name, each in thing.items() for k, v in arrays(each, f"{place}/{name}").items()}


@pytest.mark.parametrize("name", ["toys", "topcptoolkit", "cms"])
def test_files_give_the_same_samples_on_disk(name, toys, monkeypatch):
    plan = make_plan(full_card(toys) if name == "toys" else REPO / "data_cards" / f"{name}.yaml")
    with Workers(1) as workers:
        plain = read_samples(plan, workers, cache=True)
        monkeypatch.setattr(spill, "MOST_IN_MEMORY", 300)
        large = read_samples(plan, workers, cache=True)
    held = large.problem.gen, large.problem.reco.features, large.problem.target.features, *large.gen.values()
    assert all(map(spill.on_disk, held))
    assert not spill.on_disk(plain.problem.gen)
    np.testing.assert_equal(arrays(large), arrays(plain))


@pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")
def test_arrays_give_the_same_weights_and_verdict_on_disk(monkeypatch):
    simulation, nature = toy(0, 4000), toy(1, 3000, 0.3)
    gen, reco, data = (
        np.c_[each[f"{level}_x"], each[f"{level}_y"]].astype(np.float32)
        for each, level in ((simulation, "gen"), (simulation, "reco"), (nature, "reco"))
    )
    gen[::50], reco[::7, 1], data[::7, 1] = -999, np.nan, np.nan
    options = {
        "weights": simulation["weight"],
        "gen_pass": gen[:, 0] > -2.5,
        "reco_pass": reco[:, 0] > -0.5,
        "backgrounds": {"flat": ran_hep.Background(data[:900] + 1, events=50)},
        "optional": ([], [1]),
        "training": QUICK,
    }
    plain = ran_hep.unfold(gen, reco, data, **options)
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 700)
    large = ran_hep.unfold(gen, reco, data, **options)
    np.testing.assert_allclose(large.weights, plain.weights, rtol=1e-4)
    assert any("efficiency" in each for each in plain.verdict.warnings)
    assert large.verdict.warnings == plain.verdict.warnings
    assert large.verdict.misfit.significance == pytest.approx(plain.verdict.misfit.significance, rel=1e-3)


def test_bin_numbers_are_those_of_a_binary_search():
    rng = np.random.default_rng(0)
    for values in rng.normal(size=30_000), rng.standard_cauchy(30_000), rng.poisson(9, 30_000) * 1.0:
        for count in 0, 1, 15, 255, 280:
            edges = np.unique(values[:count])
            np.testing.assert_array_equal(bin_numbers(edges, values), np.searchsorted(edges, values))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped pages in their own ways")
def test_pages_are_given_back_and_no_value_is_lost():
    gc.collect()
    process, values = psutil.Process(), spill.zeros((1_000_000, 8))
    before = process.memory_info().shared
    values[:] = np.arange(8)
    for _ in range(500):
        if (held := process.memory_info().shared - before) < values.nbytes / 10:
            break
        time.sleep(0.02)
    assert held < values.nbytes / 10
    assert (values == np.arange(8)).all()
    values[:, 3], rows = np.arange(len(values)), np.array([999_999, 5, 5, 70_000])
    np.testing.assert_array_equal(spill.pick(values, rows), values[rows])


def test_a_lack_of_room_is_an_error_that_names_the_remedy():
    with pytest.raises(RunError, match=r"GB cannot be written to .* GB free\)\. Set RAN_HEP_CACHE"):
        spill.zeros((2**55,))
