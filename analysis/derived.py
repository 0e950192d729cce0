"""Made-up problems whose measured quantity is no feature, but a function of several.

They follow the conventions of `analysis.problems`. The fit is never told the quantity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import vector

from analysis.cases import Case
from analysis.problems import TRUTH_EVENTS, Measurement, angles, wrapped
from ran_hep.arrays import Array

Draw = Callable[[np.random.Generator, int, bool], Array]
Smear = Callable[[np.random.Generator, Array], Array]


def posed(
    draw: Draw,
    smear: Smear,
    options: dict[str, Any],
    seed: int = 0,
    n: int = 100_000,
    *,
    truth_events: int = TRUTH_EVENTS,
) -> Case:
    """`draw` gives events as simulated, or as in nature if its last argument is true."""
    rng = np.random.default_rng(seed)
    gen = draw(rng, n, False)
    reco, data = smear(rng, gen), smear(rng, draw(rng, n, True))
    return Case(gen, reco, data, draw(rng, max(truth_events, 10), True), 0, options=options)


def accepted(
    plain: Callable[[np.random.Generator, int], Array], density: Callable[[Array], Array], most: float
) -> Draw:
    """Nature is the simulation times a `density` of at most `most`."""

    def draw(rng: np.random.Generator, count: int, nature: bool) -> Array:
        if not nature:
            return plain(rng, count)
        events = plain(rng, int(1.3 * most * count) + 100)
        return events[rng.random(len(events)) * most < density(events)][:count]

    return draw


def gaussians(features: int) -> Callable[[np.random.Generator, int], Array]:
    """Independent unit Gaussians."""
    return lambda rng, count: rng.normal(size=(count, features))


def smeared(resolution: float) -> Smear:
    """One Gaussian resolution for all features."""
    return lambda rng, events: rng.normal(events, resolution)


def four(events: Array, first: int, width: int = 3) -> Any:
    """The four-vectors that start at the column `first`, and have a mass if their `width` is 4."""
    pt, eta, phi = events[:, first : first + 3].T
    return vector.array(
        {"pt": pt, "eta": eta, "phi": phi, "mass": events[:, first + 3] if width == 4 else 0 * pt}
    )


def _decays(rng: np.random.Generator, mass: Array, pt: Array) -> Array:
    """pT, η and φ of the two massless daughters of parents with these masses and momenta."""
    count = len(mass)
    rapidity, phi, azimuth = rng.normal(0, 1.2, count), *rng.uniform(-np.pi, np.pi, (2, count))
    along = np.hypot(mass, pt) * np.sinh(rapidity)
    parent = vector.array({"pt": pt, "phi": phi, "pz": along, "mass": mass})
    cosine = rng.uniform(-0.9, 0.9, count)
    columns = []
    for sign, turn in (1, 0), (-1, np.pi):
        at_rest = {
            "pt": mass / 2 * np.sqrt(1 - cosine**2),
            "phi": azimuth + turn,
            "pz": sign * mass / 2 * cosine,
        }
        daughter = vector.array(at_rest | {"E": mass / 2}).boost_p4(parent)
        columns += [daughter.pt, daughter.eta, wrapped(daughter.phi)]
    return np.column_stack(columns)


def _z_bosons(rng: np.random.Generator, count: int, nature: bool) -> Array:
    pt = rng.lognormal(2.3 - 0.12 * nature, 0.9 + 0.05 * nature, count)
    return _decays(rng, 91.2 + 1.25 * np.tan(rng.uniform(-1.45, 1.45, count)), pt)


def _resonance(rng: np.random.Generator, count: int, nature: bool) -> Array:
    in_peak = rng.random(count) < 0.02 * nature
    mass = np.where(in_peak, rng.normal(150, 5, count), 80 + rng.exponential(50, count))
    return _decays(rng, mass, rng.lognormal(2.5, 0.9, count))


def _objects(relative: list[float], absolute: list[float], rng: np.random.Generator, events: Array) -> Array:
    """Smear objects whose features start with pT, η and φ."""
    count = events.shape[1] // len(relative)
    seen = rng.normal(events, np.abs(events) * np.tile(relative, count) + np.tile(absolute, count))
    seen[:, 2 :: len(relative)] = wrapped(seen[:, 2 :: len(relative)])
    return seen


def _muons(resolution: float) -> Smear:
    return partial(_objects, [resolution, 0, 0], [0, 0.01, 0.01])


def _opening(events: Array) -> Array:
    first, first_phi, second, second_phi = events.T
    sines = np.sqrt((1 - first**2) * (1 - second**2))
    return np.asarray(first * second + sines * np.cos(first_phi - second_phi))


def _spins(rng: np.random.Generator, count: int, nature: bool) -> Array:
    events = rng.uniform(-1, 1, (2 * count + 50, 4)) * [1, np.pi, 1, np.pi]
    return events[rng.random(len(events)) * 1.32 < 1 + (0.24 + 0.08 * nature) * _opening(events)][:count]


def _smeared_spins(rng: np.random.Generator, events: Array) -> Array:
    seen = np.empty_like(events)
    seen[:, ::2] = np.cos(rng.normal(np.arccos(events[:, ::2]), 0.3))
    seen[:, 1::2] = wrapped(rng.normal(events[:, 1::2], 0.4))
    return seen


def _triple(events: Array) -> Array:
    return np.asarray(events[:, 0] * events[:, 2] * events[:, 4])


def along(direction: Array, rng: np.random.Generator, count: int, nature: bool) -> Array:
    """Unit Gaussians. In nature, 1.5% of the events form a peak along a unit vector."""
    events = rng.normal(size=(count, len(direction)))
    moved = rng.random(count) < 0.015 * nature
    return np.asarray(events + np.outer(moved * (rng.normal(1, 0.15, count) - events @ direction), direction))


def _six_jets(rng: np.random.Generator, count: int) -> Array:
    pt = 30 + rng.exponential([80, 60, 45, 30, 20, 12], (count, 6)) * rng.lognormal(0, 0.25, (count, 1))
    eta = rng.normal(rng.normal(0, 0.5, (count, 1)), 1.1, (count, 6))
    columns = pt, eta, rng.uniform(-np.pi, np.pi, (count, 6)), pt * rng.lognormal(-2, 0.3, (count, 6))
    return np.stack(columns, 2).reshape(count, 24)


def _of_six_jets(events: Array) -> Array:
    """The mass of the first two jets, the distance of the next two, and the pT of three together."""
    jets = [four(events, 4 * k, 4) for k in range(6)]
    return np.column_stack(
        [(jets[0] + jets[1]).mass, jets[2].deltaR(jets[3]), (jets[1] + jets[4] + jets[5]).pt]
    )


def _six_jet_density(events: Array) -> Array:
    mass, distance, pt = _of_six_jets(events).T
    peak = 1 + 0.3 * np.exp(-0.5 * ((mass - 200) / 20) ** 2)
    return np.asarray(peak * (1 + 0.25 * np.exp(-(distance**2))) * (1 - 0.12 * np.tanh(np.log(pt / 90))))


def measurement(
    draw: Draw, smear: Smear, quantity: Callable[[Array], Array], *binnings: Any, **options: Any
) -> Measurement:
    """A problem that is judged in histograms of a `quantity`, or of each of its columns."""
    binnings = tuple(each if isinstance(each, dict) else {k: each} for k, each in enumerate(binnings))
    return Measurement(partial(posed, draw, smear, options), binnings, quantity=quantity)


_DIMUON = angles(2, 5) | {"vectors": [(0, 1, 2), (3, 4, 5)]}
_DIAGONAL = np.full(6, 6**-0.5)
_CORNER = [-6, -1, 0, 1, 6]

MEASUREMENTS = {
    "pT of a pair": measurement(
        _z_bosons,
        _muons(0.015),
        lambda z: (four(z, 0) + four(z, 3)).pt,
        [0, 2.5, 5, 7.5, 10, 15, 20, 30, 50, 100, 400],
        **_DIMUON,
    ),
    "resonance": measurement(
        _resonance,
        _muons(0.02),
        lambda z: (four(z, 0) + four(z, 3)).mass,
        [80, 100, 120, 140, 160, 180, 220, 400],
        **_DIMUON,
    ),
    "spin correlation": measurement(_spins, _smeared_spins, _opening, np.linspace(-1, 1, 7), **angles(1, 3)),
    "triple product": measurement(
        accepted(gaussians(6), lambda z: 1 + 0.06 * np.tanh(3 * _triple(z)), 1.06),
        smeared(0.25),
        _triple,
        [-30, -0.5, -0.1, 0, 0.1, 0.5, 30],
    ),
    "peak in a sum": measurement(
        partial(along, _DIAGONAL), smeared(0.1), lambda z: z @ _DIAGONAL, [-4, -1, 0, 0.4, 0.75, 1.25, 1.6, 4]
    ),
    "corner": measurement(
        accepted(gaussians(5), lambda z: 1 + 0.2 * (z[:, 1] > 1) * (z[:, 3] > 1), 1.2),
        smeared(0.2),
        lambda z: z,
        {1: _CORNER, 3: _CORNER},
    ),
    "six jets": measurement(
        accepted(_six_jets, _six_jet_density, 1.82),
        partial(_objects, [0.08, 0, 0, 0.15], [0, 0.03, 0.03, 0]),
        _of_six_jets,
        [0, 80, 130, 175, 225, 280, 400, 600, 3000],
        [0, 0.5, 1, 1.5, 2.2, 3, 4, 10],
        [0, 30, 55, 80, 110, 150, 220, 1500],
        **angles(*range(2, 24, 4)),
        vectors=[tuple(range(k, k + 4)) for k in range(0, 24, 4)],
    ),
}


def _peak(values: Array, centre: float, width: float, height: float) -> Array:
    return np.asarray(1 + height * np.exp(-0.5 * ((values - centre) / width) ** 2))


def _of_shape(
    plain: Callable[[np.random.Generator, int], Array],
    smear: Smear,
    quantity: Callable[[Array], Array],
    density: Callable[[Array], Array],
    edges: Any,
    **options: Any,
) -> Measurement:
    """A problem whose data differ by a `density`, of at most 1.6, in the measured quantity alone."""
    return measurement(
        accepted(plain, lambda z: density(quantity(z)), 1.6), smear, quantity, edges, **options
    )


# Problems of other kinds than the adversary looks for. The fit is not tuned on them. The first five have
# served to set the limit of the warning, and the others have not.
UNTUNED = {
    "ring": _of_shape(
        gaussians(4),
        smeared(0.1),
        lambda z: np.hypot(z[:, 0] - 0.3, z[:, 2]),
        lambda r: _peak(r, 1.4, 0.12, 0.25),
        [0, 0.6, 1.15, 1.65, 2.2, 6],
    ),
    "peak in a ratio": _of_shape(
        lambda rng, count: rng.gamma(3, 1, (count, 5)),
        lambda rng, z: z * rng.lognormal(0, 0.04, z.shape),
        lambda z: z[:, 0] / (z[:, 1] + z[:, 3]),
        lambda ratio: _peak(ratio, 0.6, 0.05, 0.3),
        [0, 0.25, 0.5, 0.7, 1, 2, 100],
    ),
    "chequerboard": _of_shape(
        gaussians(3),
        smeared(0.1),
        lambda z: np.sin(3 * z[:, 0]) * np.sin(4 * z[:, 1]),
        lambda x: 1 + 0.1 * x,
        np.linspace(-1, 1, 6),
    ),
    "largest of six": _of_shape(
        gaussians(6),
        smeared(0.15),
        lambda z: z.max(1),
        lambda x: _peak(x, 0.7, 0.15, 0.3),
        [-3, 0, 0.45, 0.95, 1.4, 2, 6],
    ),
    "helix": _of_shape(
        lambda rng, count: np.c_[rng.uniform(-np.pi, np.pi, count), rng.normal(size=(count, 3))],
        lambda rng, z: np.c_[wrapped(rng.normal(z[:, 0], 0.1)), rng.normal(z[:, 1:], 0.1)],
        lambda z: wrapped(z[:, 0] - 2 * z[:, 1] - z[:, 2]),
        lambda x: 1 + 0.08 * np.cos(x),
        np.linspace(-np.pi, np.pi, 7),
        **angles(0),
    ),
    "shell": _of_shape(
        gaussians(5),
        smeared(0.12),
        lambda z: np.linalg.norm(z, axis=1),
        lambda r: _peak(r, 2, 0.2, 0.15),
        [0, 1.2, 1.7, 2.3, 2.8, 8],
    ),
    "parabola": _of_shape(
        gaussians(3),
        smeared(0.08),
        lambda z: z[:, 1] - 0.6 * z[:, 2] ** 2,
        lambda x: _peak(x, -0.3, 0.15, 0.2),
        [-12, -1.5, -0.6, 0, 0.8, 6],
    ),
    "fan": _of_shape(
        gaussians(4),
        smeared(0.1),
        lambda z: np.arctan2(z[:, 0], z[:, 3]),
        lambda x: 1 + 0.07 * np.cos(5 * x),
        np.linspace(-np.pi, np.pi, 21)[1::2],
    ),
    "median of five": _of_shape(
        gaussians(5),
        smeared(0.1),
        lambda z: np.median(z, axis=1),
        lambda x: _peak(x, 0.3, 0.12, -0.2),
        [-4, -0.5, 0.1, 0.5, 0.9, 4],
    ),
    "determinant": _of_shape(
        gaussians(4),
        smeared(0.15),
        lambda z: z[:, 0] * z[:, 3] - z[:, 1] * z[:, 2],
        lambda x: _peak(x, 0, 0.4, 0.15),
        [-30, -1.5, -0.5, 0.5, 1.5, 30],
    ),
}
