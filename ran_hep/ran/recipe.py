"""The Reweighting Adversarial Network: the game, then the polish."""

import itertools
import threading

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Strength
from ran_hep.ran.compute import Progress, evaluate, in_threads, seeded, stream
from ran_hep.ran.fit import Fit, Networks, normalised_model, readout
from ran_hep.ran.game import Game, Inputs, training_length
from ran_hep.ran.model import Ensemble
from ran_hep.ran.networks import HiddenUnits
from ran_hep.ran.polish.probes import Probes
from ran_hep.ran.polish.residual import DetectorMeans
from ran_hep.ran.polish.solver import Basis, Minimum, polish
from ran_hep.ran.scaling import Scaler
from ran_hep.ran.settings import Training

_GAME, _UNITS = range(2)


def train_networks(
    problem: Problem, training: Training, seed: int, device: torch.device, progress: Progress
) -> Networks:
    """Train `training.members` independent pairs of networks."""
    whiten = training.whiten
    gen = Scaler.fit(problem.gen, problem.weights * problem.reweighted, whiten=whiten)
    reco = Scaler.fit(problem.reco.features, problem.reco.selected_weights, whiten=whiten)
    inputs = Inputs.of(problem, gen, reco, device)
    games = [Game(problem, inputs, training, stream(seed, _GAME, k)) for k in range(training.members)]
    cycles, done, stop = training_length(training, problem), itertools.count(1), threading.Event()

    def run(game: Game) -> Array:
        with torch.enable_grad():
            return game.train(cycles, lambda: progress(next(done), cycles * len(games)), stop)

    try:
        distance, penalty = np.mean(list(in_threads(run, games)), axis=0).T
    finally:
        stop.set()
    generators = [game.generator for game in games]
    with seeded(stream(seed, _UNITS)):
        gen_units = HiddenUnits(generators, training.random_units, 1.2)
        # More detector-level means than coefficients keep any one of them from steering the fit.
        reco_units = HiddenUnits([game.critic for game in games], 7 * training.random_units // 3, 0.7)
    history = {"wasserstein": distance, "penalty": penalty}
    return Networks(gen, reco, Ensemble(generators, "F"), gen_units, reco_units, history)


def fit_with_networks(
    problem: Problem, networks: Networks, training: Training, seed: int, device: torch.device
) -> Fit:
    """The fit that these networks give for a problem: polished, if the recipe says so."""
    if not training.polish:
        return Fit(*normalised_model(problem, networks.gen_scaler, networks.generators), networks.history)
    inputs = Inputs.of(problem, networks.gen_scaler, networks.reco_scaler, device)
    rng = stream(seed, _UNITS, 1)
    probes = Probes(problem, inputs, networks.reco_scaler, rng).to(device)
    reco_units = networks.reco_units.to(device)
    means = DetectorMeans(problem, inputs, lambda x: torch.cat([reco_units(x), probes(x)], 1))
    basis = Basis(networks.gen_units.to(device), means, rng)
    start = evaluate(networks.generators.to(device), inputs.gen[basis.rows])
    minimum = polish(means, basis, start, training.ridge)
    factors, model = normalised_model(problem, networks.gen_scaler, readout(minimum), minimum.state.strengths)
    return Fit(
        factors, model, networks.history, _strengths(problem, minimum), minimum, networks, probes.width
    )


def _strengths(problem: Problem, minimum: Minimum) -> dict[str, Strength]:
    fitted = minimum.strengths
    if fitted is None:
        return {}
    errors = np.sqrt(np.diag(fitted.covariance))
    return {
        name: Strength(
            float(minimum.state.strengths[i]), float(errors[i]), each.prior, bool(fitted.constrained[i])
        )
        for i, (name, each) in enumerate(problem.nuisances.items())
    }
