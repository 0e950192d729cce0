"""The adversary of one fit, and the functions that it has added to the basis so far."""

from dataclasses import replace

import numpy as np

from ran_hep import constants
from ran_hep.adversary.boxes import hinted_pairs
from ran_hep.adversary.candidates import systems
from ran_hep.adversary.pool import Pool
from ran_hep.adversary.search import Finding, search, still_there
from ran_hep.adversary.twins import twin
from ran_hep.arrays import Array
from ran_hep.basis.derived import Derived
from ran_hep.basis.placement import Placement, narrow_windows
from ran_hep.compute import Purpose, stream
from ran_hep.polish.response import LinearResponse
from ran_hep.problem.problem import Problem


class Adversary:
    """It searches what each polish has left. Unless it `searches`, it only places the basis functions.

    A fit takes up a part of any difference, and what is left of a faint one is too little to be confirmed.
    So the adversary first searches the simulation as it came. The `placement` also gets windows and surfaces
    where the data only hint at a difference. Those add no more than room: their prior decides what they take.
    """

    def __init__(self, problem: Problem, factors: Array, *, searches: bool) -> None:
        self._problem = problem
        self._seeds = stream(0, Purpose.ROUNDS)
        self._before_fit: list[Finding] = []
        self.placement = Placement(narrow_windows(problem, factors))
        if len(problem.vectors[1]) <= constants.FEW_VECTORS:
            for each in systems(problem.vectors[1]):
                if each.kind in {"mass", "pT"}:
                    self._add(each)
        if not searches:
            return
        plain, seed = self._pool(np.ones(len(factors)), None)
        found = search(plain, problem.vectors[1], self.placement.derived[1], seed)
        if any(each.overall > constants.FAINT for each in found):
            self._before_fit = found  # the hidden units then get a wide prior, which gives room enough
            return
        width = problem.reco.features.shape[1]
        hints = hinted_pairs(plain, width) + hinted_pairs(self._pool(factors, None)[0], width)
        pairs = list(dict.fromkeys(pair for _, pair in sorted(hints, reverse=True)))
        self.placement = replace(self.placement, surfaces=pairs[: constants.SURFACES])
        self.adopt(found)

    def _pool(self, factors: Array, strengths: Array | None) -> tuple[Pool, int]:
        """The events, in halves that are drawn anew for each round, and that round's seed."""
        seed = int(self._seeds.integers(2**62))
        return Pool.of(self._problem, factors, strengths, self.placement.derived[1], seed), seed

    def findings(self, factors: Array, response: LinearResponse) -> list[Finding]:
        """What a polish has left."""
        pool, seed = self._pool(factors, response.strengths)
        kept, pool = still_there(pool, self._before_fit)
        self._before_fit = []
        known = self.placement.derived[1]
        return kept + search(pool, self._problem.vectors[1], known, seed, response.overdispersion)

    def adopt(self, findings: list[Finding]) -> None:
        """Add the features of some findings to the placement, each with its twin at particle level."""
        for each in findings:
            self._add(each.feature)

    def _add(self, feature: Derived) -> None:
        gen, reco = known = self.placement.derived
        self.placement = replace(
            self.placement, derived=((*gen, twin(self._problem, known, feature)), (*reco, feature))
        )
