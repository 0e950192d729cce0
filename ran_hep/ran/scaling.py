"""Bring features of any unit and any tail to the scale that networks learn on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.statistics import weighted_quantiles

_TAIL = 0.002
_THINNEST = 1e-3  # keeps a duplicated feature from being stretched into noise


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(values - mean), axis=0, weights=weights))


@dataclass(frozen=True)
class Scaler:
    """Standardises; with `soften`, also applies 2·asinh(s/2) to the tails and whitens."""

    centre: Array
    scale: Array
    offset: Array
    matrix: Array
    soften: bool

    @classmethod
    def fit(cls, features: Array, weights: Array, *, whiten: bool) -> Scaler:
        """Learn the transformation from weighted rows. Rows of weight 0 are ignored."""
        features, weights = features[weights != 0], np.abs(weights[weights != 0])
        levels = np.array([_TAIL, 1 - _TAIL])
        low, high = np.transpose([weighted_quantiles(x, weights, levels) for x in features.T])
        # Clipping keeps a few outliers from setting the scale; a rare flag needs its full spread.
        centre, scale = _moments(np.clip(features, low, high), weights)
        scale = np.where(high > low, scale, _moments(features, weights)[1])
        scale = np.where(np.ptp(features, axis=0) > 0, scale, np.maximum(np.abs(centre), 1.0))
        width = features.shape[1]
        plain = cls(centre, scale, np.zeros(width), np.eye(width), whiten)
        if not whiten:
            return plain
        soft = plain(features)
        covariance = np.atleast_2d(np.cov(soft.T, aweights=weights, ddof=0))
        variances, axes = np.linalg.eigh(covariance)
        matrix = axes / np.sqrt(np.abs(variances) + _THINNEST) @ axes.T
        return replace(plain, offset=np.average(soft, axis=0, weights=weights), matrix=matrix)

    def __call__(self, features: Array) -> Array:
        """The transformed rows."""
        standard = (features - self.centre) / self.scale
        if self.soften:
            standard = 2 * np.arcsinh(standard / 2)
        return np.asarray((standard - self.offset) @ self.matrix)
