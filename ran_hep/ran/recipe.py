"""The Reweighting Adversarial Network: the game, then the polish."""

import itertools
import threading
from dataclasses import replace

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Strength
from ran_hep.ran.compute import Progress, evaluate, in_threads, seeded, stream
from ran_hep.ran.fit import Fit, Networks, normalised_model, readout
from ran_hep.ran.game import Game, Inputs, training_length
from ran_hep.ran.model import Ensemble, from_log
from ran_hep.ran.networks import HiddenUnits, Perceptron
from ran_hep.ran.polish.basis import Basis
from ran_hep.ran.polish.design import local_units
from ran_hep.ran.polish.residual import DetectorMeans
from ran_hep.ran.polish.solver import Minimum, polish
from ran_hep.ran.polish.units import LevelUnits
from ran_hep.ran.scaling import Scaler
from ran_hep.ran.settings import Training

_GAME, _UNITS, _DESIGN = range(3)
_MORE_AT_RECO = 1.5


def train_networks(
    problem: Problem, training: Training, seed: int, device: torch.device, progress: Progress
) -> Networks:
    """Train `training.members` independent pairs of networks."""
    whiten = training.whiten
    gen = Scaler.fit(
        problem.gen, problem.weights * problem.reweighted, whiten=whiten, periods=problem.periods[0]
    )
    reco = Scaler.fit(
        problem.reco.features, problem.reco.selected_weights, whiten=whiten, periods=problem.periods[1]
    )
    inputs = Inputs.of(problem, gen, reco, device)
    games = [Game(problem, inputs, training, stream(seed, _GAME, k)) for k in range(training.members)]
    cycles, done, stop = training_length(training, problem), itertools.count(1), threading.Event()

    def run(game: Game) -> Array:
        with torch.enable_grad():
            return game.train(cycles, lambda: progress(next(done), cycles * len(games)), stop)

    try:
        distance, penalty, held_out = np.mean(list(in_threads(run, games)), axis=0).T
    finally:
        stop.set()
    generators, critics = [game.generator for game in games], [game.critic for game in games]
    history = {"wasserstein": distance, "penalty": penalty} | (
        {"held_out": held_out} if training.held_out else {}
    )
    networks = Networks(gen, reco, Ensemble(generators, "F"), history)
    if not training.polish:
        return networks
    factors, _ = problem.normalised(from_log(evaluate(networks.generators, inputs.gen)))
    return _with_units(problem, networks, critics, factors, training, seed)


def _with_units(
    problem: Problem,
    networks: Networks,
    critics: list[Perceptron],
    factors: Array,
    training: Training,
    seed: int,
) -> Networks:
    """The networks with the polish's units, placed for the game's `factors`."""
    gen, reco, generators = networks.gen_scaler, networks.reco_scaler, networks.generators.members
    (gen_knots, gen_blobs), (reco_knots, reco_blobs) = local_units(problem, factors, stream(seed, _DESIGN))
    with seeded(stream(seed, _UNITS)):
        gen_units = LevelUnits(
            gen_knots.counts, gen_blobs, HiddenUnits(generators, training.random_units, 1.2)
        )
        # More detector-level means than coefficients keep any one of them from steering the fit.
        hidden = HiddenUnits(critics, int(_MORE_AT_RECO * training.random_units), 0.7)
    return replace(
        networks,
        gen_scaler=replace(gen, knots=gen_knots),
        reco_scaler=replace(reco, knots=reco_knots),
        units=(gen_units, LevelUnits(reco_knots.counts, reco_blobs, hidden)),
    )


def fit_with_networks(
    problem: Problem, networks: Networks, training: Training, seed: int, device: torch.device
) -> Fit:
    """The fit that these networks give for a problem: polished, if the recipe says so."""
    if networks.units is None:
        return Fit(*normalised_model(problem, networks.gen_scaler, networks.generators), networks.history)
    inputs = Inputs.of(problem, networks.gen_scaler, networks.reco_scaler, device)
    rng = stream(seed, _UNITS, 1)
    gen_units, reco_units = (each.to(device) for each in networks.units)
    means = DetectorMeans(problem, inputs, reco_units)
    basis = Basis(gen_units, means, rng, networks.gen_scaler.knots)
    start = evaluate(networks.generators.to(device), inputs.gen[basis.rows, : gen_units.hidden.inputs])
    minimum = polish(means, basis, start, training.ridge)
    factors, model = normalised_model(problem, networks.gen_scaler, readout(minimum), minimum.state.strengths)
    return Fit(factors, model, networks.history, _strengths(problem, minimum), minimum, networks)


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
