"""`apply`: a stored model's weights for other simulated files."""

import contextlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import LEVELS, LevelName, Sample
from ran_hep.errors import InputError, located, warn
from ran_hep.events import requests
from ran_hep.events.names import names_at, shadowed
from ran_hep.events.reading import Reading, read
from ran_hep.events.selection import Origin, Selected, unfitted_notes
from ran_hep.events.variations import Changes
from ran_hep.fit.model import Model
from ran_hep.observables.extract import Job, TableKey
from ran_hep.read.files import (
    InputFile,
    Paths,
    expand,
    object_lists,
    refuse_repeats,
    refuse_unmatched,
    with_format,
    with_objects,
)
from ran_hep.store.alignment import Alignment
from ran_hep.store.model import load
from ran_hep.store.others import holds_gen_alone, read_alike
from ran_hep.store.staging import PathLike, absolute, staged_file
from ran_hep.store.stored import Stored
from ran_hep.store.trees import WEIGHT, write_weights
from ran_hep.workers import Reporter, Workers, silent


def _with_objects(stored: Stored, files: list[InputFile]) -> list[InputFile]:
    """The files with the run's objects: at detector level too, if any of them lists some there."""
    objects = stored.summary.card.objects
    levels: tuple[LevelName, ...] = ("gen",)
    for file in files:
        if objects and (reco := file.part("reco")).entries and not holds_gen_alone(stored, file):
            with contextlib.suppress(InputError):
                object_lists(reco, objects.at(["reco"]), "reco", 0)
                levels = LEVELS
    with located("input"):
        return [with_objects(file, objects, levels) for file in files]


def _reading(stored: Stored, files: list[InputFile]) -> Reading:
    """The particle level, and as much of the detector level as decides which events take part."""
    card = stored.summary.card
    joined = [file for file in files if file.two_trees or (file.objects and file.objects.reco)]
    alone = [file for file in files if holds_gen_alone(stored, file)]
    if alone and len(alone) < len(files):
        raise InputError(f"input: {alone[0].path} has no reco tree, and others have. Give it on its own.")

    gen, reco = (requests.at_level(card, level, without=card.spectators) for level in LEVELS)
    reading = Reading("input", Sample(files=("",)), files, {TableKey("gen"): gen})
    reading.check(card.jets)
    if alone or (card.objects and not joined):
        return reading
    if joined:  # RAN_reco needs the detector level
        replace(reading, requests={TableKey("reco"): reco}).check(card.jets)
    changes = Changes(card, reading, card.spectators)
    for name, change in {"": None, **card.uncertainties.nuisances}.items():
        key = TableKey("reco", change=name)
        with contextlib.suppress(InputError):
            if asked := changes.detector(change) if change else reco:
                replace(reading, requests={key: asked}).check(card.jets)
                reading = replace(reading, requests={**reading.requests, key: asked})
    return reading


def _refuse_shadowed(stored: Stored, files: list[InputFile]) -> None:
    """In a format that the run did not read, a built-in may hide the branch that the model was trained on."""
    known = {file.format for file in stored.simulation}
    for file in files:
        if file.entries and file.format not in known:
            with Job(file, stored.summary.card.jets).opened() as both:
                for level, view in both.items():
                    for message in shadowed(view, names_at(stored.summary.card, level)):
                        raise InputError(f"{message} Do that in the card of the run.")


def _beyond(model: Model, outside: Mask) -> Iterator[str]:
    for name, low, high, count in zip(model.names, model.low, model.high, outside.sum(0), strict=True):
        if count:
            yield (
                f"{count} of {len(outside)} events lie outside the range of '{name}' that the model was "
                f"trained on, {low:.4g} to {high:.4g}. Their weights are guesses; ran_outside marks them."
            )


def apply(
    result: PathLike,
    files: Paths,
    output: PathLike | None = None,
    *,
    tree: str | Mapping[str, str] | None = None,
    friends: Any = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    cache: bool = True,
    progress: Reporter = silent,
) -> Array:
    """Evaluate a result's model on other simulated files.

    The files are read with the jet settings and the selection of the result's card. They must come
    from the generator that was reweighted: the factors are ratios to it.

    Args:
        result: The folder that a run wrote.
        files: The simulated files; paths or globs.
        output: A weight file to write, as a friend of those files.
        tree: Replaces the run's `tree`; written as in a card.
        friends: Replaces the run's `friends`; written as in a card.
        overwrite: Replace `output` if it exists.
        workers: The number of local processes.
        client: A Dask client, or a scheduler's address, to use instead of local processes.
        cache: Keep and reuse the observables of clustered files.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The factor of every entry. With two trees, those of the gen tree. With `objects` in the card,
        those of the particle-level objects, end to end.

    Example:
        >>> ran_hep.apply("out", "simulation.root").shape
        (600,)
    """
    stored = Stored(result)
    card = stored.summary.card
    model = load(stored.folder)
    paths = expand(files, Path.cwd())
    found = read_alike(stored, paths, tree, friends)
    formats = {sample.format for sample in card.simulation} - {None}
    if len(formats) == 1 and (kind := formats.pop()) and "flat" not in {file.format for file in found}:
        found = [with_format(file, kind) for file in found]
    _refuse_shadowed(stored, found)
    refuse_repeats(found, "input")
    refuse_unmatched(found, "input")
    found = _with_objects(stored, found)
    reading = _reading(stored, found)
    alignment = Alignment.of(found)
    with ExitStack() as stack:
        if output is not None:
            inputs = [*(path for file in found for path in file.paths), *stored.protected]
            partial = stack.enter_context(staged_file(absolute(output), overwrite=overwrite, inputs=inputs))
        pool = stack.enter_context(Workers(workers, client, progress))
        tables = read([reading], card.jets, pool, cache=cache)["input"]
        gen, *others = (
            Selected(card, key.level, tables[key], Origin("input", found)) for key in reading.requests
        )
        broken = np.any([each.broken for each in (gen, *others[:1])], axis=0)
        active = np.any([each.passes for each in (gen, *others)], axis=0) & ~broken
        notes = unfitted_notes([gen, *others[:1]], active)
        reweighted = active & gen.has_values
        if not reweighted.any():
            raise InputError(f"input: no event of {paths[0]} passes the card's selection. Check the files.")
        factors = np.where(active, stored.summary.featureless_factor, 1.0)
        factors[reweighted] = model(gen.named[reweighted], gen.sums[reweighted] if card.particles else None)
        beyond = model.outside(gen.named[reweighted])
        outside = np.zeros(len(factors), dtype=bool)
        outside[reweighted] = beyond.any(1)
        if output is not None:
            passes: dict[LevelName, Mask] = {"gen": gen.passes & ~broken}
            if alignment.partners:
                passes["reco"] = others[0].passes & ~broken
            write_weights(
                partial, alignment.weight_trees({WEIGHT: factors, "ran_outside": outside}, passes), found
            )
    warn([*notes, *_beyond(model, beyond)])
    return factors[alignment.rows["gen"]]
