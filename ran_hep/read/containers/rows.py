"""Tell a text table's events from the other lines below its header, and count those."""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from ran_hep.errors import InputError
from ran_hep.read.containers.dialect import (
    COMMENT,
    MISSING,
    UNIT,
    Dialect,
    Row,
    header_cells,
    is_number,
    likeness,
    rows,
)

_SUMMARY = re.compile(r"\s*#?((grand |sub)?totals?|sum|summe|mean|average)\s*+:?\s*", re.I)
_TLATEX = re.compile(
    r"#([a-z]+[{#^_]|(var)?(alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau"
    r"|upsilon|phi|chi|psi|omega|ell|geq|leq)(?![a-z]))",
    re.I,
)
_DIGIT = re.compile(r"\d")
_LAST_ROWS = 200
_FIXED_FORMAT_ROWS = 10
_HASHED = "skipped {} behind #{}. If one is an event, put its label in double quotes"
_LABELLED = "took {} behind # for events with such a label{}. To skip one, put a space after the #"
_REPEATED = "skipped {} that repeat the header, as in tables joined end to end{}"
_EMPTY = "skipped {} without any value{}. If one is an event that lacks every quantity, write NA in its cells"
_UNITS = "skipped {} below the header as units{}"


def _decimals(cell: str) -> int:
    """The number of characters from a number's decimal mark on."""
    return len(cell.lstrip("+-−0123456789")) if is_number(cell) else 0


