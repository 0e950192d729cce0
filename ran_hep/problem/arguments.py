"""A caller's arrays of any kind as plain ones, and the types that wrap them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError
from ran_hep.large import spill
from ran_hep.problem.groups import exact_integers


@dataclass(frozen=True)
class Background:
    """Detector-level events to subtract from the data, for `unfold(backgrounds=...)`.

    Args:
        reco: The selected events, with the features of the data.
        weights: Their weights; 1 by default.
        events: The expected yield, to which the sum of the selected events' weights is scaled.
        particles: A list of particles for each event, if the other samples have them.
        groups: An integer for each row, which the rows of one event share.
        reco_pass: Which events are selected, if `reco` also holds those that only a variation selects.

    Example:
        >>> backgrounds = {"top": ran_hep.Background(np.array([81.0, 95.5, 172.3]), events=120)}
    """

    reco: ArrayLike
    weights: ArrayLike | None = None
    events: float | None = None
    particles: Any = None
    groups: ArrayLike | None = None
    reco_pass: ArrayLike | None = None


@dataclass(frozen=True)
class Varied:
    """The simulation under a systematic change, for `unfold`'s `variations` and `nuisances`.

    What is left out stays nominal.

    Args:
        reco: The varied detector level, (events, features).
        reco_pass: Which events pass the detector-level selection under the change.
        weights: The varied weights. Both levels change in the same proportion.
        prior: For a nuisance parameter, the width of its Gaussian prior.
        particles: The particles of the varied detector level.
        reco_weights: The varied weights at detector level, if they change on their own.
        backgrounds: What becomes of backgrounds, by name. A number multiplies the yield. A `Varied` or an
            array changes the same events, which keep their nominal scale. A `Background` is another
            sample, which only a variation takes.

    Example:
        >>> reco = np.array([31.0, 29.5, 48.2])
        >>> variations = {"scale_up": ran_hep.Varied(1.02 * reco, reco_pass=1.02 * reco > 30)}
    """

    reco: ArrayLike | None = None
    reco_pass: ArrayLike | None = None
    weights: ArrayLike | None = None
    prior: float = 1.0
    particles: Any = None
    reco_weights: ArrayLike | None = None
    backgrounds: "Mapping[str, float | Varied | Background | ArrayLike] | None" = None


def _numbers(values: Any, name: str) -> Array:
    """Doubles. Long arrays of another kind are converted a chunk at a time."""
    is_array = isinstance(values, np.ndarray) or hasattr(values, "layout")
    is_plain = type(values) is np.ndarray and values.dtype == float
    if is_array and not is_plain and getattr(values, "ndim", None):
        return spill.by_rows(lambda some: _converted(some, name), values)
    return _converted(values, name)


def _converted(values: Any, name: str) -> Array:
    if getattr(values, "fields", None):
        values = np.ma.column_stack([values[field].to_numpy() for field in values.fields])
    try:
        values = values.to_numpy() if hasattr(values, "layout") else values
        return np.asarray(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Give one row an event.") from None


def matrix(values: ArrayLike, name: str, rows: int | None = None, width: int | None = None) -> Array:
    """Features as (events, features) doubles. One feature may come as a plain vector."""
    features = _numbers(values, name)
    features = features[:, None] if features.ndim == 1 else features
    if features.ndim != 2 or not features.shape[1]:
        raise InputError(f"{name} has the shape {features.shape}. Give (events, features).")
    if rows is not None and len(features) != rows:
        raise InputError(f"{name} has {len(features)} rows, but gen has {rows}. Pair them by event.")
    if width is not None and features.shape[1] != width:
        raise InputError(
            f"{name} has {features.shape[1]} features, but reco has {width}. Give both the same."
        )
    return features


def vector(values: ArrayLike | None, name: str, rows: int) -> Array:
    """One finite number an event; 1 by default."""
    numbers = spill.kept(np.ones(rows)) if values is None else _numbers(values, name)
    if numbers.shape != (rows,):
        raise InputError(f"{name} has the shape {numbers.shape}. Give one value an event: ({rows},).")
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        raise InputError(
            f"{name}: {len(bad)} of {rows} are not finite; the first is {numbers[bad[0]]} "
            f"at entry {bad[0]}. Mend or remove those events."
        )
    return numbers


def identifiers(values: Any, name: str, rows: int) -> Array | None:
    """One integer a row, if any are given. They stay exact."""
    if values is None:
        return None
    try:
        given = np.ma.asarray(values.to_numpy() if hasattr(values, "layout") else values)
        if given.dtype.kind == "f" and isinstance(values, list | tuple) and set(map(type, values)) == {int}:
            given = np.ma.asarray(np.array(values, np.uint64))  # NumPy makes doubles of those beyond 2**63
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not an array of integers ({error}). Give one for each row.") from None
    if given.shape != (rows,):
        raise InputError(f"{name} has the shape {given.shape}. Give one integer for each row: ({rows},).")
    if np.ma.is_masked(given):
        raise InputError(f"{name} has no value in entry {given.mask.argmax()}. Give each row its event.")
    return exact_integers(np.asarray(given), name)


def flags(values: ArrayLike | None, name: str, rows: int) -> Mask:
    """One truth value an event; true by default."""
    numbers = vector(values, name, rows)
    if len(bad := np.flatnonzero(numbers < 0)):
        raise InputError(
            f"{name}: {len(bad)} of {rows} are negative; the first is {numbers[bad[0]]:g} at entry {bad[0]}. "
            "Give true or false for each event."
        )
    return np.asarray(numbers != 0)
