"""A training that is cut off goes on where it was, and ends with the same weights."""

import os
import signal
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest

import ran_hep
from ran_hep.cache import Cache
from ran_hep.shards import Shards
from tests.helpers import COMMAND, QUICK, detector_only, save, toy, write

PAPER = {
    "recipe": "paper",
    "steps": 12,
    "batch_size": 64,
    "pretraining_steps": 5,
    "spectral_norm": True,
    "penalty_every": 5,
    "generator_layers": [8, 8],
    "critic_layers": [8, 8],
    "generator_rate": 0.05,
}
OMNIFOLD = {"omnifold": {"iterations": 3, "epochs": 1, "layers": [8]}}


def cut_off(content, out, at, **options):
    def interrupt(stage, done, _total):
        if stage == "Training" and done >= at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ran_hep.run(content, out, progress=interrupt, **options)


def resumed(content, out):
    """The result, once it is shown to be that of a run in one go; and the counts of its training."""
    told = []
    result, whole = ran_hep.run(content, out, progress=lambda *each: told.append(each)), ran_hep.run(content)
    assert np.array_equal(result.weights, whole.weights)
    np.testing.assert_equal(result.history, whole.history)
    assert not (out / ".partial").exists()
    return result, [done for stage, done, _ in told if stage == "Training"]


def test_the_command_goes_on_after_sigkill(plain, tmp_path):
    content, out = plain | {"training": QUICK | {"steps": 100, "members": 1}}, tmp_path / "out"
    command = [*COMMAND, "unfold", save(tmp_path / "card.json", content), "-o", out]
    with subprocess.Popen(command, env=os.environ | {"RAN_HEP_SAVE_SECONDS": "0.02"}) as running:
        while not list(out.glob(".partial/parts/trainings/*.npz")) and running.poll() is None:
            time.sleep(0.005)
        running.kill()
    assert running.returncode == -signal.SIGKILL
    assert 0 < resumed(content, out)[1][0] < 100


def test_the_paper_recipe_keeps_its_noise_and_its_best_generator(plain, tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_SAVE_SECONDS", "0")
    cut_off(content := plain | {"training": PAPER}, tmp_path, 11)
    result, counts = resumed(content, tmp_path)
    assert counts == [11, 12]
    assert result.history["held_out"].argmin() < 11


def test_pretraining_goes_on(plain, tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_SAVE_SECONDS", "0")
    content = plain | {"training": PAPER}
    keep, kept = Cache.keep, []

    def keep_three(self, key, arrays):
        keep(self, key, arrays)
        kept.append(arrays["counts"][0])
        if len(kept) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Cache, "keep", keep_three)
    cut_off(content, tmp_path, np.inf)
    resumed(content, tmp_path)
    assert kept[:5] == [1, 2, 3, 4, 5]


def test_omnifold_goes_on_between_iterations(plain, tmp_path, monkeypatch):
    monkeypatch.setenv("RAN_HEP_SAVE_SECONDS", "0")
    cut_off(content := plain | {"method": "omnifold", "training": OMNIFOLD}, tmp_path, 2)
    assert resumed(content, tmp_path)[1] == [2, 3]


def test_a_short_game_is_saved_only_at_its_end_and_is_not_played_again(plain, tmp_path):
    cut_off(plain, tmp_path, 15)
    assert not list(tmp_path.rglob("*.npz"))
    cut_off(plain, tmp_path, 40)
    assert resumed(plain, tmp_path)[1] == [20, 40]


@pytest.mark.parametrize("change", ["seed", "data"])
def test_another_run_does_not_take_up_the_state(plain, tmp_path, change):
    content, out = plain | {"training": PAPER}, tmp_path / "out"
    cut_off(content, out, 12)
    other = {"seed": 1, "data": write(tmp_path / "data.root", detector_only(toy(7, 4000, 0.3)))}
    assert resumed(content | {change: other[change]}, out)[1][0] == 0


def arrays(seed=0):
    rng = np.random.default_rng(seed)
    gen = rng.normal(size=(3000, 2))
    return gen, rng.normal(gen, 0.4), rng.normal(0.2, 1.08, (2000, 2))


@pytest.fixture
def sums(monkeypatch):
    """Counts the sums over events that are really made, and cuts the run off before the sum `last`."""
    total, counter = Shards._total, SimpleNamespace(made=0, last=None)

    def counted(*arguments):
        if counter.made == counter.last:
            raise KeyboardInterrupt
        counter.made += 1
        return total(*arguments)

    monkeypatch.setenv("RAN_HEP_SAVE_SECONDS", "0")
    monkeypatch.setattr(Shards, "_total", counted)
    return counter


@pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")
def test_the_polish_and_the_replicas_make_no_sum_twice(sums, tmp_path):
    gen, reco, data = arrays()
    hidden = {"noise": (reco - gen)[:, 0]}
    options = {"training": QUICK, "bootstrap": 3, "nuisances": {"scale": 1.05 * reco}, "hidden": hidden}
    whole = ran_hep.unfold(gen, reco, data, **options)
    needed, sums.made = sums.made, 0
    for sums.last in 6, needed - 1:
        with pytest.raises(KeyboardInterrupt):
            ran_hep.unfold(gen, reco, data, **options, resume=tmp_path)
        if sums.last == 6:
            assert len(list(tmp_path.rglob("*.npz"))) == 2 + 6  # two games, and the sums
    sums.last = None
    result = ran_hep.unfold(gen, reco, data, **options, resume=tmp_path)
    assert sums.made <= needed
    assert np.array_equal(result.weights, whole.weights)
    np.testing.assert_equal(result.variations, whole.variations)
    assert result.nuisances == whole.nuisances


@pytest.mark.filterwarnings("ignore::ran_hep.UnfoldingWarning")
def test_other_arrays_take_nothing_from_the_folder_and_finished_retrainings_leave_no_steps(sums, tmp_path):
    gen, reco, data = arrays()
    options = {"training": QUICK, "variations": {"scale": 1.05 * reco}}
    ran_hep.unfold(gen, reco, data, **options, resume=tmp_path)
    assert [each.name for each in tmp_path.iterdir() if each.is_dir()] == ["trainings"]
    data[0] += 1
    result = ran_hep.unfold(gen, reco, data, **options, resume=tmp_path)
    alone = ran_hep.unfold(gen, reco, data, **options)
    assert np.array_equal(result.weights, alone.weights)
    np.testing.assert_equal(result.variations, alone.variations)


def test_a_place_that_would_keep_nothing_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ran_hep.InputError, match=r"resume: cannot write to .*file"):
        ran_hep.unfold(*arrays(), resume=tmp_path / "file")
    with pytest.raises(ran_hep.InputError, match="resume is True"):
        ran_hep.unfold(*arrays(), resume=True)
