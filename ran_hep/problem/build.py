"""Build and check a `Problem`. Cards, arrays and coffea all hand over their samples here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.checks import check_problem, tolerate
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.missing import FEWEST_REPEATS, SENTINELS, Fillers, finite_rows, holds
from ran_hep.problem.problem import Events, Family, Nuisance, Problem, Response
from ran_hep.problem.sums import measured_directions


@dataclass(frozen=True)
class Rows:
    """One level of one sample. A selected row with a value that is not finite is broken.

    `place` starts a message, and `locate` says in which file a row lies. `filled` marks, for each named
    column, the values that are made from a guessed filler. `culprit` names what breaks the
    most rows, for a card: there it can be the cut, which is no column.
    """

    place: str
    features: Array
    selected: Mask
    weights: Array
    locate: Callable[[int], str] | None = None
    names: Sequence[str] = ()
    filled: Sequence[Mask] = ()
    culprit: str = ""

    def encoded(self, encoding: Encoding) -> "Rows":
        """The rows with the features that methods take."""
        return replace(self, features=encoding(self.features), names=encoding.feature_names)

    def worst_column(self) -> str:
        """The name of the first column that breaks the most rows."""
        counts = (~np.isfinite(self.features[self.broken])).sum(0)
        if self.culprit or not counts.any():
            return self.culprit
        # A broken named column also breaks the projections of the particle sums, so it is blamed first.
        own = [
            count * (not name.startswith("particles "))
            for name, count in zip(self.names, counts, strict=True)
        ]
        return self.names[int(np.argmax(own))] if any(own) else "particles"

    @cached_property
    def broken(self) -> Mask:
        """The selected rows that hold NaN or infinity."""
        return self.selected & ~finite_rows(self.features)

    def tolerate(self, broken: Mask, selected: Mask, column: str = "") -> list[str]:
        """A warning for a few broken rows, and an error for many: of a file's selection, or of an array."""
        considered = int(selected.sum()) if self.locate else len(broken)
        return tolerate(broken, considered, self.place, self._locate, column or self.worst_column())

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

    def encoded(self, encodings: tuple[Encoding, Encoding]) -> "Paired":
        """Both levels with the features that methods take."""
        return Paired(self.gen.encoded(encodings[0]), self.reco.encoded(encodings[1]), self.has_gen)


@dataclass(frozen=True)
class Systematic:
    """A change of the detector level, of the whole simulation, or of some backgrounds' yields.

    `weights` are varied particle-level weights. A measured yield is divided by `data_scale`.
    """

    reco: Rows | None = None
    simulation: Paired | None = None
    scales: Mapping[str, float] = field(default_factory=dict)
    weights: Array | None = None
    data_scale: float = 1.0


def build_problem(
    simulation: Paired,
    data: Rows,
    *,
    backgrounds: Mapping[str, Rows],
    variations: Mapping[str, Systematic],
    nuisances: Mapping[str, tuple[Rows, float]],
    stress: Mapping[str, Array],
    names: tuple[Sequence[str], Sequence[str]],
    normalise: Literal["shape", "data"],
    periods: tuple[Mapping[int, float], Mapping[int, float]] = ({}, {}),
    notes: Sequence[str] = (),
    optional: tuple[Sequence[int], Sequence[int]] = ((), ()),
    fillers: Fillers = None,
    sums: bool = False,
    hidden: Mapping[str, Array] | None = None,
    families: Mapping[str, Family] | None = None,
) -> Problem:
    """Drop broken events, put zeros where a level has no values, and check the result.

    Each nuisance comes with the width of its prior. `optional` holds the columns of each level that an event
    may lack, marked by NaN or `fillers`. With `sums`, the particle sums follow the named columns.
    """
    notes = list(notes)
    encodings = _encodings(simulation, names, optional, fillers, sums)
    given = simulation.reco
    nominal_fillers = given.filler_notes("reco")
    simulation = simulation.encoded(encodings)

    def events(rows: Rows) -> Events:
        rows = rows.encoded(encodings[1])
        notes.extend(rows.tolerate(rows.broken, rows.selected) + rows.filler_notes("reco"))
        kept = rows.selected & ~rows.broken
        return Events(spill.take(rows.features, kept), spill.take(rows.weights, kept))

    def response(rows: Rows, of: Paired) -> Response:
        notes.extend(rows.tolerate(rows.broken & ~of.broken, rows.selected))
        notes.extend(nominal_fillers or rows.filler_notes("reco"))  # not again for each variation
        passes = rows.selected & ~rows.broken & ~of.broken
        return Response(spill.where(passes, rows.features, 0.0), passes, rows.weights)

    def posed(sample: Paired) -> Problem:
        gen = sample.gen
        column = sample.gen.worst_column() or sample.reco.worst_column()
        notes.extend(gen.tolerate(sample.broken, gen.selected | sample.reco.selected, column))
        notes.extend(gen.filler_notes("gen"))
        passes = gen.selected & ~sample.broken
        real = (sample.has_gen & finite_rows(gen.features)) | passes
        blanked = spill.where(real, gen.features, 0.0)
        reco = response(sample.reco, sample)
        samples = blanked, real, passes, gen.weights, reco, measured, subtracted
        return Problem(*samples, {}, normalise, gen.names, sample.reco.names, periods, encodings=encodings)

    measured = events(data)
    subtracted = {name: events(rows) for name, rows in backgrounds.items()}
    fitted = {
        name: Nuisance(response(rows.encoded(encodings[1]), simulation), prior)
        for name, (rows, prior) in nuisances.items()
    }
    nominal = replace(posed(simulation), nuisances=fitted)
    varied = {}
    for name, change in variations.items():
        other = change.simulation.encoded(encodings) if change.simulation else None
        problem = posed(other) if other else nominal
        reco = change.reco
        if reco and not other and reco.features is given.features and reco.selected is given.selected:
            # Only the weights change, so the features are shared.
            problem = problem.with_response(replace(problem.reco, weights=reco.weights))
        elif reco:
            problem = problem.with_response(response(reco.encoded(encodings[1]), other or simulation))
        problem = replace(
            problem,
            weights=problem.weights if change.weights is None else change.weights,
            data_scale=change.data_scale,
        )
        scaled = {k: replace(v, weights=v.weights * change.scales.get(k, 1.0)) for k, v in subtracted.items()}
        varied[name] = replace(problem, backgrounds=scaled) if change.scales else problem
    problem = replace(nominal, variations=varied, stress=stress, hidden=hidden or {}, families=families or {})
    check_problem(problem)
    return replace(problem, notes=list(dict.fromkeys(notes)))


def _encodings(
    simulation: Paired,
    names: tuple[Sequence[str], Sequence[str]],
    optional: tuple[Sequence[int], Sequence[int]],
    fillers: Fillers,
    sums: bool,
) -> tuple[Encoding, Encoding]:
    """Both levels' encodings, from the nominal simulation alone."""
    levels = simulation.gen, simulation.reco
    gen, reco = (
        Encoding.of(names[k], optional[k], x.features, x.selected, fillers) for k, x in enumerate(levels)
    )
    if not sums:
        return gen, reco
    first = gen.with_flags(levels[0].features)
    second = reco.with_flags(levels[1].features)
    both = levels[0].selected & levels[1].selected & finite_rows(first) & finite_rows(second)
    found = measured_directions(first, second, levels[0].weights, np.flatnonzero(both))
    gen, reco = (
        replace(each, centre=c, directions=d) for each, (c, d) in zip((gen, reco), found, strict=True)
    )
    return gen, reco
