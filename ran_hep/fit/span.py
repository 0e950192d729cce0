"""Which bins a fit could have corrected: the share of a bin's indicator that its generator can represent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ran_hep.arrays import Array, Mask, under
from ran_hep.basis.design import DesignMatrix
from ran_hep.compute import gather, own_threads, tensor, total
from ran_hep.fit.model import Model, Readout
from ran_hep.large import spill
from ran_hep.problem.problem import Problem

_EVENTS = 40_000  # stand for a larger simulation; a bin with a thousandth of them can still be judged
_FEWEST = 30  # effective events inside a bin, and outside it, below which its share is noise
_CLEAR = 0.9  # if single features give every bin this share, the basis functions need not be evaluated
_ROUNDING = 1e-4  # eigenvalues of the functions' correlation matrix below this are lost in single precision


def drawn_rows(usable: Mask) -> Array:
    """The rows of a random subsample of the usable events, in rising order."""
    rows = np.flatnonzero(usable)
    return np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _EVENTS), replace=False))


@dataclass(frozen=True, eq=False, repr=False)
class GeneratorSpan:
    """A model with a subsample of the selected particle-level events. It holds nothing of the data's events.

    Attributes:
        model: The fit's model.
        rows: Each event's row among the values that will be binned.
        weights: The size of each event's weight.
        listed: The listed features, (events, features), with NaN where an event lacks one.
        inputs: What the model's scaler makes of the events, (events, inputs). It has no columns if the
            model has no basis functions, or if its inputs are not known.
    """

    model: Model
    rows: Array
    weights: Array
    listed: Array
    inputs: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "GeneratorSpan":
        """The span of a model that was fitted to this problem."""
        rows = drawn_rows(problem.gen_pass & (problem.weights != 0))
        return cls.of_features(model, rows, problem.weights[rows], spill.pick(problem.gen, rows))

    @classmethod
    def of_features(cls, model: Model, rows: Array, weights: Array, features: Array) -> "GeneratorSpan":
        """The span on events whose features are encoded as in a `Problem`."""
        count, optional = len(model.low), list(model.encoding.optional)
        listed = features[:, :count].copy()
        present = features[:, count : count + len(optional)] > 0
        listed[:, optional] = np.where(present, listed[:, optional], np.nan)
        inputs = model.scaler(features) if isinstance(model.body, Readout) else features[:, :0]
        return cls(model, rows, np.abs(weights), listed, inputs.astype(np.float32))

    def following(self, rows: Array | slice) -> "GeneratorSpan":
        """The span for values that are given for these rows alone, which include all selected events."""
        if isinstance(rows, slice):
            return self
        order = np.argsort(rows)
        return replace(self, rows=order[np.searchsorted(rows, self.rows, sorter=order)])

    def shares(self, bins: Array, count: int) -> Array:
        """The shares of `count` bins that one feature and all basis functions can represent, (2, count).

        `bins` holds the bin of each of `rows`, or -1 for none. The second share is at least the first. A bin
        with too few events has NaN.
        """
        bins = np.where(bins < 0, count, bins)
        sums, squares = (np.bincount(bins, each, count + 1) for each in (self.weights, self.weights**2))
        judged = (sums**2 > _FEWEST * squares) & (
            (sums.sum() - sums) ** 2 > _FEWEST * (squares.sum() - squares)
        )
        judged &= np.bincount(bins, minlength=count + 1) < len(bins)
        judged[count] = False
        with np.errstate(divide="ignore", invalid="ignore"):
            single = shares = self.by_one_feature(bins, count + 1)
            if self.inputs.size and (shares[judged] < _CLEAR).any():
                shares = np.fmax(shares, self.by_basis(bins, count + 1))
        return np.where(judged, np.clip([single, shares], 0, 1), np.nan)[:, :count]

    @cached_property
    def _orders(self) -> list[Array]:
        """The events in the order of each listed feature, and of each that the fit derived from them."""
        knots = self.model.scaler.knots
        first = self.inputs.shape[1] - (len(knots.counts) if knots and self.inputs.size else 0)
        derived = self.inputs[:, first + self.listed.shape[1] :]
        # Ties come in a random order, since a file may be sorted by the very quantity that is binned.
        mixed = np.random.default_rng(0).permutation(len(self.rows)).astype(np.int32)
        return [mixed[np.argsort(column[mixed], kind="stable")] for column in (*self.listed.T, *derived.T)]

    def by_one_feature(self, bins: Array, count: int) -> Array:
        """The share of each bin's indicator that a function of a single feature gives, however fine.

        In the order of a feature, a bin with n of N events falls into r unbroken runs. A range of the
        feature has r = 1, and a bin that is independent of it r = n(1 − n/N). The share is
        1 − (r − 1) / (n(1 − n/N)), for the feature with the fewest runs.
        """
        events = np.bincount(bins, minlength=count)
        runs = events
        for order in self._orders:
            along = bins[order]
            runs = np.minimum(runs, np.bincount(along[np.diff(along, prepend=-1) != 0], minlength=count))
        return np.asarray(1 - (runs - 1) / (events * (1 - events / len(bins))))

    def _design(self, rows: slice, centre: Array) -> DesignMatrix:
        body = self.model.body
        assert isinstance(body, Readout)
        return DesignMatrix.of(body.units, tensor(self.inputs[rows]), body.centre + tensor(centre))

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array]:
        """The mean of ψ, a matrix W for which the functions ψW are orthonormal, and each event's leverage."""
        shares = self.weights / self.weights.sum()
        count = len(shares)
        mean = total(lambda rows: self._design(rows, np.zeros(1)).summed(tensor(shares[rows])), count)
        gram = total(
            lambda rows: self._design(rows, mean).times(tensor(shares[rows] ** 0.5)).squared(), count
        )
        variances = np.diag(gram)
        scale = np.where(variances > 1e-10, variances, np.inf) ** -0.5
        values, axes = linalg.eigh(gram * np.outer(scale, scale), driver="evd")
        kept = values > _ROUNDING
        matrix = scale[:, None] * axes[:, kept] / np.sqrt(values[kept])
        whitening = tensor(matrix)
        leverage = shares * gather(lambda rows: (self._design(rows, mean) @ whitening).square().sum(1), count)
        return mean, matrix, leverage

    def by_basis(self, bins: Array, count: int) -> Array:
        """The weighted R² of each bin's indicator y, regressed on the generator's basis functions ψ.

        Many functions also fit noise. That part, Σ w·h·(y − ȳ)² with the leverages h, is taken from both
        the explained and the whole variance. With equal leverages, this is the usual adjusted R².
        """
        shares = self.weights / self.weights.sum()
        members = sparse.csc_array((shares, bins, np.arange(len(bins) + 1)), shape=(count, len(bins)))
        with own_threads():
            mean, matrix, leverage = self._whitening
            overlaps = total(lambda rows: self._design(rows, mean).binned(members[:, rows]), len(bins))
        content = members.sum(1)
        inside = members @ leverage
        noise = (1 - content) ** 2 * inside + content**2 * (inside.sum() - inside)
        return np.asarray((np.square(overlaps @ matrix).sum(1) - noise) / (content * (1 - content) - noise))

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The span as plain settings and arrays, which `restore` takes back."""
        settings, of_model = self.model.describe()
        arrays = {key: getattr(self, key) for key in ("rows", "weights", "listed", "inputs")}
        return settings, arrays | {f"model.{key}": each for key, each in of_model.items()}

    @classmethod
    def restore(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> "GeneratorSpan":
        """Rebuild a span from `describe`'s output."""
        model = Model.restore(settings, under("model.", arrays))
        return cls(model, arrays["rows"], arrays["weights"], arrays["listed"], arrays["inputs"])
