"""The network on a level's particles, whose outputs are their embedding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from ran_hep.arrays import Array
from ran_hep.compute import tensor


def description(features: Array, sums: Array, edges: Array) -> Array:
    """What a deep set knows of events: (events, features·(1 + bins) + sums).

    That is the features, their linear B-splines on `edges`, (bins, features), and the sums over particles.
    """
    ramps = ((features[:, None] - edges[:-1]) / (np.diff(edges, axis=0) + 1e-6)).clip(0, 1)
    splines = -np.diff(ramps, axis=1, prepend=1, append=0)
    return np.hstack([features, splines.reshape(len(features), -1), sums])


def softened(values: Array, centre: Array, scale: Array) -> Array:
    """tanh of the standardised values, so that no rare kind of particle gives a huge input."""
    return np.asarray(np.tanh(((values - centre) / scale).astype(np.float32)))


def readable(inputs: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """The inputs beside the last hidden layer. The last row of each of `layers` is its bias."""
    units = inputs
    for layer in layers:
        units = silu(torch.addmm(layer[-1], units, layer[:-1]))
    return torch.cat([inputs, units], 1) if layers else inputs


@dataclass(frozen=True)
class DeepSet:
    """ρ(features, Σ Φ(particle)), from (events, features) and (events, sums) to (events, outputs).

    Φ is a learnt combination of fixed splines of a particle. The sum commutes with that combination, so the
    network takes the sums of the splines, and an event's particles are read only once. ρ may have the
    hidden layers `first` and `second`. The `readout` sees the inputs too, and its last row is a bias.
    """

    edges: Array
    centre: Array
    scale: Array
    readout: Array
    first: Array | None = None
    second: Array | None = None

    def __call__(self, features: Array, sums: Array) -> Array:
        """The embedding. The features are standardised."""
        inputs = softened(description(features, sums, self.edges), self.centre, self.scale)
        *layers, readout = (tensor(x) for x in (self.first, self.second, self.readout) if x is not None)
        return torch.addmm(readout[-1], readable(torch.from_numpy(inputs), layers), readout[:-1]).numpy()
