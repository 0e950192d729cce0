"""From the tables of every sample to the problem for a method, and the samples for the report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.model import (
    CHANNEL,
    LUMINOSITY,
    Analysis,
    Card,
    Change,
    DataSample,
    LevelName,
    Variation,
    slices_of,
)
from ran_hep.errors import InputError
from ran_hep.events.grouping import repeat_notes, stated_groups
from ran_hep.events.matching import match_notes
from ran_hep.events.patterns import pseudo_data_twins
from ran_hep.events.plan import ReadingPlan
from ran_hep.events.reading import Reading, Role, read
from ran_hep.events.requests import BLOCKS, EVENT_NUMBER, hidden_quantities
from ran_hep.events.samples import Listed, Predicted, Samples
from ran_hep.events.selection import Origin, Selected, cut_flow, unfitted_notes
from ran_hep.events.units import unit_notes
from ran_hep.events.weights import SampleWeights
from ran_hep.large import spill
from ran_hep.observables.extract import HEADS, Table, TableKey, Tables
from ran_hep.problem.build import Paired, Rows, Systematic, build_problem
from ran_hep.problem.checks import check_sum
from ran_hep.problem.groups import end_to_end
from ran_hep.problem.problem import Family
from ran_hep.read.certified import is_certified
from ran_hep.workers import Workers


def _certified(reading: Reading, tables: Tables) -> Tables:
    """A slice's tables, in which data outside the certified luminosity blocks do not exist."""
    if not (isinstance(reading.sample, DataSample) and reading.sample.certified):
        return tables
    runs, blocks = tables[BLOCKS].values.values()
    kept = is_certified(reading.sample.certified, runs, blocks)
    if len(kept) and not kept.any():
        raise InputError(
            f"{reading.place}: certified: {reading.sample.certified} lists none of its events, which are of "
            f"the runs {runs.min()} to {runs.max()}. Give the file of that year."
        )
    table = tables[TableKey("reco")]
    return tables | {TableKey("reco"): replace(table, exists=table.exists & kept)}


