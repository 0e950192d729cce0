"""Find how a text table is laid out: what separates its cells, and which line names its columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ran_hep.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells
MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nan"}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?(?<!,)|inf(inity)?)|true|false", re.I)
# A spreadsheet's errors start with # too, and are cells of an event.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|#*[,;\t]\s*[-+]?\d)")
_UNIT = re.compile(r"[\[(-].*|[kMGT]eV(/c\S*)?|m?rad|deg|[cm]m|[np]s|[pf]b")
_LEAFLIST = re.compile(r"\w+(/\w)?(:\w+(/\w)?)+")


@dataclass(frozen=True)
class Dialect:
    """The separator, each column's name ("" for none), and the last line before the events."""

    separator: str
    names: list[str]
    header_end: int


def rows(lines: Iterable[str], separator: str, after: int = 0) -> Iterator[Row]:
    """The rows of cells past the line `after`, without comments and empty rows."""

    def cleaned() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            if number <= after or ("#" in line and _COMMENT.match(line)):
                yield ""
            else:
                yield " ".join(line.split()) if separator == " " else line.replace("\x1a", "")

    reader = csv.reader(cleaned(), delimiter=separator, skipinitialspace=True)
    done = 0
    for cells in reader:
        if reader.line_num > done + 1 and any(cell.count(separator) > 1 and "\n" in cell for cell in cells):
            raise InputError(
                f"line {done + 1} opens a quotation mark that runs on over other rows. Close it."
            )
        done = reader.line_num
        if any(map(str.strip, cells)):
            yield done, cells


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _cells(line: str, separator: str) -> list[str]:
    text = line.lstrip("# ") if _COMMENT.match(line) else line
    if _LEAFLIST.fullmatch(text.strip()):  # the header of TTree::ReadFile
        return [leaf.partition("/")[0] for leaf in text.strip().split(":")]
    return [cell.strip() for _, cells in rows([text], separator) for cell in cells]


def _counts_up(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _attempt(lines: Sequence[str], separator: str) -> tuple[tuple[bool, bool, float, int], Dialect | None]:
    """Try one separator on a file's first lines: a score, and the dialect if a header was found.

    Scores compare in this order: a header was found; there are several columns; the share of the filled
    cells that are numbers; the number of columns.
    """
    split = [(number, cells) for number, line in enumerate(lines, 1) if (cells := _cells(line, separator))]
    comments = {number for number, _ in split if _COMMENT.match(lines[number - 1])}
    body = [(n, cells) for n, cells in split if n not in comments and any(map(_is_number, cells))]
    if not body:
        return (False, False, 0, 0), None
    width = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    table = [cells for _, cells in body if len(cells) == width]
    numeric = [i for i, column in enumerate(zip(*table, strict=True)) if any(map(_is_number, column))]
    fullest = max(sum(map(_is_number, cells)) for cells in table)
    first = next(n for n, cells in body if len(cells) == width and 2 * sum(map(_is_number, cells)) > fullest)
    indexed = separator != "," and _counts_up([cells[0] for cells in table if _is_number(cells[0])])
    headers = []
    for number, cells in (row for row in split if row[0] < first):
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) < width:  # the rows end in a separator, or, as from R, the index column has no name
            trailing = not any(row[-1] for row in table)
            cells = [*cells, ""] if trailing else ["", *cells] if indexed else cells
        if len(cells) == width and not any(map(_is_number, cells)):
            named = {
                cells[i] for i in numeric if cells[i].lower() not in MISSING and not _UNIT.fullmatch(cells[i])
            }
            if named:
                headers.append((len(named), number not in comments, number, cells))
    filled = [cell for cells in table for cell in cells if cell.lower() not in MISSING]
    score = bool(headers), width > 1, sum(map(_is_number, filled)) / len(filled), width
    if not headers:
        return score, None
    _, _, number, names = max(headers)
    # A row of units may follow the names.
    below = dict(split).get(number + 1, [])
    words = [cell for i, cell in enumerate(below) if i in numeric and cell.lower() not in MISSING]
    units = bool(words) and not any(map(_is_number, below))
    return score, Dialect(separator, names, number + units)


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect of a table that starts with these lines."""
    _, dialect = max((_attempt(lines, each) for each in _SEPARATORS), key=lambda attempt: attempt[0])
    if dialect:
        return dialect
    filled = [line.strip() for line in lines if line.strip()]
    if len(filled) == 1:  # a table without events
        for separator in _SEPARATORS[:-1]:
            if len(names := _cells(filled[0], separator)) > 1 and all(map(str.isidentifier, names[1:])):
                return Dialect(separator, names, len(lines))
    start = "".join(filled[:1])[:60]
    raise InputError(
        f"it is text, but no table of numbers under a line of names (it starts {start!r}). "
        "Give a header with one name for each column, then one row for each event."
    )
