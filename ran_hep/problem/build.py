"""Build and check a `Problem`. Cards, arrays and coffea all hand over their samples here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError
from ran_hep.large import spill
from ran_hep.problem.checks import check_problem
from ran_hep.problem.design_effect import design_effect
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.groups import numbered, picked
from ran_hep.problem.missing import FEWEST_REPEATS, SENTINELS, Fillers, finite_rows, holds
from ran_hep.problem.problem import Events, Family, Nuisance, Problem, Response
from ran_hep.problem.vectors import Vectors, with_angles

# So many broken events are dropped with a warning; more are an error.
_FEW = 5
_FEW_SHARE = 0.01


@dataclass(frozen=True)
class Rows:
    """One level of one sample. A selected row with a value that is not finite is broken.

    Attributes:
        place: Starts each message.
        features: (events, features): the columns of `names`, then any particle sums.
        optional: The columns that an event may lack. NaN there breaks nothing.
        filled: For each named column, the values that are made from a guessed filler.
        locate: Says in which file a row lies.
        culprit: The cut, if it is what breaks the most rows.
        groups: An integer for each row. Rows with the same one are one event, and are resampled together.
    """

    place: str
    features: Array
    selected: Mask
    weights: Array
    names: Sequence[str] = ()
    optional: Sequence[int] = ()
    filled: Sequence[Mask] = ()
    locate: Callable[[int], str] | None = None
    culprit: str = ""
    groups: Array | None = None

    @cached_property
    def broken(self) -> Mask:
        """The selected rows that are not finite."""
        return self.selected & ~finite_rows(self.features, self.optional)

    def worst_column(self) -> str:
        """The name of the first column that breaks the most rows; "" if none is broken."""
        rows = self.features[self.broken]
        faults = ~np.isfinite(rows)
        faults[:, list(self.optional)] = np.isinf(rows[:, list(self.optional)])
        column = min(int(faults.sum(0).argmax()), len(self.names))
        return self.culprit or ([*self.names, "particles"][column] if len(rows) else "")

    def tolerate(self, broken: Mask, selected: Mask, column: str = "") -> list[str]:
        """A warning for a few broken rows, and an error for many: of a file's selection, or of an array."""
        if not (count := int(broken.sum())):
            return []
        considered = int(selected.sum()) if self.locate else len(broken)
        what = (
            f"{self.place}: {count} of {considered} events hold NaN or infinity in "
            f"'{column or self.worst_column()}' (first: {self._locate(int(broken.argmax()))})"
        )
        if count > max(min(_FEW, considered / 10), _FEW_SHARE * considered):
            raise InputError(
                f"{what}, too many to drop. Mend them, or exclude them with a selection or a pass flag. "
                "If an event may lack the quantity, declare it 'optional'."
            )
        return [f"{what}; they were dropped."]

    def _locate(self, row: int) -> str:
        return self.locate(row) if self.locate else f"entry {row}"

    def filler_notes(self, level: str) -> list[str]:
        """A warning for each feature that seems to hold a filler in selected events, which stay."""
        notes = []
        for name, marks, column in zip(self.names, self.filled, self.features.T, strict=False):
            hit = np.flatnonzero(marks & self.selected)
            if len(hit := hit[np.isfinite(column[hit])]) >= FEWEST_REPEATS:
                value = column[hit[0]]
                plain = holds(column[hit], SENTINELS).all() and (column[hit] == value).all()
                what = f"exactly {value:g}" if plain else "computed from a filler such as -999"
                notes.append(
                    f"{self.place}: '{name}' is {what} in {len(hit)} selected events at {level} level "
                    f"(first: {self._locate(hit[0])}, where it is {value:.6g}). If that marks a missing "
                    "value, state it in 'fillers', cut those events, or declare the feature 'optional'."
                )
        return notes


