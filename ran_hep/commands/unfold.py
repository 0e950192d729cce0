"""`unfold`, `closure` and `demo`: the whole job on a card. In Python it is `run`."""

import json
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ran_hep.arrays import Array, Mask
from ran_hep.cache import Cache
from ran_hep.card.loading import CardLike
from ran_hep.card.model import LevelName
from ran_hep.commands.plot import draw, earlier_plots
from ran_hep.errors import InputError, warn
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import ReadingPlan, make_plan
from ran_hep.events.reading import is_light
from ran_hep.events.samples import Samples
from ran_hep.methods import Fitter
from ran_hep.problem.result import Result
from ran_hep.report.binning import Histograms
from ran_hep.report.histograms import BinnedRun, cross_sections, sums_of_weights, write_histograms
from ran_hep.report.plots.jobs import prepare
from ran_hep.report.predictions.comparison import with_predictions
from ran_hep.report.recovery import unmeasured_warnings
from ran_hep.report.summary import summarise
from ran_hep.report.unreached import unreached_warnings
from ran_hep.report.weighted import MOST_SORTED
from ran_hep.solving import solve
from ran_hep.store import stored
from ran_hep.store.alignment import Alignment, taken
from ran_hep.store.copies import holds_weights
from ran_hep.store.model import save
from ran_hep.store.sensitivity import lined_up, save_sensitivity
from ran_hep.store.staging import (
    SUMMARY,
    PathLike,
    absolute,
    finish_interrupted,
    guard,
    parts_folder,
    staged_folder,
)
from ran_hep.store.summary import Summary
from ran_hep.store.trees import ENDING, root_file, weight_branches, write_tree, write_weights
from ran_hep.uncertainties.sources import check_uncertainties
from ran_hep.verdict.misfit import Spectator
from ran_hep.workers import Reporter, Workers, silent


def fitter_for(plan: ReadingPlan, device: str = "auto") -> Fitter:
    """The card's method, once it is clear that it can do what the card asks."""
    card = plan.card
    fitter = Fitter(card.method, card.training, card.seed, device)
    asked = card.uncertainties
    events = sum(file.entries for file in plan.simulated_files)
    check_uncertainties(fitter, asked, asked.nuisances, events, hidden=bool(asked.hidden))
    return fitter


def _is_result(folder: Path) -> bool:
    """Whether a folder has the summary of a result, or else both its weights and its model."""
    with suppress(OSError, ValueError, TypeError):
        return {"format_version", "method", "diagnostics"} <= set(json.loads((folder / SUMMARY).read_bytes()))
    with suppress(OSError), (folder / stored.MODEL).open("rb") as model:
        return b'"ran_hep"' in model.read(2**16) and holds_weights(folder / stored.WEIGHTS)
    return False


def _refuse_foreign(folder: Path, inputs: list[str]) -> None:
    """Overwriting replaces an earlier result, and never files that only have its names."""
    finish_interrupted(folder)
    there = [folder / name for name in stored.ENTRIES if (folder / name).exists()]
    guard(there, inputs, overwrite=True)
    if there and not _is_result(folder):
        raise InputError(
            f"output: {there[0]} exists, and is no part of a ran-hep result. Choose another output."
        )


def _spectators(plan: ReadingPlan, samples: Samples) -> dict[str, Spectator]:
    """The spectators that have a detector level."""
    model = [*samples.reco, *samples.background_columns]
    return {
        name: Spectator(samples.data.columns[name], [columns[name] for columns in model])
        for name, each in plan.card.spectators.items()
        if each.reco
    }


def _passes(samples: Samples) -> dict[LevelName, Mask]:
    return {"gen": samples.problem.gen_pass, "reco": samples.problem.reco.passes}


def _write_features(path: Path, samples: Samples, summary: Summary, alignment: Alignment) -> None:
    levels = {"gen": samples.gen, "reco": samples.reco[0]}
    columns = {f"{at}_{each.key}": levels[at][each.name] for each in summary.quantities for at in each.levels}
    with root_file(path) as file:
        for level, branches in alignment.weight_trees(columns, _passes(samples)).items():
            write_tree(file, f"features{ENDING[level]}", [branches])


