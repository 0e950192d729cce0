"""Iterative Bayesian unfolding of each feature on its own, turned into one weight an event.

The weight is a product of one step function for each feature, adjusted in turn until every weighted
histogram is that feature's unfolded one. Correlations between features stay the simulation's.
"""

from dataclasses import replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import tensor
from ran_hep.errors import InputError
from ran_hep.fit.fit import Fit, normalised_model
from ran_hep.fit.model import StepFunctions
from ran_hep.problem.problem import Problem
from ran_hep.problem.statistics import weighted_quantiles
from ran_hep.ran.settings import IbuSettings

_SWEEPS = 50
_EVENTS_A_BIN = 25
_TINY = 1e-6


def _ratio(above: Array, below: Array, otherwise: float) -> Array:
    return np.asarray(np.divide(above, below, out=np.full(len(above), otherwise), where=below > 0))


def bayes_iterations(joint: Array, generated: Array, fakes: Array, measured: Array, count: int) -> Array:
    """D'Agostini's update, from the simulation's own spectrum.

    `joint` is the simulated histogram, (reco bins, gen bins), of events that pass at both levels;
    `generated` also holds the misses.
    """
    seen = joint.sum(0)
    signal = np.maximum(measured, 0) * _ratio(joint.sum(1), joint.sum(1) + fakes, 0.0)
    factors = np.full(len(generated), signal.sum() / seen.sum())
    for _ in range(count):
        factors = factors * _ratio(_ratio(signal, joint @ factors, 0.0) @ joint, seen, 1.0)
    return np.asarray(factors * generated)


def _edges(values: Array, weights: Array, bins: int) -> Array:
    edges = np.unique(weighted_quantiles(values, weights, np.arange(1, bins) / bins))
    return np.asarray(edges[edges < values.max()])


def ibu(problem: Problem, settings: IbuSettings) -> Fit:
    """Unfold column k of the detector level into column k of the particle level."""
    width = problem.gen.shape[1]
    if problem.reco.features.shape[1] != width:
        raise InputError(
            f"The method ibu pairs features, but there are {width} at particle level and "
            f"{problem.reco.features.shape[1]} at detector level. Give each observable both levels."
        )
    problem = replace(problem, has_gen=problem.gen_pass)
    own, at_gen, at_reco = problem.weights, problem.gen_pass, problem.reco.passes
    seen = problem.reco.selected_weights
    bins = int(np.clip(problem.size // _EVENTS_A_BIN, 2, settings.bins))
    scaler = Scaler.fit(problem.gen, own * at_gen, whiten=False)
    gen = tensor(scaler(problem.gen))
    body = StepFunctions(width, bins)
    for feature, values in enumerate(gen.numpy().T):
        edges = _edges(values[at_gen], own[at_gen], bins)
        body.edges[feature, : len(edges)] = tensor(edges)
    gen_bins = body.index(gen).numpy()

    def histogram(index: Array, weights: Array, size: int = bins) -> Array:
        return np.maximum(np.bincount(index, weights, size), 0)

    unfolded = []
    for index, reco, data in zip(gen_bins, problem.reco.features.T, problem.target.features.T, strict=True):
        edges = _edges(reco[at_reco], seen[at_reco], bins)
        reco_bins = np.searchsorted(edges, reco)
        spectrum = bayes_iterations(
            histogram(reco_bins * bins + index, seen * at_gen, bins**2).reshape(bins, bins),
            histogram(index, own * at_gen),
            histogram(reco_bins, seen * ~at_gen),
            histogram(np.searchsorted(edges, data), problem.target.weights),
            settings.iterations,
        )
        unfolded.append(spectrum / spectrum.sum())
    weights = own * at_gen / (own @ at_gen)
    steps = np.zeros((width, bins))
    for _ in range(_SWEEPS):
        for index, wanted, step in zip(gen_bins, unfolded, steps, strict=True):
            change = np.maximum(_ratio(wanted, histogram(index, weights), 1.0), _TINY)
            weights = weights * change[index]
            step += np.log(change)
    body.values = tensor(steps)
    return Fit(*normalised_model(problem, scaler, body))
