"""A part of a large sample that stands for all of it, in sums that need not be exact."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ran_hep.ran.compute import array, stream, tensor

_KEPT_OF_A_CELL = 300


@dataclass(frozen=True)
class Thinned:
    """The rows that are kept, or None for all, and how many events each stands for."""

    rows: Tensor | None
    counts: Tensor

    @classmethod
    def of(cls, sizes: Tensor, positions: Tensor, wanted: float) -> "Thinned":
        """About `wanted` events, drawn by their `sizes`, and all those between two knots that hold few."""
        if len(sizes) <= 1.5 * wanted:
            return cls(None, torch.ones_like(sizes))
        present = array(sizes).astype(bool)
        chances = array(sizes.abs() * (wanted / sizes.abs().sum()))
        for cells in positions.long().T.cpu().numpy():
            chances = np.maximum(chances, (_KEPT_OF_A_CELL / (np.bincount(cells, present) + 1))[cells])
        rows = np.flatnonzero(stream(0).random(len(sizes)) < chances * present)
        return cls(
            torch.from_numpy(rows).to(sizes.device), tensor(1 / chances[rows].clip(max=1), sizes.device)
        )

    def __call__(self, part: slice) -> slice | Tensor:
        """The rows of the whole sample that a chunk of the kept ones holds."""
        return part if self.rows is None else self.rows[part]

    def kept(self, values: Tensor) -> Tensor:
        """The kept events' values, along the last axis."""
        return values if self.rows is None else values[..., self.rows]
