"""Importance subsampling, for sums over a large sample that need not be exact.

An event is kept with a chance in proportion to the size of its term, and then counts 1/chance times, so the
sum is unbiased: the Horvitz–Thompson estimator.
"""

from dataclasses import dataclass

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array, Mask
from ran_hep.basis.knots import Knots
from ran_hep.compute import Purpose, stream
from ran_hep.large import spill

_COUNTED_EVENTS = 50_000  # enough to tell which cells between knots hold few events


@dataclass(frozen=True)
class Subsampler:
    """Raises the chances of events in thinly filled cells between two knots, so that tails keep their events.

    `least` holds, for each feature, the least chance of an event in each cell.
    """

    knots: Knots | None
    least: list[Array]

    @classmethod
    def of(cls, knots: Knots | None, features: Array, present: Mask) -> "Subsampler":
        """The subsampler for the `present` rows of a whole sample."""
        step = len(features) // _COUNTED_EVENTS + 1
        if knots is None:
            return cls(None, [])
        cells = knots(spill.pick(features, step * np.flatnonzero(present[::step]))).astype(int).T
        counts = (np.bincount(own, minlength=n + 1) for own, n in zip(cells, knots.counts, strict=True))
        return cls(knots, [np.minimum(constants.EVENTS_PER_CELL / (step * each + 1), 1) for each in counts])

    def least_chances(self, features: Array) -> Array:
        """The least chance of each event: the largest that any of its features asks for."""
        chances = np.zeros(len(features), dtype=np.float16)
        for least, cells in zip(self.least, self.knots(features).T if self.knots else [], strict=True):
            np.maximum(chances, least.astype(np.float16)[cells.astype(int)], out=chances)
        return chances


def rate_for(wanted: float, events: int, size: float) -> float:
    """The chance per unit of size that keeps `wanted` of `events` whose sizes sum to `size`.

    It is infinite, which keeps them all, if subsampling would save less than a third.
    """
    return np.inf if events <= 1.5 * wanted else wanted / (size + 1e-300)


def subsample(sizes: Array, rate: float, least: Array | float, first: int = 0) -> tuple[Array, Array]:
    """The rows that are kept, and how many events each stands for. `first` gives a shard its own draws."""
    chances = np.where(sizes > 0, np.clip(sizes * min(rate, 1e200), least, 1), 0)
    rows = np.flatnonzero(stream(0, Purpose.SUBSAMPLE, first).random(len(sizes)) < chances)
    return rows, 1 / chances[rows]
