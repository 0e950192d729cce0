"""The weighted events that a report describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ran_hep import spill
from ran_hep.arrays import Array, Mask
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Result

Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Listed:
    """Events with their weights and their quantities by name. NaN is no value."""

    columns: Columns
    weights: Array

    def where(self, keep: Mask) -> Listed:
        """Some of the events."""
        return Listed(
            {name: spill.take(values, keep) for name, values in self.columns.items()},
            spill.take(self.weights, keep),
        )

    def of(self, name: str) -> tuple[Array, Array]:
        """The values and weights of the events that have a quantity."""
        known = np.isfinite(self.columns[name])
        return spill.take(self.columns[name], known), spill.take(self.weights, known)

    @classmethod
    def join(cls, parts: Sequence[Listed]) -> Listed:
        """Samples end to end."""
        columns = {
            name: spill.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns
        }
        return cls(columns, spill.concatenate([part.weights for part in parts]))


@dataclass(frozen=True)
class Samples:
    """All that a card's files hold. A method is given `problem` alone, and so never sees truth.

    `gen` and `reco` have a row for every simulated event; `reco` once for each of the responses.
    """

    problem: Problem
    gen: Columns
    reco: Sequence[Columns]
    data: Listed
    backgrounds: Mapping[str, Listed]
    truth: Listed | None
    cut_flow: dict[str, dict[str, int]]
    truth_notes: list[str]

    def particle(self, factors: Array | float = 1.0) -> Listed:
        """The selected particle level."""
        return Listed(self.gen, self.problem.weights * factors).where(self.problem.gen_pass)

    def detector(self, result: Result | None = None) -> Listed:
        """The selected detector level; with a result, reweighted and at the fitted nuisance strengths."""
        strengths = np.array([each.value for each in result.nuisances.values()]) if result else None
        factors = result.weights if result else 1.0
        parts = zip(self.problem.mixture(strengths), self.problem.responses, self.reco, strict=True)
        return Listed.join(
            [
                Listed(columns, share * own.weights * factors).where(own.passes)
                for share, own, columns in parts
                if share
            ]
        )

    def target(self) -> Listed:
        """The data less the backgrounds."""
        return Listed.join(
            [self.data, *(Listed(each.columns, -each.weights) for each in self.backgrounds.values())]
        )
