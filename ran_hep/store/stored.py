"""A result's folder, read back and checked against the files that it is used with."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from ran_hep.arrays import Array
from ran_hep.card.model import LEVELS, LevelName
from ran_hep.errors import InputError, located, suggestion, warn
from ran_hep.large import factors as large
from ran_hep.problem.result import Weights
from ran_hep.read.files import InputFile, Paths, expand, inspect, same_events
from ran_hep.read.objects import offsets
from ran_hep.read.sources import damage_reported, is_url
from ran_hep.store.alignment import COUNT, taken
from ran_hep.store.staging import SUMMARY, PathLike, absolute, finish_interrupted
from ran_hep.store.summary import Summary
from ran_hep.store.trees import ENDING, WEIGHT, WEIGHT_TREE, describe_inputs

FORMAT_VERSION = 3
WEIGHTS = "weights.root"
FEATURES = "features.root"
HISTOGRAMS = "histograms.root"
MODEL = "model.safetensors"
PLOTS = "plots"
REPORT = "report.html"
SENSITIVITY = "sensitivity.safetensors"
ENTRIES = (WEIGHTS, FEATURES, HISTOGRAMS, MODEL, SENSITIVITY, PLOTS, REPORT, SUMMARY)


def check_version(version: object, path: Path) -> None:
    """Refuse what a later release wrote."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade ran-hep."
        )


def _kind(branch: Any) -> np.dtype[Any]:
    """The type of one event's or one object's values in a branch."""
    kind: np.dtype[Any] = getattr(branch.interpretation, "content", branch.interpretation).to_dtype
    return kind


def _entries(branch: Any, rows: slice, ends: Array | None) -> Array:
    """Some entries of a branch; or some objects, given the `ends` of the entries' lists."""
    if ends is None:
        return np.asarray(
            branch.array(library="np", entry_start=rows.start, entry_stop=rows.stop, array_cache=None)
        )
    start, stop, _ = rows.indices(ends[-1])
    if start >= stop:
        return np.zeros(0, _kind(branch))
    first, last = int(np.searchsorted(ends, start, "right")) - 1, int(np.searchsorted(ends, stop))
    lists = branch.array(entry_start=first, entry_stop=last, array_cache=None)
    return np.asarray(ak.flatten(lists))[start - ends[first] : stop - ends[first]]


