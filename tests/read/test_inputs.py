"""Ordinary files give what clean ones give."""

import functools
import http.server
import re
import shutil
import subprocess
import threading

import awkward as ak
import numpy as np
import pytest
import uproot

import ran_hep
from ran_hep.read.sources import kept_open, open_source
from tests.helpers import CUTS, DEMO, SAMPLES, SIX, card, detector_only, read, root_tool, toy, write

EVENTS = {name: np.round(50 * values) for name, values in toy(0, 600).items()}


@pytest.fixture(scope="module")
def unfolded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    data = write(folder / "data.root", {k: 50 * v for k, v in detector_only(toy(1, 500, 0.3)).items()})

    def run(simulation, **keys):
        return ran_hep.run(card(simulation, data, **keys)).weights

    return run, run(write(folder / "clean.root", EVENTS))


def part(rows, **more):
    return {name: values[rows] for name, values in EVENTS.items()} | more


def merged(folder):
    halves = [
        write(folder / f"{i}.root", part(rows)) for i, rows in enumerate([slice(250), slice(250, None)])
    ]
    subprocess.run([root_tool("hadd"), folder / "all.root", *halves], check=True, capture_output=True)
    return folder / "all.root"


def cycles(folder):
    with uproot.recreate(folder / "a.root") as file:
        for branches in part(slice(100)), EVENTS:
            file.mktree("events", {name: values.dtype for name, values in branches.items()}).extend(branches)
    with uproot.open(folder / "a.root") as file:
        assert file.keys() == ["events;1", "events;2"]
    return folder / "a.root"


def several(folder):
    write(folder / "0.root", part(slice(250), extra=np.ones(250)))
    write(folder / "1.root", {"other": np.zeros(0)})
    write(folder / "2.root", {k: v.astype(np.float32) for k, v in reversed(part(slice(250, None)).items())})
    return str(folder / "?.root")


def rntuple(folder):
    with uproot.recreate(folder / "a.root") as file:
        file.mkrntuple("events", EVENTS)
    return folder / "a.root"


def parquet(folder):
    ak.to_parquet(ak.Array(EVENTS), folder / "a.parquet", row_group_size=70)
    return folder / "a.parquet"


def archive(folder):
    np.savez_compressed(folder / "a.npz", **EVENTS)
    return folder / "a.npz"


def odd_name(folder):
    return write(folder / "a.root", EVENTS).rename(folder / "run 1:x[2].root.1")


def plain_file(folder, tree="events", dtype=np.float64, **options):
    return write(folder / "a.root", {k: v.astype(dtype) for k, v in EVENTS.items()}, tree, **options)


MAKERS = {each.__name__: each for each in (merged, cycles, several, rntuple, parquet, archive, odd_name)}
MAKERS["directory"] = functools.partial(plain_file, tree="analysis/nominal/events")
MAKERS |= {kind: functools.partial(plain_file, dtype=kind) for kind in ("int16", "int64", "float32")}
MAKERS |= {
    kind: functools.partial(plain_file, compression=getattr(uproot, kind)(3) if kind != "none" else None)
    for kind in ("LZ4", "LZMA", "ZSTD", "none")
}


@pytest.mark.parametrize("name", MAKERS)
def test_same_weights_as_from_a_clean_file(unfolded, tmp_path, name):
    run, clean = unfolded
    assert np.array_equal(run(MAKERS[name](tmp_path)), clean)


