"""The weighted samples that a report compares, one quantity and one chunk of events at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.events.samples import Columns, Listed, Samples
from ran_hep.large.chunks import chunks
from ran_hep.problem.result import Result

MOST_SORTED = 1_000_000  # a sample with more events is never held or sorted whole
_DRAWN = 200_000
Chunk = tuple[Array, Array]


@dataclass(frozen=True)
class Part:
    """The events that pass, each with the weight `scale * weights * factors`."""

    columns: Columns
    weights: Array
    passes: Mask | None = None
    factors: Array | None = None
    scale: float = 1.0

    def chunk(self, column: Array, rows: Array | slice, *, known: bool = True) -> Chunk:
        """The values and weights in some rows; with `known`, only where there is a value."""
        values = np.asarray(column[rows])
        weights = self.scale * np.asarray(self.weights[rows])
        if self.factors is not None:
            weights = weights * self.factors[rows]
        keep = np.isfinite(values) if known else np.ones(len(values), dtype=bool)
        if self.passes is not None:
            keep &= self.passes[rows]
        return (values, weights) if keep.all() else (values[keep], weights[keep])


@dataclass(frozen=True)
class Sample:
    """Parts end to end."""

    parts: Sequence[Part]

    @classmethod
    def listed(cls, events: Listed) -> Sample:
        """The events of a list."""
        return cls([Part(events.columns, events.weights)])

    def __contains__(self, name: str) -> bool:
        return name in self.parts[0].columns

    @property
    def rows(self) -> int:
        """The number of events, selected or not."""
        return sum(len(each.weights) for each in self.parts)

    @property
    def large(self) -> bool:
        """Whether `drawn` leaves events out."""
        return self.rows > MOST_SORTED

    def of(self, name: str | None, *, known: bool = True) -> Iterator[Chunk]:
        """A quantity's values with their weights, chunk by chunk. Without a name, the weights alone count."""
        for part in self.parts:
            column = part.weights if name is None else part.columns[name]
            yield from (part.chunk(column, rows, known=known) for rows in chunks(len(column)))

    def together(self, *names: str) -> Iterator[tuple[list[Array], Array]]:
        """The values of several quantities, known or not, with their weights, chunk by chunk."""
        for each in zip(*(self.of(name, known=False) for name in names), strict=True):
            yield [values for values, _ in each], each[0][1]

    @cached_property
    def total(self) -> float:
        """The sum of weights."""
        return float(sum(weights.sum() for _, weights in self.of(None, known=False)))

    def effective_size(self, name: str) -> float:
        """Kish's effective number of the events that have a quantity."""
        total, squares = sum((np.array([w.sum(), w @ w]) for _, w in self.of(name)), np.zeros(2))
        return float(total**2 / squares) if squares else 0.0

    def ends(self, name: str) -> Array:
        """The least and the largest value of a quantity."""
        each = [(values.min(), values.max()) for values, _ in self.of(name) if len(values)]
        return np.array([np.min(each), np.max(each)])

    def drawn(self, name: str) -> Chunk:
        """The values and weights of all events that have a quantity; in a large sample, of a random few."""
        found = [(np.zeros(0), np.zeros(0))]
        chance = min(_DRAWN / max(sum(len(w) for _, w in self.of(name)), 1), 1) if self.large else 1
        rng = np.random.default_rng(0)
        for values, weights in self.of(name):
            rows = (
                rng.integers(len(values), size=rng.binomial(len(values), chance))
                if chance < 1
                else slice(None)
            )
            found.append((values[rows], weights[rows]))
        return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])


def at_particle_level(samples: Samples, factors: Array | None = None) -> Sample:
    """The selected simulation, with these factors."""
    return Sample([Part(samples.gen, samples.problem.weights, samples.problem.gen_pass, factors)])


def _at_detector_level(samples: Samples, result: Result | None = None) -> Sample:
    strengths = np.array([each.value for each in result.nuisances.values()]) if result else None
    parts = zip(samples.problem.mixture(strengths), samples.problem.responses, samples.reco, strict=True)
    factors = result.weights if result else None
    return Sample(
        [Part(columns, own.weights, own.passes, factors, share) for share, own, columns in parts if share]
    )


def compared(samples: Samples, result: Result) -> dict[str, Sample]:
    """The samples by the names of their histograms; `target` is the data less the backgrounds."""
    data = Sample.listed(samples.data)
    others = [replace(Sample.listed(each).parts[0], scale=-1.0) for each in samples.backgrounds.values()]
    return {
        "data": data,
        "simulation": _at_detector_level(samples),
        "reweighted": _at_detector_level(samples, result),
        "generation": at_particle_level(samples),
        "unfolded": at_particle_level(samples, result.weights),
        **({"truth": Sample.listed(samples.truth)} if samples.truth else {}),
        "target": Sample([*data.parts, *others]),
    }
