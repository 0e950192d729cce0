"""The keys `particles` and `hidden`, from the card to every output."""

import numpy as np
import pytest
from coffea.nanoevents import DelphesSchema

import ran_hep
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from tests.coffea.test_coffea import run
from tests.helpers import DEMO, QUICK, SAMPLES, read

FILES = {name: [DEMO / f"{name}.root"] for name in ("simulation", "data")}


def test_particles_and_hidden_reach_every_output(tmp_path):
    keys = {"observables": ["m", "ptd"], "selection": "pt > 200", "particles": True}
    content = FILES | keys | {"training": QUICK, "uncertainties": {"hidden": True}}
    done = ran_hep.run(content, tmp_path / "out", plots=False)
    assert set(done.summary["hidden"]) == set(CONSTITUENT_NAMES) - {"ptd"}
    assert "Hidden quantities" in (done.folder / "report.html").read_text()
    assert read(done.folder / "weights.root")["ran_weight_hidden"].ndim == 2
    assert np.diag(ran_hep.histogram(done.folder, "m", bins=(3, 0, 60)).covariance["hidden"]).all()
    model = ran_hep.load(done.folder)
    assert (model.names, model.takes_particles) == (("m", "ptd", "pt", "eta"), True)
    np.testing.assert_allclose(ran_hep.apply(done.folder, FILES["simulation"]), done.weights, rtol=1e-3)
    instance = ran_hep.coffea.Observables(**keys, hidden=True)
    arrays = instance.arrays(run(FILES, instance, DelphesSchema, "Delphes"))
    again = ran_hep.unfold(**arrays, training=QUICK)
    np.testing.assert_allclose(again.weights, done.weights, rtol=1e-4)
    assert again.hidden.keys() == done.hidden.keys()


def test_a_variation_that_leaves_the_particles_is_pointed_out():
    varied = {"variations": {"scale": {"reco": {"m": "1.01 * m"}}}}
    found = ran_hep.check(FILES | {"observables": ["m"], "particles": True, "uncertainties": varied})
    assert any("scale" in each and "not the particles" in each for each in found.warnings)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"particles": True}, "particles.*no jet constituents"),
        ({"uncertainties": {"hidden": True}}, "hidden.*constituents"),
        ({"uncertainties": {"hidden": ["nope"]}}, "hidden.*no 'nope'"),
        ({"uncertainties": {"hidden": "x"}}, "hidden.*features already"),
        ({"uncertainties": {"hidden": ["s"], "variations": {"hidden": {"weight": "2"}}}}, "Rename"),
        ({"uncertainties": {"hidden": ["s"]}, "method": "ibu"}, "hidden"),
    ],
)
def test_what_cannot_work_is_refused(plain, keys, words):
    with pytest.raises(ran_hep.InputError, match=words):
        ran_hep.check(plain | keys)


def test_a_variation_may_be_called_hidden(plain):
    ran_hep.check(plain | {"uncertainties": {"variations": {"hidden": {"weight": "2"}}}})


def test_init_mentions_particles_where_there_are_some(cli):
    assert "\n# particles: true" in cli("init", *FILES["simulation"], "--data", *FILES["data"]).out
    assert "particles: true" not in cli("init", SAMPLES / "simulation.root").out
