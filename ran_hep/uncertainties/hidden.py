"""The uncertainty from particle-level quantities that the response depends on and no network sees.

Let u be what is left of such a quantity at fixed features, with spread 1. If nature differs from the
simulation by a further factor 1 + ε·u, the features' spectra stay, but the detector level moves, and
the fit bends the features to follow it. The detector-level data say something of ε, and its posterior
gives the draws.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from torch import Tensor

from ran_hep.arrays import Array
from ran_hep.compute import stream, total
from ran_hep.polish.solver import Minimum
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Hidden
from ran_hep.uncertainties.moved import moved_factors

_HIDDEN = 14
_DRAWS = 20
_LEAST_PRIOR = 0.1  # of ε: simulations rarely get a quantity right to a tenth of its spread
_FULLY_SEEN = 1e-4  # a quantity with no more of its variance left is a function of the features


@dataclass(frozen=True)
class HiddenSource:
    """The varied factors, (events, draws), and what each quantity may do."""

    factors: Array
    quantities: dict[str, Hidden]


def hidden_source(problem: Problem, minimum: Minimum, nominal: Array, seed: int) -> HiddenSource:
    """Vary `problem.hidden` at fixed features, by as much as the data show or allow."""
    linear, prior = minimum.linear, minimum.basis.prior
    weights = np.abs(problem.weights) * nominal * problem.reweighted
    shares = weights / weights.sum()
    unseen = _at_fixed_features(np.column_stack(list(problem.hidden.values())), shares, minimum)
    slopes = minimum.means.slopes(minimum.state, unseen)
    # A hidden quantity may be as wrong as the fit found a typical feature to be.
    logs = np.log(nominal)
    width = max(np.sqrt(shares @ (logs - shares @ logs) ** 2 / problem.gen.shape[1]), _LEAST_PRIOR)
    measured = linear.leftover(minimum.white @ slopes)
    covariance = np.linalg.inv(measured.T @ measured + np.eye(unseen.shape[1]) / width**2)
    shifts = covariance @ measured.T @ linear.leftover(minimum.observed)
    bends = -prior.coefficients(minimum.response(slopes)[0])  # undoes what the fit made of ε = 1

    count = len(shifts)
    half = linalg.sqrtm(covariance + np.outer(shifts, shifts)).real @ _even_draws(count, seed)
    draws = np.hstack([half, -half])
    # Spectra of the hidden quantities themselves move too.
    factors = moved_factors(problem, minimum, bends @ draws, further=lambda rows: 1 + unseen[rows] @ draws)

    sizes = np.hypot(shifts, np.sqrt(np.diag(covariance)))
    impacts = np.abs(_moves_of_means(problem, minimum, bends, shares)) * sizes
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
    axes = np.linalg.qr(stream(seed, _HIDDEN).normal(size=(draws, count)))[0]
    return np.asarray(axes.T * np.sqrt(draws - 0.5))  # with their mirror images, a variance of 1


def _at_fixed_features(values: Array, shares: Array, minimum: Minimum) -> Array:
    """What the generator's units cannot predict of each quantity, with spread 1 and tamed tails."""
    basis = minimum.basis
    known = np.isfinite(values) & (shares > 0)[:, None]
    values = np.where(known, values, 0.0)
    values = (values - shares @ values / (shares @ known + 1e-300)) * known
    values = 3 * np.arcsinh(values / (3 * np.sqrt(shares @ values**2) + 1e-300))
    roots = basis.tensor(np.sqrt(shares))

    def part(rows: slice) -> list[Tensor]:
        units = basis.values(rows).times(roots[rows])
        wanted = basis.tensor(np.c_[values[rows], np.ones(len(values[rows]))]) * roots[rows, None]
        return [units.squared(), units.summed(wanted)]

    squares, overlaps = total(part, len(shares))
    means = overlaps[:, -1]
    covariance = squares - np.outer(means, means)
    covariance += np.diag(1e-4 * np.diag(covariance) + 1e-9)
    slopes = np.linalg.solve(covariance, overlaps[:, :-1] - np.outer(means, shares @ values))
    left = values - basis.log_factors(slopes)
    left = (left - shares @ left) * (shares > 0)[:, None]
    variances = shares @ left**2
    return np.asarray(left / np.sqrt(np.where(variances > _FULLY_SEEN, variances, np.inf)))


def _moves_of_means(problem: Problem, minimum: Minimum, changes: Array, shares: Array) -> Array:
    """How far each change of the coefficients moves each named feature's mean, in statistical errors."""
    named = problem.gen[:, : len(problem.encodings[0].names) or None]
    centred = named - shares @ named
    standard = centred / (np.sqrt(shares @ centred**2) + 1e-300)
    basis = minimum.basis
    weighted = standard * shares[:, None]
    (slopes,) = total(lambda rows: [basis.values(rows).summed(basis.tensor(weighted[rows])).T], len(shares))
    gain = slopes @ minimum.basis.prior.coefficients(minimum.response(np.eye(len(minimum.covariance)))[0])
    errors = np.sqrt(np.einsum("ij,jk,ik->i", gain, minimum.covariance, gain) + shares @ shares)
    return np.asarray(slopes @ changes / errors[:, None])
