"""Text tables. Each process parses a table once, a block of rows at a time, into a scratch file."""

import io
import os
import re
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import IO, Any

import awkward as ak
import numpy as np

from ran_hep.errors import InputError
from ran_hep.large.scratch import scratch_file
from ran_hep.read.containers.base import OpenFile, words
from ran_hep.read.containers.dialect import MISSING, Dialect, find_dialect
from ran_hep.read.containers.identity import made_uuid
from ran_hep.read.containers.kinds import HEAD_BYTES, encoding, unpacked
from ran_hep.read.containers.rows import TableRows

_BLOCK_CELLS = 2**18
_FIRST_ROWS = 200
_FIRST_LINES = 20_000
_KEPT_TABLES = 8
_WORDS = dict.fromkeys(MISSING, "nan") | {"true": "1", "false": "0"}
_SPELLING = str.maketrans({",": ".", "−": "-", "d": "e"})
_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[,.]\d{3}\s*")


def _exact(cells: Sequence[str]) -> np.ndarray[Any, Any]:
    """Parse cells in Python's own number syntax: as 64-bit integers if all are, else as doubles."""
    for dtype in np.int64, np.uint64:
        try:
            return np.array(cells, dtype)
        except OverflowError:
            continue
        except ValueError:
            break
    return np.array(cells, np.float64)


