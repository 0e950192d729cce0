"""Channels as expressions: one selection for all, and a detector-level feature that tells which is passed."""

from collections.abc import Mapping, Sequence

from ran_hep.card.model import CHANNEL, Analysis, Observable, Sample, slices_of
from ran_hep.errors import InputError, suggestion

_LONGEST_LABEL = 50


def _by_channel(card: Analysis, texts: Mapping[str, str]) -> str:
    """The text of the first channel whose cut an event passes, or else the last."""
    *first, last = texts
    chosen = texts[last]
    for name in reversed(first):
        if texts[name] != chosen:
            chosen = f"where(({card.channels[name].selection or 0}) || 0, {texts[name]}, {chosen})"
    return chosen


def served_by(card: Analysis, channels: Sequence[str]) -> list[str]:
    """The channels of files that name these `channels`: all, if they name none."""
    return [name for name in card.channels if name in channels or not channels]


def in_channels(card: Analysis, name: str, channels: Sequence[str]) -> str | None:
    """A quantity's detector-level expression in files that serve these `channels`, or all."""
    text = card.quantities[name].reco
    if not (card.channels and text):
        return text
    own = {key: card.channels[key].reco.get(name, text) for key in served_by(card, channels)}
    numbers = {key: str(number) for number, key in enumerate(card.channels) if key in own}
    return _by_channel(card, numbers if name == CHANNEL else own)


def cut_in_channels(card: Analysis, channels: Sequence[str]) -> str | None:
    """The detector-level selection in files that serve these `channels`, or all."""
    cuts = [card.channels[name].selection for name in served_by(card, channels)]
    if not (cuts and all(cuts)):
        return card.selection.reco
    either = " || ".join(f"(({cut}) || 0)" for cut in cuts)  # a missing value is false, in lists too
    return f"({card.selection.reco}) && ({either})" if card.selection.reco else either


def with_channel(card: Analysis, auxiliary: Mapping[str, Observable]) -> dict[str, Observable]:
    """The auxiliary features, and last the channel's number. IBU, which pairs features, sees the sum."""
    if not card.channels:
        return dict(auxiliary)
    numbers = {name: str(number) for number, name in enumerate(card.channels)}
    text = _by_channel(card, numbers)  # for the record: each slice is asked for its own channels alone
    label = f"Channel: {', '.join(card.channels)}"
    feature = Observable(
        reco=text,
        label=label if len(label) < _LONGEST_LABEL else "Channel",
        bins=(len(numbers), -0.5, len(numbers) - 0.5),
    )
    if card.quantities.get(CHANNEL, feature) != feature:
        raise InputError(f"{card.role(CHANNEL)}.{CHANNEL}: with 'channels', that name is taken. Rename it.")
    others = {name: each for name, each in auxiliary.items() if name != CHANNEL}
    return others if card.method == "ibu" else others | {CHANNEL: feature}


def check_channels(card: Analysis) -> None:
    """Refuse channels that are unknown, that lack a sample, or that their files cannot tell apart."""
    samples: dict[str, Sequence[Sample]] = {"data": slices_of(card.data), **dict(card.simulated())}
    changes = card.uncertainties.changes
    named = [(place, each.channel) for place, slices in samples.items() for each in slices]
    for place, channels in *named, *((f"uncertainties: {k}", each.channel) for k, each in changes.items()):
        if channels and place.startswith(("truth", "predictions")):
            raise InputError(f"{place}: the particle level has no channels. Remove 'channel'.")
        if unknown := [name for name in channels if name not in card.channels]:
            raise InputError(
                f"{place}: 'channels' does not list '{unknown[0]}'. {suggestion(unknown[0], card.channels)}"
            )
    for name, change in changes.items():
        if change.channel and (change.background or getattr(change, "files", None)):
            raise InputError(
                f"uncertainties: {name}: 'channel' does not go with 'background' or 'files'. Remove it. "
                "For one channel's part of a background, list that part as a background of its own."
            )
    for name, channel in card.channels.items():
        detected = [key for key, each in card.quantities.items() if each.reco and key != CHANNEL]
        if unknown := [key for key in channel.reco if key not in detected]:
            raise InputError(
                f"channels.{name}.reco: '{unknown[0]}' is no listed quantity with a detector level. "
                f"{suggestion(unknown[0], detected)}"
            )
    for place, slices in samples.items():
        if place.startswith(("truth", "predictions")):
            continue
        served = [served_by(card, each.channel) for each in slices] or [list(card.channels)] * (not card.data)
        for names in served:
            if uncut := [name for name in names if len(names) > 1 and not card.channels[name].selection]:
                raise InputError(
                    f"channels.{uncut[0]}: it has no cut, and shares files with another. Give it a cut, or "
                    f"give each sample of {place} its 'channel'."
                )
        lacking = [name for name in card.channels if served and not any(name in each for each in served)]
        if lacking and not place.startswith("backgrounds"):
            raise InputError(f"channels.{lacking[0]}: no sample of {place} serves it. Add one, or drop it.")
