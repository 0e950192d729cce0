"""Evaluate a parsed expression on columns of events.

Flags and integers stay exact, and everything else is a double. A missing value, such as the second
jet of an event with one, is None and fails every comparison. NaN is different: a comparison with it
is NaN too, unless the rest of a logical expression decides, so that a broken event is counted and
not just cut away. `optional(x)` turns NaN and fillers into missing values.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.card import lists
from ran_hep.card.expressions import Node
from ran_hep.card.operators import DECIDING, applied
from ran_hep.card.values import MISSING, SOUND, Jagged, aligned, flattened, masked, picked, reduced
from ran_hep.errors import InputError, located, some
from ran_hep.problem.missing import Fillers, holds, is_absent

_MAX_INDEX = 100_000
_MAX_RANGE = 2000


def evaluate(tree: Node, column: Callable[[str], Any], events: int, fillers: Fillers = None) -> ak.Array:
    """The value for each event; `column` gives the array that a name stands for.

    Flags and integers keep their kind, so that the result can be a column of another expression.
    Stated `fillers` are missing values in every column.
    """
    with np.errstate(all="ignore"):
        return _numeric(_values(tree, column, events, fillers)).array()


def _numeric(values: Jagged) -> Jagged:
    if values.words:
        raise InputError(
            f'{values.words}. Words can only be compared, with == or != and in quotes, as in region == "EB". '
            "Write numbers without units or thousands separators, and leave a missing value empty."
        )
    return values


def _values(
    tree: Node, column: Callable[[str], Any], events: int, fillers: Fillers = None, *, stored: bool = False
) -> Jagged:
    """With `stored`, the values are those that the file holds: `optional` does nothing."""
    if tree.operation == "name":
        values = Jagged.of(column(tree.name), tree.name)
        return _without(values, holds(values.doubles(), fillers)) if fillers else values
    if tree.operation == "word":
        return Jagged.word(tree.word, events)
    if tree.operation in {"number", "pi"}:
        return Jagged.constant(np.pi if tree.operation == "pi" else tree.value, events)
    if tree.operation == "range":
        return _range(tree, events)
    if stored and tree.operation == "optional":
        return _values(tree.operands[0], column, events, fillers, stored=True)
    if not stored and _asks_for_filler(tree, fillers):
        stored, fillers = True, fillers and ()
    fixed_index = tree.operation in {"[]", "[][]"} and tree.operands[1].is_constant
    operands = [
        _values(each, column, 1 if place and fixed_index else events, fillers, stored=stored)
        for place, each in enumerate(tree.operands)
    ]
    names = f" of {some(sorted(tree.names))}" if tree.names else ""
    with located(f"in '{tree.operation}'{names}"):
        if any(each.words for each in operands):
            return _apply_to_words(tree, operands)
        return _apply(tree, operands, fillers)


def _apply_to_words(tree: Node, operands: list[Jagged]) -> Jagged:
    """Words can be compared with words, picked from lists, chosen between and counted."""
    first = operands[0]
    words = next(each for each in operands if each.words)
    match tree.operation:
        case "optional":
            return first
        case "present":
            return first.holding(first.true, np.zeros_like(first.state))
        case "len" | "Length$":
            return _apply(tree, operands, ())
        case "==" | "!=" | "Alt$":
            alike = operands
        case "where" if not first.words:
            alike = operands[1:]
        case "[]" | "[][]" if not operands[1].words:
            alike = operands[:1]
        case _:
            return _numeric(words)
    if any(not each.words and (each.state == SOUND).any() for each in alike):
        quoted = any(each.operation == "word" for each in tree.operands)
        if not quoted:
            return _numeric(words)
        raise InputError(f"{words.words}, and the other side holds numbers. Write a number without quotes.")
    # A text table's column whose cells are all empty is read as NaN.
    blank = [each for each in alike if not each.words]
    operands = [
        v.holding(np.zeros(len(v.data), np.int64), np.zeros_like(v.state))
        if any(v is b for b in blank)
        else v
        for v in operands
    ]
    result = _apply(tree, operands, ())
    return result if result.is_flag else replace(result, words=words.words)


def _without(values: Jagged, absent: Any) -> Jagged:
    return replace(values, states=(*values.states[:-1], np.where(absent, MISSING, values.states[-1])))


def _constant(tree: Node) -> float:
    return float(_values(tree, str, 1).doubles()[0])


def _range(tree: Node, events: int) -> Jagged:
    start, stop = (_constant(each) if each.is_constant else np.nan for each in tree.operands)
    if not (start.is_integer() and stop.is_integer() and 0 <= start < stop <= _MAX_RANGE):
        raise InputError(
            f"range() takes two rising whole numbers from 0 to {_MAX_RANGE}, as in range(1, 101)."
        )
    return lists.stacked([Jagged.constant(each, events) for each in range(int(start), int(stop))])


def _asks_for_filler(tree: Node, fillers: Fillers) -> bool:
    """Whether this is `isnan(x)` or `x == -999`, which must see the value that the file holds."""
    if tree.operation not in {"==", "!="} or not tree.names:
        return tree.operation == "isnan"
    return bool(
        is_absent(np.array([_constant(each) for each in tree.operands if each.is_constant]), fillers).any()
    )


def _apply(tree: Node, operands: list[Jagged], fillers: Fillers) -> Jagged:
    operation = tree.operation
    first = operands[0]
    last = operands[-1]
    match operation, len(operands):
        case "[]" | "[][]", _ if tree.operands[1].is_constant:
            return _element(first, last, level=int(operation == "[][]"))
        case "[]", _:
            return _indexed(first, last)
        case "list", _:
            return lists.stacked(operands)
        case "ranked", _:
            return lists.ranked(*operands)
        case "sum" | "len" | "any" | "all" | "min" | "max", 1:
            if not first.depth:
                raise InputError(f"{operation}() needs a list in each event, but has one value. Remove it.")
            return reduced(operation, first)
        case "Length$", _ if not first.depth:
            return first.holding((~first.missing).astype(np.int64), np.zeros_like(first.state))
        case "Sum$" | "Length$" | "Min$" | "Max$", _:
            return reduced(operation[:3].lower(), flattened(first), empty=0)
        case "MinIf$" | "MaxIf$", _:
            values, condition = map(flattened, aligned(operands, spread=True))
            return reduced(operation[:3].lower(), masked(values, condition), empty=0)
        case "optional", _:
            return _without(first, is_absent(first.doubles(), fillers))
        case "present", _:
            return first.holding(~is_absent(first.doubles(), fillers), np.zeros_like(first.states[-1]))
        case "Alt$", _:
            if first.depth or last.depth:
                raise InputError("it needs one value an event. Pick an entry, as in Alt$(Jet_pt[1], 0).")
            return applied("where", [first.holding(first.missing, np.zeros_like(first.state)), last, first])
    return applied(operation, aligned(operands, spread=operation in DECIDING))


def _element(values: Jagged, index: Jagged, level: int) -> Jagged:
    """`x[2]`, `x[-1]` and `x[][2]`, whose index is the same in every event."""
    number = float(index.doubles()[0])
    if not number.is_integer() or abs(number) > _MAX_INDEX or index.is_flag:
        shown = str(bool(number)).lower() if index.is_flag else f"{number:g}"
        raise InputError(f"[{shown}] is not an index. Use a whole number up to {_MAX_INDEX}.")
    if values.depth <= level:
        if number or level:
            raise InputError(f"[{number:g}] follows one value, not a list. Remove it.")
        return values
    index = Jagged.constant(int(number), len(values.counts[level]))
    index = index.within(values.states[:level], values.counts[:level])
    return picked(values, index, from_end=True, level=level)


def _indexed(values: Jagged, index: Jagged) -> Jagged:
    """A list of flags is a mask. An integer, or a list of them, names entries, and -1 names none."""
    if values.depth < max(index.depth, 1):
        what = "lists that are less deep than it" if values.depth else "one value an event, not a list"
        raise InputError(f"[...] follows {what}. Remove it.")
    if index.is_flag:
        if not index.depth:
            raise InputError(
                "the index is one flag an event. Put a cut on events in the selection, or write int(...) "
                "to pick entry 0 or 1."
            )
        return masked(values, index)
    if index.depth > 1:
        raise InputError("the index is a list of lists of numbers. Pick one list of it, as in x[0][i[0]].")
    if index.depth and (index.flag_like or not index.is_exact):
        raise InputError(
            "the list in [...] could be a mask or a list of indices. Write [(...) != 0] for a mask, "
            "or [int(...)] for indices."
        )
    if not index.is_exact and (fractions := index.doubles() % 1 > 0).any():
        raise InputError(f"{index.data[fractions][0]:g} is not an index. Round it with int(...).")
    return picked(values, index, from_end=False)
