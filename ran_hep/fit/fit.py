"""What every method returns, and the steps that all of them end with."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ran_hep.adversary.search import Finding
from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelFunctions
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import tensor
from ran_hep.errors import TrainingError
from ran_hep.fit.model import Body, Ensemble, Model, Readout
from ran_hep.polish.response import LinearResponse
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Strength
from ran_hep.problem.statistics import extremes


@dataclass(frozen=True)
class Networks:
    """What the game leaves behind. They also serve to polish a slightly different problem."""

    gen_scaler: Scaler
    reco_scaler: Scaler
    generators: Ensemble
    history: Mapping[str, Array]
    functions: tuple[LevelFunctions, LevelFunctions] | None = None  # of the particle and the detector level
    start: Model | None = None  # an earlier fit, from which a polish starts instead of the generators


@dataclass(frozen=True)
class Fit:
    """One unfolding, without uncertainties. A method that ends in a polish gives its `response`.

    `leftover` is what the adversary still found after its last round.
    """

    factors: Array
    model: Model
    history: Mapping[str, Array] = field(default_factory=dict)
    nuisances: Mapping[str, Strength] = field(default_factory=dict)
    response: LinearResponse | None = None
    networks: Networks | None = None
    leftover: Finding | None = None


def polished_fit(problem: Problem, response: LinearResponse, networks: Networks | None = None) -> Fit:
    """The fit at the minimum of a polish."""
    basis = response.generator.basis
    body = Readout(copy.deepcopy(response.generator.functions))
    body.centre = basis.centre.clone()
    body.coefficients = tensor(response.coefficients)
    factors, model = normalised_model(problem, basis.scaler, body, response.strengths)
    nuisances = {}
    if fitted := response.nuisance_fit:
        for k, (name, each) in enumerate(problem.nuisances.items()):
            value, error = float(response.strengths[k]), float(np.sqrt(fitted.covariance[k, k]))
            nuisances[name] = Strength(value, error, each.prior, bool(fitted.constrained[k]))
    return Fit(factors, model, networks.history if networks else {}, nuisances, response, networks)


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
