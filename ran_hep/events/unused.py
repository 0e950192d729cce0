"""Columns that look like an event's weight or pass flag, and that a card leaves unused."""

import re
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Literal

import awkward as ak
import numpy as np

from ran_hep.card.expressions import parse
from ran_hep.card.model import LEVELS, Analysis, LevelName, Sample, weight_at
from ran_hep.errors import InputError, some
from ran_hep.events.channels import cut_in_channels
from ran_hep.events.names import names_in
from ran_hep.observables.level import Level
from ran_hep.read.chunk import Chunk

# An "event weight" is the whole weight or the generator's; a "factor" corrects one, as for pile-up.
Likeness = Literal["event weight", "factor", "flag"]
_BLOCKS = (0, 1000), (1000, 500_000)  # the entries that are looked at, until one shows that a column matters
_NO = {"no", "n", "false", "f", "fail", "failed"}
_MARKS: dict[LevelName, str] = {
    "gen": "gen|generator|generated|truth|true|particle|part|pl|fid|fiducial",
    "reco": "reco|rec|reconstructed|det|detector|sim",
}
_LEVEL = "|".join(_MARKS.values())
_PLAIN = f"(?:{_LEVEL}|level|events?|evt|evnt|ev|mc|data|is|has|in|total|tot|final|full|nominal|nom|nosys)*"
_WEIGHT = "(?:weights?|wgh?ts?|wghts?|weigths?|wei|wg|wts?|w)"
# These match a name's words, joined by underscores.
_EVENT_WEIGHT = re.compile(f"{_PLAIN}(?:s|sample|x)?{_WEIGHT}{_PLAIN}(?:up|value)?")
_FACTOR = re.compile(
    r"weight(?!ed)|wgh?t|scale_?factor|prescale|k_?factor|(^|_)(wts?|sfs?|sw)(_|$)"
    r"|^w_(pu|pileup|lumi|xsec|norm)|^(pu|pileup|lumi|xsec|norm)_?w$"
)
_FLAG = re.compile(
    r"(?<!by)(?<!com)pass(?!ive)|select(ed|ion)|accept(ed)?(_|$)|(^|_)((pre)?sel|select|fail(s|ed)?)(_|$)"
)
_PLAIN_FLAG = re.compile(
    f"{_PLAIN}(?:flag|good|valid|ok|keep|mask|cuts?|veto(?:ed)?|match(?:ed)?|exists?|found|seen|detected|sel"
    f"|trigger(?:ed)?|acceptance|fiducial|reconstructed|fake|miss(?:ed)?|(?:is|has|in)(?:{_LEVEL})){_PLAIN}"
)
_NOT_NOMINAL = re.compile(
    r"(^|_)(up|down|dn|syst?|var|variations?|pdf|mur|muf|isr|fsr|replicas?|bootstrap|ensemble|err|error|unc"
    r"|sum|size)(_|$)"
)
# Our own branches, counters, and what every NanoAOD or Delphes file holds whether or not it is needed.
_STOCK = re.compile(
    r"ran_|n[A-Z]|(HLT|L1|DST|Flag|btagWeight|L1PreFiringWeight|LHEWeight|Generator|EventLHEF)[_.]"
    r"|(LHE\w+|PS)Weight$|Weight[._]Weight$|Event_Weight$"
)


