"""The errors and warnings that ran-hep raises on purpose."""

import difflib
import errno
import importlib
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy. Commands exit with status 2.

    Example:
        >>> try:
        ...     ran_hep.check({"simulaton": "mc.root"})
        ... except ran_hep.InputError as error:
        ...     print(error)
        card: unknown key 'simulaton'. Did you mean 'simulation'?
    """


class RunError(RuntimeError):
    """A failure that the input does not explain, such as a full disk. Commands exit with status 1.

    Example:
        A batch script can repeat a job after a `RunError`. That does not also catch bad input:

        >>> issubclass(ran_hep.InputError, ran_hep.RunError)
        False
    """


class TrainingError(RunError):
    """The training diverged, so there are no weights.

    Example:
        >>> gen = np.random.default_rng(0).normal(size=500)
        >>> try:
        ...     ran_hep.unfold(gen, gen, gen + 0.5, training={"steps": 20, "critic_rate": 1e30})
        ... except ran_hep.TrainingError:
        ...     print("Lower the learning rate.")
        Lower the learning rate.
    """


class UnfoldingWarning(UserWarning):
    """A reason to doubt a result, raised through Python's `warnings`.

    Example:
        To stop a script at the first doubt, here data that lie beyond the simulation:

        >>> import warnings
        >>> gen = np.random.default_rng(0).normal(size=500)
        >>> with warnings.catch_warnings(action="error", category=ran_hep.UnfoldingWarning):
        ...     ran_hep.unfold(gen, gen, gen + 3, method="ibu")
        Traceback (most recent call last):
        ran_hep.errors.UnfoldingWarning: ...
    """


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place`, such as a file or a card key, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def causes(error: BaseException) -> Iterator[BaseException]:
    """An error, and then each one that led to it."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        yield cause
        seen.append(cause)
        cause = cause.__cause__ or cause.__context__


def lack_of_room(error: BaseException) -> str | None:
    """The system's words, if a full disk, a quota or a limit on a file's size is behind an error."""
    for cause in causes(error):
        if isinstance(cause, OSError) and cause.errno in NO_ROOM:
            return os.strerror(cause.errno)
        if isinstance(cause, FileNotFoundError) and "No usable temporary directory" in str(cause):
            return "No folder for temporary files has room; set TMPDIR"
    return None


def warn(messages: Iterable[str]) -> None:
    """Raise each message as an `UnfoldingWarning`, attributed to the line that called ran-hep."""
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


def some(names: Sequence[str], most: int = 6, between: str = ", ") -> str:
    """The first few of some names, for a message."""
    return between.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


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
