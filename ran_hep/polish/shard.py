"""What the polish needs from the events: sums, each made on one shard of them.

Every public method takes a few vectors and gives a few matrices, so a shard can live on another machine.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ran_hep.arrays import Array, Mask
from ran_hep.basis.values import Level, Values, from_log
from ran_hep.compute import array, tensor
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.subsampling import Thinning, thinned
from ran_hep.problem.problem import Events, Problem
from ran_hep.shards import added

_HEAVY_FACTOR = 10.0
_FEWEST_CHUNKS = 2
_MOST_CHUNKS = 64
_SHARDS = 128
_STATES_KEPT = 3


class Columns(Protocol):
    """Numbers for each event, (events, columns), that are given a slice at a time."""

    def __getitem__(self, rows: slice, /) -> Array: ...


def shard_rows(events: int) -> list[slice]:
    """How a sample is cut. That depends on its size alone, so that sums do not depend on the machines."""
    size = BLOCK * int(np.clip(events // (_SHARDS * BLOCK), _FEWEST_CHUNKS, _MOST_CHUNKS))
    return [slice(start, min(start + size, events)) for start in range(0, events, size)]


@dataclass(frozen=True)
class State:
    """A reweighting: an event's factor is `constant`·exp(θ·ψ), or 1 without θ.

    For each response, `yields` holds the sum of weights at detector level, and `sums` that of the units.
    `size` is the nominal sum of |weights|. The factors keep the sum of weights at particle level, `fiducial`.
    """

    coefficients: Array | None
    strengths: Array
    constant: float
    yields: Array
    sums: Array
    size: float
    fiducial: float


class _Table:
    """One level's units on the events of a shard. Unless told to `keep` them, it takes no memory."""

    def __init__(self, level: Level, features: Array, real: Mask, thinning: Thinning, keep: bool) -> None:
        self.level, self.features, self.real, self.thinning = level, features, real, thinning
        self.keep = keep
        self._kept = dict[int, Values]()

    @cached_property
    def least_chances(self) -> Array:
        return self.thinning.least_chances(self.features)

    def __getitem__(self, rows: slice | Array) -> Values:
        torch.set_num_threads(1)  # also in a worker's thread
        if not self.keep:
            return self.level(self.features[rows], self.real[rows])
        start = rows.start if isinstance(rows, slice) else rows[0] // BLOCK * BLOCK
        if start not in self._kept:
            chunk = slice(start, start + BLOCK)
            self._kept[start] = self.level(self.features[chunk], self.real[chunk])
        return self._kept[start] if isinstance(rows, slice) else self._kept[start].take(rows - start)

    def kept(self, rows: slice) -> Values | None:
        """The units of these rows, if they are at hand."""
        found = self._kept.get(rows.start)
        return found if found and len(found.layers[0]) == rows.stop - rows.start else None

    def batches(self, rows: Array) -> list[slice]:
        """Some ascending rows, in parts that can be looked up at once."""
        if not self.keep:
            return blocks(len(rows)) if len(rows) else []
        ends = [0, *(np.flatnonzero(np.diff(rows // BLOCK)) + 1), len(rows)]
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]

    def forget(self) -> None:
        self.keep = False
        self._kept = {}


def _summed(function: Callable[[slice], Sequence[Tensor]], parts: Sequence[slice]) -> list[Array]:
    return added([array(each) for each in function(part)] for part in parts)


class TargetShard:
    """Some events of the target, whose whole sum of weights is `yield_`. The simulation spans `reach`."""

    def __init__(
        self, first: int, events: Events, yield_: float, level: Level, thinning: Thinning, reach: Array
    ) -> None:
        self._first = first
        self._weights = events.weights
        self._yield = yield_
        self._reach = reach
        self._table = _Table(level, events.features, events.weights != 0, thinning, keep=False)
        self._device = level.centre.device

    def _beyond(self) -> Array:
        """Which events lie below and above the simulation's `reach`, (2·features, events)."""
        low, high = self._reach
        return np.hstack([self._table.features < low, self._table.features > high]).T

    def unreachable(self) -> list[Array]:
        """The share of the target beyond each end of each feature."""
        return [self._beyond() @ self._weights / self._yield]

    def _spreads(self, predicted: float, unreachable: Array) -> Array:
        """The root of the variance that each event adds to what the model predicts.

        Those beyond one end of a feature, which no factor can match, count as a single event, so that
        they cannot steer the fit.
        """
        shares = self._weights / self._yield
        beyond = np.zeros(len(self._weights))
        if unreachable.any():
            beyond = np.abs(self._beyond() * unreachable[:, None]).max(0)
        return np.asarray(np.sqrt(np.maximum(shares * (shares - predicted), 0) + np.abs(shares) * beyond))

    def means(self, predicted: float, unreachable: Array) -> list[Array]:
        """The shard's part of the means of the units, and the sum of its spreads."""
        shares = tensor(self._weights / self._yield, self._device)
        sums = _summed(lambda rows: [self._table[rows].summed(shares[rows])], blocks(len(shares)))
        return [*sums, self._spreads(predicted, unreachable).sum()]

    def covariance(self, predicted: float, unreachable: Array, rate: float) -> list[Array]:
        """Its part of their covariance that is counted, and not predicted."""
        spreads = self._spreads(predicted, unreachable)
        rows, counts = thinned(spreads, rate, self._table.least_chances, self._first)
        kept = tensor(spreads[rows] * np.sqrt(counts), self._device)
        parts = self._table.batches(rows)
        if not parts:
            return [np.zeros(())]
        return _summed(lambda part: [self._table[rows[part]].times(kept[part]).squared()], parts)

    def shifts(self, counts: Columns) -> list[Array]:
        """The change of the means, (units, columns), if the events count so many times."""
        extra = _own(counts, self._first, len(self._weights))
        shares = self._weights / self._yield

        def part(rows: slice) -> list[Tensor]:
            by = (tensor(extra(rows), self._device) - 1) * tensor(shares[rows, None], self._device)
            return [self._table[rows].summed(by)]

        return _summed(part, blocks(len(shares)))


def _own(columns: Columns, first: int, length: int) -> Callable[[slice], Array]:
    return lambda rows: columns[first + rows.start : first + min(rows.stop, length)]


class SimulationShard:
    """Some simulated events, as a problem of their own."""

    def __init__(
        self,
        first: int,
        problem: Problem,
        levels: tuple[Level | None, Level],
        thinnings: tuple[Thinning, Thinning],
        keep: bool,
    ) -> None:
        self._first = first
        self._problem = problem
        self._device = levels[1].centre.device
        self._chunks = blocks(len(problem.weights))
        self._gen = _Table(levels[0] or levels[1], problem.gen, problem.reweighted, thinnings[0], keep)
        self._responses = [
            _Table(levels[1], each.features, each.passes, thinnings[1], keep) for each in problem.responses
        ]
        self._logs: dict[bytes, Array] = {}

    def forget(self) -> None:
        """Free the memory that only saves time."""
        for table in self._gen, *self._responses:
            table.forget()
        self._logs = {}

    def kept(self, rows: slice) -> Values | None:
        """The generator's units on some rows of the whole sample, if they are at hand here."""
        return self._gen.kept(slice(rows.start - self._first, rows.stop - self._first))

    def _tensor(self, values: Array) -> Tensor:
        return tensor(values, self._device)

    def _raw(self, coefficients: Array | None) -> Array:
        """exp(θ·ψ) of every event."""
        if coefficients is None:
            return np.ones(len(self._problem.weights))
        key = hashlib.sha1(coefficients.tobytes()).digest()
        logs = self._logs.pop(key, None)
        if logs is None:
            theta = self._tensor(coefficients)
            logs = torch.cat([self._gen[rows] @ theta for rows in self._chunks]).cpu().numpy()
        self._logs = dict(list(self._logs.items())[1 - _STATES_KEPT :]) | {key: logs}
        return from_log(logs.astype(np.float64))

    def _factors(self, state: State) -> Array:
        return np.where(self._problem.reweighted, state.constant * self._raw(state.coefficients), 1.0)

    def _weights(self) -> Array:
        return np.stack([each.weights * each.passes for each in self._problem.responses])

    def _shares(self, state: State) -> Array:
        """Each event's share of the detector-level yield under each response, (responses, events)."""
        norm = self._problem.mixture(state.strengths) @ state.yields
        return np.asarray(self._weights() * (self._factors(state) / norm))

    def _mixed_shares(self, state: State) -> Array:
        return np.asarray(self._problem.mixture(state.strengths)[:, None] * self._shares(state))

    def _fiducial_shares(self, state: State) -> Array:
        return np.asarray(self._problem.weights * self._problem.gen_pass / state.fiducial)

    def _values(self, shares: Tensor, rows: slice | Array) -> Values:
        """The units of some events under each response, added with these `shares`."""
        return reduce(add, (x[rows].times(by) for x, by in zip(self._responses, shares, strict=True)))

    def sums(self, coefficients: Array | None) -> list[Array]:
        """Σw and Σw·g at particle level; then Σw·g, Σ|w|·g and Σw·g·φ under each response.

        The last axis of those three parts the events that the model moves from those that it cannot.
        """
        problem = self._problem
        raw = self._raw(coefficients)
        fiducial = problem.weights * problem.gen_pass
        weights = self._weights()[..., None] * np.c_[raw * problem.reweighted, ~problem.reweighted]
        weights = weights if weights[..., 1].any() else weights[..., :1]
        scale = np.abs(weights).max((0, 1)) + 1e-300  # for single precision
        by = self._tensor(weights / scale)

        def part(rows: slice) -> list[Tensor]:
            pairs = zip(self._responses, by, strict=True)
            return [torch.stack([table[rows].summed(own[rows]) for table, own in pairs])]

        (units,) = _summed(part, self._chunks)
        both = np.eye(2)[: len(scale)]
        sums = weights.sum(1), np.abs(weights[0]).sum(0), units * scale
        return [fiducial.sum(), fiducial @ raw, *(each @ both for each in sums)]

    def covariance(self, state: State, predicted: float, heavy: float | None, rate: float) -> list[Array]:
        """Its part of the residual's covariance. A share above `heavy` counts with a limited factor."""
        sizes = np.abs(self._shares(state)).max(0)
        rows, counts = thinned(sizes, rate, self._responses[0].least_chances, self._first)
        sizes = sizes[rows]
        own = 1.0
        if heavy is not None:
            limit = np.maximum(sizes * _HEAVY_FACTOR / self._factors(state)[rows], heavy)
            own = np.minimum(limit / sizes, 1.0)
        kept = self._tensor(
            self._mixed_shares(state)[:, rows] * np.sqrt((own**2 + predicted / sizes) * counts)
        )
        parts = self._responses[0].batches(rows)
        if not parts:
            return [np.zeros(())]
        return _summed(lambda part: [self._values(kept[:, part], rows[part]).squared()], parts)

    def _movable(self, state: State | None) -> Array:
        """The shares that move with θ: under each response, under all together, and at particle level."""
        if state is None:
            return np.zeros(())
        shares = self._mixed_shares(state) * self._problem.reweighted
        return np.vstack([shares, shares.sum(0), self._fiducial_shares(state) * self._factors(state)])

    def change(self, state: State, earlier: State) -> list[Array]:
        """The sums of |change| of those shares, of the largest such of each event, and of |share|."""
        now = self._movable(state)
        change = np.abs(now - self._movable(earlier))
        return [change.sum(), change.max(0).sum(), np.abs(now).sum()]

    def derivatives(self, state: State, earlier: State | None, rate: float) -> list[Array]:
        """Over the movable shares s, less the `earlier` ones: Σs, Σs·φ, Σs·φ·ψᵀ, and Σs·ψ at both levels."""
        change = self._movable(state) - self._movable(earlier)
        least = 0.0 if np.isinf(rate) else self._gen.least_chances
        rows, counts = thinned(np.abs(change).max(0), rate, least, self._first)
        kept = self._tensor(change[:, rows] * counts)

        def part(some: slice) -> list[Tensor]:
            gen = self._gen[rows[some]]
            terms = self._values(kept[:-2, some], rows[some])
            ones = torch.ones_like(kept[0, some])
            return [terms.summed(ones), terms.products(gen), gen.summed(kept[-2:, some].T.contiguous())]

        parts = self._gen.batches(rows)
        return [change[-2].sum(), *(_summed(part, parts) if parts else [np.zeros(())] * 3)]

    def nuisance_slopes(self, state: State, metric: Array) -> list[Array]:
        """Σ slope·slope and Σ slope·mean of single events, measured with `metric`·`metric`ᵀ."""
        shares = self._tensor(self._shares(state))
        root = self._tensor(metric)
        mixture = self._tensor(self._problem.mixture(state.strengths))

        def part(rows: slice) -> list[Tensor]:
            pairs = zip(self._responses, shares, strict=True)
            terms = torch.stack([((x[rows] @ root) * by[rows, None]).flatten() for x, by in pairs])
            changes = self._problem.nuisance_changes(terms)
            return [changes @ changes.T, changes @ (mixture @ terms)]

        return _summed(part, self._chunks)

    def slopes(self, state: State, changes: Columns) -> list[Array]:
        """Σs·φ·c and Σs·c for each column c of `changes`."""
        shares = self._mixed_shares(state)
        own = _own(changes, self._first, len(self._problem.weights))
        by = self._tensor(shares)

        def part(rows: slice) -> list[Tensor]:
            columns = self._tensor(own(rows))
            return [self._values(by[:, rows], rows).summed(columns), by[:, rows].sum(0) @ columns]

        return _summed(part, self._chunks)

    def shifts(self, state: State, counts: Columns, pull: Array) -> list[Array]:
        """The sums for `DetectorMeans.simulation_shifts`."""
        problem = self._problem
        along = self._tensor(pull)
        own = _own(counts, self._first, len(problem.weights))
        moves = self._tensor(problem.reweighted)
        shares = self._tensor(self._mixed_shares(state))
        norm = self._tensor(self._fiducial_shares(state) * (self._factors(state) - 1))
        detector = self._tensor(self._shares(state)[0]) * moves

        def part(rows: slice) -> list[Tensor]:
            terms = self._values(shares[:, rows], rows)
            gen = self._gen[rows]
            extra = self._tensor(own(rows)) - 1
            pulls = terms @ along
            pulled = extra * (pulls * moves[rows])[:, None]
            direct = terms.summed(extra * (1 + pulls)[:, None])
            moved = [direct, terms.summed(moves[rows]), norm[rows] @ extra]
            return [*moved, gen.summed(pulled), gen.summed(detector[rows]), pulled.sum(0)]

        return _summed(part, self._chunks)
