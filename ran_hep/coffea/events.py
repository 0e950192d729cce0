"""coffea's events as the columns that ran-hep's readers know."""

import copy
from functools import lru_cache
from typing import Any

import awkward as ak
from coffea import nanoevents

from ran_hep.errors import InputError
from ran_hep.read.sources import Columns, open_source


def metadata_of(events: Any, *keys: str) -> dict[str, Any]:
    """A chunk's metadata, which must include `keys`."""
    if not isinstance(events, ak.Array):
        raise InputError(f"events is a {type(events).__name__}. Use coffea's virtual mode, as Runner does.")
    metadata = getattr(events, "metadata", None) or {}
    for key in keys:
        if key not in metadata:
            raise InputError(
                f"events.metadata has no '{key}'. Use a Runner, or give metadata={{'{key}': ...}}."
            )
    return dict(metadata)


@lru_cache(maxsize=1024)
def _stored_weight(path: str, tree: str, _uuid: str) -> float:
    try:
        with open_source(path, tree) as source:
            return source.weight
    except InputError:  # the user's own metadata need not name a file
        return 1.0


def tree_weight(metadata: dict[str, Any]) -> float:
    """The own weight of the tree that a Runner's chunk comes from. coffea does not pass it on."""
    if "treename" not in metadata:
        return 1.0
    return _stored_weight(str(metadata["filename"]), metadata["treename"], str(metadata.get("fileuuid")))


class EventColumns(Columns):
    """Each leaf under its name in a Delphes file, `A.b`, and in NanoAOD, `A_b`; without masked events."""

    def __init__(self, events: ak.Array) -> None:
        self._events = events = events[~ak.is_none(events)] if events.layout.is_option else events
        self.count = len(events)
        self._paths: dict[str, tuple[str, ...]] = {}
        for field in events.fields:
            leaves = events.layout[field].fields
            if not leaves:
                self._paths[field.rpartition("/")[2]] = (field,)
            for leaf in leaves:
                self._paths |= {f"{field}{mark}{leaf}": (field, leaf) for mark in "._"}
        self.names = self._paths.keys()

    def is_numeric(self, name: str) -> bool:
        """Whether a column has a number or a list of numbers for each event. Nothing is read."""
        column = self._events[self._paths[name]]
        return not column.fields and column.ndim <= 2 and not column.layout.purelist_parameter("__array__")

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        column = self._events[self._paths[name]][start:stop]
        return ak.Array(ak.without_parameters(ak.to_packed(ak.materialize(column))).layout)


class DelphesSchema(nanoevents.DelphesSchema):  # type: ignore[misc]
    """coffea's schema, for files that lack a leaf that it expects, as slimmed ones and Delphes 3.4's do.

    Such a collection keeps its leaves, without the methods of a vector.

    Example:
        >>> from coffea import processor
        >>> runner = processor.Runner(processor.IterativeExecutor(), schema=ran_hep.coffea.DelphesSchema)
    """

    def _build_collections(self, branch_forms: dict[str, Any]) -> Any:
        self.mixins = dict(nanoevents.DelphesSchema.mixins)
        for name in {key.partition("/")[0] for key in branch_forms} & self.mixins.keys():
            own = {
                key: form
                for key, form in branch_forms.items()
                if key.partition("/")[0] in {name, f"{name}_size"}
            }
            try:
                super()._build_collections(copy.deepcopy(own))
            except KeyError:
                del self.mixins[name]
        return super()._build_collections(branch_forms)
