"""Several trees as one: joined by exact integer keys, or lined up entry by entry as friends."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import awkward as ak
import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.problem.groups import exact_integers
from ran_hep.read.chunk import Chunk
from ran_hep.read.sources import Columns, OpenFile, damage_reported

KeysByTree = Mapping[str | None, Sequence[Array]]  # by tree, a column for each key
_EVENT_NUMBER = re.compile(r"(\w+\.)?(event|evt|evnt)[_.]?(number|num|no|nr|id|index|idx)?", re.IGNORECASE)
_RUN_NUMBER = re.compile(
    r"(\w+\.)?(run|lumi(nosity)?_?(block|section)?|(mc_?)?channel|ds|dataset|sample|slice|job|file|year)"
    r"[_.]?(number|num|no|nr|id|index|idx)?",
    re.IGNORECASE,
)
_DISTINCT = 0.9  # the share of entries that keys must tell apart to show their order


class WithFriends(Columns):
    """A tree and its friends. As in ROOT, the first with a branch gives it; `TREE.branch` is a friend's."""

    def __init__(self, host: OpenFile, friends: Sequence[OpenFile]) -> None:
        self._owners: dict[str, tuple[OpenFile, str]] = {name: (host, name) for name in host.names}
        for friend in friends:
            for name in friend.names:
                self._owners.setdefault(name, (friend, name))
                if friend.tree:
                    self._owners.setdefault(f"{friend.tree.rpartition('/')[2]}.{name}", (friend, name))
        self.names = self._owners.keys()
        self.notes = [note for each in (host, *friends) for note in each.notes]
        self.weight = host.weight

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        owner, branch = self._owners[name]
        return owner.read(branch, start, stop)


def check_friend(host: OpenFile, friend: OpenFile, match: Sequence[str]) -> bool:
    """Refuse a friend of another length or order. Returns whether event numbers show that it is lined up."""
    of = f"'{host.tree}'" if host.tree else "its host"
    if friend.entries != host.entries:
        raise InputError(
            f"as a friend it has {friend.entries} entries, and {of} has {host.entries}. A friend needs one "
            "entry for each; list friend files in the order of their hosts, and join other trees by 'match'."
        )
    with damage_reported():
        numbers = [*filter(_EVENT_NUMBER.fullmatch, friend.names), *friend.index()]
    compared = []
    for key in dict.fromkeys([*match, *numbers]):
        if key in host.names and key in friend.names and host.entries:
            ours, theirs = (
                np.asarray(ak.ravel(Chunk(each, 0, each.entries)[key])) for each in (host, friend)
            )
            if not len(ours) == len(theirs) == host.entries:
                continue
            if len(other := np.flatnonzero(ours != theirs)):
                raise InputError(
                    f"as a friend it is not lined up with {of}: entry {other[0]} has {key} = "
                    f"{theirs[other[0]]}, not {ours[other[0]]}. Give the friend that was made from this "
                    "file, in the same order."
                )
            compared.append(np.unique(ours, return_inverse=True)[1])
    distinct = _numbered([compared])[0].max() + 1 if compared else 0
    shown = host.entries < 2 or bool(distinct > _DISTINCT * host.entries)
    if friend.reshuffled and not shown:
        raise InputError(
            f"as a friend it cannot be lined up with {of}: ROOT has marked its entries as reshuffled "
            "(kEntriesReshuffled), as a Snapshot on several threads does. Write it on one thread, or keep "
            "the event number in both trees so that their order can be checked."
        )
    return shown


def read_key(tree: Chunk, name: str) -> Array:
    """The values of one of the branches that identify an event, as exact integers."""
    if not len(tree):
        return np.zeros(0, np.int64)
    column = tree[name]
    if column.ndim == 2 and ak.all(ak.num(column) == 1):
        column = column[:, 0]
    if column.ndim > 1 or ak.any(ak.is_none(column)):
        raise InputError(f"'{name}' does not have one value in each entry. Give the run and event number.")
    return exact_integers(ak.to_numpy(column, allow_missing=False), f"'{name}'")


def event_numbers(tree: Chunk) -> Array | None:
    """A number for each entry that the entries of one event share, if a branch is named like an event number.

    Branches that are named like a run's or a sample's number are mixed in. Within a run the order stays.
    """

    def integers(pattern: re.Pattern[str]) -> Iterator[Array]:
        for name in filter(pattern.fullmatch, tree.columns.names):
            with suppress(InputError):
                yield read_key(tree, name).astype(np.int64)

    if (numbers := next(integers(_EVENT_NUMBER), None)) is None:
        return None
    mixed = np.zeros(len(numbers), np.int64)
    for each in integers(_RUN_NUMBER):
        mixed = (mixed + each) * 0x5851F42D4C957F2D
    return np.asarray(numbers + mixed)


def _numbered(keys: Sequence[Sequence[Array]]) -> list[Array]:
    """For each tree, an id for each entry. Two ids are equal if all keys are, compared as exact integers."""
    words = []
    for columns in zip(*keys, strict=True):
        words.append(np.concatenate([each.astype(np.uint64) for each in columns]))
        if any((each < 0).any() for each in columns):  # -1 and 2**64 - 1 have the same bits
            words.append(np.concatenate([each < 0 for each in columns]))
    order = np.lexsort(words)
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(np.any([word[order[1:]] != word[order[:-1]] for word in words], axis=0))
    return np.split(numbers, np.cumsum([len(own[0]) for own in keys])[:-1])


def _refuse_wrapped(keys: KeysByTree, match: Sequence[str]) -> None:
    """Refuse a key that has overflowed a narrower integer type in one tree, and so would match nothing."""
    for index, name in enumerate(match):
        filled = {tree: own[index] for tree, own in keys.items() if len(own[index])}
        for wide, values in filled.items():
            for narrow, others in filled.items():
                limits = np.iinfo(others.dtype)
                if limits.min <= int(values.min()) and int(values.max()) <= limits.max:
                    continue
                cast = values.astype(others.dtype)
                lost = ((cast < 0) != (values < 0)) | (cast.astype(values.dtype) != values)
                if (wrapped := lost & np.isin(cast, others) & ~np.isin(cast, cast[~lost])).sum() > 1:
                    raise InputError(
                        f"match: {name} = {values[wrapped][0]} of '{wide}' seems to have overflowed to "
                        f"{cast[wrapped][0]} in '{narrow}', where it is {others.dtype.name}. "
                        "Write it with one type in both trees."
                    )


def join(keys: KeysByTree, match: Sequence[str]) -> dict[str | None, Array]:
    """For each entry of each tree, its row.

    The rows are the first tree's entries in order, then those of each further tree that no earlier one has.
    """
    _refuse_wrapped(keys, match)
    numbered = _numbered(list(keys.values()))
    row_of = np.full(sum(map(len, numbered)), -1)
    count = 0
    rows = {}
    for (tree, own), numbers in zip(keys.items(), numbered, strict=True):
        if len(repeated := np.flatnonzero(np.bincount(numbers)[numbers] > 1)):
            first, second = np.flatnonzero(numbers == numbers[repeated[0]])[:2]
            shown = ", ".join(f"{name} = {values[first]}" for name, values in zip(match, own, strict=True))
            raise InputError(
                f"match: the key {shown} is repeated in '{tree}', in entries {first} and {second}; "
                f"{len(repeated)} entries share a key. Add a branch that tells them apart, such as the "
                "run or channel number, or remove the duplicates."
            )
        new = numbers[row_of[numbers] < 0]
        row_of[new] = count + np.arange(len(new))
        count += len(new)
        rows[tree] = row_of[numbers]
    return rows
