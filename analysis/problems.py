"""Made-up problems with a signal to find. The detector is the same in data and simulation.

Each function draws a `Case` of `n` simulated events. Its truth is an independent sample of
`truth_events` events, drawn last, so that its size changes no other sample. With `normalise="data"`,
truth's weights sum to the true yield.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import ran_hep
from analysis.cases import Case
from ran_hep.arrays import Array

TRUTH_EVENTS = 2_000_000
# One histogram: the bin edges of each of its features, by column.
Binning = Mapping[int, ArrayLike]


def angles(*columns: int) -> dict[str, Any]:
    """The options of `unfold` that declare these columns to be angles."""
    return {"periods": dict.fromkeys(columns, 2 * np.pi)}


def wrapped(angle: Array) -> Array:
    """The same angle, from -π to π."""
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def sharing(total: float, events: int) -> Array:
    """Equal weights that sum to `total`."""
    return np.full(events, total / max(events, 1))


def falling(
    seed: int = 0,
    n: int = 60_000,
    n_data: int = 100_000,
    *,
    index: float = 5.5,
    tail: float = 0.0,
    log: bool = False,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """A spectrum pT^-5 from 100 to 3000 GeV, simulated in six weighted slices, with 8% resolution.

    The data fall as pT^-index, times 1 + `tail` above about 600 GeV. With `log`, the feature is log pT.
    """
    rng = np.random.default_rng(seed)
    cuts = np.array([100, 160, 250, 400, 630, 1000, 3000.0])

    def power(count: int, slope: float, low: float, high: float) -> Array:
        first, last = low ** (1 - slope), high ** (1 - slope)
        return np.asarray((first + rng.random(count) * (last - first)) ** (1 / (1 - slope)))

    def excess(pt: Array) -> Array:
        return 1 + tail / (1 + (600 / pt) ** 8)

    def smear(pt: Array) -> Array:
        return np.asarray(pt * np.exp(0.08 * rng.normal(size=len(pt))))

    def feature(pt: Array) -> Array:
        return np.asarray(np.log(pt) if log else pt)[:, None]

    gen = np.concatenate([power(n // 6, 5, low, high) for low, high in pairwise(cuts)])
    weights = np.repeat(-np.diff(cuts**-4.0), n // 6)
    nature = power(int(n_data * (1.5 + tail)), index, 100, 3000)
    nature = nature[rng.random(len(nature)) * (1 + tail) < excess(nature)][:n_data]
    grid = np.geomspace(100, 3000, truth_events)
    return Case(
        feature(gen),
        feature(smear(gen)),
        feature(smear(nature)),
        feature(grid),
        1,
        truth_weights=grid ** (1 - index) * excess(grid),
        options={"weights": weights * n_data / weights.sum()},
    )


def bump(
    seed: int = 0,
    n: int = 100_000,
    n_data: int = 100_000,
    *,
    share: float = 0.02,
    width: float = 3.0,
    resolution: float = 3.0,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """An exponential mass spectrum from 50 GeV. A `share` of the data is a Gaussian at 125 GeV."""
    rng = np.random.default_rng(seed)

    def draw(count: int, signal: float) -> Array:
        in_peak = rng.random(count) < signal
        return np.where(in_peak, rng.normal(125, width, count), 50 + rng.exponential(60, count))[:, None]

    gen, nature = draw(n, 0), draw(n_data, share)
    return Case(
        gen, rng.normal(gen, resolution), rng.normal(nature, resolution), draw(truth_events, share), 1
    )


def asymmetry(
    seed: int = 0,
    n: int = 100_000,
    n_data: int = 100_000,
    *,
    size: float = 0.01,
    harmonic: int = 2,
    extra: int = 0,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """φ, cos θ and `extra` idle Gaussians. The smeared φ wraps around.

    The data carry 1 + 2·size·(cos(harmonic·φ) + cos θ), so ⟨cos(harmonic·φ)⟩ = A_FB = size.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int, amplitude: float) -> Array:
        phi, cosine = rng.uniform(-np.pi, np.pi, 2 * count), rng.uniform(-1, 1, 2 * count)
        density = 1 + 2 * amplitude * (np.cos(harmonic * phi) + cosine)
        kept = np.flatnonzero(rng.random(2 * count) * (1 + 4 * amplitude) < density)[:count]
        return np.column_stack([phi[kept], cosine[kept], rng.normal(size=(count, extra))])

    def smear(true: Array) -> Array:
        seen = rng.normal(true, [0.2, 0.1] + [0.4] * extra)
        seen[:, 0] = wrapped(seen[:, 0])
        return seen

    gen = draw(n, 0)
    return Case(gen, smear(gen), smear(draw(n_data, size)), draw(truth_events, size), 2, options=angles(0))


