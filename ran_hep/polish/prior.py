"""The prior of the log factor: a sum of modes with independent Gaussian amplitudes.

    θ = M·a,    aₖ ~ N(0, vₖ),    vₖ = floorₖ + shared by its group + its own                   (4)

A mode is a column of M: a fixed combination of basis functions. A group is, for example, the bumps of one
size along one feature. The data choose the last two terms by empirical Bayes, so a bump in one feature
loosens the prior there and nowhere else. Equation numbers are those of docs/polish.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ran_hep import constants
from ran_hep.arrays import Array
from ran_hep.polish.linear import LinearFit

Kind = Literal["trend", "local", "step", "surface", "hidden", "embedding"]


@dataclass(frozen=True)
class Modes:
    """A group of modes. Each column of `shapes` holds one mode's coefficients of some basis `functions`."""

    functions: slice
    shapes: Array
    kind: Kind


def along_feature(first: int, knots: Array, period: float, shares: Array) -> Iterator[Modes]:
    """The modes of one feature's splines, which start at the basis function `first`.

    First come the trends: a slope and a width, or an angle's first two harmonics. Then come the single
    splines, and Gaussian bumps over 2, 4, 8, ... knots. `shares` is the weight under each spline.
    """
    count = len(knots)
    functions = slice(first, first + count)
    if count < 2:
        return
    if period:
        angles = np.outer(2 * np.pi * knots / period, np.arange(1, 3))
        trends = np.hstack([np.cos(angles), np.sin(angles)])
    else:
        softened = 8 * np.arcsinh(_standardised(knots[:, None], shares) / 8)
        slope = _standardised(softened.clip(-constants.TREND_REACH, constants.TREND_REACH), shares)
        width = slope**2 - slope * (shares @ slope**3)  # orthogonal to the slope
        trends = np.hstack([slope, _standardised(width, shares)][: count - 1])
    yield Modes(functions, trends, "trend")
    yield Modes(functions, np.eye(count), "local")
    spacing = 2.0
    while spacing <= count / 2.5:
        centres = np.linspace(0, count - (not period), round(count / spacing) + 1)[: -1 if period else None]
        offsets = np.abs(np.arange(count)[:, None] - centres)
        offsets = np.minimum(offsets, count - offsets) if period else offsets
        # At a width of 0.6 spacings, equal amplitudes add up to a function that is flat within 0.2%.
        yield Modes(functions, np.exp(-0.5 * (offsets / (0.6 * spacing)) ** 2), "local")
        spacing *= 2


def surface(functions: slice, means: Array) -> Modes:
    """The modes of a grid of Gaussians with these `means`, (side, side).

    Each is a product of two centred bumps, so that it leaves the spectra of the two features nearly alone.
    """
    first, second = (np.eye(len(means)) - means.sum(axis) / means.sum() for axis in (1, 0))
    return Modes(functions, np.kron(first, second), "surface")


def _standardised(values: Array, shares: Array) -> Array:
    centred = values - shares @ values
    return np.asarray(centred / np.sqrt(shares @ centred**2 + 1e-12 * np.square(centred).max() + 1e-300))


def principal_modes(first: int, covariance: Array, widths: list[int]) -> Iterator[Modes]:
    """The principal axes of layers of hidden units, from the smooth to the rough.

    The layers have `widths` units and start at the basis function `first`. Each layer counts alike, and an
    axis gets a share of the prior in proportion to the root of its eigenvalue.
    """
    layer = np.repeat(np.arange(len(widths)), widths)
    scale = 1 / np.sqrt(np.bincount(layer, np.diag(covariance))[layer] + 1e-12)
    eigenvalues, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    keep = np.flatnonzero(eigenvalues > constants.ROUNDING / 100)[::-1]
    spreads = np.sqrt(eigenvalues[keep])
    shapes = scale[:, None] * axes[:, keep] / np.sqrt(spreads * spreads.sum())
    for part in np.split(shapes, constants.HIDDEN_GROUPS, axis=1):
        if part.size:
            yield Modes(slice(first, first + len(layer)), part, "hidden")


@dataclass(frozen=True)
class Variances:
    """The three terms of each mode's prior variance, each (modes,)."""

    floor: Array
    shared: Array
    own: Array

    @property
    def total(self) -> Array:
        """The variance v of each mode."""
        return np.asarray(self.floor + self.shared + self.own + 1e-14)


