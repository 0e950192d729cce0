"""The strengths of nuisance parameters, with the weights profiled out."""

from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.polish.linear import LinearFit
from ran_hep.polish.shard import State
from ran_hep.polish.sharded import DetectorMeans

# The prior is a wish for smooth weights, not knowledge, so it must not be what fixes a strength.
_LOOSER = 100.0
_SIGNIFICANCE = 4.0


@dataclass(frozen=True)
class Strengths:
    """All fitted nuisance parameters, their covariance, and how each moves the means."""

    values: Array
    covariance: Array
    constrained: Array
    slopes: Array
    follows: Array  # their change for a change of the residual, (nuisances, means)


def fit_strengths(
    means: DetectorMeans, state: State, linear: LinearFit, white: Array, observed: Array
) -> Strengths:
    """Minimise the polish's objective, plus Gaussian priors, in the strengths."""
    precision = np.array([each.prior**-2.0 for each in means.problem.nuisances.values()])
    looser = replace(linear, variances=linear.variances * _LOOSER)
    metric = looser.leftover(white).T
    slopes, slope_noise, cross_noise = means.nuisance_slopes(state, metric)
    measured = metric.T @ slopes
    raw = measured.T @ measured
    # Noise in the two simulated responses looks like a difference that the data could measure.
    information = raw - slope_noise
    score = measured.T @ looser.leftover(observed) + cross_noise + information @ state.strengths
    directions = max(np.square(looser.leftover(np.eye(len(white)))).sum(), 1.0)
    doubt = _SIGNIFICANCE * np.diag(slope_noise) * np.sqrt(2 / directions)
    known = np.diag(information) > doubt
    both = np.outer(known, known)
    eigenvalues, axes = np.linalg.eigh(information * both)
    inverse = np.linalg.inv((axes * eigenvalues.clip(min=0)) @ axes.T + np.diag(precision))
    covariance = inverse + inverse @ (slope_noise * both) @ inverse
    constrained = known & (np.diag(covariance) * precision < 0.8**2)
    follows = inverse @ (looser.unexplained(white @ slopes) * known).T @ white
    return Strengths(inverse @ (score * known), covariance, constrained, slopes, follows)
