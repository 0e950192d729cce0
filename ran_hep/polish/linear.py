"""The polish at one linearisation: minimise |y − B·a|² + Σ a²/v over the amplitudes a.

Equation numbers are those of docs/polish.md. Arguments named y may be one vector, or columns of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ran_hep import constants
from ran_hep.arrays import Array

_MEDIAN_SQUARE = 0.455  # the median of a χ² with one degree of freedom


def whitener(covariance: Array, size: float) -> Array:
    """W, (directions, K), with WᵀW close to the inverse of a `covariance` of `size` effective events, (9).

    Directions that rounding decides are left out. Eigenvalues that the sample cannot measure are raised.
    """
    variance = np.diag(covariance)
    scale = np.where(variance > 1e-10 * variance.max(), variance + 1e-300, np.inf) ** -0.5
    eigenvalues, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    measurable = max(int(size / constants.EVENTS_PER_EIGENVALUE), 4)
    lift = max(constants.ROUNDING, eigenvalues[-measurable] if measurable < len(eigenvalues) else 0.0)
    keep = eigenvalues > constants.ROUNDING / 10
    return np.asarray((axes[:, keep] / np.sqrt(eigenvalues[keep] + lift)).T * scale)


@dataclass(frozen=True)
class LinearFit:
    """The model y = B·a + noise, with noise of unit variance and a ~ N(0, V), (10).

    `design` is B, (directions, modes), and `variances` the diagonal of V. Before it is seen, y has the
    covariance S = 1 + B·V·Bᵀ = L·Lᵀ.
    """

    design: Array
    variances: Array

    def _signal_covariance(self) -> Array:
        scaled = self.design * np.sqrt(self.variances)
        return np.asarray(scaled @ scaled.T)

    @cached_property
    def _cholesky(self) -> Array:
        return np.linalg.cholesky(self._signal_covariance() + np.eye(len(self.design)))

    def residual(self, y: Array) -> Array:
        """S⁻¹y, which equals y − B·a at the best amplitudes."""
        return np.asarray(linalg.cho_solve((self._cholesky, True), y, check_finite=False))

    def amplitudes(self, y: Array) -> Array:
        """The best amplitudes, V·BᵀS⁻¹y, (11)."""
        return np.asarray((self.variances * (self.residual(y).T @ self.design)).T)

    def standardised(self, y: Array) -> Array:
        """L⁻¹y. Its squared length is the minimum of the objective."""
        return np.asarray(linalg.solve_triangular(self._cholesky, y, lower=True, check_finite=False))

    def unresolved(self, amplitudes: Array) -> Array:
        """(1 − R)·a, with the resolution matrix R: the part of true amplitudes that the fit would miss."""
        return np.asarray(amplitudes - self.amplitudes(self.design @ amplitudes))

    def overdispersion(self, y: Array) -> float:
        """The variance of the noise in y, (14). It is given as 1 unless it is clearly more.

        It is measured in the half of the directions that the modes reach least.
        """
        blind = np.linalg.eigh(self._signal_covariance())[1][:, : len(self.design) // 2]
        if blind.shape[1] < constants.FEWEST_BLIND_DIRECTIONS:
            return 1.0
        found = float(np.median(np.square(y @ blind))) / _MEDIAN_SQUARE
        return found if found > 1 + constants.CLEAR_OVERDISPERSION / np.sqrt(blind.shape[1]) else 1.0

    def sketch(self, count: int) -> Array:
        """A random matrix Z, (directions, count), with Z·Zᵀ = S⁻¹ on average."""
        signs = np.random.default_rng(0).choice([-1, 1], (len(self.design), count)) / np.sqrt(count)
        return np.asarray(linalg.solve_triangular(self._cholesky, signs, lower=True, trans=1))
