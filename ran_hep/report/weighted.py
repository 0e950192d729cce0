"""The weighted samples that a report compares, one quantity and one chunk of events at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.events.samples import Listed, QuantityValues, Samples
from ran_hep.large.chunks import chunks
from ran_hep.problem.groups import in_whole_events, picked
from ran_hep.problem.result import Result, strengths_of

MOST_SORTED = 1_000_000  # a sample with more events is never held or sorted whole
_DRAWN = 200_000
WeightedValues = tuple[Array, Array]


@dataclass(frozen=True)
class SamplePart:
    """The events that pass, each with the weight `scale * weights * factors`.

    Rows that agree in `groups` are one event.
    """

    columns: QuantityValues
    weights: Array
    passes: Mask | None = None
    factors: Array | None = None
    scale: float = 1.0
    groups: Array | None = None


@dataclass(frozen=True)
class WeightedSample:
    """A sample that may have several parts, such as the data and the backgrounds that are subtracted."""

    parts: Sequence[SamplePart]

    @classmethod
    def listed(cls, events: Listed) -> WeightedSample:
        """The events of a list."""
        return cls([SamplePart(events.columns, events.weights, groups=events.groups)])

    def __contains__(self, name: str) -> bool:
        return name in self.parts[0].columns

    @property
    def large(self) -> bool:
        """Whether the sample is too large to sort, so that `drawn` leaves events out."""
        return sum(len(each.weights) for each in self.parts) > MOST_SORTED

    def together(self, *names: str) -> Iterator[tuple[list[Array], Array]]:
        """The values of some quantities, NaN included, and the events' weights, chunk by chunk."""
        return ((columns, weights) for columns, weights, _ in self._chunks(names, whole_events=False))

    def _chunks(
        self, names: Sequence[str], *, whole_events: bool
    ) -> Iterator[tuple[list[Array], Array, Array | None]]:
        """Values, weights and groups. With `whole_events`, no event has rows in two chunks of a part."""
        for part in self.parts:
            groups = part.groups if whole_events else None
            for rows in chunks(len(part.weights)) if groups is None else in_whole_events(groups):
                weights = part.scale * np.asarray(part.weights[rows])
                if part.factors is not None:
                    weights = weights * part.factors[rows]
                kept = slice(None) if part.passes is None or part.passes[rows].all() else part.passes[rows]
                columns = [np.asarray(part.columns[name][rows])[kept] for name in names]
                yield columns, weights[kept], picked(picked(groups, rows), kept)

    def binned(self, cells: Callable[[list[Array]], Array], count: int, *names: str) -> Array:
        """The sum of weights in each cell and its variance, (2, count). Cell -1 is left out.

        `cells` numbers the values of the quantities. The rows of an event in one cell are added first.
        """
        sums = np.zeros((2, count + 1))
        for columns, weights, groups in self._chunks(names, whole_events=True):
            numbers = cells(columns).astype(np.int64) + 1
            sums[0] += np.bincount(numbers, weights, count + 1)
            shares = weights
            if groups is not None:
                pairs, place = np.unique(groups * (count + 1) + numbers, return_inverse=True)
                numbers, shares = pairs % (count + 1), np.bincount(place, weights)
            sums[1] += np.bincount(numbers, shares**2, count + 1)
        return sums[:, 1:]

    def of(self, name: str) -> Iterator[WeightedValues]:
        """The values and weights of the events that have a quantity, chunk by chunk."""
        for (values,), weights in self.together(name):
            known = np.isfinite(values)
            yield (values, weights) if known.all() else (values[known], weights[known])

    @cached_property
    def total(self) -> float:
        """The sum of weights."""
        return float(sum(weights.sum() for _, weights in self.together()))

    def ends(self, name: str) -> Array:
        """The least and the largest value of a quantity."""
        each = [(values.min(), values.max()) for values, _ in self.of(name) if len(values)]
        return np.array([np.min(each), np.max(each)])

    def drawn(self, name: str) -> WeightedValues:
        """The values and weights of all events that have a quantity; if `large`, of about 200,000 of them."""
        found = [(np.zeros(0), np.zeros(0))]
        chance = min(_DRAWN / max(sum(len(w) for _, w in self.of(name)), 1), 1) if self.large else 1
        rng = np.random.default_rng(0)
        for values, weights in self.of(name):
            count = len(values)
            rows = rng.integers(count, size=rng.binomial(count, chance)) if chance < 1 else slice(None)
            found.append((values[rows], weights[rows]))
        return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])


def at_particle_level(samples: Samples, factors: Array | None = None) -> WeightedSample:
    """The selected simulation, with these factors."""
    problem = samples.problem
    part = SamplePart(samples.gen, problem.weights, problem.gen_pass, factors, groups=problem.reco.groups)
    return WeightedSample([part])


def _at_detector_level(samples: Samples, result: Result | None = None) -> WeightedSample:
    """The simulation; with a result, reweighted and mixed with the responses of the fitted nuisances."""
    strengths = strengths_of(result.nuisances) if result else None
    parts = zip(samples.problem.mixture(strengths), samples.problem.responses, samples.reco, strict=True)
    factors = result.weights if result else None
    mixed = [
        SamplePart(columns, x.weights, x.passes, factors, share, x.groups)
        for share, x, columns in parts
        if share
    ]
    return WeightedSample(mixed)


def fitted_backgrounds(samples: Samples, result: Result) -> dict[str, WeightedSample]:
    """Each background, at the strengths of the fitted nuisance parameters."""
    strengths = strengths_of(result.nuisances)
    parts: dict[str, list[SamplePart]] = {name: [] for name in samples.backgrounds}
    pairs = zip(samples.problem.background_parts(strengths), samples.background_columns, strict=True)
    for (name, share, events), columns in pairs:
        parts[name].append(SamplePart(columns, events.weights, events.passes, None, share, events.groups))
    return {name: WeightedSample(each) for name, each in parts.items()}


def compared(samples: Samples, result: Result) -> dict[str, WeightedSample]:
    """The samples by the names of their histograms; `target` is the data less the backgrounds."""
    data = WeightedSample.listed(samples.data)
    others = [
        replace(x, scale=-x.scale)
        for each in fitted_backgrounds(samples, result).values()
        for x in each.parts
    ]
    return {
        "data": data,
        "simulation": _at_detector_level(samples),
        "reweighted": _at_detector_level(samples, result),
        "generation": at_particle_level(samples),
        "unfolded": at_particle_level(samples, result.weights),
        **({"truth": WeightedSample.listed(samples.truth)} if samples.truth else {}),
        "target": WeightedSample([*data.parts, *others]),
    }
