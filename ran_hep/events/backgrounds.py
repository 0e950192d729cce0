"""What a change of the simulation makes of a background: the same, as far as its files allow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ran_hep.card.expressions import parse
from ran_hep.card.model import Change, LevelName, LevelWeights, Sample, weight_at
from ran_hep.errors import InputError, some
from ran_hep.events import requests
from ran_hep.events.names import names_at
from ran_hep.events.reading import Reading
from ran_hep.events.requests import Requests
from ran_hep.events.variations import Changes, concerned
from ran_hep.observables.extract import WEIGHT, Request, TableKey
from ran_hep.read import bookkeeping
from ran_hep.read.files import expand, inspect


def stored_trees(sample: Sample, base: Path, wanted: Sequence[str]) -> list[str]:
    """Those of the `wanted` trees that any file of a background has."""
    paths = expand(sample.files, base) if wanted else []
    there = {name for path in paths for name in bookkeeping.trees(inspect(path, sample.tree_at("reco")))}
    return [name for name in wanted if name.strip("/") in there]


class BackgroundChanges(Changes):
    """Turns changes into requests on one slice of a background, which has the detector level alone."""

    def weights(self, weight: str | LevelWeights | None) -> dict[LevelName, Request]:
        """The request for the detector level, if `weight` mentions it."""
        mentioned = weight is None or weight_at(weight, "reco")
        return {"reco": requests.weight(self.card, "reco", weight)} if mentioned else {}

    def _varied_weight(self, change: Change, simulation: Changes) -> str | None:
        """This slice's weight, changed by the same factor as the simulation's.

        A weight that reads the particle-level quantities reshapes the signal, and is not followed.
        """
        new = weight_at(change.weight, "reco")
        old, own = simulation.nominal_weight(), self.nominal_weight()
        if not new or new == old:
            return None
        if simulation.weights(change.weight)["reco"].level == "gen":
            generated = {name.removeprefix("gen_") for name in names_at(self.card, "gen")}
            if generated & {name.removeprefix("gen_") for name in parse(new).names - parse(old).names}:
                return None
        return new if own == old else f"({own}) * where(({old}) == 0, 1, 1.0 * ({new}) / ({old}))"

    def followed(self, change: Change, simulation: Changes) -> Change | None:
        """The parts of a change that these files have the branches for."""
        trees = {part.tree for file in self.reading.files for part in file.parts}
        if change.tree and change.tree.strip("/") not in trees:
            return None
        weight = self._varied_weight(change, simulation)
        if weight and not self.can_read(Request("reco", {WEIGHT: weight}, tree=change.tree)):
            weight = None
        own = change.model_copy(update={"weight": weight})
        parts: dict[str, Any] = {"suffix": own.suffix if own.suffix and self.has_suffix(own) else None}
        if change.reco:
            nominal = self._detector(own)
            if text := weight or weight_at(self.reading.sample.weight, "reco"):
                nominal = replace(nominal, expressions={**nominal.expressions, WEIGHT: text})
            if isinstance(change.reco, str):
                parts["reco"] = change.reco if self.can_read(replace(nominal, change=change.reco)) else None
            else:
                pairs = change.reco.items()
                parts["reco"] = {k: v for k, v in pairs if self.can_read(replace(nominal, change={k: v}))}
        return own.model_copy(update=parts) if weight or own.tree or any(parts.values()) else None

    def following(
        self, name: str, change: Change, simulation: Sequence[tuple[Changes, Requests]], *, listed: bool
    ) -> tuple[Requests, bool]:
        """The requests that follow a change, and whether they leave out some of what it does.

        `simulation` has the slices of the simulation, with all that is asked of each.
        """
        channels = set(self.reading.sample.channel)
        shared = [
            (each, {key: request for key, request in asked.items() if key.change == name})
            for each, asked in simulation
            if not (channels and (its := each.reading.sample.channel) and channels.isdisjoint(its))
        ]
        like, theirs = next((each for each in shared if each[1]), (None, {}))
        if like is None:
            return {}, False
        detector, weight = TableKey("reco", change=name), TableKey("reco", "weight", name)
        if not (own := self.followed(change, like)) or not concerned(own, [self])[0]:
            return {}, detector in theirs
        try:
            asked = self.requests(name, own, listed=listed and bool(own.weight))
        except InputError:
            if not listed:
                raise
            return {}, True  # its list of weights is empty, or is no list
        if listed and weight in asked and asked[weight].members != max(x.members for x in theirs.values()):
            return {}, True
        if detector not in theirs or detector not in asked:
            return asked, detector in theirs
        ours, whole = asked[detector].change, theirs[detector].change
        if not (isinstance(ours, Mapping) and isinstance(whole, Mapping)):
            return asked, bool(whole) and not ours
        return asked, bool((whole.keys() - ours.keys()) & self.branches(self._detector(own)))


def unfollowed_notes(background: Reading, names: Sequence[str]) -> Iterator[str]:
    """A warning if a simulated background lacks what some changes of the simulation read."""
    if names and getattr(background.sample, "cross_section", None):
        yield (
            f"{background.place}: its files lack trees, branches or weights of {some(list(names))}, "
            "so it does not vary fully with the simulation, and that shift is wrong by its share. Store "
            "them, cover it with 'background' and 'scale', or write 'background: false' if that is meant."
        )
