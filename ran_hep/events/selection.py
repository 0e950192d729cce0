"""Apply a card's selection to one level of a sample, and count what it keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import Analysis, LevelName
from ran_hep.errors import InputError
from ran_hep.events.requests import SUMS, key
from ran_hep.large import spill
from ran_hep.observables.extract import Table
from ran_hep.problem.build import Rows
from ran_hep.problem.checks import LEAST_EVENTS
from ran_hep.problem.missing import finite_rows, is_filler, lacks_level
from ran_hep.read.files import InputFile

_LACKING_SHARE = 0.01


@dataclass(frozen=True)
class Origin:
    """Where a sample's rows come from: its place in the card, and the number of rows from each file.

    coffea's chunks have `sizes`, but no `files`.
    """

    place: str
    files: Sequence[InputFile] = ()
    sizes: Sequence[int] = ()

    @property
    def ends(self) -> list[int]:
        """The row at which each file ends."""
        return [int(end) for end in np.cumsum(self.sizes or [file.entries for file in self.files])]

    def locate(self, row: int) -> str:
        """Where a row is, for a message."""
        if not self.files:
            return f"entry {row}"
        index = int(np.searchsorted(self.ends, row, side="right"))
        return self.files[index].locate(int(row - self.ends[index]) + self.files[index].entries)


class Selected:
    """One level of a sample under the card's selection, with a row for each event.

    Attributes:
        names: The features that the card names.
        exists: The events that have every feature that is not optional.
        broken: The events that would pass, but for a feature or a cut that is not finite.
        passes: The events that exist, pass the cut and are not broken.
        rows: The level as `build_problem` takes it, but for its weights. Broken events are selected there.
    """

    def __init__(self, card: Analysis, level: LevelName, table: Table, origin: Origin) -> None:
        self.level = level
        self.origin = origin
        self._card = card
        self._table = table
        self._keys = {name: key(card, name) for name in card.quantities if key(card, name) in table.values}
        self.names = [name for name in card.features(level) if name in self._keys]
        keys = [self._keys[name] for name in self.names]
        self._needed = [name for name in self.names if not card.quantities[name].optional]
        # A missing value is still 0 here. So are the sums of an event without a jet, as for an empty list.
        features = table.matrix([*keys, *(each for each in SUMS if each in table.values)])
        self.exists = table.present(self._keys[name] for name in self._needed)
        optional = [column for column, name in enumerate(self.names) if name not in self._needed]
        for column in optional:
            features[table.missing[keys[column]], column] = np.nan
        features[~self.exists] = np.nan
        self._cut = cut = table.values[f"selection.{level}"]
        selected = self.exists & (cut != 0)
        self._finite = finite_rows(features, optional)
        self.broken = selected & (np.isnan(cut) | ~self._finite)
        self.passes = selected & ~self.broken
        by_cut = self.broken & self._finite
        features[by_cut] = np.inf
        culprit = f"selection.{level}" if by_cut.sum() > self.broken.sum() / 2 else ""
        filled = [self._filled(name) for name in self.names]
        self.rows = Rows(
            origin.place,
            features,
            selected,
            np.zeros(0),
            self.names,
            optional,
            filled,
            origin.locate,
            culprit,
        )

    @property
    def named(self) -> Array:
        """The features that the card names."""
        return self.rows.features[:, : len(self.names)]

    @property
    def sums(self) -> Array:
        """The sums over particles; no columns, unless the card asks for them."""
        return self.rows.features[:, len(self.names) :]

    def _filled(self, name: str) -> Mask:
        """Where a quantity is made from a filler. The guess also sees those that an expression writes."""
        own = self._keys[name]
        written: Mask = is_filler(self._table.values[own], None if self._card.fillers is None else ())
        return spill.kept((self._table.filled[own] & ~self._table.missing[own]) | written)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Every quantity, with NaN for no value. A spectator has no value where it is made from a filler."""
        columns = {name: self._table.or_nan(each) for name, each in self._keys.items()}
        for name in columns.keys() & self._card.spectators.keys():
            is_value = np.isfinite(columns[name]) & ~self._filled(name)
            columns[name] = spill.where(is_value, columns[name], np.nan)
        return columns

    @cached_property
    def has_values(self) -> Mask:
        """The events whose features are real values, selected or not."""
        lacks = lacks_level(self.named, self.passes, self.rows.filled, self._card.fillers, self.origin.ends)
        return np.asarray(self.exists & self._finite & ~self.broken & ~lacks)

    @property
    def lost(self) -> Mask:
        """The events that the file holds at this level, but with a filler or NaN in place of a feature.

        Unselected events matter at particle level alone, where they can be fakes.
        """
        table = self._table
        filled = np.any([table.filled[self._keys[name]] for name in self._needed], axis=0)
        lost: Mask = table.exists & ~self.exists & filled
        return lost | (self.exists & ~self.broken & ~self.has_values) if self.level == "gen" else lost

    def flag_notes(self) -> list[str]:
        """Warnings about pass flags, in the file or as the cut, that are neither true nor false."""
        notes = []
        place, locate = self.origin.place, self.origin.locate
        if (unclear := self._table.unclear).any():
            notes.append(
                f"{place}: the pass flag ({self.level}_pass) of {unclear.sum()} events is empty, NaN or "
                f"negative (first: {locate(int(unclear.argmax()))}). They count as not existing at "
                f"{self.level} level. If that is meant, write 0 there."
            )
        if (negative := self.passes & (self._cut < 0)).any():
            notes.append(
                f"{place}: selection.{self.level} is {self._cut[negative.argmax()]:g} in {negative.sum()} "
                f"events (first: {locate(int(negative.argmax()))}), and they pass, as in ROOT. If that is a "
                "flag's filler, write 'FLAG > 0'."
            )
        return notes

    def lacking_notes(self) -> list[str]:
        """A warning if a feature that is not optional removes many events that have other features."""
        missing = {name: self._table.missing[self._keys[name]] for name in self.names}
        has_some = self._table.exists & (self._cut != 0) & ~np.all(list(missing.values()), axis=0)
        counts = [(int((has_some & missing[name]).sum()), name) for name in self._needed]
        count, name = max(counts, key=lambda each: each[0], default=(0, ""))
        if count <= _LACKING_SHARE * (count + self.passes.sum()):
            return []
        return [
            f"{self.origin.place}: {count} events have no '{name}' at {self.level} level, and so count as "
            "not existing there. To keep them, give it 'optional: true'. If that is meant, cut them with "
            "the selection."
        ]

    def refuse_empty(self) -> None:
        """Refuse a level at which next to nothing is left, and say what removed it."""
        kept = int(self.rows.selected.sum())
        exist = int(self.exists.sum())
        if kept >= LEAST_EVENTS:
            return
        if (cut := getattr(self._card.selection, self.level)) and exist >= LEAST_EVENTS:
            raise InputError(
                f"{self.origin.place}: selection.{self.level} '{cut}' keeps {kept} of {exist} events, and at "
                f"least {LEAST_EVENTS} are needed. Loosen the selection, and check its units."
            )
        if lacking := self.lacking_notes():
            raise InputError(f"{lacking[0]} Only {kept} are left, and at least {LEAST_EVENTS} are needed.")
        raise InputError(
            f"{self.origin.place}: {kept} of {len(self.passes)} events have all of {', '.join(self.names)} "
            f"at {self.level} level, and at least {LEAST_EVENTS} are needed. Check the jet settings, the "
            "pass flags and any 'fillers'."
        )


