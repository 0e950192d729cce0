"""What a ROOT file records beside its events: its trees, its variations and its sum of weights."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any

import awkward as ak
import numpy as np
import uproot

from ran_hep.errors import InputError, located, suggestion
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import InputFile
from ran_hep.read.remote import open_root_url
from ran_hep.read.sources import damage_reported, is_url, open_source

_IN_TREES = {"Runs": ("genEventSumw", "genEventSumw_"), "sumWeights": ("totalEventsWeighted",)}
_CUT_BOOKKEEPER = "CutBookkeeper_*_NOSYS"
_SYSTEMATICS = "listOfSystematics"


@contextmanager
def _directory(file: InputFile | str) -> Iterator[tuple[Any, dict[str, str]]]:
    """An open ROOT file, and the class of each object by name. Any other container has no objects."""
    if isinstance(file, InputFile) and file.container not in {"ttree", "rntuple"}:
        yield None, {}
        return
    path = file if isinstance(file, str) else file.path
    with (
        located(path),
        damage_reported(),
        open_root_url(path) if is_url(path) else uproot.open(open(path, "rb")) as opened,  # noqa: PTH123
    ):
        yield opened, dict(opened.classnames(cycle=False))


def trees(file: InputFile | str) -> list[str]:
    """The names of all trees in an inspected file, or in the ROOT file at a path."""
    with _directory(file) as (_, classes):
        return [name for name, kind in classes.items() if re.search("TTree|NTuple", kind, re.IGNORECASE)]


def listed_variations(file: InputFile) -> list[str]:
    """The variations that TopCPToolkit says it has written, if it says so."""
    with _directory(file) as (opened, classes):
        if not classes.get(_SYSTEMATICS, "").startswith("TH1"):
            return []
        return list(opened[_SYSTEMATICS].axis().labels() or ())


def titles(file: InputFile, branches: Iterable[str]) -> dict[str, str]:
    """What a file says of each of these branches; empty if nothing."""
    with _directory(file) as (opened, _):
        tree = None if opened is None else opened[file.tree]
        word = "title" if file.container == "ttree" else "description"
        return {name: "" if tree is None else str(getattr(tree[name], word, None) or "") for name in branches}


def _in_histogram(file: InputFile, pattern: str, number: int) -> float:
    with _directory(file) as (opened, classes):
        known = [name for name, kind in classes.items() if kind.startswith("TH1")]
        if not (names := [name for name in known if fnmatchcase(name, pattern)]):
            raise InputError(f"it has no histogram '{pattern}'. {suggestion(pattern, known)}")
        contents = [opened[name].values(flow=True) for name in names]
        if number >= (count := min(map(len, contents))):
            raise InputError(f"'{pattern}' has no bin {number}. Its bins are 1 to {count - 2}.")
        return sum(float(each[number]) for each in contents)


def _in_tree(file: InputFile, tree: str, branch: str) -> float:
    with open_source(file.path, tree) as source:
        if source.tree is None:
            raise InputError(f"it has no tree '{tree}'. Give the sum as a number.")
        values = Chunk(source, 0, source.entries)[branch]
        if values.ndim > 1 or not re.search("int|float", str(values.type.content)):
            raise InputError(f"'{tree}.{branch}' is not one number an entry. Name the nominal sum.")
        return float(ak.sum(ak.values_astype(values, np.float64)))


def _in_file(file: InputFile, record: str) -> float:
    if found := re.fullmatch(r"(.+)\[(\d+)\]", record):
        value = _in_histogram(file, found[1], int(found[2]))
    else:
        value = _in_tree(file, *record.split(".", 1))
    if not np.isfinite(value) or (value == 0 and file.entries):
        raise InputError(f"{file.path}: '{record}' is {value:g}, which is not the sum of its events.")
    return value


def recorded_sum(files: Sequence[InputFile], record: str) -> float:
    """`TREE.BRANCH` or `HISTOGRAM[bin]`, added over all files: also those that a skim has left empty.

    Each file's record is multiplied by its tree's own weight, as its events are.
    """
    total = sum(file.weight * _in_file(file, record) for file in files)
    if total <= 0:
        raise InputError(f"'{record}' adds up to {total:g}. Name a positive sum of weights.")
    return total


def usual_record(file: InputFile, *, by_name: bool = False) -> str | None:
    """The `sum_of_weights` of a card for this file, if the file keeps the sum where CMS or ATLAS do.

    TopCPToolkit names its histogram after the process and the campaign. `by_name` gives that name, and
    not a pattern that fits the files of all campaigns.
    """
    with _directory(file) as (opened, classes):
        if kept := [name for name in classes if fnmatchcase(name, _CUT_BOOKKEEPER)]:
            return f"{kept[0] if by_name and len(kept) == 1 else _CUT_BOOKKEEPER}[2]"
        for tree, branches in _IN_TREES.items():
            if re.search("TTree|NTuple", classes.get(tree, "")):
                there = opened[tree].keys()
                if branch := next((each for each in branches if each in there), None):
                    return f"{tree}.{branch}"
    return None
