"""Learn the embeddings of the particles from the simulation's pairs. Data and truth play no part.

The reweighting is unbiased if the generator sees all that the response depends on. So the particle-level
network learns to predict the detector level: whether an event passes, its features, and its sums over
particles. At detector level the sums are only rotated, and the critic learns what to make of them. A network
that predicted the particle level from them would add moments whose response the generator cannot follow.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from ran_hep import constants
from ran_hep.arrays import Array, Mask
from ran_hep.basis.deep_set import DeepSet, description, readable, softened
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import Purpose, Sampler, array, stream, tensor
from ran_hep.large import spill
from ran_hep.large.chunks import blocks
from ran_hep.problem.problem import Problem
from ran_hep.ran.optimiser import Optimiser

_MOST_EVENTS = 200_000  # train the networks
_EVENTS_FOR_AXES = 30_000
_BATCH = 256


@dataclass(frozen=True)
class _Described:
    """The softened descriptions of some events at one level, with 0 for those that are not `present`."""

    edges: Array
    centre: Array
    scale: Array
    inputs: Tensor
    own: int  # columns that do not come from the particles

    @classmethod
    def of(cls, scaler: Scaler, features: Array, present: Mask, sums: int) -> "_Described":
        standard, summed = scaler.standardised(features), features[:, -sums:]
        some = np.flatnonzero(present)
        some = some[:: len(some) // _EVENTS_FOR_AXES + 1]
        edges = np.quantile(standard[some], np.linspace(0.005, 0.995, constants.DESCRIBING_SPLINES), axis=0)
        typical = description(standard[some], summed[some], edges)
        centre, spread = typical.mean(0), typical.std(0)
        spread[standard.shape[1] :] /= constants.BESIDE_FEATURES
        scale = np.where(spread > 1e-6, spread, 1e30)
        parts = (description(standard[rows], summed[rows], edges) for rows in blocks(len(features)))
        inputs = np.vstack([softened(each, centre, scale) for each in parts]) * present[:, None]
        return cls(edges, centre, scale, tensor(inputs), len(centre) - sums)

    def deep_set(self, layers: list[Tensor], predicting: Array | None, rows: Array, outputs: int) -> DeepSet:
        """The deep set with these hidden `layers`, from which the matrix `predicting` gives the other level.

        Its `outputs` are the leading principal components, on `rows`, of the predictions and the own sums.
        Without predictions, they are those of what the features leave open of the sums.
        """
        units = array(readable(self.inputs[rows], layers))
        own, covariance = self.own, np.cov(units.T)
        kept = np.eye(len(covariance))[:, own : len(self.centre)]
        if predicting is None:
            kept[:own] -= np.linalg.solve(
                covariance[:own, :own] + 1e-6 * np.eye(own), covariance[:own] @ kept
            )
        else:
            kept = np.hstack([predicting, kept])
        variances, axes = np.linalg.eigh(kept.T @ covariance @ kept)
        size = np.sqrt(constants.EMBEDDING_VARIANCE / max(variances[-outputs:].sum(), 1.0))
        leading = size * kept @ axes[:, : -outputs - 1 : -1]
        readout = np.vstack([leading, -units.mean(0) @ leading]).astype(np.float32)
        return DeepSet(self.edges, self.centre, self.scale, readout, *(each.numpy() for each in layers))


def with_embeddings(problem: Problem, gen: Scaler, reco: Scaler, seed: int) -> tuple[Scaler, Scaler]:
    """Both levels' scalers, each with a deep set if the problem has particles."""
    if not problem.sums:
        return gen, reco
    rows = np.flatnonzero(problem.active)
    rows = rows[:: len(rows) // _MOST_EVENTS + 1]
    at_gen = _Described.of(gen, spill.pick(problem.gen, rows), problem.reweighted[rows], problem.sums)
    passes = problem.reco.passes[rows]
    at_reco = _Described.of(reco, spill.pick(problem.reco.features, rows), passes, problem.sums)
    wanted = torch.cat([at_reco.inputs, tensor(2 * (passes[:, None] - passes.mean()))], 1)
    rng = stream(seed, Purpose.EMBEDDING)
    weights = problem.weights[rows] * problem.reweighted[rows]
    with torch.enable_grad():
        *layers, predicting = _regression(at_gen.inputs, wanted, weights, rng)
    outputs = int(np.clip(problem.size / constants.EVENTS_PER_OUTPUT, 2, constants.MOST_OUTPUTS))
    typical = [
        Sampler(each).draw(_EVENTS_FOR_AXES, rng) for each in (weights, problem.reco.selected_weights[rows])
    ]
    return (
        replace(gen, deep_set=at_gen.deep_set(layers, array(predicting), typical[0], outputs)),
        replace(reco, deep_set=at_reco.deep_set([], None, typical[1], outputs)),
    )


def _regression(inputs: Tensor, wanted: Tensor, weights: Array, rng: np.random.Generator) -> list[Tensor]:
    """The two hidden layers and the readout, without its bias, that minimise the mean squared error."""
    width, units = inputs.shape[1], constants.DEEP_SET_UNITS
    hidden = [rng.normal(0, (3 * before) ** -0.5, (before + 1, units)) for before in (width, units)]
    layers = nn.ParameterList(map(tensor, [*hidden, np.zeros((width + units + 1, wanted.shape[1]))]))
    *hidden_layers, last = layers
    optimiser, sampler = Optimiser(layers, "adam"), Sampler(weights)
    steps = min(
        constants.DEEP_SET_EPOCHS * int(np.count_nonzero(weights)) // _BATCH + 1,
        constants.MOST_DEEP_SET_STEPS,
    )
    for step in range(steps):
        rows = torch.from_numpy(sampler.draw(_BATCH, rng))
        found = torch.addmm(last[-1], readable(inputs.index_select(0, rows), hidden_layers), last[:-1])
        torch.autograd.backward(nn.functional.mse_loss(found, wanted.index_select(0, rows)))
        optimiser.step(constants.DEEP_SET_RATE * (1 - step / steps))
    return [*(each.detach() for each in hidden_layers), last.detach()[:-1]]