class Stored:
    """The folder that a run wrote.

    All that it gives is lined up with the simulated files' gen trees, end to end, or with `level="reco"`
    with their reco trees. For a chunk of any tree: `file = inspect(path, tree)`, `level = level_of(file)`,
    `entries_of(file, level)`, and `weights(rows_in(entries), sources, level)`.

    If the card has `objects`, rows are the objects of those entries, end to end.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = absolute(folder)
        if self.folder.name in ENTRIES and self.folder.is_file():
            self.folder = self.folder.parent
        finish_interrupted(self.folder)
        self._ends: dict[LevelName, Array] = {}
        path = self.folder / SUMMARY
        try:
            self.summary_bytes = path.read_bytes()
            content = json.loads(self.summary_bytes)
            check_version(content["format_version"], path)
            self.summary = Summary.restore(content)
            self.simulation = self.summary.inputs["simulation"]
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{path}: {error.strerror}. Give the folder that 'ran-hep unfold' wrote."
            ) from None
        except (ValueError, LookupError, TypeError) as error:
            reason = " ".join(repr(error).split())[:200]
            raise InputError(f"{path} is no whole ran-hep summary ({reason}). Copy it again.") from None

    @property
    def input_paths(self) -> list[str]:
        """Every file that the run read."""
        return [path for files in self.summary.inputs.values() for file in files for path in file.paths]

    @property
    def protected(self) -> list[str]:
        """What no other command's output may replace: the run's inputs, and the result itself."""
        return [*self.input_paths, *(str(self.folder / name) for name in ENTRIES)]

    @contextmanager
    def opened(self, name: str) -> Iterator[Any]:
        """One of the folder's ROOT files."""
        path = self.folder / name
        with (
            located(str(path)),
            damage_reported(),
            path.open("rb") as raw,
            uproot.open(raw, use_threads=False) as file,
        ):
            yield file

    @property
    def two_trees(self) -> bool:
        """Whether the reco level has trees of its own."""
        return any(file.two_trees for file in self.simulation)

    @property
    def two_weight_trees(self) -> bool:
        """Whether the reco level has entries or objects of its own, and so `RAN_reco` exists."""
        return any(file.two_trees or file.objects for file in self.simulation)

    def ends(self, level: LevelName = "gen") -> Array | None:
        """The row at which each entry's objects start, and where the last end. None if rows are events."""
        if level not in self._ends and any(file.objects for file in self.simulation):
            with self.opened(WEIGHTS) as file:
                self._ends[level] = offsets(file[WEIGHT_TREE + ENDING[level]][COUNT].array(library="np"))
        return self._ends.get(level)

    def size(self, level: LevelName = "gen") -> int:
        """The number of rows."""
        ends = self.ends(level)
        return sum(each.entries for each in self.trees(level)) if ends is None else int(ends[-1])

    def rows_in(self, entries: slice, level: LevelName = "gen") -> slice:
        """The rows that some entries of a level's weight tree hold."""
        ends = self.ends(level)
        return entries if ends is None else slice(int(ends[entries.start]), int(ends[entries.stop]))

    def counts(self, entries: slice, level: LevelName = "gen") -> Array | None:
        """The number of objects in some entries of a level's weight tree. None if rows are events."""
        ends = self.ends(level)
        return None if ends is None else np.diff(ends[entries.start : entries.stop + 1])

    def trees(self, level: LevelName = "gen") -> list[InputFile]:
        """The tree that holds a level, in each simulated file."""
        return [file.part(level) for file in self.simulation]

    def branches(
        self, rows: slice = slice(None), sources: Collection[str] | None = None, level: LevelName = "gen"
    ) -> dict[str, Array | large.Factors]:
        """Some rows of the weight tree that follows a level, with the variations of `sources`, or all.

        A branch that is too large to hold is a `Factors`, which reads what is asked for.
        """
        ending = ENDING[level] * self.two_weight_trees
        ends = self.ends(level)
        files = self.trees(level)
        prefix = f"{WEIGHT}_"
        with self.opened(WEIGHTS) as file:
            tree = file[WEIGHT_TREE + ending]
            entries = sum(each.entries for each in files)
            if file[f"inputs{ending}"] != describe_inputs(files) or tree.num_entries != entries:
                raise InputError(f"it belongs to another run than {SUMMARY}. Restore the folder.")
            known = [key.removeprefix(prefix) for key in tree.iterkeys() if key.startswith(prefix)]
            if unknown := [name for name in sources or () if name not in known]:
                raise InputError(f"it has no variation '{unknown[0]}'. {suggestion(unknown[0], known)}")
            names = [key for key in tree.iterkeys() if not key.startswith((prefix, COUNT))]
            start, stop, _ = rows.indices(self.size(level))
            found: dict[str, Array | large.Factors] = {}
            for name in names + [prefix + name for name in (known if sources is None else sources)]:
                shape = (stop - start, *_kind(tree[name]).shape)
                if len(shape) == 2 and shape[0] * shape[1] > large.MOST_HELD:
                    read = partial(self._rows, file.file.uuid, f"{WEIGHT_TREE}{ending}/{name}", ends, start)
                    found[name] = large.Factors(shape, read)
                else:
                    found[name] = _entries(tree[name], slice(start, stop), ends)
            return found

    def _rows(self, uuid: object, branch: str, ends: Array | None, first: int, rows: slice) -> Array:
        with self.opened(WEIGHTS) as file:
            if file.file.uuid != uuid:
                raise InputError(
                    "another run has replaced it since these weights were loaded. Load them again."
                )
            return _entries(file[branch], slice(first + rows.start, first + rows.stop), ends)

    def weights(
        self, rows: slice = slice(None), sources: Collection[str] | None = None, level: LevelName = "gen"
    ) -> Weights:
        """The factors of some entries, with the own weight and the selection of a level."""
        read = self.branches(rows, sources, level)
        prefix = f"{WEIGHT}_"
        own = np.asarray(read["ran_own_weight"])
        selected = np.asarray(read["ran_selected"])
        if level == "reco" and not self.two_weight_trees:
            # Format 1 has one weight for both levels, and this flag only among the features.
            own = np.asarray(read.get("ran_reco_own_weight", own))
            with self.opened(FEATURES) as file:
                selected = _entries(file["features"]["ran_reco_selected"], rows, None)
        varied = {key.removeprefix(prefix): each for key, each in read.items() if key.startswith(prefix)}
        combine = {name: rule for name, rule in self.summary.combine.items() if name in varied}
        nominal = np.asarray(read[WEIGHT])
        return Weights(nominal, own, selected, varied, combine=combine, sources=self.summary.sources)

    @property
    def feature_keys(self) -> dict[str, str]:
        """The card's particle-level quantities, and the branch of each."""
        return {each.name: f"gen_{each.key}" for each in self.summary.quantities if "gen" in each.levels}

    def features(self, rows: slice = slice(None), names: Collection[str] | None = None) -> dict[str, Array]:
        """The particle-level quantities, or those in `names`, for some entries; NaN for no value."""
        keys = self.feature_keys
        with self.opened(FEATURES) as file:
            return {name: _entries(file["features"][keys[name]], rows, self.ends()) for name in names or keys}

    def level_of(self, file: InputFile) -> LevelName:
        """The level whose weights follow a tree: reco only for the reco tree of a file that has two."""
        own = [each for each in self.simulation if each.uuid == file.uuid or each.path == file.path]
        if any(each.tree == file.tree for each in own):
            return "gen"
        return "reco" if any(each.reco_tree == file.tree for each in own if each.two_trees) else "gen"

    def entries_of(self, file: InputFile, level: LevelName = "gen") -> slice:
        """The entries of a level's weight tree that belong to a file's tree, which is known by its UUID."""
        start = 0
        trees = self.trees(level)
        for own in trees:
            if same_events(own, file):
                return slice(start, start + own.entries)
            start += own.entries
        read = [str(own.tree) for own in trees if own.uuid == file.uuid]
        if read and str(file.tree) not in read:
            raise InputError(
                f"{file.path}: at {level} level, the weights of {self.folder} follow its tree '{read[0]}', "
                f"not '{file.tree}'. Read that tree."
            )
        for own in trees:
            if own.uuid == file.uuid or own.path == file.path:
                raise InputError(
                    f"{file.path} has changed since {self.folder} was made: it had the UUID {own.uuid} and "
                    f"{own.entries} entries in '{own.tree}', and has {file.uuid} and {file.entries} in "
                    f"'{file.tree}'. Unfold again, or use 'ran-hep apply'."
                )
        raise InputError(
            f"{file.path} (UUID {file.uuid}) is not one of the simulated files of {self.folder}. "
            "'ran-hep apply' gives weights for other files."
        )

    def inspect(self, path: str, tree: str | None = None, level: LevelName = "gen") -> InputFile:
        """The header of a file, read with `tree`, or else with a tree that the run used if it has one."""
        found = []
        for known in [tree] if tree else dict.fromkeys(own.tree for own in self.trees(level)):
            with suppress(InputError):
                found.append(inspect(path, known, removed=True))
        ours = [file for file in found if any(same_events(own, file) for own in self.trees(level))]
        return (ours or [file for file in found if not file.removed] or [inspect(path, tree)])[0]

    def find(self, paths: Paths, level: LevelName = "gen") -> list[InputFile]:
        """The headers of some files, which may be given by globs."""
        return [self.inspect(path, level=level) for path in expand(paths, Path.cwd())]


