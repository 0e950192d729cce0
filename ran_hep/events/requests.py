"""What a card asks of each kind of sample."""

from collections.abc import Collection, Mapping

from ran_hep.arrays import Array
from ran_hep.card.expressions import parse, with_optional
from ran_hep.card.model import HIDDEN, LEVELS, Analysis, LevelName
from ran_hep.errors import InputError
from ran_hep.events.answers import Query
from ran_hep.observables.extract import Request, Table
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.problem.sums import SUM_NAMES

WEIGHT = "weight"
WEIGHTS: dict[LevelName, str] = {level: f"{level} weight" for level in LEVELS}
_HIDDEN_KEY = "uncertainties.hidden: "
SUMS = {f"particles.{name}": name for name in SUM_NAMES}


def key(card: Analysis, name: str) -> str:
    """A quantity's place in the card, under which its values are returned."""
    return f"{card.role(name)}.{name}"


def expression(card: Analysis, name: str, level: LevelName) -> str | None:
    """A quantity's expression. An optional one is missing if it, or what it is made of, is a filler."""
    quantity = card.quantities[name]
    text: str | None = getattr(quantity, level)
    if not (text and quantity.optional):
        return text
    return _optional(text)


def _optional(text: str) -> str:
    return f"optional({with_optional(text, parse(text).names)})"


def _guarded(card: Analysis, level: LevelName, text: str) -> str:
    """A cut or a replacement in which the fillers of optional quantities are missing values."""
    texts = [getattr(each, level) for each in card.quantities.values() if each.optional]
    return with_optional(text, {name for each in texts if each for name in parse(each).names})


def at_level(
    card: Analysis,
    level: LevelName,
    change: str | Mapping[str, str] | None = None,
    *,
    without: Collection[str] = (),
    sums: bool = True,
) -> Query:
    """The card's quantities, its selection and any sums over particles, at one level."""
    expressions = {
        key(card, name): text
        for name in card.quantities
        if (text := expression(card, name, level)) and name not in without
    }
    watched = tuple(key(card, name) for name, each in card.quantities.items() if not each.optional)
    watched = tuple(each for each in watched if each in expressions)
    expressions[f"selection.{level}"] = _guarded(card, level, getattr(card.selection, level) or "1")
    if isinstance(change, Mapping):
        change = {name: _guarded(card, level, text) for name, text in change.items()}
    return Query(level, expressions | (SUMS if card.particles and sums else {}), change, watched=watched)


def weight(level: LevelName, expression: str | None) -> Query:
    """An event weight: the expression, or the file's own."""
    return Query(level, {WEIGHT: expression or ""}, watched=(WEIGHT,))


def hidden(card: Analysis) -> dict[str, Request]:
    """The request for the hidden quantities, if there are any. `true` stands for the built-in ones."""
    given = card.uncertainties.hidden
    if not given:
        return {}
    seen = [parse(card.quantities[name].gen or "") for name in card.features("gen")]
    texts = [text for text in (CONSTITUENT_NAMES if given is True else given) if parse(text) not in seen]
    if not texts:
        raise InputError(
            "uncertainties.hidden: all of its quantities are features already. List others, or remove it."
        )
    return {HIDDEN: Request("gen", {f"{_HIDDEN_KEY}{text}": _optional(text) for text in texts})}


def hidden_values(table: Table | None) -> dict[str, Array]:
    """The answer to `hidden` by expression, with NaN where there is no value."""
    return {key.removeprefix(_HIDDEN_KEY): table.or_nan(key) for key in table.values} if table else {}


def stress(card: Analysis) -> dict[str, Request]:
    """The request for the stress functions, if there are any."""
    return {"stress": Request("gen", card.uncertainties.stress)} if card.uncertainties.stress else {}