class SampleEvents:
    """The selected and weighted events of one sample, of any role, with its slices end to end.

    It is made from tables alone, so that a card's files and coffea's chunks give the same events. `tables`
    holds those of each slice, by the place of its reading. coffea gives the `sizes` of its files.
    """

    def __init__(
        self,
        card: Analysis,
        slices: Sequence[Reading],
        tables: Mapping[str, Tables],
        sizes: Sequence[int] = (),
    ) -> None:
        self._card = card
        self.role = slices[0].role
        self._slices = [(reading, _certified(reading, tables[reading.place])) for reading in slices]
        self.origin = Origin(slices[0].role.place, [file for each in slices for file in each.files], sizes)
        self.levels = {
            level: Selected(card, level, self._table(TableKey(level)), self.origin)
            for level in slices[0].role.levels
        }
        self.varied_columns: dict[str, Mapping[str, Array]] = {}
        self._notes = [note for each in self.levels.values() for note in each.lacking_notes()]
        self._notes += [note for each in self.levels.values() for note in each.flag_notes()]
        self._notes += self._event_notes()
        if card.objects and self._heads is not None and len(self.levels) > 1:
            self._notes += match_notes(card.objects, self._heads, *self.levels.values())

    def _event_notes(self) -> Iterator[str]:
        """Warnings about rows that may share an event, and are taken to be independent."""
        level = list(self.levels)[-1]
        if (key := TableKey(level, "event")) not in self._slices[0][1]:
            return
        if self._card.group_by is None:
            table = self._table(key)
            known = ~table.missing[EVENT_NUMBER]
            if self.groups is not None:  # one object stands for its entry
                rows = np.flatnonzero(self.levels[level].passes)
                known[rows[1:][np.diff(self.groups[rows]) == 0]] = False
            yield from repeat_notes(self.levels[level], table.values[EVENT_NUMBER], known)
        elif any((each & self.levels[level].passes).any() for each in self._table(key).missing.values()):
            yield (
                f"{self.origin.place}: it lacks a branch of 'group_by', so each row counts as an event. "
                "If rows share events, its statistical errors are too small: add those branches."
            )

    @cached_property
    def _heads(self) -> Mask | None:
        """If the rows are objects, the row that starts each entry of the files."""
        return self._table(HEADS).exists if self._card.objects else None

    @cached_property
    def groups(self) -> Array | None:
        """The event of each row. The objects of one entry share it."""
        stated = self._stated_groups()
        if self._heads is None:
            return stated
        entries = np.cumsum(self._heads) - 1
        return spill.kept(entries if stated is None else stated[self._heads][entries])

    def _stated_groups(self) -> Array | None:
        """The groups by `group_by`. Slices share no event, whatever their numbers."""
        if not self._card.group_by:
            return None
        key = TableKey(next(iter(self.levels)))
        slices = [tables for _, tables in self._slices]
        return end_to_end(
            [stated_groups(each) for each in slices], [len(each[key].exists) for each in slices]
        )

    def _table(self, key: TableKey) -> Table:
        """A table of all slices. A slice that a change leaves alone gives its nominal table."""
        nominal = replace(key, change="")
        parts = [tables.get(key, tables[nominal]) for _, tables in self._slices]
        keys = self._slices[0][1][nominal].values  # without the weight that a varied table may hold
        return Table.join([part.only(keys) for part in parts])

    def _split(self, events: Mask) -> list[Mask]:
        key = TableKey(next(iter(self.levels)))
        return np.split(events, np.cumsum([len(tables[key].exists) for _, tables in self._slices])[:-1])

    @cached_property
    def _weights(self) -> list[SampleWeights]:
        passes = {level: self._split(each.passes) for level, each in self.levels.items()}
        return [
            SampleWeights(self._card, *each, {level: own[number] for level, own in passes.items()})
            for number, each in enumerate(self._slices)
        ]

    @cached_property
    def rows(self) -> dict[LevelName, Rows]:
        """Each level with its weights."""
        return {
            level: replace(
                seen.rows,
                weights=spill.concatenate([each.own[level] for each in self._weights]),
                groups=self.groups,
            )
            for level, seen in self.levels.items()
        }

    @cached_property
    def paired(self) -> Paired:
        """Both levels of a simulation."""
        return Paired(self.rows["gen"], self.rows["reco"], self.levels["gen"].has_values)

    @property
    def notes(self) -> list[str]:
        """The warnings so far. Each call of `varied` can add some."""
        return [*self._notes, *(note for each in self._weights for note in each.notes)]

    def listed(self, level: LevelName) -> Listed:
        """The selected events, for the report."""
        rows = self.rows[level]
        return Listed(self.levels[level].columns, rows.weights, rows.groups).where(self.levels[level].passes)

    def predicted(self) -> Predicted:
        """Truth or a prediction."""
        seen = self.levels["gen"]
        notes = [*unfitted_notes([seen], seen.passes), *self.notes]
        events = self.listed("gen")
        check_sum(events.weights, self.origin.place)
        generated = None
        if expected := sum(each.expected or 0.0 for each in self._weights):
            # Events that a skim has removed are taken to have weights like the rest.
            weights = self.rows["gen"].weights[slice(None) if self._heads is None else self._heads]
            skim = expected / weights.sum() if weights.sum() > 0 else 1.0
            generated = expected, float(weights @ weights) * max(skim, 1.0)
        return Predicted(events, generated, notes)

    def hidden(self) -> dict[str, Array]:
        """The hidden quantities by expression, with NaN where there is no value."""
        if not (texts := hidden_quantities(self._card)):
            return {}
        table = self._table(TableKey("gen", "hidden"))
        return {text: table.or_nan(place) for place, text in texts.items()}

    def stress(self) -> dict[str, Array]:
        """The card's stress functions; 1 where they have no value."""
        if not self._card.uncertainties.stress:
            return {}
        table = self._table(TableKey("gen", "stress"))
        return {name: spill.where(table.present([name]), each, 1.0) for name, each in table.values.items()}

    def shifted_by(self, name: str) -> list[str]:
        """The places of the slices whose detector-level quantities a named change alters."""
        return [reading.place for reading, tables in self._slices if TableKey("reco", change=name) in tables]

    def _detector(self, name: str) -> Rows:
        """The detector level under a named change, still without weights."""
        reco = nominal = self.levels["reco"]
        key = TableKey("reco", change=name)
        if self.shifted_by(name):
            is_background = self.role.section == "backgrounds"
            origin = replace(
                self.origin, place=f"uncertainties: {name}" + f": {self.role.place}" * is_background
            )
            reco = Selected(self._card, "reco", self._table(key), origin)
            if not is_background:
                reco.refuse_empty()
            self._notes += [] if nominal.flag_notes() else reco.flag_notes()
            both = reco.passes & nominal.passes
            if (
                self._card.particles
                and not is_background
                and np.array_equal(reco.sums[both], nominal.sums[both])
            ):
                self._notes.append(
                    f"{origin.place}: it changes features, but not the particles, which the networks see "
                    "too. If it concerns the jet, its effect is misjudged: replace the particles' own "
                    "branches instead."
                )
        if name in self._card.uncertainties.nuisances:
            self.varied_columns[name] = reco.columns
        return reco.rows

    def varied(self, name: str) -> list[Systematic]:
        """The sample under a named change: once, or once for each member of a list of weights."""
        rows = self._detector(name)
        if not any(key.change == name for _, tables in self._slices for key in tables):
            return [Systematic()]
        passes = self._split(rows.selected & ~rows.broken)
        weights = {
            "gen": [each.varied(name, "gen") for each in self._weights if "gen" in self.levels],
            "reco": [each.varied(name, "reco", own) for each, own in zip(self._weights, passes, strict=True)],
        }
        counts = {len(each) for parts in weights.values() for each in parts if each.ndim > 1} or {1}
        if len(counts) > 1:
            raise InputError(
                f"uncertainties: {name}: the samples' lists of weights have {sorted(counts)} entries. "
                "A family needs the same members in each."
            )
        found = []
        for k in range(counts.pop()):
            whole = {
                level: spill.concatenate([w[k] if w.ndim > 1 else w for w in own])
                for level, own in weights.items()
                if own
            }
            gen = whole.get("gen")
            if gen is not None and np.array_equal(gen, self.rows["gen"].weights):
                gen = None
            found.append(Systematic(replace(rows, weights=whole["reco"], groups=self.groups), weights=gen))
        return found


