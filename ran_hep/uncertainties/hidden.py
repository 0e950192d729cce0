"""The uncertainty from particle-level quantities that the response depends on and no network sees.

Let u be what is left of such a quantity at fixed features, with spread 1. If nature differs from the
simulation by a further factor 1 + ε·u, the features' spectra stay, but the detector level moves, and
the fit bends the features to follow it. The detector-level data say something of ε, and its posterior
gives the draws.

No list of such quantities is complete. For the rest, u is what is left of each detector-level feature at
fixed particle level. That is mostly the detector's noise, in which nature cannot differ, so its prior is
narrow.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ran_hep.arrays import Array
from ran_hep.compute import Purpose, by_block, stream, total
from ran_hep.large.factors import Factors
from ran_hep.polish.generator import LinearGenerator
from ran_hep.polish.response import FitChange, LinearResponse
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Hidden
from ran_hep.shards import Totals, added
from ran_hep.uncertainties.moved import moved_factors

_DRAWS = 20
_LEAST_PRIOR = 0.1  # of ε: simulations rarely get a quantity right to a tenth of its spread
# The prior of the rest, over the spread of the log factors. Between Pythia, its retuning and Herwig,
# detector-level jet features differ by this much at fixed particle-level inputs, with or without particles.
_UNLISTED = 0.04
_FULLY_SEEN = 1e-4  # a quantity with no more of its variance left is a function of the features


@dataclass(frozen=True)
class HiddenSource:
    """The varied factors, (events, draws), and what each quantity may do."""

    factors: Array | Factors
    quantities: dict[str, Hidden]


def hidden_source(problem: Problem, response: LinearResponse, nominal: Array, seed: int) -> HiddenSource:
    """Vary `problem.hidden` at fixed features, by as much as the data show or allow."""
    weights = np.abs(problem.weights) * nominal * problem.reweighted
    shares = weights / weights.sum()
    reco = problem.without_particles.reco
    values = np.column_stack(
        [*problem.hidden.values(), np.where(reco.passes[:, None], reco.features, np.nan)]
    )
    unseen = _at_fixed_features(values, shares, response.generator)
    # A hidden quantity may be as wrong as the fit found a typical feature to be.
    logs = np.log(nominal)
    spread = np.sqrt(shares @ (logs - shares @ logs) ** 2)
    widths = np.full(values.shape[1], _UNLISTED * spread + 1e-9)
    widths[: len(problem.hidden)] = max(spread / np.sqrt(len(problem.gen_names)), _LEAST_PRIOR)
    information, score, mistaken = response.probe(unseen)
    covariance = np.linalg.inv(information + np.diag(widths**-2))
    shifts = covariance @ score
    bends = -mistaken  # undoes what the fit made of ε = 1

    count = len(shifts)
    half = linalg.sqrtm(covariance + np.outer(shifts, shifts)).real @ _even_draws(count, seed)
    draws = np.hstack([half, -half])
    # Spectra of the hidden quantities themselves move too.
    factors = moved_factors(
        problem, response, FitChange(bends @ draws), further=lambda rows: 1 + unseen[rows] @ draws
    )

    sizes = np.hypot(shifts, np.sqrt(np.diag(covariance)))
    impacts = np.abs(_moves_of_means(problem, response, bends, shares)) * sizes
    quantities = {
        name: Hidden(
            float(shifts[k]),
            float(np.sqrt(covariance[k, k])),
            float(impacts[:, k].max()),
            problem.gen_names[impacts[:, k].argmax()],
        )
        for k, name in enumerate(problem.hidden)
    }
    return HiddenSource(factors, quantities)


def _even_draws(count: int, seed: int) -> Array:
    """Draws, (count, draws), whose second moments are exactly those of unit Gaussians."""
    draws = max(_DRAWS // 2, count)
    axes = np.linalg.qr(stream(seed, Purpose.HIDDEN).normal(size=(draws, count)))[0]
    return np.asarray(axes.T * np.sqrt(draws - 0.5))  # with their mirror images, a variance of 1


def _at_fixed_features(values: Array, shares: Array, generator: LinearGenerator) -> Array:
    """The residual of each quantity after a regression on ψ, with spread 1 and softened tails."""
    known = np.isfinite(values) & (shares > 0)[:, None]
    values = np.where(known, values, 0.0)
    values = (values - shares @ values / (shares @ known + 1e-300)) * known
    values = 3 * np.arcsinh(values / (3 * np.sqrt(shares @ values**2) + 1e-300))
    roots = generator.tensor(np.sqrt(shares))

    def part(rows: slice) -> Totals:
        psi = generator.design(rows).times(roots[rows])
        wanted = generator.tensor(np.c_[values[rows], np.ones(len(values[rows]))]) * roots[rows, None]
        return Totals(squares=psi.squared(), overlaps=psi.summed(wanted))

    sums = added(by_block(part, len(shares)))
    means = sums["overlaps"][:, -1]
    covariance = sums["squares"] - np.outer(means, means)
    covariance += np.diag(1e-4 * np.diag(covariance) + 1e-9)
    slopes = np.linalg.solve(covariance, sums["overlaps"][:, :-1] - np.outer(means, shares @ values))
    left = values - generator.log_factors(slopes)
    left = (left - shares @ left) * (shares > 0)[:, None]
    variances = shares @ left**2
    return np.asarray(left / np.sqrt(np.where(variances > _FULLY_SEEN, variances, np.inf)))


def _moves_of_means(problem: Problem, response: LinearResponse, changes: Array, shares: Array) -> Array:
    """How far each change of the coefficients moves each named feature's mean, in statistical errors."""
    named = problem.gen[:, : len(problem.encodings[0].names) or None]
    centred = named - shares @ named
    standard = centred / (np.sqrt(shares @ centred**2) + 1e-300)
    generator = response.generator
    weighted = standard * shares[:, None]
    slopes = total(
        lambda rows: generator.design(rows).summed(generator.tensor(weighted[rows])).T, len(shares)
    )
    gain = slopes @ response.gain
    errors = np.sqrt(np.einsum("ij,jk,ik->i", gain, response.covariance, gain) + shares @ shares)
    return np.asarray(slopes @ changes / errors[:, None])
