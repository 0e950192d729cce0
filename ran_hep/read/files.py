"""Find a sample's files, and note what each is before any event is read."""

import glob
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import LEVELS, Format, LevelName, Sample
from ran_hep.card.objects import Objects
from ran_hep.errors import InputError, located
from ran_hep.read.chunk import Chunk
from ran_hep.read.containers.identity import Fingerprint
from ran_hep.read.joined import WithFriends, check_friend, join, read_key
from ran_hep.read.layouts import detect_format
from ran_hep.read.objects import ObjectLists, ObjectRows
from ran_hep.read.remote import expand_url
from ran_hep.read.sources import Columns, damage_reported, is_url, open_source

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_CHUNK_BYTES = 4_000_000
_NO_CHANCE = 20  # where so many entries are expected, none is no fluctuation
_ZENODO_ENTRIES = 20_000  # their padded particles take about 100 MB at each level


@dataclass(frozen=True)
class InputFile:
    """One input file, as the summary records it.

    A joined file has `parts`, one for each tree: the gen tree, then `reco_tree` unless it is the same, then
    any other detector-level trees. It looks like one file whose `entries` are rows: the gen tree's entries
    in order, then those of each further tree that no earlier one has. `matched` rows have both levels.
    Of a friend, they are the entries that event numbers show to be lined up with its host.
    `weight` is the tree's own, and `reshuffled` is ROOT's mark on a tree that several threads wrote.
    A `removed` tree had no entries, and the program that wrote the file deleted it.

    With `objects`, even one tree is a part, and the `entries` are the rows of `object_rows`.
    """

    path: str
    container: str
    tree: str | None
    format: Format
    entries: int
    size: int
    uuid: str
    fingerprint: str
    friends: tuple["InputFile", ...] = ()
    parts: tuple["InputFile", ...] = ()
    reco_tree: str | None = None
    match: tuple[str, ...] = ()
    matched: int | None = None
    weight: float = 1.0
    reshuffled: bool = False
    removed: bool = False
    objects: Objects | None = None

    @property
    def two_trees(self) -> bool:
        """Whether each level has a tree of its own."""
        return self.reco_tree not in {None, self.tree}

    @property
    def paths(self) -> list[str]:
        """The file, and the files of its friends."""
        return list(
            dict.fromkeys([self.path, *(p for each in self.parts + self.friends for p in each.paths)])
        )

    def part(self, level: LevelName, tree: str | None = None) -> "InputFile":
        """The tree that a level reads, or else `tree`, as a file of its own."""
        name = tree.strip("/") if tree else self.reco_tree if level == "reco" and self.parts else self.tree
        for each in self.parts or (self,):
            if each.tree == name:
                return each
        raise InputError(f"{self.path}: the tree '{name}' is not joined to '{self.tree}'. Give 'match'.")

    def rows(self) -> dict[str | None, Array]:
        """By tree, the event of the joined file that each entry holds. This reads the `match` branches."""
        if len(self.parts) < 2:
            return {self.tree: np.arange(self.part("gen").entries)}
        keys = {}
        for part in self.parts:
            with part.opened() as columns, located(f"match: tree '{part.tree}'"):
                whole = Chunk(columns, 0, part.entries)
                keys[part.tree] = [read_key(whole, name) for name in self.match]
        with located(self.path):
            return join(keys, self.match)

    def locate(self, row: int) -> str:
        """Where a row is, for a message."""
        if not self.parts:
            return f"entry {row} of {self.path}"
        if self.objects:
            return f"{object_rows(self).locate(row)} in {self.path}"
        found = [
            f"entry {i} of '{tree}'"
            for tree, rows in self.rows().items()
            for i in np.flatnonzero(rows == row)
        ]
        return f"{' and '.join(found[:2])} in {self.path}"

    @contextmanager
    def opened_levels(self) -> Iterator[dict[LevelName, Columns]]:
        """The columns of each level's tree and its friends. Errors raised meanwhile get the file's name."""
        parts = {level: self.part(level) for level in LEVELS}
        wanted = [each for part in parts.values() for each in (part, *part.friends)]
        with open_source(self.path, self.tree, removed=self.removed) as first, ExitStack() as stack:
            sources = {(self.path, self.tree): first}
            for each in wanted:
                if (each.path, each.tree) not in sources:
                    sources[each.path, each.tree] = stack.enter_context(
                        open_source(each.path, each.tree, removed=each.removed)
                    )
                source = sources[each.path, each.tree]
                if (source.uuid, source.entries) != (each.uuid, each.entries):
                    raise InputError("it changed while it was being read. Run again once it is complete.")
            columns: dict[str | None, Columns] = {}
            for part in {each.tree: each for each in parts.values()}.values():
                host, *friends = (sources[each.path, each.tree] for each in (part, *part.friends))
                columns[part.tree] = WithFriends(host, friends) if friends else host
            try:
                yield {level: columns[part.tree] for level, part in parts.items()}
            except InputError:
                stack.close()  # closed first, so that the error names only the host file and not each friend
                raise

    @contextmanager
    def opened(self) -> Iterator[Columns]:
        """The columns of a file that is not joined, with its friends'. Errors get the file's name."""
        assert not self.parts
        with self.opened_levels() as columns:
            yield columns["gen"]

    def ranges(self, chunk_size: int | None = None) -> list[tuple[int, int]]:
        """Entry ranges of about equal length, in which the file is read.

        A NumPy archive gets few, because reading a range decompresses everything before it.
        """
        if chunk_size is None and self.container == "npz":
            chunk_size = _ZENODO_ENTRIES if self.format == "zenodo" else self.entries
        elif chunk_size is None:
            by_size = _CHUNK_BYTES * self.entries // max(self.size, 1)
            chunk_size = min(max(by_size, 1000), 200_000)
        count = -(-self.entries // max(chunk_size, 1))
        return [(self.entries * i // count, self.entries * (i + 1) // count) for i in range(count)]


def expand(patterns: Paths, base: Path) -> list[str]:
    """Absolute paths and URLs, with each glob's matches sorted."""
    paths = []
    listed = [patterns] if isinstance(patterns, str | os.PathLike) else patterns
    for pattern in (os.fspath(each) for each in listed):
        if is_url(pattern):
            with located(pattern), damage_reported():
                paths += expand_url(pattern)
            continue
        own = os.path.expandvars(os.path.expanduser(pattern))  # noqa: PTH111
        literal = next((p for p in (base / pattern, base / own) if os.path.lexists(p)), None)
        found = [literal] if literal else sorted(glob.glob(own, root_dir=base, recursive=True))  # noqa: PTH207
        if not found:
            what = "no file matches" if glob.has_magic(own) else "there is no file"
            raise InputError(f"{what} '{pattern}' (looked for {base / own}). Correct the path.")
        for match in found:
            if (base / match).is_dir():
                raise InputError(f"'{base / match}' is a folder. Name its files, as in '*.root'.")
            # Only the folder is resolved: users know a linked file by the link's name.
            paths.append(str((base / match).parent.resolve() / Path(match).name))
    if not paths:
        raise InputError("no file is given. Name at least one.")
    return paths


def inspect(
    path: str, tree: str | None = None, kind: Format | None = None, *, removed: bool = False
) -> InputFile:
    """Read a file's header. With `removed`, a tree that TopCPToolkit may have deleted counts as empty."""
    with open_source(path, tree, removed=removed) as source:
        return InputFile(
            path,
            source.container,
            source.tree,
            kind or detect_format(source.names),
            source.entries,
            source.size,
            source.uuid,
            source.fingerprint,
            weight=source.weight,
            reshuffled=source.reshuffled,
            removed=source.removed,
        )


def _befriend(file: InputFile, friend: InputFile, match: Sequence[str]) -> InputFile:
    """A tree with one more friend, which must have its entries in its order."""
    if (friend.uuid, friend.tree) == (file.uuid, file.tree):
        raise InputError(f"friends: {file.path} would be its own friend. Name another tree or file.")
    with open_source(file.path, file.tree) as host, open_source(friend.path, friend.tree) as source:
        if check_friend(host, source, match):
            friend = replace(friend, matched=friend.entries)
    return replace(file, friends=(*file.friends, friend))


def joined(
    gen: InputFile, reco: InputFile, match: Sequence[str], others: Sequence[InputFile] = ()
) -> InputFile:
    """Trees of one file as one file. The two levels may share a tree."""
    parts = {each.tree: each for each in (*others, reco, gen)}
    order = dict.fromkeys(each.tree for each in (gen, reco, *others))
    if len(order) == 1:
        return gen
    if not match:
        raise InputError(
            f"{gen.path}: nothing joins the trees {', '.join(map(str, order))}. Name the branches that "
            "identify an event, as in 'match: [runNumber, eventNumber]'."
        )
    file = replace(
        gen, friends=(), parts=tuple(parts[tree] for tree in order), reco_tree=reco.tree, match=tuple(match)
    )
    rows = file.rows()
    entries = max(int(each.max(initial=-1)) for each in rows.values()) + 1
    return replace(file, entries=entries, matched=int((rows[reco.tree] < gen.entries).sum()))


def _column(chunk: Chunk, level: LevelName, name: str) -> ak.Array:
    return chunk[chunk.first_of(f"{level}_{name}") or name]


def object_lists(part: InputFile, objects: Objects, level: LevelName, stop: int) -> ObjectLists:
    """One level's objects in the first entries of a tree."""
    if not part.entries:
        return ObjectLists(np.zeros(0, np.int64), [np.zeros(0)] * 2)
    with part.opened() as columns:
        return ObjectLists.of(objects, level, partial(_column, Chunk(columns, 0, stop), level), stop)


@lru_cache(maxsize=2)
def _object_rows(file: InputFile) -> ObjectRows:
    assert file.objects
    trees = {"gen": file.parts[:1], "reco": file.parts[file.two_trees :]}
    lists = {
        (level, part.tree): object_lists(part, file.objects, level, part.entries)
        for level in LEVELS
        for part in trees[level]
        if getattr(file.objects, level)
    }
    events = file.rows()
    with located(file.path):
        return ObjectRows.of(events, lists, file.objects.match)


def object_rows(file: InputFile) -> ObjectRows:
    """The rows of a file that has `objects`. This reads the branches that match them."""
    return _object_rows(replace(file, entries=0))


def with_objects(file: InputFile, objects: Objects | None, levels: Collection[LevelName]) -> InputFile:
    """A file with a row for each object of some levels, if the card names any."""
    if objects is None:
        return file
    if not file.parts:
        file = replace(file, friends=(), parts=(file,), reco_tree=file.tree)
    file = replace(file, objects=objects.at(levels))
    return replace(file, entries=len(object_rows(file).heads))


def with_format(file: InputFile, kind: Format | None) -> InputFile:
    """A file in a given format, or else in the one that all its trees and friends together show."""
    if kind is None and not (file.parts or file.friends):
        return file
    if kind is None:
        names: set[str] = set()
        for part in file.parts or (file,):
            with part.opened() as columns:
                names.update(columns.names)
        kind = detect_format(names)
    return replace(file, format=kind, parts=tuple(replace(each, format=kind) for each in file.parts))


def friend_paths(sample: Sample, paths: Sequence[str], base: Path) -> dict[str, list[str]]:
    """For each of a sample's files, the file that holds each of its friends."""
    lists = [expand(friend.files, base) if friend.files else paths for friend in sample.friends]
    for friend, own in zip(sample.friends, lists, strict=True):
        if len(own) != len(paths):
            raise InputError(
                f"friends: {', '.join(friend.files[:3])} gives {len(own)} files, and the sample has "
                f"{len(paths)}. List one friend file for each, in the same order."
            )
    return {path: [own[number] for own in lists] for number, path in enumerate(paths)}


def inspect_sample(path: str, sample: Sample, friends: Sequence[str], trees: Sequence[str] = ()) -> InputFile:
    """One file, read as a sample says. `friends` has a path for each of the sample's friends."""
    names = dict.fromkeys([*map(sample.tree_at, LEVELS), *trees])
    found = {name: inspect(path, name, sample.format, removed=name not in trees) for name in names}
    for friend, own in zip(sample.friends, friends, strict=True):
        name = sample.tree_at(friend.level or "gen")
        if not found[name].removed:
            found[name] = _befriend(found[name], inspect(own, friend.tree), sample.match)
    gen, reco = (found[sample.tree_at(level)] for level in LEVELS)
    return with_format(joined(gen, reco, sample.match, [found[name] for name in trees]), sample.format)


def find_files(sample: Sample, base: Path, place: str, trees: Sequence[str] = ()) -> list[InputFile]:
    """The files of a sample, in order, with the sample's `tree`, `match` and `friends`.

    With a tree for each level, each file is joined: see `InputFile`. Each level reads its own tree's
    branches; in rows that its tree lacks, a `Table` has `exists` off and every value missing.
    `trees` are the further detector-level trees that variations name. They are joined by the same keys,
    their own events become rows too, and `Request(..., tree=NAME)` reads one.
    """
    with located(place):
        paths = expand(sample.files, base)
        friends = friend_paths(sample, paths, base)
        files = [inspect_sample(path, sample, friends[path], trees) for path in paths]
        for level in LEVELS:
            if all(file.part(level).removed for file in files):  # more likely, its name is wrong
                inspect(max(files, key=lambda file: file.size).path, sample.tree_at(level))
    refuse_repeats(files, place)
    refuse_unmatched(files, place)
    return files


def refuse_unmatched(files: Sequence[InputFile], place: str) -> None:
    """Refuse two trees that have no event in common: their keys mean different things."""
    both = [file for file in files if file.two_trees and all(each.entries for each in file.parts[:2])]
    if both and not any(file.matched for file in both):
        file = both[0]
        raise InputError(
            f"{place}: {file.path}: no entry of '{file.reco_tree}' has the {', '.join(file.match)} of an "
            f"entry of '{file.tree}'. Give 'match' the branches that identify an event in both trees."
        )


def removed_notes(files: Sequence[InputFile]) -> Iterator[str]:
    """A warning for a file that lacks one level's tree, if the others show that it cannot have been empty."""
    whole = [file for file in files if file.two_trees and all(each.entries for each in file.parts[:2])]
    for level, other in (LEVELS, LEVELS[::-1]) if whole else ():
        share = sum(file.matched or 0 for file in whole) / sum(file.part(other).entries for file in whole)
        for file in files:
            if file.part(level).removed and share * file.part(other).entries > _NO_CHANCE:
                yield (
                    f"{file.path} has no tree '{file.part(level).tree}', which counts as empty, but "
                    f"{file.part(other).entries} entries in '{file.part(other).tree}'. In the other files "
                    f"{share:.0%} of those are in both trees. If its job left the tree out, run it again."
                )
                break


def same_events(first: InputFile, second: InputFile) -> bool:
    """Whether two files hold the same entries, wherever they lie and whatever they are called."""
    keys = [(file.uuid, file.tree, file.entries) for file in (first, second)]
    return keys[0] == keys[1] and Fingerprint(first.fingerprint).matches(second.fingerprint)


def refuse_repeats(files: Sequence[InputFile], place: str) -> None:
    """Refuse a file that would be counted twice, under any name."""
    seen: dict[tuple[str, str | None], InputFile] = {}
    for file in (part for each in files for part in each.parts[: 1 + each.two_trees] or (each,)):
        first = seen.setdefault((file.uuid, file.tree), file)
        if first is not file:
            how = "is listed twice" if first.path == file.path else f"is a copy of {first.path}"
            raise InputError(f"{place}: {file.path} {how} (UUID {file.uuid}). List it once.")
