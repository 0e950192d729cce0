"""The weighted events that a report describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.groups import picked
from ran_hep.problem.problem import Problem

QuantityValues = Mapping[str, Array]


@dataclass(frozen=True)
class Listed:
    """Events with their weights and their quantities by name. NaN is no value.

    Rows that agree in `groups` are one event.
    """

    columns: QuantityValues
    weights: Array
    groups: Array | None = None

    def where(self, keep: Mask) -> Listed:
        """The events that `keep` marks."""
        return Listed(
            {name: spill.take(values, keep) for name, values in self.columns.items()},
            spill.take(self.weights, keep),
            picked(self.groups, keep),
        )


@dataclass(frozen=True)
class Predicted:
    """A prediction's selected events, and any warnings about them.

    If it has a yield of its own, `generated` holds the sums of the weights and of their squares before
    any selection or skim.
    """

    events: Listed
    generated: tuple[float, float] | None
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Samples:
    """All that a card's files hold. A method is given `problem` alone: never truth or a prediction.

    `gen` and `reco` have a row for every simulated event; `reco` has an entry for each of the problem's
    responses. `truth_notes` are warnings about truth and predictions, which do not affect the verdict.
    `moved` has the quantities of the versions of backgrounds that follow them in `Problem.background_parts`.
    """

    problem: Problem
    gen: QuantityValues
    reco: Sequence[QuantityValues]
    data: Listed
    backgrounds: Mapping[str, Listed]
    truth: Listed | None
    cut_flow: dict[str, dict[str, int]]
    truth_notes: list[str]
    predictions: Mapping[str, Predicted]
    moved: Sequence[QuantityValues] = ()

    @property
    def background_columns(self) -> list[QuantityValues]:
        """The quantities of each of the problem's `background_parts`."""
        return [*(each.columns for each in self.backgrounds.values()), *self.moved]
