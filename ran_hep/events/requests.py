"""What a card asks of each kind of sample."""

from collections.abc import Collection, Mapping

from ran_hep.card.model import LEVELS, Analysis, Change, LevelName
from ran_hep.observables.extract import Request

WEIGHT = "weight"


def key(card: Analysis, name: str) -> str:
    """A quantity's place in the card, under which its values are returned."""
    return f"{card.role(name)}.{name}"


def at_level(
    card: Analysis,
    level: LevelName,
    change: str | Mapping[str, str] | None = None,
    *,
    without: Collection[str] = (),
) -> Request:
    """The card's quantities and its selection at one level."""
    expressions = {
        key(card, name): text
        for name, quantity in card.quantities.items()
        if (text := getattr(quantity, level)) and name not in without
    }
    return Request(level, expressions | {f"selection.{level}": getattr(card.selection, level) or "1"}, change)


def weight(level: LevelName, expression: str | None) -> Request:
    """An event weight: the expression, or the file's own."""
    return Request(level, {WEIGHT: expression or ""})


def of_simulation(card: Analysis, own: str | None, changes: Mapping[str, Change]) -> dict[str, Request]:
    """Both levels, the weight, and what each named change makes of them."""
    requests: dict[str, Request] = {level: at_level(card, level) for level in LEVELS}
    requests[WEIGHT] = weight("gen", own)
    for name, change in changes.items():
        if change.reco:
            requests[f"{name}.reco"] = at_level(card, "reco", change.reco)
        if change.weight:
            requests[f"{name}.{WEIGHT}"] = weight("gen", change.weight)
    if stress := card.uncertainties.stress:
        requests["stress"] = Request("gen", stress)
    return requests