@dataclass
class _TextColumn:
    """The offset and type of each of a column's blocks in the scratch file, and its decimal marks.

    `refusal` is raised only when the column is read. A column with a cell that is no number holds words:
    `word` tells of that cell, and the blocks, once the column is asked for, are places in `vocabulary`.
    """

    blocks: list[tuple[int, np.dtype[Any]]] = field(default_factory=list)
    refusal: str = ""
    word: str = ""
    vocabulary: list[str] | None = None
    point: str = ""  # the first value with a point, and its line
    comma: str = ""
    decimal_point: bool = False  # whether a point was seen that cannot be a thousands separator
    decimal_comma: bool = False

    def parse(self, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray[Any, Any] | None:
        def first(mark: str) -> str:
            return next((f"{c!r} in line {n}" for c, n in zip(cells, lines, strict=True) if mark in c), "")

        def decimal(mark: str) -> bool:
            return any(mark in cell and not _GROUPED.fullmatch(cell) for cell in cells)

        self.point = self.point or first(".")
        self.decimal_point = self.decimal_point or (bool(self.point) and decimal("."))
        try:
            return _exact(cells)
        except ValueError:
            spelt = [_WORDS.get(word := cell.strip().lower()) or word.translate(_SPELLING) for cell in cells]
        for cell, number, line in zip(cells, spelt, lines, strict=True):
            try:
                float(number)
            except ValueError:
                self.word = f"{cell[:40]!r} in line {line}"
                return None
        self.comma = self.comma or first(",")
        self.decimal_comma |= decimal(",")
        return _exact(spelt)


@contextmanager
def _lines(file: IO[bytes]) -> Iterator[IO[str]]:
    code = encoding(unpacked(file).read(HEAD_BYTES))
    text = io.TextIOWrapper(unpacked(file), code, errors="replace")
    try:
        yield text
    finally:
        text.detach()


def _blocks(events: TableRows, dialect: Dialect) -> Iterator[tuple[Sequence[int], dict[str, Sequence[str]]]]:
    """Some rows at a time: their lines, and their cells by column."""
    remaining = iter(events)
    while block := list(islice(remaining, _BLOCK_CELLS // len(dialect.names) + 1)):
        lines, table = zip(*block, strict=True)
        yield lines, dict(zip(dialect.names, zip(*table, strict=False), strict=False))


class _ParsedText:
    def __init__(self, file: IO[bytes], size: int) -> None:
        self._store = scratch_file(size)  # it grows if the numbers take more room than the text
        self._store.seek(0)
        weakref.finalize(self, self._store.close)
        self.columns: dict[str, _TextColumn] = {}
        self.starts = [0]
        with _lines(file) as text:
            head: list[str] = []
            wanted = _FIRST_ROWS
            while wanted and len(head) < _FIRST_LINES and (line := text.readline()):
                head.append(line)
                wanted -= any(map(str.isdigit, line)) and not line.startswith("#")
            self._dialect = find_dialect(head)
            events = TableRows(chain(head, text), self._dialect)
            self._parse(events)
        self.notes = events.notes
        self._check_marks()

    def _keep(self, values: np.ndarray[Any, Any]) -> tuple[int, np.dtype[Any]]:
        offset = self._store.tell()
        self._store.write(values.tobytes())
        self._store.flush()
        return offset, values.dtype

    def _parse(self, events: TableRows) -> None:
        for name in filter(None, self._dialect.names):
            twice = "names two columns. Rename one." if name in self.columns else ""
            self.columns[name] = _TextColumn(refusal=twice)
        for lines, cells in _blocks(events, self._dialect):
            for name, column in self.columns.items():
                if (
                    not (column.refusal or column.word)
                    and (values := column.parse(cells[name], lines)) is not None
                ):
                    column.blocks.append(self._keep(values))
            self.starts.append(self.starts[-1] + len(lines))

    def vocabulary(self, name: str, file: IO[bytes]) -> list[str]:
        """A column's distinct words. Few such columns are ever read, so each takes a pass of its own."""
        column = self.columns[name]
        if column.vocabulary is None:
            places: dict[str, int] = {}
            with _lines(file) as text:
                column.blocks = [
                    self._keep(
                        np.array([places.setdefault(c.strip(), len(places)) for c in cells[name]], np.int64)
                    )
                    for _, cells in _blocks(TableRows(text, self._dialect), self._dialect)
                ]
            column.vocabulary = list(places)
        return column.vocabulary

    def _check_marks(self) -> None:
        """Refuse a comma or a point that may separate thousands."""
        sound = [column for column in self.columns.values() if not (column.refusal or column.word)]
        commas = next((column.comma for column in sound if column.decimal_comma), None)
        for column in sound:
            if commas and column.point and (column.comma or not column.decimal_point):
                column.refusal = (
                    f"has {column.point}, but the file has decimal commas, as {commas}. "
                    "Write one decimal mark throughout, and no thousands separators."
                )
            elif column.comma and not commas:
                column.refusal = (
                    f"has {column.comma}, whose comma may mark decimals or thousands. "
                    "Write decimal points, and no thousands separators."
                )

    def read(self, name: str, start: int, stop: int) -> np.ndarray[Any, Any]:
        column = self.columns[name]
        if column.refusal:
            raise InputError(f"'{name}' {column.refusal}")
        kinds = {dtype.kind for _, dtype in column.blocks}
        common = np.float64 if "f" in kinds or not kinds else np.uint64 if "u" in kinds else np.int64
        values = np.empty(stop - start, common)
        for (offset, dtype), first, end in zip(column.blocks, self.starts, self.starts[1:], strict=False):
            low, high = max(start, first), min(stop, end)
            if low < high:
                stored = os.pread(self._store.fileno(), 8 * (high - low), offset + 8 * (low - first))
                values[low - start : high - start] = np.frombuffer(stored, dtype)
        return values


_parsed: dict[tuple[object, ...], _ParsedText] = {}
_lock = threading.Lock()


class TextFile(OpenFile):
    """A table with a row for each event under a line of names."""

    container = "text"

    def __init__(self, file: IO[bytes], size: int, path: str) -> None:
        super().__init__(file, size, made_uuid(file, size, 32))
        if isinstance(file, io.BufferedReader):
            status = os.fstat(file.fileno())
            key: tuple[object, ...] = path, self.uuid, status.st_ino, status.st_ctime_ns
        else:
            key = (self.fingerprint,)
        with _lock:
            self._table = _parsed[key] = _parsed.pop(key) if key in _parsed else _ParsedText(file, size)
            if len(_parsed) > _KEPT_TABLES:
                del _parsed[next(iter(_parsed))]
        self.names = self._table.columns.keys()
        self.entries = self._table.starts[-1]
        self.notes = [f"{path}: {note}" for note in self._table.notes]
        self._file = file

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        if not (word := self._table.columns[name].word):
            return ak.Array(self._table.read(name, start, stop))
        with _lock:
            known = self._table.vocabulary(name, self._file) if stop > start else []
        places = self._table.read(name, start, stop).tolist()
        return words([known[place] for place in places], word)
