"""`attach`: the weights file by file, inside copies of the inputs or beside them."""

import tempfile
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlparse

from ran_hep.card.model import LEVELS, LevelName
from ran_hep.errors import InputError, warn
from ran_hep.read.files import InputFile, Paths, inspect, refuse_repeats, same_events
from ran_hep.read.sources import is_url
from ran_hep.store import copies
from ran_hep.store.alignment import COUNT, Branches
from ran_hep.store.staging import PathLike, absolute, staged_folder
from ran_hep.store.stored import Stored
from ran_hep.store.trees import write_weights
from ran_hep.workers import Reporter, silent


def _names(files: list[InputFile], *, friends: bool) -> list[str]:
    """The inputs' own names; numbered if they repeat, as MadGraph's do."""
    own = [Path(urlparse(file.path).path if is_url(file.path) else file.path) for file in files]
    names = [f"{path.stem}_ran.root" if friends else path.name for path in own]
    if len({name.lower() for name in names}) == len(names):
        return names
    return [f"{number:0{len(str(len(names)))}}_{name}" for number, name in enumerate(names)]


def _with_reco_tree(stored: Stored, file: InputFile) -> InputFile:
    """A file that was found by its gen tree, with its reco tree if the run read one."""
    stored.entries_of(file)
    own = next(each for each in stored.simulation if same_events(each.part("gen"), file))
    if not own.two_trees:
        return file
    return replace(
        file, parts=(file, inspect(file.path, own.reco_tree, removed=True)), reco_tree=own.reco_tree
    )


def _branches(stored: Stored, entries: slice, level: LevelName) -> Branches:
    """Some entries of a weight tree."""
    found = stored.branches(stored.rows_in(entries, level), level=level)
    counts = stored.counts(entries, level)
    return found if counts is None else found | {COUNT: counts}


def attach(
    result: PathLike,
    output: PathLike,
    files: Paths | None = None,
    *,
    friends: bool = False,
    overwrite: bool = False,
    progress: Reporter = silent,
) -> list[Path]:
    """Write copies of the simulated files whose own tree has every weight branch. This needs ROOT.

    If each level has its own tree, both get their branches. If one tree holds the `objects` of both levels,
    the lists that follow the detector level's start with `ranReco_` in place of `ran_`.

    Args:
        result: The folder that a run wrote.
        output: The folder for the copies.
        files: The simulated files, if they have moved, or some of them.
        friends: Write only a small friend file for each input. That needs no ROOT.
        overwrite: Replace earlier copies or friends of the same names in `output`.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The path of each file that was written.

    Example:
        >>> [path.name for path in ran_hep.attach("out", "friends", friends=True)]
        ['simulation_ran.root']
    """
    stored = Stored(result)
    folder = absolute(output)
    try:
        found = (
            stored.find(files) if files else [stored.inspect(own.path, own.tree) for own in stored.simulation]
        )
    except InputError as error:
        raise InputError(f"{error} If the files have moved, name them after the result's folder.") from None
    refuse_repeats(found, "input")
    found = [_with_reco_tree(stored, file) for file in found]
    listed = stored.ends() is not None
    rows = [
        {at: stored.entries_of(file.part(at), at) for at in LEVELS[: 1 + (file.two_trees or listed)]}
        for file in found
    ]
    if not friends:
        copies.root_command()
        for file in found:
            for part in file.parts or (file,):
                copies.check_attachable(part)
    if weighted := [file.path for file in found if any(each.weight != 1 for each in file.parts or (file,))]:
        note = (
            f"ran_own_weight holds the tree's own weight (TTree::SetWeight) of {weighted[0]}, and Draw "
            'would apply it again. First call SetWeight(1) on the tree, or SetWeight(1, "global") on a chain.'
        )
        warn([note])
    names = _names(found, friends=friends)
    inputs = [*(file.path for file in found), *stored.protected]
    with staged_folder(folder, names, overwrite=overwrite, inputs=inputs) as new:
        for file, path in zip(found, (folder / name for name in names), strict=True):
            if path.exists() and not (copies.holds_weights(path) or copies.holds_weights(path, file.tree)):
                raise InputError(
                    f"output: {path} exists, and ran-hep did not write it. Choose another output."
                )
        for done, (file, own, name) in enumerate(zip(found, rows, names, strict=True)):
            progress("Attaching", done, len(found))
            trees = {level: _branches(stored, entries, level) for level, entries in own.items()}
            with tempfile.TemporaryDirectory(dir=new) as scratch:
                friend = new / name if friends else Path(scratch, "friend.root")
                write_weights(friend, trees, [file], stored.summary.sources)
                if not friends:
                    copies.copy_with_branches(file, friend, new / name)
    return [folder / name for name in names]
