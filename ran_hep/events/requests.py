"""What a card asks of each kind of sample. Files and coffea's chunks get the same requests."""

from collections.abc import Callable, Collection, Mapping, Sequence

from ran_hep.card.expressions import parse, renamed, with_optional
from ran_hep.card.model import LEVELS, Analysis, DataSample, LevelName, LevelWeights, weight_at
from ran_hep.errors import InputError
from ran_hep.events.channels import cut_in_channels, in_channels
from ran_hep.events.reading import Reading
from ran_hep.observables.extract import WEIGHT, Request, TableKey
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.problem.sums import SUM_NAMES

Requests = dict[TableKey, Request]
RECO_WEIGHT = "reco_weight"
EVENT_NUMBER = "event number"
BLOCKS = TableKey("reco", "blocks")
SUMS = {f"particles.{name}": name for name in SUM_NAMES}


def key(card: Analysis, name: str) -> str:
    """A quantity's place in the card, under which its values are returned."""
    return f"{card.role(name)}.{name}"


def expression(card: Analysis, name: str, level: LevelName, channels: Sequence[str] = ()) -> str | None:
    """A quantity's expression. An optional one is missing if it, or a branch that it reads, is a filler."""
    quantity = card.quantities[name]
    text = quantity.gen if level == "gen" else in_channels(card, name, channels)
    return _optional(text) if text and quantity.optional else text


def _optional(text: str) -> str:
    return f"optional({with_optional(text, parse(text).names)})"


def guarded(card: Analysis, level: LevelName, text: str) -> str:
    """A cut or a replacement in which the fillers of optional quantities are missing values."""
    optional = [name for name, each in card.quantities.items() if each.optional]
    texts = [
        card.quantities[name].gen if level == "gen" else in_channels(card, name, ()) for name in optional
    ]
    return with_optional(text, {name for each in texts if each for name in parse(each).names})


def at_level(
    card: Analysis,
    level: LevelName,
    without: Collection[str] = (),
    sums: bool = True,
    channels: Sequence[str] = (),
) -> Request:
    """The card's quantities but those in `without`, its selection and any particle sums, at one level.

    The files serve some `channels`, or all.
    """
    expressions = {
        key(card, name): text
        for name in card.quantities
        if (text := expression(card, name, level, channels)) and name not in without
    }
    cut = card.selection.gen if level == "gen" else cut_in_channels(card, channels)
    expressions[f"selection.{level}"] = guarded(card, level, cut or "1")
    return Request(level, expressions | (SUMS if card.particles and sums else {}), fillers=card.fillers)


def weight(card: Analysis, level: LevelName, given: str | LevelWeights | None) -> Request:
    """One level's event weight: as given, or else the file's own."""
    return Request(level, {WEIGHT: weight_at(given, level) or ""}, fillers=card.fillers)


def event(card: Analysis, levels: Sequence[LevelName], *, fitted: bool = True) -> Requests:
    """The branches of `group_by`. Without that key, the event number that a fitted sample seems to have."""
    if card.group_by is None and fitted:
        return {TableKey("reco", "event"): Request("reco", {EVENT_NUMBER: ""}, integers="optional")}
    names = {f"group_by.{name}": name for name in card.group_by or ()}
    return {
        TableKey(level, "event"): Request(level, names, integers="required" if fitted else "optional")
        for level in levels
        if names
    }


def paired_weights(
    card: Analysis, given: str | LevelWeights | None, has_branch: Callable[[str], bool], *, two_trees: bool
) -> dict[LevelName, Request]:
    """The weight at each level of a simulation.

    In one tree, a single expression is read with gen-level names for both levels, except that the detector
    level takes the branch `reco_weight` for `weight` if there is one.
    """
    if not isinstance(given, str) or two_trees:
        return {at: weight(card, at, given) for at in LEVELS if given is None or weight_at(given, at)}
    at_reco = given
    if WEIGHT in parse(given).names and has_branch(RECO_WEIGHT):
        at_reco = renamed(given, {WEIGHT: RECO_WEIGHT})
    return {"gen": weight(card, "gen", given), "reco": weight(card, "gen", at_reco)}


def paired(card: Analysis, weights: Mapping[LevelName, Request], channels: Sequence[str] = ()) -> Requests:
    """Both levels of a simulation with their `weights`, and the stress functions of the closure test."""
    asked = {TableKey(level): at_level(card, level, channels=channels) for level in LEVELS}
    asked |= {TableKey(level, "weight"): each for level, each in weights.items()}
    asked |= event(card, LEVELS)
    if card.uncertainties.stress:
        asked[TableKey("gen", "stress")] = Request("gen", card.uncertainties.stress, fillers=card.fillers)
    return asked


def single(card: Analysis, reading: Reading, without: Collection[str] = ()) -> Requests:
    """The one level of data, a background, truth or a prediction, with its weight."""
    (level,) = reading.role.levels
    sample = reading.sample
    asked = {
        TableKey(level): at_level(
            card, level, without=without, sums=level == "reco", channels=sample.channel
        ),
        TableKey(level, "weight"): weight(card, level, sample.weight),
    }
    asked |= event(card, [level], fitted=reading.role.is_fitted)
    by_level = isinstance(sample.weight, LevelWeights) or reading.two_trees
    if isinstance(sample, DataSample) and sample.certified:
        names = {f"certified.{name}": name for name in ("run", "luminosityBlock")}
        asked[BLOCKS] = Request("reco", names, integers="required")
    if by_level and reading.role.section in {"backgrounds", "alternatives"}:
        asked[TableKey("gen", "weight")] = weight(card, "gen", sample.weight)  # for the sum of weights
    return asked


def hidden_quantities(card: Analysis) -> dict[str, str]:
    """The hidden quantities that are no features, by their place in the card. `true` means the built-ins."""
    given = card.uncertainties.hidden
    seen = [parse(card.quantities[name].gen or "") for name in card.features("gen")]
    texts = [
        text for text in (CONSTITUENT_NAMES if given is True else given or ()) if parse(text) not in seen
    ]
    if given and not texts:
        raise InputError(
            "uncertainties.hidden: all of its quantities are features already. List others, or remove it."
        )
    return {f"uncertainties.hidden: {text}": text for text in texts}


def hidden(card: Analysis) -> Requests:
    """The request for the hidden quantities, if there are any."""
    texts = {place: _optional(text) for place, text in hidden_quantities(card).items()}
    return {TableKey("gen", "hidden"): Request("gen", texts, fillers=card.fillers)} if texts else {}
