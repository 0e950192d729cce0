"""The method's bias, measured on the simulation alone."""

from dataclasses import replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.compute import Purpose, stream
from ran_hep.large import spill
from ran_hep.large.chunks import chunks
from ran_hep.problem.groups import picked, uniform
from ran_hep.problem.problem import Events, Problem

_STRESS = 0.2  # the spread of a stress function's logarithm


def stress_functions(problem: Problem) -> dict[str, Array]:
    """Factors to put on top of the result: none, a tilt of every feature, and a bump in each."""
    rows = problem.reweighted
    logs = {name: spill.zeros((int(rows.sum()),)) for name in ("tilt", "bump")}
    for feature, column in enumerate(problem.gen.T):
        values = spill.take(column, rows)
        ascending = np.sort(values)
        sign = (-1.0) ** (feature // 2)
        for part in chunks(len(values)):
            ranks = np.searchsorted(ascending, values[part]) / len(values)
            logs["tilt"][part] += sign * ranks
            logs["bump"][part] += sign * np.exp(-(((ranks - 0.6) / 0.2) ** 2))
    functions = {name: spill.kept(np.ones(len(rows))) for name in ("like_data", *logs)}
    for name, log in logs.items():
        functions[name][rows] = np.exp(_STRESS * (log - log.mean()) / max(log.std(), 1e-9))
    return functions


def injected(problem: Problem, factors: Array, stress: Array) -> Array:
    """The factors that play the part of nature, with the result's particle-level yield."""
    own = problem.weights * problem.gen_pass
    return np.asarray(factors * stress * (own @ factors) / (own @ (factors * stress)))


def halves(problem: Problem, nature: Array, seed: int) -> list[Problem]:
    """Two problems: each half of the simulation unfolds the other, reweighted by `nature`."""
    groups = problem.reco.groups
    first = uniform(stream(seed, Purpose.CLOSURE), groups, len(nature)) < 0.5
    problems = []
    for own in (first, ~first):
        other = ~own & problem.reco.passes
        weights = (problem.reco.weights * nature)[other]
        data = Events(spill.take(problem.reco.features, other), weights, picked(groups, other))
        parts = (
            spill.take(problem.gen, own),
            problem.has_gen[own],
            problem.gen_pass[own],
            problem.weights[own],
        )
        reco = problem.reco.take(own)
        half = Problem(*parts, reco, data, periods=problem.periods, vectors=problem.vectors)
        problems.append(replace(half, sums=problem.sums, design_effect=problem.design_effect))
    return problems


def leftover(problem: Problem, nature: Array, raw: list[Array]) -> Array:
    """Unfolded less injected factors, from the two halves' models on all events.

    The halves differ by chance, and each direction sees that with the opposite sign: the mean is
    left with the bias alone.
    """
    passes = problem.reco.passes
    data = Events(spill.take(problem.reco.features, passes), (problem.reco.weights * nature)[passes])
    whole = replace(problem, data=data, backgrounds={}, nuisances={})
    unfolded = np.mean([whole.normalised(each)[0] for each in raw], axis=0)
    return np.where(whole.active, unfolded - nature, 0.0)
