"""A sample's weights at each level: checked, and scaled to its expected yield."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import LEVELS, Analysis, LevelName, LevelWeights
from ran_hep.errors import InputError, located
from ran_hep.events.reading import Reading
from ran_hep.events.selection import Origin
from ran_hep.large import spill
from ran_hep.observables.extract import HEADS, WEIGHT, Table, TableKey, Tables
from ran_hep.problem.checks import check_sum
from ran_hep.problem.missing import finite_rows
from ran_hep.read.bookkeeping import recorded_sum, usual_record

_AGREEMENT = 1e-3
_EXCESS = 1.1  # a skim that drops negative weights can raise the sum a little


def _usable(table: Table) -> Mask:
    values = table.values[WEIGHT]
    finite = np.isfinite(values) if values.ndim == 1 else finite_rows(values)
    return finite & ~table.missing[WEIGHT]


class SampleWeights:
    """The weights of one slice of a sample. `passes` says for which events each level needs one.

    An event without a weight at one level takes the other level's. The sum of weights that a yield is
    divided by is the particle level's, if that was read.

    Attributes:
        own: The scaled weights of each level that was read.
        expected: The yield before any selection or skim, if the card gives one.
    """

    def __init__(
        self, card: Analysis, reading: Reading, tables: Tables, passes: Mapping[LevelName, Mask]
    ) -> None:
        self._reading = reading
        self._tables = tables
        self._passes = passes
        self.notes: list[str] = []
        sample = reading.sample
        given = {level: tables[key] for level in LEVELS if (key := TableKey(level, "weight")) in tables}
        first, last = (list(given.values())[end] for end in (0, -1))
        self.expected = expected = card.expected_yield(sample)
        summed = expected is not None and getattr(sample, "sum_of_weights", None) is None
        # A single weight serves unselected events too, except in data: an sWeight may exist only in the cut.
        apart = isinstance(sample.weight, LevelWeights) or reading.two_trees or reading.role.section == "data"
        for level, table in given.items():
            whole = table is first and (summed or not apart)
            used = passes.get(level, np.zeros(len(table.exists), bool))
            self._check(table, used | ~table.missing[WEIGHT] if whole else used, reading.place)
        entries = np.where(_usable(first), first.values[WEIGHT], 0.0)
        self._scale = (
            1.0 if expected is None else expected / self._sum(self._of_events(first, entries, needed=summed))
        )
        either = self._scale * np.where(_usable(last) & ~_usable(first), last.values[WEIGHT], entries)
        self.own = {level: self._scaled(table, either) for level, table in given.items()}

    def _of_events(self, table: Table, weights: Array, *, needed: bool) -> Array:
        """One weight for each event, also if the rows are objects."""
        if HEADS not in self._tables:
            return weights
        heads = self._tables[HEADS].exists
        if needed and table.missing[WEIGHT][heads].all():
            raise InputError(
                f"{self._reading.place}: its weight is one for each object, and its yield needs the sum over "
                "events. Write 'weight: {gen: ..., reco: ...}' with the event's weight as 'gen'."
            )
        return np.asarray(weights[heads])

    def _scaled(self, table: Table, otherwise: Array) -> Array:
        """The scaled weights, with `otherwise` where there is none: (events), or (members, events)."""

        def scaled(values: Array, usable: Mask, other: Array) -> Array:
            return np.where(usable, self._scale * values.T, other).T

        return spill.by_rows(scaled, table.values[WEIGHT], _usable(table), otherwise).T

    def _check(self, table: Table, used: Mask, place: str) -> None:
        """The events that are `used`, as selected ones or in a sum of weights, need a weight."""
        values = table.values[WEIGHT]
        missing = table.missing[WEIGHT]
        locate = Origin(place, self._reading.files).locate
        if len(bad := np.flatnonzero(~_usable(table) & used)):
            where = locate(bad[0])
            if values.ndim > 1 and missing[bad[0]]:
                raise InputError(
                    f"{place}: the list of weights has {values.shape[1]} entries at first, but not in "
                    f"{len(bad)} selected events (first: {where}). A family needs the same members "
                    "throughout."
                )
            shown = np.ravel(values[bad[0]])
            first = "missing" if missing[bad[0]] else shown[~np.isfinite(shown)][0]
            raise InputError(
                f"{place}: the weight of {len(bad)} of {len(values)} events is not finite; it is {first} in "
                f"{where}. Mend those events, or set 'weight' to another expression."
            )
        filled = table.filled[WEIGHT] & used
        if 0 < filled.sum() < used.sum():
            self.notes.append(
                f"{place}: the weight of {filled.sum()} events is computed from a filler such as -999 "
                f"(first: {locate(int(filled.argmax()))}). Cut those events, or replace the filler "
                "with where()."
            )

    def _sum(self, entries: Array) -> float:
        """The sum of weights that the expected yield is divided by: as recorded, or that of the `entries`."""
        reading = self._reading
        total = float(entries.sum())
        given: float | str | None = getattr(reading.sample, "sum_of_weights", None)
        if given is None:
            check_sum(entries, reading.place)
            if getattr(reading.sample, "cross_section", None):
                self.notes += _skim_notes(reading, total)
            return total
        with located(f"{reading.place}: sum_of_weights"):
            recorded = recorded_sum(reading.files, given) if isinstance(given, str) else given
            if not isinstance(given, str):
                recorded *= _common_weight(reading)
        if total > _EXCESS * recorded:
            self.notes.append(
                f"{reading.place}: sum_of_weights is {recorded:.6g}, but the entries alone add up to "
                f"{total:.6g}. Check that it is the sum of the same weight, over all the files."
            )
        return recorded

    def varied(self, name: str, level: LevelName, passes: Mask | None = None) -> Array:
        """A level's weights under a named change. `passes` are the selected events, if it alters them."""
        used = self._passes[level] if passes is None else passes
        place = f"uncertainties: {name}"
        table = self._tables.get(TableKey(level, "weight", name))
        detector = self._tables.get(TableKey("reco", change=name))
        if level == "reco" and detector and WEIGHT in detector.values:
            table = detector
        if table is None:
            if (further := used & ~self._passes[level]).any():
                self._check(self._tables[TableKey(level, "weight")], further, place)
            return self.own[level]
        self._check(table, used, place)
        return self._scaled(table, self.own[level])


