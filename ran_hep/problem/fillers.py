"""Values and rows that stand for nothing."""

import numpy as np

from ran_hep.arrays import Array, Mask

SENTINELS = tuple(sign * size for size in (99.0, 999.0, 999.9, 9999.0, 99999.0, 999999.0) for sign in (-1, 1))


def is_sentinel(values: Array) -> Mask:
    """Which values are of the kind that marks a missing one, such as -999."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(SENTINELS, dtype=np.float32))


def is_absent(values: Array) -> Mask:
    """Which values of an optional column say that the event lacks it: NaN, or a sentinel.

    99 and 999 are values: a count or a rounded momentum can be exactly that.
    """
    return np.isnan(values) | (is_sentinel(values) & (values != 99) & (values != 999))


def finite_rows(features: Array) -> Mask:
    """Which rows hold neither NaN nor infinity."""
    return np.asarray(np.isfinite(features).all(1))


def real_rows(gen: Array, gen_pass: Mask) -> Mask:
    """Which rows hold particle-level values and not a filler.

    Outside the selection, a row is a filler if it holds a sentinel that no selected event could,
    or if it is the one number, in every column, that more than a twentieth of those rows hold.
    """
    real = finite_rows(gen)
    outside = real & ~gen_pass
    if outside.any() and (real & gen_pass).any():
        inside, rows = gen[real & gen_pass], gen[outside]
        beyond = (rows < inside.min(0)) | (rows > inside.max(0))
        filler = (is_sentinel(rows) & beyond).any(1)
        level = np.ptp(rows, axis=1) == 0
        values, counts = np.unique(rows[level, 0], return_counts=True)
        if counts.max(initial=0) > max(0.05 * len(rows), 1 if gen.shape[1] == 1 else 0):
            filler |= level & (rows[:, 0] == values[counts.argmax()])
        real[outside] = ~filler
    return np.asarray(real)
