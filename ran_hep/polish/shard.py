"""The sums over events that the polish needs, each made on one shard of a sample.

Every public method takes a few vectors and gives named sums, so a shard can live on another machine.
`sharded.ShardedMoments` puts the sums together. The notation is that of docs/polish.md: w is an event's
weight, g = exp(θ·ψ) its factor before normalisation, and s its share of the detector-level yield.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ran_hep import constants
from ran_hep.arrays import Array, Mask
from ran_hep.basis.design import Basis, DesignMatrix, from_log
from ran_hep.compute import tensor
from ran_hep.large.chunks import BLOCK, blocks
from ran_hep.polish.moments import Multipliers, State
from ran_hep.polish.subsampling import Subsampler, subsample
from ran_hep.problem.problem import Events, Problem
from ran_hep.shards import Totals, added

_SHARDS = 128  # a sample is cut into about so many, each of 2 to 64 blocks
_STATES_KEPT = 3  # the current point, a trial, and the origin of the Jacobian


def shard_rows(events: int) -> list[slice]:
    """The shards of a sample. They depend on its size alone, so that sums do not depend on the machines."""
    size = BLOCK * int(np.clip(events // (_SHARDS * BLOCK), 2, 64))
    return [slice(start, min(start + size, events)) for start in range(0, events, size)]


class _Evaluator:
    """One level's basis functions on the events of a shard, by block. With `keep`, they stay in memory."""

    def __init__(self, basis: Basis, features: Array, real: Mask, subsampler: Subsampler, keep: bool) -> None:
        self.basis = basis
        self.features = features
        self.real = real
        self.subsampler = subsampler
        self.kept: dict[int, DesignMatrix] | None = {} if keep else None

    def __getstate__(self) -> dict[str, Any]:
        """A shard moves between workers without its functions' values, which are far larger than it."""
        return vars(self) | {"kept": None if self.kept is None else {}}

    @cached_property
    def least_chances(self) -> Array:
        return self.subsampler.least_chances(self.features)

    def __getitem__(self, rows: slice | Array) -> DesignMatrix:
        """The functions on one block, or on some ascending rows within one of `batches`."""
        torch.set_num_threads(1)  # a Dask worker's thread starts with torch's default
        if self.kept is None:
            return self.basis(self.features[rows], self.real[rows])
        start = rows.start if isinstance(rows, slice) else rows[0] // BLOCK * BLOCK
        if start not in self.kept:
            block = slice(start, start + BLOCK)
            self.kept[start] = self.basis(self.features[block], self.real[block])
        return self.kept[start] if isinstance(rows, slice) else self.kept[start].take(rows - start)

    def batches(self, rows: Array) -> list[slice]:
        """Slices of some ascending rows that can each be evaluated at once."""
        if self.kept is None:
            return blocks(len(rows)) if len(rows) else []
        ends = [0, *(np.flatnonzero(np.diff(rows // BLOCK)) + 1), len(rows)]
        return [slice(start, stop) for start, stop in pairwise(ends) if stop > start]


def _summed(function: Callable[[slice], Totals], parts: Sequence[slice]) -> Totals:
    return sum(map(function, parts), Totals())


def _shifted(rows: slice, first: int) -> slice:
    return slice(rows.start + first, rows.stop + first)


class TargetShard:
    """The target's events from the row `first` on, with weights that are shares of the target's yield.

    `reach` holds the least and the largest value of each feature in the simulation, (2, features).
    """

    def __init__(
        self, first: int, events: Events, basis: Basis, subsampler: Subsampler, reach: Array
    ) -> None:
        self._first = first
        self._shares = events.weights
        self._reach = reach
        self._phi = _Evaluator(basis, events.features, events.weights != 0, subsampler, keep=False)
        self._device = basis.centre.device

    def _outside(self) -> Mask:
        """Which events lie below, then above, the simulation's range, (2·features, events)."""
        low, high = self._reach
        return np.hstack([self._phi.features < low, self._phi.features > high]).T

    def unreachable(self) -> Totals:
        """The share of the target beyond each end of each feature's simulated range."""
        return Totals(shares=self._outside() @ self._shares * constants.UNREACHABLE)

    def _spreads(self, light: float, unreachable: Array) -> Array:
        """The root of each event's counted variance in (8): what it adds to the predicted one."""
        shares = self._shares
        beyond = np.abs(self._outside() * unreachable[:, None]).max(0) if unreachable.any() else 0.0
        return np.asarray(np.sqrt(np.maximum(shares * (shares - light), 0) + np.abs(shares) * beyond))

    def moments(self, light: float, unreachable: Array) -> Totals:
        """Σs·φ of (2), and the sum of the events' spreads, which sets the rate of subsampling."""
        shares = tensor(self._shares, self._device)
        sums = _summed(lambda rows: Totals(phi=self._phi[rows].summed(shares[rows])), blocks(len(shares)))
        return sums + Totals(spreads=self._spreads(light, unreachable).sum())

    def covariance(self, light: float, unreachable: Array, rate: float) -> Totals:
        """The part of the target's covariance that is counted from its events, (8), from a subsample."""
        spreads = self._spreads(light, unreachable)
        rows, counts = subsample(spreads, rate, self._phi.least_chances, self._first)
        kept = tensor(spreads[rows] * np.sqrt(counts), self._device)
        return _summed(
            lambda part: Totals(squares=self._phi[rows[part]].times(kept[part]).squared()),
            self._phi.batches(rows),
        )

    def shifts(self, counts: Multipliers) -> Totals:
        """Σε·s·φ and Σε·s of (19), where ε = counts − 1."""

        def part(rows: slice) -> Totals:
            extra = tensor(counts[_shifted(rows, self._first)], self._device) - 1
            extra *= tensor(self._shares[rows, None], self._device)
            return Totals(phi=self._phi[rows].summed(extra), shares=extra.sum(0))

        return _summed(part, blocks(len(self._shares)))


class SimulationShard:
    """The simulated events from the row `first` on, as a problem of their own.

    `bases` and `subsamplers` are those of the particle level, then of the detector level.
    """

    def __init__(
        self,
        first: int,
        problem: Problem,
        bases: tuple[Basis, Basis],
        subsamplers: tuple[Subsampler, Subsampler],
        keep: bool,
    ) -> None:
        self._first = first
        self._problem = problem
        self._device = bases[1].centre.device
        self._blocks = blocks(len(problem.weights))
        self._psi = _Evaluator(bases[0], problem.gen, problem.reweighted, subsamplers[0], keep)
        self._phis = [
            _Evaluator(bases[1], x.features, x.passes, subsamplers[1], keep) for x in problem.responses
        ]
        self._logs: dict[bytes, Array] = {}

    def forget(self) -> None:
        """Free the memory that only saves time."""
        for each in self._psi, *self._phis:
            each.kept = None
        self._logs = {}

    def kept(self, rows: slice) -> DesignMatrix | None:
        """ψ on some rows of the whole sample, if they are a block that is in memory here."""
        found = (self._psi.kept or {}).get(rows.start - self._first)
        return found if found and len(found.layers[0]) == rows.stop - rows.start else None

    def _tensor(self, values: Array) -> Tensor:
        return tensor(values, self._device)

    def _raw(self, coefficients: Array | None) -> Array:
        """g of every event."""
        if coefficients is None:
            return np.ones(len(self._problem.weights))
        key = hashlib.sha1(coefficients.tobytes()).digest()
        logs = self._logs.pop(key, None)
        if logs is None:
            theta = self._tensor(coefficients)
            logs = torch.cat([self._psi[rows] @ theta for rows in self._blocks]).cpu().numpy()
        self._logs = dict(list(self._logs.items())[1 - _STATES_KEPT :]) | {key: logs}
        return from_log(logs.astype(np.float64))

    def _factors(self, state: State) -> Array:
        return np.where(self._problem.reweighted, state.constant * self._raw(state.coefficients), 1.0)

    def _weights(self) -> Array:
        return np.stack([each.weights * each.passes for each in self._problem.responses])

    def _shares(self, state: State) -> Array:
        """s under each response alone, (responses, events)."""
        norm = self._problem.mixture(state.strengths) @ state.sums["yields"]
        return np.asarray(self._weights() * (self._factors(state) / norm))

    def _mixed_shares(self, state: State) -> Array:
        """s under each response, times that response's part in the mixture, (responses, events)."""
        return np.asarray(self._problem.mixture(state.strengths)[:, None] * self._shares(state))

    def _fiducial_shares(self, state: State) -> Array:
        return np.asarray(self._problem.weights * self._problem.gen_pass / state.sums["fiducial"])

    def _terms(self, shares: Tensor, rows: slice | Array) -> DesignMatrix:
        """s·φ of some events, summed over the responses."""
        return added(phi[rows].times(own) for phi, own in zip(self._phis, shares, strict=True))

    def sums(self, coefficients: Array | None) -> Totals:
        """The sums for (1) and (2).

        `before` and `after` are Σw and Σw·g at particle level. At detector level, `yields` is Σw·g and `phi`
        is Σw·g·φ under each response, and `sizes` is the nominal Σ|w|·g. These three have a last axis of
        two: the sum over events whose factor the model sets, and that over fakes without a particle level.
        """
        problem = self._problem
        raw = self._raw(coefficients)
        fiducial = problem.weights * problem.gen_pass
        weights = self._weights()[..., None] * np.c_[raw * problem.reweighted, ~problem.reweighted]
        weights = weights if weights[..., 1].any() else weights[..., :1]
        scale = np.abs(weights).max((0, 1)) + 1e-300  # brings the weights into the range of single precision
        scaled = self._tensor(weights / scale)

        def part(rows: slice) -> Totals:
            pairs = zip(self._phis, scaled, strict=True)
            return Totals(phi=torch.stack([phi[rows].summed(own[rows]) for phi, own in pairs]))

        widen = np.eye(2)[: len(scale)]
        return Totals(
            before=fiducial.sum(),
            after=fiducial @ raw,
            yields=weights.sum(1) @ widen,
            sizes=np.abs(weights[0]).sum(0) @ widen,
            phi=_summed(part, self._blocks)["phi"] * scale @ widen,
        )

    def covariance(self, state: State, light: float, heavy: float | None, rate: float) -> Totals:
        """The simulation's own covariance plus the one that it predicts for the data, (8), subsampled."""
        sizes = np.abs(self._shares(state)).max(0)
        rows, counts = subsample(sizes, rate, self._phis[0].least_chances, self._first)
        sizes = sizes[rows]
        own = 1.0
        if heavy is not None:
            own = np.minimum(
                np.maximum(constants.HEAVY_FACTOR / self._factors(state)[rows], heavy / sizes), 1
            )
        kept = self._tensor(self._mixed_shares(state)[:, rows] * np.sqrt((own**2 + light / sizes) * counts))
        return _summed(
            lambda part: Totals(squares=self._terms(kept[:, part], rows[part]).squared()),
            self._phis[0].batches(rows),
        )

    def _movable(self, state: State) -> Array:
        """The shares that depend on θ, by row: under each response, under all together, at particle level."""
        shares = self._mixed_shares(state) * self._problem.reweighted
        return np.vstack([shares, shares.sum(0), self._fiducial_shares(state) * self._factors(state)])

    def change(self, state: State, earlier: State) -> Totals:
        """How much the shares have changed since an `earlier` state, which sets the rate of subsampling."""
        now = self._movable(state)
        change = np.abs(now - self._movable(earlier))
        return Totals(changed=change.sum(), sizes=change.max(0).sum(), whole=np.abs(now).sum())

    def derivatives(self, state: State, earlier: State | None, rate: float) -> Totals:
        """The sums for (6) over the events that can move, or their change since an `earlier` state.

        They are Σs, Σs·φ, Σs·φ·ψᵀ, and as two columns Σs·ψ and the mean of ψ at particle level.
        """
        change = self._movable(state) - (self._movable(earlier) if earlier else 0)
        least = 0.0 if np.isinf(rate) else self._psi.least_chances
        rows, counts = subsample(np.abs(change).max(0), rate, least, self._first)
        kept = self._tensor(change[:, rows] * counts)

        def part(some: slice) -> Totals:
            psi = self._psi[rows[some]]
            terms = self._terms(kept[:-2, some], rows[some])
            return Totals(
                phi=terms.summed(torch.ones_like(kept[0, some])),
                phi_psi=terms.products(psi),
                psi=psi.summed(kept[-2:, some].T.contiguous()),
            )

        return _summed(part, self._psi.batches(rows)) + Totals(shares=change[-2].sum())

    def nuisance_noise(self, state: State, root: Array) -> Totals:
        """ΣdᵀM·d and ΣdᵀM·s·φ of (15), where d is one event's term of ∂μ/∂ν and M = `root`·`root`ᵀ."""
        shares = self._tensor(self._shares(state))
        metric = self._tensor(root)
        mixture = self._tensor(self._problem.mixture(state.strengths))

        def part(rows: slice) -> Totals:
            pairs = zip(self._phis, shares, strict=True)
            terms = torch.stack([((phi[rows] @ metric) * own[rows, None]).flatten() for phi, own in pairs])
            changes = self._problem.nuisance_changes(terms)
            return Totals(slope=changes @ changes.T, cross=changes @ (mixture @ terms))

        return _summed(part, self._blocks)

    def slopes(self, state: State, changes: Multipliers) -> Totals:
        """Σs·φ·u and Σs·u for each column u of `changes`."""
        shares = self._tensor(self._mixed_shares(state))

        def part(rows: slice) -> Totals:
            columns = self._tensor(changes[_shifted(rows, self._first)])
            terms = self._terms(shares[:, rows], rows)
            return Totals(phi=terms.summed(columns), shares=shares[:, rows].sum(0) @ columns)

        return _summed(part, self._blocks)

    def shifts(self, state: State, counts: Multipliers, pull: Array) -> Totals:
        """The sums for (19), where ε = counts − 1 and p = s·φ·λ is an event's pull on the fit."""
        along = self._tensor(pull)
        effect = self._problem.design_effect
        movable = self._tensor(self._problem.reweighted)
        shares = self._tensor(self._mixed_shares(state))
        excess = self._tensor(self._fiducial_shares(state) * (self._factors(state) - 1))
        nominal = self._tensor(self._shares(state)[0]) * movable

        def part(rows: slice) -> Totals:
            terms = self._terms(shares[:, rows], rows)
            psi = self._psi[rows]
            extra = self._tensor(counts[_shifted(rows, self._first)]) - 1
            pulls = terms @ along
            pulled = extra * (pulls * movable[rows])[:, None]
            return Totals(
                phi=terms.summed(extra * (1 + effect * pulls)[:, None]),  # Σε·(1 + d·p)·s·φ
                shares=shares[:, rows].sum(0) @ extra,  # Σε·s
                log_constant=-(excess[rows] @ extra),  # the change of the normalisation
                movable_phi=terms.summed(
                    movable[rows]
                ),  # Σs·φ, and all that follow, over events that can move
                movable_shares=shares[:, rows].sum(0) @ movable[rows],  # Σs
                movable_psi=psi.summed(nominal[rows]),  # Σs·ψ
                pulled_psi=psi.summed(pulled),  # Σε·p·ψ
                pulled=pulled.sum(0),  # Σε·p
            )

        return _summed(part, self._blocks)
