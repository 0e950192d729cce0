"""Four-vectors among the quantities that `init` has found, by their names."""

import re
from collections.abc import Collection, Iterable, Mapping

MOST_VECTORS = 8


def _objects(names: Iterable[str]) -> dict[str, list[str]]:
    """The names of each object's pT, eta, phi and any mass. They differ in that word alone."""
    found: dict[str, list[str]] = {}
    names = list(names)
    # A bare M is the number of constituents. Of two names that differ in case, the lower one wins.
    folded = {name.lower(): name for name in sorted(names) if name != "M"}
    for name in names:
        for word in re.finditer(r"p_?t", name, re.IGNORECASE):
            before = name[: word.start()]
            after = name[word.end() :]
            eta, phi, mass, m = (
                folded.get(f"{before}{part}{after}".lower()) for part in ("eta", "phi", "mass", "m")
            )
            if eta and phi and not any(eta in parts for parts in found.values()):
                label = re.sub(r"[\W_]+", "_", before + after).strip("_")
                label = label if label[:1].isalpha() else f"object{label}"
                found[name if label in found else label] = [name, eta, phi, *filter(None, [mass or m])]
    return found


def vectors_among(names: Iterable[str]) -> dict[str, list[str]]:
    """The card's `vectors` for these quantities. One object alone forms no pair, and is left out."""
    found = _objects(names)
    return dict(list(found.items())[:MOST_VECTORS]) if len(found) > 1 else {}


def energies(names: Iterable[str]) -> list[str]:
    """The pT and the mass of each object among these quantities, which must share a unit."""
    return [name for pt, _, _, *mass in _objects(names).values() for name in (pt, *mass)]


def completed(chosen: Collection[str], names: Iterable[str]) -> list[str]:
    """`chosen`, with all components of the vectors among `names`. Those come first, object by object."""
    components = [name for parts in vectors_among(names).values() for name in parts]
    return list(dict.fromkeys([*components, *chosen]))


def second_object(observables: Mapping[str, Mapping[str, object]]) -> dict[str, dict[str, object]]:
    """Observables for the second entry of a list, if the only object in `observables` is its first."""
    found = list(_objects(observables).values())
    if len(found) != 1:
        return {}
    second: dict[str, dict[str, object]] = {}
    for name in found[0]:
        keys = dict(observables[name])
        for level in ("gen", "reco"):
            keys[level], count = re.subn(r"\[0\]( / 1000)?$", r"[1]\1", str(keys.get(level)))
            if not count:
                return {}
        second[f"{name}_2"] = keys | {"optional": True}
    return second
