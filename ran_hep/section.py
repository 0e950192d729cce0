"""What every group of settings has in common: its keys are checked, and its errors are readable."""

import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ran_hep.errors import InputError, suggestion

MAX_EFFORT = 80_000
_SECTION_EFFORT = 8
_MAX_ENTRIES = 10_000


@dataclass
class _Effort:
    """What checking one card has cost so far, the expressions that it has seen, and its first fault."""

    spent: int = 0
    seen: set[str] = field(default_factory=set)
    fault: str = ""


class _TooLargeError(Exception):
    """Unlike a `ValueError`, this ends pydantic's checks at once."""


_effort: ContextVar[_Effort | None] = ContextVar("effort", default=None)


@contextmanager
def limited_effort(place: str) -> Iterator[None]:
    """Refuse settings that take too long to check within the block. `place` starts the message."""
    token = _effort.set(_Effort())
    try:
        yield
    except _TooLargeError:
        raise InputError(
            f"{place}: it has too many sections and expressions: the limit is {MAX_EFFORT} names, numbers "
            f"and symbols, and a section counts as {_SECTION_EFFORT}. Use globs and patterns, or store "
            "formulas as branches."
        ) from None
    finally:
        _effort.reset(token)


@contextmanager
def charged(cost: int, once_for: str = "") -> Iterator[None]:
    """Count a check against `limited_effort`. Only the first fault is reported, so no more are looked for."""
    effort = _effort.get() or _Effort()
    effort.spent += 2 + (0 if once_for in effort.seen else cost)
    if once_for:
        effort.seen.add(once_for)
    if effort.spent > MAX_EFFORT:
        raise _TooLargeError
    if effort.fault:
        raise ValueError(effort.fault)
    try:
        yield
    except ValueError as error:
        effort.fault = str(error)[:1000]
        raise


class Section(BaseModel):
    """An immutable group of settings. Keys and choices may be in any case; unknown ones are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    # The keys that get a bare text which is written in place of the whole section.
    text_keys: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Turn a short form of the section, such as a bare path for a sample, into its keys and values."""
        if isinstance(value, str) and cls.text_keys:
            return dict.fromkeys(cls.text_keys, value)
        return {} if value is None else value

    @classmethod
    def defaults(cls, _given: dict[str, Any]) -> dict[str, Any]:
        """Defaults that depend on other keys."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        with charged(_SECTION_EFFORT - 2):
            return cls._by_known_keys(cls.expand(value))

    @classmethod
    @cache
    def _kinds(cls) -> dict[str, list[Any]]:
        return {name: _alternatives(each.annotation) for name, each in cls.model_fields.items()}

    @classmethod
    def _by_known_keys(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        given: dict[str, Any] = {}
        for key, item in value.items():
            name = str(key).strip().lower().replace("-", "_")
            name = "normalise" if name == "normalize" else name
            if (kinds := cls._kinds().get(name)) is None:
                raise ValueError(f"unknown key '{key}'. {suggestion(name, cls.model_fields)}")
            if name in given:
                raise ValueError(f"the key '{key}' is given twice, in different case. Keep one.")
            if isinstance(item, bool) and bool not in kinds:
                raise ValueError(f"'{key}' is {item}, but it is no switch. Give it a value.")
            if isinstance(item, Mapping | list) and len(item) > _MAX_ENTRIES and not _are_paths(name, item):
                raise ValueError(f"'{key}' has {len(item)} entries, which is far too many. Shorten it.")
            given[name] = item.lower() if isinstance(item, str) and Literal in kinds else item
        return cls.defaults(given) | given

    @classmethod
    def parse(cls, value: Any, place: str) -> Self:
        """Check `value`; `place` starts the message if it is wrong."""
        try:
            return cls.model_validate(value)
        except ValidationError as error:
            raise InputError(f"{place}: {_describe(error)}") from None


def _are_paths(key: str, entries: Any) -> bool:
    """Whether these are a sample's files, the only list that may be very long."""
    of_sample = key in {"files", "simulation", "data", "truth"} and isinstance(entries, list)
    return of_sample and all(isinstance(each, str | PathLike) for each in entries)


def _alternatives(annotation: Any) -> list[Any]:
    """The kinds of value that a key takes: `[tuple, bool]` for `Annotated[tuple[str, ...], ...] | bool`."""
    if (origin := get_origin(annotation)) in {Annotated, Union, UnionType}:
        return [kind for each in get_args(annotation) for kind in _alternatives(each)]
    return [origin or annotation]


def _describe(error: ValidationError) -> str:
    errors = error.errors(include_url=False)
    first = next((each for each in errors if each["type"] == "value_error"), errors[0])
    # pydantic's path also names the alternative of a union, and index 0 of a list that the user may have
    # written as a single value. Neither is in the card.
    parts = [str(part) for part in first["loc"] if part not in {0, "str"}]
    path = ".".join(part for part in parts if "[" not in part)
    if first["type"] == "missing":
        return f"the key '{path}' is missing. Add it."
    if first["type"] == "value_error":
        reason = str(first["ctx"]["error"])
    else:
        wanted = "Input should be keys with values" if first["type"] == "model_type" else first["msg"]
        reason = f"{reprlib.repr(first['input'])} is not accepted. {wanted}."
    return f"{path}: {reason}" if path else reason
