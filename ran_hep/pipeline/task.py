"""A problem together with all that is asked about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.training import Replicas
from ran_hep.errors import InputError
from ran_hep.unfolding import construct
from ran_hep.unfolding.problem import Problem


@dataclass(frozen=True)
class Task:
    """A problem, the names of its features, its variations, and warnings from earlier stages."""

    problem: Problem
    gen_names: list[str]
    reco_names: list[str]
    replicas: Replicas = field(default_factory=Replicas)
    variations: Mapping[str, Problem] = field(default_factory=dict)
    stress: Mapping[str, Array] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def check(self) -> None:
        """Refuse what no method can solve."""
        construct.check(self.problem, self.reco_names)
        for name, varied in self.variations.items():
            try:
                construct.check(varied, self.reco_names)
            except InputError as error:
                raise InputError(f"variation {name}: {error}") from None
        for name, factors in self.stress.items():
            used = factors[self.problem.reweighted]
            if len(bad := used[~(np.isfinite(used) & (used > 0))]):
                raise InputError(
                    f"stress {name}: it is {bad[0]:g} for an event, and {len(bad)} are not positive numbers. "
                    "Give a factor above zero, such as exp(0.01 * m)."
                )
