"""ROOT's TTree and RNTuple."""

import hashlib
import re
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from ran_hep.errors import InputError, suggestion
from ran_hep.read.containers.base import Fields, OpenFile, dotted, dtype_fields, form_fields, member, numbers
from ran_hep.read.containers.identity import Span, fingerprint, spread

_TREES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple"}
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}
# What a finished TopCPToolkit job leaves in its file. It deletes the trees that have no entries.
_OF_TOPCPTOOLKIT = ("CutBookkeeper_", "listOfSystematics")
# A larger file is only sampled: ROOT gives each new file a UUID, and stamps each basket with the time.
_DIGESTED_BYTES = 2**26
_SAMPLES = 32
_ATTACHED = re.compile(r"ran(Reco)?_|nran(Reco)?$")  # the branches that `attach` adds
_BASIC_TYPES = range(1, 60)  # TVirtualStreamerInfo's codes for numbers and arrays of them
_INDEX_TAG = b"\xff\xff\xff\xffTTreeIndex\0"
_RECORD = 2  # an RNTuple field's structural role
_RESHUFFLED = 1 << 19  # TTree::kEntriesReshuffled
_UNREADABLE = (
    uproot.DeserializationError,
    uproot.interpretation.identify.UnknownInterpretation,
    uproot.interpretation.objects.CannotBeAwkward,
)


class _Root(OpenFile):
    def __init__(self, directory: Any, tree: str, file: IO[bytes] | None) -> None:
        super().__init__(file, int(directory.file.fEND), str(directory.file.uuid))
        self._tree = directory[tree]
        self.tree = tree
        self.entries = int(self._tree.num_entries)


def _plain(branch: Any) -> str:
    return re.sub(r"\[\d+\]", "", branch.name)


def _ends(branch: Any, path: str) -> Iterator[tuple[Any, str]]:
    """The branches that hold data, each with its full dotted path, which a split member's name may lack."""
    if not branch.branches and not branch.name.endswith("fBits"):
        yield branch, path
    for child in branch.branches:
        own = _plain(child).removeprefix(_plain(branch).rstrip(".") + ".")
        yield from _ends(child, own if own.startswith(path.partition(".")[0] + ".") else dotted(path, own))


def _slashed(branch: Any) -> str:
    return str(branch.name) if branch.top_level else f"{_slashed(branch.parent)}/{branch.name}"


def _baskets(branch: Any) -> tuple[np.ndarray[Any, Any], ...]:
    """The offsets and the lengths of a branch's baskets."""
    count = branch.member("fWriteBasket")
    return tuple(np.asarray(branch.member(each)[:count], "<i8") for each in ("fBasketSeek", "fBasketBytes"))


def _is_leaflist(branch: Any) -> bool:
    return type(branch.interpretation) is uproot.AsDtype


def _members(branch: Any) -> dict[str, Fields]:
    """The leaves of a leaflist, or the members of an object that is stored whole."""
    leaves = branch.member("fLeaves")
    if branch.classname == "TBranch" and len(leaves) == 1:
        leaf = leaves[0].member("fName")
        return {} if _plain(branch).endswith(leaf) else {leaf: ()}
    if branch.member("fStreamerType", none_if_missing=True) in _BASIC_TYPES:
        return {}
    try:
        if _is_leaflist(branch):
            return {dotted(*way): way for way in dtype_fields(branch.interpretation.to_dtype) if way}
        form = branch.interpretation.awkward_form(branch.file)
    except Exception:  # a class that uproot cannot read, in whatever way, must not hide the other branches
        return {}
    return {dotted(*way): way for way in form_fields(form) if not way[-1].startswith(("@", "fBits"))}


class _BranchNames(Collection[str]):
    """The names that can be read from a TTree. Listing a branch's members is slow, so it is done lazily."""

    def __init__(self, tree: Any) -> None:
        # Of two branches with one name the first wins, with all of its leaves: never a mixture.
        tops = {branch.name: branch for branch in reversed(tree.branches)}
        ends = [(top, *end) for top in reversed(tops.values()) for end in _ends(top, _plain(top).rstrip("."))]
        self.stored: dict[str, Any] = {}
        for _, branch, _ in ends:
            self.stored.setdefault(_plain(branch), branch)
        self.ends = [branch for _, branch, _ in ends]
        # As in ROOT, a branch of the tree goes before an object's member of the same name.
        self._named = self.stored | {_plain(top): top for top, branch, _ in reversed(ends) if branch is top}
        for top, branch, path in ends:
            self._named.setdefault(path, branch)
            if branch is not top and not branch.name.startswith(prefix := _plain(top).rstrip(".") + "."):
                self._named.setdefault(prefix + _plain(branch), branch)

    def find(self, name: str) -> tuple[Any, Fields] | None:
        """The branch that holds a name, and the path to the member within that branch."""
        if name in self._named:
            return self._named[name], ()
        if "/" in name:  # uproot's spelling
            return next(((end, ()) for end in self.ends if _slashed(end) == name), None)
        for dot in re.finditer(r"\.", name):
            branch = self._named.get(name[: dot.start()])
            if branch is not None and (way := _members(branch).get(name[dot.end() :])) is not None:
                return branch, way
        return None

    @cached_property
    def _all(self) -> dict[str, None]:
        inner = [dotted(name, own) for name, branch in self._named.items() for own in _members(branch)]
        return dict.fromkeys([*self._named, *inner])

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)


