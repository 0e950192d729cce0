"""Bring features of any unit and any tail to the scale that networks learn on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ran_hep.arrays import Array, under
from ran_hep.basis.deep_set import DeepSet
from ran_hep.basis.derived import from_bytes, to_bytes
from ran_hep.basis.knots import Knots
from ran_hep.compute import in_threads
from ran_hep.large.chunks import blocks
from ran_hep.problem.statistics import weighted_quantiles

_ARRAYS = "centre", "scale", "offset", "matrix", "periods"
_TAIL = 0.002
_THINNEST = 1e-3  # keeps a duplicated feature from being stretched into noise


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(values - mean), axis=0, weights=weights))


def _on_circles(features: Array, periods: Array) -> Array:
    """Each angle replaced by its cosine, with the sines at the end."""
    if not periods.any():
        return features
    angles = 2 * np.pi * features[:, periods > 0] / periods[periods > 0]
    unrolled = features.copy()
    unrolled[:, periods > 0] = np.cos(angles)
    return np.hstack([unrolled, np.sin(angles)])


@dataclass(frozen=True)
class Scaler:
    """Standardises; with `soften`, also applies 2·asinh(s/2) to the tails and whitens.

    An angle enters as its cosine and sine. Columns beyond the features are sums over particles, which only
    a `deep_set` takes; its outputs follow the features. With `knots`, each feature's position comes last.
    """

    centre: Array
    scale: Array
    offset: Array
    matrix: Array
    soften: bool
    periods: Array = field(default_factory=lambda: np.zeros(0))
    knots: Knots | None = None
    deep_set: DeepSet | None = None

    @property
    def embedded(self) -> int:
        """How many of the networks' inputs come from the deep set."""
        return self.deep_set.readout.shape[1] if self.deep_set else 0

    @property
    def _features(self) -> int:
        return len(self.centre) - int(np.count_nonzero(self.periods))

    @classmethod
    def fit(
        cls, features: Array, weights: Array, *, whiten: bool, periods: Mapping[int, float] | None = None
    ) -> Scaler:
        """Learn the transformation from weighted rows. Rows of weight 0 are ignored."""
        cycles = np.array([(periods or {}).get(i, 0.0) for i in range(features.shape[1])])
        features = _on_circles(features, cycles)
        features = features[weights != 0]
        weights = np.abs(weights[weights != 0])
        levels = np.array([_TAIL, 1 - _TAIL])
        low, high = np.transpose([*in_threads(lambda x: weighted_quantiles(x, weights, levels), features.T)])
        # Clipping keeps a few outliers from setting the scale; a rare flag needs its full spread.
        centre, scale = _moments(np.clip(features, low, high), weights)
        scale = np.where(high > low, scale, _moments(features, weights)[1])
        scale = np.where(np.ptp(features, axis=0) > 0, scale, np.maximum(np.abs(centre), 1.0))
        width = features.shape[1]
        plain = cls(centre, scale, np.zeros(width), np.eye(width), whiten)
        if not whiten:
            return replace(plain, periods=cycles)
        soft = plain(features)
        covariance = np.atleast_2d(np.cov(soft.T, aweights=weights, ddof=0))
        variances, axes = np.linalg.eigh(covariance)
        matrix = axes / np.sqrt(np.abs(variances) + _THINNEST) @ axes.T
        return replace(plain, offset=np.average(soft, axis=0, weights=weights), matrix=matrix, periods=cycles)

    def __call__(self, features: Array) -> Array:
        """The transformed rows."""
        parts = in_threads(lambda rows: self.transform(features[rows]), blocks(len(features)))
        return np.concatenate(list(parts))

    def standardised(self, features: Array) -> Array:
        """The features before they are whitened."""
        standard = (_on_circles(features[:, : self._features], self.periods) - self.centre) / self.scale
        return np.asarray(2 * np.arcsinh(standard / 2) if self.soften else standard)

    def transform(self, features: Array) -> Array:
        """The transformation of a few thousand rows, on this thread."""
        standard = self.standardised(features)
        parts = [(standard - self.offset) @ self.matrix]
        if self.deep_set:
            parts.append(self.deep_set(standard, features[:, self._features :]))
        if self.knots:
            parts.append(self.knots(features))
        return np.hstack(parts)

    def describe(self) -> dict[str, Array]:
        """The arrays that `restore` takes back."""
        arrays = {key: getattr(self, key) for key in _ARRAYS}
        if self.deep_set:
            arrays |= {
                f"deep_set.{key}": each for key, each in vars(self.deep_set).items() if each is not None
            }
        if self.knots:
            arrays |= {"knots": np.concatenate(self.knots.values), "counts": np.array(self.knots.counts)}
            arrays |= {"derived": to_bytes(self.knots.derived)} if self.knots.derived else {}
        return arrays

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], *, soften: bool) -> Scaler:
        """Rebuild a scaler from `describe`'s output."""
        plain = {key: each for key, each in arrays.items() if key in _ARRAYS}
        learnt = under("deep_set.", arrays)
        knots = None
        if "knots" in arrays:
            derived = from_bytes(arrays["derived"]) if "derived" in arrays else ()
            periods = np.r_[arrays["periods"], [each.period for each in derived]]
            knots = Knots(np.split(arrays["knots"], np.cumsum(arrays["counts"])[:-1]), periods, derived)
        return cls(**plain, soften=soften, knots=knots, deep_set=DeepSet(**learnt) if learnt else None)
