"""Let each half of the events propose derived features, and the other half judge them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ran_hep import constants
from ran_hep.adversary import boxes, candidates, pursuit
from ran_hep.adversary.candidates import Candidate
from ran_hep.adversary.pool import FINE, Pool
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived
from ran_hep.compute import Purpose, in_threads, stream
from ran_hep.problem.statistics import bin_numbers

# A confirmed feature's difference is measured between these quantiles.
_LEVELS = np.r_[0.004, 0.01, 0.02, np.arange(1, 24) / 24, 0.98, 0.99, 0.996]


@dataclass(frozen=True)
class Finding:
    """A derived feature along which the data differ from their model.

    `significance` is that on the events that did not choose it. `p_value` allows for all candidates judged.
    `overall` is the significance of its `test` function on all events.
    """

    feature: Derived
    test: Callable[[Array], Array]
    overall: float
    significance: float
    p_value: float


def still_there(pool: Pool, earlier: Sequence[Finding]) -> tuple[list[Finding], Pool]:
    """The `earlier` findings of which a fit has left a part in this pool, and the pool without them."""
    kept = [each for each in earlier if _overall(pool, each.test) > constants.LEFT]
    for each in kept:
        pool = pool.without(_bins(pool, each.feature))[0]
    return kept, pool


def _overall(pool: Pool, test: Callable[[Array], Array]) -> float:
    return float(pool.significance(_beyond_margins(pool, test(pool.features))))


def search(
    pool: Pool,
    vectors: Sequence[Sequence[int]],
    known: Sequence[Derived],
    seed: int,
    overdispersion: float = 1.0,
) -> list[Finding]:
    """The confirmed findings in a pool whose last columns are the `known` features, the largest first."""
    halves = pool.first_half, ~pool.first_half
    if len(pool.edges) < 2 or min(each.sum() for each in halves) < constants.FEWEST_SEARCHED:
        return []

    def proposed(side: int) -> list[tuple[Candidate, tuple[Array, Array]]]:
        """One half's candidates, each with its test on all events and the events that will judge it."""
        half = pool.take(halves[side])
        found = (
            candidates.of_vectors(half, vectors, known)
            + candidates.of_angles(half)
            + candidates.products(half)
        )
        found += boxes.boxes(half) + pursuit.sums(half, stream(seed, Purpose.DIRECTIONS, side))
        return [(each, (_beyond_margins(pool, each.test(pool.features)), ~halves[side])) for each in found]

    proposals, tests = zip(*(each for found in in_threads(proposed, (0, 1)) for each in found), strict=True)

    def pull(number: int, events: Pool) -> float:
        return float(events.significance(tests[number][0] * tests[number][1]) / np.sqrt(overdispersion))

    confirmed = {
        k: each.sharpened(pool) if each.sharpened else each.feature
        for k, each in enumerate(proposals)
        if pull(k, pool) > constants.CONFIRMED
    }
    bins = {k: _bins(pool, each) for k, each in confirmed.items()}
    findings: list[Finding] = []
    rest = pool
    while bins and len(findings) < constants.MOST_FINDINGS:
        # Several candidates may be shadows of one difference. The one that explains most is taken out first.
        explained = {k: max(rest.without(bins[k])[1], rest.significance(tests[k][0]) ** 2) for k in bins}
        best = max(explained, key=explained.__getitem__)
        test, significance = proposals[best].test, pull(best, rest)
        p_value = min(len(proposals) * ndtr(-significance), 1.0)
        findings.append(
            Finding(confirmed[best], test, float(pool.significance(tests[best][0])), significance, p_value)
        )
        rest = rest.without(bins.pop(best))[0]
        bins = {k: each for k, each in bins.items() if pull(k, rest) > constants.CONFIRMED}
    return findings


def _beyond_margins(pool: Pool, test: Array) -> Array:
    """A test function less its regression on each feature alone, in 16 bins.

    The pool has no difference left there, so that part would only dilute the test and tie the halves.
    """
    for bins in [*pool.bins.T // (FINE // 16)] * 2:  # two sweeps of backfitting
        few = slice(len(pool.typical))
        sums, norms = (np.bincount(bins[few], each * pool.variances[few], 16) for each in (test[few], 1))
        test = test - (sums / (norms + 1e-300))[bins]
    return test


def _bins(pool: Pool, feature: Derived) -> Array:
    values = feature(pool.features)
    edges = np.quantile(values[: len(pool.typical)], _LEVELS)
    return bin_numbers(np.unique([*edges, 0.0]), values)  # a box has its edge at 0
