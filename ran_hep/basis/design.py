"""Design matrices: the values of basis functions on a block of events, and sums of their products."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from ran_hep import constants
from ran_hep.arrays import Array, Mask
from ran_hep.basis.functions import LevelFunctions, Splines
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import Network, Sampler, products, stream, tensor, total
from ran_hep.large import spill
from ran_hep.problem.problem import Events
from ran_hep.shards import added

_WIDE = 64  # from so many columns on, torch multiplies by a sparse matrix faster than SciPy does
_CENTRE_EVENTS = 16_384  # give a mean to 1% of the spread


def from_log(log_factors: Array) -> Array:
    """Factors from their logarithms."""
    return np.asarray(np.exp(np.clip(log_factors, -constants.LOG_LIMIT, constants.LOG_LIMIT)))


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
class DesignMatrix:
    """A matrix of (events, functions): centred basis functions, with each row times a weight.

    The splines come first. An event touches only two for each feature, so on a CPU `splines` is sparse:
    it holds them uncentred, with the rows' weights as a last column, and `centre` holds their means.
    The other columns are in `layers`. These are joined only for matrix products, as joining is slow.
    """

    splines: sparse.csr_array | None
    centre: Tensor
    layers: list[Tensor]

    @classmethod
    def of(cls, functions: Network, inputs: Tensor, centre: Tensor) -> "DesignMatrix":
        """Evaluate functions on scaled inputs. A GPU is faster with dense splines."""
        if not isinstance(functions, Splines | LevelFunctions) or centre.device.type != "cpu":
            return cls(None, centre[:0], [functions(inputs) - centre])
        splines = functions.sparse(inputs)
        layers = functions.beyond_splines(inputs)
        own, *others = torch.split(centre, [splines.shape[1] - 1, *(each.shape[1] for each in layers)])
        # Centred before any sum: single precision would lose a function that hardly varies about its mean.
        return cls(splines, own, [each.sub_(by) for each, by in zip(layers, others, strict=True)])

    @property
    def rest(self) -> Tensor:
        """The columns that are not in `splines`."""
        return self.layers[0] if len(self.layers) == 1 else torch.cat(self.layers, 1)

    def take(self, rows: Array) -> "DesignMatrix":
        """Some of the events."""
        if len(rows) == len(self.layers[0]):
            return self
        index = torch.from_numpy(rows).to(self.centre.device)
        layers = [each.index_select(0, index) for each in self.layers]
        return DesignMatrix(None if self.splines is None else self.splines[rows], self.centre, layers)

    def times(self, weights: Tensor) -> "DesignMatrix":
        """Each row times a further weight."""
        splines = self.splines
        if splines is not None:
            data = splines.data * np.repeat(weights.numpy(), np.diff(splines.indptr))
            splines = sparse.csr_array((data, splines.indices, splines.indptr), shape=splines.shape)
        rest = self.rest * weights[:, None] if len(self.layers) == 1 else self.rest.mul_(weights[:, None])
        return DesignMatrix(splines, self.centre, [rest])

    def __add__(self, other: "DesignMatrix") -> "DesignMatrix":
        splines = None if self.splines is None or other.splines is None else self.splines + other.splines
        return DesignMatrix(splines, self.centre, [self.rest + other.rest])

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        on_splines, on_rest = coefficients[: len(self.centre)], coefficients[len(self.centre) :]
        # One large product is faster than several, if there are many columns.
        layers = self.layers if coefficients.ndim == 1 else [self.rest]
        parts = torch.split(on_rest, [each.shape[1] for each in layers])
        found = added(map(torch.matmul, layers, parts))
        if self.splines is None:
            return found
        with_centre = torch.cat([on_splines, -(self.centre @ on_splines)[None]])
        return found.add_(_sparse_times(self.splines, with_centre))

    def summed(self, weights: Tensor) -> Tensor:
        """selfᵀ·weights, for one weight an event or for columns of them."""
        columns = weights.reshape(len(weights), -1)
        rest = torch.cat([products(each, columns) for each in self.layers])
        return torch.cat([self.over_splines(columns), rest]).reshape(-1, *weights.shape[1:])

    def binned(self, summing: sparse.csc_array) -> Tensor:
        """summing·self, for a sparse matrix of (bins, events). On a CPU alone."""
        by_bin = summing.tocsr().astype(np.float32)
        rest = _sparse_times(by_bin, self.rest)
        if self.splines is None:
            return rest
        sums = _sparse_times(by_bin, torch.from_numpy(self.splines.toarray()))
        return torch.cat([sums[:, :-1] - torch.outer(sums[:, -1], self.centre), rest], 1)

    def products(self, other: "DesignMatrix") -> Tensor:
        """selfᵀ·other."""
        own = self.rest
        theirs = own if other is self else other.rest
        rest = products(own, theirs)
        if self.splines is None or other.splines is None:
            return rest
        right = self.over_splines(theirs)
        below = right if other is self else other.over_splines(own)
        both = self.over_splines(torch.from_numpy(other.splines.toarray()))
        both = both[:, :-1].addr_(both[:, -1].clone(), other.centre, alpha=-1)
        return torch.cat([torch.cat([both, right], 1), torch.cat([below.T, rest], 1)])

    def squared(self) -> Tensor:
        """selfᵀ·self."""
        return self.products(self)

    def over_splines(self, columns: Tensor) -> Tensor:
        """splinesᵀ·columns, centred: the first rows of `summed`."""
        if self.splines is None:
            return columns.new_zeros(0, columns.shape[1])
        # A few columns are a residual, whose small differences need double precision.
        columns = columns.double() if columns.shape[1] <= 2 else columns
        sums = _sparse_times(self.splines.T, columns)
        return sums[:-1].addr_(self.centre.to(sums.dtype), sums[-1], alpha=-1).float()


@dataclass(frozen=True)
class Basis:
    """The map from one level's features to its centred basis functions."""

    scaler: Scaler
    functions: Network
    centre: Tensor

    @classmethod
    def centred_on(
        cls, scaler: Scaler, functions: Network, features: Array, shares: Array, device: torch.device
    ) -> "Basis":
        """The basis whose functions have the mean 0 on events with these `shares` of the weight."""
        inputs = tensor(scaler(features), device)
        weights = tensor(shares, device)
        with torch.no_grad():
            origin = torch.zeros_like(functions(inputs[:1])[0])
        mean = total(
            lambda rows: DesignMatrix.of(functions, inputs[rows], origin).summed(weights[rows]), len(shares)
        )
        return cls(scaler, functions, tensor(mean, device))

    @classmethod
    def on_target(cls, scaler: Scaler, functions: Network, target: Events, device: torch.device) -> "Basis":
        """The basis that is centred on the target, or on a weighted draw of it."""
        features, weights = target.features, target.weights
        if len(weights) > 2 * _CENTRE_EVENTS:
            # Negative weights cancel, so more events are drawn.
            rows = Sampler(weights).draw(_CENTRE_EVENTS * (1 if weights.min() >= 0 else 8), stream(0))
            features = spill.pick(features, rows)
            weights = np.sign(weights[rows])
        return cls.centred_on(scaler, functions, features, weights / weights.sum(), device)

    @property
    def width(self) -> int:
        """How many numbers one event takes in a `DesignMatrix`."""
        knots = self.scaler.knots.counts if self.scaler.knots else []
        return len(self.centre) - sum(knots) + 4 * len(knots)

    def __call__(self, features: Array, real: Mask | None = None) -> DesignMatrix:
        """The design matrix of a block of events. Rows that are not `real` get arbitrary finite values."""
        inputs = self.scaler.transform(features)
        inputs = inputs if real is None else inputs * real[:, None]
        with torch.no_grad():
            return DesignMatrix.of(self.functions, tensor(inputs, self.centre.device), self.centre)