class _TTree(_Root):
    container = "ttree"

    def __init__(self, directory: Any, tree: str, file: IO[bytes] | None) -> None:
        super().__init__(directory, tree, file)
        self.names = self._branches = _BranchNames(self._tree)
        self._directory = directory
        self.weight = float(self._tree.member("fWeight"))
        self.reshuffled = bool((self._tree.member("@fBits", none_if_missing=True) or 0) & _RESHUFFLED)
        self._lengths = {int(branch.num_entries) for branch in self._branches.ends}
        if not self.entries and any(self._lengths):
            raise InputError(
                f"the tree '{tree}' counts no entries, but its branches have {max(self._lengths)}. "
                "Call TTree::SetEntries() before writing a tree that is filled branch by branch."
            )

    def index(self) -> list[str]:
        # uproot skips a TTreeIndex. It starts with a header and a base class; its two expressions follow.
        chunk, _ = self._directory.key(self.tree).get_uncompressed_chunk_cursor()
        if (start := bytes(chunk.raw_data).rfind(_INDEX_TAG)) < 0:
            return []
        cursor = uproot.Cursor(chunk.start + start + len(_INDEX_TAG) + 6)
        cursor.skip(int.from_bytes(bytes(cursor.bytes(chunk, 4, {}))[1:]))
        text = f"{cursor.string(chunk, {})} {cursor.string(chunk, {})}"
        return [name for name in re.findall(r"[A-Za-z_][\w.]*", text) if name in self.names]

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        found = self._branches.find(name)
        if found is None:
            raise KeyError(name)
        # All branches may be longer than their tree: TTree::SetEntries has then cut it short.
        own = found[0].num_entries
        if own < self.entries or (own > self.entries and self.entries in self._lengths):
            raise InputError(
                f"the branch '{name}' has {own} entries, and its tree has {self.entries}, so their "
                "events cannot be lined up. Fill the branch once for each entry, with a filler such as "
                "-999 where it has no value."
            )
        try:
            return self._values(name, *found, start, stop)
        except _UNREADABLE as error:
            raise InputError(
                f"uproot cannot read '{name}' as it is stored ({type(error).__name__}). "
                "If the file is sound, write these numbers as branches of their own, as RDataFrame can."
            ) from error

    @staticmethod
    def _values(name: str, branch: Any, way: Fields, start: int, stop: int) -> ak.Array:
        if way and _is_leaflist(branch):  # only NumPy's records take a leaf that is an array
            leaves = branch.array(entry_start=start, entry_stop=stop, array_cache=None, library="np")
            return numbers(member(leaves, way), name)
        if not isinstance(branch.interpretation, uproot.AsDtype):
            form = branch.interpretation.awkward_form(branch.file)  # raises for what uproot cannot read
            if way and start == stop:
                return member(ak.Array(form.length_zero_array()), way)
        elif start == stop and branch.interpretation.to_dtype.kind in "biuf":
            # Even for no entry, uproot would unpack a basket.
            return ak.Array(np.zeros(0, branch.interpretation.to_dtype))
        return member(branch.array(entry_start=start, entry_stop=stop, array_cache=None), way)

    @cached_property
    def fingerprint(self) -> str:
        layout = hashlib.sha256(str(self.entries).encode())
        for name, branch in self._branches.stored.items():
            if not _ATTACHED.match(name):  # a copy made by `attach` holds the same events
                layout.update(b"".join(each.tobytes() for each in _baskets(branch)))
        baskets: list[Span] = []
        unflushed = hashlib.sha256()  # the last entries may lie within the tree's header
        for branch in (end for end in self._branches.ends if not _ATTACHED.match(end.name)):
            seeks, sizes = _baskets(branch)
            baskets += zip(seeks.tolist(), sizes.tolist(), strict=True)
            if self.entries not in branch.member("fBasketEntry") and branch.classname != "TBranchObject":
                for basket in branch.embedded_baskets:
                    unflushed.update(basket.data.tobytes())
        if sampled := sum(size for _, size in baskets) > _DIGESTED_BYTES:
            baskets = [(seek, min(size, 2**16)) for seek, size in baskets[:: len(baskets) // _SAMPLES + 1]]
        return fingerprint(
            layout.hexdigest()[:32], self._raw, sorted(baskets), sampled=sampled, more=unflushed.hexdigest()
        )


class _RNTuple(_Root):
    container = "rntuple"

    def __init__(self, directory: Any, tree: str, file: IO[bytes] | None) -> None:
        super().__init__(directory, tree, file)
        # uproot's keys() takes a time that grows with the square of the fields: ten seconds on NanoAOD.
        fields = self._tree.field_records
        ways: list[Fields] = []
        for number, field in enumerate(fields):
            parent, name = field.parent_field_id, field.field_name
            if parent == number:
                ways.append((name,))
            elif name.startswith(":") or fields[parent].struct_role != _RECORD:  # a base class, or an item
                ways.append(ways[parent])
            else:
                ways.append((*ways[parent], name))
        self.names = self._ways = {dotted(*way): way for way in ways if not way[0].startswith("_collection")}
        self._last: tuple[tuple[str, int, int], ak.Array] | None = None

    def _field(self, top: str, start: int, stop: int) -> ak.Array:
        if not self.entries:
            empty = ak.Array(self._tree[top].to_akform()[0].length_zero_array())
            return empty[top if top in empty.fields else top.split(".")[-1]]
        first = min(start, self.entries - 1)
        return self._tree[top].array(entry_start=first, entry_stop=max(stop, first + 1))[: stop - start]

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        top, *way = self._ways[name]
        if self._last is None or self._last[0] != (top, start, stop):
            self._last = (top, start, stop), self._field(top, start, stop)
        values = self._last[1]
        for field in way:  # awkward numbers the members of a pair or a tuple without ROOT's underscore
            values = values[field if field in values.fields else field.removeprefix("_")]
        return values

    @cached_property
    def fingerprint(self) -> str:
        sampled = self.size > _DIGESTED_BYTES
        spans = spread(self.size, _SAMPLES) if sampled else [(0, self.size)]
        return fingerprint(f"{self.entries}-{self.size}", self._raw, spans, sampled=sampled)


class _Removed(OpenFile):
    container = "ttree"
    entries = 0
    names = ()
    removed = True

    def __init__(self, directory: Any, tree: str | None, file: IO[bytes] | None) -> None:
        super().__init__(file, int(directory.file.fEND), str(directory.file.uuid))
        self.tree = tree and tree.strip("/")

    def read(self, name: str, start: int, stop: int) -> ak.Array:
        raise KeyError(name, start, stop)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.uuid, self._raw, [])


def open_root(
    directory: Any, tree: str | None, size: int, file: IO[bytes] | None = None, *, removed: bool = False
) -> OpenFile:
    """The named tree of a ROOT file, or its only one. A remote one has no `file`.

    With `removed`, a tree that a file of TopCPToolkit lacks is an empty one.
    """
    if size < directory.file.fEND:
        raise InputError(f"it is truncated: {size} of {directory.file.fEND} bytes are there. Copy it again.")
    # Without cycles, each tree is listed once and means its newest cycle.
    classes = {key.rpartition(";")[0]: kind for key, kind in directory.classnames().items()}
    trees = [name for name, kind in classes.items() if kind in _TREES]
    chains = [name for name, kind in classes.items() if kind == "TChain"]
    if chains and (tree in chains or not (tree or set(trees) - _BOOKKEEPING)):
        raise InputError(
            f"'{tree or chains[0]}' is a TChain, which only names other files. List those under 'files', and "
            "put any weight of the chain in 'weight'."
        )
    absent = tree.strip("/").partition(";")[0] not in trees if tree else not trees
    if absent and removed and any(name.startswith(_OF_TOPCPTOOLKIT) for name in classes):
        return _Removed(directory, tree, file)
    if tree is None:
        meant = [name for name in trees if name not in _BOOKKEEPING]
        if len(meant) > 1 and "RAN" in meant:
            meant.remove("RAN")
        if not meant and any(re.match(r"TH[123n]|TProfile|TGraph", kind) for kind in classes.values()):
            raise InputError("it holds no tree of events, but histograms. Give the ntuple that filled them.")
        if not meant:
            raise InputError("it holds no tree of events. Check that the job that wrote it finished.")
        if len(meant) > 1:
            raise InputError(f"it holds the trees {', '.join(meant)}. Name one with 'tree:'.")
        tree = meant[0]
    elif absent:
        raise InputError(f"it has no tree '{tree}'. {suggestion(tree, trees)}")
    is_ntuple = "RNTuple" in directory.classname_of(tree)
    return (_RNTuple if is_ntuple else _TTree)(directory, tree.strip("/"), file)
