"""A look into a file: the branches and the first entries of a tree."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import awkward as ak

from ran_hep.errors import InputError
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import InputFile

_ENTRIES = 1000


def first_filled(files: Sequence[InputFile]) -> InputFile:
    """The first file that has events."""
    first = next((file for file in files if file.entries), None)
    if first is None:
        raise InputError(f"simulation: {files[0].path} holds no events. Give files that do.")
    return first


@contextmanager
def head(file: InputFile) -> Iterator[Chunk]:
    """The first entries of one tree."""
    with file.opened() as columns:
        yield Chunk(columns, 0, min(file.entries, _ENTRIES))


def shared_names(files: Iterable[InputFile]) -> set[str]:
    """The branches that all of these trees have, not counting trees without entries."""
    found = []
    for file in files:
        if file.entries:
            with file.opened() as columns:
                found.append(set(columns.names))
    return set.intersection(*found) if found else set()


def numbers(chunk: Chunk, branch: str) -> ak.Array | None:
    """A branch's values, if they are numbers or lists of numbers."""
    try:
        values = chunk[branch]
    except InputError:
        return None
    simple = re.fullmatch(r"((var|\d+) \* )?\??(bool|u?int\d+|float\d+)", str(values.type.content))
    return ak.from_regular(values, axis=None) if simple else None


def in_expression(branch: str) -> str:
    """A branch as an expression must name it."""
    return branch if re.fullmatch(r"[A-Za-z_][\w.]*", branch, re.ASCII) else f"`{branch}`"
