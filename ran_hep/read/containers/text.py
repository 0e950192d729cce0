"""Text tables. Each process parses a table once, a block of rows at a time, into a scratch file."""

import io
import os
import re
import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import IO, Any

import awkward as ak
import numpy as np

from ran_hep.errors import InputError
from ran_hep.large.scratch import scratch_file
from ran_hep.read.containers.base import OpenFile
from ran_hep.read.containers.dialect import MISSING, Dialect, Row, find_dialect, rows
from ran_hep.read.containers.identity import made_uuid
from ran_hep.read.containers.kinds import HEAD_BYTES, encoding, unpacked

_BLOCK_CELLS = 2**18
_FIRST_ROWS = 200
_KEPT_TABLES = 8
_WORDS = dict.fromkeys(MISSING, "nan") | {"true": "1", "false": "0"}
_SPELLING = str.maketrans({",": ".", "−": "-", "d": "e"})
_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[,.]\d{3}\s*")
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|summe|mean|average)\s*:?\s*", re.I)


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

    `refusal` is raised only when the column is read, so that unused columns may hold text.
    """

    blocks: list[tuple[int, np.dtype[Any]]] = field(default_factory=list)
    refusal: str = ""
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
                self.refusal = (
                    f"has {cell[:40]!r} in line {line}, which is no number. Write it without units or "
                    "thousands separators, and leave a missing value empty."
                )
                return None
        self.comma = self.comma or first(",")
        self.decimal_comma |= decimal(",")
        return _exact(spelt)


def _events(lines: Iterator[str], dialect: Dialect) -> Iterator[Row]:
    width = len(dialect.names)
    named = max(i for i, name in enumerate(dialect.names) if name) + 1
    for line, cells in rows(lines, dialect.separator, dialect.header_end):
        if len(cells) < named or any(map(str.strip, cells[width:])):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the header {width}: "
                f"{dialect.separator.join(cells)[:60]!r}. Mend the line, or put # before it."
            )
        if cells[0][-1:].isdigit():
            yield line, cells
        elif _SUMMARY.fullmatch(cells[0]):
            raise InputError(f"line {line} starts with {cells[0]!r}, so it is no event. Put # before it.")
        elif [cell.strip("\ufeff ") for cell in cells] != dialect.names:  # as in files joined by cat
            yield line, cells


class _ParsedText:
    def __init__(self, file: IO[bytes], size: int) -> None:
        self._store = scratch_file(size)  # it grows if the numbers take more room than the text
        self._store.seek(0)
        weakref.finalize(self, self._store.close)
        self.columns: dict[str, _TextColumn] = {}
        self.starts = [0]
        code = encoding(unpacked(file).read(HEAD_BYTES))
        text = io.TextIOWrapper(unpacked(file), code, errors="replace")
        try:
            head: list[str] = []
            wanted = _FIRST_ROWS
            while wanted and (line := text.readline()):
                head.append(line)
                wanted -= bool(line.strip()) and not line.startswith("#")
            self._parse(chain(head, text), find_dialect(head))
        finally:
            text.detach()
        self._store.flush()
        self._check_marks()

    def _parse(self, lines: Iterator[str], dialect: Dialect) -> None:
        for name in filter(None, dialect.names):
            twice = "names two columns. Rename one." if name in self.columns else ""
            self.columns[name] = _TextColumn(refusal=twice)
        events = _events(lines, dialect)
        while block := list(islice(events, _BLOCK_CELLS // len(dialect.names) + 1)):
            numbers, table = zip(*block, strict=True)
            for name, cells in zip(dialect.names, zip(*table, strict=False), strict=False):
                column = self.columns.get(name)
                if column and not column.refusal and (values := column.parse(cells, numbers)) is not None:
                    column.blocks.append((self._store.tell(), values.dtype))
                    self._store.write(values.tobytes())
            self.starts.append(self.starts[-1] + len(block))

    def _check_marks(self) -> None:
        """Refuse a comma or a point that may separate thousands."""
        sound = [column for column in self.columns.values() if not column.refusal]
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

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        return ak.Array(self._table.read(name, start, stop))
