"""How well a prediction agrees with the result, in the bins of one observable or of several.

Every vector here holds the bins of all observables end to end, and last the sum of all selected events.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.problem.uncertainty import STAT_DATA, TOTAL, TRAINING
from ran_hep.report.covariances import EventSums
from ran_hep.report.predictions.hotelling import Chi2, hotelling

LEAST_EVENTS = 10  # effective ones in a bin; with fewer, its error is neither known nor Gaussian
_MOST_BINS = 1500
_Groups = list[Array]


@dataclass(frozen=True)
class Counted:
    """A prediction's sums of weights, and the sums of squared weights of the events that two bins share.

    It is normalised to a sum of weights `whole`, whose squares add up to `whole_squares`. `with_whole` is the
    covariance of each sum with that one.
    """

    sums: Array
    squares: sparse.csr_array
    whole: float
    whole_squares: float
    with_whole: Array

    def covariance(self, matrix: sparse.csr_array) -> Array:
        """The covariance of `matrix @ sums`, with the normalisation `whole` held fixed."""
        shares = matrix @ self.sums / self.whole
        shared = np.outer(matrix @ self.with_whole, shares)
        free = (matrix @ self.squares @ matrix.T).toarray()
        return np.asarray(free - shared - shared.T + self.whole_squares * np.outer(shares, shares))


@dataclass(frozen=True)
class Agreement:
    """The χ² test of a prediction against the result; with `shape`, after scaling it to the result's yield.

    `squares` has the result's sums of squared weights, which tell how many effective events a bin holds.
    """

    result: EventSums
    squares: Array
    prediction: Counted
    shape: bool

    def _content(self) -> Array:
        """The sums and the sums of squares of the result and the prediction, (bins, 2 sums, 2 samples)."""
        sums = [self.result.nominal, self.prediction.sums]
        return np.array([sums, [self.squares, self.prediction.squares.diagonal()]]).transpose(2, 0, 1)

    def _joined(self, bins: Array) -> tuple[_Groups, bool]:
        """Groups of neighbouring bins with enough events each, and whether enough lie outside all bins."""
        content = self._content()
        groups = list[Array]()
        start = 0

        def enough(part: Array) -> bool:
            above_rounding = part[0] > 1e-12 * content[-1, 0]
            return bool(np.all(above_rounding & (part[0] ** 2 >= (LEAST_EVENTS - 1e-6) * part[1])))

        for stop in range(1, len(bins) + 1):
            if enough(content[bins[start:stop]].sum(0)):
                groups.append(bins[start:stop])
                start = stop
        if groups:
            groups[-1] = np.append(groups[-1], bins[start:])
        return groups, enough(content[-1] - content[bins].sum(0))

    def _independent(self, observables: Sequence[tuple[_Groups, bool]]) -> Iterator[Array]:
        """The groups, less the last of each observable whose groups add up to a total already fixed."""
        total_is_known = self.shape
        for groups, outside in observables:
            yield from groups[:-1] if total_is_known and not outside else groups
            total_is_known |= bool(groups) and not outside

    def _test(self, groups: _Groups) -> Chi2:
        size = len(self.squares)
        columns = np.concatenate(groups)
        starts = np.cumsum([0, *map(len, groups)])
        matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(groups), size))
        own = matrix @ self.result.nominal
        scale = 1.0
        varied = matrix
        if self.shape:  # a change of the yield alone changes no shape
            scale = self.result.nominal[-1] / self.prediction.whole
            shares = sparse.csr_array(own[:, None] / self.result.nominal[-1])
            varied = sparse.csr_array(matrix - shares @ sparse.eye_array(1, size, k=size - 1))
        replicas = self.result.replicas()
        sources = {k: v for k, v in self.result.times(varied).each_source() if k in {*replicas, TOTAL}}
        return hotelling(
            own - scale * (matrix @ self.prediction.sums),
            sources[TOTAL] + scale**2 * self.prediction.covariance(matrix),
            {source: (sources[source], count) for source, count in replicas.items()},
        )

    def of(self, observables: Sequence[Array]) -> dict[str, Any]:
        """The summary's entry for the observables that have these bins.

        Neighbours are joined where events are few, and everywhere if the replicas are too few for all bins.
        """
        entry: dict[str, Any] = {"chi2": None, "ndf": 0, "p_value": None, "chi2_raw": None}
        entry |= {"normalised": "shape" if self.shape else "yield", "joined": None, "needs": {}}
        replicas = self.result.replicas()
        if STAT_DATA.name not in replicas:
            return entry | {"needs": {"bootstrap": _wanted(sum(map(len, observables)))}}
        joined = [self._joined(bins) for bins in observables]
        filled = np.asarray(self._content().any((1, 2)))
        if any(filled[group].sum() > 1 for groups, _ in joined for group in groups):
            entry["joined"] = "few events"
        most = max(len(groups) for groups, _ in joined)
        finest = len(list(self._independent(joined)))
        while all(groups for groups, _ in joined) and most:
            groups = list(self._independent([(_coarser(own, most), outside) for own, outside in joined]))
            if not groups or (most == 1 and entry["needs"]):
                break
            if len(groups) > _MOST_BINS:
                entry["joined"] = "many bins"
            elif (test := self._test(groups)).overloaded:
                entry["joined"] = "few replicas"
                for source in test.overloaded:
                    key = "ensemble" if source == TRAINING.name else "bootstrap"
                    entry["needs"][key] = max(_wanted(finest), 2 * replicas[source])
            else:
                found = {"chi2": test.chi2, "ndf": test.ndf, "p_value": test.p_value, "chi2_raw": test.raw}
                return entry | found if test.ndf else entry
            most = int(0.8 * most)
        return entry


def _coarser(groups: _Groups, most: int) -> _Groups:
    parts = np.array_split(np.arange(len(groups)), min(most, len(groups)))
    return [np.concatenate([groups[number] for number in part]) for part in parts]


def _wanted(bins: int) -> int:
    """A round number of replicas that is enough for so many bins, even if one source decides them all."""
    return 10 * math.ceil((bins + 2) / 5)
