"""The generator that the polish fits: log g = θ·ψ(z), with fixed basis functions ψ and a prior on θ."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import torch

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.basis.design import Basis, DesignMatrix
from ran_hep.basis.functions import LevelFunctions
from ran_hep.basis.knots import Knots
from ran_hep.basis.networks import Powers
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import Sampler, array, gather, in_threads, tensor, total
from ran_hep.large import spill
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.prior import Kind, Modes, Prior, along_feature, principal_modes, surface
from ran_hep.problem.problem import Problem

_DRAWN = 16_384  # events that give the functions' means and covariance, to about 1%


class LinearGenerator:
    """The particle-level `basis` of one problem, and its `prior`.

    `drawn` holds the features of a weighted draw of events, which stand for the sample in small sums.
    `kept` may be set to a function that finds ψ on a block of events in memory.
    """

    def __init__(
        self,
        problem: Problem,
        scaler: Scaler,
        functions: LevelFunctions | Powers,
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self.functions = functions
        self._problem = problem
        self.kept: Callable[[slice], DesignMatrix | None] = lambda _: None
        self.drawn = spill.pick(problem.gen, Sampler(problem.weights * problem.reweighted).draw(_DRAWN, rng))
        self.basis = Basis.centred_on(scaler, functions, self.drawn, np.full(_DRAWN, 1 / _DRAWN), device)
        self._on_drawn = list(in_threads(lambda rows: self.basis(self.drawn[rows]), blocks(_DRAWN)))
        self._covariance = total(lambda rows: self._on_drawn[rows.start // BLOCK].squared(), _DRAWN) / _DRAWN
        if isinstance(functions, Powers) or scaler.knots is None:
            groups = principal_modes(0, self._covariance, functions.widths)
        else:
            groups = self._modes(functions, scaler.knots)
        self.prior = Prior(list(groups), self._covariance)

    def _modes(self, functions: LevelFunctions, knots: Knots) -> Iterator[Modes]:
        first = 0
        shares = array(self.basis.centre)
        kinds = [""] * (len(knots.values) - len(knots.derived)) + [each.kind for each in knots.derived]
        for values, period, kind in zip(knots.values, knots.periods, kinds, strict=True):
            own = slice(first, first + len(values))
            yield from along_feature(first, values, period, shares[own])
            if kind == "box" and values[0] < 0 < values[-1]:
                # A step at the box's edge. The two splines beside the edge share it by their distances.
                spacing = np.diff(values)[np.searchsorted(values, 0) - 1]
                yield Modes(own, (0.5 + values[:, None] / spacing).clip(0, 1), "step")
            first = own.stop
        grids = functions.blobs.grids
        around_boxes = functions.widths[1] - sum(side**2 for side in grids)
        _, products, embedded = functions.splines.widths
        few = products * constants.EVENTS_PER_FREE_MODE < self._problem.size
        singles: tuple[tuple[int, Kind], ...] = (
            (products, "trend" if few else "local"),
            (embedded, "embedding"),
            (around_boxes, "local"),
        )
        for count, own_kind in singles:
            if count:
                yield Modes(slice(first, first + count), np.eye(count), own_kind)
            first += count
        for side in grids:
            own = slice(first, first + side**2)
            yield surface(own, shares[own].reshape(side, side))
            first = own.stop
        yield from principal_modes(first, self._covariance[first:, first:], functions.hidden.widths)

    def halved(self, rng: np.random.Generator) -> Prior:
        """The prior if only a random half of the hidden units were there. It has as many modes."""
        if isinstance(self.functions, Powers):
            return self.prior
        widths = self.functions.hidden.widths
        first = len(self._covariance) - sum(widths)
        kept = rng.random(sum(widths)) < 0.5
        fewer = principal_modes(first, self._covariance[first:, first:] * np.outer(kept, kept), widths)
        groups = [each for each in self.prior.groups if each.kind != "hidden"]
        for whole, half in zip_longest(self.prior.groups[len(groups) :], fewer):
            if whole:
                shapes = np.hstack([half.shapes if half else 0 * whole.shapes, 0 * whole.shapes])
                groups.append(replace(whole, shapes=shapes[:, : whole.shapes.shape[1]]))
        return Prior(groups, self._covariance)

    def tensor(self, values: Array) -> torch.Tensor:
        """An array on the device of the basis."""
        return tensor(values, self.basis.centre.device)

    def design(self, rows: slice) -> DesignMatrix:
        """ψ on a block of the simulated events."""
        return self.kept(rows) or self.basis(self._problem.gen[rows], self._problem.reweighted[rows])

    def log_factors(self, coefficients: Array) -> Array:
        """θ·ψ of every simulated event, for one θ or for columns of them."""
        theta = self.tensor(coefficients)
        return gather(lambda rows: self.design(rows) @ theta, len(self._problem.weights))

    def drawn_log_factors(self, coefficients: Array) -> Array:
        """θ·ψ of the `drawn` events."""
        theta = self.tensor(coefficients)
        return array(torch.cat([each @ theta for each in self._on_drawn]))

    def nearest(self, log_factors: Array) -> Array:
        """The amplitudes that best give these log factors of the `drawn` events, by ridge regression."""
        wanted = self.tensor(log_factors - log_factors.mean())
        overlap = (
            total(lambda rows: self._on_drawn[rows.start // BLOCK].summed(wanted[rows]), _DRAWN) / _DRAWN
        )
        curvature = self.prior.of_modes(self.prior.of_modes(self._covariance).T)
        curvature += np.diag(1e-6 / self.prior.start)
        # If features take few values, most modes repeat each other, and rounding could make that singular.
        curvature += np.diag(constants.ROUNDING * np.abs(np.diag(curvature)))
        return np.linalg.solve(curvature, self.prior.of_modes(overlap[None])[0])