def unfitted_notes(levels: Sequence[Selected], kept: Mask) -> list[str]:
    """For events that go into no `Problem`, the warnings that `build_problem` would give.

    They concern broken events beside those that are `kept`, and fillers at the first of the `levels`.
    """
    broken = np.any([each.broken for each in levels], axis=0)
    worst = max(levels, key=lambda each: int(each.broken.sum())).rows
    return worst.tolerate(broken, broken | kept) + levels[0].rows.filler_notes(levels[0].level)


def _nominal_events(file: InputFile) -> int:
    """The events in a file's gen or reco tree, without those that only a variation's tree has."""
    gen = file.part("gen").entries
    return gen + file.part("reco").entries - (file.matched or 0) if file.two_trees else gen


def cut_flow(levels: Sequence[Selected]) -> dict[str, int]:
    """The number of events at each step. A level has the step `missing` only if it loses events there."""
    broken = np.any([each.broken for each in levels], axis=0)
    steps = {"not_finite": broken}
    for each in levels:
        if (lost := each.lost).any():
            steps[f"{each.level}_missing"] = lost
        steps |= {
            f"{each.level}_exists": each.exists & ~lost,
            f"{each.level}_selected": each.passes & ~broken,
        }
    if len(levels) > 1:
        steps["both_selected"] = np.all([each.passes for each in levels], axis=0) & ~broken
    counts = {step: int(mask.sum()) for step, mask in steps.items()}
    return {"read": sum(map(_nominal_events, levels[0].origin.files))} | counts
