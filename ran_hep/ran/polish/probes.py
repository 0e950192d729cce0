"""Coarse detector-level histograms, on which the goodness of fit is judged."""

import numpy as np
import torch
from torch import Tensor, nn

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import Sampler, array, tensor
from ran_hep.ran.game import Inputs
from ran_hep.ran.scaling import Scaler

_MOST_CUTS = 128
_EVENTS_A_CUT = 40


class Probes(nn.Module):
    """Whether an event lies above each quantile of each feature and of each principal axis.

    No training shapes them, so their χ² has the distribution that statistics predicts.
    """

    directions: Tensor
    cuts: Tensor

    def __init__(self, problem: Problem, inputs: Inputs, scaler: Scaler, rng: np.random.Generator) -> None:
        super().__init__()
        features = np.linalg.inv(scaler.matrix)
        directions = features
        if len(features) > 1:
            directions = np.hstack([features, np.linalg.eigh(scaler.matrix)[1]])
        budget = min(_MOST_CUTS, problem.size / _EVENTS_A_CUT)
        count = int(np.clip(budget // directions.shape[1], 1, 24))
        # Quantiles of both samples together resolve the data even where the simulation is absent.
        pooled = np.concatenate([
            array(inputs.responses[0][Sampler(problem.reco.selected_weights).draw(10_000, rng)]),
            array(inputs.target[Sampler(problem.target.weights).draw(10_000, rng)]),
        ])  # fmt: skip
        cuts = [_cuts(values, count) for values in (pooled @ directions).T]
        self.width = sum(map(len, cuts))
        repeated = np.repeat(directions, [len(each) for each in cuts], axis=1)
        self.register_buffer("directions", tensor(repeated))
        self.register_buffer("cuts", tensor(np.concatenate(cuts)))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.mm(inputs, self.directions).gt_(self.cuts)


def _cuts(values: Array, count: int) -> Array:
    levels = np.arange(1, count + 1) / (count + 1)
    # The margin keeps rounding from splitting the events of a discrete value.
    cuts = np.unique(np.round(np.quantile(values, levels, method="lower"), 4)) + 1e-3
    return np.asarray(np.where(cuts > values.max(), cuts - 2e-3, cuts))
