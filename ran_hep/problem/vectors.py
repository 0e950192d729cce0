"""Features that form four-vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, suggestion

# For each four-vector, the columns of its pT, eta, phi and perhaps mass.
Vectors = tuple[tuple[int, ...], ...]
LISTS = (list, tuple, range, np.ndarray)
PHI = 2
TURN = 2 * np.pi
_PARTS = ("pT", "eta", "phi", "mass")
_LARGEST_ETA = 15
_MOST_STRAYS = 0.25  # the share of impossible values that smearing or padding may explain
_FEWEST_FOR_SHAPE = 400


def columns_of(vectors: Mapping[str, Any], names: Sequence[str]) -> Vectors:
    """The columns of four-vectors whose components are given by column or by one of `names`.

    The keys of `vectors` start the messages.
    """
    found: list[tuple[int, ...]] = []
    for place, parts in vectors.items():
        if not isinstance(parts, LISTS) or len(parts) not in {3, 4}:
            raise InputError(f"{place} is {parts!r}. Give three or four features: pT, eta, phi, and a mass.")
        own = tuple(_column(place, part, names) for part in parts)
        used = [*own, *(column for other in found for column in other)]
        if twice := [column for column in own if used.count(column) > 1]:
            raise InputError(f"{place}: '{names[twice[0]]}' is used twice. Give each component its own.")
        found.append(own)
    return tuple(found)


def _column(place: str, part: Any, names: Sequence[str]) -> int:
    if isinstance(part, str):
        if part not in names:
            raise InputError(f"{place}: there is no feature '{part}'. {suggestion(part, names)}")
        return names.index(part)
    if isinstance(part, bool) or not isinstance(part, int | np.integer) or not 0 <= part < len(names):
        raise InputError(f"{place}: {part!r} is no column. Give its name, or 0 to {len(names) - 1}.")
    return int(part)


def with_angles(periods: Mapping[int, float], vectors: Vectors, names: Sequence[str]) -> dict[int, float]:
    """One level's periods, with 2π for the phi of each vector. No other period may be on a component."""
    for columns in vectors:
        for part, column in zip(_PARTS, columns, strict=False):
            if column in periods and not (part == "phi" and np.isclose(periods[column], TURN, rtol=1e-3)):
                raise InputError(
                    f"vectors: '{names[column]}' is the {part} of a vector, but has the period "
                    f"{periods[column]:g}. Remove the period: only phi is an angle, and it is in radians."
                )
    return dict(sorted({**periods, **{each[PHI]: TURN for each in vectors}}.items()))


def check_components(values: Array, names: Sequence[str]) -> None:
    """Refuse values, (3 or 4, events), that cannot be the pT, eta, phi and mass of an object."""
    pt, eta, phi, *mass = values
    order = "The order is pT, eta, phi, mass"
    faults = [
        (pt < 0, "negative", "If that marks an absent object, state it in 'fillers', and use 'optional'"),
        (np.abs(eta) > _LARGEST_ETA, f"beyond ±{_LARGEST_ETA}", "Give the pseudorapidity"),
        (np.abs(phi) > 1.2 * TURN, "beyond ±2π", "If it is in degrees, multiply it by 0.01745329"),
    ]
    for (bad, what, remedy), name, part, own in zip(faults, names, _PARTS, values, strict=False):
        if bad.mean() > _MOST_STRAYS:
            raise InputError(
                f"'{name}' cannot be the {part}: it is {what} in {bad.mean():.0%} of the events, for example "
                f"{own[bad][0]:.4g}. {order}. {remedy}."
            )
    if _is_azimuth(eta) and not _fills_circle(phi):
        raise InputError(
            f"'{names[1]}' fills {eta.min():.3g} to {eta.max():.3g} evenly, like a phi, and '{names[PHI]}' "
            f"does not ({phi.min():.3g} to {phi.max():.3g}). {order}: exchange the two."
        )
    if mass and (moving := (pt > 0) & (np.abs(eta) < _LARGEST_ETA)).sum() >= _FEWEST_FOR_SHAPE:
        low, typical = np.quantile(mass[0][moving] / (pt[moving] * np.cosh(eta[moving])), [0.01, 0.5])
        if low > 0.99 and typical < 1.2:
            raise InputError(
                f"'{names[3]}' looks like the energy: it is typically {typical:.3g} times the momentum, and "
                "never less. Give the mass, or leave it out for a massless object."
            )


def _fills_circle(values: Array) -> bool:
    counts = np.histogram(values % TURN, 8, (0, TURN))[0]
    return bool(counts.min() > 0.6 * counts.mean())


def _is_azimuth(values: Array) -> bool:
    """Whether values are about uniform, and end just at -π and π, or at 0 and 2π."""
    gap = 0.005 + 10 * TURN / len(values)  # uniform values leave a wider one with a chance of exp(-10)
    ends = np.array([values.min(), values.max() - TURN])
    is_turn = any(np.abs(ends - start).max() < gap for start in (-np.pi, 0))
    return len(values) >= _FEWEST_FOR_SHAPE and is_turn and _fills_circle(values)
