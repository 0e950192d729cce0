"""`check`: everything that a run does before it trains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ran_hep.card.loading import CardLike
from ran_hep.card.model import Card
from ran_hep.pipeline.assembling import assemble
from ran_hep.pipeline.planning import make_plan
from ran_hep.pipeline.reading import read
from ran_hep.pipeline.running import fitter_for
from ran_hep.pipeline.workers import Reporter, Workers, silent
from ran_hep.read.files import InputFile
from ran_hep.unfolding.verdict import input_warnings


@dataclass(frozen=True)
class Checked:
    """The card with its defaults filled in, its files and cut flow by sample, and any warnings."""

    card: Card
    files: dict[str, list[InputFile]]
    cut_flow: dict[str, dict[str, int]]
    warnings: list[str]


def check(
    card: CardLike,
    *,
    workers: int | None = None,
    client: Any = None,
    cache: bool = True,
    progress: Reporter = silent,
) -> Checked:
    """Check a card and its files, and count the events. Raises `InputError` where `run` would."""
    plan = make_plan(card)
    fitter_for(plan)
    with Workers(workers, client, progress) as pool:
        study = assemble(plan, read(plan.readings, plan.card.jets, pool, cache=cache))
    task = study.task
    task.check()
    warnings = [
        *task.notes,
        *study.truth_notes,
        *input_warnings(task.problem, task.gen_names, task.reco_names),
    ]
    files = {reading.place: list(reading.files) for reading in plan.readings}
    return Checked(plan.card, files, study.cut_flow, list(dict.fromkeys(warnings)))
