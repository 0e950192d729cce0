"""The polish as a linear problem: minimise |y − B·a|² + Σ a²/v over the amplitudes a."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ran_hep.arrays import Array

_ROUNDING = 1e-5  # below this share of a unit's variance, single precision decides
_EVENTS_A_UNIT = 25
# The median square of a Gaussian, and five times the relative error of one sample of it.
_MEDIAN_SQUARE = 0.455
_CLEARLY = 12.0
_FEWEST_BLIND = 20


def whitener(covariance: Array, size: float) -> Array:
    """A matrix W with WᵀW close to the inverse covariance.

    A sample of `size` events cannot measure many small eigenvalues, so those are lifted.
    """
    variance = np.diag(covariance)
    scale = np.where(variance > 1e-10 * variance.max(), variance + 1e-300, np.inf) ** -0.5
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    measurable = max(int(size / _EVENTS_A_UNIT), 4)
    lift = max(_ROUNDING, variances[-measurable] if measurable < len(variances) else 0.0)
    keep = variances > 0.1 * _ROUNDING
    return np.asarray((axes[:, keep] / np.sqrt(variances[keep] + lift)).T * scale)


@dataclass(frozen=True)
class LinearFit:
    """`signals` is B = W·J, (means, modes), and `variances` holds each mode's prior variance v."""

    signals: Array
    variances: Array

    @cached_property
    def _root(self) -> Array:
        """L with L·Lᵀ = S = 1 + B·diag(v)·Bᵀ, the covariance of y before it is seen."""
        scaled = self.signals * np.sqrt(self.variances)
        return np.linalg.cholesky(scaled @ scaled.T + np.eye(len(scaled)))

    def unexplained(self, observed: Array) -> Array:
        """S⁻¹y: what the best amplitudes leave of y, or of each of its columns."""
        return np.asarray(linalg.cho_solve((self._root, True), observed, check_finite=False))

    def amplitudes(self, observed: Array) -> Array:
        """The best amplitudes, diag(v)·BᵀS⁻¹y."""
        return np.asarray((self.variances * (self.unexplained(observed).T @ self.signals)).T)

    def unseen(self, amplitudes: Array) -> Array:
        """The part of some true amplitudes that the fit would not give back."""
        return np.asarray(amplitudes - self.amplitudes(self.signals @ amplitudes))

    def scatter(self, observed: Array) -> float:
        """The variance of y's noise, which should be 1. It is given as 1 unless it is clearly more.

        It is measured along the half of the directions that the modes reach least.
        """
        scaled = self.signals * np.sqrt(self.variances)
        blind = np.linalg.eigh(scaled @ scaled.T)[1][:, : len(scaled) // 2]
        if blind.shape[1] < _FEWEST_BLIND:
            return 1.0
        found = float(np.median(np.square(observed @ blind))) / _MEDIAN_SQUARE
        return found if found > 1 + _CLEARLY / np.sqrt(blind.shape[1]) else 1.0

    def sketch(self, count: int) -> Array:
        """A few random columns K, with K·Kᵀ = S⁻¹ on average."""
        signs = np.random.default_rng(0).choice([-1, 1], (len(self.signals), count)) / np.sqrt(count)
        return np.asarray(linalg.solve_triangular(self._root, signs, lower=True, trans=1))

    def leftover(self, observed: Array) -> Array:
        """L⁻¹y, whose square is the minimum of the objective."""
        return np.asarray(linalg.solve_triangular(self._root, observed, lower=True, check_finite=False))
