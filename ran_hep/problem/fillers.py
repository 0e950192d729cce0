"""Values and rows that stand for nothing."""

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.statistics import extremes

SENTINELS = tuple(sign * size for size in (99.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0) for sign in (-1, 1))


def is_sentinel(values: Array) -> Mask:
    """Which values are of the kind that marks a missing one, such as -999."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(SENTINELS, dtype=np.float32))


def is_absent(values: Array) -> Mask:
    """Which values of an optional column say that the event lacks it: NaN, or a sentinel.

    99 and 999 are values: a count or a rounded momentum can be exactly that.
    """
    return np.asarray(np.isnan(values) | (is_sentinel(values) & (values != 99) & (values != 999)))


def finite_rows(features: Array) -> Mask:
    """Which rows hold neither NaN nor infinity."""
    return spill.by_rows(lambda some: np.asarray(np.isfinite(some).all(1)), features)


def real_rows(gen: Array, gen_pass: Mask) -> Mask:
    """Which rows hold particle-level values and not a filler.

    Outside the selection, a row is a filler if it holds a sentinel that no selected event could,
    or if it is the one number, in every column, that more than a twentieth of those rows hold.
    """
    real = finite_rows(gen)
    outside = real & ~gen_pass
    if outside.any() and (real & gen_pass).any():
        (low, high) = extremes(gen, real & gen_pass)
        rows = spill.take(gen, outside)
        filler = spill.by_rows(
            lambda some: np.asarray((is_sentinel(some) & ((some < low) | (some > high))).any(1)), rows
        )
        level = spill.by_rows(lambda some: np.ptp(some, axis=1) == 0, rows)
        values, counts = np.unique(rows[level, 0], return_counts=True)
        if counts.max(initial=0) > max(0.05 * len(rows), 1 if gen.shape[1] == 1 else 0):
            filler |= level & (rows[:, 0] == values[counts.argmax()])
        real[outside] = ~filler
    return np.asarray(real)
