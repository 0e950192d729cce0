"""Trees are joined by exact keys, and friends are lined up, or else refused."""

from pathlib import Path

import numpy as np
import pytest
import uproot

from ran_hep import InputError
from ran_hep.card.jets import Jets
from ran_hep.card.model import Sample
from ran_hep.events.reading import Reading, read
from ran_hep.observables.extract import Request
from ran_hep.read.files import find_files
from ran_hep.workers import Workers
from tests.helpers import write

TWO = {"tree": {"gen": "g", "reco": "r"}, "match": "n"}


def trees(path, **numbers):
    """Each tree has its keys `n`, and an `x` that counts its entries."""
    with uproot.recreate(path) as file:
        for name, keys in numbers.items():
            columns = {"n": np.asarray(keys), "x": np.arange(len(keys), dtype=float)}
            made = file.mktree(name, {key: each.dtype for key, each in columns.items()})
            if len(keys):
                made.extend(columns)
    return str(path)


def values(sample, others=(), expression="x"):
    sample = Sample.parse(sample, "sample")
    asked = {level: Request(level, {"x": expression}) for level in ("gen", "reco")}
    asked |= {name: Request("reco", {"x": expression}, tree=name) for name in others}
    reading = Reading("sample", sample, find_files(sample, Path.cwd(), "sample", others), asked)
    reading.check(Jets())
    with Workers(1) as workers:
        tables = read([reading], Jets(), workers, cache=False)["sample"]
    return [np.nan_to_num(each.or_nan("x"), nan=-1).tolist() for each in tables.values()]


def test_rows_are_the_gen_entries_and_then_what_only_later_trees_have(tmp_path):
    files = [
        trees(tmp_path / "a.root", g=[5, 3, 9], r=[9, 7, 5], up=[8, 7, 3]),
        trees(tmp_path / "b.root", g=[5], r=[], up=[]),
        trees(tmp_path / "c.root", g=[], r=[5], up=[5]),
    ]
    assert values({"files": files, **TWO}, ["up"]) == [
        [0, 1, 2, -1, -1, 0, -1],
        [2, -1, 0, 1, -1, -1, 0],
        [-1, 2, -1, 1, 0, -1, 0],
    ]


def test_keys_are_exact_whatever_their_types(tmp_path):
    big = 2**62
    gen, reco = np.array([big, big + 1, -1]), np.array([2**64 - 1, big + 1, big + 2], np.uint64)
    path = trees(tmp_path / "a.root", g=gen, r=reco)
    assert values({"files": path, **TWO}) == [[0, 1, 2, -1, -1], [-1, 1, -1, 0, 2]]


def test_shuffled_trees_of_several_chunks(tmp_path):
    order = np.random.default_rng(0).permutation(250_000)
    path = trees(tmp_path / "a.root", g=order, r=np.arange(len(order)))
    assert values({"files": path, **TWO})[1] == order.tolist()


@pytest.mark.parametrize(
    ("gen", "reco", "message"),
    [
        ([1, 2, 3], [2, 7, 1, 7], "n = 7 is repeated in 'r', in entries 1 and 3"),
        ([4, 4], [4], "n = 4 is repeated in 'g'"),
        ([1, 2], [3, 4], "no entry of 'r' has the n of an entry of 'g'"),
        ([1, 2**24 + 1], np.array([1, 2**24 + 1], np.float32), "tree 'r': 'n' is stored as float32"),
        ([1, 2**31, 2**31 + 1], np.array([1, 2**31, 2**31 + 1]).astype(np.int32), "overflowed"),
    ],
)
def test_keys_that_do_not_identify_events_are_refused(tmp_path, gen, reco, message):
    with pytest.raises(InputError, match=message):
        values({"files": trees(tmp_path / "a.root", g=gen, r=reco), **TWO})


def test_a_missing_branch_names_its_tree(tmp_path):
    path = trees(tmp_path / "a.root", g=[1], r=[1])
    with pytest.raises(InputError, match="tree 'g': it has no branch 'event'"):
        values({"files": path, **TWO, "match": "event"})
    with pytest.raises(InputError, match=r"tree 'g' of .*a.root.*no 'y'"):
        values({"files": path, **TWO}, expression="y")


def test_friends_in_other_files(tmp_path):
    def friend(name, numbers):
        columns = {
            "eventNumber": np.array(numbers),
            "x": np.full(len(numbers), 10.0),
            "y": np.array(numbers) / 2,
        }
        return {"friends": {"files": str(write(tmp_path / name, columns, "more"))}}

    host = {"files": str(write(tmp_path / "a.root", {"eventNumber": np.array([2, 4]), "x": np.ones(2)}))}
    assert values(host | friend("good.root", [2, 4]), expression="x + y + more.x")[0] == [12, 13]
    with pytest.raises(InputError, match=r"short\.root: as a friend it has 1 entries, and 'events' has 2"):
        values(host | friend("short.root", [2]))
    with pytest.raises(InputError, match="entry 0 has eventNumber = 4, not 2"):
        values(host | friend("turned.root", [4, 2]))
    with pytest.raises(InputError, match="gives 3 files, and the sample has 1"):
        values(host | {"friends": {"files": str(tmp_path / "[gst]*.root")}})