class TableRows:
    """Each event's line and cells, in the header's order. Afterwards, `notes` tell of every other line."""

    def __init__(self, lines: Iterable[str], dialect: Dialect) -> None:
        self._lines = lines
        self._dialect = dialect
        self._counts: dict[str, tuple[int, int, str]] = {}  # by note: how many lines, and the first of them
        self._orders: deque[tuple[int, list[int] | None]] = deque()  # further headers, by line
        self._above: set[str] = set()
        self._started = False
        self._unended = 0  # the last line's number, if it has no line end
        self._doubts = [dialect.doubt] if dialect.doubt else []

    @property
    def notes(self) -> list[str]:
        """Warnings, which do not name the file."""
        return self._doubts + [
            note.format(f"{count} line{'s' * (count > 1)}", f" (first line {line}: {text[:60]!r})") + "."
            for note, (count, line, text) in self._counts.items()
        ]

    def _count(self, note: str, line: int, text: str, more: int = 1) -> None:
        count, line, text = self._counts.get(note, (0, line, text.strip()))
        self._counts[note] = count + more, line, text

    def _is_labelled(self, line: int, text: str) -> bool:
        """Whether a line behind # is an event with a label such as #gamma, and not one that was put aside."""
        dialect = self._dialect
        cells = [cell.strip() for _, own in rows([text], dialect.separator) for cell in own]
        if len(cells) != len(dialect.names) or not re.match(r"#[^\s#]|$", cells[0]):
            return False
        values = [cells[i] for i in dialect.numeric if i]
        if not values or not all(is_number(cell) or cell.lower() in MISSING for cell in values):
            return False
        if not cells[0] or _TLATEX.match(cells[0]):
            return True
        if dialect.labels is None or cells[0][1:] in dialect.labels or _SUMMARY.fullmatch(cells[0]):
            return False
        self._count(_LABELLED, line, text)
        return True

    def _is_header(self, line: int, text: str, *, comment: bool) -> bool:
        """Whether a line names the columns again, in any order. Other names are an error."""
        dialect = self._dialect
        cells = header_cells(text, dialect.separator)
        given, known = (list(filter(None, each)) for each in (cells, dialect.names))
        if given == known:
            self._orders.append((line, None))
            return True
        if not given or any(map(is_number, cells)):
            return False
        if sorted(given) == sorted(known) and len(set(known)) == len(known) and self._started:
            places = [i for i, name in enumerate(dialect.names) if name]
            moved = dict(zip(given, places, strict=True))
            self._orders.append((line, [moved.get(name, i) for i, name in enumerate(dialect.names)]))
            if len(cells) != len(dialect.names) or [i for i, name in enumerate(cells) if name] == places:
                return True
        if comment:
            named = all(name in known or likeness(name) > 0 for name in given)
            other = named and len(given) == len(known) and not any(map(UNIT.fullmatch, given))
        else:
            other = any(cells[i] in known for i in dialect.numeric if i < len(cells))
        if other and self._started:
            raise InputError(
                f"line {line} starts another table, with the columns {', '.join(given)[:100]} in place of "
                f"{', '.join(known)[:100]}. Give each table a file of its own, or remove the line."
            )
        return False

    def _uncommented(self) -> Iterator[str]:
        """Each line, with an empty one in place of each comment and header."""
        dialect = self._dialect
        blank = 0
        named = [name for name in dialect.names if name]
        # Only lines without a digit, or with a name that has one, can be headers.
        numbered = [name for name in named if _DIGIT.search(name)]
        starts = set("-0123456789") - {name[0] for name in named}
        for number, raw in enumerate(self._lines, 1):
            if (
                self._started
                and not blank
                and raw[0] in starts
                and raw[-1] == "\n"
                and raw.strip() not in self._above
            ):
                yield raw
                continue
            text = raw.lstrip("\ufeff").replace("\x1a", "")
            if text[-1:] != "\n":
                self._unended = number
            if number <= dialect.header_end:
                self._above.add(text.strip())
                if number == dialect.unknown_units:
                    self._count(_UNITS, number, text)
                yield ""
                continue
            if text.isspace() and (
                dialect.separator == " " or dialect.separator not in text or not named[1:]
            ):
                blank += self._started or not named[1:]
                yield ""
                continue
            if blank and text:
                self._count(_EMPTY, number - blank, "", blank)
                blank = 0
            comment = "#" in text and bool(COMMENT.match(text)) and not self._is_labelled(number, text)
            stripped = text.strip()
            repeated = stripped in self._above and stripped.strip(dialect.separator)
            suspect = comment or not _DIGIT.search(text) or any(name in text for name in numbered)
            if (suspect and self._is_header(number, text, comment=comment)) or repeated:
                self._count(_REPEATED, number, text)
                yield ""
            elif comment:
                self._count(_HASHED, number, text)
                yield ""
            else:
                self._started = True
                yield text

    def _check_end(self, line: int, cell: str, before: list[str]) -> None:
        """A last line without a line end may have been cut. Compare its last cell with those above it."""
        decimals = [_decimals(each) for each in before if each.lower() not in MISSING]
        own = _decimals(cell)
        if cell and len(decimals) >= _FIXED_FORMAT_ROWS and own < min(decimals) == max(decimals) > 2:
            raise InputError(
                f"line {line}, the last, is cut short: it ends in {cell!r}, where the line above has "
                f"{before[-1]!r}. Copy the file again; if it is whole, end the line."
            )
        usual = {each for each in before if each.startswith(cell)} == {cell}
        if not (usual or (own > 1 and own >= min(decimals, default=0))):
            self._doubts.append(
                f"line {line}, the last, has no line end, so its {cell[:40]!r} may be cut short. "
                "If the file is whole, end the line."
            )

    def _filled(self) -> Iterator[Row]:
        """The rows. Empty ones are events, unless they pad the table's end or stand before a gap."""
        empty: list[int] = []
        last, seen = self._dialect.header_end, False
        width = len(self._dialect.names)
        for line, cells in rows(self._uncommented(), self._dialect.separator):
            if width > 1 and not any(map(str.strip, cells)):
                empty.append(line)
                continue
            if empty and not seen and empty[0] == last + 1 and line > empty[-1] + 1:
                self._count(_EMPTY, empty[0], "", len(empty))
            elif empty:
                seen = True
                yield from ((each, [""] * width) for each in empty)
            empty, last = [], line
            yield line, cells
        if seen:
            yield from ((each, [""] * width) for each in empty)
        elif empty:
            self._count(_EMPTY, empty[0], "", len(empty))

    def __iter__(self) -> Iterator[Row]:
        dialect = self._dialect
        width = len(dialect.names)
        named = max(i for i, name in enumerate(dialect.names) if name) + 1
        order = None
        ends: deque[str] = deque(maxlen=_LAST_ROWS)
        for line, cells in self._filled():
            if len(cells) < named or any(map(str.strip, cells[width:])):
                cut = line == self._unended and len(cells) < named
                raise InputError(
                    f"line {line} has {len(cells)} cells, and the header {width}: "
                    f"{dialect.separator.join(cells)[:60]!r}. "
                    + (
                        "The file seems cut short: copy it again."
                        if cut
                        else "Mend the line, or put # before it."
                    )
                )
            if not cells[0][-1:].isdigit() and _SUMMARY.fullmatch(cells[0]):
                raise InputError(f"line {line} starts with {cells[0]!r}, so it is no event. Put # before it.")
            if line == self._unended:
                self._check_end(line, cells[-1].strip(), [each.strip() for each in ends])
            ends.append(cells[-1])
            while self._orders and self._orders[0][0] < line:
                order = self._orders.popleft()[1]
            yield line, [cells[i] for i in order[:named]] if order else cells