@dataclass(frozen=True)
class Paired:
    """Simulated events at both levels. `has_gen` marks those with real particle-level values."""

    gen: Rows
    reco: Rows
    has_gen: Mask | bool = True

    @cached_property
    def broken(self) -> Mask:
        """The events that are dropped, because either level is broken."""
        return self.gen.broken | self.reco.broken

    @cached_property
    def groups(self) -> Array | None:
        """The event of each row, which either level may give."""
        return numbered(self.reco.groups if self.gen.groups is None else self.gen.groups)


@dataclass(frozen=True)
class Systematic:
    """A change of the detector level, of the whole simulation, or of some backgrounds.

    `weights` are varied particle-level weights. `backgrounds` take the place of those with their names, and
    `scales` then multiply the yields. A measured yield is divided by `data_scale`.
    """

    reco: Rows | None = None
    simulation: Paired | None = None
    scales: Mapping[str, float] = field(default_factory=dict)
    weights: Array | None = None
    data_scale: float = 1.0
    backgrounds: Mapping[str, Rows] = field(default_factory=dict)


def _with_design_effect(problem: Problem) -> Problem:
    """Measure what rows that share an event add to the variance. Unusable samples are refused later."""
    measured = [Response.of(each) for each in (problem.data, *problem.backgrounds.values())]
    reco = problem.reco
    if all(each.groups is None for each in (*measured, reco)):
        return problem
    wanted, held = problem.target.weights.sum(), reco.selected_weights.sum()
    if not (wanted > 0 and held > 0 and len(problem.data.weights)):
        return problem
    effect = design_effect([*measured, replace(reco, weights=reco.weights * wanted / held)])
    return replace(problem, design_effect=effect)