def load_weights(result: PathLike, files: Paths | None = None, *, level: LevelName = "gen") -> Weights:
    """Read the factors in a result's folder, with their variations and sources of uncertainty.

    Args:
        result: The folder that a run wrote.
        files: Some of the run's simulated files, wherever they lie now. The factors then follow these, in
            this order. A file that the run did not read, or that has changed, is an error.
        level: "gen" or "reco", the level of `own_weights` and `selected`. If each level has its own tree,
            the factors follow that level's. With `objects` in the card, they follow that level's objects, end
            to end, as `ak.flatten` lists them.

    Returns:
        The fields `weights`, `own_weights`, `selected`, `variations`, `combine` and `sources` of a `Result`.

    Example:
        >>> found = ran_hep.load_weights("out", "simulation.root")
        >>> found.weights.shape, found.sources["stat_data"].rule
        ((600,), 'rms')
    """
    if level not in LEVELS:
        raise InputError(f"level: there is no level {level!r}. Give 'gen' or 'reco'.")
    stored = Stored(result)
    whole = stored.weights(level=level)
    if files is None:
        for own in stored.trees(level):
            if not is_url(own.path) and Path(own.path).is_file():
                try:
                    same = same_events(own, stored.inspect(own.path, own.tree, level))
                except InputError:
                    same = False
                if not same:
                    warn([f"{own.path} has changed since the run: these weights no longer follow it."])
        return whole
    entries = (stored.entries_of(file, level) for file in stored.find(files, level))
    return taken(whole, np.r_[tuple(stored.rows_in(each, level) for each in entries)])
