"""What each operator and function makes of single numbers. Operands come in one shape."""

import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.values import BROKEN, MISSING, SOUND, Jagged, magnitude, narrowed
from ran_hep.errors import InputError

_COMPARE = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
# Operations that give exact integers for integer operands.
_EXACT: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "negative": np.negative, "abs": np.abs,
    "min": np.minimum, "max": np.maximum, "floor": np.positive, "ceil": np.positive,
    "square": lambda x: x * x, "//": np.floor_divide, "mod": np.mod,
    "fmod": lambda x, y: np.where(x < 0, -1, 1) * (abs(x) % abs(y)),
}  # fmt: skip
_OF_DOUBLES: dict[str, Callable[..., Array]] = _EXACT | {
    "/": np.divide, "floor": np.floor, "ceil": np.ceil, "fmod": np.fmod,
    "delta_phi": lambda x, y: (x - y + np.pi) % (2 * np.pi) - np.pi,
}  # fmt: skip
# Operations with a defined result for a missing operand. Broadcasting one against a list keeps the list.
DECIDING = frozenset((*_COMPARE, "&&", "||", "&", "|", "where"))
_WHOLE_DOUBLES = 2**53


def applied(operation: str, operands: list[Jagged]) -> Jagged:
    """Apply an operator or function entry by entry, to operands of one shape."""
    result = _applied(operation, operands)
    doubtful = operation == "&" or any(each.is_flag or each.flag_like for each in operands)
    return replace(result, flag_like=doubtful) if operation in {"+", "-", "*", "&", "|"} else result


def _applied(operation: str, operands: list[Jagged]) -> Jagged:
    first, last = operands[0], operands[-1]
    match operation:
        case _ if operation in _COMPARE:
            return _compared(operation, first, last)
        case "&&" | "||":
            return _logical(operation, first, last)
        case "&" | "|":
            return _bits(operation, first, last)
        case "<<" | ">>":
            return _shifted(operation, first, last)
        case "!" | "~" | "complement":
            return _inverted(operation, first)
        case "%":
            return _remainder(first, last)
        case "**" | "power":
            return _power(first, last)
        case "where":
            return _chosen(*operands)
        case "int":
            return _whole(first)
        case "isnan" | "isfinite" | "isinf":
            return first.holding(getattr(np, operation)(first.doubles()), first.missing * MISSING)
    return _arithmetic(operation, operands)


def _state(*operands: Jagged) -> Array:
    return np.asarray(np.maximum.reduce([each.state for each in operands]))


def _integers(values: Jagged) -> Array:
    return values.data.astype(np.int64) if values.is_flag else values.data


def _arithmetic(operation: str, operands: list[Jagged]) -> Jagged:
    first = operands[0]
    state = _state(*operands)
    if operation not in _EXACT or not all(each.is_exact for each in operands):
        function = _OF_DOUBLES.get(operation) or getattr(np, operation)
        if operation in {"mod", "fmod"}:
            _check_precise(first)
        return first.holding(function(*(each.doubles() for each in operands)), (state == MISSING) * MISSING)
    if operation in {"*", "min", "max"} and all(each.is_flag for each in operands):
        return first.holding(_EXACT[operation](*(each.data for each in operands)), state)
    numbers = [_integers(each) for each in operands]
    if operation in {"*", "square"} and magnitude(numbers[0]) * magnitude(numbers[-1]) >= 2**63:
        numbers[0] = numbers[0].astype(object)
    if operation in {"//", "mod", "fmod"}:
        by_zero = numbers[1] == 0
        state = np.maximum(state, by_zero * BROKEN)
        numbers[1] = np.where(by_zero, 1, numbers[1])
    return first.holding(narrowed(_EXACT[operation](*numbers)), state)


def _power(base: Jagged, exponent: Jagged) -> Jagged:
    if base.is_flag and exponent.is_flag:
        raise InputError("'^' is a power, as in ROOT, but stands between two flags. For 'either', use '!='.")
    state = _state(base, exponent)
    rough = np.power(base.doubles(), exponent.doubles())
    if base.is_exact and exponent.is_exact:
        powers = np.where(state == SOUND, _integers(exponent), 0)
        size = np.abs(rough[state == SOUND]).max(initial=0)
        if (powers >= 0).all() and size <= 2.0**64:
            numbers = _integers(base) if size < 2**62 else _integers(base).astype(object)
            return base.holding(narrowed(np.power(numbers, powers)), state)
    return base.holding(rough, (state == MISSING) * MISSING)