def systematics(
    source: SampleEvents, backgrounds: Mapping[str, SampleEvents], members: Mapping[str, Change]
) -> Iterator[tuple[str, Systematic]]:
    """Every change that one of the card's stands for. `source` is the simulation that it reads."""
    for name, each in members.items():
        other = source.paired if source.role.section == "variations" else None
        own = source.varied(name)
        followers = {key: sample.varied(name) for key, sample in backgrounds.items()}
        count = max(map(len, [own, *followers.values()]))
        for number in range(count):
            moved = {k: rows for k, v in followers.items() if (rows := v[number % len(v)].reco)}
            change = replace(own[number % len(own)], simulation=other, scales=each.scales, backgrounds=moved)
            yield f"{name}[{number}]" if count > 1 else name, change


def _in_place_of(nominal: SampleEvents, other: SampleEvents, variation: Variation) -> Systematic:
    """Another sample of a background. Without a yield of its own, it gets the nominal selected one."""
    rows = other.rows["reco"]
    if not any(each.events or each.cross_section for each in variation.files or ()):
        wanted, own = (each.listed("reco").weights for each in (nominal, other))
        check_sum(own, rows.place)
        rows = replace(rows, weights=rows.weights * (wanted.sum() / own.sum()))
    return Systematic(backgrounds={nominal.role.name: rows})


