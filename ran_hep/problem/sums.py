"""Lists of particles as a fixed set of sums, which do not depend on the particles' order.

Each sum is Σ Φ(particle) with a fixed Φ, as in Deep Sets. A particle is described by its species, its
share z of the list's p_T, and its distance ΔR from the list's centre. So the same sums serve a narrow
jet and a whole event, in any unit of momentum.
"""

import numpy as np

from ran_hep.arrays import Array

_SPECIES = "charged", "photons", "neutrals"
_LOG_SHARES = np.log([0.001, 0.005, 0.025, 0.125, 0.6])
_LOG_DISTANCES = np.log([0.01, 0.035, 0.12, 0.4, 1.4, 4.0])
SUM_NAMES = tuple(
    f"particles_{name}"
    for name in [
        *(f"{species}_count_z{k}" for species in _SPECIES for k in range(len(_LOG_SHARES))),
        *(f"{species}_share_r{k}" for species in _SPECIES for k in range(len(_LOG_DISTANCES))),
        *(f"count_r{k}" for k in range(len(_LOG_DISTANCES))),
        "squared_shares", "charge", "root_charge", "weighted_charge", "leptons",
        "log_pt", "eta", "eta_spread", "imbalance",
    ]
)  # fmt: skip


def _on_hats(values: Array, knots: Array, weights: Array, rows: Array, count: int) -> Array:
    """Each weight, shared between the two knots around its value and summed by row: (count, knots)."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    cells, above, size = rows * len(knots) + below, position - below, count * len(knots)
    sums = np.bincount(cells, weights * (1 - above), size) + np.bincount(cells + 1, weights * above, size)
    return sums.reshape(count, len(knots))


def particle_sums(pt: Array, eta: Array, phi: Array, charge: Array, pdg_id: Array, counts: Array) -> Array:
    """The sums, (events, `SUM_NAMES`), of particles that lie end to end, `counts` for each event."""
    events = len(counts)
    event = np.repeat(np.arange(events), counts)

    def summed(values: Array) -> Array:
        return np.bincount(event, values, events).astype(float)

    total = summed(pt)
    share = pt / np.where(total > 0, total, 1.0)[event]
    x, y, centre = summed(share * np.cos(phi)), summed(share * np.sin(phi)), summed(share * eta)
    along, around = eta - centre[event], (phi - np.arctan2(y, x)[event] + np.pi) % (2 * np.pi) - np.pi
    log_share, log_distance = np.log(share + 1e-12), np.log(np.hypot(along, around) + 1e-12)
    species = 3 * event + np.where(charge != 0, 0, np.where(pdg_id == 22, 1, 2))
    ones = np.ones(len(pt))
    columns = [
        _on_hats(log_share, _LOG_SHARES, ones, species, 3 * events).reshape(events, 3 * len(_LOG_SHARES)),
        _on_hats(log_distance, _LOG_DISTANCES, share, species, 3 * events).reshape(
            events, 3 * len(_LOG_DISTANCES)
        ),
        _on_hats(log_distance, _LOG_DISTANCES, ones, event, events),
        summed(share**2),
        *(summed(charge * share**power) for power in (0, 0.5, 1)),
        summed(np.isin(np.abs(pdg_id), (11, 13))),
        np.log(np.where(total > 0, total, 1.0)),
        centre,
        np.sqrt(summed(share * along**2)),
        np.hypot(x, y),
    ]
    return np.column_stack(columns)
