"""Moment Unfolding: Boltzmann weights, exp(-Σ β·zᵃ), that match the first detector-level moments."""

from __future__ import annotations

import numpy as np
import torch

from ran_hep.unfolding.compute import stream
from ran_hep.unfolding.fit import Fit, judged, readout
from ran_hep.unfolding.moments import Moments
from ran_hep.unfolding.networks import Powers
from ran_hep.unfolding.polish import Basis, polish
from ran_hep.unfolding.problem import Problem
from ran_hep.unfolding.scaling import Scaler
from ran_hep.unfolding.training import Inputs

_RIDGE = 1e-2  # only keeps the solution unique where features repeat


def moment_unfolding(problem: Problem, order: int, device: torch.device) -> Fit:
    """Fit the multipliers β. With so few of them, the polish's solver needs no trained adversary."""
    gen = Scaler.fit(problem.gen, problem.weights * problem.reweighted, whiten=False)
    reco = Scaler.fit(problem.reco.features, problem.reco.selected_weights, whiten=False)
    inputs = Inputs.of(problem, gen, reco, device)
    moments = Moments(problem, inputs, Powers(inputs.target.shape[1], order))
    basis = Basis(Powers(inputs.gen.shape[1], order), moments, stream(0))
    solution = polish(moments, basis, np.zeros(len(basis.rows)), _RIDGE)
    return judged(problem, gen, readout(solution), {}, solution)
