"""The values of an expression: one number or nested lists for each event, held flat.

Awkward arrays have no integer that is both signed and 64 bits wide, and no NaN among flags, so an
expression's parts are held here, and only its result is an awkward array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError

# An entry is a number (SOUND), NaN (BROKEN), or not there (MISSING). An operation on two entries gives the
# greater of their states.
SOUND, BROKEN, MISSING = np.arange(3, dtype=np.int8)
# The parameter by which a text table's column of words tells of its first cell that is no number.
FIRST_WORD = "first_word"


def holds_words(column: Any) -> bool:
    """Whether a column holds words, or lists of them."""
    return isinstance(column, ak.Array | np.ndarray) and (
        column.dtype.kind in "SUT"
        if isinstance(column, np.ndarray)
        else _innermost(column.layout.form).parameter("__array__") in {"string", "bytestring"}
    )


def _innermost(form: Any) -> Any:
    while hasattr(form, "content") and form.parameter("__array__") not in {"string", "bytestring"}:
        form = form.content
    return form


def _code(word: str | bytes | None) -> int:
    """The integer that stands for a word within this process; 0 for an empty or absent one."""
    return hash(word.decode(errors="replace") if isinstance(word, bytes) else word or "") >> 2


@dataclass(frozen=True)
class Jagged:
    """Flags (bool), integers (int64, or Python's where they are wider) or doubles.

    `states[0]` has an entry for each event and `states[-1]` for each of `data`. `counts[k]` are the
    lengths of the lists whose states are `states[k]`; a missing list is empty. A flag or an integer
    that is `BROKEN` stands for NaN. `flag_like` marks integers that were computed from flags or bits.
    Words are held as integer codes; `words` then says, for messages, where they come from.
    """

    data: Array
    states: tuple[Array, ...]
    counts: tuple[Array, ...] = ()
    flag_like: bool = False
    words: str = ""

    @classmethod
    def of(cls, column: Any, name: str) -> Jagged:
        """Convert a column: anything that `ak.Array` takes. `name` is for error messages."""
        array = ak.Array(column)
        kind = str(array.type.content)
        if array.fields:
            raise InputError(f"'{name}' is a record, not numbers. Name a field: '{name}.{array.fields[0]}'.")
        words = holds_words(array)
        if not words and any(
            word in kind for word in ("string", "bytes", "char", "union", "complex", "time")
        ):
            raise InputError(f"'{name}' holds {kind}, not numbers. Name a numeric branch.")
        states, counts = [], []
        while array.ndim > 1:
            lengths = ak.to_numpy(ak.num(array, axis=1))
            states.append(np.ma.getmaskarray(lengths) * MISSING)
            counts.append(np.ma.filled(lengths, 0).astype(np.int64))
            array = ak.flatten(array, axis=1)
        if words:
            first = _innermost(array.layout.form).parameter(FIRST_WORD)
            codes = np.array([_code(word) for word in array.to_list()], np.int64)
            said = (
                f"'{name}' has {first}, which is no number" if first else f"'{name}' holds text, not numbers"
            )
            return cls(codes, (*states, np.zeros(len(codes), np.int8)), tuple(counts), words=said)
        leaves = ak.to_numpy(array)
        data = np.asarray(np.ma.filled(leaves, 0))
        if data.dtype.kind == "f" and "unknown" not in kind:
            data = data.astype(np.float64, copy=False)
        elif data.dtype.kind != "b":
            data = narrowed(data)
        return cls(data, (*states, np.ma.getmaskarray(leaves) * MISSING), tuple(counts))

    @classmethod
    def constant(cls, value: float, events: int) -> Jagged:
        """The same number in each event."""
        one = narrowed(np.array([value], dtype=object)) if type(value) is int else np.array([value])
        return cls(one.repeat(events), (np.zeros(events, np.int8),))

    @classmethod
    def word(cls, text: str, events: int) -> Jagged:
        """The same word in each event."""
        return replace(cls.constant(_code(text), events), words=f"{text[:40]!r} is text, not a number")

    @property
    def depth(self) -> int:
        """0 for one value an event, 1 for a list, 2 for a list of lists."""
        return len(self.counts)

    @property
    def is_flag(self) -> bool:
        """Whether these are true or false."""
        return self.data.dtype.kind == "b"

    @property
    def is_exact(self) -> bool:
        """Whether these are flags or integers."""
        return self.data.dtype.kind != "f"

    @property
    def state(self) -> Array:
        """The state of each number; NaN is `BROKEN`."""
        return self.states[-1] if self.is_exact else np.maximum(self.states[-1], np.isnan(self.data) * BROKEN)

    @property
    def missing(self) -> Array:
        """Which numbers are missing."""
        return np.asarray(self.states[-1] == MISSING)

    @property
    def true(self) -> Array:
        """Which numbers are known and not 0."""
        return np.asarray((self.data != 0) & (self.state == SOUND))

    def doubles(self) -> Array:
        """The numbers, with NaN for those that are broken or missing."""
        return np.where(self.states[-1] == SOUND, self.data.astype(np.float64, copy=False), np.nan)

    def holding(self, data: Array, state: Array | None = None) -> Jagged:
        """The same lists with other numbers."""
        return Jagged(data, (*self.states[:-1], self.states[-1] if state is None else state), self.counts)

    def within(self, states: Sequence[Array], counts: Sequence[Array]) -> Jagged:
        """These values as the entries of outer lists, which have the given `states` and `counts`."""
        return replace(self, states=(*states, *self.states), counts=(*counts, *self.counts))

    def along(self, lists: Jagged, level: int) -> Jagged:
        """Broadcast: each number is repeated for every entry of the corresponding list at `level`."""
        lengths = lists.counts[level]
        inner = Jagged(self.data.repeat(lengths), (self.states[-1].repeat(lengths),), (), self.flag_like)
        return inner.within(lists.states[: level + 1], lists.counts[: level + 1])

    def array(self) -> ak.Array:
        """An awkward array: of flags or 64-bit integers if these can hold the numbers, else of doubles."""
        data = self.data
        if data.dtype == object and 0 <= data.min(initial=0) <= data.max(initial=0) < 2**64:
            data = data.astype(np.uint64)
        if data.dtype == object or (self.states[-1] == BROKEN).any():
            data = self.doubles()
        layout: Any = ak.contents.NumpyArray(data)
        for level in reversed(range(self.depth + 1)):
            if level < self.depth:
                layout = ak.contents.ListOffsetArray(ak.index.Index64(_offsets(self.counts[level])), layout)
            if (missing := self.states[level] == MISSING).any():
                layout = ak.contents.ByteMaskedArray(ak.index.Index8(missing), layout, valid_when=False)
        return ak.Array(layout)


def narrowed(integers: Array) -> Array:
    """Integers in the cheapest safe type: int64 below 2⁶², Python's `int` below 2²⁵⁶, else doubles."""
    size = magnitude(integers)
    return integers.astype(np.int64 if size < 2**62 else object if size < 2**256 else np.float64, copy=False)


def magnitude(integers: Array) -> int:
    """The greatest absolute value."""
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0)))