def _luminosity(card: Card) -> dict[str, Systematic]:
    """A higher luminosity L. The cross-section is linear in 1/L, so 1/L moves by the relative error."""
    if not card.uncertainties.luminosity:
        return {}
    factor = 1 / (1 - card.uncertainties.luminosity)
    scales = {name: factor for name, each in card.backgrounds.items() if slices_of(each)[0].cross_section}
    return {LUMINOSITY: Systematic(scales=scales, data_scale=factor)}


def at_gen_alone(
    card: Card, slices: Sequence[Reading], tables: Mapping[str, Tables]
) -> tuple[Predicted, dict[str, int]]:
    """A prediction for a finished run, with its cut flow."""
    sample = SampleEvents(card, slices, tables)
    sample.levels["gen"].refuse_empty()
    return sample.predicted(), cut_flow([sample.levels["gen"]])


def read_samples(plan: ReadingPlan, workers: Workers, *, cache: bool) -> Samples:
    """Read, select, weight and pair. Whatever cannot be unfolded is refused here."""
    card = plan.card
    tables = read(plan.readings, card.jets, workers, cache=cache)
    notes = list(plan.notes)
    truth_notes = list(plan.truth_notes)
    for role, note in unit_notes(card, plan.readings, tables):
        (notes if role.is_fitted else truth_notes).append(note)
    samples = {role: SampleEvents(card, slices, tables) for role, slices in plan.samples.items()}
    for role, sample in samples.items():
        for seen in sample.levels.values():
            if role.section != "backgrounds":
                seen.refuse_empty()
            elif not seen.passes.any():
                notes.append(f"{role.place}: no event passes the selection, so nothing is subtracted for it.")
    simulation = samples[Role("simulation")]
    data = samples[Role("data")]
    backgrounds = {role.name: each for role, each in samples.items() if role.section == "backgrounds"}
    compared = {role: each.predicted() for role, each in samples.items() if not role.is_fitted}
    truth_notes += [note for each in compared.values() for note in each.notes]
    truth = compared.pop(Role("truth"), None)
    paired = simulation.paired
    variations: dict[str, Systematic] = {}
    families = {}
    for name, each in card.uncertainties.variations.items():
        if other := samples.get(Role("alternatives", name)):
            members = {name: _in_place_of(backgrounds[str(each.background)], other, each)}
        else:
            source = samples.get(Role("variations", name), simulation)
            members = dict(systematics(source, backgrounds, plan.variations[name]))
        if each.combine:
            members = {f"{name}: {key}": member for key, member in members.items()}
            families[name] = Family(list(members), each.combine)
        else:
            twins = pseudo_data_twins(plan.variations[name])
            families |= {own: Family([own, twin], "difference") for own, twin in twins.items()}
        variations |= members
    nuisances = {
        name: (next(systematics(simulation, backgrounds, {name: each}))[1], each.prior)
        for name, each in card.uncertainties.nuisances.items()
    }
    notes += [note for role, each in samples.items() if role.is_fitted for note in each.notes]
    problem = build_problem(
        paired,
        data.rows["reco"],
        backgrounds={name: each.rows["reco"] for name, each in backgrounds.items()},
        variations=variations | _luminosity(card),
        families=families,
        nuisances=nuisances,
        stress=simulation.stress(),
        normalise=card.normalise,
        periods=card.periods,
        vectors=card.vector_columns(),
        fillers=card.fillers,
        hidden=simulation.hidden(),
        channels=list(card.channels) if CHANNEL in card.quantities else (),
        notes=notes,
    )
    return Samples(
        problem,
        simulation.levels["gen"].columns,
        [simulation.levels["reco"].columns, *simulation.varied_columns.values()],
        data.listed("reco"),
        {name: each.listed("reco") for name, each in backgrounds.items()},
        truth.events if truth else None,
        {role.place: cut_flow(list(each.levels.values())) for role, each in samples.items()},
        truth_notes,
        {role.name: each for role, each in compared.items()},
        [
            backgrounds[k].varied_columns[name]
            for name, each in problem.nuisances.items()
            for k in each.backgrounds
        ],
    )
