"""The containers that events come in: TTree, RNTuple, Parquet and NumPy archives."""

import hashlib
import math
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import IO, Any

import awkward as ak
import fsspec
import numpy as np
import uproot

from ran_hep.errors import InputError, optional, suggestion

_TREES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple"}
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}
_ENDS = 2**16
_SKIPPED = 2**22


class Columns(ABC):
    """Named columns of events."""

    names: Collection[str]

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> ak.Array:
        """One column of the entries from `start` to `stop`."""


class Source(Columns):
    """An open file. `uuid` follows it through a move; `fingerprint` changes with its content."""

    container: str
    tree: str | None = None
    entries: int
    size: int
    uuid: str

    @property
    def fingerprint(self) -> str:
        """A digest of how the events are stored."""
        return self.uuid


class _Root(Source):
    def __init__(self, directory: Any, tree: str) -> None:
        self._tree, self.tree = directory[tree], tree
        self.entries, self.size = int(self._tree.num_entries), int(directory.file.fEND)
        self.uuid = str(directory.file.uuid)


class _TTree(_Root):
    container = "ttree"

    def __init__(self, directory: Any, tree: str) -> None:
        super().__init__(directory, tree)
        self._branches: dict[str, Any] = {}
        # Of two branches with one name the first wins, with all of its leaves: never a mixture.
        tops = {branch.name: branch for branch in reversed(self._tree.branches)}
        for top in reversed(tops.values()):
            for branch in [top, *top.itervalues(recursive=True)]:
                if not branch.branches and not branch.name.endswith("fBits"):
                    self._branches.setdefault(re.sub(r"\[\d+\]", "", branch.name), branch)
        self.names = self._branches.keys()

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        return self._branches[name].array(entry_start=start, entry_stop=stop, array_cache=None)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(str(self.entries).encode())
        for name, branch in self._branches.items():
            if not name.startswith("ran_"):  # a copy made by `attach` holds the same events
                baskets = branch.member("fWriteBasket")
                for member in ("fBasketSeek", "fBasketBytes"):
                    digest.update(np.asarray(branch.member(member)[:baskets], "<i8").tobytes())
        return digest.hexdigest()[:32]


class _RNTuple(_Root):
    container = "rntuple"

    def __init__(self, directory: Any, tree: str) -> None:
        super().__init__(directory, tree)
        # uproot's keys() takes a time that grows with the square of the fields: ten seconds on NanoAOD.
        paths: list[str] = []
        for number, field in enumerate(self._tree.field_records):
            if field.parent_field_id == number:
                paths.append(field.field_name)
            else:
                anonymous = re.fullmatch(r":?_\d+", field.field_name)
                paths.append(paths[field.parent_field_id] + ("" if anonymous else f".{field.field_name}"))
        self.names = dict.fromkeys(path for path in paths if not path.startswith("_collection"))

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        if not self.entries:
            return ak.Array(self._tree[name].to_akform()[0].length_zero_array())[name.split(".")[-1]]
        column = self._tree[name].array(entry_start=start, entry_stop=max(stop, start + 1))
        return column[: stop - start]

    @property
    def fingerprint(self) -> str:
        return f"{self.entries}-{self.size}"


def _content_id(file: IO[bytes], size: int) -> str:
    """A UUID for formats without one. Both keep checksums or statistics of all data at their end."""
    digest = hashlib.sha256(str(size).encode())
    for offset in (0, max(size - _ENDS, 0)):
        file.seek(offset)
        digest.update(file.read(_ENDS))
    file.seek(0)
    return str(uuid.UUID(bytes=digest.digest()[:16]))


class _Parquet(Source):
    container = "parquet"

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.size, self.uuid = size, _content_id(file, size)
        self._file = optional("pyarrow.parquet", "parquet").ParquetFile(file)
        metadata = self._file.metadata
        rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        self._starts, self.entries = np.cumsum([0, *rows]), metadata.num_rows
        self.names = dict.fromkeys(self._file.schema_arrow.names)

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        groups = np.flatnonzero((self._starts[:-1] < stop) & (self._starts[1:] > start))
        if not len(groups):
            return ak.from_arrow(self._file.schema_arrow.empty_table().select([name]))[name]
        table = self._file.read_row_groups(groups.tolist(), columns=[name])
        return ak.from_arrow(table)[name][start - self._starts[groups[0]] :][: stop - start]


