"""A result's folder, read back and checked against the files that it is used with."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from ran_hep.arrays import Array
from ran_hep.card.model import Card
from ran_hep.errors import InputError, suggestion, warn
from ran_hep.problem.result import Weights
from ran_hep.read.files import InputFile, Paths, expand, inspect, same_events
from ran_hep.read.sources import damage_reported, is_url
from ran_hep.store.staging import SUMMARY, PathLike, absolute, finish_interrupted
from ran_hep.store.trees import WEIGHT, WEIGHT_TREE, describe_inputs

FORMAT_VERSION = 2
WEIGHTS, FEATURES, HISTOGRAMS = "weights.root", "features.root", "histograms.root"
MODEL, PLOTS, REPORT = "model.safetensors", "plots", "report.html"
SENSITIVITY = "sensitivity.safetensors"
ENTRIES = (WEIGHTS, FEATURES, HISTOGRAMS, MODEL, SENSITIVITY, PLOTS, REPORT, SUMMARY)


def check_version(version: object, path: Path) -> None:
    """Refuse what a later release wrote."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade ran-hep."
        )


class Stored:
    """The folder that a run wrote."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = absolute(folder)
        if self.folder.name in ENTRIES and self.folder.is_file():
            self.folder = self.folder.parent
        finish_interrupted(self.folder)
        path = self.folder / SUMMARY
        try:
            self.summary: dict[str, Any] = json.loads(path.read_bytes())
            check_version(self.summary["format_version"], path)
            self.simulation = [InputFile(**file) for file in self.summary["inputs"]["simulation"]]
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{path}: {error.strerror}. Give the folder that 'ran-hep unfold' wrote."
            ) from None
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is no whole ran-hep summary ({error!r}). Copy it again.") from None

    @cached_property
    def card(self) -> Card:
        """The card as it was run."""
        return Card.parse(self.summary["card"], str(self.folder / SUMMARY))

    @property
    def input_paths(self) -> list[str]:
        """Every file that the run read."""
        return [file["path"] for files in self.summary["inputs"].values() for file in files]

    @property
    def protected(self) -> list[str]:
        """What no other command's output may replace: the run's inputs, and the result itself."""
        return [*self.input_paths, *(str(self.folder / name) for name in ENTRIES)]

    @contextmanager
    def opened(self, name: str) -> Iterator[Any]:
        """One of the folder's ROOT files."""
        path = self.folder / name
        try:
            with damage_reported(), path.open("rb") as raw, uproot.open(raw, use_threads=False) as file:
                yield file
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__

    def weights(self, rows: slice = slice(None), sources: Collection[str] | None = None) -> Weights:
        """The factors of some entries, with the variations of `sources`, or with all."""
        with self.opened(WEIGHTS) as file:
            tree = file[WEIGHT_TREE]
            entries = sum(each.entries for each in self.simulation)
            if file["inputs"] != describe_inputs(self.simulation) or tree.num_entries != entries:
                raise InputError(f"it belongs to another run than {SUMMARY}. Restore the folder.")

            def read(name: str) -> Array:
                return np.asarray(
                    tree[name].array(library="np", entry_start=rows.start, entry_stop=rows.stop)
                )

            known = [
                key.removeprefix(f"{WEIGHT}_") for key in tree.iterkeys() if key.startswith(f"{WEIGHT}_")
            ]
            if unknown := [name for name in sources or () if name not in known]:
                raise InputError(f"it has no variation '{unknown[0]}'. {suggestion(unknown[0], known)}")
            varied = {name: read(f"{WEIGHT}_{name}") for name in (known if sources is None else sources)}
            return Weights(read(WEIGHT), read("ran_own_weight"), read("ran_selected"), varied)

    def features(self) -> dict[str, Array]:
        """The card's particle-level quantities for every entry; NaN where there is no value."""
        with self.opened(FEATURES) as file:
            return {
                each["name"]: file["features"][f"gen_{each['key']}"].array(library="np")
                for each in self.summary["quantities"]
                if "gen" in each["levels"]
            }

    def rows_of(self, file: InputFile) -> slice:
        """The entries of the weight tree that belong to a file, which is known by its UUID."""
        start = 0
        for own in self.simulation:
            if same_events(own, file):
                return slice(start, start + own.entries)
            start += own.entries
        for own in self.simulation:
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

    def inspect(self, path: str, tree: str | None = None) -> InputFile:
        """The header of a file, read with `tree`, or else with a tree that the run used if it has one."""
        for known in () if tree else dict.fromkeys(own.tree for own in self.simulation):
            with suppress(InputError):
                return inspect(path, known)
        return inspect(path, tree)

    def find(self, paths: Paths) -> list[InputFile]:
        """The headers of some files, which may be given by globs."""
        return [self.inspect(path) for path in expand(paths, Path.cwd())]


def load_weights(result: PathLike, files: Paths | None = None) -> Weights:
    """The factors in a result's folder, with their variations.

    With `files`, they are the factors for those simulated files, in that order, wherever the files lie
    now. A file that the run did not read, or that has changed, is an error.
    """
    stored = Stored(result)
    whole = stored.weights()
    if files is None:
        for own in stored.simulation:
            if not is_url(own.path) and Path(own.path).is_file():
                try:
                    same = same_events(own, stored.inspect(own.path, own.tree))
                except InputError:
                    same = False
                if not same:
                    warn([f"{own.path} has changed since the run: these weights no longer follow it."])
        return whole
    rows = np.r_[tuple(stored.rows_of(file) for file in stored.find(files))]
    varied = {name: factors[rows] for name, factors in whole.variations.items()}
    return Weights(whole.weights[rows], whole.own_weights[rows], whole.selected[rows], varied)
