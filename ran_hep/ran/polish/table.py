"""The values of fixed units on fixed events, and sums of their products."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ran_hep.ran.compute import CHUNK, Units, products
from ran_hep.ran.polish.units import Hats, LevelUnits

_KEPT_VALUES = 160_000_000


@dataclass(frozen=True)
class Values:
    """Centred units on some events, (events, units), each row times a weight.

    An event touches few hats, which come first. `hats` holds them again, sparse and not centred,
    with the rows' weights as a last column. That makes their products cheap.
    """

    dense: Tensor
    hats: sparse.csr_array | None
    centre: Tensor

    def times(self, weights: Tensor) -> "Values":
        """Each row times a further weight."""
        hats = (
            None if self.hats is None else sparse.csr_array(sparse.diags_array(weights.numpy()) @ self.hats)
        )
        return Values(self.dense * weights[:, None], hats, self.centre)

    def __add__(self, other: "Values") -> "Values":
        hats = None if self.hats is None or other.hats is None else self.hats + other.hats
        return Values(self.dense + other.dense, hats, self.centre)

    def squared(self) -> Tensor:
        """selfᵀ·self."""
        return self.products(self)

    def products(self, other: "Values") -> Tensor:
        """selfᵀ·other."""
        if self.hats is None or other.hats is None:
            return products(self.dense, other.dense)
        top = _by_hats(self.hats, self.centre, other.dense)
        rest = self.dense[:, len(top) :]
        left = top[:, len(top) :] if other is self else _by_hats(other.hats, other.centre, rest)
        return torch.cat([top, torch.cat([left.T, products(rest, other.dense[:, len(left) :])], 1)])


def _by_hats(hats: sparse.csr_array, centre: Tensor, dense: Tensor) -> Tensor:
    sums = torch.from_numpy(np.asarray(hats.T @ dense.numpy()))
    return sums[:-1].addr_(centre[: len(sums) - 1], sums[-1], alpha=-1)


class Table:
    """Fixed units on fixed rows, less their centre, a chunk at a time.

    A table up to a limit is kept. A larger one is recomputed, and so takes no memory.
    """

    def __init__(self, units: Units, inputs: Tensor, centre: Tensor, *, keep: bool = True) -> None:
        self._units, self._inputs, self._centre = units, inputs, centre
        hats = units.hats if isinstance(units, LevelUnits) else units
        self._hats = hats if isinstance(hats, Hats) else None
        self.positions = inputs[:, self._hats.inputs :] if self._hats else inputs[:, :0]
        self._known: set[int] = set()
        # One block goes back to the system when it is freed; many chunks would scatter over the heap.
        keep = keep and len(inputs) * len(centre) <= _KEPT_VALUES
        self._kept = centre.new_empty(len(inputs), len(centre)) if keep else None

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if self._kept is None or (isinstance(rows, Tensor) and len(self._known) * CHUNK < len(self._kept)):
            return self._units(self._inputs[rows]).sub_(self._centre)
        if isinstance(rows, slice) and rows.start not in self._known:
            torch.sub(self._units(self._inputs[rows]), self._centre, out=self._kept[rows])
            self._known.add(rows.start)
        return self._kept[rows]

    def values(self, rows: slice | Tensor) -> Values:
        """Some rows, for products. A GPU is faster with dense ones."""
        if self._hats and self._centre.device.type == "cpu":
            return Values(self[rows], self._hats.sparse(self._inputs[rows]), self._centre)
        return Values(self[rows], None, self._centre)

    def forget(self) -> None:
        """Free the table."""
        self._kept = None
