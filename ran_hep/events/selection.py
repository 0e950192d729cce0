"""Apply a card's selection to tables, and count what it keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import Analysis, LevelName
from ran_hep.errors import InputError
from ran_hep.events.answers import from_filler
from ran_hep.events.requests import SUMS, key
from ran_hep.large import spill
from ran_hep.observables.extract import Table
from ran_hep.problem.build import Rows
from ran_hep.problem.checks import LEAST_EVENTS, tolerate
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.fillers import finite_rows, is_sentinel, real_rows
from ran_hep.read.files import InputFile

_LACKING_SHARE = 0.01
_PILE = 3
_PILE_SHARE = 0.05


@dataclass(frozen=True)
class _FileRows(Rows):
    """Rows that may also be broken by their cut, which is none of their columns."""

    culprit: str = ""

    def worst_column(self) -> str:
        return self.culprit


@dataclass(frozen=True)
class Selected:
    """One level of a sample, one row an event.

    `columns` has every quantity; in it and in `features`, NaN is no value. `features` has the `names`,
    then any sums over particles. An event `exists` if it has every feature that is not `optional`, and is
    `broken` if it would pass but for a value that is not finite. `lacking` counts, by feature, the events
    that would pass but for having no entry there. `culprit` names what breaks the most events.
    `filled` marks, by feature, the values that were computed from a filler. Each file ends at one of `ends`.
    """

    columns: Mapping[str, Array]
    features: Array
    exists: Mask
    passes: Mask
    broken: Mask
    names: Sequence[str]
    optional: Sequence[int]
    lacking: Mapping[str, int]
    culprit: str
    filled: Mapping[str, Mask]
    ends: Sequence[int]

    @property
    def named(self) -> Array:
        """The features that the card names."""
        return self.features[:, : len(self.names)]

    @property
    def sums(self) -> Array:
        """The sums over particles; no columns, unless the card asks for them."""
        return self.features[:, len(self.names) :]

    def dropping(self, events: Mask) -> Selected:
        """The same, without events that are broken at another level."""
        return replace(self, passes=self.passes & ~events)

    @property
    def has_values(self) -> Mask:
        """The events whose features are real values, selected or not."""
        filled = Encoding.of(self.names, self.optional, self.named, self.passes).with_flags(self.named)
        named = filled[:, : len(self.names)]
        real = real_rows(named, self.passes) & self.exists & finite_rows(self.sums)
        for marks in self.filled.values():
            real &= self.passes | ~marks
        inside = named[np.flatnonzero(self.passes)[:1000]]
        # Where all features are counts, equal rows are no sign of a filler.
        if any(len(np.unique(column)) > max(len(column) / 2, 20) for column in inside.T):
            outside = np.flatnonzero(self.exists & ~self.passes)
            for rows in np.split(outside, np.searchsorted(outside, self.ends[:-1])):
                real[_pile(self.named, rows)] = False
        return np.asarray(real)

    def rows(self, place: str, weights: Array, files: Sequence[InputFile]) -> Rows:
        """The level as a problem is built from it."""
        selected = self.passes | self.broken
        return _FileRows(
            place, self.features, selected, weights, partial(locate, files), culprit=self.culprit
        )


def _pile(features: Array, rows: Array) -> Array:
    """Those of some rows that are all alike, if they are many: what a constant filler has become."""
    rows = rows[spill.by_rows(lambda own: finite_rows(features[own]), rows)]
    if len(rows) < _PILE:
        return rows[:0]
    some = spill.pick(features, rows[:: len(rows) // 2000 + 1])
    kinds, counts = np.unique(some, axis=0, return_counts=True)
    alike = rows[spill.by_rows(lambda own: (features[own] == kinds[counts.argmax()]).all(1), rows)]
    return alike if len(alike) >= max(_PILE, _PILE_SHARE * len(rows)) else rows[:0]


def _without_filler(values: Array) -> Array:
    """No selection guards a spectator, so a pile of -999 at either end of it counts as no value."""
    values = spill.where(np.isfinite(values), values, np.nan)
    if np.isnan(values).all():
        return values
    for end in {np.nanmin(values), np.nanmax(values)}:
        if (
            is_sentinel(np.array([end]))[0]
            and not (np.abs(values[values != end] - end) < 0.05 * abs(end)).any()
        ):
            values = spill.where(values != end, values, np.nan)
    return values


def select(card: Analysis, level: LevelName, table: Table, files: Sequence[InputFile] = ()) -> Selected:
    """Which events pass at a level. Each of the `files` that the table is of may have its own fillers."""
    names = [name for name in card.features(level) if key(card, name) in table.values]
    optional = [column for column, name in enumerate(names) if card.quantities[name].optional]
    needed = {name: key(card, name) for name in names if not card.quantities[name].optional}
    keys = [key(card, name) for name in names]
    # A missing value is 0 here, and so are the sums of an event without a jet, as for an empty list.
    features = table.matrix([*keys, *(each for each in SUMS if each in table.values)])
    exists = table.present(list(needed.values())) if needed else table.exists
    cut = table.values[f"selection.{level}"]
    wanted = exists & (cut != 0)
    finite = finite_rows(features)
    broken = wanted & (np.isnan(cut) | ~finite)
    columns = {
        name: table.or_nan(key(card, name)) for name in card.quantities if key(card, name) in table.values
    }
    for name in columns.keys() & card.spectators.keys():
        unmarked = spill.where(~from_filler(table, key(card, name)), columns[name], np.nan)
        columns[name] = _without_filler(unmarked)
    faults = np.c_[~np.isfinite(features[broken]), np.isnan(cut[broken])].sum(0)
    blamed = [*names, *["particles"] * (features.shape[1] - len(names)), f"selection.{level}"]
    culprit = blamed[faults.argmax()] if faults.any() else ""
    for column in optional:
        features[table.missing[keys[column]], column] = np.nan
    features[~exists] = np.nan
    features[broken & finite] = np.inf  # the cut is NaN, and in an optional column NaN would be no fault
    has_some = (
        table.exists
        & (cut != 0)
        & ~reduce(np.logical_and, (table.missing[each] for each in keys), np.ones(len(cut), bool))
    )
    lacking = {name: int((has_some & table.missing[each]).sum()) for name, each in needed.items()}
    filled = {name: from_filler(table, each) for name, each in needed.items()}
    ends = np.cumsum([file.entries for file in files]).tolist()
    return Selected(
        columns, features, exists, wanted & ~broken, broken, names, optional, lacking, culprit, filled, ends
    )


def filler_notes(level: LevelName, selected: Selected, place: str, files: Sequence[InputFile]) -> list[str]:
    """A warning for each feature that holds a filler in selected events, unless the verdict will see it."""
    notes = []
    for name, marks in selected.filled.items():
        if (count := int((hit := marks & selected.passes).sum())) < _PILE:
            continue
        values = selected.columns[name][selected.passes]
        value = selected.columns[name][hit][0]
        plain = is_sentinel(np.array([value]))[0] and value in {values.min(), values.max()}
        if plain and (selected.columns[name][hit] == value).all() and count > 0.01 * len(values):
            continue
        notes.append(
            f"{place}: '{name}' is computed from a filler such as -999 in {count} selected events at {level} "
            f"level (first: {locate(files, int(hit.argmax()))}, where it is {value:.6g}). If that marks a "
            "missing value, cut those events, or declare it 'optional'."
        )
    return notes


def lacking_notes(level: LevelName, selected: Selected, place: str) -> list[str]:
    """A warning if a feature that is not optional removes many events that have other features."""
    name, count = max(selected.lacking.items(), key=lambda item: item[1], default=("", 0))
    if count <= _LACKING_SHARE * (count + selected.passes.sum()):
        return []
    return [
        f"{place}: {count} events have no '{name}' at {level} level, and so count as not existing there. "
        "To keep them, give it 'optional: true'. If that is meant, cut them with the selection."
    ]


def refuse_empty(card: Analysis, level: LevelName, selected: Selected, place: str) -> None:
    """Refuse a level at which next to nothing is left, and say what removed it."""
    kept = int((selected.passes | selected.broken).sum())
    exist = int(selected.exists.sum())
    if kept >= LEAST_EVENTS:
        return
    cut = getattr(card.selection, level)
    if cut and exist >= LEAST_EVENTS:
        raise InputError(
            f"{place}: selection.{level} '{cut}' keeps {kept} of {exist} events, and at least "
            f"{LEAST_EVENTS} are needed. Loosen the selection, and check its units."
        )
    if lacking := lacking_notes(level, selected, place):
        raise InputError(f"{lacking[0]} Only {kept} are left, and at least {LEAST_EVENTS} are needed.")
    raise InputError(
        f"{place}: {kept} of {len(selected.passes)} events have all of {', '.join(card.features(level))} at "
        f"{level} level, and at least {LEAST_EVENTS} are needed. Check the jet settings and the pass flags."
    )


def locate(files: Sequence[InputFile], row: int) -> str:
    """Where a row of a sample is, for a message."""
    ends = np.cumsum([file.entries for file in files])
    index = int(np.searchsorted(ends, row, side="right"))
    return files[index].locate(int(row - ends[index]) + files[index].entries)


def broken_notes(levels: Sequence[Selected], kept: Mask, place: str, files: Sequence[InputFile]) -> list[str]:
    """A warning for a few broken events beside those that are `kept`, and an error for many."""
    broken = np.any([each.broken for each in levels], axis=0)
    culprit = max(levels, key=lambda each: int(each.broken.sum())).culprit
    return tolerate(broken, int((broken | kept).sum()), place, locate(files, int(broken.argmax())), culprit)


def _nominal_events(file: InputFile) -> int:
    """The events in a file's gen or reco tree, without those that only a variation's tree has."""
    gen = file.part("gen").entries
    return gen + file.part("reco").entries - (file.matched or 0) if file.two_trees else gen


def cut_flow(levels: Mapping[LevelName, Selected], files: Sequence[InputFile]) -> dict[str, int]:
    """The number of events at each step."""
    broken = np.any([each.broken for each in levels.values()], axis=0)
    steps = {"not_finite": broken}
    for level, each in levels.items():
        steps |= {f"{level}_exists": each.exists, f"{level}_selected": each.passes & ~broken}
    if len(levels) > 1:
        steps["both_selected"] = np.all([each.passes for each in levels.values()], axis=0) & ~broken
    return {"read": sum(map(_nominal_events, files))} | {
        step: int(mask.sum()) for step, mask in steps.items()
    }
