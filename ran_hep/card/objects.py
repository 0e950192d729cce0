"""The card's `objects`: which lists give the rows of an unfolding, and how the two levels' are matched."""

from collections.abc import Collection
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from ran_hep.card.expressions import parse
from ran_hep.section import Section


class Objects(Section):
    """At each level, a list with an entry for each object, or the two lists of their eta and phi.

    `match` is the greatest ΔR; or a detector-level list with the index of each object's particle-level
    partner; or None, for lists that are lined up already. A level that a sample lacks is empty.
    """

    gen: tuple[str, ...] = Field(default=(), max_length=2)
    reco: tuple[str, ...] = Field(default=(), max_length=2)
    match: float | str | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(
                "name a list at each level and what matches them, as in "
                "{gen: GenJet_pt, reco: Jet_pt, match: Jet_genJetIdx}."
            )
        return value

    @field_validator("gen", "reco", mode="before")
    @classmethod
    def _one_or_two(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("match")
    @classmethod
    def _distance_or_index(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, str) and not parse(value).names:
            value = float(value)
        if isinstance(value, float) and value <= 0:
            raise ValueError(f"{value:g} is no distance. Give the greatest ΔR of a pair, such as 0.2.")
        return value

    @model_validator(mode="after")
    def _fits_the_match(self) -> Self:
        for level, texts in {"gen": self.gen, "reco": self.reco}.items():
            for text in texts:
                parse(text)
            if len(texts) == 1 and isinstance(self.match, float):
                raise ValueError(f"a match by ΔR needs eta and phi. Write '{level}: [Jet_eta, Jet_phi]'.")
            if len(texts) == 2 and self.match is None:
                raise ValueError("eta and phi need the greatest ΔR of a pair. Add it, as in 'match: 0.2'.")
        return self

    def at(self, levels: Collection[str]) -> Self:
        """The objects of a sample that has these levels."""
        return self.model_copy(update={level: () for level in ("gen", "reco") if level not in levels})


def at_both_levels(objects: Objects) -> Objects:
    """Refuse a card that names the objects of one level alone."""
    if not (objects.gen and objects.reco):
        raise ValueError("it lacks a level. Name a list under both 'gen' and 'reco'.")
    return objects
