"""Every file must store a quantity in the same unit, whatever the card computes from it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import LEVELS, Card, LevelName
from ran_hep.card.values import holds_words
from ran_hep.errors import InputError
from ran_hep.events.names import names_at, names_in
from ran_hep.events.reading import Reading, Role
from ran_hep.events.requests import key
from ran_hep.observables.extract import Job, Table, TableKey, Tables
from ran_hep.observables.level import BUILT_IN
from ran_hep.problem.missing import SENTINELS, holds

_FIRST_ENTRIES = 2000
_LEAST_VALUES = 5
_MOST_VALUES = 500_000
_SUSPECT = np.log10(200)
_NEAR_A_THOUSAND = np.log10(2)


@dataclass(frozen=True)
class _TypicalSize:
    """The median and the upper decile of one file's values, as powers of ten."""

    reading: Reading
    path: str
    powers: Array


def _magnitudes(card: Card, values: Array) -> Array:
    """The absolute values, without zeros, fillers and whatever is not finite."""
    filled = holds(values, card.fillers or SENTINELS)
    return np.asarray(np.abs(values[np.isfinite(values) & (values != 0) & ~filled].astype(np.float64)))


def _stored(card: Card, reading: Reading, table: Table, level: LevelName) -> Iterator[tuple[str, str, Array]]:
    """By name and path: the values of each branch in a file's first entries, and of each computed feature."""
    start = 0
    for file in reading.files:
        rows = slice(start, start + file.entries, file.entries // _MOST_VALUES + 1)
        start += file.entries
        if not (part := file.part(level)).entries:
            continue
        stop = min(part.entries, _FIRST_ENTRIES)
        with Job(part, card.jets, stop=stop).opened() as both:
            view = both[level]
            exists = both[level].exists()
            for name in sorted(names_at(card, level)):
                if view.origin(name) not in {None, BUILT_IN} and not holds_words(view.column(name)):
                    values = ak.to_numpy(ak.flatten(view.column(name)[exists], axis=None))
                    # Run numbers and words of bits are integers, and have no unit.
                    if values.dtype.kind == "f" or name in _of_features(card, level):
                        yield name, file.path, values
            for name in card.features(level):
                own = key(card, name)
                text = getattr(card.quantities[name], level)
                if own in table.values:
                    label = name if text == name else f"{name}: {text}"
                    if text != name or view.origin(name) == BUILT_IN:
                        there = table.exists[rows] & ~table.missing[own][rows]
                        yield label, file.path, table.values[own][rows][there]


def _of_features(card: Card, level: LevelName) -> Collection[str]:
    return names_in([getattr(card.quantities[name], level) for name in card.features(level)])


def unit_notes(
    card: Card, readings: Sequence[Reading], tables: Mapping[str, Tables]
) -> Iterator[tuple[Role, str]]:
    """Compare each file with the first, before the selection, which a wrong unit may empty or void.

    A feature's branch that differs a thousandfold is an error. Lesser doubts are warnings, by sample.
    """
    for level in LEVELS:
        found: dict[str, list[_TypicalSize]] = {}
        for reading in readings:
            if level in reading.role.levels:
                table = tables[reading.place][TableKey(level)]
                for name, path, values in _stored(card, reading, table, level):
                    sizes = found.setdefault(name, [])
                    if len(some := _magnitudes(card, values)) >= _LEAST_VALUES:
                        sizes.append(_TypicalSize(reading, path, np.log10(np.quantile(some, [0.5, 0.9]))))
        for name, sizes in found.items():
            of_feature = name in _of_features(card, level) or name not in names_at(card, level)
            for other in sizes[1:]:
                first = sizes[0]
                apart = np.abs(other.powers - first.powers)
                thousandfold = any((np.abs(apart - power) < _NEAR_A_THOUSAND).all() for power in (3, 6))
                if not (thousandfold or (of_feature and (apart > _SUSPECT).all())):
                    continue
                message = (
                    f"{other.reading.place}: '{name}' is typically {10 ** other.powers[0]:.4g} in "
                    f"{other.path}, but {10 ** first.powers[0]:.4g} in {first.path} ({first.reading.place}, "
                    f"{level} level). Is one in MeV and the other in GeV? Give both the same unit."
                )
                if thousandfold and of_feature:
                    raise InputError(message)
                yield other.reading.role, message
                break
