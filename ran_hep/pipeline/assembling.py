"""From the tables of every sample to the task for a method, and the samples for the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import LEVELS, Background, Card, LevelName, Simulated
from ran_hep.observables.extract import Table
from ran_hep.pipeline.planning import Plan
from ran_hep.pipeline.reading import Reading, Tables
from ran_hep.pipeline.requests import WEIGHT
from ran_hep.pipeline.selecting import Selected, cut_flow, event_weights, locate, refuse_empty, select
from ran_hep.pipeline.task import Task
from ran_hep.report.quantities import PB_TIMES_INVERSE_FB
from ran_hep.report.samples import Listed, Samples
from ran_hep.unfolding import construct
from ran_hep.unfolding.problem import Events, Nuisance, Problem, Response


@dataclass(frozen=True)
class Study:
    """All that a card's files hold. Truth is in `samples` alone, which no method is given."""

    task: Task
    samples: Samples
    cut_flow: dict[str, dict[str, int]]
    truth_notes: list[str]


def _scale(reading: Reading, weights: Array, card: Card) -> float:
    """The constant that takes a sample's weights to its expected yield."""
    sample = reading.sample
    if isinstance(sample, Background) and sample.events is not None:
        expected = sample.events
    elif isinstance(sample, Simulated) and sample.cross_section:
        expected = sample.cross_section * (PB_TIMES_INVERSE_FB * card.luminosity if card.luminosity else 1.0)
    else:
        return 1.0
    construct.check_sum(weights, reading.place)
    return expected / float(weights.sum())


class _Simulation:
    """One or several simulated samples, end to end."""

    def __init__(
        self, card: Card, readings: Sequence[Reading], tables: Mapping[str, Tables], place: str
    ) -> None:
        self.card, self.place = card, place
        self.files = [file for reading in readings for file in reading.files]
        parts = [tables[reading.place] for reading in readings]
        self.tables = {name: Table.join([part[name] for part in parts]) for name in parts[0]}
        gen, reco = (select(card, level, self.tables[level]) for level in LEVELS)
        self.broken = gen.broken | reco.broken
        self.notes = self._tolerate(self.broken, gen.passes | reco.passes, place)
        self.gen, self.reco = gen.dropping(self.broken), reco.dropping(self.broken)
        refuse_empty(card, "gen", self.gen, place)
        refuse_empty(card, "reco", self.reco, place)
        own = event_weights(self.tables[WEIGHT], gen.passes | reco.passes, place, self.files)
        lengths = [len(part[WEIGHT].exists) for part in parts]
        pieces = zip(readings, np.split(own, np.cumsum(lengths)[:-1]), strict=True)
        self.scales = np.repeat([_scale(reading, piece, card) for reading, piece in pieces], lengths)
        self.response = construct.response(reco.features, self.reco.passes, own * self.scales)

    def _tolerate(self, broken: Mask, passes: Mask, place: str) -> list[str]:
        where = locate(self.files, int(broken.argmax()))
        return construct.tolerate(broken, int((broken | passes).sum()), place, where)

    def varied(self, name: str) -> tuple[Selected, Response]:
        """The detector level under a named change."""
        reco, weights, place = self.reco, self.response.weights, f"uncertainties: {name}"
        if table := self.tables.get(f"{name}.reco"):
            reco = select(self.card, "reco", table).dropping(self.broken)
            self.notes += self._tolerate(reco.broken & ~self.broken, reco.passes, place)
            refuse_empty(self.card, "reco", reco, place)
        if table := self.tables.get(f"{name}.{WEIGHT}"):
            weights = event_weights(table, self.gen.passes | reco.passes, place, self.files) * self.scales
        return reco, construct.response(reco.features, reco.passes, weights)

    def problem(self, data: Events, backgrounds: Mapping[str, Events]) -> Problem:
        """The problem of unfolding the data with this simulation."""
        gen, normalise = self.gen, self.card.normalise
        return construct.paired(
            gen.features, gen.has_values, gen.passes, self.response, data, backgrounds, normalise
        )

    def stress(self) -> dict[str, Array]:
        """The card's stress functions; 1 where they have no value."""
        table = self.tables.get("stress")
        if table is None:
            return {}
        return {name: np.where(table.present([name]), values, 1.0) for name, values in table.values.items()}


def assemble(plan: Plan, tables: Mapping[str, Tables]) -> Study:
    """Select, weight and pair. Whatever cannot be unfolded is refused here."""
    card, notes, truth_notes = plan.card, list(plan.notes), list[str]()
    simulation = _Simulation(card, plan.simulation, tables, "simulation")
    flow = {"simulation": cut_flow({"gen": simulation.gen, "reco": simulation.reco})}

    def single(reading: Reading, level: LevelName, said: list[str]) -> tuple[Events, Listed]:
        place, own = reading.place, tables[reading.place]
        seen = select(card, level, own[level])
        where = locate(reading.files, int(seen.broken.argmax()))
        said += construct.tolerate(seen.broken, int((seen.broken | seen.passes).sum()), place, where)
        if not isinstance(reading.sample, Background):
            refuse_empty(card, level, seen, place)
        elif not seen.passes.any():
            said.append(f"{place}: no event passes the selection, so nothing is subtracted for it.")
        weights = event_weights(own[WEIGHT], seen.passes, place, reading.files)
        weights = weights * _scale(reading, weights, card)
        flow[place] = cut_flow({level: seen})
        listed = Listed(seen.columns, weights).where(seen.passes)
        return Events(seen.features[seen.passes], listed.weights), listed

    data, listed_data = single(plan.data, "reco", notes)
    truth = single(plan.truth, "gen", truth_notes)[1] if plan.truth else None
    if truth:
        construct.check_sum(truth.weights, "truth")
    subtracted = {name: single(reading, "reco", notes) for name, reading in plan.backgrounds.items()}
    backgrounds = {name: events for name, (events, _) in subtracted.items()}
    nuisances = card.uncertainties.nuisances
    responses = {name: simulation.varied(name) for name in nuisances}
    problem = replace(
        simulation.problem(data, backgrounds),
        nuisances={name: Nuisance(responses[name][1], each.prior) for name, each in nuisances.items()},
    )
    variations = {}
    for name, variation in card.uncertainties.variations.items():
        source, varied = simulation, problem
        if readings := plan.alternatives.get(name):
            source = _Simulation(card, readings, tables, f"uncertainties.variations.{name}.files")
            varied = source.problem(data, backgrounds)
            flow[source.place] = cut_flow({"gen": source.gen, "reco": source.reco})
        if variation.reco or variation.weight:
            varied = varied.with_response(source.varied(name)[1])
        if variation.background and variation.scale is not None:
            sample = backgrounds[variation.background]
            scaled = replace(sample, weights=sample.weights * variation.scale)
            varied = replace(varied, backgrounds=backgrounds | {variation.background: scaled})
        variations[name] = varied
        notes += source.notes
    names = card.features("gen"), card.features("reco")
    task = Task(
        problem, *names, card.uncertainties, variations, simulation.stress(), notes + simulation.notes
    )
    samples = Samples(
        problem,
        simulation.gen.columns,
        [simulation.reco.columns, *(seen.columns for seen, _ in responses.values())],
        listed_data,
        {name: listed for name, (_, listed) in subtracted.items()},
        truth,
    )
    return Study(task, samples, flow, truth_notes)
