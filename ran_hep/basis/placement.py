"""Place the splines and the Gaussians of both levels, once the game has been played."""

from itertools import product

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.functions import Gaussians
from ran_hep.basis.knots import Knots, knot_counts, resolutions
from ran_hep.large import spill
from ran_hep.problem.problem import Problem
from ran_hep.problem.statistics import effective_size
from ran_hep.problem.windows import Comparison, Window, within

_PAIRED_EVENTS = 200_000  # from which the resolutions are drawn
_BOXED_EVENTS = 5000  # give the centre and the width of a box


def local_functions(
    problem: Problem, factors: Array, rng: np.random.Generator
) -> list[tuple[Knots, Gaussians]]:
    """The knots and the Gaussians of the particle level, then of the detector level.

    Gaussians go where the data differ from the simulation, with the game's `factors`, in a box of two or
    three features.
    """
    both = problem.reweighted & problem.reco.passes
    some = np.flatnonzero(both)
    some = some[:: len(some) // _PAIRED_EVENTS + 1]
    gen = spill.pick(problem.gen, some)
    reco = spill.pick(problem.reco.features, some)
    of_gen, of_reco = resolutions(reco, gen, rng), resolutions(gen, reco, rng)
    weights = np.abs(problem.weights) * (1 + factors)
    one_event = 1 / effective_size(problem.target.weights)
    gen_knots = Knots.place(
        problem.gen,
        weights * problem.reweighted,
        problem.periods[0],
        knot_counts(of_gen.min(0), *constants.GEN_KNOTS, problem.size),
        min(one_event, 0.01),
        reach=True,
    )
    reco_knots = Knots.place(
        problem.reco.features,
        weights * problem.reco.passes,
        problem.periods[1],
        knot_counts(of_reco.min(0), *constants.RECO_KNOTS, problem.size),
        min(2 * one_event, 0.02),
    )
    gen_boxes, reco_boxes = [], []
    for window in _windows(problem, factors):
        inside = np.flatnonzero(within(problem.reco.features, window) & both)
        if len(inside) >= 10:
            inside = inside[:: len(inside) // _BOXED_EVENTS + 1]
            partners = {int(of_gen[i].argmin()) for i in window.ranges}
            gen_boxes.append(_box(gen_knots, spill.pick(problem.gen, inside), sorted(partners)))
            reco_boxes.append(
                _box(reco_knots, spill.pick(problem.reco.features, inside), sorted(window.ranges))
            )
    return [(gen_knots, _gaussians(gen_knots, gen_boxes)), (reco_knots, _gaussians(reco_knots, reco_boxes))]


def _windows(problem: Problem, factors: Array) -> list[Window]:
    """The boxes that chance does not readily explain, the most significant first."""
    comparison = Comparison(*problem.detector_level(factors), problem.periods[1])
    found = comparison.across_features(beyond_margins=True)
    likely = sorted(
        (each for each in found if each.by_chance < constants.BOXES_BY_CHANCE),
        key=lambda each: -abs(each.significance),
    )
    return likely[: constants.MOST_BOXES]


def _box(knots: Knots, events: Array, features: list[int]) -> dict[int, tuple[float, float]]:
    """The centre and the half width of some events, in the positions of these features."""
    positions = knots(events)
    for i in np.flatnonzero(knots.periods):  # the events may lie on both sides of an angle's first knot
        turn = knots.counts[i]
        opposite = (
            np.angle(np.exp(2j * np.pi * positions[:, i] / turn).sum()) / (2 * np.pi) % 1 - 0.5
        ) * turn
        positions[:, i] = opposite + (positions[:, i] - opposite) % turn
    low, centre, high = np.quantile(positions, [0.16, 0.5, 0.84], axis=0)
    return {i: (centre[i], max((high[i] - low[i]) / 2, 0.5)) for i in features}


def _gaussians(knots: Knots, boxes: list[dict[int, tuple[float, float]]]) -> Gaussians:
    """For each box, a wide Gaussian at its centre, and narrower ones on a grid of 1.4 widths around it."""
    rows = []
    for box in boxes:
        features = list(box)
        (centre, width) = np.transpose(list(box.values()))
        steps = [np.array(s) for s in product((-1, 0, 1), repeat=len(box))]
        near = [step for step in steps if len(box) < 3 or np.abs(step).sum() <= 1]
        for size, offsets in zip(constants.GAUSSIAN_WIDTHS, ([0 * width], near, near), strict=True):
            rows += [(features, centre + 1.4 * size * width * step, 1 / (size * width)) for step in offsets]
    gaussians = Gaussians(len(rows))
    for row, (features, centre, sharpness) in enumerate(rows):
        for k, feature in enumerate(features):
            gaussians.features[row, k] = feature
            gaussians.centres[row, k] = float(centre[k])
            gaussians.sharpness[row, k] = float(sharpness[k])
            if knots.periods[feature]:
                gaussians.turns[row, k] = knots.counts[feature]
                gaussians.centres[row, k] %= knots.counts[feature]
    return gaussians
