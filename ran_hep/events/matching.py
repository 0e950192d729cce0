"""Signs that the card's `objects` pairs the wrong objects."""

from collections.abc import Iterator

import numpy as np

from ran_hep.arrays import Mask
from ran_hep.card.objects import Objects
from ran_hep.events.selection import Selected

_LEAST = 50  # objects, for a share of them to mean anything


def match_notes(objects: Objects, heads: Mask, gen: Selected, reco: Selected) -> Iterator[str]:
    """A warning if few selected objects have a partner, or if the first of each list is passed over.

    `heads` marks the row of each event, which its particle-level objects follow.
    """
    place = gen.origin.place
    at_gen, at_reco = reco.exists[gen.passes], gen.exists[reco.passes]
    if min(len(at_gen), len(at_reco)) < _LEAST:
        return
    is_first = np.roll(heads, 1)[gen.passes]
    first, others = at_gen[is_first], at_gen[~is_first]
    by_index = isinstance(objects.match, str) and min(len(first), len(others)) >= _LEAST
    if by_index and first.mean() < others.mean() / 2:
        yield (
            f"{place}: {first.mean():.0%} of the first particle-level objects of the events have a partner, "
            f"and {others.mean():.0%} of the others. If '{objects.match}' counts from 1, subtract 1."
        )
    elif max(at_gen.mean(), at_reco.mean()) < 1 / 2:
        yield (
            f"{place}: only {at_gen.mean():.0%} of the selected objects at particle level have a partner, "
            f"and {at_reco.mean():.0%} at detector level. The data say little about the others. Check the "
            "lists and the 'match' under 'objects'."
        )
