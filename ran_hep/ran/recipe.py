"""The Reweighting Adversarial Network: the game, then the polish."""

import copy
import threading
from dataclasses import replace

import numpy as np
import torch

from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelUnits
from ran_hep.basis.networks import HiddenUnits, Perceptron
from ran_hep.basis.placement import local_units
from ran_hep.basis.scaling import Scaler
from ran_hep.basis.values import from_log
from ran_hep.cache import Checkpoint
from ran_hep.compute import Progress, evaluate, gather, in_threads, seeded, stream, tensor
from ran_hep.fit.fit import Fit, Networks, normalised_model, readout
from ran_hep.fit.model import Ensemble
from ran_hep.large import spill
from ran_hep.polish.generator import Basis
from ran_hep.polish.sharded import DetectorMeans, detector_level
from ran_hep.polish.solver import Minimum, polish
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Strength
from ran_hep.ran.game import Game, Inputs, training_length
from ran_hep.ran.settings import Training
from ran_hep.workers import Workers

_GAME, _UNITS, _DESIGN, _PLAYED = range(4)
_FEWEST_PLAYED = 400_000
_MORE_AT_RECO = 1.5


def train_networks(
    problem: Problem,
    training: Training,
    seed: int,
    device: torch.device,
    progress: Progress,
    saved: Checkpoint,
) -> Networks:
    """Train `training.members` independent pairs of networks, or go on with those that are `saved`."""
    cycles = training_length(training, problem)
    whole = problem
    whiten = training.whiten
    # The game needs no more events than it will draw.
    draws = cycles * training.batch_size * max(training.critic_steps, training.generator_steps)
    problem = whole.sampled(max(draws, _FEWEST_PLAYED), stream(seed, _PLAYED))
    gen = Scaler.fit(
        problem.gen, problem.weights * problem.reweighted, whiten=whiten, periods=problem.periods[0]
    )
    reco = Scaler.fit(
        problem.reco.features, problem.reco.selected_weights, whiten=whiten, periods=problem.periods[1]
    )
    inputs = Inputs.of(problem, gen, reco, device)
    games = [Game(problem, inputs, training, stream(seed, _GAME, k)) for k in range(training.members)]
    done = [0] * len(games)
    stop = threading.Event()
    lock = threading.Lock()

    def run(member: int) -> Array:
        def tick(played: int) -> None:
            with lock:
                done[member] = played
                progress(sum(done), cycles * len(games))

        with torch.enable_grad():
            return games[member].train(cycles, tick, stop, saved.part(member))

    try:
        distance, penalty, held_out = np.mean(list(in_threads(run, range(len(games)))), axis=0).T
    finally:
        stop.set()
    generators, critics = [game.generator for game in games], [game.critic for game in games]
    history = {"wasserstein": distance, "penalty": penalty} | (
        {"held_out": held_out} if training.held_out else {}
    )
    networks = Networks(gen, reco, Ensemble(generators, "F"), history)
    if not training.polish:
        networks.generators.cpu()
        return networks
    generator = networks.generators
    logs = gather(lambda rows: generator(tensor(gen.transform(whole.gen[rows]), device)), len(whole.gen))
    factors, _ = whole.normalised(from_log(logs))
    for each in *generators, *critics:  # jobs take them to workers, which may have no GPU
        each.cpu()
    return _with_units(whole, networks, critics, factors, training, seed)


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
    problem: Problem,
    networks: Networks,
    training: Training,
    seed: int,
    device: torch.device,
    workers: Workers | None,
    saved: Checkpoint,
) -> Fit:
    """The fit that these networks give for a problem: polished, if the recipe says so."""
    if networks.units is None:
        return Fit(*normalised_model(problem, networks.gen_scaler, networks.generators), networks.history)
    modules = *networks.units, networks.generators
    if device.type != "cpu":  # a module moves in place
        modules = copy.deepcopy(modules)
        for each in modules:
            each.to(device)
    gen_units, reco_units, generators = modules
    basis = Basis(problem, networks.gen_scaler, gen_units, stream(seed, _UNITS, 1), device)
    reco = detector_level(problem, networks.reco_scaler, reco_units, device)
    means = DetectorMeans(problem, basis.level, reco, workers, saved)
    drawn = tensor(
        networks.gen_scaler(spill.pick(problem.gen, basis.rows))[:, : gen_units.hidden.inputs], device
    )
    start = evaluate(generators, drawn)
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
