"""The generator's units on the simulated events, with their prior."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import torch
from scipy import linalg

from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelUnits
from ran_hep.basis.knots import Knots
from ran_hep.basis.networks import Powers
from ran_hep.basis.scaling import Scaler
from ran_hep.basis.values import Level, Values, from_log
from ran_hep.compute import Sampler, array, gather, in_threads, tensor, total
from ran_hep.large import spill
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.prior import Modes, Prior, along_feature, principal_modes
from ran_hep.polish.shard import State
from ran_hep.problem.problem import Problem

_PRIOR_EVENTS = 16_384


class Basis:
    """Centred units ψ, such that log g = θ·ψ. `rows` is a weighted draw of the events."""

    def __init__(
        self,
        problem: Problem,
        scaler: Scaler,
        units: LevelUnits | Powers,
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self.units = units
        self._problem = problem
        knots = scaler.knots
        self.rows = Sampler(problem.weights * problem.reweighted).draw(_PRIOR_EVENTS, rng)
        drawn = spill.pick(problem.gen, self.rows)
        self.level = Level.centred_on(scaler, units, drawn, np.full(len(drawn), 1 / len(drawn)), device)
        self._sample = list(in_threads(lambda rows: self.level(drawn[rows]), blocks(len(drawn))))
        (sums,) = total(lambda rows: [self._sample[rows.start // BLOCK].squared()], _PRIOR_EVENTS)
        self.covariance = sums / _PRIOR_EVENTS
        if isinstance(units, Powers) or knots is None:
            groups = list(principal_modes(0, self.covariance, units.widths))
        else:
            groups = list(self._modes(units, knots))
        self.prior = Prior(groups, self.covariance)

    def _modes(self, units: LevelUnits, knots: Knots) -> Iterator[Modes]:
        first = 0
        shares = array(self.level.centre)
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
        first = len(self.covariance) - sum(widths)
        kept = rng.random(sum(widths)) < 0.5
        fewer = principal_modes(first, self.covariance[first:, first:] * np.outer(kept, kept), widths)
        groups = [each for each in self.prior.groups if each.kind != "hidden"]
        for whole, half in zip_longest(self.prior.groups[len(groups) :], fewer):
            if whole:
                shapes = np.hstack([half.shapes if half else 0 * whole.shapes, 0 * whole.shapes])
                groups.append(replace(whole, shapes=shapes[:, : whole.shapes.shape[1]]))
        return Prior(groups, self.covariance)

    def tensor(self, values: Array) -> torch.Tensor:
        """An array on the units' device."""
        return tensor(values, self.level.centre.device)

    def values(self, rows: slice) -> Values:
        """The units of a few thousand simulated events."""
        return self.level(self._problem.gen[rows], self._problem.reweighted[rows])

    def log_factors(self, coefficients: Array) -> Array:
        """Every event's log factor for the units' coefficients, or for each column of them."""
        theta = self.tensor(coefficients)
        return gather(lambda rows: self.values(rows) @ theta, len(self._problem.weights))

    def drawn_factors(self, state: State) -> Array:
        """The factors of `rows`."""
        theta = self.tensor(np.asarray(state.coefficients))
        return state.constant * from_log(array(torch.cat([each @ theta for each in self._sample])))

    def nearest(self, log_factors: Array) -> Array:
        """Small amplitudes that nearly give these log factors of `rows`."""
        wanted = self.tensor(log_factors - log_factors.mean())
        (overlap,) = total(
            lambda rows: [self._sample[rows.start // BLOCK].summed(wanted[rows])], _PRIOR_EVENTS
        )
        curvature = self.prior.of_modes(self.prior.of_modes(self.covariance).T)
        curvature += np.diag(1e-6 / self.prior.start)
        return np.asarray(
            linalg.solve(curvature, self.prior.of_modes(overlap[None])[0] / _PRIOR_EVENTS, assume_a="pos")
        )
