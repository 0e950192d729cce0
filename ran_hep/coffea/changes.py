"""Variations and nuisance parameters on coffea's chunks, and as arguments of `unfold`."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace

from ran_hep.card.model import LEVELS, Analysis, Change, LevelName, Variation
from ran_hep.errors import InputError, located, suggestion
from ran_hep.events.assembly import SampleEvents, systematics
from ran_hep.events.backgrounds import BackgroundChanges
from ran_hep.events.reading import Reading
from ran_hep.events.requests import Requests
from ran_hep.events.variations import Changes, acts_on, concerned
from ran_hep.observables.level import Level
from ran_hep.problem.arguments import Varied
from ran_hep.problem.build import Rows
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import InputFile


def check_changes(card: Analysis, backgrounds: Mapping[str, object], *, two_trees: bool) -> None:
    """Refuse what only a card can say, and unknown backgrounds."""
    for name, change in card.uncertainties.changes.items():
        whole = isinstance(change, Variation) and (change.combine or change.files)
        if whole or change.pattern or change.tree or (two_trees and not change.background_alone):
            raise InputError(
                f"{name}: here a change is one 'reco', 'suffix', 'weight' or 'scale', in one tree. For "
                "patterns, families, other trees and other files, use a card."
            )
        if isinstance(change.background, str) and change.background not in backgrounds:
            known = suggestion(change.background, backgrounds)
            raise InputError(f"{name}: there is no background '{change.background}'. {known}")


def varied_requests(card: Analysis, reading: Reading, simulation: Reading, view: Level) -> Requests:
    """What the changes ask of one chunk of the simulation or of a background, seen through `view`."""
    files = [InputFile(reading.place, "coffea", None, view.kind, 1, 0, "", "")]

    def opened(_part: InputFile, stop: int) -> nullcontext[Mapping[LevelName, Level]]:
        chunk = Chunk(view.chunk.columns, 0, stop)
        return nullcontext({level: Level(chunk, view.kind, level, card.jets) for level in LEVELS})

    kind = BackgroundChanges if reading.role.section == "backgrounds" else Changes
    asked: Requests = {}
    for name, change in card.uncertainties.changes.items():
        if not acts_on(change, reading.role):
            continue
        own = kind(card, replace(reading, files=files), opened=opened)
        followed: Change | None = change
        with located(f"Observables: {reading.place}: {name}"):
            if isinstance(own, BackgroundChanges) and not change.background_alone:
                followed = own.followed(
                    change, Changes(card, replace(simulation, files=files), opened=opened)
                )
            if followed and concerned(followed, [own])[0]:
                asked |= own.requests(name, followed)
    return asked


def _varied(rows: Rows | None, nominal: SampleEvents) -> Varied:
    if rows is None:
        return Varied()
    if rows.features is nominal.rows["reco"].features:
        return Varied(reco_weights=rows.weights)
    named, sums = rows.features[:, : len(rows.names)], rows.features[:, len(rows.names) :]
    return Varied(named, rows.selected, particles=sums if sums.size else None, reco_weights=rows.weights)


def varied_arguments(
    card: Analysis, simulation: SampleEvents, backgrounds: Mapping[str, SampleEvents]
) -> dict[str, dict[str, Varied]]:
    """The arguments `variations` and `nuisances` of `unfold`, where there are any."""
    given = card.uncertainties
    found: dict[str, dict[str, Varied]] = {}
    for name, change in systematics(simulation, backgrounds, given.changes):
        others: dict[str, float | Varied] = dict(change.scales)
        for key, rows in change.backgrounds.items():
            scaled = replace(rows, weights=rows.weights * change.scales.get(key, 1.0))
            others[key] = _varied(scaled, backgrounds[key])
        own = replace(_varied(change.reco, simulation), weights=change.weights, backgrounds=others)
        if name in given.nuisances:
            found.setdefault("nuisances", {})[name] = replace(own, prior=given.nuisances[name].prior)
        else:
            found.setdefault("variations", {})[name] = own
    return found
