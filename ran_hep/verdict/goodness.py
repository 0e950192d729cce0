"""The detector-level goodness of fit."""

import numpy as np
import torch
from scipy.special import chdtrc

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Goodness
from ran_hep.ran.compute import stream
from ran_hep.ran.fit import Fit
from ran_hep.ran.game import Inputs
from ran_hep.ran.polish.probes import Probes
from ran_hep.ran.polish.residual import DetectorMeans
from ran_hep.ran.scaling import Scaler

_LEAST_FREE = 0.5


def _test(chi2: float, ndf: int, calibrated: bool) -> Goodness:
    return Goodness(float(chi2), ndf, float(chdtrc(ndf, chi2)) if ndf else 1.0, calibrated)


def goodness(problem: Problem, fit: Fit) -> Goodness:
    """The χ² of a fit by any method. Only the RAN's polish knows how much it absorbed."""
    minimum = fit.minimum
    if minimum is None or not fit.probes:
        reco = Scaler.fit(problem.reco.features, problem.reco.selected_weights, whiten=True)
        inputs = Inputs.of(problem, fit.model.scaler, reco, torch.device("cpu"))
        probes = Probes(problem, inputs, reco, stream(0))
        means = DetectorMeans(problem, inputs, probes)
        state = means.state(fit.factors)
        return _chi2(means.residual(state), means.covariance(state), probes.width, None)
    absorbed = minimum.linear.jacobian @ minimum.response
    if fitted := minimum.strengths:
        # A fitted strength follows the data too.
        leftover = minimum.linear.leftover_root(minimum.ridge)
        slopes = fitted.slopes[:, fitted.constrained]
        follows = slopes @ np.linalg.pinv(leftover.T @ slopes) @ leftover.T
        absorbed = follows + absorbed @ (np.eye(len(follows)) - follows)
    return _chi2(minimum.residual, minimum.full_covariance(), fit.probes, absorbed)


def _chi2(residual: Array, covariance: Array, probes: int, absorbed: Array | None) -> Goodness:
    """Test the last `probes` entries of the residual.

    `absorbed` is the matrix by which the fit follows a fluctuation of the residual. Directions that
    it mostly follows say little, so the calibrated test uses the others, with their reduced variance.
    The plain test on all directions stands in where it is stricter: it catches a fit that stopped short.
    """
    own = covariance[-probes:, -probes:]
    variances, axes = np.linalg.eigh(own)
    keep = variances > max(1e-6 * variances.max(), 1e-20)
    white = (axes[:, keep] / np.sqrt(variances[keep])).T
    pulls = white @ residual[-probes:]
    plain = _test(pulls @ pulls, len(pulls), False)
    if absorbed is None:
        return plain
    left = white @ (np.eye(len(residual)) - absorbed)[-probes:]
    remaining, directions = np.linalg.eigh(left @ covariance @ left.T)
    free = remaining > _LEAST_FREE
    chi2 = np.sum(np.square(directions[:, free].T @ pulls) / remaining[free])
    calibrated = _test(chi2, int(free.sum()), True)
    return plain if plain.p_value < min(calibrated.p_value, 0.01) or not free.any() else calibrated
