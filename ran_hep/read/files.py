"""Find a sample's files, and note what each is before any event is read."""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ran_hep.card.model import Format, Sample
from ran_hep.errors import InputError
from ran_hep.read.layouts import detect_format
from ran_hep.read.sources import is_url, open_source

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_CHUNK_BYTES = 4_000_000
_ZENODO_ENTRIES = 20_000  # their padded particles take about 100 MB at each level


@dataclass(frozen=True)
class InputFile:
    """One input file, as the summary records it."""

    path: str
    container: str
    tree: str | None
    format: Format
    entries: int
    size: int
    uuid: str
    fingerprint: str

    def ranges(self, chunk_size: int | None = None) -> list[tuple[int, int]]:
        """Entry ranges of about equal length. A NumPy archive has few: each inflates all before it."""
        if chunk_size is None and self.container == "npz":
            chunk_size = _ZENODO_ENTRIES if self.format == "zenodo" else self.entries
        elif chunk_size is None:
            by_size = _CHUNK_BYTES * self.entries // max(self.size, 1)
            chunk_size = min(max(by_size, 1000), 200_000)
        count = -(-self.entries // max(chunk_size, 1))
        return [(self.entries * i // count, self.entries * (i + 1) // count) for i in range(count)]


def expand(patterns: Paths, base: Path) -> list[str]:
    """Absolute paths, with each glob's matches sorted. URLs stay as they are."""
    paths = []
    listed = [patterns] if isinstance(patterns, str | os.PathLike) else patterns
    for pattern in (os.fspath(each) for each in listed):
        if is_url(pattern):
            paths.append(pattern)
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
            # The folder is resolved and the name kept: a link's own name is the one users know.
            paths.append(str((base / match).parent.resolve() / Path(match).name))
    if not paths:
        raise InputError("no file is given. Name at least one.")
    return paths


def inspect(path: str, tree: str | None = None, kind: Format | None = None) -> InputFile:
    """Read a file's header."""
    with open_source(path, tree) as source:
        return InputFile(
            path,
            source.container,
            source.tree,
            kind or detect_format(source.names),
            source.entries,
            source.size,
            source.uuid,
            source.fingerprint,
        )


def find_files(sample: Sample, base: Path, place: str) -> list[InputFile]:
    """The files of a sample, in order."""
    try:
        files = [inspect(path, sample.tree, sample.format) for path in expand(sample.files, base)]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    refuse_repeats(files, place)
    return files


def same_events(first: InputFile, second: InputFile) -> bool:
    """Whether two files hold the same entries, wherever they lie and whatever they are called."""
    keys = [(file.uuid, file.tree, file.entries, file.fingerprint) for file in (first, second)]
    return keys[0] == keys[1]


def refuse_repeats(files: Sequence[InputFile], place: str) -> None:
    """Refuse a file that would be counted twice, under any name."""
    seen: dict[tuple[str, str | None], InputFile] = {}
    for file in files:
        first = seen.setdefault((file.uuid, file.tree), file)
        if first is not file:
            how = "is listed twice" if first.path == file.path else f"is a copy of {first.path}"
            raise InputError(f"{place}: {file.path} {how} (UUID {file.uuid}). List it once.")
