"""A small problem with everything that complicates the sums, and its moments in both implementations."""

from dataclasses import replace

import numpy as np
import torch

from ran_hep.basis.design import Basis
from ran_hep.basis.functions import LevelFunctions
from ran_hep.basis.networks import HiddenUnits, Perceptron
from ran_hep.basis.placement import Placement, local_functions
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import seeded, stream, tensor
from ran_hep.polish.dense import DenseMoments
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.sharded import ShardedMoments
from ran_hep.problem.problem import Events, Nuisance, Problem, Response

CPU = torch.device("cpu")


def problem(events=9000, *, awkward=True, nuisance=True):
    """`awkward` adds misses, fakes with and without a particle level, signed weights and a background."""
    rng = np.random.default_rng(1)
    gen = rng.normal(size=(events, 2))
    reco, data = rng.normal(gen, 0.4), rng.normal(0.15, 1.12, (events // 2, 2))
    has_gen, passes = rng.random((2, events)) < (0.9 if awkward else 1)
    weights = rng.uniform(-0.1 if awkward else 0.5, 1, events)
    response = Response(reco * passes[:, None], passes, weights * rng.uniform(0.9, 1.1, events))
    background = Events(rng.normal(1, 1, (events // 5, 2)), np.full(events // 5, 0.1))
    data[:3] += 9 * awkward  # beyond the simulation's range
    nuisances = {"scale": Nuisance(replace(response, features=1.05 * response.features))}
    if awkward:  # the parameter also shifts one background, and scales another
        before = Response.of(background)
        moved = {"other": (before, replace(before, features=before.features + 0.2))}
        nuisances["scale"] = replace(nuisances["scale"], backgrounds=moved, scales={"small": 1.5})
    small = Events(background.features[::4] - 1, background.weights[::4])
    return Problem(
        gen * has_gen[:, None],
        has_gen,
        has_gen & (gen[:, 0] > (-1 if awkward else -np.inf)),
        weights,
        response,
        Events(data, rng.uniform(0.8, 1.2, len(data))),
        backgrounds={"other": background, "small": small} if awkward else {},
        nuisances=nuisances if nuisance else {},
    )


def bases(problem):
    """The generator and the detector-level basis, with untrained networks."""
    placed = local_functions(problem, np.ones(len(problem.weights)), Placement(), stream(0))
    samples = (problem.gen, problem.reweighted), (problem.reco.features, problem.reco.passes)
    levels = []
    for (features, real), (knots, gaussians) in zip(samples, placed, strict=True):
        with seeded(stream(1)):
            hidden = HiddenUnits([Perceptron(2, [6], "silu")], 4, 1.0)
        scaler = replace(Scaler.fit(features, 1.0 * real, whiten=True), knots=knots)
        levels.append((scaler, LevelFunctions(knots.counts, gaussians, hidden)))
    return LinearGenerator(problem, *levels[0], stream(2), CPU), Basis.on_target(
        *levels[1], problem.target, CPU
    )


def whole(basis):
    """A basis as a plain function, evaluated without the sparse matrices of the fast code."""

    def evaluate(features):
        with torch.no_grad():
            return (basis.functions(tensor(basis.scaler(features))) - basis.centre).double().numpy()

    return evaluate


class Small:
    def __init__(self, problem):
        self.problem = problem
        self.generator, self.reco = bases(problem)
        self.psi, self.phi = whole(self.generator.basis), whole(self.reco)
        self.dense = DenseMoments(problem, self.psi, self.phi)
        self.rng = np.random.default_rng(2)
        self.theta, self.strengths = self.drawn(), np.full(len(problem.nuisances), 0.4)

    def drawn(self):
        """Coefficients that move the log factors by about a half."""
        prior = self.generator.prior
        return prior.coefficients(np.sqrt(prior.fixed(4.0).total) * self.rng.normal(size=len(prior.start)))

    def sharded(self):
        return ShardedMoments(self.problem, self.generator.basis, self.reco)


def distance(found, expected):
    """The size of the difference, relative to the expected values."""
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
