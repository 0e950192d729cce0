"""The lists that an expression makes itself: of single values, and of indices in order of size."""

from collections.abc import Sequence

import numpy as np

from ran_hep.card.values import MISSING, Jagged, aligned, narrowed
from ran_hep.errors import InputError


def stacked(entries: Sequence[Jagged]) -> Jagged:
    """`[a, b, c]`: a list for each event, with one entry from each of `entries`."""
    if any(each.depth for each in entries):
        raise InputError("each entry of [a, b, ...] must be one value an event. Pick one, as in Jet_pt[0].")
    data = np.stack([each.data for each in entries], axis=1).ravel()
    if data.dtype == object:
        data = narrowed(data) if all(each.is_exact for each in entries) else data.astype(np.float64)
    states = np.stack([each.states[0] for each in entries], axis=1)
    events = len(states)
    return Jagged(
        data,
        (np.zeros(events, np.int8), states.ravel()),
        (np.full(events, len(entries)),),
        flag_like=any(each.is_flag or each.flag_like for each in entries),
    )


def ranked(values: Jagged, *cuts: Jagged) -> Jagged:
    """The indices of each list's entries that pass the cuts, from the largest entry down.

    Equal entries keep their order, and missing ones are left out. An entry that is NaN comes first, so that
    it is noticed.
    """
    if values.depth != 1 or any(each.depth != 1 for each in cuts):
        raise InputError("it needs one list in each event, and so does its cut, as in ranked(pt, pt > 30).")
    values, *others = aligned([values, *cuts], spread=True)
    (counts,) = values.counts
    event = np.repeat(np.arange(len(counts)), counts)
    kept = np.flatnonzero(np.logical_and.reduce([values.state != MISSING, *(each.true for each in others)]))
    size = values.doubles()[kept]
    kept = kept[np.lexsort((-size, ~np.isnan(size), event[kept]))]
    indices = kept - (np.cumsum(counts) - counts)[event[kept]]
    lengths = np.bincount(event[kept], minlength=len(counts))
    return Jagged(indices, (values.states[0], np.zeros(len(indices), np.int8)), (lengths,))
