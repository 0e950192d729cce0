"""Lists of particles as a fixed set of sums, which do not depend on the particles' order.

Each sum is Σ B(particle) with a fixed B, which a deep set combines. A particle is described by its species,
its share z of the list's p_T, and its distance ΔR from the list's centre. So the same sums serve a narrow
jet and a whole event, in any unit of momentum.
"""

from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.large import spill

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
_EVENTS_AT_ONCE = 5000


def _spline_sums(values: Array, knots: Array, weights: Array, rows: Array, count: int) -> Array:
    """Σ weight · B_k(value) in each of `count` rows, with linear B-splines B_k on `knots`: (count, knots)."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(int), len(knots) - 2)
    cells = rows * len(knots) + below
    above = position - below
    size = count * len(knots)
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
    x = summed(share * np.cos(phi))
    y = summed(share * np.sin(phi))
    centre = summed(share * eta)
    along = eta - centre[event]
    around = (phi - np.arctan2(y, x)[event] + np.pi) % (2 * np.pi) - np.pi
    log_share = np.log(share + 1e-12)
    log_distance = np.log(np.hypot(along, around) + 1e-12)
    species = 3 * event + np.where(charge != 0, 0, np.where(pdg_id == 22, 1, 2))
    ones = np.ones(len(pt))
    columns = [
        _spline_sums(log_share, _LOG_SHARES, ones, species, 3 * events).reshape(events, 3 * len(_LOG_SHARES)),
        _spline_sums(log_distance, _LOG_DISTANCES, share, species, 3 * events).reshape(
            events, 3 * len(_LOG_DISTANCES)
        ),
        _spline_sums(log_distance, _LOG_DISTANCES, ones, event, events),
        summed(share**2),
        *(summed(charge * share**power) for power in (0, 0.5, 1)),
        summed(np.isin(np.abs(pdg_id), (11, 13))),
        np.log(np.where(total > 0, total, 1.0)),
        centre,
        np.sqrt(summed(share * along**2)),
        np.hypot(x, y),
    ]
    return np.column_stack(columns)


def of_lists(particles: Any, place: str) -> Array:
    """The sums of an awkward array with a list of particles for each event. Sums are returned as they are."""
    if isinstance(particles, np.ndarray) and particles.shape[1:] == (len(SUM_NAMES),):
        return spill.by_rows(lambda some: some.astype(float), particles)
    import awkward as ak

    lists = particles if isinstance(particles, ak.Array) else None
    missing = [name for name in ("pt", "eta", "phi") if not hasattr(lists, name)]
    if lists is None or missing or lists.pt.ndim != 2:
        raise InputError(
            f"{place}: it is {getattr(particles, 'type', type(particles).__name__)}. Give an awkward array "
            "with a list for each event, whose records have pt, eta, phi and, if known, charge and pdgId."
        )
    whole = spill.zeros((len(lists), len(SUM_NAMES)))
    for start in range(0, len(lists), _EVENTS_AT_ONCE):
        some = ak.drop_none(ak.fill_none(lists[start : start + _EVENTS_AT_ONCE], [], axis=0), axis=1)
        counts = np.asarray(ak.num(some.pt))
        pt, eta, phi, charge, pdg_id = (
            np.asarray(ak.fill_none(ak.flatten(getattr(some, name)), np.nan), dtype=float)
            if hasattr(some, name)
            else np.zeros(counts.sum())
            for name in ("pt", "eta", "phi", "charge", "pdgId")
        )
        event = np.repeat(np.arange(len(counts)), counts)
        if (pt < 0).any():
            raise InputError(
                f"{place}: a particle of event {start + event[pt.argmin()]} has pt = {pt.min():g}. "
                "Remove any padding."
            )
        sound = np.asarray(np.isfinite([pt, eta, phi, charge]).all(0))
        kept = sound & (pt > 0)  # zeros are padding
        counts = np.bincount(event[kept], minlength=len(counts))
        sums = particle_sums(pt[kept], eta[kept], phi[kept], charge[kept], pdg_id[kept], counts)
        sums[event[~sound]] = np.nan
        whole[start : start + len(sums)] = sums
    return whole