def _report(
    plan: ReadingPlan, samples: Samples, result: Result, folder: Path | None, progress: Reporter
) -> tuple[Result, Summary, Histograms]:
    """Write all but the plots and the page. The result has its summary, and follows the gen trees."""
    inputs = {role.place: [file for each in own for file in each.files] for role, own in plan.samples.items()}
    alignment = Alignment.of(plan.simulated_files)
    binned = BinnedRun(plan.card, samples, result)
    if folder is not None:
        # The replicas are binned as they are written. Those not held in memory are then computed only once.
        branches = weight_branches(binned.tally.watched())
        own: dict[LevelName, Array] = {"gen": result.own_weights, "reco": samples.problem.reco.weights}
        trees = alignment.weight_trees(branches, _passes(samples), own)
        write_weights(folder / stored.WEIGHTS, trees, plan.simulated_files, result.sources, progress)
        del trees  # frees the temporary files of shuffled replicas
    histograms = dict(sums_of_weights(binned))
    summary = summarise(binned, histograms, inputs)
    summary, notes = with_predictions(summary, histograms, binned.of_observables(), samples.predictions)
    histograms |= dict(cross_sections(summary, histograms))
    of_bins = unmeasured_warnings(summary, histograms) + unreached_warnings(summary.representable.items())
    # These are about truth, the drawn bins and the predictions, and not the fit, so the status stays.
    warnings = (*result.verdict.warnings, *samples.truth_notes, *of_bins, *notes)
    summary = summary.with_warnings(warnings)
    text = summary.to_json()
    rows = alignment.rows["gen"]
    sensitivity = result.sensitivity and lined_up(result.sensitivity, rows)
    verdict = replace(result.verdict, warnings=warnings)
    final = replace(taken(result, rows), verdict=verdict, sensitivity=sensitivity, summary=json.loads(text))
    final = replace(final, span=result.span and result.span.following(rows))
    if folder is not None:
        _write_features(folder / stored.FEATURES, samples, summary, alignment)
        write_histograms(folder / stored.HISTOGRAMS, histograms)
        save(result, folder / stored.MODEL)
        if sensitivity:
            save_sensitivity(sensitivity, final, folder / stored.SENSITIVITY)
        (folder / SUMMARY).write_text(text, "utf-8")
    return final, summary, histograms


def _paints_ahead(plan: ReadingPlan) -> bool:
    """Whether the processes that draw should start before there is anything to draw.

    Few plots need none, and beside a large sample idle ones would only take memory.
    """
    events = sum(file.entries for file in plan.simulated_files)
    return plan.card.plots and len(plan.card.quantities) > 2 and events <= MOST_SORTED


def run(
    card: CardLike,
    output: PathLike | None = None,
    *,
    seed: int | None = None,
    method: str | None = None,
    closure: bool | None = None,
    plots: bool | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    device: str = "auto",
    cache: bool = True,
    progress: Reporter = silent,
) -> Result:
    """Read a card's files, unfold, and write the result.

    Args:
        card: The path of a card, or its content as a mapping.
        output: The folder to write to. Without one, nothing is written.
        seed: Replaces the card's `seed`.
        method: Replaces the card's `method`.
        closure: Replaces the card's `uncertainties.closure`.
        plots: Replaces the card's `plots`.
        overwrite: Replace an earlier result in `output`.
        workers: The number of local processes.
        client: A Dask client, or a scheduler's address, to use instead of local processes.
        device: "auto", "cpu", "cuda" or "mps".
        cache: Keep and reuse the observables of clustered files.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The result, with a factor for each entry of the simulation's gen trees. Each reason
        to doubt it is also raised as an `UnfoldingWarning`.

    Example:
        >>> result = ran_hep.run("card.json", "again", seed=1)
        >>> result.summary["cut_flow"]["simulation"]["read"]
        600
    """
    uncertainties = None if closure is None else {"closure": closure}
    plan = make_plan(card, {"seed": seed, "method": method, "plots": plots, "uncertainties": uncertainties})
    fitter = fitter_for(plan, device)
    folder = new = parts = None
    with ExitStack() as stack:
        pool = stack.enter_context(Workers(workers, client, progress))
        if output is not None:
            folder = absolute(output)
            inputs = [path for reading in plan.readings for file in reading.files for path in file.paths]
            _refuse_foreign(folder, inputs)
            earlier = earlier_plots(folder)
            new = stack.enter_context(
                staged_folder(folder, stored.ENTRIES, overwrite=overwrite, inputs=inputs, earlier=earlier)
            )
            parts = Cache(parts_folder(folder), limit=float("inf"))
        # matplotlib's settings belong to a process, and Dask would share them between threads.
        painters = stack.enter_context(Workers(workers, report=progress))
        ahead = new is not None and _paints_ahead(plan)
        if ahead and workers is None and is_light(file for each in plan.readings for file in each.files):
            painters.start(prepare)  # no other processes will start, and reading leaves cores idle
        samples = read_samples(plan, pool, cache=cache)
        result = solve(
            samples.problem, fitter, plan.card.uncertainties, pool, parts, _spectators(plan, samples)
        )
        pool.release()
        if ahead:
            painters.start(prepare)
        result, summary, histograms = _report(plan, samples, result, new, progress)
        if new is not None:
            draw(new, summary, histograms if plan.card.plots else None, painters)
    warn(result.verdict.warnings)
    return replace(result, folder=folder)