class Ranges(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        found = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not found:
            return super().do_GET()
        with open(self.translate_path(self.path), "rb") as file:  # noqa: PTH123
            whole = file.read()
        content = whole[int(found[1]) : int(found[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {found[1]}-{int(found[1]) + len(content) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.wfile.write(content)

    def log_message(self, *_):
        pass


def test_urls(unfolded, tmp_path):
    run, clean = unfolded
    plain_file(tmp_path), parquet(tmp_path)
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Ranges, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            for name in "a.root", "a.parquet":
                assert np.array_equal(run(f"http://127.0.0.1:{server.server_port}/{name}"), clean)
            with pytest.raises(ran_hep.InputError, match=r"http://.*absent\.root"):
                run(f"http://127.0.0.1:{server.server_port}/absent.root")
        finally:
            server.shutdown()


def test_a_few_broken_events_are_counted_and_warned_of(plain, tmp_path):
    events = toy(0, 2000)
    events["gen_x"][5], events["reco_y"][9] = np.nan, np.inf
    with pytest.warns(ran_hep.UnfoldingWarning, match=r"2 of 2000 .* entry 5 of .*a\.root"):
        done = ran_hep.run(plain | {"simulation": write(tmp_path / "a.root", events), "selection": "x > -9"})
    assert done.summary["cut_flow"]["simulation"]["not_finite"] == 2
    assert np.flatnonzero(~done.selected).tolist() == [5, 9]


def test_pass_flags_hide_fillers_from_every_histogram(plain, tmp_path):
    events = toy(0, 2000)
    for level, every in ("gen", 7), ("reco", 5):
        events[f"{level}_pass"] = np.arange(2000) % every > 0
        events[f"{level}_x"][::every] = -999
    events["gen_s"][::3] = -999
    ran_hep.run(
        plain | {"simulation": write(tmp_path / "a.root", events), "spectators": ["s"]}, tmp_path / "out"
    )
    with uproot.open(tmp_path / "out" / "histograms.root") as file:
        for key in "gen/x/generation", "reco/x/simulation", "gen/s/generation":
            assert file[key].axis().low > -10
            assert file[key].values(flow=True)[0] < 20


def test_delphes_3_4_without_track_masses(tmp_path):
    source = CUTS / "delphes_data.root"
    leaves = {"EFlowTrack": ["PT", "Eta", "Phi", "PID"], "EFlowPhoton": ["ET", "Eta", "Phi"]}
    leaves["EFlowNeutralHadron"] = leaves["EFlowPhoton"]
    with uproot.open(source) as old, uproot.recreate(tmp_path / "old.root") as new:
        lists = {k: ak.zip({x: old["Delphes"][f"{k}.{x}"].array() for x in v}) for k, v in leaves.items()}
        types = {name: each.type.content for name, each in lists.items()}
        new.mktree("Delphes", types, field_name=lambda outer, inner: f"{outer}.{inner}").extend(lists)
    ran_hep.write_observables([tmp_path / "old.root", source], tmp_path / "flat.root")
    found = read(tmp_path / "flat.root", "jets")
    assert not np.split(found["gen_pass"], 2)[0].any()
    for name in SIX:
        assert np.isclose(*np.split(found[f"reco_{name}"], 2), rtol=1e-3, atol=1e-3).mean() > 0.99


def test_the_flat_tree_is_valid_input_and_workers_change_nothing(delphes, cli, tmp_path):
    (tmp_path / "jets.yaml").write_text("jets: {z_cut: 0.15}")
    for name in "simulation", "data":
        options = "--card", tmp_path / "jets.yaml", "--workers", 2 if name == "simulation" else 1
        uncached = ["--no-cache"] * (name == "simulation")
        assert (
            cli(
                "observables",
                DEMO / f"{name}.root",
                "--output",
                tmp_path / f"{name}.root",
                *options,
                *uncached,
            ).code
            == 0
        )
    flat = delphes.summary["card"] | {name: tmp_path / f"{name}.root" for name in ("simulation", "data")}
    assert np.array_equal(ran_hep.run(flat).weights, delphes.weights)


def test_the_zenodo_layout(tmp_path):
    ran_hep.write_observables(SAMPLES / "zenodo_layout_simulation.npz", tmp_path / "flat.root")
    ours, source = read(tmp_path / "flat.root", "jets"), read(SAMPLES / "simulation.root", "jets")
    for key in (f"{level}_{name}" for level in ("gen", "reco") for name in [*SIX, "pt", "eta"]):
        np.testing.assert_allclose(ours[key], source[key][:3000], atol=1e-3, err_msg=key)


def renamed(folder):
    names = {"gen_x": "truth_x", "reco_x": "x", "gen_y": "y_gen", "reco_y": "y_reco"}
    return write(folder / "it's #1.root", {new: EVENTS[old] for old, new in names.items()})


@pytest.mark.parametrize(
    "files",
    [
        lambda _: [DEMO / "simulation.root", "--data", DEMO / "data.root"],
        lambda _: [SAMPLES / "simulation.root", "--data", SAMPLES / "data.root", SAMPLES / "diboson.root"],
        lambda _: [SAMPLES / "zenodo_layout_simulation.npz"],
        lambda _: [
            SAMPLES / "nanoaod_layout_simulation.root",
            "--data",
            SAMPLES / "nanoaod_layout_data.root",
        ],
        lambda folder: [parquet(folder)],
        lambda folder: [renamed(folder)],
    ],
    ids=["delphes", "flat", "zenodo", "nanoaod", "parquet", "other-names"],
)
def test_init_prints_a_card_that_passes_its_check(cli, tmp_path, files):
    arguments = files(tmp_path)
    printed = cli("init", *arguments)
    (tmp_path / "card.yaml").write_text(printed.out)
    found = ran_hep.check(tmp_path / "card.yaml")
    assert len(found.card.observables) >= 2
    assert len(found.files["data"]) == max(len(arguments) - 2, 1)
    assert "ready to run" in cli("check", tmp_path / "card.yaml").out


def test_a_copy_of_a_file_is_the_same_file(plain, toys, tmp_path):
    shutil.copy(toys / "sim_0.root", tmp_path / "copy.root")
    with pytest.raises(ran_hep.InputError, match="is a copy of"):
        ran_hep.check(plain | {"simulation": [toys / "sim_0.root", tmp_path / "copy.root"]})


def test_a_tree_is_kept_open_only_while_asked(toys):
    path = str(toys / "sim_0.root")
    with kept_open():
        with open_source(path, None) as first:
            pass
        with kept_open(), open_source(path, first.tree) as again:
            assert again is first
        assert len(first.read("gen_x", 0, 5)) == 5
    with open_source(path, None) as later:
        assert later is not first
    assert first._raw.closed
