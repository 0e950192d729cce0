"""Other files, read as a run read its own: with its trees, keys and friends."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ran_hep.card.model import LEVELS, Sample
from ran_hep.errors import InputError, warn
from ran_hep.read.files import InputFile, friend_paths, inspect, inspect_sample, same_events
from ran_hep.store.stored import Stored


def _has(path: str, tree: str | None) -> bool:
    with contextlib.suppress(InputError):
        inspect(path, tree)
        return True
    return False


def _friends(path: str, like: InputFile, *, own: bool, joined: bool) -> list[dict[str, Any]]:
    """The friend trees of `path`, as the run's input `like` had them.

    A friend in another file is known only if `path` is one of the run's `own` inputs.
    """
    found = []
    for level in LEVELS[: 1 + (joined and like.two_trees)]:
        for friend in like.part(level).friends:
            where = path if friend.path == like.path else friend.path
            if (own or friend.path == like.path) and _has(where, friend.tree):
                found.append({"tree": friend.tree, "files": [where], "level": level})
            else:
                warn([f"{path} is read without a friend that the run had: '{friend.tree}' in {friend.path}."])
    return found


def _sample(stored: Stored, path: str, tree: str | Mapping[str, str] | None, friends: Any) -> Sample:
    """How one file is read."""
    given = tree if isinstance(tree, Mapping) else {"gen": tree}
    file = stored.inspect(path, given.get("gen"))
    alike = [each for each in stored.simulation if each.tree == file.tree]
    swapped = [each for each in stored.simulation if each.two_trees and each.reco_tree == file.tree]
    if swapped and not alike:
        raise InputError(
            f"{path}: '{file.tree}' holds the detector level, and the weights are a function of the particle "
            f"level. Give files that have the tree '{swapped[0].tree}'."
        )
    own = [each for each in alike if same_events(each.part("gen"), file)]
    like = (own or alike or stored.simulation)[0]
    if not isinstance(tree, Mapping):
        two = like.two_trees and (bool(own) or _has(path, like.reco_tree))
        tree = {"gen": str(file.tree), "reco": str(like.reco_tree)} if two else file.tree
    if friends is None:
        friends = _friends(path, like, own=bool(own), joined=isinstance(tree, Mapping))
    return Sample.parse({"files": [path], "tree": tree, "match": like.match, "friends": friends}, "input")


def read_alike(
    stored: Stored, paths: Sequence[str], tree: str | Mapping[str, str] | None, friends: Any
) -> list[InputFile]:
    """The headers of some simulated files. `tree` and `friends`, as in a card, replace those of the run."""
    nuisances = stored.summary.card.uncertainties.nuisances.values()
    varied = [each.tree for each in nuisances if each.tree and not each.background_alone]
    found = []
    for path in paths:
        sample = _sample(stored, path, tree, friends)
        beside = friend_paths(sample, [path] if friends is None else paths, Path.cwd())[path]
        found.append(inspect_sample(path, sample, beside, [name for name in varied if _has(path, name)]))
    return found


def holds_gen_alone(stored: Stored, file: InputFile) -> bool:
    """Whether a file's one tree is a gen tree, whose branches may have the names of a reco tree's."""
    alike = [each for each in stored.simulation if each.tree == file.tree] or stored.simulation
    return not file.two_trees and all(each.two_trees for each in alike)
