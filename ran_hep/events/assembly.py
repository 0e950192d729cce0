"""From the tables of every sample to the problem for a method, and the samples for the report."""

from collections.abc import Mapping, Sequence

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import HIDDEN, LEVELS, PB_TIMES_INVERSE_FB, Background, Card, LevelName, Simulated
from ran_hep.events.plan import ReadingPlan
from ran_hep.events.reading import Reading, Tables, read
from ran_hep.events.requests import WEIGHT, hidden_values
from ran_hep.events.samples import Listed, Samples
from ran_hep.events.selection import (
    broken_notes,
    cut_flow,
    event_weights,
    lacking_notes,
    refuse_empty,
    select,
)
from ran_hep.observables.extract import Table
from ran_hep.problem.build import Paired, Rows, Systematic, build_problem
from ran_hep.problem.checks import check_sum
from ran_hep.workers import Workers


def _scale(reading: Reading, weights: Array, card: Card) -> float:
    """The constant that takes a sample's weights to its expected yield."""
    sample = reading.sample
    if isinstance(sample, Background) and sample.events is not None:
        expected = sample.events
    elif isinstance(sample, Simulated) and sample.cross_section:
        expected = sample.cross_section * (PB_TIMES_INVERSE_FB * card.luminosity if card.luminosity else 1.0)
    else:
        return 1.0
    check_sum(weights, reading.place)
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
        self.levels = {level: select(card, level, self.tables[level]) for level in LEVELS}
        for level, seen in self.levels.items():
            refuse_empty(card, level, seen, place)
        gen, reco = self.levels.values()
        own = event_weights(self.tables[WEIGHT], gen.passes | reco.passes, place, self.files)
        lengths = [len(part[WEIGHT].exists) for part in parts]
        pieces = zip(readings, np.split(own, np.cumsum(lengths)[:-1]), strict=True)
        self.scales = np.repeat([_scale(reading, piece, card) for reading, piece in pieces], lengths)
        own = own * self.scales
        self.paired = Paired(
            gen.rows(place, own, self.files),
            reco.rows(place, own, self.files),
            gen.dropping(reco.broken).has_values,
        )
        self.notes = [
            note for level, seen in self.levels.items() for note in lacking_notes(level, seen, place)
        ]
        self.varied_columns: dict[str, Mapping[str, Array]] = {}

    def varied(self, name: str) -> Rows:
        """The detector level under a named change."""
        reco, weights, place = self.levels["reco"], self.paired.reco.weights, f"uncertainties: {name}"
        if table := self.tables.get(f"{name}.reco"):
            reco = select(self.card, "reco", table)
            refuse_empty(self.card, "reco", reco, place)
            both, nominal = reco.passes & self.levels["reco"].passes, self.levels["reco"].sums
            if self.card.particles and np.array_equal(reco.sums[both], nominal[both]):
                self.notes.append(
                    f"{place}: it changes features, but not the particles, which the networks see too. If it "
                    "concerns the jet, its effect is misjudged: replace the particles' own branches instead."
                )
        if table := self.tables.get(f"{name}.{WEIGHT}"):
            weights = (
                event_weights(table, self.levels["gen"].passes | reco.passes, place, self.files) * self.scales
            )
        if name in self.card.uncertainties.nuisances:
            self.varied_columns[name] = reco.columns
        return reco.rows(place, weights, self.files)

    def stress(self) -> dict[str, Array]:
        """The card's stress functions; 1 where they have no value."""
        table = self.tables.get("stress")
        if table is None:
            return {}
        return {name: np.where(table.present([name]), values, 1.0) for name, values in table.values.items()}


def read_samples(plan: ReadingPlan, workers: Workers, *, cache: bool) -> Samples:
    """Read, select, weight and pair. Whatever cannot be unfolded is refused here."""
    card, notes, tables = (
        plan.card,
        list(plan.notes),
        read(plan.readings, plan.card.jets, workers, cache=cache),
    )
    simulation = _Simulation(card, plan.simulation, tables, "simulation")
    flow = {"simulation": cut_flow(simulation.levels)}
    truth_notes: list[str] = []

    def single(reading: Reading, level: LevelName) -> tuple[Rows, Listed]:
        place, own = reading.place, tables[reading.place]
        seen = select(card, level, own[level])
        if not isinstance(reading.sample, Background):
            refuse_empty(card, level, seen, place)
        elif not seen.passes.any():
            notes.append(f"{place}: no event passes the selection, so nothing is subtracted for it.")
        if level == "reco":
            notes.extend(lacking_notes(level, seen, place))
        else:
            truth_notes.extend(broken_notes([seen], seen.passes, place, reading.files))
        weights = event_weights(own[WEIGHT], seen.passes, place, reading.files)
        weights = weights * _scale(reading, weights, card)
        flow[place] = cut_flow({level: seen})
        return seen.rows(place, weights, reading.files), Listed(seen.columns, weights).where(seen.passes)

    data, listed_data = single(plan.data, "reco")
    truth = None
    if plan.truth:
        _, truth = single(plan.truth, "gen")
        check_sum(truth.weights, "truth")
    backgrounds = {name: single(reading, "reco") for name, reading in plan.backgrounds.items()}
    variations = {}
    for name, each in card.uncertainties.variations.items():
        source = simulation
        if readings := plan.alternatives.get(name):
            source = _Simulation(card, readings, tables, f"uncertainties.variations.{name}.files")
            flow[source.place] = cut_flow(source.levels)
        variations[name] = Systematic(
            source.varied(name) if each.reco or each.weight else None,
            source.paired if readings else None,
            {each.background: each.scale} if each.background and each.scale is not None else {},
        )
        notes.extend(source.notes if readings else ())
    nuisances = {k: (simulation.varied(k), each.prior) for k, each in card.uncertainties.nuisances.items()}
    problem = build_problem(
        simulation.paired,
        data,
        backgrounds={name: rows for name, (rows, _) in backgrounds.items()},
        variations=variations,
        nuisances=nuisances,
        stress=simulation.stress(),
        names=(card.features("gen"), card.features("reco")),
        normalise=card.normalise,
        periods=card.periods,
        optional=card.optional,
        sums=card.particles,
        hidden=hidden_values(simulation.tables.get(HIDDEN)),
        notes=[*notes, *simulation.notes],
    )
    gen, reco = (each.columns for each in simulation.levels.values())
    listed = {name: each for name, (_, each) in backgrounds.items()}
    return Samples(
        problem,
        gen,
        [reco, *simulation.varied_columns.values()],
        listed_data,
        listed,
        truth,
        flow,
        truth_notes,
    )
