"""Patterns of suffixes or trees: what they match, and the matches that are no sources of their own."""

import re
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase

from ran_hep.card.model import Variation
from ran_hep.errors import InputError, some, suggestion

_PSEUDO_DATA = "_PseudoData"
_MEMBER = re.compile(r"GEN_.*(pdf|mu[rf])", re.IGNORECASE)


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The names that match any of a pattern's alternatives, which `|` separates. If one does, each must.

    A part that starts with `!` removes its matches instead.
    """
    parts = [each.strip() for each in pattern.split("|")]
    removed = [each[1:] for each in parts if each.startswith("!")]
    kept = [name for name in names if not any(fnmatchcase(name, each) for each in removed)]
    found = {each: [n for n in kept if fnmatchcase(n, each)] for each in parts if not each.startswith("!")}
    if any(found.values()) and (idle := [each for each, own in found.items() if not own]):
        raise InputError(
            f"nothing matches '{idle[0]}'. Correct that part of the pattern, or remove it. "
            f"{suggestion(idle[0], sorted(names))}"
        )
    return list(dict.fromkeys(name for own in found.values() for name in own))


def pseudo_data_twins(members: Mapping[str, Variation]) -> dict[str, str]:
    """For each match that has one, the match that is its twin on pseudo-data.

    A resolution can only be made worse. Where ATLAS's variation would improve it, the data are smeared
    instead, and a second smeared copy of the simulation stands for them. Its shift is to be subtracted.
    """
    names = {each.suffix or each.tree or "": name for name, each in members.items()}
    plain = {stored: stored.replace(_PSEUDO_DATA, "") for stored in names if _PSEUDO_DATA in stored}
    return {names[own]: names[twin] for twin, own in plain.items() if own in names}


def member_notes(variations: Mapping[str, Mapping[str, Variation]]) -> Iterator[str]:
    """A warning for each pattern that takes the members of a generator's family for independent sources."""
    for name, members in variations.items():
        alone = [str(each.suffix) for each in members.values() if not each.combine]
        if len(generated := [each for each in alone if _MEMBER.match(each)]) > 2:
            yield (
                f"uncertainties.variations.{name}: it adds {len(generated)} of the generator's scale and PDF "
                f"weights in quadrature, such as {some(generated)}. End the pattern in '|!GEN_*', and make "
                "each set a family with 'combine', as 'ran-hep init' does."
            )
