"""The one problem type that every method takes. It has no place for truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.statistics import effective_size, extremes

Rows = TypeVar("Rows", bound=Any)


@dataclass(frozen=True)
class Events:
    """Selected detector-level events, (events, features), with their weights."""

    features: Array
    weights: Array


@dataclass(frozen=True)
class Response:
    """The simulation at detector level, one row an event. Rows that do not pass hold zeros."""

    features: Array
    passes: Mask
    weights: Array

    @classmethod
    def of(cls, events: Events) -> Response:
        """Events that all pass."""
        return cls(events.features, np.ones(len(events.weights), dtype=bool), events.weights)

    @cached_property
    def selected_weights(self) -> Array:
        """The weights, with 0 for events that do not pass."""
        return spill.where(self.passes, self.weights, 0.0)

    @cached_property
    def reach(self) -> Array:
        """The least and the largest value of each feature that any event has, (2, features)."""
        return extremes(self.features, self.selected_weights != 0)

    def take(self, rows: Array | slice) -> Response:
        """The response of some of the events."""
        return Response(spill.pick(self.features, rows), self.passes[rows], self.weights[rows])


@dataclass(frozen=True)
class Nuisance:
    """A varied response. Strength 0 is the nominal one, 1 this one; `prior` is a Gaussian width."""

    response: Response
    prior: float = 1.0


@dataclass(frozen=True)
class Family:
    """Variations that make one source together, and how their shifts are combined."""

    members: Sequence[str]
    combine: Literal["envelope", "rms", "hessian"]


@dataclass(frozen=True)
class Problem:
    """Paired simulation, the data, and what to subtract from the data.

    `has_gen` marks the rows of `gen` that hold real values; the others hold zeros.
    `gen_pass` implies `has_gen`. `weights` hold at particle level, and `reco` has its own.
    `variations` are the same problem under each systematic change,
    `stress` holds further factors for the closure test, and `notes` are warnings about the input.
    `periods` holds the angles among the columns of each level, and `encodings` says how each level's
    columns came from the given ones. `hidden` holds particle-level quantities that no network sees.
    """

    gen: Array
    has_gen: Mask
    gen_pass: Mask
    weights: Array
    reco: Response
    data: Events
    backgrounds: Mapping[str, Events] = field(default_factory=dict)
    nuisances: Mapping[str, Nuisance] = field(default_factory=dict)
    normalise: Literal["shape", "data"] = "shape"
    gen_names: Sequence[str] = ()
    reco_names: Sequence[str] = ()
    periods: tuple[Mapping[int, float], Mapping[int, float]] = ({}, {})
    variations: Mapping[str, Problem] = field(default_factory=dict)
    stress: Mapping[str, Array] = field(default_factory=dict)
    notes: Sequence[str] = ()
    origin: Response | None = None
    encodings: tuple[Encoding, Encoding] = (Encoding(), Encoding())
    hidden: Mapping[str, Array] = field(default_factory=dict)
    families: Mapping[str, Family] = field(default_factory=dict)
    data_scale: float = 1.0

    @cached_property
    def target(self) -> Events:
        """What the reweighted simulation must match: the data, then backgrounds with weight -w."""
        others = self.backgrounds.values()
        if not others:
            return self.data
        return Events(
            spill.concatenate([self.data.features, *(sample.features for sample in others)]),
            spill.concatenate([self.data.weights, *(-sample.weights for sample in others)]),
        )

    @property
    def responses(self) -> list[Response]:
        """The nominal response, then that of each nuisance parameter, then any other `origin`."""
        origin = [self.origin] if self.origin else []
        return [self.reco, *(nuisance.response for nuisance in self.nuisances.values()), *origin]

    @cached_property
    def active(self) -> Mask:
        """The simulated events that take part in the fit."""
        return np.asarray(np.any([self.gen_pass, *(each.passes for each in self.responses)], axis=0))

    @cached_property
    def reweighted(self) -> Mask:
        """The simulated events that get their factor from the model."""
        return self.active & self.has_gen

    @cached_property
    def size(self) -> float:
        """The effective number of events in a comparison of the simulation with the data."""
        sizes = effective_size(self.reco.selected_weights), effective_size(self.target.weights)
        return sizes[0] * sizes[1] / sum(sizes)

    def mixture(self, strengths: Array | None) -> Array:
        """The share of each of `responses` in the detector model at these nuisance strengths."""
        if strengths is None:
            strengths = np.zeros(len(self.nuisances))
        if self.origin:
            return np.concatenate([[1], strengths, [-strengths.sum()]])
        return np.concatenate([[1 - strengths.sum()], strengths])

    def nuisance_changes(self, by_response: Rows) -> Rows:
        """What each nuisance parameter adds at strength 1, given a row for each of `responses`."""
        changes: Rows = by_response[1 : 1 + len(self.nuisances)] - by_response[-1 if self.origin else 0]
        return changes

    def detector_weights(self, strengths: Array | None = None) -> Array:
        """Each event's weight at detector level, before its factor."""
        pairs = zip(self.mixture(strengths), self.responses, strict=True)
        return np.asarray(sum(share * each.selected_weights for share, each in pairs))

    def detector_level(self, factors: Array, strengths: Array | None = None) -> tuple[Events, list[Response]]:
        """The data, and their model: the simulation scaled to the rest of the yield, and the backgrounds.

        No features are copied.
        """
        scale = self.target.weights.sum() / (self.detector_weights(strengths) @ factors)
        parts = [
            replace(each, weights=spill.kept(scale * share * each.weights * factors))
            for share, each in zip(self.mixture(strengths), self.responses, strict=True)
            if share
        ]
        return self.data, [*parts, *map(Response.of, self.backgrounds.values())]

    def normalised(self, raw: Array, strengths: Array | None = None) -> tuple[Array, float]:
        """Turn a model's output for every event into factors; also give the constant applied.

        The factors keep the sum of weights in the particle-level selection. Fakes without
        particle-level features keep their share of it. `normalise: data` then scales all events
        that took part, so that the detector-level yield is that of the data less backgrounds.
        """
        fiducial = np.where(self.gen_pass, self.weights, 0.0)
        factors = np.where(self.reweighted, raw, 0.0).astype(float, copy=False)
        before = fiducial.sum()
        constant = before / np.multiply(fiducial, factors, out=fiducial).sum()
        del fiducial
        factors *= constant
        factors[~self.reweighted] = 1.0
        if self.normalise == "data":
            scale = self.target.weights.sum() / (self.detector_weights(strengths) * factors).sum()
            return np.where(self.active, scale * factors, 1.0), float(constant * scale)
        return factors, float(constant)

    def take(self, rows: Array | slice) -> Problem:
        """Some of the simulated events alone: without the data, and with nothing but what a fit needs."""
        return Problem(
            spill.pick(self.gen, rows),
            self.has_gen[rows],
            self.gen_pass[rows],
            self.weights[rows],
            self.reco.take(rows),
            Events(self.data.features[:0], self.data.weights[:0]),
            nuisances={k: replace(v, response=v.response.take(rows)) for k, v in self.nuisances.items()},
            periods=self.periods,
            origin=self.origin.take(rows) if self.origin else None,
        )

    def sampled(self, most: int, rng: np.random.Generator) -> Problem:
        """The problem with about `most` random events of each sample, where it has many more."""

        def drawn(usable: Mask) -> tuple[Array, float]:
            chance = most / np.count_nonzero(usable)
            if chance > 0.7:
                return np.flatnonzero(usable), 1.0
            return np.flatnonzero(usable & (rng.random(len(usable), dtype=np.float32) < chance)), chance

        def fewer(events: Events) -> Events:
            rows, chance = drawn(np.ones(len(events.weights), dtype=bool))
            return Events(spill.pick(events.features, rows), events.weights[rows] / chance)

        if 0.7 * max(len(self.weights), len(self.target.weights)) < most:
            return self
        backgrounds = {name: fewer(each) for name, each in self.backgrounds.items()}
        return replace(self.take(drawn(self.active)[0]), data=fewer(self.data), backgrounds=backgrounds)

    def with_response(self, response: Response) -> Problem:
        """The problem with another nominal response.

        Nuisance parameters stay changes of the old one, their `origin`.
        """
        return replace(self, reco=response, origin=self.reco if self.nuisances else None)

    def with_simulation_scaled(self, by: Array) -> Problem:
        """The problem with each simulated event's weight multiplied, at both levels."""

        def scaled(response: Response) -> Response:
            return replace(response, weights=response.weights * by)

        nuisances = {
            name: replace(each, response=scaled(each.response)) for name, each in self.nuisances.items()
        }
        return replace(self, weights=self.weights * by, reco=scaled(self.reco), nuisances=nuisances)

    def with_target_scaled(self, by: Array) -> Problem:
        """The problem with the weight of each event of `target` multiplied."""
        samples = [self.data, *self.backgrounds.values()]
        parts = np.split(by, np.cumsum([len(sample.weights) for sample in samples])[:-1])
        data, *others = (
            replace(sample, weights=sample.weights * part)
            for sample, part in zip(samples, parts, strict=True)
        )
        return replace(self, data=data, backgrounds=dict(zip(self.backgrounds, others, strict=True)))
