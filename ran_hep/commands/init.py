"""`init`: look at some files, and write a card that runs on them."""

from collections.abc import Sequence
from pathlib import Path

from ran_hep.card.loading import read_text
from ran_hep.card.model import Sample
from ran_hep.commands.starter import atlas, cms, one_tree
from ran_hep.commands.starter.draft import Draft, text
from ran_hep.errors import located, warn
from ran_hep.events.plan import make_plan
from ran_hep.read.files import expand, find_files
from ran_hep.read.sources import kept_open


def _draft(files: Sequence[str], data: Sequence[str], tree: str | None) -> Draft:
    with located("simulation"):
        first = expand(files, Path.cwd())[0]
    if tree is None and (trees := atlas.two_trees(first)):
        return atlas.draft(files, data, trees)
    simulated = find_files(Sample(files=tuple(files), tree=tree), Path.cwd(), "simulation")
    measured = find_files(Sample(files=tuple(data), tree=tree), Path.cwd(), "data") if data else simulated
    draft = one_tree.draft(simulated, measured, tree)
    if draft.layout in {"nanoaod", "pfnano"}:
        cms.extend(draft)
    return draft


@kept_open()
def starter_card(files: Sequence[str], data: Sequence[str] = (), tree: str | None = None) -> str:
    """The text of a card for these files, checked against their headers."""
    draft = _draft(files, data, tree)
    card = text(draft, stand_in=not data)
    make_plan(read_text(card, "the new card"))
    warn([doubt[0].upper() + doubt[1:] for doubt in draft.doubts])
    return card
