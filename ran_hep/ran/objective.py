"""The Wasserstein objective, and the penalties that hold the critic."""

from collections.abc import Callable

import torch
from torch import Tensor

_LEAST_NET_SHARE = 0.02


def shares(weights: Tensor) -> Tensor:
    """Weights divided by their sum: the paper's normalisation by the batch's mean weight.

    Signed weights can cancel in one batch by chance, so the divisor has a floor.
    """
    floor = _LEAST_NET_SHARE * weights.detach().abs().sum() + 1e-30
    return weights / torch.maximum(weights.sum(), floor)


def signed_shares(simulation: Tensor, data: Tensor) -> Tensor:
    """The shares of a batch's simulated events, then those of its data with the opposite sign."""
    return torch.cat([shares(simulation), -shares(data)])


def wasserstein(scores: Tensor, signed: Tensor) -> Tensor:
    """Σ g·c(x) / Σ g over the simulation, less the weighted mean of c(x) over the data."""
    return signed @ scores


def spread_of(factors: Tensor, strength: float) -> Tensor:
    """(mean g − 1)² + strength·var g. The first term pins the scale, which the distance leaves free."""
    return (factors.mean() - 1).square() + strength * factors.var()


def gradient_penalty(critic: Callable[[Tensor], Tensor], points: Tensor, kind: str) -> Tensor:
    """The mean of (|∇c| - 1)² (`two_sided`), of its part above 1 (`one_sided`), or of |∇c|²."""
    points = points.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(critic(points).sum(), points, create_graph=True)
    squared = gradient.square().sum(1)
    if kind == "zero_centred":
        return squared.mean()
    excess = (squared + 1e-12).sqrt() - 1
    return (excess.relu() if kind == "one_sided" else excess).square().mean()


def second_moment(scores: Tensor, signed: Tensor) -> Tensor:
    """The mean of c² over both samples.

    It uses |weights|, which bounds the critic even where a signed density is below zero.
    """
    return signed.abs() @ scores.square() / 2
