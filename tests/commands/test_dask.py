"""Dask as batch systems run it: workers come late, are retired or killed, and have disks of their own."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from threading import Timer

import dask
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import ran_hep
from ran_hep import shards
from ran_hep.basis.networks import Perceptron
from ran_hep.fit.model import restored
from ran_hep.large import spill
from ran_hep.large.scratch import default_folder
from ran_hep.shards import Shards, Totals
from ran_hep.workers import Workers
from tests.helpers import DEMO, QUICK, read
from tests.ran.test_shards import events

LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
LOCAL["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOCAL) as cluster, Client(cluster, set_as_default=False) as made:
        yield made


@pytest.fixture
def empty():
    """The client of a cluster without workers. Those that it gets are threads, which start at once."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as made,
    ):
        yield made


@pytest.fixture
def private(tmp_path):
    """A folder under a path that leads nowhere in any other process."""
    if sys.platform != "linux":
        pytest.skip("needs /proc")
    import fcntl

    opened = os.open(tmp_path, os.O_RDONLY)
    high = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, 900)
    yield Path(f"/proc/self/fd/{high}")
    os.close(high)
    os.close(opened)


def test_clustering_and_apply_through_an_address(delphes, client, cli, tmp_path):
    arguments = "apply", delphes.folder, DEMO / "simulation.root", "-o", tmp_path / "new.root", "--no-cache"
    assert cli(*arguments, "--scheduler", client.scheduler.address).code == 0
    np.testing.assert_allclose(read(tmp_path / "new.root")["ran_weight"], delphes.weights, rtol=1e-5)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2


def test_what_the_workers_cannot_read_is_read_here(client, private):
    (private / "input").write_text("events")
    with Workers(scheduler=client) as workers, pytest.warns(UserWarning, match="cannot read") as said:
        assert list(workers.map("", [(private / "input").read_text] * 3, 3)) == ["events"] * 3
    assert len(said) == 1


def test_the_polish_outlives_a_worker_and_needs_no_shared_disk(client, private, monkeypatch):
    arrays, options = events(40_000), {"training": QUICK, "bootstrap": 4}
    monkeypatch.setenv("RAN_HEP_CACHE", str(private / "scratch"))
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 1000)
    alone, sums, held, total = ran_hep.unfold(*arrays, **options), [], [], Shards.total
    assert default_folder().is_dir()
    assert not any(client.run(os.path.exists, default_folder()).values())
    victim, pid = min(client.run(os.getpid).items())

    def and_kill(*arguments, **keywords):
        sums.append(1)
        if len(sums) == 6:
            held.extend(sum(key.startswith("dict") for key in keys) for keys in client.has_what().values())
            Timer(0.02, os.kill, (pid, signal.SIGKILL)).start()
        return total(*arguments, **keywords)

    monkeypatch.setattr(Shards, "total", and_kill)
    spread = ran_hep.unfold(*arrays, **options, client=client, resume=private / "states")
    assert victim not in client.nthreads()
    assert len(held) == 2
    assert min(held) > 0
    assert np.array_equal(spread.weights, alone.weights)
    np.testing.assert_equal(spread.variations, alone.variations)


def test_retrainings_outlive_a_worker(plain, client):
    uncertainties = {
        "bootstrap": 4,
        "ensemble": 2,
        "retrain": True,
        "variations": {"up": {"reco": {"x": "x + 0.1"}}},
    }
    content, victims = plain | {"uncertainties": uncertainties}, list(client.run(os.getpid).values())[:1]

    def kill_one(stage, done, _total):
        if stage.startswith("Retraining") and done == 1 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    spread, alone = ran_hep.run(content, client=client, progress=kill_one), ran_hep.run(content, workers=1)
    assert not victims
    assert np.array_equal(spread.weights, alone.weights)
    np.testing.assert_equal(spread.variations, alone.variations)


def test_an_adaptive_cluster_starts_from_nothing_and_gets_critics_with_spectral_norm(empty):
    empty.cluster.adapt(minimum=0, maximum=2, interval="50 ms", wait_count=2)
    gen, reco, data = events(800)
    options = {"training": QUICK | {"spectral_norm": True}, "variations": {"shift": reco + 0.05}}
    spread = ran_hep.unfold(gen, reco, data, **options, client=empty)
    alone = ran_hep.unfold(gen, reco, data, **options)
    assert {"ran_hep_sum", "ran_hep_job"} <= set(empty.cluster.scheduler.task_prefixes)
    assert np.array_equal(spread.weights, alone.weights)
    np.testing.assert_equal(spread.variations, alone.variations)


