"""Write flat TTrees, and name their branches."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from ran_hep.arrays import Array
from ran_hep.card.model import LevelName
from ran_hep.problem.result import Weights
from ran_hep.read.files import InputFile

WEIGHT_TREE, WEIGHT, COMBINE = "RAN", "ran_weight", "ran_combine"
# What is lined up with the reco trees is named as its twin for the gen trees, with this ending.
ENDING: dict[LevelName, str] = {"gen": "", "reco": "_reco"}
_BASKET_BYTES = 8_000_000


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """For each name a distinct one of letters, digits and _. Those that are so already stay."""
    names = list(names)
    taken = {name for name in names if re.fullmatch(r"\w{1,64}", name, re.ASCII)}
    safe = {name: name for name in taken}
    for name in names:
        if name not in safe:
            key = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:60] or "x"
            while key in taken:
                key += "_"
            taken.add(key)
            safe[name] = key
    return {name: safe[name] for name in names}


@contextmanager
def root_file(path: Path) -> Iterator[Any]:
    """A new ROOT file. Given an open file, uproot takes no part of the path for URL syntax."""
    with path.open("w+b") as raw, uproot.recreate(raw, compression=uproot.ZSTD(1)) as file:
        yield file


def write_tree(file: Any, name: str, parts: Iterable[Mapping[str, Array]]) -> None:
    """A TTree from consecutive parts. Assigning a mapping would give an RNTuple, which is no friend."""
    tree = None
    for part in parts:
        if tree is None:
            tree = file.mktree(name, {key: np.dtype((x.dtype, x.shape[1:])) for key, x in part.items()})
        step = max(_BASKET_BYTES // max(max(x[:1].nbytes for x in part.values()), 1), 1)
        for start in range(0, len(next(iter(part.values()))), step):
            tree.extend({key: np.ascontiguousarray(x[start : start + step]) for key, x in part.items()})


def weight_branches(weights: Weights) -> dict[str, Array]:
    """The branches of the tree `RAN`."""
    varied = {f"{WEIGHT}_{name}": factors for name, factors in weights.variations.items()}
    return {
        WEIGHT: weights.weights,
        "ran_selected": weights.selected,
        "ran_own_weight": weights.own_weights,
    } | {name: x.astype(np.float32 if x.ndim > 1 else np.float64, copy=False) for name, x in varied.items()}


def describe_inputs(files: Sequence[InputFile]) -> str:
    """One line for each file that a weight tree follows: UUID, entries, tree and path."""
    return "".join(f"{file.uuid}\t{file.entries}\t{file.tree or '-'}\t{file.path}\n" for file in files)


def write_weights(
    path: Path,
    trees: Mapping[LevelName, Mapping[str, Array]],
    files: Sequence[InputFile],
    combine: Mapping[str, str] | None = None,
) -> None:
    """A weight file for these inputs: `RAN` for the gen trees, and perhaps `RAN_reco` for the reco trees."""
    with root_file(path) as file:
        for level, branches in trees.items():
            write_tree(file, WEIGHT_TREE + ENDING[level], [branches])
            file[f"inputs{ENDING[level]}"] = describe_inputs([each.part(level) for each in files])
        if combine:
            file[COMBINE] = "".join(f"{name}\t{rule}\n" for name, rule in combine.items())


def read_combine(file: Any) -> dict[str, str]:
    """The rule of each family of variations in an open weight file."""
    lines = str(file[COMBINE]).splitlines() if COMBINE in file else []
    return {name: rule for name, _, rule in (line.partition("\t") for line in lines)}
