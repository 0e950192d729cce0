"""One level of one chunk: what each name in an expression means there."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.card.jets import Jets
from ran_hep.card.model import LEVELS, Format, LevelName
from ran_hep.card.values import holds_words
from ran_hep.errors import InputError, suggestion
from ran_hep.observables.formats import Group, built_in, has_constituents, lacking
from ran_hep.observables.substructure import CONSTITUENT_NAMES, JET_NAMES
from ran_hep.problem.missing import Fillers
from ran_hep.problem.sums import SUM_NAMES
from ran_hep.read import zenodo
from ran_hep.read.chunk import Chunk, VariedChunk
from ran_hep.read.delphes import PER_EVENT
from ran_hep.read.objects import lengths, offsets

DEFAULT_WEIGHTS = ("Event.Weight", "genWeight", "weight")
BUILT_IN = "(built in)"
_LEVEL_WORDS = {"gen": "particle level", "reco": "detector level"}
_OF_CONSTITUENTS = frozenset((*CONSTITUENT_NAMES, *SUM_NAMES))
# Looks a group of columns up by a label, or computes and keeps it.
Remember = Callable[[str, Group], dict[str, Array]]


@dataclass(eq=False)
class Level:
    """A name means, in this order: a built-in quantity, the branch `gen_x` or `reco_x`, the branch `x`.

    The quantities of the constituents are the exception: a file with a branch of that name, at either
    level, has no such built-in, so that the name never has one definition at each level.
    """

    chunk: Chunk
    kind: Format
    name: LevelName
    jets: Jets
    remember: Remember | None = None

    def __post_init__(self) -> None:
        self._built_in = {
            each: group
            for each, group in built_in(self.chunk, self.kind, self.name, self.jets).items()
            if not (each in _OF_CONSTITUENTS and self._own_branch(each))
        }
        self._groups: dict[Group, dict[str, Array]] = {}

    @property
    def schema(self) -> Hashable:
        """Equal for files in which every name means the same, so that one check serves them all."""
        return self.kind, frozenset(self.chunk.columns.names)

    @property
    def offers_particles(self) -> bool:
        """Whether the jet's constituents are here, with their charges and ids.

        If so, all of `CONSTITUENT_NAMES` and `SUM_NAMES` can be asked for, unless a branch has taken
        the name. No event is read, so an empty range will do: `with Job(file, jets).opened() as both`.
        """
        where = self.chunk, self.kind, self.name
        return has_constituents(*where) and not any(lacking(*where, name) for name in _OF_CONSTITUENTS)

    def has(self, name: str) -> bool:
        """Whether a name means anything here."""
        return self.origin(name) is not None

    def origin(self, name: str) -> str | None:
        """The branch that a name stands for; `BUILT_IN` for a computed quantity."""
        return BUILT_IN if name in self._built_in else self._branch(name)

    def _branch(self, name: str) -> str | None:
        return self.chunk.first_of(f"{self.name}_{name}", name)

    def _own_branch(self, name: str) -> str | None:
        return self.chunk.first_of(*(f"{level}_{name}" for level in LEVELS), name)

    def column(self, name: str) -> Any:
        """The values that a name stands for."""
        if group := self._built_in.get(name):
            if group not in self._groups:
                costly = self.kind in {"delphes", "pfnano"} or name in _OF_CONSTITUENTS
                # In the cache, a group goes by its first name.
                label = next(f"{self.name} {each}" for each, own in self._built_in.items() if own is group)
                self._groups[group] = self.remember(label, group) if self.remember and costly else group()
            columns = self._groups[group]
            return ak.mask(columns[name], columns["has_jet"]) if "has_jet" in columns else columns[name]
        branch = self._branch(name)
        if branch is None:
            raise InputError(self._unknown(name))
        values = self.chunk[branch]
        return ak.firsts(values) if branch.startswith(PER_EVENT) and values.ndim > 1 else values

    def _for_constituents(self, name: str) -> str:
        """What the file lacks for a quantity of the constituents, and how to get it."""
        if has_constituents(self.chunk, self.kind, self.name):
            branches = " and ".join(f"'{each}'" for each in lacking(self.chunk, self.kind, self.name, name))
            return f"the constituents lack {branches}. Keep that in the file"
        if self.kind == "delphes":
            needed = "Particle" if self.name == "gen" else "EFlowTrack or ParticleFlowCandidate"
            return f"the jet's constituents need the branch {needed}. Write that out in the Delphes card"
        if self.kind == "zenodo":
            needed = zenodo.key(self.name, "particles")
            return f"the jet's constituents need the array '{needed}'. Keep that in the file"
        if self.kind in {"nanoaod", "pfnano"}:
            needed = "GenCands" if self.name == "gen" else "PFCands or PFCand"
            return f"the jet's constituents need the collection {needed}. Use PFNano"
        return "the file has no jet constituents. Use Delphes, PFNano or the Zenodo layout"

    def _unknown(self, name: str) -> str:
        what = "there are no particles" if name in SUM_NAMES else f"there is no '{name}'"
        start = f"{what} at {_LEVEL_WORDS[self.name]}"
        other = Level(self.chunk, self.kind, "reco" if self.name == "gen" else "gen", self.jets)
        prefix = f"{self.name}_"
        own = [each.removeprefix(prefix) for each in self.chunk.columns.names if each.startswith(prefix)]
        if other.has(name) and not own and not self._built_in:
            return (
                f"{start}: the file holds {_LEVEL_WORDS[other.name]} alone. Simulation needs both "
                "levels, data the detector level and truth the particle level; are samples swapped?"
            )
        if name in _OF_CONSTITUENTS and not self._own_branch(name):
            if name in SUM_NAMES:
                return f"{start}: {self._for_constituents(name)}, or set 'particles: false'."
            if self.kind != "flat":
                return f"{start}: {self._for_constituents(name)}, or leave '{name}' out."
        if self.kind == "delphes" and name in (*JET_NAMES, "z_pt"):
            needed = "Particle" if self.name == "gen" else "EFlowTrack or ParticleFlowCandidate"
            return f"{start}: it needs the branch {needed}. Write that out in the Delphes card."
        if self.kind in {"nanoaod", "pfnano"} and name in JET_NAMES:
            return f"{start}: it needs jet constituents. Use PFNano, or an expression of branches."
        known = [each for each in (*self._built_in, *own, *self.chunk.columns.names) if each not in SUM_NAMES]
        return f"{start} (no branch '{prefix}{name}' or '{name}'). {suggestion(name, known)}"

    def values(
        self, expression: str, fillers: Fillers = None, counts: Array | None = None
    ) -> tuple[Array, Mask]:
        """An expression's values, and where they are missing, as `as_column` gives them."""
        result = evaluate(parse(expression), self.column, len(self.chunk), fillers)
        return self.as_column(result, expression, counts)

    def as_column(self, result: ak.Array, expression: str, counts: Array | None) -> tuple[Array, Mask]:
        """A value for each event, and where it is missing; those values are 0.

        Given the `counts` of objects, each event is followed by its objects. They share a value of the event,
        or take the entries of a list, which is missing for the event itself.
        """
        if result.ndim > 1 + (counts is not None):
            raise InputError(
                f"'{expression}' is a list in each {'event' if counts is None else 'object'}. Pick one entry "
                "with [0], or reduce it with sum, max, len or any."
                + " To unfold each entry, give the card 'objects'."
                * (counts is None)
            )
        flat = result if result.ndim == 1 else ak.flatten(result)
        values = np.asarray(ak.fill_none(flat, 0.0), dtype=np.float64)
        missing = np.asarray(ak.is_none(flat), dtype=bool)
        if counts is None:
            return values, missing
        if result.ndim == 1:
            return values.repeat(1 + counts), missing.repeat(1 + counts)
        there = ~np.asarray(ak.is_none(result), dtype=bool)
        if (differ := there & (lengths(result) != counts)).any():
            raise InputError(
                f"'{expression}' has {lengths(result)[differ][0]} entries in an event with "
                f"{counts[differ][0]} objects at {_LEVEL_WORDS[self.name]}. Use the lists of those objects, "
                "and cut on them in 'selection'; reduce other lists with sum, max, len or any. A weight for "
                "each object needs 'weight: {gen: ..., reco: ...}'."
            )
        listed = there.repeat(1 + counts)
        listed[offsets(1 + counts)[:-1]] = False
        whole, absent = np.zeros(len(listed)), ~listed
        whole[listed], absent[listed] = values, missing
        return whole, absent

    def flag(self) -> str | None:
        """The branch in which the file itself says which events exist at this level."""
        return self.chunk.first_of(f"{self.name}_pass")

    def flagged(self) -> tuple[Mask, Mask]:
        """Which events exist, and which do not because their flag is empty, not finite or negative."""
        if (flag := self.flag()) is None:
            return np.ones(len(self.chunk), bool), np.zeros(len(self.chunk), bool)
        values, missing = self.values(f"`{flag}`")
        unclear = missing | ~np.isfinite(values) | (values < 0)
        return (values != 0) & ~unclear, unclear

    def exists(self) -> Mask:
        """Which events the file itself says exist at this level."""
        return self.flagged()[0]

    def default_weight(self) -> str:
        """The expression for the event weight if the card gives none."""
        return self.chunk.first_of(*DEFAULT_WEIGHTS) or "1"


