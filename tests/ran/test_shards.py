"""Sums over shards: the same on one machine and on a cluster, and whatever is kept in memory."""

import os
import signal
from dataclasses import replace
from threading import Timer

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ran_hep
from ran_hep.large import factors
from ran_hep.methods import Fitter
from ran_hep.polish import sharded as residual
from ran_hep.problem.problem import Events, Nuisance, Problem, Response
from ran_hep.ran.settings import Training
from ran_hep.shards import Shards
from ran_hep.uncertainties.replicas import Counts
from tests.helpers import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")


def events(count, seed=0):
    rng = np.random.default_rng(seed)
    gen = rng.normal(size=(count, 2))
    return gen, rng.normal(gen, 0.4), rng.normal(0.2, 1.08, (count // 2, 2))


def test_a_cluster_gives_the_same_weights_even_if_a_worker_is_killed(monkeypatch):
    arrays, options = events(40_000), {"training": QUICK, "bootstrap": 4}
    alone, sums, held, total = ran_hep.unfold(*arrays, **options), [], [], Shards.total
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as at, Client(at) as client:

        def and_kill(*arguments, **keywords):
            sums.append(1)
            if len(sums) == 6:
                held.extend(map(len, client.has_what().values()))
                victim = min(pids := client.run(os.getpid))
                client.run(
                    lambda: Timer(0.02, os.kill, (pids[victim], signal.SIGKILL)).start(),
                    workers=[victim],
                )
                held.append(victim)
            return total(*arguments, **keywords)

        monkeypatch.setattr(Shards, "total", and_kill)
        spread = ran_hep.unfold(*arrays, **options, client=client)
        assert held.pop() not in client.nthreads()
    assert len(held) == 2
    assert min(held) > 0
    assert np.array_equal(spread.weights, alone.weights)
    for source, each in alone.variations.items():
        assert np.array_equal(spread.variations[source], each)


def test_the_jacobian_is_the_slope_of_the_residual_with_fakes_misses_and_a_nuisance(monkeypatch):
    monkeypatch.setattr(residual, "_KEPT_VALUES", 2_000_000)  # the first shard alone
    gen, reco, data = events(18_000)
    rng = np.random.default_rng(1)
    has_gen, passes = rng.random((2, len(gen))) < 0.9
    weights = rng.uniform(-0.1, 1, len(gen))
    response = Response(reco * passes[:, None], passes, weights)
    problem = Problem(
        gen * has_gen[:, None],
        has_gen,
        has_gen & (gen[:, 0] > -1),
        weights,
        response,
        Events(data, np.ones(len(data))),
        nuisances={"scale": Nuisance(replace(response, features=1.05 * response.features))},
    )
    minimum = Fitter("ran", Training.parse(QUICK, ""), 0)(problem).minimum
    means = residual.DetectorMeans(problem, minimum.basis.level, minimum.means.reco)
    spreads, strengths = np.sqrt(minimum.linear.variances), np.array([0.5])
    step = 0.02 * minimum.basis.prior.coefficients(spreads * rng.normal(size=len(spreads)))
    below, above = (means.residual(means.state(minimum.coefficients + s, strengths)) for s in (-step, step))
    slope = means.jacobian(means.state(minimum.coefficients, strengths)) @ step
    assert np.linalg.norm((below - above) / 2 - slope) < 0.01 * np.linalg.norm(slope)


def test_the_units_that_are_kept_are_those_of_the_rows_asked_for():
    gen, reco, data = events(18_000)
    passes, weights = np.ones(len(gen), bool), np.ones(len(gen))
    response, target = Response(reco, passes, weights), Events(data, np.ones(len(data)))
    problem = Problem(gen, passes, passes, weights, response, target)
    minimum = Fitter("ran", Training.parse(QUICK, ""), 0)(problem).minimum
    theta = minimum.basis.tensor(minimum.coefficients)
    for rows in np.s_[0:4096], np.s_[12_288:16_384], np.s_[16_384:18_000]:
        kept, anew = minimum.means.kept(rows), minimum.basis.values(rows)
        assert np.allclose(kept @ theta, anew @ theta, atol=1e-5)
    assert [minimum.means.kept(rows) for rows in (np.s_[0:100], np.s_[1:4097], np.s_[0:8192])] == [None] * 3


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
