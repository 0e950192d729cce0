"""The detector-level goodness of fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ran_hep.arrays import Array

_LEAST_FREE = 0.5


@dataclass(frozen=True)
class Goodness:
    """A χ² between the data and the reweighted simulation.

    If `calibrated`, it allows for what the fit absorbed. If not, the p-value is an upper limit.
    """

    chi2: float
    ndf: int
    p_value: float
    calibrated: bool


def _test(chi2: float, ndf: int, calibrated: bool) -> Goodness:
    return Goodness(float(chi2), ndf, float(chdtrc(ndf, chi2)) if ndf else 1.0, calibrated)


def goodness(residual: Array, covariance: Array, probes: int, absorbed: Array | None) -> Goodness:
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
