"""What every method returns, and the steps that all of them end with."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.errors import TrainingError
from ran_hep.unfolding.compute import stream, tensor
from ran_hep.unfolding.goodness import Goodness, goodness
from ran_hep.unfolding.model import Body, Ensemble, Model, Readout
from ran_hep.unfolding.moments import Moments
from ran_hep.unfolding.networks import HiddenUnits
from ran_hep.unfolding.nuisance import Strength
from ran_hep.unfolding.polish import Solution
from ran_hep.unfolding.probes import Probes
from ran_hep.unfolding.problem import Problem
from ran_hep.unfolding.scaling import Scaler
from ran_hep.unfolding.training import Inputs


@dataclass(frozen=True)
class Networks:
    """What the game leaves behind. A slightly different problem can be polished with the same."""

    gen_scaler: Scaler
    reco_scaler: Scaler
    generators: Ensemble
    gen_units: HiddenUnits
    reco_units: HiddenUnits
    history: Mapping[str, Array]


@dataclass(frozen=True)
class Fit:
    """One unfolding, without uncertainties. `solution` is there if the method ends in a polish."""

    factors: Array
    model: Model
    goodness: Goodness
    history: Mapping[str, Array] = field(default_factory=dict)
    nuisances: Mapping[str, Strength] = field(default_factory=dict)
    solution: Solution | None = None
    networks: Networks | None = None


def readout(solution: Solution) -> Readout:
    """The polished generator, as a module of its own."""
    body = Readout(copy.deepcopy(solution.basis.units))
    body.centre, body.coefficients = solution.basis.centre.clone(), tensor(solution.coefficients)
    return body


def conclude(
    problem: Problem, scaler: Scaler, body: Body, strengths: Array | None = None
) -> tuple[Array, Model]:
    """The normalised model and its factors. They come from the model as stored, so both agree."""
    seen = problem.gen[problem.reweighted]
    model = Model(scaler, body.cpu().eval(), seen.min(0), seen.max(0))
    raw = np.ones(len(problem.gen))
    raw[problem.reweighted] = model(seen)
    with np.errstate(all="ignore"):
        factors, constant = problem.normalised(raw, strengths)
    if not (np.isfinite(factors).all() and (factors > 0).all()):
        raise TrainingError(
            "The training diverged: its weights are not all finite and positive. "
            "Lower the learning rates, or raise training.ridge."
        )
    return factors, replace(model, constant=constant)


def judged(
    problem: Problem,
    scaler: Scaler,
    body: Body,
    history: Mapping[str, Array],
    solution: Solution | None = None,
) -> Fit:
    """The fit of a trained body, with the plain goodness of fit."""
    factors, model = conclude(problem, scaler, body)
    reco = Scaler.fit(problem.reco.features, problem.reco.selected_weights, whiten=True)
    inputs = Inputs.of(problem, scaler, reco, torch.device("cpu"))
    probes = Probes(problem, inputs, reco, stream(0))
    moments = Moments(problem, inputs, probes)
    state = moments.state(factors)
    test = goodness(moments.residual(state), moments.covariance(state), probes.width, None)
    return Fit(factors, model, test, history, solution=solution)
