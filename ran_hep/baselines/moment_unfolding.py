"""Moment Unfolding: Boltzmann weights, exp(-Σ β·zᵃ), that match the first detector-level moments."""

import numpy as np
import torch

from ran_hep.basis.design import Basis
from ran_hep.basis.networks import Powers
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import stream
from ran_hep.fit.fit import Fit, polished_fit
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.polishing import polish
from ran_hep.polish.sharded import ShardedMoments
from ran_hep.problem.problem import Problem

_RIDGE = 1e-2  # only keeps the solution unique where features repeat


def moment_unfolding(problem: Problem, order: int, device: torch.device) -> Fit:
    """Fit the multipliers β. With so few of them, the polish's solver needs no trained adversary."""
    gen = Scaler.fit(problem.gen, problem.weights * problem.reweighted, whiten=False)
    reco = Scaler.fit(problem.reco.features, problem.reco.selected_weights, whiten=False)
    generator = LinearGenerator(problem, gen, Powers(len(gen.matrix), order), stream(0), device)
    basis = Basis.on_target(reco, Powers(len(reco.matrix), order), problem.target, device)
    moments = ShardedMoments(problem, generator.basis, basis)
    return polished_fit(problem, polish(moments, generator, np.zeros(len(generator.drawn)), _RIDGE))
