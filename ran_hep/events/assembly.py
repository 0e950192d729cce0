"""From the tables of every sample to the problem for a method, and the samples for the report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import HIDDEN, LEVELS, LUMINOSITY, Background, Card, Variation
from ran_hep.errors import InputError
from ran_hep.events.plan import ReadingPlan
from ran_hep.events.reading import Reading, Tables, read
from ran_hep.events.requests import hidden_values
from ran_hep.events.samples import Listed, Predicted, Samples
from ran_hep.events.selection import broken_notes, cut_flow, filler_notes, lacking_notes, refuse_empty, select
from ran_hep.events.units import unit_notes
from ran_hep.events.weights import SampleWeights
from ran_hep.large import spill
from ran_hep.observables.extract import Table
from ran_hep.problem.build import Paired, Rows, Systematic, build_problem
from ran_hep.problem.checks import check_sum
from ran_hep.problem.problem import Family
from ran_hep.workers import Workers


class _Simulation:
    """One or several simulated samples, end to end."""

    def __init__(
        self, card: Card, readings: Sequence[Reading], tables: Mapping[str, Tables], place: str
    ) -> None:
        self.card, self.place = card, place
        self.files = [file for reading in readings for file in reading.files]
        self._parts = parts = [tables[reading.place] for reading in readings]
        shared = [name for name in (*LEVELS, HIDDEN, "stress") if name in parts[0]]
        self.tables = {name: Table.join([part[name] for part in parts]) for name in shared}
        self.levels = {level: select(card, level, self.tables[level], self.files) for level in LEVELS}
        for level, seen in self.levels.items():
            refuse_empty(card, level, seen, place)
        gen, reco = self.levels.values()
        self._weights = [
            SampleWeights(card, reading, part, {"gen": at_gen, "reco": at_reco})
            for reading, part, at_gen, at_reco in zip(
                readings, parts, self._split(gen.passes), self._split(reco.passes), strict=True
            )
        ]
        own = {level: spill.concatenate([each.own[level] for each in self._weights]) for level in LEVELS}
        self.paired = Paired(
            gen.rows(place, own["gen"], self.files),
            reco.rows(place, own["reco"], self.files),
            gen.dropping(reco.broken).has_values,
        )
        self._notes = [
            note
            for level, seen in self.levels.items()
            for note in (*lacking_notes(level, seen, place), *filler_notes(level, seen, place, self.files))
        ]
        self.varied_columns: dict[str, Mapping[str, Array]] = {}

    @property
    def notes(self) -> list[str]:
        """The warnings about all that was asked for so far."""
        return [*self._notes, *(note for each in self._weights for note in each.notes)]

    def _split(self, events: Mask) -> list[Mask]:
        return np.split(events, np.cumsum([len(part["gen"].exists) for part in self._parts])[:-1])

    def _detector(self, name: str) -> Rows:
        """The detector level under a named change, with the nominal weights."""
        if not any(f"{name}.reco" in part for part in self._parts):
            reco, rows = self.levels["reco"], self.paired.reco
        else:
            place = f"uncertainties: {name}"
            keys = self.tables["reco"].values
            tables = [part.get(f"{name}.reco", part["reco"]) for part in self._parts]
            table = Table.join([replace(each, values={k: each.values[k] for k in keys}) for each in tables])
            reco = select(self.card, "reco", table)
            refuse_empty(self.card, "reco", reco, place)
            if not filler_notes("reco", self.levels["reco"], place, self.files):  # or each would repeat it
                self._notes += filler_notes("reco", reco, place, self.files)
            both = reco.passes & self.levels["reco"].passes
            nominal = self.levels["reco"].sums
            if self.card.particles and np.array_equal(reco.sums[both], nominal[both]):
                self._notes.append(
                    f"{place}: it changes features, but not the particles, which the networks see too. If it "
                    "concerns the jet, its effect is misjudged: replace the particles' own branches instead."
                )
            rows = reco.rows(place, self.paired.reco.weights, self.files)
        if name in self.card.uncertainties.nuisances:
            self.varied_columns[name] = reco.columns
        return rows

    def varied(self, name: str) -> list[tuple[Array | None, Rows | None]]:
        """The gen weights and the detector level under a named change, for each member of any list.

        What stays nominal is None.
        """
        rows = self._detector(name)
        if not any(key.startswith(f"{name}.") for part in self._parts for key in part):
            return [(None, None)]
        passes = self._split(rows.selected & ~rows.broken)
        weights = {
            "gen": [each.varied(name, "gen") for each in self._weights],
            "reco": [each.varied(name, "reco", own) for each, own in zip(self._weights, passes, strict=True)],
        }
        counts = {len(each) for parts in weights.values() for each in parts if each.ndim > 1} or {1}
        if len(counts) > 1:
            raise InputError(
                f"uncertainties: {name}: the samples' lists of weights have {sorted(counts)} entries. "
                "A family needs the same members in each."
            )
        count = counts.pop()
        gen, reco = (
            [spill.concatenate([each[k] if each.ndim > 1 else each for each in parts]) for k in range(count)]
            for parts in weights.values()
        )
        nominal = self.paired.gen.weights
        return [
            (None if np.array_equal(at_gen, nominal) else at_gen, replace(rows, weights=at_reco))
            for at_gen, at_reco in zip(gen, reco, strict=True)
        ]

    def stress(self) -> dict[str, Array]:
        """The card's stress functions; 1 where they have no value."""
        table = self.tables.get("stress")
        if table is None:
            return {}
        return {
            name: spill.where(table.present([name]), values, 1.0) for name, values in table.values.items()
        }


