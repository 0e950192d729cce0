"""Which rows of a sample are one event: as `group_by` says, or as its event numbers suggest."""

from collections.abc import Iterator

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.events.selection import Selected
from ran_hep.large import spill
from ran_hep.observables.extract import TableKey, Tables
from ran_hep.problem.groups import numbered

_MOST_ROWS = 1_000_000  # of each file, that are searched for repeats
_FEW = 0.01  # a smaller share of repeated rows changes no error
_UNFILLED = 200  # a branch with more rows for each of its values is no event number
_RESTARTS = 0.1  # counters that start again fall in a smaller share of the rows; shuffled numbers in half
_CORRELATED = 5.0  # standard deviations


def stated_groups(tables: Tables) -> Array | None:
    """The groups in one slice by `group_by`. A row that neither level's tree has stands alone."""
    first, last = (tables.get(TableKey(level, "event")) for level in ("gen", "reco"))
    if not (table := first or last):
        return None
    other = last or table
    lacking = next(iter(table.missing.values()))
    keys = [spill.by_rows(np.where, lacking, other.values[key], own) for key, own in table.values.items()]
    if (alone := lacking & next(iter(other.missing.values()))).any():
        keys.append(np.cumsum(alone) * alone)
    return numbered(*keys)


def repeat_notes(seen: Selected, numbers: Array, known: Mask) -> Iterator[str]:
    """A warning if selected rows of one file share one of the event `numbers` that are `known`.

    A file that was merged from jobs that each count from 1 gets none, unless those rows are also alike.
    """
    ends = seen.origin.ends
    for start, stop in zip([0, *ends], ends, strict=False):
        part = slice(start, min(stop, start + _MOST_ROWS))
        rows = start + np.flatnonzero(seen.passes[part] & known[part])
        own = numbers[rows]
        if (own[1:] > own[:-1]).all():
            continue
        order = np.argsort(own, kind="stable")
        repeats = np.flatnonzero(own[order[1:]] == own[order[:-1]])
        if len(repeats) <= _FEW * len(own) or len(own) - len(repeats) <= max(len(own) / _UNFILLED, 1):
            continue
        earlier, later = rows[order[repeats]], rows[order[repeats + 1]]
        restarts = np.mean(own[1:] < own[:-1]) < _RESTARTS and np.mean(own[1:] == own[:-1]) <= _FEW
        if restarts and not _alike(seen.named[earlier], seen.named[later]):
            continue
        first = int(later.argmin())
        yield (
            f"{seen.origin.place}: {len(repeats)} of {len(own)} selected rows repeat the event number of "
            f"another (first: {seen.origin.locate(int(later[first]))}). Each row counts as an event, so the "
            "statistical errors are too small. Name the branches that identify an event, as in "
            "'group_by: [run, event]'. If the rows are independent, write 'group_by: []'."
        )
        return


def _alike(first: Array, second: Array) -> bool:
    """Whether any feature lies on the same side of its median in paired rows more often than by chance."""
    both = np.nan_to_num(np.stack([first, second]))
    sides = both > np.median(both, axis=(0, 1))
    products = np.prod(sides - sides.mean(1, keepdims=True), axis=0)
    return bool((np.abs(products.sum(0)) > _CORRELATED * np.linalg.norm(products, axis=0)).any())
