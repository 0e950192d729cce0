"""The polish as a linear problem: minimise |W(b - Jθ)|² + λ·θᵀΠ⁻¹θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ran_hep.arrays import Array

_ROUNDING = 1e-5  # below this share of a unit's variance, single precision decides
_EVENTS_A_UNIT = 25


def prior_root(covariance: Array, widths: list[int]) -> Array:
    """A matrix T with Π = T·Tᵀ, for units of this covariance in groups of these widths.

    Each group gets the same total variance. A principal axis of variance v then gets a prior
    variance in proportion to √v, and they sum to 1: the log factor has a prior variance of 1/λ,
    with most of it in the smooth directions.
    """
    group = np.repeat(np.arange(len(widths)), widths)
    scale = 1 / np.sqrt(np.bincount(group, np.diag(covariance))[group] + 1e-12)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    keep = variances > 1e-8
    spreads = np.sqrt(variances[keep])
    return np.asarray(scale[:, None] * axes[:, keep] / np.sqrt(spreads * spreads.sum()))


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
    """A Jacobian J, a whitener W and a prior root T."""

    jacobian: Array
    whitener: Array
    prior: Array

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(self.whitener @ self.jacobian @ self.prior, full_matrices=False)
        return left, values, right

    def gain(self, ridge: float) -> Array:
        """The matrix that takes b to the solution, in the prior's coordinates (θ = T·solution)."""
        left, values, right = self._svd
        return np.asarray((right.T * (values / (values**2 + ridge))) @ left.T @ self.whitener)

    def inverse_curvature(self, ridge: float) -> Array:
        """The inverse of the objective's curvature: the change of θ for a change of JᵀWᵀW(b − Jθ)."""
        _, values, right = self._svd
        resisted = (right.T * (values**2 / (values**2 + ridge))) @ right
        return np.asarray(self.prior @ (np.eye(len(resisted)) - resisted) @ self.prior.T / ridge)

    def leftover_root(self, ridge: float) -> Array:
        """A matrix R such that |Rᵀb|² is the minimum of the objective."""
        left, values, _ = self._svd
        absorbed = 1 - np.sqrt(ridge / (values**2 + ridge))
        return np.asarray((self.whitener - (left * absorbed) @ left.T @ self.whitener).T)

    def likeliest_ridge(self, observed: Array, lowest: float, highest: float) -> float:
        """The λ between two limits under which b is most probable."""
        left, values, _ = self._svd
        ridges = np.geomspace(lowest, highest, 60)
        variances = 1 + values**2 / ridges[:, None]
        pulls = left.T @ (self.whitener @ observed)
        return float(ridges[(pulls**2 / variances + np.log(variances)).sum(1).argmin()])