def _systematics(
    source: _Simulation, members: Mapping[str, Variation], *, other: bool
) -> Iterator[tuple[str, Systematic]]:
    """All that one variation of the card stands for. `other` says that it has its own simulation."""
    for name, each in members.items():
        scales = {each.background: each.scale} if each.background and each.scale is not None else {}
        varied = source.varied(name)
        for number, (weights, reco) in enumerate(varied):
            member = f"{name}[{number}]" if len(varied) > 1 else name
            yield member, Systematic(reco, source.paired if other else None, scales, weights)


def _luminosity(card: Card) -> dict[str, Systematic]:
    """A higher luminosity. The cross-section is linear in its inverse, so that is what moves by the error."""
    if not card.uncertainties.luminosity:
        return {}
    factor = 1 / (1 - card.uncertainties.luminosity)
    scales = {name: factor for name, each in card.backgrounds.items() if each.cross_section}
    return {LUMINOSITY: Systematic(scales=scales, data_scale=factor)}


def at_gen_alone(card: Card, reading: Reading, tables: Tables) -> tuple[Predicted, dict[str, int]]:
    """Truth or a prediction, with its cut flow."""
    place = reading.place
    files = reading.files
    seen = select(card, "gen", tables["gen"])
    refuse_empty(card, "gen", seen, place)
    notes = broken_notes([seen], seen.passes, place, files)
    found = SampleWeights(card, reading, tables, {"gen": seen.passes})
    notes += [*found.notes, *filler_notes("gen", seen, place, files)]
    weights = found.own["gen"]
    generated = None
    events = Listed(seen.columns, weights).where(seen.passes)
    check_sum(events.weights, place)
    if found.expected:  # what a skim has removed is taken to have such weights as the rest
        skim = found.expected / weights.sum() if weights.sum() > 0 else 1.0
        generated = found.expected, float(weights @ weights) * max(skim, 1.0)
    return Predicted(events, generated, notes), cut_flow({"gen": seen}, files)


def read_samples(plan: ReadingPlan, workers: Workers, *, cache: bool) -> Samples:
    """Read, select, weight and pair. Whatever cannot be unfolded is refused here."""
    card = plan.card
    notes = list[str]()
    tables = read(plan.readings, card.jets, workers, cache=cache)
    # What is said of truth or of a prediction is kept from the fit, and so from its verdict.
    truth_notes: list[str] = []
    for note in plan.notes:
        (truth_notes if note.startswith("predictions.") else notes).append(note)
    for place, note in unit_notes(card, plan.readings, tables):
        (truth_notes if place.partition(".")[0] in {"truth", "predictions"} else notes).append(note)
    simulation = _Simulation(card, plan.simulation, tables, "simulation")
    flow = {"simulation": cut_flow(simulation.levels, simulation.files)}

    def measured(reading: Reading) -> tuple[Rows, Listed]:
        place = reading.place
        own = tables[reading.place]
        seen = select(card, "reco", own["reco"])
        if not isinstance(reading.sample, Background):
            refuse_empty(card, "reco", seen, place)
        elif not seen.passes.any():
            notes.append(f"{place}: no event passes the selection, so nothing is subtracted for it.")
        notes.extend(lacking_notes("reco", seen, place))
        found = SampleWeights(card, reading, own, {"reco": seen.passes})
        notes.extend([*found.notes, *filler_notes("reco", seen, place, reading.files)])
        weights = found.own["reco"]
        flow[place] = cut_flow({"reco": seen}, reading.files)
        return seen.rows(place, weights, reading.files), Listed(seen.columns, weights).where(seen.passes)

    def generated(reading: Reading) -> Predicted:
        found, flow[reading.place] = at_gen_alone(card, reading, tables[reading.place])
        truth_notes.extend(found.notes)
        return found

    data, listed_data = measured(plan.data)
    truth = generated(plan.truth).events if plan.truth else None
    backgrounds = {name: measured(reading) for name, reading in plan.backgrounds.items()}
    predictions = {name: generated(reading) for name, reading in plan.predictions.items()}
    variations: dict[str, Systematic] = {}
    families = {}
    for name, each in card.uncertainties.variations.items():
        source = simulation
        if readings := plan.alternatives.get(name):
            source = _Simulation(card, readings, tables, f"uncertainties.variations.{name}.files")
            flow[source.place] = cut_flow(source.levels, source.files)
        members = dict(_systematics(source, plan.variations[name], other=bool(readings)))
        if each.combine:
            members = {f"{name}: {key}": member for key, member in members.items()}
            families[name] = Family(list(members), each.combine)
        variations |= members
        notes.extend(source.notes if readings else ())
    nuisances = {
        name: (simulation.varied(name)[0][1] or simulation.paired.reco, each.prior)
        for name, each in card.uncertainties.nuisances.items()
    }
    problem = build_problem(
        simulation.paired,
        data,
        backgrounds={name: rows for name, (rows, _) in backgrounds.items()},
        variations=variations | _luminosity(card),
        families=families,
        nuisances=nuisances,
        stress=simulation.stress(),
        names=(card.features("gen"), card.features("reco")),
        normalise=card.normalise,
        periods=card.periods,
        optional=card.optional,
        sums=card.particles,
        hidden=hidden_values(simulation.tables.get(HIDDEN)),
        notes=list(dict.fromkeys([*notes, *simulation.notes])),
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
        predictions,
    )
