"""The basis functions of one level's features: ψ(z) for the generator, φ(x) for the critic."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor, nn
from torch.nn.functional import pad

from ran_hep import constants
from ran_hep.basis.networks import HiddenUnits, Perceptron

_NO_TURN = 1e6  # stands for the circle of a feature that is no angle


class Gaussians(nn.Module):
    """Gaussian basis functions of two or three features, for structure that is local in several at once.

    They take positions among the knots, (events, features), and give (events, count).
    The last ones form square `grids` with these sides, which only the prior needs to know.
    """

    features: Tensor
    centres: Tensor
    sharpness: Tensor
    turns: Tensor

    def __init__(self, count: int, grids: Sequence[int] = ()) -> None:
        super().__init__()
        self.grids = grids
        self.register_buffer("features", torch.zeros(count, 3, dtype=torch.long))
        self.register_buffer("centres", torch.zeros(count, 3))
        self.register_buffer("sharpness", torch.zeros(count, 3))  # 1/σ; 0 leaves a feature out
        self.register_buffer("turns", torch.full((count, 3), _NO_TURN))  # the length of an angle's circle

    def forward(self, positions: Tensor) -> Tensor:
        by_feature = positions.T.contiguous()
        exponent = positions.new_zeros(len(self.centres), len(positions))
        for features, centres, sharpness, turns in zip(
            self.features.T, self.centres.T, self.sharpness.T, self.turns.T, strict=True
        ):
            offsets = by_feature.index_select(0, features).sub_(centres[:, None])
            if (turns < _NO_TURN).any():
                offsets = torch.minimum(offsets.abs_(), turns[:, None] - offsets)
            offsets.mul_(sharpness[:, None])
            exponent.addcmul_(offsets, offsets, value=-0.5)
        return exponent.clamp_(min=-20).exp_().T


class Splines(nn.Module):
    """Each feature's linear B-splines, one for each knot, the products of two inputs, and any embedding.

    It takes what a `Scaler` with knots gives: the networks' inputs, of which the last `embedded` are the
    embedding of the particles, then each feature's position.
    """

    def __init__(self, inputs: int, knots: Sequence[int], embedded: int = 0) -> None:
        super().__init__()
        self.inputs = inputs
        self.knots = list(knots)
        self._multiplied = min(inputs - embedded, constants.MOST_MULTIPLIED)
        self.widths = [sum(knots), self._multiplied * (self._multiplied - 1) // 2, embedded]

    def _touched(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The two splines of each feature that an event touches, and their values."""
        positions = inputs[:, self.inputs :]
        counts = torch.tensor(self.knots, device=inputs.device)
        below = positions.long()
        first = counts.cumsum(0) - counts
        columns = torch.cat([first + below % counts, first + (below + 1) % counts], 1)
        return columns, torch.cat([1 - positions + below, positions - below], 1)

    def sparse(self, inputs: Tensor) -> csr_array:
        """The splines alone, and a last column of ones."""
        columns, values = self._touched(inputs)
        columns, values = pad(columns, (0, 1), value=self.widths[0]), pad(values, (0, 1), value=1)
        starts = torch.arange(len(inputs) + 1) * columns.shape[1]
        parts = values.numpy().ravel(), columns.int().numpy().ravel(), starts.int().numpy()
        return csr_array(parts, shape=(len(inputs), self.widths[0] + 1))

    def beyond_splines(self, inputs: Tensor) -> list[Tensor]:
        """The products of pairs of inputs, and the embedding."""
        pairs = torch.tril_indices(self._multiplied, self._multiplied, -1, device=inputs.device)
        by_input = inputs.T.contiguous()
        products = by_input.index_select(0, pairs[0]) * by_input.index_select(0, pairs[1])
        return [products.T, by_input[self.inputs - self.widths[2] : self.inputs].clone().T]

    def dense(self, inputs: Tensor) -> Tensor:
        """The splines alone."""
        return inputs.new_zeros(len(inputs), self.widths[0]).scatter_add_(1, *self._touched(inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.dense(inputs), *self.beyond_splines(inputs)], 1)


class LevelFunctions(nn.Module):
    """All basis functions of a level: splines and products, Gaussians, and the game's hidden units.

    Stored models know the Gaussians as `blobs`.
    """

    def __init__(
        self, knots: Sequence[int], blobs: Gaussians, hidden: HiddenUnits, embedded: int = 0
    ) -> None:
        super().__init__()
        self.splines = Splines(hidden.inputs, knots, embedded)
        self.blobs = blobs
        self.hidden = hidden
        self.widths = [sum(self.splines.widths), len(blobs.centres), sum(hidden.widths)]
        self.shape = {"knots": list(knots), "blobs": len(blobs.centres), **hidden.shape}
        self.shape |= {"embedded": embedded} if embedded else {}

    @classmethod
    def empty(cls, shape: Mapping[str, Any]) -> "LevelFunctions":
        """Functions of this `shape`, to load a state into."""
        hidden = HiddenUnits([Perceptron(**each) for each in shape["networks"]], shape["random_units"], 1.0)
        return cls(shape["knots"], Gaussians(shape["blobs"]), hidden, shape.get("embedded", 0))

    def sparse(self, inputs: Tensor) -> csr_array:
        """The splines alone, and a last column of ones."""
        return self.splines.sparse(inputs)

    def beyond_splines(self, inputs: Tensor) -> list[Tensor]:
        """The other functions, by kind and layer."""
        scaled, positions = inputs[:, : self.hidden.inputs], inputs[:, self.hidden.inputs :]
        return [*self.splines.beyond_splines(inputs), self.blobs(positions), *self.hidden.layers(scaled)]

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.splines.dense(inputs), *self.beyond_splines(inputs)], 1)
