"""The fixed functions of one level's features: ψ(z) for the generator, φ(x) for the critic."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor, nn
from torch.nn.functional import pad

from ran_hep.ran.networks import HiddenUnits, Perceptron

_MOST_MULTIPLIED = 24


class Blobs(nn.Module):
    """Gaussians in up to three features' positions, for structure that is local in several at once."""

    features: Tensor
    centres: Tensor
    sharpness: Tensor
    turns: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("features", torch.zeros(count, 3, dtype=torch.long))
        self.register_buffer("centres", torch.zeros(count, 3))
        self.register_buffer("sharpness", torch.zeros(count, 3))  # 1/σ; 0 leaves a feature out
        self.register_buffer("turns", torch.full((count, 3), 1e6))  # the length of an angle's circle

    def forward(self, positions: Tensor) -> Tensor:
        exponent = positions.new_zeros(len(positions), len(self.centres))
        for k in range(3 if len(self.centres) else 0):
            offsets = positions[:, self.features[:, k]].sub_(self.centres[:, k]).abs_()
            offsets = torch.minimum(offsets, self.turns[:, k] - offsets).mul_(self.sharpness[:, k])
            exponent.addcmul_(offsets, offsets, value=-0.5)
        return exponent.clamp_(min=-20).exp_()


class Hats(nn.Module):
    """Each feature's hat functions, then the products of two inputs.

    It takes what a `Scaler` with knots gives: the networks' inputs, then each feature's position.
    """

    def __init__(self, inputs: int, knots: Sequence[int]) -> None:
        super().__init__()
        self.inputs, self.knots, self._multiplied = inputs, list(knots), min(inputs, _MOST_MULTIPLIED)
        self.widths = [sum(knots), self._multiplied * (self._multiplied - 1) // 2]

    def _touched(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The two hats of each feature that an event touches, and their values."""
        positions, counts = inputs[:, self.inputs :], torch.tensor(self.knots, device=inputs.device)
        below, first = positions.long(), counts.cumsum(0) - counts
        columns = torch.cat([first + below % counts, first + (below + 1) % counts], 1)
        return columns, torch.cat([1 - positions + below, positions - below], 1)

    def sparse(self, inputs: Tensor) -> csr_array:
        """The hats alone, and a last column of ones."""
        columns, values = self._touched(inputs)
        columns, values = pad(columns, (0, 1), value=self.widths[0]), pad(values, (0, 1), value=1)
        starts = torch.arange(len(inputs) + 1) * columns.shape[1]
        parts = values.numpy().ravel(), columns.numpy().ravel(), starts.numpy()
        return csr_array(parts, shape=(len(inputs), self.widths[0] + 1))

    def forward(self, inputs: Tensor, out: Tensor | None = None) -> Tensor:
        values = inputs.new_empty(len(inputs), sum(self.widths)) if out is None else out
        hats, products = torch.split(values, self.widths, 1)
        hats.zero_().scatter_add_(1, *self._touched(inputs))
        for i in range(1, self._multiplied):
            start = i * (i - 1) // 2
            torch.mul(inputs[:, :i], inputs[:, i, None], out=products[:, start : start + i])
        return values


class LevelUnits(nn.Module):
    """Hats and products, then blobs, then the hidden units of the game's networks."""

    def __init__(self, knots: Sequence[int], blobs: Blobs, hidden: HiddenUnits) -> None:
        super().__init__()
        self.hats, self.blobs, self.hidden = Hats(hidden.inputs, knots), blobs, hidden
        self.widths = [sum(self.hats.widths), len(blobs.centres), sum(hidden.widths)]
        self.shape = {"knots": list(knots), "blobs": len(blobs.centres), **hidden.shape}

    @classmethod
    def empty(cls, shape: Mapping[str, Any]) -> "LevelUnits":
        """Units of this `shape`, to load a state into."""
        hidden = HiddenUnits([Perceptron(**each) for each in shape["networks"]], shape["random_units"], 1.0)
        return cls(shape["knots"], Blobs(shape["blobs"]), hidden)

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs.new_empty(len(inputs), sum(self.widths))
        hats, blobs, hidden = torch.split(values, self.widths, 1)
        self.hats(inputs, hats)
        blobs.copy_(self.blobs(inputs[:, self.hidden.inputs :]))
        layers = self.hidden.layers(inputs[:, : self.hidden.inputs])
        for place, layer in zip(torch.split(hidden, self.hidden.widths, 1), layers, strict=True):
            place.copy_(layer)
        return values
