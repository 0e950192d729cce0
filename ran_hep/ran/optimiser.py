"""Adam and RMSProp on one flat vector of parameters, and a training's state as plain arrays.

For networks this small, torch's optimisers spend more time on bookkeeping than on the update, and
their first use imports the compiler, which takes a tenth of a whole fit. Tests compare with them.
"""

import json
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from ran_hep.arrays import Array, under
from ran_hep.basis.networks import Dropout

_SQUARES_DECAY = 0.99
_EPSILON = 1e-8


class Optimiser:
    """`adam` with β = (0.5, 0.99), or `rmsprop`. A gradient is shortened to the norm `clip`."""

    def __init__(self, network: nn.Module, kind: str, clip: float | None = None) -> None:
        self._clip = clip
        self._parameters = list(network.parameters())
        self._is_adam = kind == "adam"
        self._steps = 0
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

    def state_dict(self) -> dict[str, Tensor]:
        """What it has learnt of the gradients."""
        return {"mean": self._mean, "squares": self._squares, "steps": torch.tensor(self._steps)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a `state_dict`."""
        self._mean.copy_(state["mean"])
        self._squares.copy_(state["squares"])
        self._steps = int(state["steps"])


Part = nn.Module | Optimiser | np.random.Generator | dict[str, Tensor]


def _streams(part: Part) -> dict[str, torch.Generator]:
    modules = part.named_modules() if isinstance(part, nn.Module) else ()
    return {f"{name}.stream": each.stream for name, each in modules if isinstance(each, Dropout)}


def state_of(parts: Mapping[str, Part]) -> dict[str, Array]:
    """All that changes in these parts as they train, with the random streams inside networks."""
    state = {}
    for name, part in parts.items():
        if isinstance(part, np.random.Generator):
            state[name] = np.array(json.dumps(part.bit_generator.state))
            continue
        tensors = part if isinstance(part, dict) else part.state_dict()
        streams = {key: each.get_state() for key, each in _streams(part).items()}
        state |= {f"{name}.{key}": each.cpu().numpy() for key, each in (tensors | streams).items()}
    return state


def restore(parts: Mapping[str, Part], state: Mapping[str, Array]) -> None:
    """Put parts back, in place, as `state_of` found them."""
    for name, part in parts.items():
        if isinstance(part, np.random.Generator):
            part.bit_generator.state = json.loads(str(state[name]))
            continue
        tensors = {key: torch.tensor(each) for key, each in under(f"{name}.", state).items()}
        for key, each in _streams(part).items():
            each.set_state(tensors.pop(key))
        if isinstance(part, dict):
            part.update(tensors)
        else:
            part.load_state_dict(tensors)
