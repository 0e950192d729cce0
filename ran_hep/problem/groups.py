"""Rows that belong to one event, such as its jets, and so fluctuate together.

A sample's `groups` hold a number for each row, from 0 up, which the rows of one event share. None stands for
a sample in which each row is an event.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.large import spill
from ran_hep.large.chunks import chunks


def exact_integers(values: Array, name: str) -> Array:
    """Numbers that identify events, as integers. Floats are refused unless they are certain to be exact."""
    if values.dtype.kind in "iu":
        return values
    if values.dtype.kind != "f":
        raise InputError(f"{name} holds {values.dtype.name}, not integers. Give the event number.")
    # Beyond its mantissa a float has rounded the number, and might equal another event's.
    exact = (values == np.rint(values)) & (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1))
    if not exact.all():
        raise InputError(
            f"{name} is stored as {values.dtype.name}, and {values[~exact][0]} in entry {exact.argmin()} "
            "is no exact integer. Give event numbers that are stored as integers."
        )
    return values.astype(np.int64)


def numbered(*keys: Array | None) -> Array | None:
    """The groups of the rows that agree in all `keys`, in order of their first rows. None if no rows do."""
    given = [each for each in keys if each is not None]
    if not given:
        return None
    order = np.lexsort(given)
    starts = np.arange(len(order)) == 0
    for key in given:
        ascending = key[order]
        starts[1:] |= ascending[1:] != ascending[:-1]
    if starts.all():
        return None
    is_first = np.zeros(len(order), dtype=bool)
    is_first[order[starts]] = True
    groups = np.empty(len(order), np.int64)
    groups[order] = (np.cumsum(is_first) - 1)[order[starts]][np.cumsum(starts) - 1]
    return spill.kept(groups)


def picked(groups: Array | None, rows: Array | slice) -> Array | None:
    """The groups of some rows."""
    return None if groups is None else groups[rows]


def end_to_end(parts: Sequence[Array | None], sizes: Sequence[int]) -> Array | None:
    """The groups of several samples of these `sizes` as one. No event is in two of them."""
    if all(each is None for each in parts):
        return None
    found = []
    first = 0
    for each, size in zip(parts, sizes, strict=True):
        found.append(first + (np.arange(size) if each is None else each))
        first = int(found[-1].max(initial=first - 1)) + 1
    return spill.concatenate(found)


def in_whole_events(groups: Array) -> list[Array]:
    """The rows in chunks that part no event."""
    order = np.argsort(groups, kind="stable")
    firsts = groups[order[[rows.start for rows in chunks(len(order))[1:]]]]
    return np.split(order, np.searchsorted(groups[order], firsts))


def uniform(rng: np.random.Generator, groups: Array | None, rows: int, dtype: Any = np.float64) -> Array:
    """A random number from 0 to 1 for each row, the same for the rows of one event."""
    if groups is None:
        return np.asarray(rng.random(rows, dtype))
    return np.asarray(rng.random(int(groups.max(initial=0)) + 1, dtype)[groups])
