"""The card's `period`, from files and through coffea."""

import numpy as np
import pytest
from coffea import processor
from coffea.nanoevents import BaseSchema

import ran_hep
from tests.helpers import QUICK, card, write

TURN = 2 * np.pi
# The angle is column 0 at particle level, and column 1 at detector level.
OBSERVABLES = {"n": {"gen": None}, "phi": {"period": TURN}}


def angles(seed, strength):
    rng = np.random.default_rng(seed)
    phi = rng.vonmises(np.pi / 2, strength, 4000)
    seen = (phi + 0.2 * rng.normal(size=len(phi)) + np.pi) % TURN - np.pi
    return {"gen_phi": phi, "reco_phi": seen, "reco_n": rng.normal(size=len(phi))}


def test_the_weights_of_an_angle_close_on_themselves(tmp_path):
    files = {
        "simulation": write(tmp_path / "simulation.root", angles(0, 0)),
        "data": write(tmp_path / "data.root", angles(1, 0.5)),
    }
    result = ran_hep.run(card(*files.values(), observables=OBSERVABLES), tmp_path / "out")
    model, phi = ran_hep.load(result.folder), np.linspace(-3, 3, 13)
    np.testing.assert_allclose(model(phi + TURN), model(phi), rtol=1e-3)
    np.testing.assert_allclose(model(phi), np.exp(0.5 * np.sin(phi)) / np.i0(0.5), rtol=0.2)
    instance = ran_hep.coffea.Observables(OBSERVABLES, auxiliary=[])
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema)
    fileset = {name: [str(path)] for name, path in files.items()}
    arrays = instance.arrays(runner(fileset, processor_instance=instance, treename="events"))
    assert arrays["periods"] == ({0: TURN}, {1: TURN})
    assert np.array_equal(ran_hep.unfold(**arrays, training=QUICK).weights, result.weights)


def test_an_auxiliary_feature_has_a_period_too():
    instance = ran_hep.coffea.Observables(["m"], auxiliary={"phi": {"period": 360}})
    assert instance.card.periods == ({1: 360}, {1: 360})


def test_a_bad_period_is_refused(plain):
    with pytest.raises(ran_hep.InputError, match=r"observables\.x\.period"):
        ran_hep.check(plain | {"observables": {"x": {"period": 0}}})
    values = np.arange(100.0)
    for periods, words in [([6.28], "Give them by column"), (({}, {1: 6.28}), "1 is no column")]:
        with pytest.raises(ran_hep.InputError, match=words):
            ran_hep.unfold(values, values, values, periods=periods)
