"""The problems that the studies share. Truth rides beside each, for scoring alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.report.metrics import spread


def _shares(weights: Array) -> Array:
    return np.asarray(weights / (weights.sum() if weights.sum() > 0 else np.nan))


def scaled_w1(
    values: Array, weights: Array | None, reference: Array, reference_weights: Array | None = None
) -> float:
    """The exact Wasserstein-1 distance, in units of the reference's standard deviation.

    The distance is NaN if a sum of weights is not positive.
    """
    own = np.ones(len(values)) if weights is None else weights
    other = np.ones(len(reference)) if reference_weights is None else reference_weights
    pooled = np.concatenate([values, reference])
    order = np.argsort(pooled)
    gaps = np.diff(pooled[order]) / spread([(reference, other)], reference[0])
    difference = np.cumsum(np.concatenate([_shares(own), -_shares(other)])[order])
    return float(np.abs(difference[:-1]) @ gaps)


@dataclass(frozen=True)
class Case:
    """Paired simulation, data and truth. The first `scored` columns are the observables."""

    gen: Array
    reco: Array
    data: Array
    truth: Array
    scored: int
    data_weights: Array | None = None
    truth_weights: Array | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def distances(self, factors: Array | float = 1.0) -> Array:
        """W1 to truth for each observable, in units of truth's standard deviation."""
        weights = self.particle_weights(factors)
        columns = zip(self.gen.T[: self.scored], self.truth.T, strict=False)
        return np.array([scaled_w1(gen, weights, truth, self.truth_weights) for gen, truth in columns])

    def score(self, factors: Array | float = 1.0) -> float:
        """The mean of `distances`."""
        return float(self.distances(factors).mean())

    def particle_weights(self, factors: Array | float = 1.0) -> Array:
        """Each simulated event's weight in the particle-level result."""
        own = self.options.get("weights", 1.0) * self.options.get("gen_pass", 1.0)
        return np.ones(len(self.gen)) * own * factors

    def without_auxiliary(self) -> Case:
        """The same events with the observables alone."""
        keep = slice(self.scored)
        options = {key: value[keep] if key == "names" else value for key, value in self.options.items()}
        return replace(
            self, gen=self.gen[:, keep], reco=self.reco[:, keep], data=self.data[:, keep], options=options
        )


def tilt(gen: Array, strength: float) -> Array:
    """A made-up reweighting of the first five features, with a cross term; its mean is 1."""
    soft = 2 * np.tanh((gen - gen.mean(0)) / gen.std(0) / 2)
    m, count, width, tau21, zg = (soft[:, i % soft.shape[1]] for i in range(5))
    factors = np.exp(strength * (0.5 * count + 0.3 * width - 0.3 * tau21 + 0.25 * zg + 0.15 * m * tau21))
    return np.asarray(factors / factors.mean())


def reweighted(case: Case, strength: float, seed: int) -> Case:
    """One random half of the simulation unfolds the other, which is reweighted to play the data."""
    own, other = np.array_split(np.random.default_rng(seed).permutation(len(case.gen)), 2)
    prior = case.particle_weights()
    weights = (prior * tilt(case.gen, strength))[other]
    return Case(
        case.gen[own],
        case.reco[own],
        case.reco[other],
        case.gen[other],
        case.scored,
        weights,
        weights,
        {"weights": prior[own]},
    )


def gaussian(
    seed: int, events: int, dimensions: int = 1, *, resolution: float = 0.5, shift: float = 0.3
) -> Case:
    """A unit Gaussian as simulation; truth is shifted, in all, by `shift` and is a tenth narrower."""
    rng = np.random.default_rng([seed, dimensions])
    gen, truth, *noise = rng.normal(size=(4, events, dimensions))
    truth = (truth * 0.9 ** (1 / np.sqrt(dimensions))) + shift / np.sqrt(dimensions)
    return Case(gen, gen + resolution * noise[0], truth + resolution * noise[1], truth, dimensions)


def awkward_features(seed: int, events: int) -> Case:
    """A count, a heavy tail and a flag."""
    rng = np.random.default_rng(seed)

    def draw(mean: float, tail: float, share: float) -> tuple[Array, Array]:
        count, heavy = rng.poisson(mean, events), rng.lognormal(0, tail, events)
        flag = rng.random(events) < share
        seen = rng.binomial(count, 0.85), heavy * rng.lognormal(0, 0.2, events)
        return (
            np.column_stack([count, heavy, flag]),
            np.column_stack([*seen, flag ^ (rng.random(events) < 0.05)]),
        )

    (gen, reco), (truth, data) = draw(6.0, 1.0, 0.3), draw(7.0, 0.9, 0.4)
    return Case(gen, reco, data, truth, 3)


STRENGTHS = {"strong": 0.68, "mild": 0.08, "none": 0.0}


def jet_case(name: str, jets: Case, seed: int) -> Case:
    """`jets`, `six` (no auxiliary features), or the simulation reweighted by one of `STRENGTHS`."""
    if name in STRENGTHS:
        return reweighted(jets, STRENGTHS[name], seed)
    return jets.without_auxiliary() if name == "six" else jets
