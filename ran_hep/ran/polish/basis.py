"""The generator's units on the simulated events, with their prior."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import linalg

from ran_hep.arrays import Array
from ran_hep.ran.compute import Sampler, Tabulated, array, gather, products, tensor, total
from ran_hep.ran.knots import Knots
from ran_hep.ran.networks import Powers
from ran_hep.ran.polish.prior import Modes, Prior, along_feature, principal_modes
from ran_hep.ran.polish.residual import DetectorMeans
from ran_hep.ran.polish.units import LevelUnits

_PRIOR_EVENTS = 16_384


class Basis:
    """Centred units ψ, such that log g = θ·ψ. `rows` is a weighted draw of the events."""

    def __init__(
        self,
        units: LevelUnits | Powers,
        means: DetectorMeans,
        rng: np.random.Generator,
        knots: Knots | None = None,
    ) -> None:
        problem, gen = means.problem, means.inputs.gen
        self.units, self._events = units, len(gen)
        self.rows = Sampler(problem.weights * problem.reweighted).draw(_PRIOR_EVENTS, rng)
        with torch.no_grad():
            sample = units(gen[self.rows])
        self.centre = sample.mean(0)
        sample -= self.centre
        self.values, self._sample = Tabulated(units, gen, self.centre), sample
        (sums,) = total(lambda rows: [products(sample[rows], sample[rows])], _PRIOR_EVENTS)
        self.covariance = sums / _PRIOR_EVENTS
        if isinstance(units, Powers) or knots is None:
            groups = list(principal_modes(0, self.covariance, units.widths))
        else:
            groups = list(self._modes(units, knots))
        self.prior = Prior(groups, self.covariance)

    def _modes(self, units: LevelUnits, knots: Knots) -> Iterator[Modes]:
        first, shares = 0, array(self.centre)
        for values, period in zip(knots.values, knots.periods, strict=True):
            yield from along_feature(first, values, period, shares[first : first + len(values)])
            first += len(values)
        pairs, blobs = units.hats.widths[1], units.widths[1]
        if pairs:
            yield Modes(slice(first, first + pairs), np.eye(pairs), "local")
        if blobs:
            yield Modes(slice(first + pairs, first + pairs + blobs), np.eye(blobs), "local")
        first += pairs + blobs
        yield from principal_modes(first, self.covariance[first:, first:], units.hidden.widths)

    def log_factors(self, amplitudes: Array) -> Array:
        """Every event's log factor for the modes' amplitudes, or for each column of them."""
        coefficients = tensor(self.prior.coefficients(amplitudes), self.centre.device)
        return gather(lambda rows: self.values[rows] @ coefficients, self._events)

    def nearest(self, log_factors: Array) -> Array:
        """Small amplitudes that nearly give these log factors of `rows`."""
        overlap = array(tensor(log_factors - log_factors.mean(), self.centre.device) @ self._sample)
        curvature = self.prior.of_modes(self.prior.of_modes(self.covariance).T)
        curvature += np.diag(1e-6 / self.prior.start)
        return np.asarray(
            linalg.solve(curvature, self.prior.of_modes(overlap[None])[0] / _PRIOR_EVENTS, assume_a="pos")
        )
