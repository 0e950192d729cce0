"""Features that form four-vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ran_hep.errors import InputError, suggestion

# For each four-vector, the columns of its pT, eta, phi and perhaps mass.
Vectors = tuple[tuple[int, ...], ...]
LISTS = (list, tuple, range, np.ndarray)
PHI = 2
TURN = 2 * np.pi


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


def with_angles(periods: Mapping[int, float], vectors: Vectors) -> dict[int, float]:
    """One level's periods, with 2π for the phi of each vector."""
    return dict(sorted({**periods, **{each[PHI]: TURN for each in vectors}}.items()))
