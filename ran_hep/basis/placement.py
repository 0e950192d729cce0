"""Place the splines and the Gaussians of both levels, once the game has been played."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.derived import DerivedPair, extended
from ran_hep.basis.functions import Gaussians
from ran_hep.basis.knots import Knots, knot_counts, resolutions
from ran_hep.large import spill
from ran_hep.problem.problem import Problem
from ran_hep.problem.statistics import effective_size
from ran_hep.problem.windows import Comparison, Window, within

_PAIRED_EVENTS = 200_000  # from which the resolutions are drawn
_BOXED_EVENTS = 5000  # give the centre and the width of a box


@dataclass(frozen=True)
class Placement:
    """Where the fit gets functions of several features at once.

    Gaussians go around each of the `windows`, and on a grid over each of the `surfaces`, which are pairs of
    detector-level features. The `derived` features get splines.
    """

    windows: Sequence[Window] = ()
    surfaces: Sequence[Sequence[int]] = ()
    derived: DerivedPair = ((), ())


def paired_events(problem: Problem, derived: DerivedPair, most: int) -> tuple[Array, Array]:
    """The given and the `derived` features of both levels, for at `most` so many events that have both."""
    rows = np.flatnonzero(problem.reweighted & problem.reco.passes)
    rows = rows[:: len(rows) // most + 1]
    gen, reco = (spill.pick(each, rows) for each in (problem.gen, problem.reco.features))
    return extended(gen, derived[0]), extended(reco, derived[1])


def local_functions(
    problem: Problem, factors: Array, placement: Placement, rng: np.random.Generator
) -> list[tuple[Knots, Gaussians]]:
    """The knots and the Gaussians of the particle level, then of the detector level.

    The knots lie where the simulation does, before and after these `factors`.
    """
    gen, reco = paired_events(problem, placement.derived, _PAIRED_EVENTS)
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
        derived=placement.derived[0],
    )
    reco_knots = Knots.place(
        problem.reco.features,
        weights * problem.reco.passes,
        problem.periods[1],
        knot_counts(of_reco.min(0), *constants.RECO_KNOTS, problem.size),
        min(2 * one_event, 0.02),
        derived=placement.derived[1],
    )

    def partners(columns: Sequence[int]) -> list[int]:
        return sorted({int(of_gen[k].argmin()) for k in columns})

    gen_boxes, reco_boxes = [], []
    for window in placement.windows:
        inside = np.flatnonzero(
            within(problem.reco.features, window) & problem.reweighted & problem.reco.passes
        )
        if len(inside) >= 10:
            inside = inside[:: len(inside) // _BOXED_EVENTS + 1]
            gen_boxes.append(_box(gen_knots, spill.pick(problem.gen, inside), partners([*window.ranges])))
            reco_boxes.append(
                _box(reco_knots, spill.pick(problem.reco.features, inside), sorted(window.ranges))
            )
    side = min(int(np.sqrt(problem.size / constants.EVENTS_PER_FREE_MODE)), constants.SURFACE_GRID)
    surfaces = [pair for pair in placement.surfaces if side > 2 and len(partners(pair)) == 2]
    return [
        (gen_knots, _gaussians(gen_knots, gen_boxes, [*map(partners, surfaces)], side)),
        (reco_knots, _gaussians(reco_knots, reco_boxes, surfaces, side)),
    ]


def narrow_windows(problem: Problem, factors: Array) -> list[Window]:
    """The narrow boxes in which chance does not readily explain the data, the most significant first."""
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


def _around(box: dict[int, tuple[float, float]]) -> Iterator[tuple[Sequence[int], Array, Array]]:
    """A wide Gaussian at a box's centre and narrower ones around it: their features, centres and 1/σ."""
    centre, width = np.transpose(list(box.values()))
    steps = [np.array(step) for step in product((-1, 0, 1), repeat=len(box))]
    near = [step for step in steps if len(box) < 3 or np.abs(step).sum() <= 1]
    for size, offsets in zip(constants.GAUSSIAN_WIDTHS, ([0 * width], near, near), strict=True):
        yield from ((list(box), centre + 1.4 * size * width * step, 1 / (size * width)) for step in offsets)


def _gaussians(
    knots: Knots, boxes: list[dict[int, tuple[float, float]]], surfaces: Sequence[Sequence[int]], side: int
) -> Gaussians:
    """The Gaussians around some boxes, then a grid of `side` by `side` over each of the `surfaces`."""
    rows = [row for box in boxes for row in _around(box)]
    for pair in surfaces:
        spacing = np.array([max(knots.counts[k] - (not knots.periods[k]), 1) for k in pair]) / side
        rows += [(pair, np.add(step, 0.5) * spacing, 1 / (0.6 * spacing)) for step in np.ndindex(side, side)]
    gaussians = Gaussians(len(rows), [side] * len(surfaces))
    for row, (features, centre, sharpness) in enumerate(rows):
        for k, feature in enumerate(features):
            gaussians.features[row, k] = feature
            gaussians.centres[row, k] = float(centre[k])
            gaussians.sharpness[row, k] = float(sharpness[k])
            if knots.periods[feature]:
                gaussians.turns[row, k] = knots.counts[feature]
                gaussians.centres[row, k] %= knots.counts[feature]
    return gaussians
