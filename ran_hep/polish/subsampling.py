"""A part of a large sample that stands for all of it, in sums that need not be exact."""

from dataclasses import dataclass

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.basis.knots import Knots
from ran_hep.compute import stream
from ran_hep.large import spill

_KEPT_OF_A_CELL = 300
_COUNTED_EVENTS = 50_000
_THINNING = 15


@dataclass(frozen=True)
class Thinning:
    """Draws events by their size, and keeps all those between two knots that hold few.

    `least` holds, for each feature, the least chance of an event above each knot.
    """

    knots: Knots | None
    least: list[Array]

    @classmethod
    def of(cls, knots: Knots | None, features: Array, present: Mask) -> "Thinning":
        """The thinning of the `present` rows of a whole sample."""
        step = len(features) // _COUNTED_EVENTS + 1
        if knots is None:
            return cls(None, [])
        cells = knots(spill.pick(features, step * np.flatnonzero(present[::step]))).astype(int).T
        counts = (np.bincount(own, minlength=n + 1) for own, n in zip(cells, knots.counts, strict=True))
        return cls(knots, [np.minimum(_KEPT_OF_A_CELL / (step * each + 1), 1) for each in counts])

    def least_chances(self, features: Array) -> Array:
        """The least chance of each event."""
        chances = np.zeros(len(features), dtype=np.float16)
        for least, cells in zip(self.least, self.knots(features).T if self.knots else [], strict=True):
            np.maximum(chances, least.astype(np.float16)[cells.astype(int)], out=chances)
        return chances


def rate_for(wanted: float, events: int, size: float) -> float:
    """The chance for each unit of size that keeps about `wanted` events; infinite if that saves little."""
    return np.inf if events <= 1.5 * wanted else wanted / (size + 1e-300)


def thinned(sizes: Array, rate: float, least: Array | float, first: int = 0) -> tuple[Array, Array]:
    """The rows that are kept, and how many events each stands for. `first` tells shards apart."""
    chances = np.where(sizes > 0, np.clip(sizes * min(rate, 1e200), least, 1), 0)
    rows = np.flatnonzero(stream(0, _THINNING, first).random(len(sizes)) < chances)
    return rows, 1 / chances[rows]
