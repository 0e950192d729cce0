"""Sums over shards: the same whatever is kept in memory."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import ran_hep
from ran_hep.large import chunks, factors, spill
from ran_hep.methods import Fitter
from ran_hep.problem.problem import Events, Problem, Response
from ran_hep.ran.settings import Training
from ran_hep.uncertainties.closure import stress_functions
from ran_hep.uncertainties.replicas import Counts
from tests.helpers import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")


def events(count, seed=0):
    rng = np.random.default_rng(seed)
    gen = rng.normal(size=(count, 2))
    return gen, rng.normal(gen, 0.4), rng.normal(0.2, 1.08, (count // 2, 2))


def test_the_basis_functions_that_are_kept_are_those_of_the_rows_asked_for():
    gen, reco, data = events(18_000)
    passes, weights = np.ones(len(gen), bool), np.ones(len(gen))
    response, target = Response(reco, passes, weights), Events(data, np.ones(len(data)))
    problem = Problem(gen, passes, passes, weights, response, target)
    response = Fitter("ran", Training.parse(QUICK, ""), 0)(problem).response
    generator = response.generator
    theta = generator.tensor(response.coefficients)
    for rows in np.s_[0:4096], np.s_[12_288:16_384], np.s_[16_384:18_000]:
        kept, anew = generator.kept(rows), generator.basis(gen[rows])
        assert np.allclose(kept @ theta, anew @ theta, atol=1e-5)
    assert [generator.kept(rows) for rows in (np.s_[0:100], np.s_[1:4097], np.s_[0:8192])] == [None] * 3


def test_counts_are_poisson_numbers_that_any_slice_repeats():
    counts = Counts(0, (1,), range(6), range(100, 50_000))
    whole = counts[0:50_100]
    assert (whole[:100] == 1).all()
    assert (whole[50_000:] == 1).all()
    assert [whole.mean(), whole.var(), (whole == 0).mean()] == pytest.approx([1, 1, np.exp(-1)], abs=0.01)
    assert np.abs(np.corrcoef(whole.T) - np.eye(6)).max() < 0.02
    assert np.array_equal(replace(counts, replicas=range(3, 5))[4000:9000], whole[4000:9000, 3:5])


@pytest.mark.parametrize("normalise", ["shape", "data"])
def test_replicas_that_are_too_large_to_hold_are_computed_on_demand(monkeypatch, normalise):
    gen, reco, data = events(6000)
    options = {"training": QUICK, "bootstrap": 3, "normalise": normalise, "gen_pass": gen[:, 0] > -1}
    held = ran_hep.unfold(gen, reco, data, **options)
    monkeypatch.setattr(factors, "MOST_HELD", 100)
    lazy = ran_hep.unfold(gen, reco, data, **options)
    rows = np.array([5000, 3, 4500])
    for source, whole in held.variations.items():
        assert isinstance(own := lazy.variations[source], factors.Factors)
        for key in np.s_[:], np.s_[10:5000], np.s_[:, 1], rows, gen[:, 1] > 0, 7, np.s_[::7, :2]:
            assert own[key] == pytest.approx(whole[key], rel=1e-4)


def in_place(array):
    array *= 2
    return array


SCRIPT = {
    "reductions": lambda x: [x.std(axis=1).sum(), x.mean(0).sum(), np.std(x), x.max(), x.size, np.median(x)],
    "transposed": lambda x: x.T[1],
    "arithmetic": lambda x: (x - 1) ** 2 / (1 + np.arange(9000)[:, None] * x) + np.log(x) * -x * (x > 0.5),
    "products": lambda x: [np.arange(9000) @ x, np.ones((2, 9000))[1] @ x, np.dot(np.ones(9000), x)],
    "from the right": lambda x: x @ np.ones(3),
    "sparse": lambda x: sparse.eye_array(5, 9000, format="csr") @ x,
    "joined": lambda x: np.hstack([x, x.astype(float), x.copy().reshape(-1, 3)]),
    "rows": lambda x: [row.sum() for row in x],
    "pickled": lambda x: pickle.loads(pickle.dumps(x)),
    "in place": in_place,
}


@pytest.mark.parametrize("line", SCRIPT)
def test_what_works_on_replicas_in_memory_works_on_those_that_are_too_large(monkeypatch, line):
    monkeypatch.setattr(chunks, "CELLS", 1)
    whole = np.random.default_rng(0).random((9000, 3), np.float32)
    found = SCRIPT[line](factors.Factors(whole.shape, lambda rows: whole[rows]))
    np.testing.assert_allclose(found, SCRIPT[line](whole.copy()), rtol=1e-5)


def test_the_closure_tests_are_set_up_in_few_bytes_for_each_event(monkeypatch):
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 1000)
    monkeypatch.setattr(chunks, "CELLS", 1)
    gen = spill.kept(np.random.default_rng(0).normal(size=(100_000, 8)))
    passes, weights = np.ones(len(gen), bool), np.ones(len(gen))
    problem = Problem(gen, passes, passes, weights, Response(gen, passes, weights), Events(gen, weights))
    tracemalloc.start()
    functions = stress_functions(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * len(gen)
    tilt = gen.argsort(0).argsort(0) @ [1, 1, -1, -1, 1, 1, -1, -1]
    assert np.log(functions["tilt"]) == pytest.approx(0.2 * (tilt - tilt.mean()) / tilt.std(), abs=1e-9)
