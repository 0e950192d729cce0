"""What every group of settings has in common: its keys are checked, and its errors are readable."""

import reprlib
from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ran_hep.errors import InputError, suggestion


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
        value = cls.expand(value)
        if not isinstance(value, Mapping):
            return value
        given: dict[str, Any] = {}
        for key, item in value.items():
            name = str(key).strip().lower().replace("-", "_")
            name = "normalise" if name == "normalize" else name
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(name, cls.model_fields)}")
            if name in given:
                raise ValueError(f"the key '{key}' is given twice, in different case. Keep one.")
            kinds = _alternatives(cls.model_fields[name].annotation)
            if isinstance(item, bool) and bool not in kinds:
                raise ValueError(f"'{key}' is {item}, but it is no switch. Give it a value.")
            given[name] = item.lower() if isinstance(item, str) and Literal in kinds else item
        return cls.defaults(given) | given

    @classmethod
    def parse(cls, value: Any, place: str) -> Self:
        """Check `value`; `place` starts the message if it is wrong."""
        try:
            return cls.model_validate(value)
        except ValidationError as error:
            raise InputError(f"{place}: {_describe(error)}") from None


def _alternatives(annotation: Any) -> list[Any]:
    """The kinds of value that a key takes: `[tuple, bool]` for `Annotated[tuple[str, ...], ...] | bool`."""
    if (origin := get_origin(annotation)) in {Annotated, Union, UnionType}:
        return [kind for each in get_args(annotation) for kind in _alternatives(each)]
    return [origin or annotation]


def _describe(error: ValidationError) -> str:
    errors = error.errors()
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
