"""The generator's units on the simulated events, with their prior."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from scipy import linalg

from ran_hep.arrays import Array
from ran_hep.ran.compute import Sampler, array, gather, tensor, total
from ran_hep.ran.knots import Knots
from ran_hep.ran.networks import Powers
from ran_hep.ran.polish.prior import Modes, Prior, along_feature, principal_modes
from ran_hep.ran.polish.residual import DetectorMeans
from ran_hep.ran.polish.table import Table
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
        drawn = gen[self.rows]
        self.centre = tensor(total(lambda rows: [units(drawn[rows]).sum(0)], _PRIOR_EVENTS)[0], gen.device)
        self.centre /= _PRIOR_EVENTS
        self.values, self._sample = Table(units, gen, self.centre), Table(units, drawn, self.centre)
        (sums,) = total(lambda rows: [self._sample.values(rows).squared()], _PRIOR_EVENTS)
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

    def halved(self, rng: np.random.Generator) -> Prior:
        """The prior if only a random half of the hidden units were there. It has as many modes."""
        if isinstance(self.units, Powers):
            return self.prior
        widths = self.units.hidden.widths
        first, kept = len(self.covariance) - sum(widths), rng.random(sum(widths)) < 0.5
        fewer = principal_modes(first, self.covariance[first:, first:] * np.outer(kept, kept), widths)
        groups = [each for each in self.prior.groups if each.kind != "hidden"]
        for whole, half in zip_longest(self.prior.groups[len(groups) :], fewer):
            if whole:
                shapes = np.hstack([half.shapes if half else 0 * whole.shapes, 0 * whole.shapes])
                groups.append(replace(whole, shapes=shapes[:, : whole.shapes.shape[1]]))
        return Prior(groups, self.covariance)

    def log_factors(self, coefficients: Array) -> Array:
        """Every event's log factor for the units' coefficients, or for each column of them."""
        theta = tensor(coefficients, self.centre.device)
        return gather(lambda rows: self.values[rows] @ theta, self._events)

    def nearest(self, log_factors: Array) -> Array:
        """Small amplitudes that nearly give these log factors of `rows`."""
        wanted = tensor(log_factors - log_factors.mean(), self.centre.device)
        (overlap,) = total(lambda rows: [wanted[rows] @ self._sample[rows]], _PRIOR_EVENTS)
        self._sample.forget()
        curvature = self.prior.of_modes(self.prior.of_modes(self.covariance).T)
        curvature += np.diag(1e-6 / self.prior.start)
        return np.asarray(
            linalg.solve(curvature, self.prior.of_modes(overlap[None])[0] / _PRIOR_EVENTS, assume_a="pos")
        )
