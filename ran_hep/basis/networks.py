"""The networks: perceptrons for the generator and the critic, and fixed random units."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import spectral_norm

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "leaky_relu": lambda: nn.LeakyReLU(0.2),
}
_NORMALISATIONS = {"batch": nn.BatchNorm1d, "layer": nn.LayerNorm}


def output_function(score: Tensor) -> Tensor:
    """The paper's F(s) = log(1 + e·softplus(s)): positive, rising, and logarithmic for large s."""
    return torch.log1p(math.e * nn.functional.softplus(score))


class Dropout(nn.Module):
    """Dropout with a random stream of its own, so that networks in threads repeat exactly."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.stream = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))

    def forward(self, values: Tensor) -> Tensor:
        if not self.training:
            return values
        keep = torch.rand(values.shape, generator=self.stream).ge_(self.rate)
        return values * keep.div_(1 - self.rate).to(values.device)


class Perceptron(nn.Module):
    """Fully connected layers from (events, inputs) to one score an event."""

    def __init__(
        self,
        inputs: int,
        layers: Sequence[int],
        activation: str,
        *,
        normalisation: str | None = None,
        dropout: float = 0.0,
        spectral: bool = False,
        clamp: float | None = None,
    ) -> None:
        super().__init__()

        def linear(before: int, after: int) -> nn.Linear:
            layer = nn.Linear(before, after)
            return cast("nn.Linear", spectral_norm(layer)) if spectral else layer

        self.shape = {
            "inputs": inputs,
            "layers": list(layers),
            "activation": activation,
            "normalisation": normalisation,
            "dropout": dropout,
        }
        self.hidden = nn.Sequential()
        for before, after in zip([inputs, *layers], layers, strict=False):
            self.hidden.append(linear(before, after))
            if normalisation:
                self.hidden.append(_NORMALISATIONS[normalisation](after))
            self.hidden.append(_ACTIVATIONS[activation]())
            if dropout:
                self.hidden.append(Dropout(dropout))
        self.last = linear(layers[-1], 1)
        self.clamp = clamp

    def settle(self) -> None:
        """End the training: normalised weights become plain ones, which can be pickled and stored."""
        for layer in list(self.eval().modules()):
            if parametrize.is_parametrized(layer):
                parametrize.remove_parametrizations(layer, "weight")

    def forward(self, inputs: Tensor) -> Tensor:
        # As a product with a vector, the last layer and its gradient cost far less than as a matrix.
        score: Tensor = self.hidden(inputs) @ self.last.weight[0] + self.last.bias
        return score if self.clamp is None else score.clamp(-self.clamp, self.clamp)


def settled(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A stored state as `Perceptron.settle` leaves it. Some results hold spectral norms in three parts."""
    plain = {key: each for key, each in state.items() if ".parametrizations." not in key}
    for key, weight in state.items():
        if (layer := key.removesuffix(".parametrizations.weight.original")) != key:
            left, right = (state[f"{layer}.parametrizations.weight.0.{name}"] for name in ("_u", "_v"))
            plain[f"{layer}.weight"] = weight / (left @ (weight @ right))
    return plain


class RandomUnits(nn.Module):
    """Untrained units that widen a last hidden layer: `count` soft steps and `count` deep ones.

    The last `embedded` inputs together vary like one feature, so they do not count in the slopes.
    """

    def __init__(self, inputs: int, count: int, sharpness: float, embedded: int = 0) -> None:
        super().__init__()
        self.steps = nn.Linear(inputs, count)
        self.deep = nn.Sequential(
            nn.Linear(inputs, count), nn.SiLU(inplace=True), nn.Linear(count, count), nn.SiLU(inplace=True)
        )
        self.requires_grad_(False)
        slopes = 2 * sharpness * torch.exp(0.4 * torch.randn(count))
        directions = torch.randn(count, inputs)
        directions /= directions[:, : inputs - embedded].norm(dim=1, keepdim=True)
        self.steps.weight.copy_(directions * slopes[:, None])
        self.steps.bias.copy_(0.9 * slopes * torch.randn(count))
        first, second = cast("nn.Linear", self.deep[0]), cast("nn.Linear", self.deep[2])
        first.weight.normal_(0, 1.6 * sharpness / math.sqrt(inputs - embedded))
        first.bias.normal_(0, 0.7)
        second.weight.normal_(0, 2 / math.sqrt(count))
        second.bias.normal_(0, 0.5).sub_(0.3 * second.weight.sum(1))

    def forward(self, inputs: Tensor) -> list[Tensor]:
        return [self.steps(inputs).sigmoid_(), self.deep(inputs)]


class HiddenUnits(nn.Module):
    """The last hidden layers of some trained networks, side by side with random units."""

    def __init__(
        self, networks: Sequence[Perceptron], random_units: int, sharpness: float, embedded: int = 0
    ) -> None:
        super().__init__()
        self.shape = {"networks": [each.shape for each in networks], "random_units": random_units}
        self.trained = nn.ModuleList(each.hidden for each in networks)
        self.inputs = cast("int", networks[0].shape["inputs"])
        self.random = RandomUnits(self.inputs, random_units, sharpness, embedded)
        self.widths = [each.last.in_features for each in networks] + [random_units] * 2

    def layers(self, inputs: Tensor) -> list[Tensor]:
        """The units, by layer."""
        return [*(hidden(inputs) for hidden in self.trained), *self.random(inputs)]

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat(self.layers(inputs), 1)


class Powers(nn.Module):
    """Each input to the powers 1 to `order`."""

    def __init__(self, inputs: int, order: int) -> None:
        super().__init__()
        self.shape = {"inputs": inputs, "order": order}
        self.widths = [inputs] * order

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([inputs ** (power + 1) for power in range(len(self.widths))], 1)
