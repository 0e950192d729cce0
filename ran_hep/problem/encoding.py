"""From what a user gives to the plain, finite features that every method takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.large import spill
from ran_hep.problem.fillers import is_absent


@dataclass(frozen=True, eq=False)
class Encoding:
    """One level's named columns, then a flag for each `optional` one, then directions in the particle sums.

    An absent value becomes the column's `typical` one, and its flag 0. `directions`, (inputs, directions),
    acts on the named columns, the flags and the sums, less their `centre`.
    """

    names: Sequence[str] = ()
    optional: Sequence[int] = ()
    typical: Array = field(default_factory=lambda: np.zeros(0))
    centre: Array = field(default_factory=lambda: np.zeros(0))
    directions: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, names: Sequence[str], optional: Sequence[int], given: Array, selected: Mask) -> Encoding:
        """The encoding of the optional columns, from the simulation's selected rows."""
        columns = (given[selected, column] for column in optional)
        present = (values[~is_absent(values) & np.isfinite(values)] for values in columns)
        typical = [np.quantile(values, 0.5, method="lower") if len(values) else 0.0 for values in present]
        return cls(tuple(names), tuple(optional), np.array(typical))

    @property
    def takes_sums(self) -> bool:
        """Whether the particle sums must follow the named columns."""
        return bool(len(self.centre))

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of the result."""
        flags = [f"presence of {self.names[i]}" for i in self.optional]
        return [*self.names, *flags, *(f"particles {k + 1}" for k in range(self.directions.shape[1]))]

    def with_flags(self, given: Array) -> Array:
        """The named columns, the flags, and any sums as they are."""
        return spill.by_rows(self._with_flags, given) if self.optional else given

    def _with_flags(self, given: Array) -> Array:
        columns, count = list(self.optional), len(self.names)
        absent: Mask = is_absent(given[:, columns])
        features = np.hstack([given[:, :count], ~absent, given[:, count:]])
        features[:, columns] = np.where(absent, self.typical, given[:, columns])
        return features

    def __call__(self, given: Array) -> Array:
        """The features of some events. A broken row stays broken."""
        return spill.by_rows(self._with_directions, given) if self.takes_sums else self.with_flags(given)

    def _with_directions(self, given: Array) -> Array:
        features = self.with_flags(given)
        with np.errstate(invalid="ignore"):
            along = (features - self.centre) @ self.directions
        return np.hstack([features[:, : len(self.names) + len(self.optional)], along])

    def decoded(self, features: Array) -> Array:
        """The named columns, with NaN where a value is absent."""
        return spill.by_rows(self._decoded, features) if self.optional else features[:, : len(self.names)]

    def _decoded(self, features: Array) -> Array:
        count = len(self.names)
        named = features[:, :count].copy()
        for flag, column in enumerate(self.optional, count):
            named[features[:, flag] == 0, column] = np.nan
        return named

    def describe(self) -> dict[str, Array]:
        """The arrays that `restore` takes back."""
        arrays = {key: getattr(self, key) for key in ("typical", "centre", "directions")}
        return arrays | {"optional": np.array(self.optional, dtype=np.int64)}

    @classmethod
    def restore(cls, names: Sequence[str], arrays: Mapping[str, Array]) -> Encoding:
        """Rebuild an encoding from `describe`'s output."""
        if not arrays:
            return cls(tuple(names))
        optional = tuple(arrays["optional"].tolist())
        return cls(tuple(names), optional, arrays["typical"], arrays["centre"], arrays["directions"])
