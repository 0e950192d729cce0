"""The factors of every event, for many small changes of the polished generator at once."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.basis.values import LOG_LIMIT
from ran_hep.compute import in_threads, own_threads
from ran_hep.large import factors as large
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.shard import Columns
from ran_hep.polish.solver import Minimum
from ran_hep.problem.problem import Problem
from ran_hep.shards import added


def moved_factors(
    problem: Problem,
    minimum: Minimum,
    changes: Array,
    strengths: Array | None = None,
    *,
    counts: Columns | None = None,
    yields: Array | None = None,
    further: Callable[[slice], Array] | None = None,
) -> Array:
    """Factors, (events, columns), for changes of the coefficients and of the nuisance strengths.

    In a bootstrap, the simulated events have `counts`, and the target has other `yields`. The factors
    include the counts: the same simulated events make the response and the histogram. `further`
    multiplies the generator's output. A large result is a `Factors`, which computes what is asked for.
    """
    basis = minimum.basis
    shape = (len(problem.weights), changes.shape[1])
    theta = basis.tensor(minimum.coefficients[:, None] + changes)
    everything = slice(0, shape[0])

    def unscaled(rows: slice) -> tuple[Array, Array]:
        """The counts, and their product with the generator's output."""
        units = minimum.means.kept(rows) or basis.values(rows)
        raw = torch.exp((units @ theta).clamp_(-LOG_LIMIT, LOG_LIMIT)).cpu().numpy()
        raw = raw if further is None else (raw * further(rows)).astype(np.float32)
        raw[~problem.reweighted[rows]] = 1
        own = np.ones((len(raw), 1), np.uint8) if counts is None else counts[rows]
        return own, raw * own

    held = np.empty(shape, np.float32) if shape[0] * shape[1] <= large.MOST_HELD else None

    def sums(rows: slice) -> list[Array]:
        own, raw = unscaled(rows)
        if held is not None:
            held[rows] = raw
        fiducial = problem.weights[rows] * problem.gen_pass[rows]
        moves = problem.reweighted[rows]
        detector = np.stack([each.weights[rows] * each.passes[rows] for each in problem.responses])
        return [
            fiducial @ own,
            *np.split(np.vstack([fiducial, detector * moves, detector * ~moves]) @ raw, [1]),
        ]

    def shown(parts: Iterator[list[Array]]) -> Iterator[list[Array]]:
        for done, part in enumerate(parts, 1):
            if held is None:
                minimum.means.report("Normalising replicas", min(done * BLOCK, shape[0]), shape[0])
            yield part

    before, (after,), detector = added(shown(in_threads(sums, blocks(everything))))
    constants = before / after
    if problem.normalise == "shape":
        scales = problem.weights[problem.gen_pass].sum() / before * np.ones(shape[1])
    else:
        moved = np.zeros((len(problem.nuisances), shape[1])) if strengths is None else strengths
        mixtures = np.transpose([problem.mixture(minimum.state.strengths + each) for each in moved.T])
        movable, fixed = np.split(detector, 2)
        wanted = problem.target.weights.sum() if yields is None else yields
        scales = wanted / (mixtures * (constants * movable + fixed)).sum(0)

    def scaled(rows: slice, raw: Array) -> Array:
        moves = problem.reweighted[rows]
        fixed = raw[~moves] * scales
        raw *= constants * scales
        raw[~moves] = fixed
        raw[~problem.active[rows]] = 1
        return raw

    def computed(rows: slice) -> Array:
        with own_threads():
            return np.vstack(list(in_threads(lambda part: scaled(part, unscaled(part)[1]), blocks(rows))))

    if held is None:
        return cast("Array", large.Factors(shape, computed))
    for rows in blocks(everything):
        scaled(rows, held[rows])
    return held
