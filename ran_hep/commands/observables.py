"""`observables`: any input as a flat tree, a chunk at a time."""

import contextlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.expressions import parse
from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import LEVELS, Analysis, LevelName, LevelWeights, Sample, Trees, slices_of
from ran_hep.errors import InputError, warn
from ran_hep.events import requests
from ran_hep.events.names import names_at, shadowed
from ran_hep.events.reading import Reading, run_jobs
from ran_hep.events.requests import RECO_WEIGHT, Requests
from ran_hep.observables.extract import WEIGHT, Job, Request, TableKey, Tables, answer
from ran_hep.observables.level import Level
from ran_hep.observables.substructure import JET_NAMES
from ran_hep.read.files import (
    InputFile,
    Paths,
    expand,
    friend_paths,
    inspect,
    inspect_sample,
    refuse_repeats,
    refuse_unmatched,
)
from ran_hep.store.names import safe_names
from ran_hep.store.staging import PathLike, absolute, staged_file
from ran_hep.store.trees import root_file, write_tree
from ran_hep.workers import Reporter, Workers, silent

TREE = "jets"
# The weight of a file's first level, and its detector level's where the two differ.
_FIRST = TableKey("gen", "weight")
_SECOND = TableKey("reco", "weight")


def _samples_by_path(card: Analysis, base: Path) -> dict[str, tuple[Sample, list[str]]]:
    """A file that the card lists is read as that sample is, and with its friends."""
    found: dict[str, tuple[Sample, list[str]]] = {}
    listed: list[Sample] = [*card.simulation, *slices_of(card.data), *slices_of(card.truth)]
    for sample in [*listed, *(each for own in card.backgrounds.values() for each in slices_of(own))]:
        try:
            paths = expand(sample.files, base)
        except InputError:
            continue
        found = {path: (sample, own) for path, own in friend_paths(sample, paths, base).items()} | found
    return found


def _inspect(path: str, sample: Sample, friends: list[str], tree: str | None) -> InputFile:
    """A file as its sample reads it; with `tree`, that tree alone."""
    if tree is None:
        return inspect_sample(path, sample, friends)
    if tree in map(sample.tree_at, LEVELS):
        return inspect_sample(path, sample, friends).part("gen", tree)
    same = inspect(path, tree, sample.format)
    if sample.tree or not friends:
        return same
    return inspect_sample(path, sample.model_copy(update={"tree": tree}), friends)


def _levels_of(card: Analysis, file: InputFile) -> list[LevelName]:
    """The levels to read. A tree that the card names for one level is not read for the other."""
    pairs = [each for each in card.simulation if isinstance(each.tree, Trees) and not file.two_trees]
    return [at for at in LEVELS if any(each.tree_at(at) == file.tree for each in pairs)] or list(LEVELS)


def _requests(card: Analysis, sample: Sample, both: Mapping[LevelName, Level]) -> Requests:
    """The built-in quantities that a file has, and the card's; checked without reading an event."""
    keys = safe_names([*JET_NAMES, "z_pt", *card.quantities])
    asked: Requests = {}
    for level, view in both.items():
        texts = {name: name for name in JET_NAMES if view.has(name)}
        with contextlib.suppress(InputError):
            view.values("z_pt")
            texts["z_pt"] = "z_pt"
        own = {name: text for name in card.quantities if (text := requests.expression(card, name, level))}
        offered = {name: text for name, text in own.items() if all(map(view.has, parse(text).names))}
        warn([f"{each} The built-in is used." for each in shadowed(view, {*texts, *names_at(card, level)})])
        if texts or offered:
            needed = {name: text for name, text in own.items() if name not in card.spectators}
            named = {keys[name]: text for name, text in (texts | needed | offered).items()}
            asked[TableKey(level)] = Request(level, named, fillers=card.fillers)
    if not asked:
        raise InputError("it has no particles or jets that ran-hep knows. Name its branches with --card.")
    first: LevelName = "gen" if TableKey("gen") in asked else "reco"
    apart = len(asked) == 2 and (isinstance(sample.tree, Trees) or isinstance(sample.weight, LevelWeights))
    asked[_FIRST] = requests.weight(card, first, sample.weight)
    if apart:
        asked[_SECOND] = requests.weight(card, "reco", sample.weight)
    for request in asked.values():
        answer(both, request)
    return asked


