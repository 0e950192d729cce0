"""A processor that computes ran-hep's observables, and hands them to `unfold`."""

from collections.abc import Mapping
from typing import Any

from coffea.processor import ProcessorABC

from ran_hep.card.model import DEFAULT_AUXILIARY, HIDDEN, STANDARD, Analysis, LevelName
from ran_hep.coffea.events import EventColumns
from ran_hep.errors import InputError, suggestion, warn
from ran_hep.events import requests
from ran_hep.events.selection import Selected, lacking_notes, select
from ran_hep.observables.extract import Table, answer, levels
from ran_hep.problem.arguments import Background
from ran_hep.read.chunk import Chunk
from ran_hep.read.layouts import detect_format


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
        weights: An expression for the event weight, by dataset, where it is not the default.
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
        weights: Mapping[str, str] | None = None,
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
        self.backgrounds, self.weights = dict(backgrounds or {}), dict(weights or {})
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
        """One chunk's tables, under a key that lets `arrays` put the chunks in order."""
        metadata, columns = events.metadata, EventColumns(events)
        self._check_dataset(dataset := metadata["dataset"])
        weight = self.weights.get(dataset)
        asked = {
            "reco": requests.at_level(self.card, "reco"),
            requests.WEIGHT: requests.weight("reco", weight),
        }
        if dataset == self.simulation:
            asked = requests.of_simulation(self.card, weight, {}) | requests.hidden(self.card)
        both = levels(Chunk(columns, 0, len(events)), detect_format(columns.names), self.card.jets)
        tables = {name: answer(both, request) for name, request in asked.items()}
        return {dataset: {(str(metadata["filename"]), metadata["entrystart"]): tables}}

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

        def weights(dataset: str) -> Any:
            return joined(dataset, requests.WEIGHT).or_nan(requests.WEIGHT, flagged=False)

        (gen, gen_pass), (reco, reco_pass) = level(self.simulation, "gen"), level(self.simulation, "reco")
        data, selected = level(self.data, "reco")
        backgrounds = {}
        for name, events in self.backgrounds.items():
            (seen, passes), own = level(name, "reco"), weights(name)
            sums = seen.sums[passes] if self.card.particles else None
            backgrounds[name] = Background(
                seen.named[passes], own[passes] * events / own.sum(), particles=sums
            )
        further: dict[str, Any] = {}
        if any(self.card.optional):
            further |= {"optional": self.card.optional, "has_gen": gen.dropping(reco.broken).has_values}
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
            "weights": weights(self.simulation),
            "data_weights": weights(self.data)[selected],
            "backgrounds": backgrounds,
            "names": self.card.features("gen"),
            "periods": self.card.periods,
        }
