import contextlib
import json
import os
import pickle
import resource
import shutil
import signal
import subprocess
import tarfile
import time
from pathlib import Path

import numpy as np
import pytest

import ran_hep
from ran_hep import InputError
from tests.helpers import COMMAND, QUICK, SAMPLES, read, save, toy, write


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".partial" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


@contextlib.contextmanager
def room(size):
    """No file may grow beyond this size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def earlier(full, tmp_path):
    return shutil.copytree(full.folder, tmp_path / "out")


def test_a_result_is_replaced_only_on_request_and_other_files_stay(plain, earlier, tmp_path, cli):
    (earlier / "notes.txt").write_text("mine")
    (earlier / "plots").mkdir()
    card, before = save(tmp_path / "card.json", plain), contents(earlier)
    done = cli("unfold", card, "--output", earlier)
    assert (done.code, "--overwrite" in done.err, contents(earlier) == before) == (2, True, True)
    assert cli("unfold", card, "--output", earlier, "--overwrite").code == 0
    assert "ran_weight_stat_data" not in read(earlier / "weights.root")
    assert (earlier / "notes.txt").read_text() == "mine"
    assert not {"plots", ".partial"} & {path.name for path in earlier.iterdir()}


@pytest.mark.parametrize("name", ["plots/a.pdf", "weights.root", "model.safetensors", "summary.json"])
def test_a_folder_of_the_users_own_is_never_taken_for_a_result(plain, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="no part of a ran-hep result"):
        ran_hep.run(plain, tmp_path, overwrite=True)


def test_no_command_writes_to_an_input(plain, toys, tmp_path, cli):
    flat = shutil.copy(SAMPLES / "data.root", tmp_path / "flat.root")
    simulation = shutil.copy(toys / "sim_0.root", tmp_path / "weights.root")
    (tmp_path / "link.root").symlink_to(flat)
    card = save(tmp_path / "card.json", plain | {"simulation": simulation})
    jets = save(tmp_path / "jets.json", {"observables": ["m"]})
    ran_hep.run(card, out := tmp_path / "out")
    before = contents(tmp_path)
    for arguments in [
        ["observables", flat, "-o", flat],
        ["observables", tmp_path / "link.root", "-o", flat],
        ["observables", flat, "--card", jets, "-o", jets],
        ["unfold", card, "-o", tmp_path],
        ["apply", out, simulation, "-o", simulation],
        ["apply", out, simulation, "-o", out / "weights.root"],
        ["attach", out, "-o", tmp_path],
        ["export", out, "-o", simulation],
    ]:
        done = cli(*arguments, "--overwrite")
        assert (done.code, "would destroy the input" in done.err) == (2, True), arguments
    assert contents(tmp_path) == before


def test_interrupts_leave_the_earlier_result_and_finished_parts_are_reused(plain, earlier, tmp_path):
    slow = plain | {"uncertainties": {"bootstrap": 8, "ensemble": 0, "retrain": True}}
    card, before, parts = (
        save(tmp_path / "card.json", slow),
        contents(earlier),
        earlier / ".partial" / "parts",
    )

    def finished():
        return {path: path.stat().st_mtime_ns for path in parts.glob("*.npz")}

    for sign, code in (signal.SIGINT, 1), (signal.SIGKILL, -signal.SIGKILL):
        known = finished()
        with subprocess.Popen(
            [*COMMAND, "unfold", card, "-o", earlier, "--overwrite"],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as running:
            while len(finished()) < len(known) + 2 and running.poll() is None:
                time.sleep(0.01)
            running.send_signal(sign)
            assert b"Traceback" not in running.stderr.read()
        assert running.returncode == code
        assert contents(earlier) == before
        assert known.items() < finished().items()
    resumed = ran_hep.run(card, earlier, overwrite=True)
    np.testing.assert_equal(resumed.variations, ran_hep.run(card).variations)
    assert not (earlier / ".partial").exists()


def test_a_full_disk_leaves_the_earlier_result(plain, earlier, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    before = contents(earlier)
    done = subprocess.run(
        [*COMMAND, "unfold", save(tmp_path / "card.json", plain), "-o", earlier, "--overwrite"],
        preexec_fn=small_disk,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Could not write" in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert (contents(earlier) == before, (earlier / ".partial").exists()) == (True, False)


@pytest.mark.parametrize(
    "command",
    [
        *(
            f"export -o a/b/events{suffix}"
            for suffix in (".h5", ".csv", ".npz", ".parquet", ".root", ".yoda", "")
        ),
        "attach -o a/b",
        "attach -o a/b --friends",
    ],
)
def test_a_full_disk_is_named_and_leaves_nothing(full, toys, tmp_path, monkeypatch, cli, command):
    monkeypatch.chdir(tmp_path)
    name, *options = command.split()
    size = 1000
    if command == "attach -o a/b":  # the copy and the friend fit, so it is ROOT that runs out of room
        friend = ran_hep.attach(full.folder, "friends", friends=True)[0].stat().st_size
        size = max((toys / "sim_0.root").stat().st_size, friend) + 1000
        shutil.rmtree("friends")
    with room(size):
        done = cli(name, full.folder, *options)
    assert (done.code, done.err.count("Error"), "the disk is full" in done.err) == (1, 1, True), done.err
    assert not list(tmp_path.iterdir())


def test_a_full_disk_spares_the_trainings_of_an_earlier_attempt(plain, tmp_path):
    (part := tmp_path / ".partial" / "parts" / "finished").parent.mkdir(parents=True)
    part.touch()
    with pytest.raises(ran_hep.RunError, match="finished trainings wait"), room(1000):
        ran_hep.run(plain | {"method": "ibu", "observables": ["x"]}, tmp_path, workers=1)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [part]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_the_printed_text():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n"), "the disk is full" in done.stderr) == (1, 1, True)


def test_the_users_files_among_the_plots_stay(plain, toys, tmp_path):
    quick = plain | {"method": "ibu", "observables": ["x"]}
    ran_hep.run(quick, out := tmp_path / "out")
    (out / "plots" / "drafts").mkdir(parents=True)
    for name in "figure.pdf", "02_z_particle.pdf", "drafts/weights.pdf":
        (out / "plots" / name).write_text("mine")
    mine = contents(out / "plots")
    ran_hep.plot(out, workers=1)
    assert mine.items() < contents(out / "plots").items()
    ran_hep.run(quick, out, overwrite=True)
    assert contents(out / "plots") == mine


def test_an_export_replaces_only_an_export(full, tmp_path):
    submission = tmp_path / "submission"
    submission.mkdir()
    (submission / "submission.yaml").write_text("mine")
    with pytest.raises(InputError, match="ran-hep did not write it"):
        ran_hep.export(full.folder, tmp_path, overwrite=True)
    (submission / "submission.yaml").rename(submission / "notes.txt")
    (submission / "submission.yaml").write_text("Unfolded without bins by ran-hep")
    (submission / "stale.yaml").touch()
    with tarfile.open(tmp_path / "submission.tar.gz", "w:gz") as archive:
        for name in "submission.yaml", "stale.yaml":
            archive.add(submission / name, name)
    ran_hep.export(full.folder, tmp_path, overwrite=True)
    with tarfile.open(tmp_path / "submission.tar.gz") as archive:
        assert {path.name for path in submission.iterdir()} == {*archive.getnames(), "notes.txt"}
    assert (submission / "notes.txt").read_text() == "mine"


def test_attach_replaces_only_its_own_files(full, toys, tmp_path):
    for _ in range(2):
        first, _ = ran_hep.attach(full.folder, tmp_path, friends=True, overwrite=True)
    shutil.copy(toys / "data.root", first)
    with pytest.raises(InputError, match="ran-hep did not write it"):
        ran_hep.attach(full.folder, tmp_path, friends=True, overwrite=True)
    assert first.read_bytes() == (toys / "data.root").read_bytes()


def test_a_kill_while_moving_in_is_finished_by_the_next_reader(plain, earlier, tmp_path):
    new = ran_hep.run(plain, tmp_path / "new")
    ready = shutil.copytree(new.folder, earlier / ".partial" / "ready")
    (earlier / "summary.json").unlink()
    (ready / "features.root").replace(earlier / "features.root")
    assert np.array_equal(ran_hep.load_weights(earlier).weights, new.weights)
    assert contents(earlier) == contents(new.folder)


def test_weights_follow_files_by_identity(plain, toys, tmp_path, cli):
    files = [shutil.copy(toys / f"sim_{i}.root", tmp_path) for i in range(2)]
    done = ran_hep.run(plain | {"simulation": files}, out := tmp_path / "out")
    assert np.array_equal(ran_hep.load_weights(out, files[::-1]).weights, np.roll(done.weights, 2000))
    write(files[0], {name: values[::-1] for name, values in toy(0, 3000).items()})
    with pytest.raises(InputError, match="has changed"):
        ran_hep.load_weights(out, files)
    with pytest.warns(ran_hep.UnfoldingWarning, match="has changed"):
        ran_hep.load_weights(out)
    assert "has changed" in cli("attach", out, "-o", tmp_path / "copies").err
    assert cli("attach", out, toys / "sim_0.root", "--friends", "-o", tmp_path / "copies").code == 0


def test_a_mixed_or_newer_folder_is_refused(plain, toys, earlier, tmp_path):
    ran_hep.run(plain | {"simulation": [toys / "sim_1.root", toys / "sim_0.root"]}, tmp_path / "other")
    shutil.copy(tmp_path / "other" / "weights.root", earlier)
    with pytest.raises(InputError, match="another run"):
        ran_hep.load_weights(earlier)
    save(earlier / "summary.json", json.loads((earlier / "summary.json").read_text()) | {"format_version": 9})
    with pytest.raises(InputError, match="format version 9"):
        ran_hep.load_weights(earlier)


def test_loading_a_model_runs_no_code(earlier, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    model = earlier / "model.safetensors"
    for content in model.read_bytes()[:-100], pickle.dumps(Trap()):
        model.write_bytes(content)
        with pytest.raises(InputError, match="no whole ran-hep model"):
            ran_hep.load(earlier)
    assert not (tmp_path / "sprung").exists()


def test_divergence_writes_nothing(plain, tmp_path, cli):
    wild = plain | {"training": QUICK | {"critic_rate": 1e30, "generator_rate": 1e30}}
    done = cli("unfold", save(tmp_path / "card.json", wild), "-o", tmp_path / "out")
    assert (done.code, "diverged" in done.err, (tmp_path / "out").exists()) == (1, True, False)
