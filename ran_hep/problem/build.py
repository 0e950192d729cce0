"""The one road to a `Problem`. Files, arrays and coffea all hand over their samples here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.problem.checks import check_problem, finite_rows, real_rows, tolerate
from ran_hep.problem.problem import Events, Nuisance, Problem, Response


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

    @cached_property
    def broken(self) -> Mask:
        """The selected rows that hold NaN or infinity."""
        return self.selected & ~finite_rows(self.features)

    def tolerate(self, broken: Mask, selected: Mask) -> list[str]:
        """A warning for a few broken rows, and an error for many: of a file's selection, or of an array."""
        if self.locate is None:
            return tolerate(broken, len(broken), self.place)
        return tolerate(broken, int(selected.sum()), self.place, self.locate(int(broken.argmax())))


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


@dataclass(frozen=True)
class Systematic:
    """A change of the detector level, of the whole simulation, or of some backgrounds' yields."""

    reco: Rows | None = None
    simulation: Paired | None = None
    scales: Mapping[str, float] = field(default_factory=dict)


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
) -> Problem:
    """Drop broken events, blank what has no values, and check. A nuisance comes with its prior."""
    notes = list(notes)

    def events(rows: Rows) -> Events:
        notes.extend(rows.tolerate(rows.broken, rows.selected))
        kept = rows.selected & ~rows.broken
        return Events(rows.features[kept], rows.weights[kept])

    def response(rows: Rows, of: Paired) -> Response:
        notes.extend(rows.tolerate(rows.broken & ~of.broken, rows.selected))
        passes = rows.selected & ~rows.broken & ~of.broken
        return Response(np.where(passes[:, None], rows.features, 0.0), passes, rows.weights)

    def posed(sample: Paired) -> Problem:
        gen = sample.gen
        notes.extend(gen.tolerate(sample.broken, gen.selected | sample.reco.selected))
        passes = gen.selected & ~sample.broken
        real = real_rows(gen.features, passes) if sample.has_gen is None else sample.has_gen
        real = (real & finite_rows(gen.features)) | passes
        blanked, reco = np.where(real[:, None], gen.features, 0.0), response(sample.reco, sample)
        return Problem(
            blanked, real, passes, gen.weights, reco, measured, subtracted, {}, normalise, *names, periods
        )

    measured, subtracted = events(data), {name: events(rows) for name, rows in backgrounds.items()}
    fitted = {name: Nuisance(response(rows, simulation), prior) for name, (rows, prior) in nuisances.items()}
    nominal, varied = replace(posed(simulation), nuisances=fitted), {}
    for name, change in variations.items():
        problem = posed(change.simulation) if change.simulation else nominal
        if change.reco:
            problem = problem.with_response(response(change.reco, change.simulation or simulation))
        scaled = {k: replace(v, weights=v.weights * change.scales.get(k, 1.0)) for k, v in subtracted.items()}
        varied[name] = replace(problem, backgrounds=scaled) if change.scales else problem
    problem = replace(nominal, variations=varied, stress=stress, notes=notes)
    check_problem(problem)
    return problem
