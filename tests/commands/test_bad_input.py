"""Bad input exits 2 with one message that names it, and leaves nothing behind."""

import numpy as np
import pytest
import uproot

from tests.helpers import SAMPLES, save, toy, write


def content(folder, raw):
    (folder / "bad.root").write_bytes(raw)
    return {"data": folder / "bad.root"}


def trees(folder, *names):
    with uproot.recreate(folder / "bad.root") as file:
        file["note"] = "text"
        for name in names:
            file.mktree(name, {"reco_x": float}).extend({"reco_x": np.ones(9)})
    return {"data": folder / "bad.root"}


def changed(folder, key="simulation", **changes):
    events = toy(9, 1000)
    return {key: write(folder / "bad.root", events | {k: f(events[k]) for k, f in changes.items()})}


def damaged(folder, toys):
    raw = bytearray((toys / "data.root").read_bytes())
    raw[len(raw) // 3 : len(raw) // 3 + 500] = bytes(500)
    return content(folder, raw)


def first(count, value):
    return lambda values: np.where(np.arange(len(values)) < count, value, values)


CASES = {
    "missing file": (lambda f, t: {"data": "absent.root"}, ["data", "absent.root"]),
    "glob": (lambda f, t: {"simulation": "mc/*.root"}, ["simulation", "no file matches 'mc/*.root'"]),
    "folder": (lambda f, t: {"data": t}, ["is a folder"]),
    "twice": (lambda f, t: {"data": [t / "data.root", t / "dat*.root"]}, ["data.root", "listed twice"]),
    "truncated": (
        lambda f, t: content(f, (t / "data.root").read_bytes()[:20_000]),
        ["bad.root", "truncated"],
    ),
    "damaged": (damaged, ["bad.root", "cannot be read"]),
    "web page": (lambda f, t: content(f, b"<!DOCTYPE html><p>Sign in"), ["bad.root", "web page"]),
    "empty": (lambda f, t: content(f, b""), ["bad.root", "empty"]),
    "no tree": (lambda f, t: trees(f), ["bad.root", "no tree"]),
    "two trees": (lambda f, t: trees(f, "a", "b"), ["bad.root", "a, b", "tree:"]),
    "wrong tree": (
        lambda f, t: {"data": {"files": t / "data.root", "tree": "event"}},
        ["'event'", "'events'"],
    ),
    "branch": (lambda f, t: {"observables": ["x", "yy"]}, ["sim_0.root", "observables.yy", "'y'"]),
    "spectator": (lambda f, t: {"spectators": ["ss"]}, ["spectators.ss"]),
    "data as simulation": (
        lambda f, t: {"simulation": t / "mixed.root"},
        ["mixed.root", "detector level alone"],
    ),
    "one level twice": (lambda f, t: {"observables": ["reco_x"]}, ["same branch at both levels"]),
    "truth as data": (lambda f, t: {"data": t / "truth.root"}, ["truth.root", "particle level alone"]),
    "key": (lambda f, t: {"selektion": "x > 0"}, ["selektion", "'selection'"]),
    "empty selection": (
        lambda f, t: {"selection": {"reco": "x > 99"}},
        ["selection.reco", "x > 99", "0 of 5000"],
    ),
    "code": (lambda f, t: {"selection": "__import__('os').getcwd()"}, ["selection", "__import__"]),
    "many NaN": (lambda f, t: changed(f, gen_x=first(100, np.nan)), ["100 of 1000", "bad.root"]),
    "NaN weight": (
        lambda f, t: changed(f, weight=first(1, np.nan)),
        ["simulation", "entry 0 of", "bad.root"],
    ),
    "infinite weight": (lambda f, t: changed(f, "data", weight=first(1, np.inf)), ["data", "inf"]),
    "zero sum": (
        lambda f, t: changed(f, weight=lambda w: np.resize([1, -1], 1000)),
        ["simulation", "sum to 0"],
    ),
    "MeV": (lambda f, t: changed(f, "data", reco_x=lambda x: 1000 * x), ["data", "'x'", "MeV"]),
    "background": (
        lambda f, t: {"backgrounds": {"top": {"files": t / "background.root", "events": 5000}}},
        ["top 5000", "4000"],
    ),
    "idle variation": (
        lambda f, t: {"uncertainties": {"variations": {"jes": {"reco": {"xx": "1.1 * x"}}}}},
        ["nothing in the card reads 'xx'"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_bad_card_or_file(name, plain, toys, tmp_path, cli):
    change, words = CASES[name]
    card = save(tmp_path / "card.json", plain | change(tmp_path, toys))
    for command in ["check", card], ["unfold", card, "--output", tmp_path / "out"]:
        done = cli(*command)
        message = done.err.replace("Reading ...\n", "")
        assert done.code == 2
        assert message.count("\n") == 1
        assert all(word in message for word in words), message
        assert not (tmp_path / "out").exists()


def test_bad_options_and_outputs(plain, full, toys, tmp_path, cli):
    card, out = save(tmp_path / "card.json", plain), tmp_path / "out"
    for arguments, word in [
        (["unfold", card, "-o", card / "out"], "cannot write"),
        (["unfold", card, "-o", card], "cannot write"),
        (["unfold", card, "-o", out, "--method", "svd"], "svd"),
        (["unfold", card, "-o", out, "--seed", -1], "seed"),
        (["unfold", card, "-o", out, "--workers", 0], "workers"),
        (["unfold", card, "-o", out, "--device", "tpu"], "tpu"),
        (["unfold", toys / "data.root", "-o", out], "not a card"),
        (["unfold", tmp_path / "absent.yaml", "-o", out], "absent.yaml"),
        (["plot", tmp_path], "summary.json"),
        (["apply", full.folder, toys / "data.root", "-o", out], "data.root"),
        (["export", full.folder, "-o", tmp_path / "table.xlsx"], ".xlsx"),
        (["observables", toys / "data.root", "-o", out], "--card"),
        (["observables", SAMPLES / "data.root", "-o", tmp_path], "is a folder"),
        (["init", toys / "data.root"], "--data"),
    ]:
        done = cli(*arguments)
        assert (done.code, word in done.err) == (2, True), (arguments, done.err)
    assert [path.name for path in tmp_path.iterdir()] == ["card.json"]
