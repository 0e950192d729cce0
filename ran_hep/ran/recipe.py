"""The Reweighting Adversarial Network: the game, then rounds of the adversary and the polish."""

import copy
import threading
from dataclasses import replace

import numpy as np
import torch

from ran_hep import constants
from ran_hep.adversary.rounds import Adversary
from ran_hep.adversary.search import Finding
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
from ran_hep.ran.embedding import with_embeddings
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
) -> tuple[Networks, list[Perceptron]]:
    """Train independent pairs of networks, or go on with those that are `saved`. The critics come second."""
    cycles = training_length(training, problem)
    whiten = training.whiten
    draws = cycles * training.batch_size * max(training.critic_steps, training.generator_steps)
    problem = problem.sampled(max(draws, _FEWEST_PLAYED), stream(seed, Purpose.PLAYED_EVENTS))
    listed, periods = problem.without_particles, problem.periods
    gen = Scaler.fit(listed.gen, listed.weights * listed.reweighted, whiten=whiten, periods=periods[0])
    reco = Scaler.fit(listed.reco.features, listed.reco.selected_weights, whiten=whiten, periods=periods[1])
    gen, reco = with_embeddings(problem, gen, reco, seed)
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
    link = "F" if training.output_function == "f" else "exp"
    return Networks(gen, reco, Ensemble(generators, link), history), critics


def ran(
    problem: Problem,
    training: Training,
    seed: int,
    device: torch.device,
    progress: Progress,
    workers: Workers | None,
    saved: Checkpoint,
) -> Fit:
    """Play the game. Then let the adversary and the polish take turns, until the adversary finds nothing."""
    networks, critics = train_networks(problem, training, seed, device, progress, saved)
    if training.polish:
        inputs = networks.gen_scaler.transform
        logs = gather(
            lambda rows: networks.generators(tensor(inputs(problem.gen[rows]), device)), len(problem.gen)
        )
        factors, _ = problem.normalised(from_log(logs))
    for each in networks.generators, *critics:  # jobs take them to workers, which may have no GPU
        each.cpu()
    for critic in critics:
        critic.settle()
    if not training.polish:
        return fit_with_networks(problem, networks, training, device, workers, saved)
    embedded = networks.gen_scaler.embedded, networks.reco_scaler.embedded
    # The seed is for the game. What follows is a fixed function of the events and of the game's networks.
    with seeded(stream(0, Purpose.FUNCTIONS)):
        units = training.random_units * (constants.MORE_WITH_PARTICLES if problem.sums else 1)
        hidden = (
            HiddenUnits(networks.generators.members, units, constants.GEN_SHARPNESS, embedded[0]),
            HiddenUnits(
                critics,
                int(constants.MORE_AT_RECO * training.random_units),
                constants.RECO_SHARPNESS,
                embedded[1],
            ),
        )
    listed = problem.without_particles
    searches = training.rounds > 0 and listed.reco.features.shape[1] > 1  # one feature has no combinations
    adversary = Adversary(listed, factors, searches=searches)
    findings: list[Finding] = []
    for _ in range(training.rounds + 1):
        adversary.adopt(findings)
        levels = local_functions(listed, factors, adversary.placement, stream(0, Purpose.PLACEMENT))
        psi, phi = (
            LevelFunctions(knots.counts, blobs, own, count)
            for (knots, blobs), own, count in zip(levels, hidden, embedded, strict=True)
        )
        gen = replace(networks.gen_scaler, knots=levels[0][0])
        reco = replace(networks.reco_scaler, knots=levels[1][0])
        networks = replace(networks, gen_scaler=gen, reco_scaler=reco, functions=(psi, phi))
        fit = fit_with_networks(problem, networks, training, device, workers, saved)
        assert fit.response
        findings = adversary.findings(fit.factors, fit.response) if searches else []
        if not findings:
            break
        networks = replace(networks, start=fit.model)
        fit.response.forget()
    return replace(fit, leftover=min(findings, key=lambda each: each.p_value, default=None))


def fit_with_networks(
    problem: Problem,
    networks: Networks,
    training: Training,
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
    generator = LinearGenerator(problem, networks.gen_scaler, psi, stream(0, Purpose.FUNCTIONS, 1), device)
    reco = Basis.on_target(networks.reco_scaler, phi, problem.target, device)
    moments = ShardedMoments(problem, generator.basis, reco, workers, saved)
    if networks.start:
        start = np.log(networks.start.of_features(generator.drawn))
    else:
        start = evaluate(
            generators, tensor(networks.gen_scaler(generator.drawn)[:, : psi.hidden.inputs], device)
        )
    return polished_fit(
        problem, polish(moments, generator, start, training.ridge, training.regularisation), networks
    )
