"""Choose the units of both levels for a problem, once the game has been played."""

from itertools import product

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.functions import Blobs
from ran_hep.basis.knots import Knots, knot_counts, resolutions
from ran_hep.large import spill
from ran_hep.problem.problem import Problem
from ran_hep.problem.statistics import effective_size
from ran_hep.problem.windows import Comparison, Window, within

_MOST_PATCHES = 4
_PAIRED_EVENTS = 200_000
_BOXED_EVENTS = 5000
_BY_CHANCE = 6.0  # generous: a needless patch costs little, since its prior shrinks away
_GEN_KNOTS, _RECO_KNOTS = (2.0, 20), (1.4, 14)  # to a resolution, and at least


def local_units(problem: Problem, factors: Array, rng: np.random.Generator) -> list[tuple[Knots, Blobs]]:
    """The knots and the blobs of the particle level, then of the detector level.

    Blobs go where the data differ from the simulation, with the game's `factors`, in a box of two or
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
        knot_counts(of_gen.min(0), *_GEN_KNOTS, problem.size),
        min(one_event, 0.01),
        reach=True,
    )
    reco_knots = Knots.place(
        problem.reco.features,
        weights * problem.reco.passes,
        problem.periods[1],
        knot_counts(of_reco.min(0), *_RECO_KNOTS, problem.size),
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
    return [(gen_knots, _patches(gen_knots, gen_boxes)), (reco_knots, _patches(reco_knots, reco_boxes))]


def _windows(problem: Problem, factors: Array) -> list[Window]:
    """The boxes that chance does not readily explain, the most significant first."""
    comparison = Comparison(*problem.detector_level(factors), problem.periods[1])
    found = comparison.across_features(beyond_margins=True)
    likely = sorted(
        (each for each in found if each.by_chance < _BY_CHANCE), key=lambda each: -abs(each.significance)
    )
    return likely[:_MOST_PATCHES]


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


def _patches(knots: Knots, boxes: list[dict[int, tuple[float, float]]]) -> Blobs:
    """For each box, blobs of three sizes at its centre and around it."""
    rows = []
    for box in boxes:
        features = list(box)
        (centre, width) = np.transpose(list(box.values()))
        steps = [np.array(s) for s in product((-1, 0, 1), repeat=len(box))]
        near = [step for step in steps if len(box) < 3 or np.abs(step).sum() <= 1]
        for size, offsets in (1.6, [0 * width]), (0.9, near), (0.45, near):
            rows += [(features, centre + 1.4 * size * width * step, 1 / (size * width)) for step in offsets]
    blobs = Blobs(len(rows))
    for row, (features, centre, sharpness) in enumerate(rows):
        for k, feature in enumerate(features):
            blobs.features[row, k] = feature
            blobs.centres[row, k] = float(centre[k])
            blobs.sharpness[row, k] = float(sharpness[k])
            if knots.periods[feature]:
                blobs.turns[row, k] = knots.counts[feature]
                blobs.centres[row, k] %= knots.counts[feature]
    return blobs
