"""The adversary's search on plain samples, and the particle-level twins of what it finds."""

from dataclasses import replace

import numpy as np
import pytest

from analysis import derived as problems
from ran_hep.adversary.pool import Pool
from ran_hep.adversary.search import search
from ran_hep.adversary.twins import twin
from ran_hep.basis.derived import Derived, Term, from_bytes, to_bytes
from ran_hep.problem.problem import Events, Problem, Response


def posed(gen, reco, data, weights=None, **more):
    passes, weights = np.ones(len(gen), bool), np.ones(len(gen)) if weights is None else weights
    return Problem(
        gen,
        passes,
        passes,
        weights,
        Response(reco, passes, weights),
        Events(data, np.ones(len(data))),
        **more,
    )


def found_in(problem, seed=0):
    pool = Pool.of(problem, np.ones(len(problem.weights)), None, (), seed)
    return search(pool, problem.vectors[1], (), seed)


def drawn(density, features=5, events=20_000, plain=None):
    draw = problems.accepted(plain or problems.gaussians(features), density, 2)
    case = problems.posed(draw, problems.smeared(0.05), {}, 0, events, truth_events=0)
    return case.gen, case.reco, case.data


def agreement(problem, finding, expected):
    """The correlation of a finding's twin with the true quantity."""
    return abs(np.corrcoef(twin(problem, ((), ()), finding.feature)(problem.gen), expected)[0, 1])


@pytest.mark.parametrize("columns", [[0, 2, 4], [0, 1, 3, 4]])
def test_a_product(columns):
    problem = posed(*drawn(lambda z: 1 + 0.25 * np.tanh(3 * z[:, columns].prod(1))))
    finding = found_in(problem)[0]
    assert (finding.feature.kind, finding.p_value) == ("product", pytest.approx(0, abs=1e-4))
    assert agreement(problem, finding, problem.gen[:, columns].prod(1)) > 0.99


def test_a_peak_along_an_arbitrary_direction_with_other_features_at_detector_level():
    direction = np.array([0.7, -0.3, 0.5, 0.4]) / 0.995
    gen, reco, data = drawn(lambda z: 1 + 0.8 * np.exp(-0.5 * ((z @ direction - 0.8) / 0.15) ** 2), 4)
    mixing = np.random.default_rng(0).normal(size=(4, 4)) * [1, 100, 1e-3, 5]
    problem = posed(gen, reco @ mixing, data @ mixing)
    (finding,) = found_in(problem)
    assert agreement(problem, finding, gen @ direction) > 0.995


def test_a_corner_has_its_edges_at_particle_level_in_any_units_and_order():
    def corner(z):
        return (z[:, 1] > 0.65) & (z[:, 3] < -0.4)

    gen, reco, data = drawn(lambda z: 1 + 0.9 * corner(z), events=30_000)
    problem = posed(1e9 + 1e6 * gen, -reco[:, ::-1], -data[:, ::-1])
    feature = found_in(problem)[0].feature
    assert feature.name("edcba") in {"a box in 'd' and 'b'", "a box in 'b' and 'd'"}
    sides = [term(problem.gen) > 0 for term in twin(problem, ((), ()), feature).terms]
    # Beyond what each feature shows alone, a quadrant cannot be told from the other three.
    cuts = gen[:, 3] < -0.4, gen[:, 1] > 0.65
    assert [abs(np.corrcoef(*each)[0, 1]) for each in zip(sides, cuts, strict=True)] == pytest.approx(
        [1, 1], abs=0.1
    )


def test_a_difference_of_two_angles():
    def plain(rng, count):
        return rng.uniform(-np.pi, np.pi, (count, 3))

    gen, reco, data = drawn(lambda z: 1 + 0.5 * np.exp(20 * (np.cos(z[:, 0] - z[:, 2]) - 1)), plain=plain)
    problem = posed(gen, reco, data, periods=({0: 2 * np.pi, 2: 2 * np.pi},) * 2)
    feature = twin(problem, ((), ()), found_in(problem)[0].feature)
    turns = feature(gen) - (gen[:, 0] - gen[:, 2]) / (2 * np.pi)
    assert abs(np.exp(2j * np.pi * turns).mean() - 1) < 0.02


def test_the_quantity_of_four_vectors_is_told_from_its_shadows():
    case = problems.MEASUREMENTS["pT of a pair"].draw(0, 30_000, truth_events=0)
    vectors = ((0, 1, 2), (3, 4, 5))
    problem = posed(
        case.gen, case.reco, case.data, periods=(case.options["periods"],) * 2, vectors=(vectors,) * 2
    )
    assert found_in(problem)[0].feature == Derived("pT", vectors=vectors)


def test_the_kinematics_are_the_textbooks():
    rng = np.random.default_rng(0)
    z = np.c_[rng.exponential(30, 50), rng.normal(size=50), rng.uniform(-3, 3, 50)]
    z = np.hstack([z, z[::-1]])
    eta, phi = z[:, 1] - z[:, 4], np.arccos(np.cos(z[:, 2] - z[:, 5]))
    expected = {
        "mass": np.sqrt(2 * z[:, 0] * z[:, 3] * (np.cosh(eta) - np.cos(phi))),
        "pT": np.abs(z[:, 0] * np.exp(1j * z[:, 2]) + z[:, 3] * np.exp(1j * z[:, 5])),
        "ΔR": np.hypot(eta, phi),
    }
    for kind, values in expected.items():
        feature = Derived(kind, vectors=((0, 1, 2), (3, 4, 5)))
        assert feature(z) == pytest.approx(values)
        assert np.isfinite(feature(np.array([[0.0] * 6, [-999.0] * 6, [5, 999, 0, -3, 1, 1]]))).all()


def test_derived_features_are_stored_exactly():
    features = np.random.default_rng(0).normal(size=(20, 6))
    derived = (
        Derived("box", [Term(1, np.array([-1 / 3, 2]), (0, 1), 5.0)]),
        Derived("ΔR", vectors=((0, 1, 2), (3, 4, 5))),
    )
    for before, after in zip(derived, from_bytes(to_bytes(derived)), strict=True):
        assert np.array_equal(before(features), after(features))


def sound(kind, rng):
    """Samples that differ at most in single features."""
    reco, data, weights = rng.normal(size=(4000, 3)), rng.normal(size=(4000, 3)), None
    if kind == "shifted":
        data += 0.3
    elif kind == "few data":
        data = data[:150]
    elif kind == "signed weights":
        weights = rng.lognormal(0, 0.7, 4000) * rng.choice([1, -1], 4000, p=[0.85, 0.15])
    elif kind == "counts":
        reco, data = (np.round(each).clip([-9, 0, -1], [9, 1, 1]) for each in (reco, data))
    elif kind == "repeated":
        reco, data = (np.tile(each[:800], (5, 1)) for each in (reco, data))
    problem = posed(reco, reco, data, weights)
    return (
        replace(problem, backgrounds={"b": Events(rng.normal(size=(999, 3)), np.full(999, 0.5))})
        if kind == "background"
        else problem
    )


@pytest.mark.parametrize(
    "kind", ["plain", "shifted", "few data", "signed weights", "counts", "repeated", "background"]
)
def test_noise_is_rarely_confirmed(kind):
    """A dozen candidates at 2.7σ give 4% by chance."""
    confirmed = [bool(found_in(sound(kind, np.random.default_rng(seed)), seed)) for seed in range(30)]
    assert sum(confirmed) <= 4
