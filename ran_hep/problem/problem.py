"""The one problem type that every method takes. It has no place for truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.groups import end_to_end, picked
from ran_hep.problem.statistics import effective_size, extremes
from ran_hep.problem.vectors import Vectors

Stacked = TypeVar("Stacked", bound=Any)
# Marks a field of `Problem` that only the uncertainties and the verdict read.
_BEYOND_FIT = {"fit": False}


@dataclass(frozen=True)
class Events:
    """Selected detector-level events, (events, features), with their weights and any `groups`."""

    features: Array
    weights: Array
    groups: Array | None = None


@dataclass(frozen=True)
class Response:
    """The simulation at detector level, one row an event. Rows that do not pass hold zeros."""

    features: Array
    passes: Mask
    weights: Array
    groups: Array | None = None

    @classmethod
    def of(cls, events: Events) -> Response:
        """Events that all pass."""
        return cls(events.features, np.ones(len(events.weights), dtype=bool), events.weights, events.groups)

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
        features = spill.pick(self.features, rows)
        return Response(features, self.passes[rows], self.weights[rows], picked(self.groups, rows))


Detected = TypeVar("Detected", Events, Response)


@dataclass(frozen=True)
class Nuisance:
    """A change whose strength is fitted: 0 is nominal and 1 the whole change. `prior` is a Gaussian width.

    Attributes:
        response: The varied simulation.
        scales: Factors on the yields of some backgrounds.
        backgrounds: For other backgrounds, the same events before and after the change.
        of_simulation: False if only backgrounds change, so that `response` is the nominal one.
    """

    response: Response
    prior: float = 1.0
    scales: Mapping[str, float] = field(default_factory=dict)
    backgrounds: Mapping[str, tuple[Response, Response]] = field(default_factory=dict)
    of_simulation: bool = True


@dataclass(frozen=True)
class Family:
    """Variations that make one source together, and how their shifts are combined.

    A "difference" is a single variation: the first member's shift less the second's.
    """

    members: Sequence[str]
    combine: Literal["envelope", "rms", "hessian", "difference"]


@dataclass(frozen=True)
class Problem:
    """Paired simulation, the data, and what to subtract from the data.

    Attributes:
        gen: The simulation at particle level, (events, features); zeros where `has_gen` is false.
        has_gen: The events with real particle-level values.
        gen_pass: The events in the particle-level selection. Each has `has_gen`.
        weights: The events' own weights at particle level. `reco` has those at detector level.
        periods: For each level, the period of each column that is an angle.
        variations: The whole problem under each systematic change.
        stress: Further factors for the closure test, one for each event.
        notes: Warnings about the input.
        origin: The response that the nuisance parameters are changes of, if that is no longer `reco`.
        encodings: How each level's columns were made from the given ones.
        hidden: Particle-level quantities that no network sees.
        data_scale: What a measured yield is divided by, under a change of the luminosity.
        vectors: For each level, the columns of each four-vector. Entry k of both is the same object.
        channels: Their names. The last named detector-level feature is then an index into these.
        sums: How many of each level's last columns are sums over its particles. They have no names.
        design_effect: How many times the variance of a comparison with the data may exceed that of
            independent rows, because rows share an event.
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
    variations: Mapping[str, Problem] = field(default_factory=dict, metadata=_BEYOND_FIT)
    stress: Mapping[str, Array] = field(default_factory=dict, metadata=_BEYOND_FIT)
    notes: Sequence[str] = field(default=(), metadata=_BEYOND_FIT)
    origin: Response | None = None
    encodings: tuple[Encoding, Encoding] = (Encoding(), Encoding())
    hidden: Mapping[str, Array] = field(default_factory=dict, metadata=_BEYOND_FIT)
    families: Mapping[str, Family] = field(default_factory=dict, metadata=_BEYOND_FIT)
    data_scale: float = 1.0
    vectors: tuple[Vectors, Vectors] = ((), ())
    sums: int = 0
    channels: Sequence[str] = field(default=(), metadata=_BEYOND_FIT)
    design_effect: float = 1.0

    @property
    def channel_column(self) -> int:
        """The detector-level column that holds each event's index into `channels`."""
        return len(self.encodings[1].names) - 1

    @property
    def without_particles(self) -> Problem:
        """The nominal problem in its other features. No array is copied."""
        if not self.sums:
            return self

        def cut(sample: Detected) -> Detected:
            return replace(sample, features=sample.features[:, : -self.sums])

        problem = self._with_each_response(cut)
        nuisances = {
            name: replace(each, backgrounds={k: (cut(v[0]), cut(v[1])) for k, v in each.backgrounds.items()})
            for name, each in problem.nuisances.items()
        }
        return replace(
            problem,
            nuisances=nuisances,
            gen=self.gen[:, : -self.sums],
            data=cut(self.data),
            backgrounds={name: cut(each) for name, each in self.backgrounds.items()},
            variations={},
            sums=0,
        )

    @cached_property
    def target(self) -> Events:
        """What the reweighted simulation must match: the data, then backgrounds with weight -w."""
        others = self.backgrounds.values()
        if not others:
            return self.data
        samples = [self.data, *others]
        return Events(
            spill.concatenate([self.data.features, *(sample.features for sample in others)]),
            spill.concatenate([self.data.weights, *(-sample.weights for sample in others)]),
            end_to_end([each.groups for each in samples], [len(each.weights) for each in samples]),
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
        return sizes[0] * sizes[1] / sum(sizes) / self.design_effect

    def mixture(self, strengths: Array | None) -> Array:
        """The share of each of `responses` in the detector model at these nuisance strengths."""
        if strengths is None:
            strengths = np.zeros(len(self.nuisances))
        strengths = strengths * [each.of_simulation for each in self.nuisances.values()]
        if self.origin:
            return np.concatenate([[1], strengths, [-strengths.sum()]])
        return np.concatenate([[1 - strengths.sum()], strengths])

    def nuisance_changes(self, by_response: Stacked) -> Stacked:
        """What each nuisance parameter adds at strength 1, given a row for each of `responses`."""
        changes: Stacked = by_response[1 : 1 + len(self.nuisances)] - by_response[-1 if self.origin else 0]
        return changes

    def background_changes(self) -> list[tuple[Response, dict[int, Response]]]:
        """Background events that nuisance parameters change, with what each, by number, makes of them."""
        numbered = list(enumerate(self.nuisances.values()))
        found = []
        for name, events in self.backgrounds.items():
            if moved := {k: each.backgrounds[name] for k, each in numbered if name in each.backgrounds}:
                found.append((moved[min(moved)][0], {k: after for k, (_, after) in moved.items()}))
            if scales := {k: each.scales[name] for k, each in numbered if name in each.scales}:
                own = Response.of(events)
                found.append((own, {k: replace(own, weights=own.weights * s) for k, s in scales.items()}))
        return found

    @cached_property
    def added_backgrounds(self) -> Array:
        """The yield that each nuisance parameter adds to the backgrounds at strength 1."""
        added = np.zeros(len(self.nuisances))
        for before, changed in self.background_changes():
            for k, after in changed.items():
                added[k] += after.weights @ after.passes - before.weights @ before.passes
        return added

    @cached_property
    def reach(self) -> Array:
        """The range of each feature in which the fit can change anything, (2, features)."""
        fitted = [before for before, _ in self.background_changes() if before.selected_weights.any()]
        low, high = np.stack([each.reach for each in (self.reco, *fitted)], axis=1)
        return np.array([low.min(0), high.max(0)])

    def signal(self, strengths: Array | None = None) -> float:
        """The yield of the data less the backgrounds."""
        subtracted = sum(each.weights.sum() for each in self.backgrounds.values())
        added = 0.0 if strengths is None else self.added_backgrounds @ strengths
        return float(self.data.weights.sum() - subtracted - added)

    def background_parts(self, strengths: Array | None = None) -> list[tuple[str, float, Response]]:
        """The name, share and events of each background, and then of each nuisance parameter's versions."""
        shares = dict.fromkeys(self.backgrounds, 1.0)
        moved = []
        for k, each in enumerate(self.nuisances.values()):
            strength = 0.0 if strengths is None else float(strengths[k])
            for name, scale in each.scales.items():
                shares[name] += strength * (scale - 1)
            for name, (_, after) in each.backgrounds.items():
                shares[name] -= strength
                moved.append((name, strength, after))
        return [*((name, shares[name], Response.of(each)) for name, each in self.backgrounds.items()), *moved]

    def with_fitted_backgrounds(self, strengths: Array) -> Problem:
        """The problem whose backgrounds are the `background_parts`, by number; itself if none has changed."""
        parts = self.background_parts(strengths)
        if all(share == (k < len(self.backgrounds)) for k, (_, share, _) in enumerate(parts)):
            return self
        backgrounds = {
            str(k): Events(spill.take(each.features, each.passes), share * each.weights[each.passes])
            for k, (_, share, each) in enumerate(parts)
            if share
        }
        return replace(self, backgrounds=backgrounds, nuisances={}, origin=None)

    def detector_weights(self, strengths: Array | None = None) -> Array:
        """Each event's weight at detector level, before its factor."""
        pairs = zip(self.mixture(strengths), self.responses, strict=True)
        return np.asarray(sum(share * each.selected_weights for share, each in pairs))

    def detector_level(self, factors: Array, strengths: Array | None = None) -> tuple[Events, list[Response]]:
        """The data, and the parts of their model: the backgrounds, and the simulation scaled to the rest.

        No features are copied.
        """
        scale = self.signal(strengths) / (self.detector_weights(strengths) @ factors)
        parts = [
            replace(each, weights=spill.kept(scale * share * each.weights * factors))
            for share, each in zip(self.mixture(strengths), self.responses, strict=True)
            if share
        ]
        others = [
            each if share == 1 else replace(each, weights=spill.kept(share * each.weights))
            for _, share, each in self.background_parts(strengths)
            if share
        ]
        return self.data, [*parts, *others]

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
            scale = self.signal(strengths) / (self.detector_weights(strengths) * factors).sum()
            return np.where(self.active, scale * factors, 1.0), float(constant * scale)
        return factors, float(constant)

    def _with_each_response(self, change: Callable[[Response], Response]) -> Problem:
        nuisances = {
            name: replace(each, response=change(each.response)) for name, each in self.nuisances.items()
        }
        return replace(
            self, reco=change(self.reco), nuisances=nuisances, origin=self.origin and change(self.origin)
        )

    def take(self, rows: Array | slice) -> Problem:
        """Some of the simulated events, without the data, the backgrounds and whatever a fit does not read.

        Every field that is an array has a row for each simulated event.
        """
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.metadata != _BEYOND_FIT}
        own |= {
            name: each[rows] if each.ndim == 1 else spill.pick(each, rows)
            for name, each in own.items()
            if isinstance(each, np.ndarray)
        }
        own |= {"data": Events(self.data.features[:0], self.data.weights[:0]), "backgrounds": {}}
        own["nuisances"] = {k: replace(v, scales={}, backgrounds={}) for k, v in self.nuisances.items()}
        return Problem(**own)._with_each_response(lambda each: each.take(rows))  # noqa: SLF001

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
        scaled = self._with_each_response(lambda each: replace(each, weights=each.weights * by))
        return replace(scaled, weights=self.weights * by)

    def with_target_scaled(self, by: Array) -> Problem:
        """The problem with the weight of each event of `target` multiplied."""
        samples = [self.data, *self.backgrounds.values()]
        parts = np.split(by, np.cumsum([len(sample.weights) for sample in samples])[:-1])
        data, *others = (
            replace(sample, weights=sample.weights * part)
            for sample, part in zip(samples, parts, strict=True)
        )
        return replace(self, data=data, backgrounds=dict(zip(self.backgrounds, others, strict=True)))
