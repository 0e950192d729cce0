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
COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|#*[,;\t]\s*[-+]?\d)")
UNIT = re.compile(r"[\[(-].*|[kMGT]eV(/c\S*)?|m?rad|deg|[cm]m|[np]s|[pf]b")
_LEAFLIST = re.compile(r"\w+(/\w)?(:\w+(/\w)?)+")
_NAME = re.compile(
    r"[a-zA-Z]{1,3}|\w*(_|\d|[a-z][A-Z]|\.\w)[\w.]*|\w+[\[(].*[\])]"
    r"|(?i:mass|weight|energy|theta|event|charge|rapidity|width|momentum|angle|mult\w*|lnrho|label|process)"
)
_PROSE = re.compile(
    r"an?|the|of|in|on|at|by|to|for|and|or|no|not|is|are|all|new|old|raw|see|cut|set|end|my|per|mc|cms|v\d+"
    r"|\w{3,}ed|.*[:.!]",
    re.I,
)


@dataclass(frozen=True)
class Dialect:
    """The separator, each column's name ("" for none), and the last line before the events.

    `numeric` are the places of the columns with numbers. `labels` are the words at the start of the first
    rows, and None if numbers stand there. `unknown_units` is a line that is only presumed to give units.
    """

    separator: str
    names: list[str]
    header_end: int
    numeric: Sequence[int] = ()
    labels: frozenset[str] | None = None
    unknown_units: int = 0
    doubt: str = ""


def rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The row of cells of each line that is not blank."""
    cleaned = (" ".join(line.split()) for line in lines) if separator == " " else lines
    reader = csv.reader(cleaned, delimiter=separator, skipinitialspace=True)
    done = 0
    for cells in reader:
        if reader.line_num > done + 1 and any(cell.count(separator) > 1 and "\n" in cell for cell in cells):
            raise InputError(
                f"line {done + 1} opens a quotation mark that runs on over other rows. Close it."
            )
        done = reader.line_num
        if cells:
            yield done, cells


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a flag, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def likeness(word: str) -> int:
    """1 for a word that looks like a column's name, -1 for one that looks like prose, and else 0."""
    return -1 if len(word) > 1 and _PROSE.fullmatch(word) else int(bool(_NAME.fullmatch(word[:100])))


def header_cells(line: str, separator: str) -> list[str]:
    """The cells of one line, without any # before them."""
    text = line.lstrip("# ") if COMMENT.match(line) else line
    if _LEAFLIST.fullmatch(text.strip()):  # the header of TTree::ReadFile
        return [leaf.partition("/")[0] for leaf in text.strip().split(":")]
    cells = [cell.strip() for _, own in rows([text.replace("\x1a", "")], separator) for cell in own]
    return cells if any(cells) else []


def _counts_up(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _attempt(lines: Sequence[str], separator: str) -> tuple[tuple[bool, bool, float, int], Dialect | None]:
    """Try one separator on a file's first lines: a score, and the dialect if a header was found.

    Scores compare in this order: a header was found; there are several columns; the share of the filled
    cells that are numbers in rows of the usual length; the number of columns.
    """
    split = [
        (number, cells) for number, line in enumerate(lines, 1) if (cells := header_cells(line, separator))
    ]
    comments = {number for number, _ in split if COMMENT.match(lines[number - 1])}
    body = [(n, cells) for n, cells in split if n not in comments and any(map(is_number, cells))]
    plain = bool(body)
    if not plain:  # every label may start with #
        body = [
            (n, cells) for n, cells in split if lines[n - 1][1:2].strip() and any(map(is_number, cells[1:]))
        ]
    if not body:
        return (False, False, 0, 0), None
    width = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    table = [cells for _, cells in body if len(cells) == width]
    numeric = [i for i, column in enumerate(zip(*table, strict=True)) if any(map(is_number, column))]
    fullest = max(sum(map(is_number, cells)) for cells in table)
    first = next(n for n, cells in body if len(cells) == width and 2 * sum(map(is_number, cells)) > fullest)
    indexed = separator != "," and _counts_up([cells[0] for cells in table if is_number(cells[0])])
    headers = []
    for number, cells in (row for row in split if row[0] < first):
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) < width:  # the rows end in a separator, or, as from R, the index column has no name
            trailing = not any(row[-1] for row in table)
            cells = [*cells, ""] if trailing else ["", *cells] if indexed else cells
        if len(cells) == width and not any(map(is_number, cells)):
            named = {
                cells[i] for i in numeric if cells[i].lower() not in MISSING and not UNIT.fullmatch(cells[i])
            }
            if named:
                like = sum(map(likeness, cells)) if number in comments else 0
                headers.append((len(named), number not in comments, like, number, cells))
    filled = sum(cell.lower() not in MISSING for n, cells in body if n >= first for cell in cells)
    found = sum(is_number(cell) for n, cells in body if n >= first and len(cells) == width for cell in cells)
    score = bool(headers), width > 1, found / filled, width
    if not headers:
        return score, None
    _, bare, _, number, names = best = max(headers)
    doubt = ""
    # Of two comments that could both be the header, only their wording tells.
    for *rank, line, other in headers:
        reordered = set(other) & set(names) and not bare
        if other != names and not bare and (tuple(rank) == best[:3] or (reordered and rank[0] == best[0])):
            doubt = (
                f"line {number} ({' '.join(names)[:60]!r}) is taken for the header, but line {line} "
                f"({' '.join(other)[:60]!r}) could be it too. Remove the # before the header."
            )
    # A row of units may follow the names.
    below = [] if number + 1 in comments else dict(split).get(number + 1, [])
    words = [cell for i, cell in enumerate(below) if i in numeric and cell.lower() not in MISSING]
    units = bool(words) and not any(map(is_number, below))
    unknown = number + 1 if units and not any(map(UNIT.fullmatch, words)) else 0
    labels = None if plain and 0 in numeric else frozenset(cells[0] for cells in table if plain)
    return score, Dialect(separator, names, number + units, numeric, labels, unknown, doubt)


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect of a table that starts with these lines."""
    _, dialect = max((_attempt(lines, each) for each in _SEPARATORS), key=lambda attempt: attempt[0])
    if dialect:
        return dialect
    filled = [line.strip() for line in lines if line.strip()]
    if len(filled) == 1:  # a table without events
        for separator in _SEPARATORS[:-1]:
            if len(names := header_cells(filled[0], separator)) > 1 and all(map(str.isidentifier, names[1:])):
                return Dialect(separator, names, len(lines))
    start = "".join(filled[:1])[:60]
    raise InputError(
        f"it is text, but no table of numbers under a line of names (it starts {start!r}). "
        "Give a header with one name for each column, then one row for each event."
    )
