"""The leading object of a collection whose lists are unsorted and hold objects that fail its selection."""

import re
from collections.abc import Collection, Sequence

import awkward as ak
import numpy as np

from ran_hep.card.evaluation import evaluate
from ran_hep.card.expressions import parse
from ran_hep.commands.starter.looking import in_expression, numbers
from ran_hep.errors import some
from ran_hep.read.chunk import Chunk

_PT = re.compile(r"(\w+_)pt(_NOSYS)?")
_OVERLAP = {"or", "passesOR"}
_TAGGER = re.compile(r"BEff|Continuous|GN2|DL1|outputSelect")
# The jets' scale factors are not named after their selection.
_IMPLIED = {"baselineJvt": "jvt_effSF", "baselineFJvt": "fjvt_effSF"}


class Collections:
    """The lists of one tree, by the prefix that they share with a list of pT.

    TopCPToolkit keeps an object that any working point selects in any variation, with a flag for each.
    `points` has the working point that is chosen for each collection: one that has a scale factor among
    `factors`, and of several the tightest.
    """

    def __init__(
        self, chunk: Chunk, known: Collection[str], factors: Sequence[str], doubts: list[str]
    ) -> None:
        self.chunk = chunk
        self._pt: dict[str, str] = {}
        self._order: dict[str, str] = {}
        self.points: dict[str, str] = {}
        for found in filter(None, map(_PT.fullmatch, sorted(known))):
            if (values := numbers(chunk, found[0])) is not None and values.ndim == 2:
                self._pt[found[1]] = found[0]
        for prefix, pt in self._pt.items():
            flag = re.compile(rf"{prefix}select_(\w+)_NOSYS")
            flags = {m[1]: m[0] for m in map(flag.fullmatch, sorted(known)) if m and self._beside(m[0], pt)}
            cuts = [name for point, name in flags.items() if point in _OVERLAP]
            if points := [each for each in flags if each not in _OVERLAP and not _TAGGER.search(each)]:
                corrected = [
                    each
                    for each in points
                    if any(f"_{_IMPLIED.get(each, each)}_" in f"{f}_" for f in factors)
                ]
                choices = corrected or points
                self.points[prefix] = min(choices, key=lambda each: np.count_nonzero(chunk[flags[each]]))
                cuts.insert(0, chosen := flags[self.points[prefix]])
                if others := [flags[each] for each in choices if flags[each] != chosen]:
                    doubts.append(
                        f"objects are selected by {chosen}, which is tighter than {some(others)}. "
                        "Use the flag that your scale factors are for."
                    )
            self._order[prefix] = f"ranked({pt}, {' && '.join(cuts)})" if cuts else f"ranked({pt})"

    def _beside(self, branch: str, pt: str) -> bool:
        """Whether a branch has a number for each entry of `pt`."""
        values = numbers(self.chunk, branch)
        return values is not None and values.ndim == 2 and ak.all(ak.num(values) == ak.num(self.chunk[pt]))

    def leading(self, branch: str) -> tuple[str, ak.Array] | None:
        """An expression for one number an event from a branch, and its values."""
        if (values := numbers(self.chunk, branch)) is None:
            return None
        text = in_expression(branch)
        if values.ndim == 1:
            return text, values
        own = [each for each, pt in self._pt.items() if branch.startswith(each) and self._beside(branch, pt)]
        text += f"[{self._order[max(own, key=len)]}][0]" if own else "[0]"
        return text, evaluate(parse(text), self.chunk.__getitem__, len(self.chunk))
