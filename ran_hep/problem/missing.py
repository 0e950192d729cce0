"""The one rule for missing values, for cards, arrays and coffea.

A filler is a number that a file holds in place of a value, such as -999. An event lacks a level if a feature
that it needs there is made from a filler.

Fillers that the user states are missing values wherever they are read. If none are stated they are guessed,
and a guess never overrules the selection: a selected event stays, with a warning.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill

# The stated fillers. None asks for a guess.
Fillers = Sequence[float] | None
SENTINELS = tuple(sign * size for size in (99.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0) for sign in (-1, 1))
FEWEST_REPEATS = 3  # fewer equal values can be chance
_ALSO_COUNTS = (99.0, 999.0)  # sentinels that a count or a rounded momentum easily reaches
_NEIGHBOURHOOD = 0.05  # relative to the sentinel
_SPIKE = 5  # a filler is this many times as frequent as any value in its neighbourhood
_BLANK_SHARE = 0.05  # of a file's unselected events
_SAMPLED_ROWS = 1000


def holds(values: Array, fillers: Sequence[float]) -> Mask:
    """Which values are among `fillers`. A branch of single precision holds 999.9 rounded."""
    with np.errstate(over="ignore"):
        stored = np.r_[fillers, np.array(fillers, dtype=np.float32)]
    return spill.by_rows(lambda some: np.isin(some, stored), values)


def fillers_in(values: Array, stated: Fillers) -> Sequence[float]:
    """The fillers of one branch or column: those stated, or else each sentinel that forms a spike in it."""
    if stated is not None:
        return stated
    found = []
    for value, count in zip(*np.unique(values[holds(values, SENTINELS)], return_counts=True), strict=True):
        low, high = sorted([value * (1 - _NEIGHBOURHOOD), value * (1 + _NEIGHBOURHOOD)])
        near = np.unique(values[(values > low) & (values < high) & (values != value)], return_counts=True)[1]
        by_chance = count < FEWEST_REPEATS and value in _ALSO_COUNTS and _are_whole(values)
        if count > _SPIKE * near.max(initial=0) and not by_chance:
            found.append(float(value))
    return found


def is_filler(values: Array, stated: Fillers) -> Mask:
    """Which values of one column are its fillers."""
    return holds(values, fillers_in(values, stated))


def is_absent(values: Array, stated: Fillers = None) -> Mask:
    """Which values of an optional quantity say that the event lacks it: NaN, or a filler.

    A model must judge a single event, which forms no spike. So here the guess is a fixed list.
    """
    fillers = [each for each in SENTINELS if each not in _ALSO_COUNTS] if stated is None else stated
    return np.asarray(np.isnan(values) | holds(values, fillers))


def finite_rows(features: Array, optional: Sequence[int] = ()) -> Mask:
    """Which rows hold no infinity, and no NaN outside the `optional` columns."""
    may_lack = np.isin(np.arange(features.shape[1]), optional)
    return spill.by_rows(lambda some: (np.isfinite(some) | (np.isnan(some) & may_lack)).all(1), features)


def lacks_level(
    features: Array, selected: Mask, filled: Iterable[Mask], stated: Fillers, ends: Sequence[int] = ()
) -> Mask:
    """Which unselected events hold fillers in place of a level.

    `features` is (events, features), and `filled` marks the fillers of each. Any number can be a file's
    filler, so the guess also looks for a blank row in each file. The files end at the rows `ends`.
    """
    lacks = np.zeros(len(selected), dtype=bool)
    for marks in filled:
        lacks |= marks & ~selected
    if stated is None:
        real = spill.pick(features, np.flatnonzero(selected)[:_SAMPLED_ROWS])
        has_numbers = spill.by_rows(lambda some: np.isfinite(some).any(1), features)
        others = np.flatnonzero(has_numbers & ~selected & ~lacks)
        for rows in np.split(others, np.searchsorted(others, ends[:-1])):
            lacks[_blank_rows(features, rows, real)] = True
    return lacks


def lost_notes(place: str, level: str, lost: Mask) -> list[str]:
    """Tell of the events that lose a level. Arrays and coffea have no cut flow to count them in."""
    if not lost.any():
        return []
    return [
        f"{place}: {lost.sum()} of {len(lost)} events have a filler or NaN in place of a feature, and so "
        f"do not exist at {level} level (first: entry {lost.argmax()}). If they are real, set 'fillers'."
    ]


def _blank_rows(features: Array, rows: Array, real: Array) -> Array:
    """Those of `rows` that repeat one row which real events, of which `real` is a sample, would not repeat.

    That is a row with a value of a continuous feature, or with a negative number for every count.
    """
    if len(rows) < FEWEST_REPEATS or not len(real):
        return rows[:0]
    some = spill.pick(features, rows[:: len(rows) // _SAMPLED_ROWS + 1])
    if any(map(_is_continuous, real.T)):
        _, first, counts = np.unique(np.nan_to_num(some), axis=0, return_index=True, return_counts=True)
        blank = some[first[counts.argmax()]]
        is_blank = any(map(_is_continuous, real.T[~is_absent(blank)]))
    else:
        blank = some.min(0)
        rest = np.vstack([real, some[(some != blank).any(1)]])
        is_blank = bool((blank < 0).all() and (rest >= 0).all() and (rest > 1).any())  # unlike a charge
    equal = spill.by_rows(lambda own: np.isclose(features[own], blank, 0, 0, equal_nan=True).all(1), rows)
    return rows[equal & (is_blank and equal.sum() >= max(FEWEST_REPEATS, _BLANK_SHARE * len(rows)))]


def _are_whole(values: Array) -> bool:
    return np.array_equal(values, np.round(values), equal_nan=True)


def _is_continuous(values: Array) -> bool:
    """Whether a sample of a feature has too many different values for a count, even a scaled one."""
    values = values[~is_absent(values) & np.isfinite(values)]
    needed = _SAMPLED_ROWS / 2 if _are_whole(values) else min(_SAMPLED_ROWS / 10, len(values))
    return len(np.unique(values)) >= needed
