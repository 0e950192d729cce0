import numpy as np
import pytest
from scipy import stats

from analysis.cases import scaled_w1
from ran_hep.problem.statistics import effective_size
from ran_hep.report import metrics


def test_weighted_w1_against_scipy():
    rng = np.random.default_rng(0)
    u, v, p, q = rng.normal(size=300), rng.poisson(2, 200) * 1.0, rng.random(300), rng.random(200)
    spread = np.sqrt(np.cov(v, aweights=q, ddof=0))
    assert scaled_w1(u, p, v, q) == pytest.approx(stats.wasserstein_distance(u, v, p, q) / spread)
    assert scaled_w1(u, p, v) == pytest.approx(stats.wasserstein_distance(u, v, p) / v.std())
    each = [stats.wasserstein_distance(u, v, own) / v.std() for own in (p, 1 - p)]
    assert [scaled_w1(u, own, v) for own in (p, 1 - p)] == pytest.approx(each)
    cancelling = scaled_w1(np.append(u, [9, 9]), np.append(p, [5, -5]), v, q)
    assert cancelling == pytest.approx(scaled_w1(u, p, v, q))


def vlc(values, weights, reference):
    both = (values, weights), (reference, np.ones(len(reference)))
    return metrics.vlc(*(metrics.vlc_shares([each], reference) for each in both))


def test_vlc_and_its_floor():
    ends = np.array([0.0, 1.0])
    assert vlc(ends, np.array([3.0, 1.0]), ends)[0] == pytest.approx((1 / 16 / 1.25 + 1 / 16 / 0.75) / 2)
    draws = [vlc(a, np.ones(5000), b) for a, b in np.random.default_rng(0).random((30, 2, 5000))]
    value, floor = np.mean(draws, axis=0)
    assert value == pytest.approx(floor, rel=0.1)


def test_effective_size_and_chi2():
    assert effective_size(np.array([1.0, 1.0, 2.0])) == pytest.approx(16 / 6)
    assert metrics.chi2(
        np.array([1.0, 1.0, 0.0]), np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    ) == pytest.approx((2 / 3, 2))
