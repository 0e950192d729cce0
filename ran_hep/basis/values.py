"""The values of one level's units on some events, and sums of their products."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from ran_hep.arrays import Array, Mask
from ran_hep.basis.functions import Hats, LevelUnits
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import Units, products, tensor, total

_WIDE = 64  # from so many columns on, torch multiplies by a sparse matrix faster than SciPy does
LOG_LIMIT = 30.0  # keeps every factor positive and finite in single precision


def from_log(log_factors: Array) -> Array:
    """Factors from their logarithms."""
    return np.asarray(np.exp(np.clip(log_factors, -LOG_LIMIT, LOG_LIMIT)))


def _sparse_times(matrix: sparse.csr_array | sparse.csc_array, columns: Tensor) -> Tensor:
    """matrix·columns, on a CPU."""
    if columns.ndim == 1 or columns.shape[1] < _WIDE:
        return torch.from_numpy(np.asarray(matrix @ columns.numpy()))
    rows = matrix.tocsr()
    indices, starts, entries = map(torch.from_numpy, (rows.indices, rows.indptr, rows.data))
    return embedding_bag(
        indices,
        columns.contiguous(),
        starts,
        mode="sum",
        per_sample_weights=entries,
        include_last_offset=True,
    )


@dataclass(frozen=True)
class Values:
    """Centred units on some events, (events, units), each row times a weight.

    An event touches few hats, which come first. On a CPU `hats` holds them sparse and not centred,
    with the rows' weights as a last column, and `centre` is theirs. The other units are `layers`, side
    by side. They are only joined for products, since that costs as much as a sum.
    """

    hats: sparse.csr_array | None
    centre: Tensor
    layers: list[Tensor]

    @classmethod
    def of(cls, units: Units, inputs: Tensor, centre: Tensor) -> "Values":
        """Evaluate units on scaled inputs. A GPU is faster with dense hats."""
        if not isinstance(units, Hats | LevelUnits) or centre.device.type != "cpu":
            return cls(None, centre[:0], [units(inputs) - centre])
        hats = units.sparse(inputs)
        layers = units.beyond_hats(inputs)
        own, *others = torch.split(centre, [hats.shape[1] - 1, *(each.shape[1] for each in layers)])
        # Centred before any sum: in single precision, a unit that hardly varies would be lost in its mean.
        return cls(hats, own, [each.sub_(by) for each, by in zip(layers, others, strict=True)])

    @property
    def rest(self) -> Tensor:
        """The centred units that are not in `hats`."""
        return self.layers[0] if len(self.layers) == 1 else torch.cat(self.layers, 1)

    def take(self, rows: Array) -> "Values":
        """Some of the events."""
        if len(rows) == len(self.layers[0]):
            return self
        index = torch.from_numpy(rows).to(self.centre.device)
        layers = [each.index_select(0, index) for each in self.layers]
        return Values(None if self.hats is None else self.hats[rows], self.centre, layers)

    def times(self, weights: Tensor) -> "Values":
        """Each row times a further weight."""
        hats = self.hats
        if hats is not None:
            data = hats.data * np.repeat(weights.numpy(), np.diff(hats.indptr))
            hats = sparse.csr_array((data, hats.indices, hats.indptr), shape=hats.shape)
        rest = self.rest * weights[:, None] if len(self.layers) == 1 else self.rest.mul_(weights[:, None])
        return Values(hats, self.centre, [rest])

    def __add__(self, other: "Values") -> "Values":
        hats = None if self.hats is None or other.hats is None else self.hats + other.hats
        return Values(hats, self.centre, [self.rest + other.rest])

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        on_hats, on_rest = coefficients[: len(self.centre)], coefficients[len(self.centre) :]
        # One large product is faster than several, if there are many columns.
        layers = self.layers if coefficients.ndim == 1 else [self.rest]
        parts = torch.split(on_rest, [each.shape[1] for each in layers])
        found = reduce(add, map(torch.matmul, layers, parts))
        if self.hats is None:
            return found
        with_centre = torch.cat([on_hats, -(self.centre @ on_hats)[None]])
        return found.add_(_sparse_times(self.hats, with_centre))

    def summed(self, weights: Tensor) -> Tensor:
        """selfᵀ·weights, for one weight an event or for columns of them."""
        columns = weights.reshape(len(weights), -1)
        rest = torch.cat([products(each, columns) for each in self.layers])
        return torch.cat([self.over_hats(columns), rest]).reshape(-1, *weights.shape[1:])

    def binned(self, summing: sparse.csc_array) -> Tensor:
        """summing·self, for a sparse matrix of (bins, events). On a CPU alone."""
        by_bin = summing.tocsr().astype(np.float32)
        rest = _sparse_times(by_bin, self.rest)
        if self.hats is None:
            return rest
        sums = _sparse_times(by_bin, torch.from_numpy(self.hats.toarray()))
        return torch.cat([sums[:, :-1] - torch.outer(sums[:, -1], self.centre), rest], 1)

    def products(self, other: "Values") -> Tensor:
        """selfᵀ·other."""
        own = self.rest
        theirs = own if other is self else other.rest
        rest = products(own, theirs)
        if self.hats is None or other.hats is None:
            return rest
        right = self.over_hats(theirs)
        below = right if other is self else other.over_hats(own)
        both = self.over_hats(torch.from_numpy(other.hats.toarray()))
        both = both[:, :-1].addr_(both[:, -1].clone(), other.centre, alpha=-1)
        return torch.cat([torch.cat([both, right], 1), torch.cat([below.T, rest], 1)])

    def squared(self) -> Tensor:
        """selfᵀ·self."""
        return self.products(self)

    def over_hats(self, columns: Tensor) -> Tensor:
        """The sparse hats' part of `summed`."""
        if self.hats is None:
            return columns.new_zeros(0, columns.shape[1])
        # A few columns are a residual, whose small differences need double precision.
        columns = columns.double() if columns.shape[1] <= 2 else columns
        sums = _sparse_times(self.hats.T, columns)
        return sums[:-1].addr_(self.centre.to(sums.dtype), sums[-1], alpha=-1).float()


@dataclass(frozen=True)
class Level:
    """The way from one level's features to its centred units."""

    scaler: Scaler
    units: Units
    centre: Tensor

    @classmethod
    def centred_on(
        cls, scaler: Scaler, units: Units, features: Array, shares: Array, device: torch.device
    ) -> "Level":
        """The level whose units have the mean 0 on these events."""
        inputs = tensor(scaler(features), device)
        weights = tensor(shares, device)
        with torch.no_grad():
            origin = torch.zeros_like(units(inputs[:1])[0])
        (mean,) = total(
            lambda rows: [Values.of(units, inputs[rows], origin).summed(weights[rows])], len(shares)
        )
        return cls(scaler, units, tensor(mean, device))

    @property
    def width(self) -> int:
        """How many numbers the units of one event take."""
        knots = self.scaler.knots.counts if self.scaler.knots else []
        return len(self.centre) - sum(knots) + 4 * len(knots)

    def __call__(self, features: Array, real: Mask | None = None) -> Values:
        """The units of a few thousand events. Rows that are not `real` get harmless values."""
        inputs = self.scaler.transform(features)
        inputs = inputs if real is None else inputs * real[:, None]
        with torch.no_grad():
            return Values.of(self.units, tensor(inputs, self.centre.device), self.centre)
