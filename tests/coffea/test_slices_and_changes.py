"""coffea gives slices, campaigns, certified data and varied backgrounds as a card does."""

import numpy as np
import pytest
from coffea.nanoevents import BaseSchema

import ran_hep
from ran_hep import unfolding
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.methods import digest
from ran_hep.workers import Workers
from tests.coffea.test_coffea import run
from tests.helpers import write

KEYS = {
    "early": {"cross_section": 1, "luminosity": 0.4},
    "late": {"cross_section": 1, "luminosity": 0.6, "sum_of_weights": 900},
    "top": {"cross_section": 0.03},
    "single_top": {"cross_section": 0.01},
}
WEIGHT = {"gen": "mc", "reco": "mc * sf_NOSYS"}
SHARED = {"observables": {"x": {"reco": "x_NOSYS"}}, "auxiliary": [], "selection": {"reco": "x_NOSYS > -1"}}
CHANGES = {
    "variations": {"jes": {"suffix": "JES"}, "id": {"suffix": "ID", "background": "tops", "scale": 1.2}},
    "nuisances": {
        "shift": {"reco": {"x_NOSYS": "x_NOSYS + 0.1"}},
        "norm": {"background": "tops", "scale": 2},
    },
}


def test_the_problem_is_the_cards(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    files = {}
    for name in (*KEYS, "data"):
        x, mc = rng.normal(size=200), rng.uniform(0.5, 1.5, 200)
        columns = {"x_NOSYS": x + 0.05, "run": np.ones(200, int), "luminosityBlock": np.arange(200)}
        if name != "data":
            columns |= {"gen_x": x, "x_JES": x + 0.2, "mc": mc, "sf_NOSYS": 0.8 + 0 * x, "sf_ID": 0.9 + 0 * x}
        files[name] = [write(tmp_path / f"{name}.root", columns)]
    (golden := tmp_path / "golden.json").write_text('{"1": [[10, 180]]}')
    keys = KEYS | {"data": {"certified": golden}}
    weights = dict.fromkeys(KEYS, WEIGHT)
    listed = {name: {"files": files[name], "weight": weights.get(name)} | keys[name] for name in keys}
    card = {
        "simulation": [listed["early"], listed["late"]],
        "data": listed["data"],
        "backgrounds": {"tops": [listed["top"], listed["single_top"]]},
    }
    with Workers(1) as pool:
        plan = make_plan(card | SHARED | {"luminosity": 1, "uncertainties": CHANGES})
        expected = read_samples(plan, pool, cache=False).problem
    observables = ran_hep.coffea.Observables(
        simulation=["early", "late"],
        backgrounds={"tops": ["top", "single_top"]},
        samples=keys,
        weights=weights,
        luminosity=1,
        **SHARED | CHANGES,
    )
    arrays = observables.arrays(run(files, observables, BaseSchema, "events"))

    def stop(problem, *_):
        raise StopIteration(problem)

    monkeypatch.setattr(unfolding, "solve", stop)
    with pytest.raises(StopIteration) as stopped:
        ran_hep.unfold(**arrays)
    found = stopped.value.value
    assert len(found.data.weights) < 171
    assert found.added_backgrounds.all()
    assert digest(found) == digest(expected)
    assert [digest(x) for x in found.variations.values()] == [digest(x) for x in expected.variations.values()]


def test_what_only_a_card_can_say_is_refused():
    with pytest.raises(ran_hep.InputError, match="use a card"):
        ran_hep.coffea.Observables(variations={"all": {"suffix": "*"}})
    with pytest.raises(ran_hep.InputError, match=r"add up to 0\.4"):
        ran_hep.coffea.Observables(simulation=["early"], samples={"early": KEYS["early"]}, luminosity=1)
