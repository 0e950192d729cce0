"""Derived features: functions of several features, which get splines of their own like any other."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ran_hep.arrays import Array
from ran_hep.shards import added

_COMBINED: dict[str, Callable[..., Array]] = {"sum": np.sum, "product": np.prod, "box": np.min}
# Quantities of the sum of any number of four-vectors, and quantities of exactly two.
OF_SYSTEMS: dict[str, Callable[..., Array]] = {
    "mass": lambda *each: added(each).mass,
    "pT": lambda *each: added(each).pt,
    "rapidity": lambda *each: added(each).rapidity,
    "scalar sum of pT": lambda *each: added(one.pt for one in each),
}
OF_PAIRS: dict[str, Callable[..., Array]] = {
    "Δφ": lambda a, b: np.abs(a.deltaphi(b)),
    "Δη": lambda a, b: a.deltaeta(b),
    "ΔR": lambda a, b: a.deltaR(b),
    "opening angle": lambda a, b: a.deltaangle(b),
    "pT balance": lambda a, b: (a.pt - b.pt) / (a.pt + b.pt),
}


def four_vector(features: Array, columns: Sequence[int]) -> Any:
    """The four-vectors whose pT, η, φ and perhaps mass are these columns."""
    import vector  # loads awkward and SymPy, which most fits do not need

    pt, eta, phi, *mass = (features[:, k].astype(float) for k in columns)
    return vector.array({"pt": pt, "eta": eta, "phi": phi, "mass": mass[0] if mass else 0 * pt})


def kinematics(kind: str, vectors: Sequence[Any]) -> Array:
    """One of `OF_SYSTEMS` or `OF_PAIRS`. Where it is undefined, as for an object that is absent, it is 0."""
    with np.errstate(all="ignore"):
        return np.nan_to_num((OF_SYSTEMS | OF_PAIRS)[kind](*vectors), nan=0, posinf=0, neginf=0)


@dataclass(frozen=True)
class Term:
    """A piecewise linear function of one column, through (`nodes`, `values`). An angle has a `period`."""

    column: int
    nodes: Sequence[float] | Array
    values: Sequence[float] | Array
    period: float = 0.0

    def __call__(self, features: Array) -> Array:
        """The function on (events, features)."""
        values = features[:, self.column]
        if self.period:
            values = self.nodes[0] + (values - self.nodes[0]) % self.period
        return np.asarray(np.interp(values, self.nodes, self.values))


@dataclass(frozen=True)
class Derived:
    """One derived feature: a quantity of four-vectors, or a sum, a product or a box of some `terms`.

    Each of `vectors` holds one four-vector's columns. A box is the least of its terms, each of which is the
    distance from an edge, and positive inside. A sum of angles has a `period`.
    """

    kind: str
    terms: Sequence[Term] = ()
    vectors: Sequence[Sequence[int]] = ()
    period: float = 0.0

    def __call__(self, features: Array) -> Array:
        """Its value for each row of (events, features)."""
        if self.vectors:
            return kinematics(self.kind, [four_vector(features, each) for each in self.vectors])
        values = _COMBINED[self.kind]([term(features) for term in self.terms], axis=0)
        return values % self.period if self.period else values

    def name(self, names: Sequence[str]) -> str:
        """Words for it, given the names of the columns."""
        if self.vectors:
            return f"the {self.kind} of the vectors with {_listed([names[k[0]] for k in self.vectors])}"
        largest = max(np.ptp(term.values) for term in self.terms)
        main = [names[x.column] for x in self.terms if self.kind != "sum" or np.ptp(x.values) > largest / 4]
        return f"a {self.kind} {'in' if self.kind == 'box' else 'of'} {_listed(main)}"


DerivedPair = tuple[tuple[Derived, ...], tuple[Derived, ...]]  # of the particle and the detector level


def _listed(names: Sequence[str]) -> str:
    *first, last = (name if name.startswith(("a ", "the ")) else f"'{name}'" for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def extended(features: Array, derived: Sequence[Derived]) -> Array:
    """The features, followed by the `derived` ones. Each of those may use the ones before it."""
    for each in derived:
        features = np.column_stack([features, each(features)])
    return features


def extended_periods(
    periods: Mapping[int, float], width: int, derived: Sequence[Derived]
) -> dict[int, float]:
    """The angles among the columns of `extended`, for `width` features with these `periods`."""
    return {**periods, **{k: each.period for k, each in enumerate(derived, width) if each.period}}


def extended_names(names: Sequence[str], derived: Sequence[Derived]) -> list[str]:
    """A name for each column of `extended`."""
    names = list(names)
    for each in derived:
        names.append(each.name(names))
    return names


def to_bytes(derived: Sequence[Derived]) -> Array:
    """Derived features as the bytes of a JSON text, to be stored among a model's arrays."""
    text = json.dumps([asdict(each) for each in derived], default=lambda values: values.tolist())
    return np.frombuffer(text.encode(), np.uint8).copy()


def from_bytes(stored: Array) -> tuple[Derived, ...]:
    """The inverse of `to_bytes`."""
    listed = json.loads(stored.tobytes())
    return tuple(Derived(**each | {"terms": [Term(**x) for x in each["terms"]]}) for each in listed)