@lru_cache(maxsize=2**14)
def _words(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[a-z]+|[A-Z]", name))


@lru_cache(maxsize=2**14)
def looks_like(name: str) -> Likeness | None:
    """What a column's name suggests, in any case and with any separators. Variations suggest nothing."""
    spaced, joined = "_".join(_words(name)), "".join(_words(name))
    if _NOT_NOMINAL.search(spaced) or len(joined) > 100:
        return None
    if _EVENT_WEIGHT.fullmatch(joined):
        return "event weight"
    if _FACTOR.search(spaced):
        return "factor"
    return "flag" if _FLAG.search(spaced) or _PLAIN_FLAG.fullmatch(joined) else None


def _levels(name: str) -> set[LevelName]:
    """The levels that a column may be meant for."""
    return {at for at in LEVELS if set(_MARKS[at].split("|")) & set(_words(name))} or set(LEVELS)


def _of_variation(name: str, names: Collection[str], used: Collection[str | None]) -> bool:
    """Whether a column is a twin of `reco_pass` or `reco_weight`, in a detector level that is not read."""
    prefix, _, last = name.rpartition("_")
    if not prefix or f"reco_{last}" not in names:
        return False
    twins = {f"{prefix}_{each[5:]}" for each in names if each.startswith("reco_")} - {name}
    return any(each in names for each in twins) and twins.isdisjoint(used)


def _matters(view: Level, name: str, kind: Likeness, entries: int, *, as_list: bool) -> bool:
    """Whether using a column would change anything: a weight that is not 1, or a flag that some fail."""
    for start, stop in ((0, 0), *(each for each in _BLOCKS if each[0] < entries)):
        try:
            column = Chunk(view.chunk.columns, start, min(stop, entries))[name]
            if column.fields or (column.ndim > 1 and not as_list):
                return False
            if column.layout.purelist_parameter("__array__") == "string":
                if kind == "flag" and _NO & {str(word).lower() for word in column.to_list()}:
                    return True
                continue
            values = np.asarray(ak.fill_none(ak.ravel(ak.values_astype(column, np.float64)), np.nan))
        except (InputError, TypeError, ValueError):  # it holds no numbers
            return False
        if (values != 1).any():
            if kind != "flag":
                return True
            if not np.isin(values[values > 0], 1).all():  # a count, or a word of bits
                return False
            if (values != 0).any() or not _words(name)[-1].startswith(("fail", "veto", "fake", "miss")):
                return True
    return False


def unused_columns(
    card: Analysis,
    sample: Sample,
    views: Mapping[LevelName, Level],
    entries: Mapping[LevelName, int],
    read: Collection[str],
    known: Collection[str] = (),
) -> dict[str, Likeness]:
    """The columns of one file that would change its events, and that nothing reads.

    `views` are the levels that the sample has, `read` the names in the card's expressions, and `known` the
    columns that were found in earlier files. A card that names an event weight, or a flag in a level's
    selection, has made its choice among the others of that kind.
    """
    used = {view.origin(name) for view in views.values() for name in (*read, view.default_weight())}
    used |= {f"{level}_pass" for level in LEVELS}
    wanted: dict[LevelName, set[Likeness]] = {}
    for level, view in views.items():
        wanted[level] = set()
        if (text := weight_at(sample.weight, level)) is None:
            wanted[level] |= {"event weight", "factor"}
        elif {looks_like(name) for name in parse(text).names} == {"factor"}:
            wanted[level].add("event weight")
            used -= {view.origin(view.default_weight())} - set(map(view.origin, read))
        cut = card.selection.gen if level == "gen" else cut_in_channels(card, sample.channel)
        if "flag" not in map(looks_like, names_in([cut])):
            wanted[level].add("flag")
    found: dict[str, Likeness] = {}
    for level, view in views.items():
        names = view.chunk.columns.names
        sharing = {at for at, each in views.items() if each.chunk is view.chunk}
        unweighted = sample.weight is None and view.default_weight() == "1"
        for name in names:
            kind = looks_like(name)
            if kind is None or name in used or name in known or name in found or _STOCK.match(name):
                continue
            # The generator's weight serves both levels, and a tree of one level holds nothing of the other.
            meant = sharing if kind != "flag" and level == "reco" else sharing & _levels(name)
            if not meant or not all(kind in wanted[at] for at in meant):
                continue
            is_width = name in {"w", "gen_w", "reco_w"} and (
                view.kind != "flat" or any(f"{name[:-1]}{each}" in names for each in ("tau21", "zg", "lnrho"))
            )
            if is_width or any(fnmatchcase(name, each) for each in sample.ignore):
                continue
            if name.partition(".")[2] in used or _of_variation(name, names, used):  # a friend's `TREE.branch`
                continue
            if _matters(view, name, kind, entries[level], as_list=unweighted and kind == "event weight"):
                found[name] = kind
    return found


def unused_notes(place: str, found: Mapping[str, Likeness], weight: str) -> Iterator[str]:
    """A warning for the unused weights of a sample whose events have `weight`, and one for its flags."""
    if weights := [f"'{name}'" for name, kind in found.items() if kind != "flag"]:
        yield (
            f"{place}: every event has the weight {weight}, though there is a branch {some(weights)}. "
            "Put what applies in 'weight', and list the rest under the sample's 'ignore'."
        )
    if flags := [f"'{name}'" for name, kind in found.items() if kind == "flag"]:
        yield (
            f"{place}: nothing reads the pass flag {some(flags)}, so events that fail it are kept. "
            "Put what applies in 'selection', and list the rest under the sample's 'ignore'."
        )
