"""The prior of the log factor: a sum of modes with independent Gaussian amplitudes.

    log g(z) = Σ aₖ·mₖ(z),    aₖ ~ N(0, vₖ),    vₖ = floorₖ + shared by its group + its own

A group is the bumps of one size along one feature, or the modes of the hidden units. The data choose
the last two terms, so a bump in one feature loosens the prior there, and nowhere else.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ran_hep.arrays import Array
from ran_hep.polish.linear import LinearFit

Kind = Literal["trend", "local", "hidden"]
_START = {
    "trend": 0.1**2,
    "local": 0.02**2,
    "hidden": 0.1**2,
}  # where the search for a group's variance begins
_FLOOR = {"trend": 10.0, "local": 1.0, "hidden": 1.0}  # in statistical variances
_OWN_START = 0.3  # likewise
_LARGEST_FLOOR, _LARGEST = 0.5**2, 5.0**2
_STANDS_OUT = 2.5  # a mode keeps a variance of its own if the data pull on it by √2.5 errors


@dataclass(frozen=True)
class Modes:
    """Some modes that share a variance. `shapes`, (units, modes), holds the coefficients of `units`."""

    units: slice
    shapes: Array
    kind: Kind


def along_feature(first: int, knots: Array, period: float, shares: Array) -> Iterator[Modes]:
    """A slope and a width, or an angle's first harmonics; then bumps of every size, by factors of two."""
    count = len(knots)
    units = slice(first, first + len(knots))
    if count < 2:
        return
    if period:
        angles = np.outer(2 * np.pi * knots / period, np.arange(1, 3))
        smooth = np.hstack([np.cos(angles), np.sin(angles)])
    else:
        standard = _standardised(knots[:, None], shares)
        standard = _standardised(8 * np.arcsinh(standard / 8).clip(-0.7, 0.7), shares)
        square = standard**2 - standard * (shares @ standard**3)
        smooth = np.hstack([standard, _standardised(square, shares)][: count - 1])
    yield Modes(units, smooth, "trend")
    places = np.arange(count)
    spacing = 2.0
    yield Modes(units, np.eye(count), "local")
    while spacing <= count / 2.5:
        centres = np.linspace(0, count - (not period), round(count / spacing) + 1)[: -1 if period else None]
        offsets = np.abs(places[:, None] - centres)
        offsets = np.minimum(offsets, count - offsets) if period else offsets
        yield Modes(units, np.exp(-0.5 * (offsets / (0.6 * spacing)) ** 2), "local")
        spacing *= 2


def _standardised(values: Array, shares: Array) -> Array:
    centred = values - shares @ values
    return np.asarray(centred / np.sqrt(shares @ centred**2 + 1e-12 * np.square(centred).max() + 1e-300))


def principal_modes(first: int, covariance: Array, widths: list[int]) -> Iterator[Modes]:
    """The principal axes of some layers of units, from the smooth to the rough.

    Each layer counts alike, and an axis of variance v gets a share of the prior in proportion to √v.
    """
    layer = np.repeat(np.arange(len(widths)), widths)
    scale = 1 / np.sqrt(np.bincount(layer, np.diag(covariance))[layer] + 1e-12)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    keep = np.flatnonzero(variances > 1e-7)[::-1]
    spreads = np.sqrt(variances[keep])
    shapes = scale[:, None] * axes[:, keep] / np.sqrt(spreads * spreads.sum())
    for part in np.split(shapes, [12, 60], axis=1):
        if part.size:
            yield Modes(slice(first, first + len(layer)), part, "hidden")


@dataclass(frozen=True)
class Variances:
    """The three terms of each mode's prior variance."""

    floor: Array
    shared: Array
    own: Array

    @property
    def total(self) -> Array:
        """Their sum."""
        return np.asarray(self.floor + self.shared + self.own + 1e-14)


class Prior:
    """All modes of a generator, for units of this covariance."""

    def __init__(self, groups: list[Modes], covariance: Array) -> None:
        self.groups = groups
        self._units = len(covariance)
        sizes = [each.shapes.shape[1] for each in groups]
        self.group = np.repeat(np.arange(len(groups)), sizes)
        self.kinds = np.repeat([each.kind for each in groups], sizes)
        self.start = np.repeat([_START[each.kind] for each in groups], sizes)
        self._ends = np.cumsum(sizes)[:-1]
        self.spreads = np.concatenate(
            [np.einsum("ij,ij->j", g.shapes, covariance[g.units, g.units] @ g.shapes) for g in groups]
        )

    def of_modes(self, by_unit: Array) -> Array:
        """A matrix whose columns belong to units, with columns that belong to modes."""
        return np.hstack([by_unit[:, each.units] @ each.shapes for each in self.groups])

    def coefficients(self, amplitudes: Array) -> Array:
        """The units' coefficients for the modes' amplitudes, or for each column of them."""
        total = np.zeros((self._units, *amplitudes.shape[1:]))
        for each, own in zip(self.groups, np.split(amplitudes, self._ends), strict=True):
            total[each.units] += each.shapes @ own
        return total

    def first_guess(self, signals: Array, size: float) -> Variances:
        """The floors, and where the search for the other two terms starts.

        `signals`, (means, modes), is what a mode of amplitude 1 does to the detector level, in errors.
        A floor keeps a signal as large as its statistical error from being shrunk away. It fades
        for structure that is finer than the detector resolves.
        """
        statistical = 1 / (size * self.spreads + 1.0)  # of the amplitude, behind a perfect detector
        visible = np.minimum(np.square(signals).sum(0) * statistical, 1.0)
        floor = np.array([_FLOOR[each.kind] for each in self.groups])[self.group] * statistical
        floor *= np.where(self.kinds == "trend", 1.0, visible**1.5)
        own = _OWN_START * statistical * (self.kinds != "hidden")
        return Variances(np.minimum(floor, _LARGEST_FLOOR), self.start, np.minimum(own, _LARGEST_FLOOR))

    def likelier(self, variances: Variances, signals: Array, observed: Array) -> Variances:
        """One step up the marginal likelihood of `observed` ~ N(0, S), with S = 1 + B·diag(v)·Bᵀ.

        Each term is scaled by (BᵀS⁻¹y)² over its expectation BᵀS⁻¹B, which is MacKay's update.
        """
        solved = LinearFit(signals, variances.total).leftover(np.c_[observed, signals])
        seen = np.square(solved[:, 0] @ solved[:, 1:])
        expected = np.square(solved[:, 1:]).sum(0)
        above, below = (np.bincount(self.group, variances.shared * each) + 1e-12 for each in (seen, expected))
        shared = variances.shared * (above / below).clip(0.2, 10)[self.group]
        own = variances.own * np.minimum(seen / (_STANDS_OUT * expected + 1e-300), 10)
        return Variances(variances.floor, np.minimum(shared, _LARGEST), np.minimum(own, _LARGEST))