def build_problem(
    simulation: Paired,
    data: Rows,
    *,
    backgrounds: Mapping[str, Rows],
    variations: Mapping[str, Systematic],
    nuisances: Mapping[str, tuple[Systematic, float]],
    stress: Mapping[str, Array],
    normalise: Literal["shape", "data"],
    periods: tuple[Mapping[int, float], Mapping[int, float]] = ({}, {}),
    vectors: tuple[Vectors, Vectors] = ((), ()),
    notes: Sequence[str] = (),
    fillers: Fillers = None,
    hidden: Mapping[str, Array] | None = None,
    families: Mapping[str, Family] | None = None,
    channels: Sequence[str] = (),
) -> Problem:
    """Drop broken events, put zeros where a level has no values, and check the result.

    Each nuisance comes with the width of its prior, and keeps the rows of every sample.
    `fillers` mark absence in optional columns, as NaN does.
    """
    notes = list(notes)
    at_gen, at_reco = (
        Encoding.of(each.names, each.optional, each.features, each.selected, fillers)
        for each in (simulation.gen, simulation.reco)
    )
    sums = simulation.gen.features.shape[1] - len(at_gen.names)
    periods = (
        with_angles(periods[0], vectors[0], at_gen.names),
        with_angles(periods[1], vectors[1], at_reco.names),
    )
    given = simulation.reco
    nominal_fillers = given.filler_notes("reco")

    def events(rows: Rows) -> Events:
        notes.extend(rows.tolerate(rows.broken, rows.selected) + rows.filler_notes("reco"))
        return selected(rows)

    def selected(rows: Rows) -> Events:
        kept = rows.selected & ~rows.broken
        groups = numbered(picked(rows.groups, kept))
        return Events(spill.take(at_reco(rows.features), kept), spill.take(rows.weights, kept), groups)

    def response(rows: Rows, of: Paired) -> Response:
        notes.extend(rows.tolerate(rows.broken & ~of.broken, rows.selected))
        notes.extend(nominal_fillers or rows.filler_notes("reco"))  # not again for each variation
        passes = rows.selected & ~rows.broken & ~of.broken
        return Response(spill.where(passes, at_reco(rows.features), 0.0), passes, rows.weights, of.groups)

    def posed(sample: Paired) -> Problem:
        gen = sample.gen
        column = sample.gen.worst_column() or sample.reco.worst_column()
        notes.extend(gen.tolerate(sample.broken, gen.selected | sample.reco.selected, column))
        notes.extend(gen.filler_notes("gen"))
        passes = gen.selected & ~sample.broken
        real = (sample.has_gen & finite_rows(gen.features, gen.optional)) | passes
        blanked = spill.where(real, at_gen(gen.features), 0.0)
        samples = blanked, real, passes, gen.weights, response(sample.reco, sample), measured, subtracted
        names = at_gen.feature_names, at_reco.feature_names
        problem = Problem(
            *samples, {}, normalise, *names, periods, encodings=(at_gen, at_reco), vectors=vectors, sums=sums
        )
        return _with_design_effect(problem)

    def reweights(rows: Rows, nominal: Rows) -> bool:
        """Whether only the weights change, so that the features can be shared."""
        return rows.features is nominal.features and rows.selected is nominal.selected

    def tolerated(rows: Rows, name: str) -> Rows:
        """A varied background. What its nominal events were warned of is not repeated."""
        own = backgrounds[name]
        known = own.broken & rows.broken if len(own.weights) == len(rows.weights) else False
        notes.extend(rows.tolerate(rows.broken ^ known, rows.selected))
        notes.extend(own.filler_notes("reco") or rows.filler_notes("reco"))
        return rows

    def varied_background(name: str, change: Systematic) -> Events:
        found = subtracted[name]
        if (rows := change.backgrounds.get(name)) and reweights(rows, own := backgrounds[name]):
            found = replace(found, weights=spill.take(rows.weights, own.selected & ~own.broken))
        elif rows:
            found = selected(tolerated(rows, name))
        return replace(found, weights=found.weights * change.scales[name]) if name in change.scales else found

    def every_row(rows: Rows) -> Response:
        passes = rows.selected & ~rows.broken
        features = spill.where(passes, at_reco(rows.features), 0.0)
        return Response(features, passes, spill.where(passes, rows.weights, 0.0), numbered(rows.groups))

    def nuisance(change: Systematic, prior: float) -> Nuisance:
        moved = {}
        for name, rows in change.backgrounds.items():
            after = unmoved[name] if reweights(rows, backgrounds[name]) else every_row(tolerated(rows, name))
            weights = spill.where(after.passes, rows.weights * change.scales.get(name, 1.0), 0.0)
            moved[name] = unmoved[name], replace(after, weights=weights)
        scales = {name: each for name, each in change.scales.items() if name not in moved}
        own = response(change.reco, simulation) if change.reco else nominal.reco
        return Nuisance(own, prior, scales, moved, of_simulation=bool(change.reco))

    measured = events(data)
    subtracted = {name: events(rows) for name, rows in backgrounds.items()}
    following = {name for change, _ in nuisances.values() for name in change.backgrounds}
    unmoved = {name: every_row(backgrounds[name]) for name in following}
    nominal = posed(simulation)
    nominal = replace(nominal, nuisances={name: nuisance(*each) for name, each in nuisances.items()})
    varied = {}
    for name, change in variations.items():
        other = change.simulation
        problem = posed(other) if other else nominal
        if other:  # it has no varied responses, but the backgrounds' own parameters are fitted again
            kept = {k: v for k, v in nominal.nuisances.items() if not v.of_simulation}
            problem = replace(
                problem, nuisances={k: replace(v, response=problem.reco) for k, v in kept.items()}
            )
        reco = change.reco
        if reco and not other and reweights(reco, given):
            problem = problem.with_response(replace(problem.reco, weights=reco.weights))
        elif reco:
            problem = problem.with_response(response(reco, other or simulation))
        weights = problem.weights if change.weights is None else change.weights
        problem = replace(problem, weights=weights, data_scale=change.data_scale)
        if change.scales or change.backgrounds:
            problem = replace(problem, backgrounds={k: varied_background(k, change) for k in subtracted})
        varied[name] = problem
    problem = replace(nominal, variations=varied, stress=stress, hidden=hidden or {}, families=families or {})
    problem = replace(problem, channels=channels)
    check_problem(problem.without_particles)
    return replace(problem, notes=list(dict.fromkeys(notes)))
