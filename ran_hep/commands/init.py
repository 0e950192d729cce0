"""`init`: look at some files, and write a card that runs on them."""

from collections.abc import Sequence
from pathlib import Path

from ran_hep.card.loading import read_text
from ran_hep.card.model import Sample
from ran_hep.commands.starter import atlas, cms, one_tree, physlite
from ran_hep.commands.starter.draft import Draft, text
from ran_hep.errors import InputError, located, warn
from ran_hep.events.plan import make_plan
from ran_hep.read.bookkeeping import trees
from ran_hep.read.files import expand, find_files
from ran_hep.read.sources import kept_open


def _trees(paths: Sequence[str]) -> set[str]:
    """The trees of the first file; and of further ones, while TopCPToolkit may have removed an empty one."""
    found: set[str] = set()
    for path in paths:
        try:
            found.update(trees(path))
        except InputError:  # not a ROOT file, or a damaged one: reading it as events will tell
            break
        if found - atlas.LEVEL_TREES or found >= {"particleLevel", "reco"}:
            break
    return found


def _draft(files: Sequence[str], data: Sequence[str], tree: str | None) -> Draft:
    with located("simulation"):
        paths = expand(files, Path.cwd())
    if tree is None:
        there = _trees(paths)
        if both := atlas.two_trees(there):
            return atlas.draft(files, data, both)
        tree = physlite.TREE if physlite.TREE in there else None
    simulated = find_files(Sample(files=tuple(files), tree=tree), Path.cwd(), "simulation")
    measured = find_files(Sample(files=tuple(data), tree=tree), Path.cwd(), "data") if data else simulated
    if tree == physlite.TREE and (draft := physlite.draft(simulated, measured)):
        return draft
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
