"""The Reweighting Adversarial Network: the game, then the polish."""

from __future__ import annotations

import itertools
import threading

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.card.training import Training
from ran_hep.unfolding.compute import Progress, evaluate, in_threads, seeded, stream
from ran_hep.unfolding.fit import Fit, Networks, conclude, judged, readout
from ran_hep.unfolding.goodness import goodness
from ran_hep.unfolding.model import Ensemble
from ran_hep.unfolding.moments import Moments
from ran_hep.unfolding.networks import HiddenUnits
from ran_hep.unfolding.nuisance import Strength
from ran_hep.unfolding.polish import Basis, Solution, polish
from ran_hep.unfolding.probes import Probes
from ran_hep.unfolding.problem import Problem
from ran_hep.unfolding.scaling import Scaler
from ran_hep.unfolding.training import Game, Inputs, training_length

_GAME, _UNITS = range(2)


def play(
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
            return game.play(cycles, lambda: progress(next(done), cycles * len(games)), stop)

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


def settle(problem: Problem, networks: Networks, training: Training, seed: int, device: torch.device) -> Fit:
    """The fit that these networks give for a problem: polished, if the recipe says so."""
    if not training.polish:
        return judged(problem, networks.gen_scaler, networks.generators, networks.history)
    inputs = Inputs.of(problem, networks.gen_scaler, networks.reco_scaler, device)
    rng = stream(seed, _UNITS, 1)
    probes = Probes(problem, inputs, networks.reco_scaler, rng).to(device)
    reco_units = networks.reco_units.to(device)
    moments = Moments(problem, inputs, lambda x: torch.cat([reco_units(x), probes(x)], 1))
    basis = Basis(networks.gen_units.to(device), moments, rng)
    start = evaluate(networks.generators.to(device), inputs.gen[basis.rows])
    solution = polish(moments, basis, start, training.ridge)
    factors, model = conclude(problem, networks.gen_scaler, readout(solution), solution.state.strengths)
    absorbed = solution.linear.jacobian @ solution.response
    if fitted := solution.strengths:
        # A fitted strength follows the data too.
        leftover = solution.linear.leftover_root(solution.ridge)
        slopes = fitted.slopes[:, fitted.constrained]
        follows = slopes @ np.linalg.pinv(leftover.T @ slopes) @ leftover.T
        absorbed = follows + absorbed @ (np.eye(len(follows)) - follows)
    test = goodness(solution.residual, solution.full_covariance(), probes.width, absorbed)
    return Fit(factors, model, test, networks.history, _strengths(problem, solution), solution, networks)


def _strengths(problem: Problem, solution: Solution) -> dict[str, Strength]:
    fitted = solution.strengths
    if fitted is None:
        return {}
    errors = np.sqrt(np.diag(fitted.covariance))
    return {
        name: Strength(
            float(solution.state.strengths[i]), float(errors[i]), each.prior, bool(fitted.constrained[i])
        )
        for i, (name, each) in enumerate(problem.nuisances.items())
    }
