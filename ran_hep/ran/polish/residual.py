"""Detector-level means of fixed units over all events, with their derivatives and covariance.

With φ(x) the detector-level units, the residual is r = mean φ over the target less mean φ over the
reweighted simulation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import Sampler, Units, array, products, stream, tensor, total
from ran_hep.ran.game import Inputs
from ran_hep.ran.polish.table import Table, Values
from ran_hep.ran.polish.thinning import Thinned

_HEAVY_SHARE = 0.3  # of the yield, times √n
_HEAVY_FACTOR = 10.0
_CENTRE_EVENTS, _FOR_COVARIANCE = 16_384, 80_000
_PREDICTED = 0.85  # the rest is counted, for data that lie where no simulated event does


@dataclass(frozen=True)
class State:
    """A reweighting: its factors in shape normalisation, and the nuisance strengths."""

    factors: Array
    strengths: Array


def _out_of_reach(problem: Problem, shares: Array) -> Array:
    """A further variance for target events beyond all simulated ones, which no factor can match.

    Those beyond one end of a feature count as a single event, so that they cannot steer the fit.
    """
    variances, simulated = np.zeros(len(shares)), problem.reco.selected_weights != 0
    for own, values in zip(problem.reco.features.T, problem.target.features.T, strict=True):
        for beyond in values < own[simulated].min(), values > own[simulated].max():
            variances[beyond] = np.maximum(variances[beyond], np.abs(shares[beyond] * shares[beyond].sum()))
    return variances


class DetectorMeans:
    """The residual of one problem in one set of detector-level units."""

    def __init__(self, problem: Problem, inputs: Inputs, units: Units) -> None:
        self.problem = replace(problem, normalise="shape")
        self.inputs, self.units, self.device = inputs, units, inputs.gen.device
        weights = problem.target.weights
        self.target_shares = tensor(weights / weights.sum(), self.device)
        some, own = inputs.target, self.target_shares
        if len(weights) > 2 * _CENTRE_EVENTS and weights.min() >= 0:  # `remainder` makes up for the draw
            some = some[Sampler(weights).draw(_CENTRE_EVENTS, stream(0))]
            own = own.new_full([len(some)], 1 / len(some))
        (mean,) = total(lambda rows: [own[rows] @ units(some[rows])], len(own))
        self.centre = tensor(mean, self.device)
        self._first: tuple[Tensor, list[Array]] | None = None
        self._target = Table(units, inputs.target, self.centre, keep=False)
        self._responses = [
            Table(units, each, self.centre, keep=number == 0) for number, each in enumerate(inputs.responses)
        ]

        # Each data event's share is at least this. That much of their variance follows from the model.
        shares = weights / weights.sum()
        self._predicted = _PREDICTED * float(np.quantile(shares[shares > 0], 0.05))
        counted = np.maximum(shares * (shares - self._predicted), 0) + _out_of_reach(problem, shares)
        observed = tensor(np.sqrt(counted), self.device)

        (self.remainder,) = total(lambda rows: [self.target_shares[rows] @ self._target[rows]], len(weights))
        thin = Thinned.of(
            observed, self._target.positions, _FOR_COVARIANCE / (3 if weights.min() >= 0 else 1)
        )
        spreads = thin.kept(observed) * thin.counts.sqrt()
        (self._observed,) = total(
            lambda part: [self._target.values(thin(part)).times(spreads[part]).squared()], len(spreads)
        )

    def forget(self) -> None:
        """Free the memory that only saves time."""
        for each in self._responses:
            each.forget()

    def state(self, raw: Array, strengths: Array | None = None) -> State:
        """The state for a model's output on every event."""
        if strengths is None:
            strengths = np.zeros(len(self.problem.nuisances))
        return State(self.problem.normalised(raw)[0], strengths)

    def _shares(self, state: State) -> Tensor:
        """Each event's share of the detector-level yield under each response, (responses, events)."""
        norm = (self.problem.detector_weights(state.strengths) * state.factors).sum()
        weights = np.stack([each.selected_weights for each in self.problem.responses])
        return tensor(weights * (state.factors / norm), self.device)

    def _terms(self, shares: Tensor, rows: slice) -> list[Tensor]:
        return [each[rows] * share[rows, None] for each, share in zip(self._responses, shares, strict=True)]

    def _mixed(self, terms: list[Tensor], state: State) -> Tensor:
        mixed = terms[0]
        for strength, change in zip(state.strengths, self._changes(terms), strict=True):
            mixed = mixed + float(strength) * change
        return mixed

    def _changes(self, terms: Sequence[Tensor]) -> list[Tensor]:
        """What each nuisance parameter adds at strength 1, given the terms of each response."""
        origin = terms[-1 if self.problem.origin else 0]
        return [varied - origin for varied in terms[1 : 1 + len(self.problem.nuisances)]]

    def _mixing(self, state: State) -> Tensor:
        return tensor(self.problem.mixture(state.strengths)[:, None], self.device)

    def _values(self, shares: Tensor, rows: slice | Tensor) -> Values:
        """The units of some events under each response, added with these `shares`."""
        return reduce(add, (x.values(rows).times(by) for x, by in zip(self._responses, shares, strict=True)))

    def _over_simulation(
        self, state: State, function: Callable[[Tensor, slice], Sequence[Tensor]]
    ) -> list[Array]:
        shares = self._shares(state)
        return total(
            lambda rows: function(self._mixed(self._terms(shares, rows), state), rows),
            len(state.factors),
        )

    def covariance(self, state: State, *, capped: bool = False) -> Array:
        """The covariance of the residual, from the finite size of all samples.

        The data's part is mostly the one that the reweighted simulation predicts, as in Pearson's χ²:
        counting the data would take a tail that happens to be empty for a precise one.

        An event's own variance grows with its factor, so however heavy it is, it adds at most 1 to the
        χ², and a lone one could take the whole yield. `capped` limits the factors in that variance.
        """
        shares = self._shares(state)
        sizes = shares.abs().amax(0)
        own = torch.ones_like(sizes)
        if capped:
            limit = (sizes * tensor(_HEAVY_FACTOR / state.factors, self.device)).clamp(
                min=_HEAVY_SHARE / math.sqrt(self.problem.size)
            )
            own = (limit / sizes).clamp(max=1.0)
        predicted = self._predicted / float(shares[0].abs().sum() / shares[0].sum())
        scales = (own.square() + predicted / sizes.clamp(min=1e-20)).sqrt()

        thin = Thinned.of(sizes, self._responses[0].positions, _FOR_COVARIANCE)
        kept = thin.kept(self._mixing(state) * shares * scales) * thin.counts.sqrt()
        (sums,) = total(lambda part: [self._values(kept[:, part], thin(part)).squared()], len(thin.counts))
        return np.asarray(sums + self._observed)

    def residual(self, state: State) -> Array:
        """The target's means less the reweighted simulation's."""
        shares = self._shares(state)

        def part(rows: slice) -> list[Tensor]:
            sums = [share[rows] @ each[rows] for each, share in zip(self._responses, shares, strict=True)]
            return [self._mixed(sums, state)]

        return np.asarray(self.remainder - total(part, len(state.factors))[0])

    def _fiducial_shares(self, state: State) -> Array:
        fiducial = self.problem.weights * self.problem.gen_pass * state.factors
        return np.asarray(fiducial / fiducial.sum())

    def jacobian(self, state: State, gen_units: Table) -> Array:
        """The derivative of the simulation's means by the coefficient of each unit.

        The first call sums over all events. Later ones add what has changed since, from fewer.
        """
        detector = self.problem.detector_weights(state.strengths) * state.factors
        detector = detector / detector.sum() * self.problem.reweighted
        movable = self._mixing(state) * self._shares(state) * tensor(self.problem.reweighted, self.device)
        now = torch.cat([movable, tensor(np.stack([detector, self._fiducial_shares(state)]), self.device)])
        change = now - self._first[0] if self._first else now
        # Each kept event then stands for a change of at most its own share, which adds little noise.
        wanted = (
            1.2 * len(detector) * float(change.abs().sum() / now.abs().sum()) if self._first else math.inf
        )
        thin = Thinned.of(change.abs().amax(0), gen_units.positions, max(wanted, _FOR_COVARIANCE / 3))
        kept = thin.kept(change) * thin.counts

        def part(chunk: slice) -> list[Tensor]:
            gen, terms = gen_units.values(thin(chunk)), self._values(kept[:-2, chunk], thin(chunk))
            return [terms.dense.sum(0), terms.products(gen), kept[-2:, chunk] @ gen.dense]

        sums = total(part, len(thin.counts))
        if self._first:
            sums = [first + since for first, since in zip(self._first[1], sums, strict=True)]
        self._first = self._first if thin.rows is not None else (now, sums)
        moving, product, (on_detector, on_fiducial) = sums
        mean = moving if self.problem.has_gen.all() else self.remainder - self.residual(state)
        # The last term comes from the normalisation, and vanishes unless some fakes cannot move.
        unmoved = np.outer(moving - mean * detector.sum(), on_fiducial)
        return np.asarray(product - np.outer(mean, on_detector) - unmoved)

    def nuisance_slopes(self, state: State, metric: Array) -> tuple[Array, Array, Array]:
        """How the means move with each strength, (units, nuisances), and the noise in that.

        Measured with `metric`·`metric`ᵀ, the two other results are what the simulation's finite size
        adds, on average, to slope·slope and to slope·mean.
        """
        shares, root = self._shares(state), tensor(metric, self.device)

        def part(rows: slice) -> list[Tensor]:
            terms = self._terms(shares, rows)
            changes = torch.stack(self._changes(terms))
            mixed = self._mixed(terms, state)
            measured = (changes @ root).flatten(1)
            noise = measured @ measured.T, measured @ (mixed @ root).flatten()
            return [changes.sum(1).T, mixed.sum(0), *noise]

        slopes, mean, slope_noise, cross_noise = total(part, len(state.factors))
        yields = array(torch.stack(self._changes(list(shares)))).sum(1)
        return slopes - np.outer(mean, yields), slope_noise, cross_noise

    def slopes(self, state: State, changes: Array) -> Array:
        """How the simulation's means move, (units, changes), if the log weights change by each column."""

        def part(terms: Tensor, rows: slice) -> list[Tensor]:
            return [products(terms, tensor(changes[rows], self.device)), terms.sum(0)]

        moved, mean = self._over_simulation(state, part)
        weights = self.problem.detector_weights(state.strengths) * state.factors
        return np.asarray(moved - np.outer(mean, weights @ changes / weights.sum()))

    def target_shifts(self, counts: Array) -> Array:
        """The change of the residual, (units, replicas), if target events count so many times."""

        def part(rows: slice) -> list[Tensor]:
            extra = (tensor(counts[rows], self.device) - 1) * self.target_shares[rows, None]
            return [products(self._target[rows], extra)]

        return total(part, len(counts))[0]

    def simulation_shifts(
        self, state: State, counts: Array, pull: Array, gen_units: Table
    ) -> tuple[Array, Array]:
        """The same for simulated events. They also change the Jacobian J, and so JᵀC⁻¹r, given second."""
        moves, along = tensor(self.problem.reweighted, self.device), tensor(pull, self.device)
        prior = self._fiducial_shares(self.state(np.ones(len(counts))))
        norm = tensor(self._fiducial_shares(state) - prior, self.device)
        detector = self._shares(state)[0] * moves

        def part(terms: Tensor, rows: slice) -> list[Tensor]:
            extra, gen, pulls = tensor(counts[rows], self.device) - 1, gen_units[rows], terms @ along
            pulled = extra * (pulls * moves[rows])[:, None]
            shifts = [products(terms, extra * (1 + pulls)[:, None]), moves[rows] @ terms, norm[rows] @ extra]
            return [*shifts, products(gen, pulled), detector[rows] @ gen, pulled.sum(0)]

        direct, moving, norm_shifts, slopes, mean, pulled = self._over_simulation(state, part)
        return np.outer(moving, norm_shifts) - direct, slopes - np.outer(mean, pulled)
