"""TopCPToolkit deletes trees without entries. Such files still count in the sum of weights."""

import numpy as np
import pytest
import uproot

import ran_hep
from tests.helpers import card, read, toy, write

TREES = {"gen": "particleLevel", "reco": "reco"}


@pytest.fixture
def content(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, entries in enumerate([{}, {"gen": 300, "reco": 250}, {"gen": 3}, {"reco": 2}, {"gen": 100}]):
        events = toy(number, 300) | {"event": np.arange(300)}
        with uproot.recreate(f"mc_{number}.root") as file:
            file["CutBookkeeper_410470_284500_NOSYS"] = np.full(3, 1000.0), np.arange(4.0)
            for level, count in entries.items():
                own = {k: v[:count] for k, v in events.items() if k.startswith(level) or "_" not in k}
                file.mktree(TREES[level], {k: v.dtype for k, v in own.items()}).extend(own)
    sample = {"files": "mc_[0-3].root", "tree": TREES, "match": "event", "cross_section": 8}
    write("data.root", toy(9, 300))
    return card(sample | {"sum_of_weights": "CutBookkeeper_*_NOSYS[2]"}, "data.root")


def test_they_count_and_get_their_weights(content):
    result = ran_hep.run(content, "out")
    assert np.allclose(result.own_weights[:300], toy(1, 300)["weight"] * 8 / 4000)
    assert not [note for note in result.verdict.warnings if "mc_" in note]
    assert np.allclose(ran_hep.apply("out", "mc_[0-3].root"), result.weights)
    friends = ran_hep.attach("out", "friends", friends=True)
    sizes = [[len(read(path, tree)["ran_weight"]) for tree in ("RAN", "RAN_reco")] for path in friends]
    assert sizes == [[0, 0], [300, 250], [3, 0], [0, 2]]
    assert len(ran_hep.load_weights("out", "mc_[0-3].root", level="reco").weights) == 252


def test_a_tree_that_cannot_have_been_empty_is_pointed_out(content):
    content["simulation"]["files"] = "mc_*.root"
    assert any("mc_4.root has no tree 'reco'" in note for note in ran_hep.check(content).warnings)


def test_a_wrong_name_is_still_refused(content):
    content["simulation"]["tree"] = TREES | {"reco": "rec"}
    with pytest.raises(ran_hep.InputError, match=r"no tree 'rec'.*reco"):
        ran_hep.check(content)
