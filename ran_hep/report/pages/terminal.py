"""Tables on the terminal."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rich.box
import rich.console
import rich.table

from ran_hep.card.model import LEVELS, Card
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.read.files import InputFile
from ran_hep.report.covariances import largest
from ran_hep.report.pages import tables
from ran_hep.store.copies import MACROS
from ran_hep.store.stored import ENTRIES, Stored
from ran_hep.store.summary import Summary

_COLOURS = {"good": "bold green", "caution": "bold yellow", "failed": "bold red"}
_MOST_SOURCES = 6


def _console() -> rich.console.Console:
    console = rich.console.Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    return console


def say(line: str, style: str | None = None) -> None:
    """Print a line as it is, so that it can be copied."""
    _console().print(line, style=style, soft_wrap=True)


def show_table(table: tables.TextTable) -> None:
    """Print a table."""
    say(f"\n{table.title}", "bold")
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False)
    for number, name in enumerate(table.header):
        drawn.add_column(name, justify="right" if number else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*row)
    _console().print(drawn)


def show_warnings(warnings: Iterable[str]) -> None:
    """Print warnings."""
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


def _relative_errors(summary: Summary) -> tables.TextTable:
    """What the page shows bin by bin, in one figure for each observable and source."""
    found = summary.relative_errors
    sources = next(iter(found.values()))
    shown = largest(
        {k: np.array([each[k] for each in found.values()], float) for k in sources}, _MOST_SOURCES
    )
    order = sorted(shown, key=lambda source: source == TOTAL)
    rows = [[name, *(f"{100 * shown[k][row]:.2f}" for k in order)] for row, name in enumerate(found)]
    return tables.TextTable("Uncertainty of the median bin, in %", ["", *map(summary.title, order)], rows)


def show_run(content: dict[str, Any], folder: Path | None) -> None:
    """Print what a run ends with, from its `Result.summary`. The verdict comes last, where the eye is."""
    summary = Summary.restore(content)
    for table in filter(None, tables.tables(summary)):
        show_table(table)
    if summary.bootstrapped and summary.relative_errors:
        show_table(_relative_errors(summary))
    if folder is not None:
        shown = Path(os.path.relpath(folder)) if folder.is_relative_to(Path.cwd()) else folder
        say(f"\nWritten to {shown}", "bold")
        say("  " + "  ".join(name for name in ENTRIES if (folder / name).exists()))
        say("\nIn ROOT", "bold")
        for line in tables.root_lines(summary, shown, MACROS / "ran_weights.C"):
            say(f"  {line}")
    for caveat in tables.caveats(summary):
        say(f"\n{caveat}", "yellow")
    status = summary.diagnostics.status
    say(f"\n{tables.VERDICTS[status]}", _COLOURS[status])
    show_warnings(summary.diagnostics.warnings)


def show_predictions(folder: Path) -> None:
    """Print how a stored result compares with its predictions."""
    show_table(tables.predictions(Stored(folder).summary))
    say(f"\nWritten to {folder}", "bold")


def show_check(
    card: Card,
    files: Mapping[str, Sequence[InputFile]],
    flow: Mapping[str, Mapping[str, int]],
    warnings: Sequence[str],
) -> None:
    """Print what `check` found."""

    def kinds(values: Iterable[str | None]) -> str:
        found = list(dict.fromkeys(filter(None, values)))
        return ", ".join(found if len(found) <= 4 else [*found[:3], "…"])

    rows = []
    for title, places in tables.gathered(files).items():
        own = [file for place in places for file in files[place]]
        count = tables.span(len(files[place]) for place in places)
        rows.append([title, count, kinds(file.format for file in own), kinds(file.tree for file in own)])
    show_table(tables.TextTable("Samples", ["", "Files", "Format", "Tree"], rows))
    show_table(tables.cut_flow(flow))
    gen, reco = (
        [name + " (optional)" * card.quantities[name].optional for name in card.features(level)]
        + ["the jet's particles"] * card.particles
        for level in LEVELS
    )
    say(f"\nThe networks will see {', '.join(gen)} at particle level")
    say(f"and {', '.join(reco)} at detector level.")
    if card.vectors:
        listed = ", ".join(f"{name} ({', '.join(parts)})" for name, parts in card.vectors.items())
        say(f"Four-vectors: {listed}.")
    say("The card is ready to run.", _COLOURS["caution" if warnings else "good"])
    show_warnings(warnings)
