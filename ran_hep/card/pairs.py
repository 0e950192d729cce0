"""The pairs of quantities that get a two-dimensional spectrum."""

import reprlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

from pydantic import Field, model_validator

from ran_hep.errors import InputError, suggestion
from ran_hep.section import Section

MAX_PAIRS = 50
MAX_PAIR_BINS = 20  # on each axis


class Pair(Section):
    """Two particle-level quantities. Without edges, an axis has the quantity's own bins, merged."""

    x: str
    y: str
    x_edges: tuple[float, ...] | None = Field(default=None, min_length=2, max_length=MAX_PAIR_BINS + 1)
    y_edges: tuple[float, ...] | None = Field(default=None, min_length=2, max_length=MAX_PAIR_BINS + 1)

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            return dict(zip("xy", value, strict=True))
        if not isinstance(value, Mapping | Pair):
            raise ValueError(
                f"{reprlib.repr(value)} is no pair. Give a list of pairs, as in [[m, tau21], [m, zg]]."
            )
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.x == self.y:
            raise ValueError(f"'{self.x}' is on both axes. Give two different quantities.")
        for name, edges in {"x_edges": self.x_edges, "y_edges": self.y_edges}.items():
            if any(low >= high for low, high in pairwise(edges or ())):
                raise ValueError(f"{name} is {edges}. Give them in rising order.")
        return self


def check_pairs(pairs: Sequence[Pair], known: Sequence[str]) -> None:
    """Refuse a pair that is given twice, or that names anything but these particle-level quantities."""
    names = [(each.x, each.y) for each in pairs]
    for pair in names:
        if names.count(pair) > 1:
            raise InputError(f"pairs: {list(pair)} is given twice. Keep one.")
        if unknown := [name for name in pair if name not in known]:
            raise InputError(
                f"pairs: the card lists no particle-level quantity '{unknown[0]}'. "
                f"{suggestion(unknown[0], known)}"
            )
