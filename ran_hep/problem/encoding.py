"""From what a user gives to the plain, finite features that every method takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.missing import Fillers, is_absent


@dataclass(frozen=True, eq=False)
class Encoding:
    """How one level's features are made finite and of fixed width. A model stores it.

    The result has the named columns, a presence flag for each `optional` one, and the particle sums if it
    `takes_sums`. An absent value (NaN or one of `fillers`) becomes the column's `typical` value, and its
    flag 0. Models that were stored with particles but without a deep set replace the sums by
    ([named, flags, sums] - `centre`) @ `directions`.
    """

    names: Sequence[str] = ()
    optional: Sequence[int] = ()
    typical: Array = field(default_factory=lambda: np.zeros(0))
    centre: Array = field(default_factory=lambda: np.zeros(0))
    directions: Array = field(default_factory=lambda: np.zeros((0, 0)))
    fillers: Fillers = None
    takes_sums: bool = False

    @classmethod
    def of(
        cls, names: Sequence[str], optional: Sequence[int], given: Array, selected: Mask, fillers: Fillers
    ) -> Encoding:
        """The encoding of the optional columns, from the simulation's selected rows."""
        columns = (given[selected, column] for column in optional)
        present = (values[~is_absent(values, fillers) & np.isfinite(values)] for values in columns)
        typical = [np.quantile(values, 0.5, method="lower") if len(values) else 0.0 for values in present]
        return cls(
            tuple(names),
            tuple(optional),
            np.array(typical),
            fillers=fillers,
            takes_sums=given.shape[1] > len(names),
        )

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of the result but the sums."""
        flags = [f"presence of {self.names[i]}" for i in self.optional]
        return [*self.names, *flags]

    def with_flags(self, given: Array) -> Array:
        """The named columns, the flags, and any sums as they are."""
        return spill.by_rows(self._with_flags, given) if self.optional else given

    def _with_flags(self, given: Array) -> Array:
        columns = list(self.optional)
        count = len(self.names)
        absent: Mask = is_absent(given[:, columns], self.fillers)
        features = np.hstack([given[:, :count], ~absent, given[:, count:]])
        features[:, columns] = np.where(absent, self.typical, given[:, columns])
        return features

    def __call__(self, given: Array) -> Array:
        """The features of some events. A broken row stays broken."""
        return spill.by_rows(self._with_directions, given) if len(self.centre) else self.with_flags(given)

    def _with_directions(self, given: Array) -> Array:
        features = self.with_flags(given)
        with np.errstate(invalid="ignore"):
            along = (features - self.centre) @ self.directions
        return np.hstack([features[:, : len(self.names) + len(self.optional)], along])

    def describe(self) -> dict[str, Array]:
        """The arrays that `restore` takes back."""
        keys = "typical", "centre", "directions", "fillers", "takes_sums"
        arrays = {key: np.asarray(value) for key in keys if (value := getattr(self, key)) is not None}
        return arrays | {"optional": np.array(self.optional, dtype=np.int64)}

    @classmethod
    def restore(cls, names: Sequence[str], arrays: Mapping[str, Array]) -> Encoding:
        """Rebuild an encoding from `describe`'s output."""
        if not arrays:
            return cls(tuple(names))
        optional = tuple(arrays["optional"].tolist())
        fillers = arrays["fillers"].tolist() if "fillers" in arrays else None
        takes_sums = bool(arrays.get("takes_sums", len(arrays["centre"])))
        projection = arrays["centre"], arrays["directions"]
        return cls(tuple(names), optional, arrays["typical"], *projection, fillers, takes_sums)
