import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ran_hep
from tests.helpers import DEMO, read


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as made:
        yield made


def test_clustering_and_apply_through_an_address(delphes, client, cli, tmp_path):
    arguments = "apply", delphes.folder, DEMO / "simulation.root", "-o", tmp_path / "new.root", "--no-cache"
    assert cli(*arguments, "--scheduler", client.scheduler.address).code == 0
    np.testing.assert_allclose(read(tmp_path / "new.root")["ran_weight"], delphes.weights, rtol=1e-5)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2


def test_a_killed_worker_changes_nothing(plain, client):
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
