"""The factors of every event, for many small changes of the polished generator at once."""

from collections.abc import Callable

import numpy as np

from ran_hep.arrays import Array
from ran_hep.compute import by_block, in_threads, own_threads
from ran_hep.constants import LOG_LIMIT
from ran_hep.large import factors as large
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.moments import Multipliers
from ran_hep.polish.response import FitChange, LinearResponse
from ran_hep.problem.problem import Problem
from ran_hep.shards import Totals


def moved_factors(
    problem: Problem,
    response: LinearResponse,
    change: FitChange,
    *,
    counts: Multipliers | None = None,
    yields: Array | None = None,
    further: Callable[[slice], Array] | None = None,
) -> Array | large.Factors:
    """Factors, (events, columns), for each column of a `change` of the fit, normalised as the result is.

    In a bootstrap, the simulated events have `counts`, and the target has other `yields`. The factors
    include the counts: the same simulated events make the response and the histogram. `further`
    multiplies the generator's output. A large result is a `Factors`, which computes what is asked for.
    """
    generator = response.generator
    shape = (len(problem.weights), change.coefficients.shape[1])
    theta, changes = generator.tensor(response.coefficients), generator.tensor(change.coefficients)

    def unscaled(rows: slice) -> tuple[Array, Array]:
        """The counts, and their product with the generator's output."""
        psi = generator.design(rows)
        moved = (psi @ changes).clamp_(-LOG_LIMIT, LOG_LIMIT)
        # This is exp(δ) to second order. The changes are solved to first order, so a large one must not grow
        # faster: the data allow it only because the factor that it multiplies is tiny.
        moved += moved.square().add_(1).sqrt_()
        raw = moved.mul_((psi @ theta).clamp_(-LOG_LIMIT, LOG_LIMIT).exp_()[:, None]).cpu().numpy()
        raw = raw if further is None else (raw * further(rows)).astype(np.float32)
        raw[~problem.reweighted[rows]] = 1
        own = np.ones((len(raw), 1), np.uint8) if counts is None else counts[rows]
        return own, raw * own

    held = np.empty(shape, np.float32) if shape[0] * shape[1] <= large.MOST_HELD else None

    def part(rows: slice) -> Totals:
        own, raw = unscaled(rows)
        if held is not None:
            held[rows] = raw
        fiducial = problem.weights[rows] * problem.gen_pass[rows]
        moves = problem.reweighted[rows]
        detector = np.stack([each.weights[rows] * each.passes[rows] for each in problem.responses])
        weighted = np.vstack([fiducial, detector * moves, detector * ~moves]) @ raw
        movable, fixed = np.split(weighted[1:], 2)
        return Totals(before=fiducial @ own, after=weighted[0], movable=movable, fixed=fixed)

    sums = Totals()
    for done, each in enumerate(by_block(part, shape[0]), 1):
        sums += each
        if held is None:
            response.progress("Normalising replicas", min(done * BLOCK, shape[0]), shape[0])
    constants = sums["before"] / sums["after"]
    if problem.normalise == "shape":
        scales = problem.weights[problem.gen_pass].sum() / sums["before"] * np.ones(shape[1])
    else:
        moved = np.zeros((len(problem.nuisances), shape[1])) if change.strengths is None else change.strengths
        mixtures = np.transpose([problem.mixture(response.strengths + each) for each in moved.T])
        wanted = problem.target.weights.sum() if yields is None else yields
        wanted = wanted - problem.added_backgrounds @ (response.strengths[:, None] + moved)
        scales = wanted / (mixtures * (constants * sums["movable"] + sums["fixed"])).sum(0)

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
        return large.Factors(shape, computed)
    for rows in blocks(shape[0]):
        scaled(rows, held[rows])
    return held
