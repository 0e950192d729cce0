"""What a jet's constituents say without further clustering: counts, angularities, charge and sums."""

import numpy as np

from ran_hep.arrays import Array
from ran_hep.observables.particles import Particles, direction, distance, transverse
from ran_hep.problem.sums import SUM_NAMES, particle_sums

_PHOTON = 22
_NEEDS = {
    "n_charged": ("charge",), "charged_fraction": ("charge",), "jet_charge": ("charge",),
    "n_photons": ("pid",), **dict.fromkeys(SUM_NAMES, ("charge", "pid")),
}  # fmt: skip


def needs(name: str) -> tuple[str, ...]:
    """The fields of a particle that a quantity needs besides its momentum."""
    return _NEEDS.get(name, ())


def _charges(constituents: Particles) -> Array:
    return np.zeros(len(constituents.pid)) if constituents.charge is None else constituents.charge


def _finished(columns: dict[str, Array], constituents: Particles) -> dict[str, Array]:
    """Add `has_jet`. A charge or an id that is not finite gives NaN in whatever needs it."""
    fields = {"charge": _charges(constituents), "pid": constituents.pid}
    for field, values in fields.items():
        if (unknown := constituents.sum(~np.isfinite(values)) > 0).any():
            for name in columns:
                if field in needs(name):
                    columns[name] = np.where(unknown, np.nan, columns[name])
    return columns | {"has_jet": constituents.counts > 0}


def quantities(constituents: Particles, radius: float, axis: Array | None = None) -> dict[str, Array]:
    """Each of `CONSTITUENT_NAMES`, and `has_jet`. One means nothing unless what it `needs` is known.

    `axis` is the jets' rapidity and azimuth, if they are not those of the summed constituents.
    """
    jet = constituents.total()
    axis = direction(jet) if axis is None else axis
    event = constituents.event
    pt = constituents.pt
    charge = _charges(constituents)
    share = pt / constituents.sum(pt)[event]
    angle = distance(direction(constituents.momenta), axis[:, event]) / radius
    terms = {
        "n_charged": charge != 0,
        "n_photons": constituents.pid == _PHOTON,
        "charged_fraction": share * (charge != 0),
        "ptd": share**2,
        "lha": share * np.sqrt(angle),
        "thrust": share * angle**2,
        "jet_charge": charge * np.sqrt(pt / transverse(jet)[event]),
    }
    columns = {name: constituents.sum(each).astype(np.float64) for name, each in terms.items()}
    return _finished(columns | {"ptd": np.sqrt(columns["ptd"])}, constituents)


def sums(constituents: Particles) -> dict[str, Array]:
    """Each of `SUM_NAMES`, and `has_jet`."""
    px, py, pz, _ = constituents.momenta
    pt = constituents.pt
    charge = _charges(constituents)
    table = particle_sums(
        pt, np.arcsinh(pz / pt), np.arctan2(py, px), charge, constituents.pid, constituents.counts
    )
    return _finished(dict(zip(SUM_NAMES, np.ascontiguousarray(table.T), strict=True)), constituents)
