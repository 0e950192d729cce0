"""Evaluate a parsed expression on columns of events.

Everything is a double. A missing value, such as the second jet of an event with one, is None and
fails every comparison. NaN is different: a comparison with it is NaN too, unless the rest of a
logical expression decides, so that a broken event is counted and not just cut away.
`optional(x)` turns NaN and fillers into missing values.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.card.expressions import Node
from ran_hep.errors import InputError
from ran_hep.problem.fillers import is_absent

_COMPARE = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal,
}  # fmt: skip
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "%": "fmod", "**": "power"}
_MAX_INDEX = 100_000


def evaluate(tree: Node, column: Callable[[str], Any], events: int) -> ak.Array:
    """The value for each event; `column` gives the array that a name stands for."""

    if tree.operation == "name":
        return _doubles(column(tree.name), tree.name)
    if tree.operation in {"number", "pi"}:
        return ak.Array(np.full(events, np.pi if tree.operation == "pi" else tree.value))
    if tree.operation == "[]" and tree.operands[1].operation == "number":
        return _element(evaluate(tree.operands[0], column, events), tree.operands[1].value)
    if _asks_for_filler(tree):
        tree = _as_stored(tree)
    operands = [evaluate(each, column, events) for each in tree.operands]
    try:
        with np.errstate(all="ignore"):
            return _apply(tree.operation, operands)
    except InputError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"'{tree.operation}' joins lists of different lengths ({', '.join(sorted(tree.names))}). "
            "Pick one entry of each, as in Jet_pt[0]."
        ) from error


def _asks_for_filler(tree: Node) -> bool:
    """Whether this is `isnan(x)` or `x == -999`, which must see the value that the file holds."""
    if tree.operation not in {"==", "!="}:
        return tree.operation == "isnan"
    constants = [evaluate(each, str, 1)[0] for each in tree.operands if not each.names]
    return bool(is_absent(np.array(constants, dtype=np.float64)).any())


def _as_stored(tree: Node) -> Node:
    if tree.operation == "optional":
        return _as_stored(tree.operands[0])
    return replace(tree, operands=tuple(map(_as_stored, tree.operands)))


def _present(values: ak.Array) -> ak.Array:
    def of_numbers(layout: Any, **_: Any) -> Any:
        return ak.contents.NumpyArray(~is_absent(np.asarray(layout.data))) if layout.is_numpy else None

    return ak.fill_none(ak.transform(of_numbers, values), value=False)


def _doubles(values: Any, name: str) -> ak.Array:
    array = ak.Array(values)
    if array.fields or any(word in str(array.type) for word in ("string", "bytes", "union")):
        raise InputError(f"'{name}' holds {array.type.content}, not numbers. Name a numeric branch.")
    # Fixed-size arrays would broadcast from the right, as NumPy's do, and mix events.
    array = ak.from_regular(array, axis=None) if array.ndim > 1 else array
    return ak.values_astype(array, np.float64, including_unknown=True)


def _element(values: ak.Array, index: float) -> ak.Array:
    if not index.is_integer() or index > _MAX_INDEX:
        raise InputError(f"[{index:g}] is not an index. Use a whole number up to {_MAX_INDEX}.")
    if values.ndim > 1:
        return ak.firsts(values[:, int(index) :])
    if index:
        raise InputError(f"[{index:g}] follows one value an event, not a list. Remove it.")
    return values


def _truth(values: ak.Array) -> ak.Array:
    return abs(np.sign(ak.fill_none(values, 0.0)))


def _logical(operation: str, left: ak.Array, right: ak.Array) -> ak.Array:
    first, second = _truth(left), _truth(right)
    if operation[0] == "&":
        logical = ak.where((first == 0) | (second == 0), 0.0, first * second)
    else:
        logical = ak.where((first == 1) | (second == 1), 1.0, first + second)
    if len(operation) == 2:
        return logical
    left, right = ak.fill_none(left, 0.0), ak.fill_none(right, 0.0)
    bits = [ak.values_astype(ak.nan_to_num(side), np.int64) for side in (left, right)]
    joined = bits[0] & bits[1] if operation == "&" else bits[0] | bits[1]
    return ak.where(np.isnan(left + right), logical, joined * 1.0)


def _reduce(operation: str, values: ak.Array) -> ak.Array:
    if values.ndim == 1:
        raise InputError(f"{operation}() needs a list in each event, but has one value. Remove it.")
    if operation == "len":
        return ak.num(values, axis=-1) * 1.0
    broken = ak.any(np.isnan(values), axis=-1)
    return ak.where(broken, np.nan, getattr(ak, operation)(values, axis=-1) * 1.0)


def _apply(operation: str, operands: list[ak.Array]) -> ak.Array:
    first, last = operands[0], operands[-1]
    if operation in _COMPARE:
        unknown = np.isnan(first) | np.isnan(last)
        return ak.fill_none(ak.where(unknown, np.nan, _COMPARE[operation](first, last) * 1.0), 0.0)
    match operation, len(operands):
        case "&&" | "||" | "&" | "|", _:
            return _logical(operation, first, last)
        case "optional", _:
            return ak.mask(first, _present(first))
        case "present", _:
            return _present(first) * 1.0
        case "!", _:
            return 1 - _truth(first)
        case "[]", _:
            if first.ndim == 1:
                raise InputError("[...] follows one value an event, not a list. Remove it.")
            if last.ndim > 1:
                return first[_truth(last) == 1]
            return ak.firsts(first[ak.local_index(first, axis=1) == ak.fill_none(last, -1)])
        case "where", _:
            condition = _truth(first)
            return ak.where(np.isnan(condition), np.nan, ak.where(condition == 1, operands[1], last))
        case "delta_phi", _:
            return (first - last + np.pi) % (2 * np.pi) - np.pi
        case "sum" | "len" | "any" | "all" | "min" | "max", 1:
            return _reduce(operation, first)
        case "min" | "max", 2:
            return getattr(np, f"{operation}imum")(first, last)
    return getattr(np, _ARITHMETIC.get(operation, operation))(*operands) * 1.0