def _offsets(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _taken(values: Jagged, level: int, places: Array) -> Jagged:
    """The entries at these places of a level, as if they were events. -1 gives a missing one."""
    states, counts = [], []
    for each in range(level, values.depth):
        lengths = np.append(values.counts[each], 0)[places]
        states.append(np.append(values.states[each], MISSING)[places])
        counts.append(lengths)
        shifts = _offsets(values.counts[each])[places] - _offsets(lengths)[:-1]
        places = np.repeat(shifts, lengths) + np.arange(lengths.sum())
    data = np.append(values.data, np.zeros(1, values.data.dtype))[places]
    states.append(np.append(values.states[-1], MISSING)[places])
    return Jagged(data, tuple(states), tuple(counts), values.flag_like)


def _kept(values: Jagged, level: int, keep: Array) -> Jagged:
    """The lists at `level` with only the entries that `keep`, one flag for each entry, marks."""
    inner = _taken(values, level + 1, np.flatnonzero(keep))
    counts = np.diff(_offsets(keep)[_offsets(values.counts[level])])
    return inner.within(values.states[: level + 1], (*values.counts[:level], counts))


def _matched(lists: Sequence[Jagged], level: int, missing: Array) -> list[Jagged]:
    """Check that the operands' lists at `level` have equal lengths, and give them one pattern of gaps.

    A list becomes missing in every operand if it is missing in any, or if `missing` marks it.
    """
    missing = np.logical_or.reduce([missing, *(each.states[level] == MISSING for each in lists)])
    if missing.any():
        lists = [_kept(each, level, ~np.repeat(missing, each.counts[level])) for each in lists]
    first = lists[0].counts[level]
    for each in lists[1:]:
        if (differ := first != each.counts[level]).any():
            lengths = f"{first[differ][0]} and {each.counts[level][differ][0]}"
            raise InputError(
                f"it joins lists of different lengths, {lengths}. Pick one entry of each, as in Jet_pt[0]."
            )
    state = missing * MISSING
    return [replace(v, states=(*v.states[:level], state, *v.states[level + 1 :])) for v in lists]


def aligned(operands: Sequence[Jagged], *, spread: bool) -> list[Jagged]:
    """Broadcast the operands to one shape: a single value is repeated along the others' list.

    If that value is missing, the whole list becomes missing. With `spread`, the list stays and each of its
    entries is missing, so that a comparison can still be false for each.
    """
    done = list(operands)
    for level in range(max(each.depth for each in done)):
        missing = np.zeros(len(done[0].states[level]), bool)
        for each in done:
            if each.depth == level and not spread:
                missing |= each.missing
        lists = _matched([each for each in done if each.depth > level], level, missing)
        shape = lists[0]
        done = [lists.pop(0) if each.depth > level else each.along(shape, level) for each in done]
    return done


def masked(values: Jagged, mask: Jagged) -> Jagged:
    """The entries for which a list of flags is true."""
    for level in range(mask.depth):
        values, mask = _matched([values, mask], level, mask.states[level] == MISSING)
    return _kept(values, mask.depth - 1, mask.true)


def picked(values: Jagged, index: Jagged, *, from_end: bool, level: int = 0) -> Jagged:
    """The entries that one whole number or a list of them names; missing where there is none.

    The lists are those at `level`, and the index has the shape of what lies above them.
    """
    lists = np.arange(len(values.counts[level]))
    if index.depth > level:
        lists = np.repeat(lists, index.counts[level])
    lengths = values.counts[level][lists]
    at = np.where(index.state == SOUND, np.clip(index.data, -(2**53), 2**53), 2**53).astype(np.int64)
    if from_end:
        at = np.where(at < 0, at + lengths, at)
    places = np.where((at >= 0) & (at < lengths), _offsets(values.counts[level])[lists] + at, -1)
    return _taken(values, level + 1, places).within(index.states[:-1], index.counts)


def flattened(values: Jagged) -> Jagged:
    """One list for each event, of all the numbers in it, as ROOT loops over them."""
    sound = np.zeros(len(values.states[0]), np.int8)
    offsets = np.arange(len(sound) + 1)
    for counts in values.counts:
        offsets = _offsets(counts)[offsets]
    return Jagged(values.data, (sound, values.states[-1]), (np.diff(offsets),))


def _folded(values: Jagged, function: np.ufunc, *, empty: int | None) -> Jagged:
    """Reduce each innermost list, skipping missing entries. An empty list gives `empty`; None is missing."""
    if values.missing.any():
        values = _kept(values, values.depth - 1, ~values.missing)
    counts = values.counts[-1]
    filled = counts > 0
    starts = _offsets(counts)[:-1][filled]
    data = np.full(len(counts), empty or 0, values.data.dtype)
    state = np.maximum(values.states[-2], (~filled & (empty is None)) * MISSING)
    data[filled] = function.reduceat(values.data, starts)
    state[filled] = np.maximum.reduceat(values.state, starts)
    return Jagged(data, (*values.states[:-2], state), values.counts[:-1])


def reduced(operation: str, values: Jagged, empty: int | None = None) -> Jagged:
    """`len`, `any`, `all`, `sum`, `min` or `max` of each innermost list.

    An empty list has `empty` as its least and greatest entry. Sums of integers are exact, and never wrap.
    """
    if operation == "len":
        return Jagged(values.counts[-1], values.states[:-1], values.counts[:-1])
    if operation in {"min", "max"}:
        return _folded(values, np.minimum if operation == "min" else np.maximum, empty=empty)
    if operation in {"any", "all"}:
        # One entry that is true decides `any`, and one that is false `all`, whatever is NaN beside it.
        decides = (values.state == SOUND) & (values.true == (operation == "any"))
        found = _folded(values.holding(decides, values.state), np.logical_or, empty=0)
        state = np.where(found.data & (found.state == BROKEN), SOUND, found.state)
        return found.holding(found.data == (operation == "any"), state)
    if not values.is_exact:
        return _folded(values, np.add, empty=0)
    fits = magnitude(values.data) * magnitude(values.counts[-1]) < 2**63
    total = _folded(values.holding(values.data.astype(np.int64 if fits else object)), np.add, empty=0)
    return total.holding(narrowed(total.data))