def _readings(card: Analysis, base: Path, paths: list[str], tree: str | None) -> list[Reading]:
    """One reading for each file that has events."""
    listed = _samples_by_path(card, base)
    files = []
    readings = []
    by_schema: dict[Hashable, Requests] = {}
    for path in paths:
        sample, friends = listed.get(path) or (Sample(files=(path,)), [])
        files.append(file := _inspect(path, sample, friends, tree))
        if file.entries:
            with Job(file, card.jets).opened() as both:
                held = {level: both[level] for level in _levels_of(card, file) if file.part(level).entries}
                key = (
                    *((level, each.schema) for level, each in held.items()),
                    repr((sample.weight, sample.tree)),
                )
                if key not in by_schema:
                    by_schema[key] = _requests(card, sample, held)
            readings.append(Reading("input", sample, [file], by_schema[key]))
    refuse_repeats(files, "input")
    refuse_unmatched(files, "input")
    if not readings:
        raise InputError(f"input: {paths[0]} holds no events. Give files that do.")
    return readings


def _layout(readings: list[Reading]) -> dict[LevelName, list[str]]:
    """The quantities at each level that every file with that level has."""
    layout = {}
    for level in LEVELS:
        if having := [own.expressions for each in readings if (own := each.requests.get(TableKey(level)))]:
            layout[level] = [name for name in having[0] if all(name in each for each in having)]
    return layout


def _rows(
    tables: Tables, layout: Mapping[LevelName, list[str]], card: Analysis, *, apart: bool
) -> dict[str, Array]:
    keys = safe_names(card.quantities)
    optional = {keys[name] for name, each in card.quantities.items() if each.optional}
    spectators = {keys[name] for name in card.spectators}
    weights = tables[_FIRST].or_nan(WEIGHT, flagged=False)
    columns = {}
    for level, names in layout.items():
        table = tables.get(TableKey(level))
        required = [name for name in names if name not in optional]
        needed = [name for name in required if name not in spectators] or required
        passes = table.present(needed) if table else np.zeros(len(weights), dtype=bool)
        for name in names:
            values = table.or_nan(name) if table else np.zeros(len(weights))
            columns[f"{level}_{name}"] = np.where(passes | np.isfinite(values), values, 0.0)
        columns[f"{level}_pass"] = passes
    if not apart:
        return columns | {"weight": weights}
    # Where a level does not exist, its weight is the other's.
    gen = tables[_FIRST]
    reco = tables.get(_SECOND, tables[_FIRST])
    at_reco = reco.or_nan(WEIGHT, flagged=False)
    return columns | {
        "weight": np.where(gen.missing[WEIGHT] & ~gen.exists, at_reco, weights),
        RECO_WEIGHT: np.where(reco.missing[WEIGHT] & ~reco.exists, weights, at_reco),
    }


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
    """Write the observables of any input as a flat tree `jets`, with one entry for each input entry.

    Args:
        files: Paths, globs or URLs.
        output: The ROOT file to write.
        card: Gives the jet settings and further quantities; its selection is not applied. If it gives a file
            two trees, the entries are the gen tree's and then the fakes, and `reco_weight` is written too.
        tree: The tree to read, if a file has several.
        overwrite: Replace `output` if it exists.
        workers: The number of local processes that read.
        client: A Dask client, or a scheduler's address, to read on.
        cache: Keep clustered jets for later runs, and use those that were kept.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The number of entries.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ran_hep.write_observables("data_cards/samples/data.root", f"{folder}/flat.root") > 0
        True
    """
    settings, base = (Analysis(), Path.cwd()) if card is None else load_card(card, Analysis)
    if settings.objects:
        raise InputError(
            "objects: this command writes one number for each event. Give a card without 'objects'; a run's "
            "features.root has the quantities of each object."
        )
    paths = expand(files, Path.cwd())
    readings = _readings(settings, base, paths, tree)
    layout = _layout(readings)
    jobs = [job for reading in readings for job in reading.jobs(settings.jets, cache=cache)]
    apart = any(_SECOND in reading.requests for reading in readings)
    inputs = [*paths, *(path for reading in readings for path in reading.files[0].paths)]
    inputs += [str(absolute(card))] if isinstance(card, str | Path) else []
    with (
        staged_file(absolute(output), overwrite=overwrite, inputs=inputs) as partial,
        Workers(workers, client, progress) as pool,
        root_file(partial) as file,
    ):
        answers = iter(run_jobs(jobs, pool))
        parts = (tables for reading in readings for tables in reading.in_rows(answers))
        write_tree(file, TREE, (_rows(tables, layout, settings, apart=apart) for tables in parts))
    return sum(reading.files[0].entries for reading in readings)
