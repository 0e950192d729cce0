"""Several detector-level selections, unfolded to one particle level."""

import numpy as np
import pytest
import yaml
from coffea.nanoevents import BaseSchema
from scipy.stats import chi2_contingency

import ran_hep
from analysis.measurement import write_files
from ran_hep.verdict.channels import split_chi2
from tests.coffea.test_coffea import run
from tests.helpers import QUICK, write

RESOLUTIONS = {"el": 0.2, "mu": 0.6}


def events(seed, count, flavour, shift=0.0, efficiency=0.8):
    """One flavour's events. Its branches have names of their own."""
    rng = np.random.default_rng(seed)
    gen = rng.normal(shift, 1, count)
    seen = gen + rng.normal(0, RESOLUTIONS[flavour], count)
    own = {
        f"{flavour}_x_NOSYS": seen,
        f"{flavour}_x_SCALE": seen + 0.1,
        f"{flavour}_x_{flavour}": seen + 0.05,
    }
    return {"gen_x": gen, f"n_{flavour}": 2 * (rng.random(count) < efficiency), **own}


def measurement(folder, muon_efficiency=0.8, **keys):
    simulation, data = [], []
    for seed, flavour in enumerate(RESOLUTIONS):
        files = write(folder / f"mc_{flavour}.root", events(seed, 4000, flavour))
        simulation.append({"files": files, "channel": flavour, "cross_section": 1, "luminosity": 3})
        nature = events(seed + 2, 3000, flavour, 0.3, muon_efficiency if flavour == "mu" else 0.8)
        data.append({"files": write(folder / f"data_{flavour}.root", nature), "channel": flavour})
    return {
        "simulation": simulation,
        "data": data,
        "observables": ["x"],
        "channels": {k: {"selection": f"n_{k} == 2", "reco": {"x": f"{k}_x_NOSYS"}} for k in RESOLUTIONS},
        "normalise": "data",
        "luminosity": 3,
        "training": QUICK,
        "plots": False,
    } | keys


def test_channels_with_their_own_files_and_variations(tmp_path):
    variations = {"sys": {"suffix": "*"}, "sf": {"weight": {"reco": "1.02"}, "channel": "mu"}}
    content = measurement(tmp_path, uncertainties={"variations": variations})
    done = ran_hep.run(content, tmp_path / "out")
    assert done.verdict.status == "good"
    assert done.summary["fiducial"]["cross_section_pb"] == pytest.approx(2, rel=0.025)
    gen = np.concatenate([events(k, 4000, name)["gen_x"] for k, name in enumerate(RESOLUTIONS)])
    mean = np.average(gen, weights=done.weights)
    assert mean == pytest.approx(0.3, abs=0.04)
    # A shared variation moves both channels. Those of one channel together do as much, at half the size.
    moved = {k: mean - np.average(gen, weights=each) for k, each in done.variations.items()}
    assert moved["sys_SCALE"] == pytest.approx(0.1, rel=0.15)
    assert moved["sys_el"] + moved["sys_mu"] == pytest.approx(0.05, rel=0.2)
    assert moved["sys_el"] > moved["sys_mu"] > 0
    assert done.variations["sf"].sum() / done.weights.sum() == pytest.approx(0.99, abs=0.002)
    found = done.summary["diagnostics"]["channels"]
    assert found["test"]["p_value"] > 0.01
    assert found["yields"]["mu"][0] == (events(3, 3000, "mu", 0.3)["n_mu"] == 2).sum()
    assert "Compatibility of the channels" in (tmp_path / "out/report.html").read_text()
    assert ran_hep.check(done.summary["card"]).card.channels == ran_hep.check(content).card.channels
    applied = ran_hep.apply(tmp_path / "out", tmp_path / "mc_el.root")
    np.testing.assert_allclose(applied, done.weights[:4000], rtol=1e-3)