class VariedLevel(Level):
    """The detector level with another branch prefix, or with names and branches replaced."""

    def __init__(self, nominal: Level, change: str | Mapping[str, str], fillers: Fillers = None) -> None:
        chunk = nominal.chunk
        self._flag = None
        if isinstance(change, str):
            if not any(name.startswith(change) for name in chunk.columns.names):
                raise InputError(f"no branch starts with '{change}'. Correct the prefix.")
            prefix = change.removesuffix("_") + "_"
            pairs = {
                nominal._branch(name.removeprefix(prefix)) or "": f"`{name}`"  # noqa: SLF001
                for name in chunk.columns.names
                if name.startswith(prefix)
            }
            self._flag = chunk.first_of(f"{prefix}pass")
        else:
            pairs = {
                name if name in nominal._built_in else nominal._branch(name) or name: text  # noqa: SLF001
                for name, text in change.items()
            }
        self._nominal = nominal
        self._pairs = pairs
        self._change = change
        self._fillers = fillers
        self.used: set[str] = set()
        super().__init__(VariedChunk(chunk, pairs, self._replacement), nominal.kind, "reco", nominal.jets)
        if not any(name in chunk for name in pairs):
            self._built_in, self._groups = nominal._built_in, nominal._groups  # noqa: SLF001

    def _replacement(self, name: str) -> ak.Array:
        """A replaced column. A stated filler stays one: 1.01 * -999 must not become a value."""
        self.used.add(name)
        tree = parse(self._pairs[name])
        if tree.name and holds_words(column := self._nominal.column(tree.name)):
            return column
        fillers = self._fillers and () if tree.name else self._fillers
        values = evaluate(tree, self._nominal.column, len(self._nominal.chunk), fillers)
        if fillers and ak.any(ak.is_none(values, axis=-1)):
            return ak.fill_none(ak.values_astype(values, np.float64), fillers[0])
        return values

    def column(self, name: str) -> Any:
        if name in self._pairs and name in self._built_in:
            return self._replacement(name)
        return super().column(name)

    def flag(self) -> str | None:
        return self._flag or super().flag()

    def check_used(self) -> None:
        """Refuse a change that the card's quantities do not depend on: it would show as no effect."""
        if isinstance(self._change, Mapping) and (unused := sorted(self._pairs.keys() - self.used)):
            raise InputError(f"nothing in the card reads '{unused[0]}'. Replace a name that it uses.")
        if not self.used:
            raise InputError(
                f"no branch that starts with '{self._change}' replaces one that the card reads. "
                "Correct the prefix."
            )