def _common_weight(reading: Reading) -> float:
    """The weight that all trees of a sample have, by which a stated sum of weights is multiplied."""
    weights = sorted({file.weight for file in reading.files if file.entries})
    if len(weights) > 1:
        raise InputError(
            f"one number cannot serve trees whose own weights (TTree::SetWeight) range from {weights[0]:g} "
            f"to {weights[-1]:g}. Give the files of each weight a sample of their own."
        )
    return weights[0] if weights else 1.0


def tree_notes(reading: Reading) -> Iterator[str]:
    """Warnings about what a sample's trees say of themselves: their own weight, and their order."""
    found: dict[str, str] = {}
    for file in reading.files:
        parts = [part for part in file.parts or (file,) if part.entries]
        for part in parts:
            own = (
                f"the tree's own weight (TTree::SetWeight) is {part.weight:g} in '{part.tree}' of {file.path}"
            )
            if part.weight != parts[0].weight:
                found["levels"] = (
                    f"{own}, but {parts[0].weight:g} in '{parts[0].tree}'. Each multiplies its own "
                    "entries, so their ratio acts as an efficiency. If that is not meant, set both alike."
                )
            if part.weight != 1 and reading.sample.weight:
                found["twice"] = f"{own}, and multiplies 'weight'. Check that 'weight' does not hold it too."
            for friend in part.friends:
                if friend.weight not in {1, part.weight}:
                    found["friend"] = (
                        f"the tree's own weight (TTree::SetWeight) is {friend.weight:g} in the friend "
                        f"'{friend.tree}' of {friend.path}. As in ROOT, only its host's counts. If it "
                        "applies, put it in 'weight'."
                    )
                if part.reshuffled and friend.matched is None:
                    found["order"] = (
                        f"ROOT has marked the entries of {file.path} as reshuffled, and its friend "
                        f"{friend.path} is joined by position. That is right only if the friend was made "
                        "from this very file. Keep the event number in both, and their order is checked."
                    )
    return (f"{reading.place}: {each}" for each in found.values())


def _skim_notes(reading: Reading, total: float) -> Iterator[str]:
    """Signs that a sample's entries are not all that was generated."""
    records = {file: record for file in reading.files if (record := usual_record(file))}
    start = f"{reading.place}: the cross-section is spread over entries whose weights add up to {total:.6g}"
    recorded = 0.0
    for file, record in records.items():
        with contextlib.suppress(InputError):  # an unfilled record says nothing
            recorded += recorded_sum([file], record)
    if recorded:
        record = next(iter(records.values()))
        if abs(total / recorded - 1) > _AGREEMENT:
            yield (
                f"{start}, but the files' {record} is {recorded:.6g}. If they are skimmed, set "
                f"'sum_of_weights: \"{record}\"'. If the cross-section is that of the entries, set it "
                f"to {total:.9g}."
            )
    elif any(file.two_trees and (file.matched or 0) < file.part("reco").entries for file in reading.files):
        yield (
            f"{start}, but the gen tree lacks events that the reco tree has, so it is skimmed. "
            "Set 'sum_of_weights'."
        )