class Prior:
    """The matrix M of all modes, for basis functions with this `covariance` over the simulated events."""

    def __init__(self, groups: list[Modes], covariance: Array) -> None:
        self.groups = groups
        self._functions = len(covariance)
        sizes = [each.shapes.shape[1] for each in groups]
        self._ends = np.cumsum(sizes)[:-1]
        self._group = np.repeat(np.arange(len(groups)), sizes)
        self._kinds = np.repeat([each.kind for each in groups], sizes)
        self.start = np.array([constants.START_VARIANCE[kind] for kind in self._kinds])
        # The variance over the events of each mode at amplitude 1.
        self.spreads = np.concatenate(
            [np.einsum("ij,ij->j", g.shapes, covariance[g.functions, g.functions] @ g.shapes) for g in groups]
        )

    def of_modes(self, matrix: Array) -> Array:
        """`matrix`·M: from (rows, basis functions) to (rows, modes)."""
        return np.hstack([matrix[:, each.functions] @ each.shapes for each in self.groups])

    def coefficients(self, amplitudes: Array) -> Array:
        """θ = M·a, for one vector of amplitudes or for columns of them."""
        total = np.zeros((self._functions, *amplitudes.shape[1:]))
        for each, own in zip(self.groups, np.split(amplitudes, self._ends), strict=True):
            total[each.functions] += each.shapes @ own
        return total

    def fixed(self, ridge: float) -> Variances:
        """Variances in the proportions of `start` under which the log factor has the variance 1/`ridge`."""
        return Variances(
            0 * self.start, self.start / (ridge * self.start @ self.spreads + 1e-30), 0 * self.start
        )

    def fitted(
        self, design: Array, y: Array, size: float, earlier: Variances | None, overdispersion: float
    ) -> tuple[Variances, float]:
        """The variances and the overdispersion that suit y = B·a + noise, going on from `earlier` ones.

        Repeated events or a wrong response leave more noise than C says. The prior would loosen until it
        had fitted that noise, so C is scaled up instead, (14).
        """

        def search(start: Variances | None, scale: float) -> Variances:
            scaled = design / np.sqrt(scale)
            variances = start or self._first_guess(scaled, size / scale)
            for _ in range(constants.EVIDENCE_UPDATES // (2 if start else 1)):
                variances = self.updated(variances, scaled, y / np.sqrt(scale))
            return variances

        variances = search(earlier, overdispersion)
        found = LinearFit(design, variances.total).overdispersion(y)
        return variances if found == overdispersion else search(None, found), found

    def _first_guess(self, design: Array, size: float) -> Variances:
        """The floors, and where the search for the other two terms starts.

        A floor keeps a signal as large as its statistical error from being shrunk away. It fades for
        structure that is finer than the detector resolves.
        """
        statistical = 1 / (size * self.spreads + 1.0)  # the amplitude's variance behind a perfect detector
        resolved = np.minimum(np.square(design).sum(0) * statistical, 1.0)
        floor = np.array([constants.FLOOR[kind] for kind in self._kinds]) * statistical
        floor *= np.where(np.isin(self._kinds, ["trend", "step"]), 1.0, resolved**constants.FLOOR_FADING)
        own = constants.OWN_START * statistical * (self._kinds != "hidden")
        return Variances(
            floor.clip(max=constants.LARGEST_FLOOR), self.start, own.clip(max=constants.LARGEST_FLOOR)
        )

    def updated(self, variances: Variances, design: Array, y: Array) -> Variances:
        """One update of the variances, (13): each is scaled by (BᵀS⁻¹y)² over its expectation BᵀS⁻¹B.

        For the shared terms this is MacKay's step towards the maximum of the evidence, (12). A mode's own
        term is penalised, so that it ends at 0 unless the mode stands out.
        """
        solved = LinearFit(design, variances.total).standardised(np.c_[y, design])
        seen = np.square(solved[:, 0] @ solved[:, 1:])
        expected = np.square(solved[:, 1:]).sum(0)
        above, below = (
            np.bincount(self._group, variances.shared * each) + 1e-12 for each in (seen, expected)
        )
        least, most = constants.UPDATE_RANGE
        shared = variances.shared * (above / below).clip(least, most)[self._group]
        penalty = 1 + (constants.STANDS_OUT - 1) * (1 - variances.own * expected)
        own = variances.own * np.minimum(seen / (penalty * expected + 1e-300), most)
        return Variances(
            variances.floor, *(each.clip(max=constants.LARGEST_VARIANCE) for each in (shared, own))
        )
