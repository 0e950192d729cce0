"""Write flat TTrees, and name their branches."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from ran_hep.arrays import Array
from ran_hep.problem.result import Weights
from ran_hep.read.files import InputFile

WEIGHT_TREE, WEIGHT = "RAN", "ran_weight"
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


def write_weights(path: Path, branches: Mapping[str, Array], files: Sequence[InputFile]) -> None:
    """A weight file for these inputs."""
    with root_file(path) as file:
        write_tree(file, WEIGHT_TREE, [branches])
        file["inputs"] = describe_inputs(files)
