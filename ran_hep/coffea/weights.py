"""A result's factors for the chunk that a processor has in hand."""

from collections.abc import Collection
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.problem.result import Weights
from ran_hep.report.covariances import paired
from ran_hep.store.staging import PathLike
from ran_hep.store.stored import Stored


def _for_chunk(events: Any, result: PathLike, sources: Collection[str] | None) -> Weights:
    if not isinstance(events, ak.Array):
        raise InputError(f"events is a {type(events).__name__}. Use coffea's virtual mode, as Runner does.")
    metadata = getattr(events, "metadata", None) or {}
    if "filename" not in metadata:
        raise InputError(
            "events.metadata has no 'filename'. Use a Runner, or give metadata={'filename': ...}."
        )
    stored = Stored(result)
    file = stored.inspect(str(metadata["filename"]), metadata.get("treename"))
    first = stored.rows_of(file).start
    start, stop = metadata.get("entrystart", 0), metadata.get("entrystop", file.entries)
    if (
        len(events) != stop - start
        or not isinstance(events.layout, ak.contents.RecordArray)
        or stop > file.entries
    ):
        raise InputError(
            f"{file.path}: the {len(events)} events are cut or reordered from entries {start} to {stop}. "
            "Take the weights first, and apply the same cut to them."
        )
    return stored.weights(slice(first + start, first + stop), sources)


def event_weights(events: Any, result: PathLike, variation: str | None = None) -> Array:
    """`ran_weight` for each event of a chunk, as the processor was given it.

    With `variation`, the branch `ran_weight_VARIATION` instead; replicas are (events, replicas).
    The file is known by its UUID, so it may have moved. One that the run did not read is an error.
    """
    found = _for_chunk(events, result, [] if variation is None else [variation])
    return found.weights if variation is None else found.variations[variation]


def add_weights(
    weights: Any, events: Any, result: PathLike, *, name: str = "ran", replicas: bool = False
) -> None:
    """Add the factors to a coffea `Weights`, with a modifier for each variation.

    A variation `x` gives `ran_xUp`, and `ran_xDown` from its partner or else by reflection. With
    `replicas`, there are also `ran_stat_data_0Up`, `ran_prior_0Up` and so on.
    """
    branches = Stored(result).summary["branches"]
    found = _for_chunk(events, result, [key for key, shape in branches.items() if replicas or not shape])
    nominal = found.weights
    shifted: dict[str, tuple[Array, Array]] = {}
    for source, names in paired(found.variations).items():
        up = found.variations[names[0]].astype(np.float64)
        if up.ndim > 1:
            shifted |= {f"{source}_{i}": (each, 2 * nominal - each) for i, each in enumerate(up.T)}
        else:
            shifted[source] = up, found.variations[names[1]] if len(names) > 1 else 2 * nominal - up
    if shifted:
        ups, downs = (list(each) for each in zip(*shifted.values(), strict=True))
        weights.add_multivariation(name, nominal, list(shifted), ups, downs)
    else:
        weights.add(name, nominal)
