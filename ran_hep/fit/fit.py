"""What every method returns, and the steps that all of them end with."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelUnits
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import tensor
from ran_hep.errors import TrainingError
from ran_hep.fit.model import Body, Ensemble, Model, Readout
from ran_hep.polish.solver import Minimum
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Strength
from ran_hep.problem.statistics import extremes


@dataclass(frozen=True)
class Networks:
    """What the game leaves behind. A slightly different problem can be polished with the same."""

    gen_scaler: Scaler
    reco_scaler: Scaler
    generators: Ensemble
    history: Mapping[str, Array]
    units: tuple[LevelUnits, LevelUnits] | None = None  # of the particle and the detector level


@dataclass(frozen=True)
class Fit:
    """One unfolding, without uncertainties. `minimum` is there if the method ends in a polish."""

    factors: Array
    model: Model
    history: Mapping[str, Array] = field(default_factory=dict)
    nuisances: Mapping[str, Strength] = field(default_factory=dict)
    minimum: Minimum | None = None
    networks: Networks | None = None


def readout(minimum: Minimum) -> Readout:
    """The polished generator, as a module of its own."""
    body = Readout(copy.deepcopy(minimum.basis.units))
    body.centre = minimum.basis.level.centre.clone()
    body.coefficients = tensor(minimum.coefficients)
    return body


def normalised_model(
    problem: Problem, scaler: Scaler, body: Body, strengths: Array | None = None
) -> tuple[Array, Model]:
    """The normalised model and its factors. They come from the model as stored, so both agree."""
    encoding = problem.encodings[0]
    low, high = (ends[: len(encoding.names) or None] for ends in extremes(problem.gen, problem.reweighted))
    model = Model(scaler, body.cpu().eval(), low, high, names=tuple(encoding.names), encoding=encoding)
    with np.errstate(all="ignore"):
        factors, constant = problem.normalised(model.of_features(problem.gen), strengths)
    if not (np.isfinite(factors).all() and (factors > 0).all()):
        raise TrainingError(
            "The training diverged: its weights are not all finite and positive. "
            "Lower the learning rates, or raise training.ridge."
        )
    return factors, replace(model, constant=constant)
