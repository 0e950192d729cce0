"""Problems to score a method on once it is tuned, and never to tune it on.

They follow the conventions of `analysis.problems`, and the detector is again simulated rightly.
"""

from __future__ import annotations

import numpy as np

from analysis.cases import Case
from analysis.problems import TRUTH_EVENTS, Measurement, angles, sharing, wrapped
from ran_hep.arrays import Array, Mask


def cascade(
    seed: int = 0, n: int = 100_000, n_data: int = 80_000, *, truth_events: int = TRUTH_EVENTS
) -> Case:
    """Two correlated jet masses, with a shared energy scale. 0.8% of the data lie near (170, 85) GeV."""
    rng = np.random.default_rng(seed)

    def draw(count: int, share: float) -> Array:
        smooth = 30 + rng.gamma(1.0, 25, (count, 1)) + rng.gamma(2.0, [35, 22], (count, 2))
        return np.where(rng.random((count, 1)) < share, rng.normal([170, 85], [8, 5], (count, 2)), smooth)

    def smear(masses: Array) -> Array:
        return np.asarray(masses * rng.lognormal(rng.normal(-0.02, 0.03, (len(masses), 1)), [0.05, 0.06]))

    gen = draw(n, 0)
    return Case(gen, smear(gen), smear(draw(n_data, 0.008)), draw(truth_events, 0.008), 2)


def interference(
    seed: int = 0, n: int = 120_000, n_data: int = 100_000, *, truth_events: int = TRUTH_EVENTS
) -> Case:
    """A pair's mass and rapidity. In the data, a peak and a dip lie on either side of 550 GeV.

    The response has a tail of energy losses, and the efficiency rises with mass and falls with rapidity.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int, size: float) -> Array:
        mass = 345 + rng.gamma(1.6, 100, 2 * count)
        offset = (550 - mass) / 30
        kept = rng.random(2 * count) * (1 + size) < 1 + size * 2 * offset / (1 + offset**2)
        mass = mass[kept][:count]
        return np.column_stack([mass, rng.normal(0, (450 / mass) ** 0.4)])

    def detect(true: Array) -> tuple[Array, Mask]:
        (mass, rapidity), count = true.T, len(true)
        loss = (rng.random(count) < 0.25) * rng.exponential(0.06, count)
        seen = np.column_stack([mass * rng.lognormal(-loss, 0.035), rng.normal(rapidity, 0.12)])
        chance = (0.85 - 0.45 * np.exp((345 - mass) / 120)) / (1 + (rapidity / 2.4) ** 4)
        return seen, rng.random(count) < chance

    gen = draw(n, 0)
    (reco, reco_pass), (data, recorded) = detect(gen), detect(draw(rng.poisson(n_data), 0.12))
    return Case(
        gen,
        reco,
        data[recorded],
        draw(truth_events, 0.12),
        2,
        truth_weights=sharing(n_data, truth_events),
        options={"reco_pass": reco_pass, "normalise": "data"},
    )


def ridge(
    seed: int = 0, n: int = 100_000, n_data: int = 100_000, *, truth_events: int = TRUTH_EVENTS
) -> Case:
    """An event's number of tracks, and the Δφ and |Δη| of one pair. The detector loses 12% of tracks.

    The data have more tracks, and in busy events an excess near Δφ = 0 at large |Δη|.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int, mean: float, size: float) -> Array:
        tried = 3 * count
        tracks, recoils = 2 + rng.negative_binomial(3, 3 / (3 + mean), tried), rng.random(tried) < 0.3
        phi = np.where(recoils, rng.vonmises(np.pi, 2, tried), rng.uniform(-np.pi, np.pi, tried))
        eta = rng.triangular(0, 0, 5, tried)
        excess = np.exp(4 * (np.cos(phi) - 1)) / (1 + (45 / tracks) ** 8) / (1 + np.exp(4 * (1.2 - eta)))
        kept = rng.random(tried) * (1 + size) < 1 + size * excess
        return np.column_stack([tracks, phi, eta])[kept][:count]

    def smear(true: Array) -> Array:
        tracks, phi, eta = true.T
        found = 2 + rng.binomial(tracks.astype(int) - 2, 0.88)
        return np.column_stack([found, wrapped(rng.normal(phi, 0.1)), np.abs(rng.normal(eta, 0.1))])

    gen = draw(n, 28, 0)
    data = smear(draw(n_data, 29, 0.4))
    return Case(gen, smear(gen), data, draw(truth_events, 29, 0.4), 3, options=angles(1))


def dalitz(
    seed: int = 0, n: int = 100_000, n_data: int = 100_000, *, truth_events: int = TRUTH_EVENTS
) -> Case:
    """Two squared masses of a three-body decay, as shares of their sum, and the parent's log pT.

    The data are a little harder. Their fast parents decay through a resonance, a diagonal band, more often.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int, mean: float, size: float) -> Array:
        shares, log_pt = rng.dirichlet([1.3, 1.3, 1.3], 2 * count), rng.gamma(4, mean / 4, 2 * count)
        excess = 1 / (1 + ((shares[:, 2] - 0.3) / 0.05) ** 2) / (1 + np.exp(8 * (1.3 - log_pt)))
        kept = rng.random(2 * count) * (1 + size) < 1 + size * excess
        return np.column_stack([shares[:, :2], log_pt])[kept][:count]

    def smear(true: Array) -> Array:
        return np.asarray(rng.normal(true, [0.015, 0.02, 0.06]))

    gen = draw(n, 1, 0)
    return Case(gen, smear(gen), smear(draw(n_data, 1.02, 0.3)), draw(truth_events, 1.02, 0.3), 3)


_PHI = np.pi * np.array([-1, -0.6, -0.2, 0.2, 0.6, 1])

MEASUREMENTS = {
    "held out A": Measurement(
        cascade,
        [
            {0: [30, 60, 80, 100, 120, 140, 160, 180, 205, 235, 270, 320, 400, 600]},
            {1: [30, 50, 65, 78, 92, 110, 130, 155, 185, 220, 270, 450]},
            {0: [90, 125, 155, 185, 230], 1: [50, 75, 95, 120, 160]},
        ],
    ),
    "held out B": Measurement(
        interference,
        [
            {0: [345, 380, 410, 440, 475, 510, 550, 590, 630, 680, 750, 850, 1000, 1200, 1600]},
            {1: np.linspace(-3, 3, 13)},
        ],
    ),
    "held out C": Measurement(
        ridge,
        [
            {0: np.array([2, 8, 14, 20, 27, 35, 45, 55, 70, 90, 115, 200]) - 0.5},
            {1: np.linspace(-np.pi, np.pi, 14)},
            {2: np.linspace(0, 5, 11)},
            {0: [1.5, 44.5, 200], 1: _PHI, 2: [0, 1.2, 5]},
        ],
    ),
    "held out D": Measurement(
        dalitz,
        [
            {0: np.linspace(0, 1, 11)},
            {2: [0, 0.4, 0.6, 0.8, 1, 1.3, 1.6, 2, 2.5, 5]},
            {0: [0, 0.2, 0.4, 0.6, 1], 1: [0, 0.2, 0.4, 0.6, 1], 2: [0, 1.3, 5]},
        ],
    ),
}
