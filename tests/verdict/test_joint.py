import numpy as np
import pytest

from ran_hep import UnfoldingWarning
from ran_hep.problem.problem import Events, Response
from ran_hep.verdict import joint
from tests.arrays import unfold


def p_value(data, model, weights=None, periods=None):
    weights = np.ones(len(model)) if weights is None else weights
    scaled = Response.of(Events(model, weights * len(data) / weights.sum()))
    return joint.joint_test(Events(data, np.ones(len(data))), [scaled], periods or {}).p_value


def with_parity(rng, count, asymmetry):
    """Gaussians in which every single feature and every pair is as without the asymmetry."""
    events = rng.normal(size=(count, 4))
    wanted = np.where(rng.random(count) < (1 + asymmetry) / 2, 1, -1)
    events[:, 0] *= wanted * np.sign(events[:, :3].prod(1))
    return events


def normal(rng, count):
    return rng.normal(size=(count, 3))


def counts(rng, count):
    return np.c_[rng.poisson(2, count), rng.random(count) < 0.1, np.ones(count)]


SOUND = {
    "few data": lambda r: (normal(r, 200), normal(r, 3000)),
    "signed weights": lambda r: (normal(r, 1000), normal(r, 1000), r.choice([1.0, 1, 1, -1], 1000)),
    "heavy weights": lambda r: (normal(r, 1000), normal(r, 1000), r.lognormal(0, 1.5, 1000)),
    "counts and flags": lambda r: (counts(r, 1000), counts(r, 700)),
    "angles": lambda r: (*r.vonmises(3, 1, (2, 1000, 2)), None, {0: 2 * np.pi}),
    "repeated events": lambda r: (normal(r, 1000), np.tile(normal(r, 300), (4, 1))),
}


@pytest.mark.parametrize("case", SOUND)
def test_sound_samples_are_rejected_no_more_often_than_the_p_value_says(case):
    found = np.array([p_value(*SOUND[case](np.random.default_rng(seed))) for seed in range(60)])
    assert np.mean(found < 0.1) <= 0.15
    assert 1e-3 < found.min() < 0.5


def test_a_thinned_sample_keeps_its_weights(monkeypatch):
    monkeypatch.setattr(joint, "_MOST_EVENTS", 5000)
    rng = np.random.default_rng(0)
    model = with_parity(rng, 30_000, 0)
    data = with_parity(rng, 6000, 0.5)
    assert p_value(data, model) < 1e-10
    assert p_value(data, model, 1 + 0.5 * np.sign(model[:, :3].prod(1))) > 0.01


def test_a_parity_of_three_features_fails_a_method_that_cannot_fit_it():
    rng = np.random.default_rng(0)
    gen = with_parity(rng, 6000, 0)
    with pytest.warns(UnfoldingWarning, match="in all features at once"):
        verdict = unfold(gen, rng.normal(gen, 0.05), with_parity(rng, 6000, 0.25), method="moments").verdict
    assert verdict.status == "failed"
    assert verdict.joint.p_value < 1e-6
    assert min(verdict.goodness.p_value, verdict.misfit.p_value) > 1e3 * verdict.joint.p_value
