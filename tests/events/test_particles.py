"""The keys `particles` and `hidden`, from the card to every output."""

import json

import numpy as np
import pytest
import yaml
from coffea.nanoevents import DelphesSchema

import ran_hep
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from tests.coffea.test_coffea import run
from tests.helpers import DEMO, QUICK, REPO, SAMPLES, read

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


def test_init_proposes_particles_where_there_are_some(cli):
    card = yaml.safe_load(cli("init", *FILES["simulation"], "--data", *FILES["data"]).out)
    assert card["particles"] is card["uncertainties"]["hidden"] is True
    assert "particles: true" not in cli("init", SAMPLES / "simulation.root").out


def test_a_run_says_once_that_the_error_of_the_response_is_missing(cli, plain, tmp_path):
    card = plain | {"training": QUICK, "plots": False}
    (tmp_path / "card.json").write_text(json.dumps(card, default=str))
    printed = cli("unfold", tmp_path / "card.json", "--output", tmp_path / "out").out
    page = (tmp_path / "out/report.html").read_text()
    assert printed.count("One error is missing") == page.count("One error is missing") == 1
    assert "Warning: One error" not in printed
    for asked in {"hidden": ["s"]}, {"variations": {"other": {"files": plain["simulation"]}}}:
        assert not ran_hep.run(card | {"uncertainties": asked}).verdict.notes


def test_a_result_from_before_the_deep_set_opens_and_applies():
    folder = REPO / "tests/format_3/particles"
    model = ran_hep.load(folder)
    assert model.takes_particles
    assert model.scaler.deep_set is None
    stored = read(folder / "weights.root")["ran_weight"]
    assert stored.std() > 0.05
    np.testing.assert_allclose(ran_hep.apply(folder, FILES["simulation"]), stored, rtol=1e-3)
