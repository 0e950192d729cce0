"""The strengths ν of nuisance parameters, with the amplitudes profiled out: (15) in docs/polish.md."""

from dataclasses import dataclass, replace

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.polish.linear import LinearFit
from ran_hep.polish.moments import Moments, State


@dataclass(frozen=True)
class Strengths:
    """The fitted `values` of ν, their `covariance`, and whether the data have `constrained` each.

    `slopes` is D = ∂μ/∂ν, (K, nuisances), and `gain` is ∂ν/∂r, (nuisances, K).
    """

    values: Array
    covariance: Array
    constrained: Array
    slopes: Array
    gain: Array


def fit_strengths(
    moments: Moments, state: State, widths: Array, linear: LinearFit, whitener: Array, y: Array
) -> Strengths:
    """Minimise |L⁻¹(y − W·D·δν)|² + Σ ν²/width² over ν, starting from that of `state`.

    The nominal and the varied response are finite samples, and the noise in their difference looks like
    something that the data could measure. Its expected size is subtracted from the information and from
    the score. A strength whose information does not stand out from that noise is left to its prior.
    """
    looser = replace(linear, variances=linear.variances * constants.LOOSER_PRIOR)
    root = looser.standardised(whitener).T
    slopes, slope_noise, cross_noise = moments.nuisance_slopes(state, root)
    measured = root.T @ slopes
    information = measured.T @ measured - slope_noise
    score = measured.T @ looser.standardised(y) + cross_noise + information @ state.strengths

    # The noise is a χ² with tr S⁻¹ degrees of freedom, so its relative error is √(2/tr S⁻¹).
    freedom = max(np.square(looser.standardised(np.eye(len(whitener)))).sum(), 1.0)
    noise_error = np.diag(slope_noise) * np.sqrt(2 / freedom)
    known = np.diag(information) > constants.INFORMATION_SIGNIFICANCE * noise_error
    both = np.outer(known, known)
    eigenvalues, axes = np.linalg.eigh(information * both)
    inverse = np.linalg.inv((axes * eigenvalues.clip(min=0)) @ axes.T + np.diag(widths**-2.0))
    covariance = inverse + inverse @ (slope_noise * both) @ inverse
    constrained = known & (np.sqrt(np.diag(covariance)) < constants.CONSTRAINED_BELOW * widths)
    gain = inverse @ (looser.residual(whitener @ slopes) * known).T @ whitener
    return Strengths(inverse @ (score * known), covariance, constrained, slopes, gain)