class _Npz(Source):
    container = "npz"

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.size, self.uuid = size, _content_id(file, size)
        self._archive = np.load(file, allow_pickle=False)
        self._shapes = {name: self._shape(name) for name in self._archive.files}
        self.names = [name for name, shape in self._shapes.items() if shape]
        lengths = {name: self._shapes[name][0] for name in self.names}
        if len(set(lengths.values())) != 1:
            raise InputError(f"its arrays have the lengths {lengths}. Give each one row an event.")
        self.entries = next(iter(lengths.values()))

    def _shape(self, name: str) -> tuple[int, ...]:
        with self._archive.zip.open(f"{name}.npy") as member:
            return tuple(self._header(member)[0])

    @staticmethod
    def _header(member: IO[bytes]) -> Any:
        """An array's shape, whether it is in Fortran order, and its type."""
        major, _ = np.lib.format.read_magic(member)
        return getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(member)

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        if start == stop:
            return ak.Array(np.zeros((0, *self._shapes[name][1:])))
        with self._archive.zip.open(f"{name}.npy") as member:
            shape, by_column, dtype = self._header(member)
            if by_column or dtype.hasobject or stop - start == self.entries:
                return ak.Array(self._archive[name][start:stop])
            row = dtype.itemsize * math.prod(shape[1:])
            # Unlike a seek, reading on to the range keeps the check of the array's CRC at its end.
            for done in range(0, start * row, _SKIPPED):
                member.read(min(_SKIPPED, start * row - done))
            values = np.frombuffer(bytearray(member.read((stop - start) * row)), dtype)
        return ak.Array(values.reshape(stop - start, *shape[1:]))


def is_url(path: str) -> bool:
    """Whether a file is named by a URL."""
    return re.match(r"[A-Za-z][\w+]+://", path) is not None


def _open_root(directory: Any, tree: str | None, size: int) -> Source:
    if size < directory.file.fEND:
        raise InputError(f"it is truncated: {size} of {directory.file.fEND} bytes are there. Copy it again.")
    # Without cycles, each tree is listed once and means its newest cycle.
    classes = {key.rpartition(";")[0]: kind for key, kind in directory.classnames().items()}
    trees = [name for name, kind in classes.items() if kind in _TREES]
    if tree is None:
        meant = [name for name in trees if name not in _BOOKKEEPING]
        if len(meant) > 1 and "RAN" in meant:
            meant.remove("RAN")
        if not meant:
            raise InputError("it holds no tree of events. Check that the job that wrote it finished.")
        if len(meant) > 1:
            raise InputError(f"it holds the trees {', '.join(meant)}. Name one with 'tree:'.")
        tree = meant[0]
    elif tree.strip("/").partition(";")[0] not in trees:
        raise InputError(f"it has no tree '{tree}'. {suggestion(tree, trees)}")
    is_ntuple = "RNTuple" in directory.classname_of(tree)
    return (_RNTuple if is_ntuple else _TTree)(directory, tree.strip("/"))


def _open(path: str, tree: str | None, stack: ExitStack) -> Source:
    remote = is_url(path)
    if remote and not path.partition("?")[0].endswith((".parquet", ".pq", ".npz")):
        directory = stack.enter_context(uproot.open({path: None}))
        return _open_root(directory, tree, directory.file.source.num_bytes)
    file = stack.enter_context(fsspec.open(path, expand=False) if remote else open(path, "rb"))  # noqa: PTH123, SIM115
    start, size = file.read(16), file.seek(0, 2)
    if start.startswith(b"root"):
        # Given the open file, uproot does not take a colon or a bracket in its name for syntax.
        return _open_root(stack.enter_context(uproot.open(file, use_threads=False)), tree, size)
    if start.startswith(b"PAR1"):
        return _Parquet(file, size)
    if start.startswith(b"PK"):
        return _Npz(file, size)
    what = "a web page" if start.lstrip().startswith(b"<") else "not ROOT, Parquet or .npz"
    raise InputError(f"it is {what if size else 'empty'} (it starts {start!r}). Fetch it again.")


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn what a reading library raises on a bad file into an input error."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"{' '.join(str(error).split())} (the 'remote' extra has it).") from error
    except FileNotFoundError as error:
        raise InputError("there is no such file. Check the path.") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"it cannot be read ({type(error).__name__}: {reason}). If it is damaged, copy it again."
        ) from error


@contextmanager
def open_source(path: str, tree: str | None) -> Iterator[Source]:
    """Open a file for reading. Input errors raised while it is open get its name."""
    try:
        with ExitStack() as stack:
            with damage_reported():
                source = _open(path, tree, stack)
            yield source
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
