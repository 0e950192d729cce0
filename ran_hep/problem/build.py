"""The one road to a `Problem`. Files, arrays and coffea all hand over their samples here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.checks import check_problem, tolerate
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.fillers import finite_rows, real_rows
from ran_hep.problem.problem import Events, Family, Nuisance, Problem, Response
from ran_hep.problem.sums import measured_directions


@dataclass(frozen=True)
class Rows:
    """One level of one sample. A selected row with a value that is not finite is broken.

    `place` starts a message, and `locate` says in which file a row lies.
    """

    place: str
    features: Array
    selected: Mask
    weights: Array
    locate: Callable[[int], str] | None = None
    names: Sequence[str] = ()

    def encoded(self, encoding: Encoding) -> "Rows":
        """The rows with the features that methods take."""
        return replace(self, features=encoding(self.features), names=encoding.feature_names)

    def worst_column(self) -> str:
        """The name of the first column that breaks the most rows."""
        counts = (~np.isfinite(self.features[self.broken])).sum(0)
        if not counts.any() or not self.names:
            return ""
        # The directions in the particle sums break with any named column.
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
        column = column or self.worst_column()
        if self.locate is None:
            return tolerate(broken, len(broken), self.place, column=column)
        return tolerate(broken, int(selected.sum()), self.place, self.locate(int(broken.argmax())), column)


@dataclass(frozen=True)
class Paired:
    """Simulated events at both levels. Without `has_gen`, fillers at particle level are searched for."""

    gen: Rows
    reco: Rows
    has_gen: Mask | None = None

    @cached_property
    def broken(self) -> Mask:
        """The events that are dropped, because either level is broken."""
        return self.gen.broken | self.reco.broken

    def encoded(self, encodings: tuple[Encoding, Encoding]) -> "Paired":
        """Both levels with the features that methods take."""
        gen, has_gen = self.gen, self.has_gen
        if has_gen is None:  # in the named columns alone: absence is no filler, and sums can take any value
            named = encodings[0].with_flags(gen.features)[:, : len(encodings[0].names)]
            has_gen = real_rows(named, gen.selected)
        return Paired(gen.encoded(encodings[0]), self.reco.encoded(encodings[1]), has_gen)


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
    sums: bool = False,
    hidden: Mapping[str, Array] | None = None,
    families: Mapping[str, Family] | None = None,
) -> Problem:
    """Drop broken events, blank what has no values, and check. A nuisance comes with its prior.

    `optional` holds the columns of each level that an event may lack. With `sums`, the particle sums
    follow the named columns in every sample.
    """
    notes = list(notes)
    encodings = _encodings(simulation, names, optional, sums)
    given = simulation.reco
    simulation = simulation.encoded(encodings)

    def events(rows: Rows) -> Events:
        rows = rows.encoded(encodings[1])
        notes.extend(rows.tolerate(rows.broken, rows.selected))
        kept = rows.selected & ~rows.broken
        return Events(spill.take(rows.features, kept), spill.take(rows.weights, kept))

    def response(rows: Rows, of: Paired) -> Response:
        notes.extend(rows.tolerate(rows.broken & ~of.broken, rows.selected))
        passes = rows.selected & ~rows.broken & ~of.broken
        return Response(spill.where(passes, rows.features, 0.0), passes, rows.weights)

    def posed(sample: Paired) -> Problem:
        gen = sample.gen
        column = sample.gen.worst_column() or sample.reco.worst_column()
        notes.extend(gen.tolerate(sample.broken, gen.selected | sample.reco.selected, column))
        passes = gen.selected & ~sample.broken
        real = (np.asarray(sample.has_gen) & finite_rows(gen.features)) | passes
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
        if (
            change.reco
            and change.reco.features is given.features
            and change.reco.selected is given.selected
            and not other
        ):
            problem = problem.with_response(
                replace(problem.reco, weights=change.reco.weights)
            )  # shares the features
        elif change.reco:
            problem = problem.with_response(response(change.reco.encoded(encodings[1]), other or simulation))
        problem = replace(
            problem,
            weights=problem.weights if change.weights is None else change.weights,
            data_scale=change.data_scale,
        )
        scaled = {k: replace(v, weights=v.weights * change.scales.get(k, 1.0)) for k, v in subtracted.items()}
        varied[name] = replace(problem, backgrounds=scaled) if change.scales else problem
    problem = replace(
        nominal, variations=varied, stress=stress, notes=notes, hidden=hidden or {}, families=families or {}
    )
    check_problem(problem)
    return problem


def _encodings(
    simulation: Paired,
    names: tuple[Sequence[str], Sequence[str]],
    optional: tuple[Sequence[int], Sequence[int]],
    sums: bool,
) -> tuple[Encoding, Encoding]:
    """Both levels' encodings, from the nominal simulation alone."""
    levels = simulation.gen, simulation.reco
    gen, reco = (Encoding.of(names[k], optional[k], x.features, x.selected) for k, x in enumerate(levels))
    if not sums:
        return gen, reco
    first, second = gen.with_flags(levels[0].features), reco.with_flags(levels[1].features)
    both = levels[0].selected & levels[1].selected & finite_rows(first) & finite_rows(second)
    found = measured_directions(first, second, levels[0].weights, np.flatnonzero(both))
    gen, reco = (
        replace(each, centre=c, directions=d) for each, (c, d) in zip((gen, reco), found, strict=True)
    )
    return gen, reco
