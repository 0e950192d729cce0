"""The errors and warnings that ran-hep raises on purpose."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy; commands exit with 2."""


class RunError(RuntimeError):
    """A failure that the input does not explain, such as a full disk; commands exit with 1."""


class TrainingError(RunError):
    """The training diverged, so there are no weights."""


class UnfoldingWarning(UserWarning):
    """A reason to doubt a result."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place`, such as a file or a card key, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a warning at the line that called ran-hep."""
    for message in messages:
        warnings.warn(message, UnfoldingWarning, stacklevel=3)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or lists some if none is near."""
    known = list(dict.fromkeys(choices))
    folded = {choice.lower(): choice for choice in reversed(known)}
    near = difflib.get_close_matches(word.lower()[:100], folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    if not known:
        return "There is none to choose from."
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else '.'}"


def missing_extra(what: str, extra: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f"{what} is not installed. Install the extra from the ran-hep checkout: pip install '.[{extra}]'"
    )


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that belongs to an optional extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(f"The package '{module.partition('.')[0]}'", extra) from error
