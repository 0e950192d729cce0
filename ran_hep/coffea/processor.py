"""A processor that computes ran-hep's observables, and hands them to `unfold`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from coffea.processor import ProcessorABC

from ran_hep.card.model import (
    DEFAULT_AUXILIARY,
    HIDDEN,
    LEVELS,
    STANDARD,
    Analysis,
    LevelName,
    LevelWeights,
    Sample,
    weight_at,
)
from ran_hep.coffea.events import EventColumns, metadata_of
from ran_hep.errors import InputError, suggestion, warn
from ran_hep.events import requests
from ran_hep.events.names import names_at, shadowed
from ran_hep.events.selection import Selected, lacking_notes, select
from ran_hep.observables.extract import Request, Table, answer, levels
from ran_hep.problem.arguments import Background
from ran_hep.read.chunk import Chunk
from ran_hep.read.layouts import detect_format

_CUT = "cut"  # an empty table that marks a chunk from which the user has removed events


class Observables(ProcessorABC):  # type: ignore[misc]
    """Reduce each chunk to the features of an unfolding.

    Args:
        observables: As in a card.
        auxiliary: As in a card; by default pt and eta.
        selection: As in a card.
        jets: As in a card.
        simulation: The name of the simulated dataset in the fileset.
        data: The name of the data.
        backgrounds: The expected yield of each background dataset, before the selection.
        weights: The event weight by dataset, where it is not the default: an expression, or one for
            each level, as `{"gen": ..., "reco": ...}`.
        particles: As in a card.
        hidden: As `uncertainties.hidden` in a card.
    """

    def __init__(
        self,
        observables: Any = STANDARD,
        *,
        auxiliary: Any = None,
        selection: Any = None,
        jets: Any = None,
        simulation: str = "simulation",
        data: str = "data",
        backgrounds: Mapping[str, float] | None = None,
        weights: Mapping[str, str | Mapping[str, str]] | None = None,
        particles: bool = False,
        hidden: Any = False,
    ) -> None:
        given = {"observables": observables, "selection": selection, "jets": jets}
        given |= {"particles": particles, "uncertainties": {"hidden": hidden}}
        if auxiliary is None:
            listed = Analysis.parse(given, "Observables").observables
            auxiliary = [name for name in DEFAULT_AUXILIARY if name not in listed]
        self.card = Analysis.parse(given | {"auxiliary": auxiliary}, "Observables")
        self.simulation, self.data = simulation, data
        self.backgrounds = dict(backgrounds or {})
        self.weights = {
            name: Sample.parse({"files": name, "weight": each}, f"Observables: weights.{name}").weight
            for name, each in (weights or {}).items()
        }
        for name in self.weights:
            self._check_dataset(name)

    @property
    def _datasets(self) -> list[str]:
        return [self.simulation, self.data, *self.backgrounds]

    def _check_dataset(self, name: str) -> None:
        if name not in self._datasets:
            raise InputError(
                f"Observables: the dataset '{name}' has no role. {suggestion(name, self._datasets)}"
            )

    def process(self, events: Any) -> dict[str, dict[tuple[str, int], dict[str, Table]]]:
        """One chunk's tables, under a key that lets `arrays` put the chunks in order.

        The events may be cut or sorted. Each keeps its own values, and they stay in the order given.
        """
        metadata = metadata_of(events, "dataset", "filename", "entrystart")
        columns = EventColumns(events)
        self._check_dataset(dataset := metadata["dataset"])
        weight = self.weights.get(dataset)
        simulated = dataset == self.simulation
        asked: dict[str, Request] = {
            level: requests.at_level(self.card, level) for level in (LEVELS if simulated else LEVELS[1:])
        }
        if simulated:
            asked |= requests.hidden(self.card)
        for level in LEVELS if self._by_level(dataset) else LEVELS[:1] if simulated else LEVELS[1:]:
            asked[requests.WEIGHTS[level]] = requests.weight(level, weight_at(weight, level))
        both = levels(Chunk(columns, 0, columns.count), detect_format(columns.names), self.card.jets)
        for level in LEVELS if simulated else LEVELS[1:]:
            notes = shadowed(both[level], names_at(self.card, level))
            warn(f"Observables: {dataset}: {each} The built-in is used." for each in notes)
        tables = {name: answer(both, request) for name, request in asked.items()}
        if columns.count < max(len(events), metadata.get("entrystop", 0) - metadata["entrystart"]):
            tables[_CUT] = Table.empty(Request("reco", {}))
        return {dataset: {(str(metadata["filename"]), metadata["entrystart"]): tables}}

    def _by_level(self, dataset: str) -> bool:
        """Whether each level has a weight of its own. Data have no particle level."""
        simulated = dataset == self.simulation or dataset in self.backgrounds
        return simulated and isinstance(self.weights.get(dataset), LevelWeights)

    def _cut_notes(self, output: Mapping[str, Any]) -> list[str]:
        """What goes wrong where events were removed before `process`. Data may be cut freely."""
        effects = dict.fromkeys(self.backgrounds, "Its yield is taken to be that of the events that are left")
        effects[self.simulation] = (
            "They are missing at particle level too, and the weights no longer follow the files' entries"
        )
        return [
            f"Observables: events of '{name}' were cut before 'process'. {effect}. "
            "Give a detector-level cut as 'selection' instead."
            for name, effect in effects.items()
            if any(_CUT in tables for tables in output.get(name, {}).values())
        ]

    def postprocess(self, accumulator: Any) -> Any:
        """Nothing is left to do."""
        return accumulator

    def arrays(self, output: Mapping[str, Any]) -> dict[str, Any]:
        """The keyword arguments of `ran_hep.unfold`. Simulated events are in order of file name and entry."""

        def joined(dataset: str, name: str) -> Table:
            if not output.get(dataset):
                raise InputError(
                    f"Observables: the output has no events of '{dataset}'. Add it to the fileset."
                )
            return Table.join([tables[name] for _, tables in sorted(output[dataset].items())])

        def level(dataset: str, name: LevelName) -> tuple[Selected, Any]:
            # Broken events stay in, so that `unfold` counts them.
            seen = select(self.card, name, joined(dataset, name))
            warn(lacking_notes(name, seen, dataset))
            return seen, seen.passes | seen.broken

        def given(dataset: str, name: LevelName) -> Any:
            return joined(dataset, requests.WEIGHTS[name]).or_nan(requests.WEIGHT, flagged=False)

        def weights(dataset: str, name: LevelName, needed: Any = True) -> Any:
            if not self._by_level(dataset):
                return given(dataset, "gen" if dataset == self.simulation else "reco")
            # As in a card: an event that fails a level may lack that level's weight, and takes the other's.
            own = given(dataset, name)
            other = given(dataset, "reco" if name == "gen" else "gen")
            return np.where(np.isfinite(own) | needed, own, other)

        warn(self._cut_notes(output))
        (gen, gen_pass), (reco, reco_pass) = level(self.simulation, "gen"), level(self.simulation, "reco")
        data, selected = level(self.data, "reco")
        backgrounds = {}
        for name, events in self.backgrounds.items():
            (seen, passes), own = level(name, "reco"), weights(name, "reco")
            sums = seen.sums[passes] if self.card.particles else None
            backgrounds[name] = Background(
                seen.named[passes], own[passes] * events / weights(name, "gen").sum(), particles=sums
            )
        further: dict[str, Any] = {}
        if any(self.card.optional):
            further |= {"optional": self.card.optional, "has_gen": gen.dropping(reco.broken).has_values}
        if self._by_level(self.simulation):
            further["reco_weights"] = weights(self.simulation, "reco", reco.passes)
        if self.card.particles:
            further["particles"] = gen.sums, reco.sums, data.sums[selected]
        if self.card.uncertainties.hidden:
            further["hidden"] = requests.hidden_values(joined(self.simulation, HIDDEN))
        return further | {
            "gen": gen.named,
            "reco": reco.named,
            "data": data.named[selected],
            "gen_pass": gen_pass,
            "reco_pass": reco_pass,
            "weights": weights(self.simulation, "gen", gen.passes),
            "data_weights": weights(self.data, "reco")[selected],
            "backgrounds": backgrounds,
            "names": self.card.features("gen"),
            "periods": self.card.periods,
        }
