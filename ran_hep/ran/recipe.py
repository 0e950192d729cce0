"""The Reweighting Adversarial Network: the game, then the polish."""

import copy
import threading
from dataclasses import replace

import numpy as np
import torch

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.design import Basis, from_log
from ran_hep.basis.functions import LevelFunctions
from ran_hep.basis.networks import HiddenUnits, Perceptron
from ran_hep.basis.placement import local_functions
from ran_hep.basis.scaling import Scaler
from ran_hep.cache import Checkpoint
from ran_hep.compute import Progress, Purpose, evaluate, gather, in_threads, seeded, stream, tensor
from ran_hep.fit.fit import Fit, Networks, normalised_model, polished_fit
from ran_hep.fit.model import Ensemble
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.polishing import polish
from ran_hep.polish.sharded import ShardedMoments
from ran_hep.problem.problem import Problem
from ran_hep.ran.game import Game, Inputs, training_length
from ran_hep.ran.settings import Training
from ran_hep.workers import Workers

_FEWEST_PLAYED = 400_000  # a larger sample is subsampled for the game, which would not draw it all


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
    draws = cycles * training.batch_size * max(training.critic_steps, training.generator_steps)
    problem = whole.sampled(max(draws, _FEWEST_PLAYED), stream(seed, Purpose.PLAYED_EVENTS))
    gen = Scaler.fit(
        problem.gen, problem.weights * problem.reweighted, whiten=whiten, periods=problem.periods[0]
    )
    reco = Scaler.fit(
        problem.reco.features, problem.reco.selected_weights, whiten=whiten, periods=problem.periods[1]
    )
    inputs = Inputs.of(problem, gen, reco, device)
    games = [Game(problem, inputs, training, stream(seed, Purpose.GAME, k)) for k in range(training.members)]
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
    return _with_functions(whole, networks, critics, factors, training, seed)


def _with_functions(
    problem: Problem,
    networks: Networks,
    critics: list[Perceptron],
    factors: Array,
    training: Training,
    seed: int,
) -> Networks:
    """The networks with the polish's basis functions, placed for the game's `factors`."""
    gen, reco, generators = networks.gen_scaler, networks.reco_scaler, networks.generators.members
    (gen_knots, gen_gaussians), (reco_knots, reco_gaussians) = local_functions(
        problem, factors, stream(seed, Purpose.PLACEMENT)
    )
    with seeded(stream(seed, Purpose.FUNCTIONS)):
        psi = LevelFunctions(
            gen_knots.counts,
            gen_gaussians,
            HiddenUnits(generators, training.random_units, constants.GEN_SHARPNESS),
        )
        hidden = HiddenUnits(
            critics, int(constants.MORE_AT_RECO * training.random_units), constants.RECO_SHARPNESS
        )
    return replace(
        networks,
        gen_scaler=replace(gen, knots=gen_knots),
        reco_scaler=replace(reco, knots=reco_knots),
        functions=(psi, LevelFunctions(reco_knots.counts, reco_gaussians, hidden)),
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
    if networks.functions is None:
        return Fit(*normalised_model(problem, networks.gen_scaler, networks.generators), networks.history)
    modules = *networks.functions, networks.generators
    if device.type != "cpu":  # a module moves in place
        modules = copy.deepcopy(modules)
        for each in modules:
            each.to(device)
    psi, phi, generators = modules
    generator = LinearGenerator(problem, networks.gen_scaler, psi, stream(seed, Purpose.FUNCTIONS, 1), device)
    reco = Basis.on_target(networks.reco_scaler, phi, problem.target, device)
    moments = ShardedMoments(problem, generator.basis, reco, workers, saved)
    inputs = networks.gen_scaler(generator.drawn)[:, : psi.hidden.inputs]
    start = evaluate(generators, tensor(inputs, device))
    return polished_fit(problem, polish(moments, generator, start, training.ridge), networks)