def many_features(
    seed: int = 0, n: int = 50_000, *, keep: int = 24, truth_events: int = TRUTH_EVENTS
) -> Case:
    """The first `keep` of 24 Gaussians, with resolution 0.5.

    The data differ in four: the mean of 0, the width of 1, and the correlation of 2 with 3.
    """
    rng = np.random.default_rng(seed)

    def changed(count: int, width: int) -> Array:
        true = rng.normal(size=(count, width))
        true[:, 0] += 0.1
        true[:, 1] *= 1.1
        true[:, 3] = 0.15 * true[:, 2] + np.sqrt(1 - 0.15**2) * true[:, 3]
        return true

    gen, nature = rng.normal(size=(n, 24)), changed(n, 24)
    reco, data = rng.normal(gen, 0.5), rng.normal(nature, 0.5)
    return Case(gen[:, :keep], reco[:, :keep], data[:, :keep], changed(truth_events, 4), min(keep, 4))


def jets(seed: int = 0, n: int = 50_000, *, filler: float = -999.0, truth_events: int = TRUTH_EVENTS) -> Case:
    """The pT of two jets and the second one's η. The data are harder and wider.

    At each level, a second jet below 30 GeV is missing, and its features are `filler`.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int, first: float, second: float, width: float) -> Array:
        pts = 100 + rng.exponential(first, count), 10 + rng.exponential(second, count)
        return np.column_stack([*pts, rng.normal(0, width, count)])

    def smear(true: Array) -> Array:
        return rng.normal(true, np.abs(true) * [0.1, 0.15, 0] + [0, 0, 0.05])

    def cut(events: Array) -> Array:
        return np.where((events[:, 1:2] < 30) & [False, True, True], filler, events)

    gen, nature = draw(n, 50, 25, 1.2), partial(draw, first=55, second=30, width=1.4)
    return Case(cut(gen), cut(smear(gen)), cut(smear(nature(n))), cut(nature(truth_events)), 3)


def low_statistics(
    seed: int = 0,
    n: int = 30_000,
    n_data: int = 1000,
    *,
    shift: float = 0.2,
    stretch: float = 1.1,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """Four Gaussians with resolution 0.5. In the data, the first is shifted and the second is wider."""
    rng = np.random.default_rng(seed)

    def draw(count: int) -> Array:
        return rng.normal([shift, 0, 0, 0], [1, stretch, 1, 1], (count, 4))

    gen = rng.normal(size=(n, 4))
    return Case(gen, rng.normal(gen, 0.5), rng.normal(draw(n_data), 0.5), draw(truth_events), 4)


def background(
    seed: int = 0,
    n: int = 50_000,
    n_data: int = 50_000,
    *,
    share: float = 0.5,
    assumed: float = 1.0,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """Two Gaussians over a displaced background, whose yield is taken as `assumed` times the true one."""
    rng = np.random.default_rng(seed)

    def signal(count: int) -> Array:
        return rng.normal([0.2, 0], [1, 1.1], (count, 2))

    def other(count: int) -> Array:
        return rng.normal([1, 0], [1.0, 1.5], (count, 2))

    gen, wanted, unwanted = rng.normal(size=(n, 2)), n_data * (1 - share), n_data * share
    data = np.vstack([rng.normal(signal(rng.poisson(wanted)), 0.5), other(rng.poisson(unwanted))])
    backgrounds = {"b": ran_hep.Background(other(n), events=unwanted * assumed)}
    return Case(
        gen,
        rng.normal(gen, 0.5),
        data,
        signal(truth_events),
        2,
        truth_weights=sharing(wanted, truth_events),
        options={"backgrounds": backgrounds, "normalise": "data"},
    )


def efficiency(
    seed: int = 0,
    n: int = 50_000,
    n_data: int = 50_000,
    *,
    varied: bool = True,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """Two Gaussians, of which 80% are seen. If `varied`, there are four variations.

    The yield should change by +5.26% with `eff_flag` and `eff_weight`, by +1.05% with `scale_factor`,
    and not at all with `all_weights`.
    """
    rng = np.random.default_rng(seed)
    gen, luck = rng.normal(size=(n, 2)), rng.random(n)
    nature = rng.normal([0.2, 0], 1, (rng.poisson(0.8 * n_data), 2))
    variations = {
        "eff_flag": ran_hep.Varied(reco_pass=luck < 0.76),
        "eff_weight": ran_hep.Varied(weights=np.where(luck < 0.8, 0.95, 1.2)),
        "scale_factor": ran_hep.Varied(weights=np.where(luck < 0.8, 0.95, 1.0)),
        "all_weights": ran_hep.Varied(weights=np.full(n, 0.95)),
    }
    return Case(
        gen,
        rng.normal(gen, 0.5),
        rng.normal(nature, 0.5),
        rng.normal([0.2, 0], 1, (truth_events, 2)),
        2,
        truth_weights=sharing(n_data, truth_events),
        options={"reco_pass": luck < 0.8, "normalise": "data", "variations": variations if varied else {}},
    )


def null(seed: int = 0, n: int = 50_000, *, truth_events: int = TRUTH_EVENTS) -> Case:
    """Four Gaussians, with the data distributed as the simulation."""
    return low_statistics(seed, n, n, shift=0.0, stretch=1.0, truth_events=truth_events)


def with_spectators(case: Case, extra: int = 3, seed: int = 0) -> Case:
    """Add idle features: Gaussians with resolution 0.4, alike in all samples. Truth keeps its columns."""
    rng = np.random.default_rng([seed, 99])
    gen, nature = rng.normal(size=(len(case.gen), extra)), rng.normal(size=(len(case.data), extra))

    def seen(features: ArrayLike, true: Array | None = None) -> Array:
        known = np.asarray(features)
        true = rng.normal(size=(len(known), extra)) if true is None else true
        return np.hstack([known, rng.normal(true, 0.4)])

    reco, data, options = seen(case.reco, gen), seen(case.data, nature), dict(case.options)
    if given := options.get("backgrounds"):
        options["backgrounds"] = {name: replace(each, reco=seen(each.reco)) for name, each in given.items()}
    return replace(case, gen=np.hstack([case.gen, gen]), reco=reco, data=data, options=options)


@dataclass(frozen=True)
class Measurement:
    """A problem, and the histograms in which it is judged.

    `idle` draws it with idle features. Without one, `with_spectators` adds them.
    """

    draw: Callable[..., Case]
    binnings: Sequence[Binning]
    idle: Callable[..., Case] | None = None
    quantity: Callable[[Array], Array] | None = None

    def measured(self, case: Case) -> Case:
        """The case with the columns that the histograms are made of."""
        if not (quantity := self.quantity):
            return case
        samples = {key: getattr(case, key) for key in ("gen", "reco", "data", "truth")}
        return replace(case, **{key: quantity(each).reshape(len(each), -1) for key, each in samples.items()})

    def case(self, seed: int, *, idle: bool, **sizes: int) -> Case:
        """One pseudo-experiment. Of `sizes`, those apply that the problem has."""
        known = inspect.signature(self.draw).parameters
        sizes = {name: size for name, size in sizes.items() if name in known}
        if idle and self.idle:
            return self.idle(seed, **sizes)
        case = self.draw(seed, **sizes)
        return with_spectators(case, seed=seed) if idle else case


def _gaussian_bins(features: int, reach: float = 3.5) -> list[Binning]:
    """Bins as wide as the resolution out to `reach`, and one more for each tail."""
    return [{column: [-6, *np.arange(-reach, reach + 0.1, 0.5), 6]} for column in range(features)]


_PT = [100, 120, 145, 175, 210, 250, 300, 360, 430, 520, 650, 850, 3000]
_MASS = [50, 60, 75, 90, 100, 110, 116, 122, 128, 134, 140, 150, 170, 200, 250, 300, 400, 500, 700]
_COARSE = [-6, -1, 0, 1, 6]

MEASUREMENTS = {
    "falling": Measurement(falling, [{0: _PT}]),
    "falling, doubled tail": Measurement(partial(falling, tail=1, log=True), [{0: np.log(_PT)}]),
    "bump 2%": Measurement(bump, [{0: _MASS}]),
    "bump 0.7%": Measurement(partial(bump, share=0.007), [{0: _MASS}]),
    "asymmetry 2%": Measurement(
        partial(asymmetry, size=0.02),
        [{0: np.linspace(-np.pi, np.pi, 17)}, {1: np.linspace(-1, 1, 11)}],
        idle=partial(asymmetry, size=0.02, extra=4),
    ),
    # The correlation shows in no histogram of one feature.
    "many_features": Measurement(
        partial(many_features, keep=4), [*_gaussian_bins(4), {2: _COARSE, 3: _COARSE}], idle=many_features
    ),
    "low_statistics": Measurement(low_statistics, _gaussian_bins(4, reach=2)),
    "background": Measurement(background, _gaussian_bins(2)),
    "efficiency": Measurement(partial(efficiency, varied=False), _gaussian_bins(2)),
    "null": Measurement(null, _gaussian_bins(4)),
}
