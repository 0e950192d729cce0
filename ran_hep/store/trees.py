"""Write flat TTrees, and name their branches."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from ran_hep.arrays import Array
from ran_hep.card.model import LevelName
from ran_hep.large.factors import Factors
from ran_hep.problem.result import Weights
from ran_hep.problem.uncertainty import Source
from ran_hep.read.files import InputFile
from ran_hep.read.objects import offsets
from ran_hep.store.alignment import COUNT, Branches
from ran_hep.workers import Reporter, silent

WEIGHT_TREE = "RAN"
WEIGHT = "ran_weight"
# What follows the reco trees has this ending in its name: RAN_reco, inputs_reco, features_reco.
ENDING: dict[LevelName, str] = {"gen": "", "reco": "_reco"}
_BASKET_BYTES = 8_000_000
_MOST_ENTRIES = 2**18


@contextmanager
def root_file(path: Path) -> Iterator[Any]:
    """A new ROOT file. Given an open file, uproot takes no part of the path for URL syntax."""
    with path.open("w+b") as raw, uproot.recreate(raw, compression=uproot.ZSTD(1)) as file:
        yield file


def _basket_rows(branches: Branches) -> int:
    fitting = max(
        _BASKET_BYTES // max(1, *(x[:0].itemsize * math.prod(x[:0].shape[1:]) for x in branches.values())), 1
    )
    return min(1 << fitting.bit_length() - 1, _MOST_ENTRIES)


def _write_lists(file: Any, name: str, branches: Branches, progress: Reporter) -> None:
    """A tree of lists that share the counter `COUNT`, as a collection of NanoAOD does."""
    counts = branches[COUNT][:]
    ends = offsets(counts)
    columns = {key: x for key, x in branches.items() if key != COUNT}

    def lists(start: int, stop: int) -> ak.Array:
        flat = {
            key: np.ascontiguousarray(x[int(ends[start]) : int(ends[stop])]) for key, x in columns.items()
        }
        return ak.unflatten(ak.zip(flat, depth_limit=1), counts[start:stop])

    kinds = {"ran": lists(0, 0).type.content}
    tree = file.mktree(name, kinds, counter_name=lambda _: COUNT, field_name=lambda _, key: key)
    work = ends + np.arange(len(ends))  # entries without objects take room too
    cuts = np.unique([*np.searchsorted(work, np.arange(0, work[-1], _basket_rows(columns))), len(counts)])
    for start, stop in pairwise(cuts.tolist()):
        tree.extend({"ran": lists(start, stop)})
        progress(f"Writing {name}", stop, len(counts))


def write_tree(file: Any, name: str, parts: Iterable[Branches], progress: Reporter = silent) -> None:
    """A TTree from consecutive parts. Assigning a mapping would give an RNTuple, which is no friend.

    A column is only ever sliced, from its start to its end, so it need not be in memory.
    Beside a column `COUNT`, the others hold objects end to end, and are written as lists.
    """
    tree = None
    for part in parts:
        if COUNT in part:
            _write_lists(file, name, part, progress)
            continue
        kinds = {key: np.dtype((x[:0].dtype, x[:0].shape[1:])) for key, x in part.items()}
        if tree is None:
            tree = file.mktree(name, kinds)
        step = _basket_rows(part)
        entries = len(next(iter(part.values())))
        for start in range(0, entries, step):
            progress(f"Writing {name}", start, entries)
            tree.extend({key: np.ascontiguousarray(x[start : start + step]) for key, x in part.items()})
        if entries:
            progress(f"Writing {name}", entries, entries)


def weight_branches(weights: Weights) -> dict[str, Array | Factors]:
    """The branches of the tree `RAN`. Replicas have single precision, as `Factors` always do."""
    varied = {}
    for name, each in weights.variations.items():
        dtype = np.float32 if each.ndim > 1 else np.float64
        varied[f"{WEIGHT}_{name}"] = each if each.dtype == dtype else each.astype(dtype)
    own = {"ran_selected": weights.selected, "ran_own_weight": weights.own_weights}
    return {WEIGHT: weights.weights, **own, **varied}


def describe_inputs(files: Sequence[InputFile]) -> str:
    """One line for each file that a weight tree follows: UUID, entries, tree and path."""
    there = (file for file in files if not file.removed)  # a TChain cannot take a file without its tree
    return "".join(f"{file.uuid}\t{file.entries}\t{file.tree or '-'}\t{file.path}\n" for file in there)


def write_weights(
    path: Path,
    trees: Mapping[LevelName, Branches],
    files: Sequence[InputFile],
    sources: Mapping[str, Source] | None = None,
    progress: Reporter = silent,
) -> None:
    """A weight file for these inputs: `RAN` for the gen trees, and perhaps `RAN_reco` for the reco trees."""
    with root_file(path) as file:
        for level, branches in trees.items():
            write_tree(file, WEIGHT_TREE + ENDING[level], [branches], progress)
            file[f"inputs{ENDING[level]}"] = describe_inputs([each.part(level) for each in files])
        write_sources(file, (sources or {}).values())


def write_sources(file: Any, sources: Collection[Source]) -> None:
    """Write the table of sources for the ROOT macro, as the string `ran_sources`.

    A line has a source's name, kind, branches, rule, title and `beyond`, between tabs. Copies of the macro
    from before format 3 read `ran_combine` instead, which has the rule of each family's branch.
    """
    rows = [[x.name, x.kind, " ".join(x.branches), x.rule, x.title, x.beyond or ""] for x in sources]
    rules = [[name, each.rule] for each in sources if each.kind == "family" for name in each.branches]
    for key, lines in {"ran_sources": rows, "ran_combine": rules}.items():
        if lines:
            file[key] = "".join("\t".join(line) + "\n" for line in lines)
