"""`compare`: add predictions to a finished result, without training."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ran_hep.card.loading import CardLike, load_card
from ran_hep.card.model import Analysis, Card, slices_of
from ran_hep.commands.plot import draw, earlier_plots
from ran_hep.errors import InputError, warn
from ran_hep.events.assembly import at_gen_alone
from ran_hep.events.plan import plan_predictions
from ran_hep.events.reading import read
from ran_hep.report.binning import Histograms
from ran_hep.report.covariances import EventSums
from ran_hep.report.histograms import cross_sections, read_histograms, write_histograms
from ran_hep.report.predictions.comparison import binned_sums, with_predictions
from ran_hep.report.unreached import of_spectators
from ran_hep.store.names import safe_names
from ran_hep.store.staging import SUMMARY, PathLike, staged_folder
from ran_hep.store.stored import HISTOGRAMS, PLOTS, REPORT, Stored
from ran_hep.workers import Reporter, Workers, silent


def _extended(stored: Stored, given: Analysis, *, overwrite: bool) -> Card:
    """The result's card with further predictions."""
    before = stored.summary.card.predictions
    if not given.predictions:
        raise InputError("predictions: there are none. Give one, as in 'predictions: {sherpa: sherpa.root}'.")
    if not overwrite and (twice := [name for name in given.predictions if name in before]):
        raise InputError(
            f"predictions.{twice[0]}: {stored.folder} has a prediction of that name. Choose another, or give "
            "--overwrite to replace it."
        )
    every = before | given.predictions
    if moved := sorted(safe_names(before).items() - safe_names(every).items()):
        raise InputError(
            f"predictions: the histograms of '{moved[0][0]}' are already called '{moved[0][1]}'. "
            "Choose another name."
        )
    return Card.parse(
        stored.summary.card.model_dump(mode="json") | {"predictions": every}, str(stored.folder)
    )


def _sums(stored: Stored, histograms: Histograms) -> EventSums:
    observables = stored.summary.observables
    axes = [histograms[f"gen/{each.key}/unfolded"].axes[0] for each in observables]
    columns = stored.features(names=[each.name for each in observables])
    return binned_sums(stored.weights(), axes, list(columns.values()))


def compare(
    result: PathLike,
    predictions: CardLike,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    cache: bool = True,
    progress: Reporter = silent,
) -> dict[str, Any]:
    """Add particle-level predictions to a result's histograms, summary, plots and page.

    Args:
        result: The folder that a run wrote. Its observables, selection and normalisation apply.
        predictions: Samples by name, as under a card's `predictions`; or the path of a card that has them.
        overwrite: Replace the result's predictions of the same names.
        workers: The number of local processes.
        cache: Keep and reuse the observables of clustered files.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The summary's `predictions`: for each name and observable, and for "all", `chi2`, `ndf` and `p_value`.

    Example:
        >>> tests = ran_hep.compare("out", {"nominal": "simulation.root"})
        >>> list(tests["nominal"])
        ['x', 'all']
    """
    source = {"predictions": predictions} if isinstance(predictions, Mapping) else predictions
    given, base = load_card(source, Analysis)
    stored = Stored(result)
    folder: Path = stored.folder
    card, readings, notes = plan_predictions(
        _extended(stored, given, overwrite=overwrite), base, given.predictions
    )
    inputs = [*stored.input_paths, *(path for each in readings for file in each.files for path in file.paths)]
    names = HISTOGRAMS, PLOTS, REPORT, SUMMARY
    with (
        Workers(workers, report=progress) as pool,
        staged_folder(folder, names, overwrite=True, inputs=inputs, earlier=earlier_plots(folder)) as new,
    ):
        if (folder / SUMMARY).is_file() and (folder / SUMMARY).read_bytes() != stored.summary_bytes:
            raise InputError(f"{folder} was changed by another run just now. Try again.")
        summary = stored.summary
        histograms = read_histograms(stored)
        tables = read(readings, card.jets, pool, cache=cache)
        samples = {}
        cut_flow = dict(summary.cut_flow)
        files = dict(summary.inputs)
        places = set()  # of the samples that are added or replaced, and of their slices before and now
        for name in given.predictions:
            slices = [each for each in readings if each.role.name == name]
            place = slices[0].role.place
            samples[name], cut_flow[place] = at_gen_alone(card, slices, tables)
            notes += samples[name].notes
            files[place] = [file for each in slices for file in each.files]
            before = slices_of(summary.card.predictions.get(name))
            places |= {place, *(f"{place}.{i}" for i in range(len(before)) if len(before) > 1)}
        extended = summary.card.model_copy(update={"predictions": card.predictions})
        summary = summary.model_copy(update={"card": extended, "inputs": files, "cut_flow": cut_flow})
        summary, doubts = with_predictions(summary, histograms, _sums(stored, histograms), samples)
        replaced = tuple(f"{place}: " for place in places)
        kept = [each for each in summary.diagnostics.warnings if not each.startswith(replaced)]
        added = [*(each for each in notes if each not in kept), *doubts]
        summary = summary.with_warnings(kept + added)
        histograms |= dict(cross_sections(summary, histograms))
        write_histograms(new / HISTOGRAMS, histograms)
        draw(new, summary, histograms if (folder / PLOTS).is_dir() else None, pool)
        (new / SUMMARY).write_text(text := summary.to_json(), "utf-8")
    warn(added + of_spectators(stored))
    return dict(json.loads(text)["predictions"])
