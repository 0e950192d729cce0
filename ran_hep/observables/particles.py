"""Lists of particles as flat arrays, which NumPy handles far faster than nested ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError

_BEAM_ETA = 20.0  # Delphes gives particles along the beam an eta of ±999.9
_NEUTRINOS = (12, 14, 16, 18)
_CHARGED_SPARTICLES = (1000011, 1000013, 1000015, 2000011, 2000013, 2000015, 1000024, 1000037)
_NO_CHARGE = 999  # Delphes gives -999 to a particle that it does not know
_CARTESIAN = ("px", "py", "pz", "E")
_SPELLINGS = {
    "pt": ("pt", "PT", "rho"), "eta": ("eta", "Eta"), "phi": ("phi", "Phi"),
    "mass": ("mass", "Mass", "m", "M", "tau"),
    "px": ("px", "Px", "x"), "py": ("py", "Py", "y"), "pz": ("pz", "Pz", "z"),
    "E": ("E", "e", "energy", "t"),
    "pid": ("pid", "pdgId", "PID"), "charge": ("charge", "Charge"), "status": ("status", "Status"),
    "true_pile_up": ("IsPU",), "seen_pile_up": ("IsRecoPU",),
}  # fmt: skip


def spelling(lists: ak.Array, name: str) -> str | None:
    """The field of these records that holds `name`, if one does."""
    return next((each for each in _SPELLINGS[name] if each in lists.fields), None)


def flat(lists: Any) -> Array:
    """The content of lists of numbers, in order, as doubles."""
    return np.asarray(np.ma.filled(ak.to_numpy(ak.flatten(lists)).astype(np.float64, copy=False), np.nan))


def cartesian(records: ak.Array) -> Array:
    """The four-momenta, (4, particles), of lists of records as fastjet returns them."""
    return np.stack([flat(records[name]) for name in _CARTESIAN])


def as_vectors(momenta: Array) -> Any:
    """Four-momenta, (4, particles), as an array of the `vector` package."""
    return _vectors(dict(zip(_CARTESIAN, momenta, strict=True)))


def _vectors(components: dict[str, Array]) -> Any:
    import vector  # it loads sympy, for which a run on flat files need not wait

    return vector.array(components)


def transverse(momenta: Array) -> Array:
    """The p_T of four-momenta."""
    return np.asarray(np.sqrt(momenta[0] ** 2 + momenta[1] ** 2))


def mass_squared(momenta: Array) -> Array:
    """The squared mass, not below 0."""
    px, py, pz, energy = momenta
    return np.asarray(np.maximum((energy - pz) * (energy + pz) - px**2 - py**2, 0.0))


def direction(momenta: Array) -> Array:
    """Rapidity and azimuth, (2, particles), as fastjet defines them."""
    px, py, pz, energy = momenta
    transverse_mass = np.sqrt(px**2 + py**2 + mass_squared(momenta))
    with np.errstate(divide="ignore", invalid="ignore"):
        rapidity = np.sign(pz) * np.log((energy + np.abs(pz)) / transverse_mass)
    return np.stack([rapidity, np.arctan2(py, px)])


def distance(first: Array, second: Array) -> Array:
    """ΔR between directions."""
    turn = np.abs(first[1] - second[1])
    return np.asarray(np.sqrt((first[0] - second[0]) ** 2 + np.minimum(turn, 2 * np.pi - turn) ** 2))


@dataclass(frozen=True)
class Particles:
    """Four-momenta (px, py, pz, E), PDG codes and, if known, charges; and the number in each event."""

    momenta: Array
    pid: Array
    counts: Array
    charge: Array | None = None

    @classmethod
    def of(cls, lists: ak.Array) -> tuple[Particles, Mask]:
        """Unpack lists of records; also say which events hold a value that is not finite.

        Particles along the beam are left out, and so are unstable ones and pile-up, where fields tell.
        """
        if lists.ndim != 2:
            raise InputError(f"particles has the type {lists.type}. Give one list for each event.")
        lists = ak.fill_none(lists, [], axis=0)
        columns = {name: flat(lists[found]) for name in _SPELLINGS if (found := spelling(lists, name))}
        counts = np.asarray(ak.num(lists), dtype=np.int64)
        with np.errstate(all="ignore"):
            if {"pt", "eta", "phi"} <= columns.keys():
                given = {name: columns[name] for name in ("pt", "eta", "phi")}
                last = "E" if "E" in columns and "mass" not in columns else "mass"
                given[last] = columns.get(last, np.zeros(counts.sum()))
                visible = (given["pt"] > 0) & (np.abs(given["eta"]) < _BEAM_ETA)
                broken = ~np.isfinite(list(given.values())).all(0) & (given["pt"] != 0)
                vectors = _vectors(given)
                momenta = np.stack([getattr(vectors, name) for name in _CARTESIAN])
            elif set(_CARTESIAN) <= columns.keys():
                momenta = np.stack([columns[name] for name in _CARTESIAN])
                visible = np.abs(momenta[2]) < np.sinh(_BEAM_ETA) * transverse(momenta)
                broken = ~np.isfinite(momenta).all(0)
            else:
                raise InputError(
                    f"particles has the fields {lists.fields}. Give pt, eta, phi and mass, "
                    "or px, py, pz and E."
                )
        everything = cls(momenta, columns.get("pid", np.zeros(counts.sum())), counts, columns.get("charge"))
        pile_up = columns.get("true_pile_up" if "status" in columns else "seen_pile_up", 0)
        stable = (columns.get("status", 1) == 1) & (pile_up == 0)
        spoilt = np.zeros(len(counts), dtype=bool)
        if (broken & stable).any():
            spoilt = everything.sum(broken & stable) > 0
            visible &= ~spoilt[everything.event]
        return everything.where(visible & stable), spoilt

    @cached_property
    def event(self) -> Array:
        """The event of each particle."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def starts(self) -> Array:
        """The place of each event's first particle."""
        return np.asarray(np.cumsum(self.counts) - self.counts)

    @cached_property
    def pt(self) -> Array:
        """The p_T of each particle."""
        return transverse(self.momenta)

    @cached_property
    def is_invisible(self) -> Mask:
        """Which particles no detector sees: neutrinos, undecayed heavy bosons, and neutral new particles."""
        kind = np.abs(self.pid)
        # From 23 to 60: Z, W, Higgs bosons, gravitons and dark matter. Nuclei start at 10⁹.
        invisible = np.isin(kind, _NEUTRINOS) | ((kind >= 23) & (kind <= 60))
        new = np.flatnonzero((kind >= 1e6) & (kind < 1e9))
        code = kind[new]
        # R-hadrons are 10xxxxx, and some ordinary mesons 90xxxxx.
        seen = np.isin(code // 100_000, (10, 90)) & (code % 10_000 >= 100)
        seen |= np.isin(code, _CHARGED_SPARTICLES)
        if self.charge is not None:
            seen |= (self.charge[new] != 0) & (np.abs(self.charge[new]) < _NO_CHARGE)
        invisible[new] = ~seen
        return np.asarray(invisible)

    def sum(self, values: Array) -> Array:
        """The sum over each event of one value a particle."""
        return np.bincount(self.event, values, len(self.counts))

    def total(self) -> Array:
        """The summed four-momentum of each event."""
        return np.stack([self.sum(component) for component in self.momenta])

    def where(self, keep: Mask) -> Particles:
        """Some of the particles, in the same events."""
        if keep.all():
            return self
        places = np.flatnonzero(keep)
        counts = np.diff(np.searchsorted(places, self.starts), append=len(places))
        charge = None if self.charge is None else self.charge[places]
        return Particles(self.momenta.take(places, axis=1), self.pid[places], counts, charge)

    def pairs(self, events: Array) -> tuple[Array, Array]:
        """Pair objects with every particle of their event. `events` is the event of each object.

        Returns the index of the object and that of the particle, for each pair.
        """
        counts = self.counts[events]
        thing = np.repeat(np.arange(len(events)), counts)
        offsets = self.starts[events] - (np.cumsum(counts) - counts)
        return thing, np.arange(counts.sum()) + offsets[thing]

    def best(self, score: Array) -> Array:
        """The place of each event's particle of highest score, or -1 if none is above -inf."""
        order = np.lexsort((-np.arange(len(score)), score, self.event))
        order = order[score[order] > -np.inf]
        places = np.full(len(self.counts), -1)
        last = np.diff(self.event[order], append=-1) != 0
        places[self.event[order[last]]] = order[last]
        return places

    def lists(self) -> ak.Array:
        """Lists of px, py, pz and E, as fastjet takes them."""
        columns = [ak.contents.NumpyArray(np.ascontiguousarray(each)) for each in self.momenta]
        offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(self.counts)]))
        return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.RecordArray(columns, _CARTESIAN)))