def test_a_critic_with_spectral_norm_scores_the_same_when_stored_or_pickled():
    critic, inputs = Perceptron(2, [5, 4], "silu", spectral=True).eval(), torch.linspace(-1, 1, 8).view(4, 2)
    scores, state = critic(inputs), {key: each.numpy().copy() for key, each in critic.state_dict().items()}
    torch.testing.assert_close(restored(lambda: Perceptron(**critic.shape), state)(inputs), scores)
    critic.settle()
    assert torch.equal(pickle.loads(pickle.dumps(critic))(inputs), scores)


def slow(shard):
    time.sleep(0.02)
    return Totals(sum=shard)


def test_a_job_without_a_home_has_a_scratch_folder(monkeypatch):
    monkeypatch.setenv("RAN_HEP_CACHE", "~nobody-of-this-name/cache")
    assert default_folder() == Path(tempfile.gettempdir(), "ran-hep")


def end_worker(client, how):
    address = min(client.nthreads())
    if how == "retired":
        client.retire_workers([address], close_workers=True)
    else:  # what the scheduler does when the connection breaks
        client.sync(client.cluster.scheduler.remove_worker, address, stimulus_id="killed")


@pytest.mark.parametrize(("how", "count"), [("retired", 2), ("killed", 2), ("killed", 1)])
def test_a_sum_ends_though_a_worker_does(empty, monkeypatch, how, count):
    monkeypatch.setattr(shards, "_PATIENCE", 0.2)
    empty.cluster.scale(count)
    empty.wait_for_workers(count)

    def report(_stage, done, _total):
        if done == 4 and len(empty.nthreads()) == count:
            end_worker(empty, how)

    with Workers(scheduler=empty, report=report) as workers:
        numbers = Shards(range(32), map, workers)
        assert numbers.total(slow) == {"sum": 496}
        assert len(empty.nthreads()) == count - 1
        assert workers.cluster.deserted == (count == 1)


def test_jobs_wait_for_the_next_worker_but_not_for_ever(empty, monkeypatch):
    jobs = [partial(slow, number) for number in range(20)]
    empty.cluster.scale(1)
    with Workers(scheduler=empty) as workers:
        results = workers.map("", jobs, 20)
        first = next(results)
        end_worker(empty, "killed")
        Timer(0.2, empty.cluster.scale, [2]).start()
        assert [each["sum"] for each in (first, *results)] == list(range(20))
    empty.cluster.scale(0)
    while empty.nthreads():
        time.sleep(0.02)
    monkeypatch.setenv("RAN_HEP_WAIT_SECONDS", "0")
    with Workers(scheduler=empty) as workers:
        with pytest.raises(ran_hep.RunError, match=r"no running worker .* RAN_HEP_WAIT_SECONDS"):
            list(workers.map("", jobs, 20))
        empty.close()
        with pytest.raises(ran_hep.RunError, match="connection to the Dask scheduler has ended"):
            list(workers.map("", jobs, 20))


def test_a_job_that_ends_every_worker_is_given_up_and_its_own_errors_are_raised(empty, tmp_path):
    def fatal():
        from distributed import get_worker

        worker = get_worker()
        worker.loop.add_callback(worker.batched_stream.comm.abort)
        time.sleep(0.1)

    empty.cluster.scale(7)
    empty.wait_for_workers(7)
    with Workers(scheduler=empty) as workers:
        with pytest.raises(FileNotFoundError):
            list(workers.map("", [(tmp_path / "absent").read_text], 1))
        with pytest.raises(ran_hep.RunError, match=r"lost its Dask worker 6 times .* memory"):
            list(workers.map("", [fatal], 1))


@pytest.mark.parametrize(
    ("module", "line", "said"),
    [("constants", "# another release", "another version"), ("__init__", "import absent", "cannot import")],
)
def test_a_worker_that_joins_with_other_code_is_refused(empty, tmp_path, module, line, said):
    source = Path(ran_hep.__file__).parent
    shutil.copytree(source, tmp_path / "ran_hep", ignore=shutil.ignore_patterns("*.root", "*.pyc"))
    with (tmp_path / "ran_hep" / f"{module}.py").open("a") as file:
        print(line, file=file)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", empty.scheduler.address]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    empty.cluster.scale(1)
    with Workers(scheduler=empty) as workers:
        numbers = Shards(range(4), map, workers)
        assert numbers.total(slow) == {"sum": 6}
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as late:
            try:
                empty.wait_for_workers(2, timeout=120)
                with pytest.raises(ran_hep.RunError, match=rf"worker tcp://127.0.0.1:\d+ .*{said}"):
                    [numbers.total(slow) for _ in range(500)]
            finally:
                late.kill()
