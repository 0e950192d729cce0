"""Apply a card's selection to tables, and count what it keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import Analysis, LevelName
from ran_hep.errors import InputError
from ran_hep.events.requests import WEIGHT, key
from ran_hep.observables.extract import Table
from ran_hep.problem.build import Rows
from ran_hep.problem.checks import LEAST_EVENTS, is_sentinel, real_rows
from ran_hep.read.files import InputFile


@dataclass(frozen=True)
class Selected:
    """One level of a sample, one row an event.

    `columns` has every quantity; in it and in `features`, NaN is no value. An event `exists` if it has
    every feature, and is `broken` if it would pass but for a value that is not finite.
    """

    columns: Mapping[str, Array]
    features: Array
    exists: Mask
    passes: Mask
    broken: Mask

    def dropping(self, events: Mask) -> Selected:
        """The same, without events that are broken at another level."""
        return replace(self, passes=self.passes & ~events)

    @property
    def has_values(self) -> Mask:
        """The events whose features are real values, selected or not."""
        return real_rows(self.features, self.passes)

    def rows(self, place: str, weights: Array, files: Sequence[InputFile]) -> Rows:
        """The level as a problem is built from it."""
        return Rows(place, self.features, self.passes | self.broken, weights, partial(locate, files))


def _without_filler(values: Array) -> Array:
    """No selection guards a spectator, so a pile of -999 at either end of it counts as no value."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isnan(values).all():
        return values
    for end in {np.nanmin(values), np.nanmax(values)}:
        if (
            is_sentinel(np.array([end]))[0]
            and not (np.abs(values[values != end] - end) < 0.05 * abs(end)).any()
        ):
            values = np.where(values == end, np.nan, values)
    return values


def select(card: Analysis, level: LevelName, table: Table) -> Selected:
    """Which events pass at a level."""
    keys = [key(card, name) for name in card.features(level) if key(card, name) in table.values]
    features, exists = table.matrix(keys), table.present(keys)
    cut = table.values[f"selection.{level}"]
    wanted = exists & (cut != 0)
    broken = wanted & (np.isnan(cut) | ~np.isfinite(features).all(1))
    columns = {
        name: table.or_nan(key(card, name)) for name in card.quantities if key(card, name) in table.values
    }
    columns |= {name: _without_filler(columns[name]) for name in card.spectators if name in columns}
    features[~exists | broken] = np.nan
    return Selected(columns, features, exists, wanted & ~broken, broken)


def refuse_empty(card: Analysis, level: LevelName, selected: Selected, place: str) -> None:
    """Refuse a level at which next to nothing is left, and say what removed it."""
    kept, exist = int((selected.passes | selected.broken).sum()), int(selected.exists.sum())
    if kept >= LEAST_EVENTS:
        return
    cut = getattr(card.selection, level)
    if cut and exist >= LEAST_EVENTS:
        raise InputError(
            f"{place}: selection.{level} '{cut}' keeps {kept} of {exist} events, and at least "
            f"{LEAST_EVENTS} are needed. Loosen the selection, and check its units."
        )
    raise InputError(
        f"{place}: {kept} of {len(selected.passes)} events have all of {', '.join(card.features(level))} at "
        f"{level} level, and at least {LEAST_EVENTS} are needed. Check the jet settings and the pass flags."
    )


def locate(files: Sequence[InputFile], row: int) -> str:
    """Where a row of a sample is, for a message."""
    ends = np.cumsum([file.entries for file in files])
    index = int(np.searchsorted(ends, row, side="right"))
    return f"entry {row - ends[index] + files[index].entries} of {files[index].path}"


def event_weights(table: Table, used: Mask, place: str, files: Sequence[InputFile]) -> Array:
    """The weights in a table. All must be finite, and events that are used must have one."""
    values, missing = table.values[WEIGHT], table.missing[WEIGHT]
    if len(bad := np.flatnonzero(~np.isfinite(values) | (missing & used))):
        first = "missing" if missing[bad[0]] else values[bad[0]]
        raise InputError(
            f"{place}: the weight of {len(bad)} of {len(values)} events is not finite; it is {first} in "
            f"{locate(files, bad[0])}. Mend those events, or set 'weight' to another expression."
        )
    return values


def cut_flow(levels: Mapping[LevelName, Selected]) -> dict[str, int]:
    """The number of events at each step."""
    broken = np.any([each.broken for each in levels.values()], axis=0)
    steps = {"read": np.ones(len(broken), dtype=bool), "not_finite": broken}
    for level, each in levels.items():
        steps |= {f"{level}_exists": each.exists, f"{level}_selected": each.passes & ~broken}
    if len(levels) > 1:
        steps["both_selected"] = np.all([each.passes for each in levels.values()], axis=0) & ~broken
    return {step: int(mask.sum()) for step, mask in steps.items()}