def test_a_wrong_efficiency_makes_channels_incompatible_unless_a_variation_covers_it(tmp_path):
    content = measurement(tmp_path, 0.6)
    wrong = ran_hep.run(content).verdict
    assert wrong.channels.test.p_value < 1e-6
    assert any("split between the channels" in each for each in wrong.warnings)
    covered = {"variations": {"sf": {"weight": {"reco": "0.8"}, "channel": "mu"}}}
    assert ran_hep.run(content | {"uncertainties": covered}).verdict.channels.test.p_value > 0.01


def test_channels_that_share_files_from_a_card_and_from_coffea(tmp_path):
    files = {}
    for seed, name in enumerate(["simulation", "data"]):
        own = events(seed, 1500, "el", 0.3 * seed)
        own = {"gen_x": own["gen_x"], "reco_x": own["el_x_NOSYS"], "reco_n": np.arange(1500) % 4}
        files[name] = [write(tmp_path / f"{name}.root", own)]
    keys = {"observables": ["x"], "auxiliary": [], "channels": {"one": "n == 1", "more": "n > 0"}}
    done = ran_hep.run(files | keys | {"training": QUICK})
    assert [each[0] for each in done.verdict.channels.yields.values()] == [375, 750]
    instance = ran_hep.coffea.Observables(**keys)
    arrays = instance.arrays(run(files, instance, BaseSchema, "events"))
    again = ran_hep.unfold(**arrays, training=QUICK)
    np.testing.assert_allclose(again.weights, done.weights, rtol=1e-4)
    assert again.verdict.channels.test.chi2 == pytest.approx(done.verdict.channels.test.chi2, rel=1e-3)
    with pytest.raises(ran_hep.InputError, match=r"holds 1.*from 0 to 0"):
        ran_hep.unfold(**arrays | {"channels": ["one"]})
    with pytest.raises(ran_hep.InputError, match=r"channels.one: it has 0 events"):
        ran_hep.run(files | keys | {"channels": {"more": "n > 0", "one": "n == 1"}})
    varied = {"variations": {"sf": {"weight": "1.1", "channel": "one"}}}
    with pytest.raises(ran_hep.InputError, match="serve 'more' too"):
        ran_hep.check(files | keys | {"uncertainties": varied})
    with pytest.raises(ran_hep.InputError, match=r"channels.one: it has no cut"):
        ran_hep.check(files | keys | {"channels": ["one", "more"]})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda card: card["data"].pop(), "channels.mu: no sample of data"),
        (lambda card: card["data"][0].update(channel="ell"), "data: 'channels' does not list 'ell'"),
        (lambda card: card["channels"]["el"]["reco"].update(y="1"), "channels.el.reco: 'y'"),
        (lambda card: card.update(truth=card["data"]), "truth: the particle level has no channels"),
        (
            lambda card: card.update(uncertainties={"variations": {"v": {"files": "a", "channel": "el"}}}),
            "does not go with",
        ),
        (lambda card: card.update(spectators={"channel": "gen_x"}), "that name is taken"),
    ],
)
def test_contradictory_channels_are_refused(tmp_path, change, words):
    change(content := measurement(tmp_path))
    with pytest.raises(ran_hep.InputError, match=words):
        ran_hep.check(content)


def test_the_tutorials_measurement(tmp_path, monkeypatch):
    write_files(tmp_path, 0)
    monkeypatch.chdir(tmp_path)
    done = ran_hep.run(yaml.safe_load((tmp_path / "card.yaml").read_text()) | {"training": QUICK})
    assert done.verdict.warnings == ()
    fiducial, x = done.summary["fiducial"], 20 / 33
    assert fiducial["cross_section_pb"] == pytest.approx(0.22 * (1 + x) * np.exp(-x), rel=0.02)
    assert {"sys_SCALE", "electron_id", "top_rate"} < set(fiducial["cross_section_errors_pb"])


def test_the_chi2_of_a_split_is_that_of_a_contingency_table():
    data = np.array([[120.0, 200, 90], [100, 260, 70]])
    model = np.outer(data.sum(1), data.sum(0)) / data.sum()
    chi2, ndf = split_chi2(data, model, np.diag(model.ravel()), model > 0)
    assert (chi2, ndf) == (pytest.approx(chi2_contingency(data).statistic), 3)
