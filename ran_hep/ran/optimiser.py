"""Adam and RMSProp on one flat vector of parameters.

For networks this small, torch's optimisers spend more time on bookkeeping than on the update, and
their first use imports the compiler, which takes a tenth of a whole fit. Tests compare with them.
"""

import torch
from torch import nn

_SQUARES_DECAY, _EPSILON = 0.99, 1e-8


class Optimiser:
    """`adam` with β = (0.5, 0.99), or `rmsprop`. A gradient is shortened to the norm `clip`."""

    def __init__(self, network: nn.Module, kind: str, clip: float | None = None) -> None:
        self._clip = clip
        self._parameters, self._is_adam, self._steps = list(network.parameters()), kind == "adam", 0
        self._flat = nn.utils.parameters_to_vector(self._parameters).detach()
        nn.utils.vector_to_parameters(self._flat, self._parameters)  # they become views of it
        self._mean, self._squares = torch.zeros_like(self._flat), torch.zeros_like(self._flat)

    def step(self, rate: float) -> None:
        """Follow the gradients, and clear them."""
        self._steps += 1
        gradient = torch.cat([each.grad.reshape(-1) for each in self._parameters])  # type: ignore[union-attr]
        for each in self._parameters:
            each.grad = None
        if self._clip:
            gradient *= (self._clip / (gradient.norm() + 1e-6)).clamp(max=1.0)
        spread = self._squares.lerp_(gradient.square(), 1 - _SQUARES_DECAY).sqrt()
        if self._is_adam:
            gradient = self._mean.lerp_(gradient, 0.5)
            spread /= (1 - _SQUARES_DECAY**self._steps) ** 0.5
            rate /= 1 - 0.5**self._steps
        self._flat.addcdiv_(gradient, spread.add_(_EPSILON), value=-rate)
