"""`observables`: any input as a flat tree, a chunk at a time."""

import contextlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.expressions import parse
from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import LEVELS, Analysis, LevelName, Sample
from ran_hep.errors import InputError
from ran_hep.events import requests
from ran_hep.events.reading import Reading, Tables, run_jobs
from ran_hep.observables.extract import Job, Request, answer
from ran_hep.observables.level import Level
from ran_hep.observables.substructure import JET_NAMES
from ran_hep.read.files import Paths, expand, inspect, refuse_repeats
from ran_hep.store.staging import PathLike, absolute, staged_file
from ran_hep.store.trees import root_file, safe_names, write_tree
from ran_hep.workers import Reporter, Workers, silent

TREE = "jets"


def _samples_by_path(card: Analysis, base: Path) -> dict[str, Sample]:
    """A file that the card lists is read with that sample's tree, format and weight."""
    found: dict[str, Sample] = {}
    for sample in filter(None, [*card.simulation, card.data, card.truth, *card.backgrounds.values()]):
        with contextlib.suppress(InputError):
            found = dict.fromkeys(expand(sample.files, base), sample) | found
    return found


def _requests(card: Analysis, weight: str | None, both: Mapping[LevelName, Level]) -> dict[str, Request]:
    """The built-in quantities that a file has, and the card's; checked without reading an event."""
    keys = safe_names([*JET_NAMES, "z_pt", *card.quantities])
    asked: dict[str, Request] = {}
    for level, view in both.items():
        texts = {name: name for name in JET_NAMES if view.has(name)}
        with contextlib.suppress(InputError):
            view.values("z_pt")
            texts["z_pt"] = "z_pt"
        own = {name: text for name in card.quantities if (text := requests.expression(card, name, level))}
        offered = {name: text for name, text in own.items() if all(map(view.has, parse(text).names))}
        if texts or offered:
            needed = {name: text for name, text in own.items() if name not in card.spectators}
            asked[level] = Request(level, {keys[k]: v for k, v in (texts | needed | offered).items()})
    if not asked:
        raise InputError("it has no particles or jets that ran-hep knows. Name its branches with --card.")
    asked[requests.WEIGHT] = requests.weight("gen" if "gen" in asked else "reco", weight)
    for request in asked.values():
        answer(both, request)
    return asked


def _readings(card: Analysis, base: Path, paths: list[str], tree: str | None) -> list[Reading]:
    """One reading for each file that has events."""
    listed, files, readings = _samples_by_path(card, base), [], []
    by_schema: dict[Hashable, dict[str, Request]] = {}
    for path in paths:
        sample = listed.get(path) or Sample(files=(path,))
        files.append(file := inspect(path, tree or sample.tree, sample.format))
        if file.entries:
            with Job(file, card.jets).opened() as both:
                if (key := (both["gen"].schema, sample.weight)) not in by_schema:
                    by_schema[key] = _requests(card, sample.weight, both)
            readings.append(Reading("input", sample, [file], by_schema[key]))
    refuse_repeats(files, "input")
    if not readings:
        raise InputError(f"input: {paths[0]} holds no events. Give files that do.")
    return readings


def _layout(readings: list[Reading]) -> dict[LevelName, list[str]]:
    """The quantities at each level that every file with that level has."""
    layout = {}
    for level in LEVELS:
        if having := [each.requests[level].expressions for each in readings if level in each.requests]:
            layout[level] = [name for name in having[0] if all(name in each for each in having)]
    return layout


def _rows(tables: Tables, layout: Mapping[LevelName, list[str]], card: Analysis) -> dict[str, Array]:
    keys = safe_names(card.quantities)
    optional = {keys[name] for name, each in card.quantities.items() if each.optional}
    spectators = {keys[name] for name in card.spectators}
    weights = tables[requests.WEIGHT].or_nan(requests.WEIGHT, flagged=False)
    columns = {}
    for level, names in layout.items():
        table = tables.get(level)
        required = [name for name in names if name not in optional]
        needed = [name for name in required if name not in spectators] or required
        passes = table.present(needed) if table else np.zeros(len(weights), dtype=bool)
        for name in names:
            values = table.or_nan(name) if table else np.zeros(len(weights))
            columns[f"{level}_{name}"] = np.where(passes | np.isfinite(values), values, 0.0)
        columns[f"{level}_pass"] = passes
    return columns | {"weight": weights}


def write_observables(
    files: Paths,
    output: PathLike,
    *,
    card: CardLike | None = None,
    tree: str | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    cache: bool = True,
    progress: Reporter = silent,
) -> int:
    """Write the tree `jets`, with one entry for each input entry, and return their number.

    A card gives the jet settings and further quantities; its selection is not applied.
    """
    settings, base = (Analysis(), Path.cwd()) if card is None else load_card(card, Analysis)
    paths = expand(files, Path.cwd())
    readings = _readings(settings, base, paths, tree)
    layout = _layout(readings)
    jobs = [job for reading in readings for job in reading.jobs(settings.jets, cache=cache)]
    with (
        staged_file(absolute(output), overwrite=overwrite, inputs=paths) as partial,
        Workers(workers, client, progress) as pool,
        root_file(partial) as file,
    ):
        write_tree(file, TREE, (_rows(tables, layout, settings) for tables in run_jobs(jobs, pool)))
    return sum(job.stop - job.start for job in jobs)
