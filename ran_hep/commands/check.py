"""`check`: everything that a run does before it trains."""

from dataclasses import dataclass
from typing import Any

from ran_hep.card.loading import CardLike
from ran_hep.card.model import Card
from ran_hep.commands.unfold import fitter_for
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.read.files import InputFile
from ran_hep.verdict.verdict import input_warnings
from ran_hep.workers import Reporter, Workers, silent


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
    """Do all that `run` does before it trains: check a card and its files, and count the events.

    Args:
        card: The path of a card, or its content.
        workers: The number of local processes that read.
        client: A Dask client, or a scheduler's address, to read on.
        cache: Keep clustered jets for later runs, and use those that were kept.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The full card, the files, the cut flow and the warnings.

    Raises:
        InputError: Wherever `run` would.

    Example:
        >>> samples = "data_cards/samples"
        >>> card = {"simulation": f"{samples}/simulation.root", "data": f"{samples}/data.root"}
        >>> list(ran_hep.check(card | {"observables": ["m"]}).cut_flow)
        ['simulation', 'data']
    """
    plan = make_plan(card)
    fitter_for(plan)
    with Workers(workers, client, progress) as pool:
        samples = read_samples(plan, pool, cache=cache)
    warnings = [*samples.problem.notes, *samples.truth_notes, *input_warnings(samples.problem)]
    files = {reading.place: list(reading.files) for reading in plan.readings}
    return Checked(plan.card, files, samples.cut_flow, list(dict.fromkeys(warnings)))