def _remainder(left: Jagged, right: Jagged) -> Jagged:
    """`%`: as in C and ROOT for whole numbers; else as in NumPy, since ROOT would drop the fractions."""
    result = _arithmetic("fmod", [left, right])
    if result.is_exact:
        return result
    top, bottom = left.doubles(), right.doubles()
    unclear = (top * bottom < 0) & (top % 1 > 0) & (bottom % 1 == 0)
    if unclear.any():
        raise InputError(
            f"{top[unclear][0]:g} % {bottom[unclear][0]:g} is one thing in ROOT and another in NumPy. "
            "Write mod(a, b) for NumPy's, fmod(a, b) for C's, or int(a) % b for ROOT's."
        )
    return result.holding(np.where(bottom % 1 > 0, np.mod(top, bottom), result.data))


def _compared(operation: str, left: Jagged, right: Jagged) -> Jagged:
    sides = [left.data, right.data]
    if left.is_exact != right.is_exact and magnitude(sides[right.is_exact]) > _WHOLE_DOUBLES:
        sides = [each.astype(object) for each in sides]
    state = _state(left, right)
    return left.holding(_COMPARE[operation](*sides) & (state == SOUND), (state == BROKEN) * BROKEN)


def _logical(operation: str, left: Jagged, right: Jagged) -> Jagged:
    broken = [each.state == BROKEN for each in (left, right)]
    if operation[0] == "&":
        true = left.true & right.true
        possible = (left.true | broken[0]) & (right.true | broken[1])
    else:
        true = left.true | right.true
        possible = broken[0] | broken[1]
    return left.holding(true, (possible & ~true) * BROKEN)


def _check_precise(values: Jagged) -> None:
    if not values.is_exact:
        size = np.abs(values.doubles())
        if (rounded := (size > _WHOLE_DOUBLES) & np.isfinite(size)).any():
            raise InputError(
                f"{values.data[rounded][0]:g} is a floating-point number too large to have its last bits. "
                "Use an integer branch and whole numbers, and '>>' or '//' to divide."
            )


def _whole(values: Jagged) -> Jagged:
    """Rounded towards zero, as in C."""
    if values.is_exact:
        return values.holding(_integers(values))
    _check_precise(values)
    state = np.maximum(values.state, np.isinf(values.data) * BROKEN)
    return values.holding(np.where(state == SOUND, values.data, 0).astype(np.int64), state)


def _bits(operation: str, left: Jagged, right: Jagged) -> Jagged:
    if left.is_flag and right.is_flag:
        return _logical(operation, left, right)
    left, right = _whole(left), _whole(right)
    logical = _logical(operation, left, right)
    first, second = (np.where(each.state == SOUND, each.data, 0) for each in (left, right))
    return logical.holding(narrowed(first & second if operation == "&" else first | second))


def _shifted(operation: str, left: Jagged, right: Jagged) -> Jagged:
    left, right = _whole(left), _whole(right)
    state = _state(left, right)
    places = np.where(state == SOUND, right.data, 0)
    if (wrong := (places < 0) | (places > 63)).any():
        raise InputError(f"it shifts by {places[wrong][0]} bits. Shift by 0 to 63.")
    if operation == ">>":
        return left.holding(narrowed(left.data >> places), state)
    if magnitude(left.data) << magnitude(places) < 2**63:
        return left.holding(narrowed(left.data << places), state)
    wide = left.data.astype(object) << places.astype(object)
    return left.holding(narrowed(np.where(wide < 0, (wide + 2**63) % 2**64 - 2**63, wide % 2**64)), state)


def _inverted(operation: str, values: Jagged) -> Jagged:
    """`complement` is a `~` that clears bits, as in `word & ~4`."""
    if operation == "complement" and not values.is_flag:
        whole = _whole(values)
        return whole.holding(~np.where(whole.missing, 0, whole.data), (whole.state == BROKEN) * BROKEN)
    if operation == "~" and (other := values.true & (values.data != 1)).any():
        raise InputError(
            f"'~' stands before {values.data[other][0]}, which is no flag. "
            "Write '!x' for 'x is 0', or 'word & ~x' to clear bits."
        )
    broken = values.state == BROKEN
    return values.holding(~values.true & ~broken, broken * BROKEN)


def _chosen(condition: Jagged, yes: Jagged, no: Jagged) -> Jagged:
    state = np.where(condition.state == BROKEN, BROKEN, np.where(condition.true, yes.state, no.state))
    if yes.is_flag and no.is_flag:
        sides = yes.data, no.data
    elif yes.is_exact and no.is_exact:
        sides = _integers(yes), _integers(no)
    else:
        sides = yes.doubles(), no.doubles()
    return condition.holding(np.where(condition.true, *sides), state)
