import gc
import os
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import ran_hep
from ran_hep.cli import main
from tests.helpers import CUTS, DEMO, QUICK, REPO, SIX, card, detector_only, toy, write

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
Done = namedtuple("Done", "code out err")


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through the million objects of torch, ROOT and coffea


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAN_HEP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with the project's full samples in `data`, and other people's files in `public`."""
    folder = Path(os.environ.get("RAN_HEP_SAMPLES") or REPO.parent / "shared")
    if not (folder / "data").is_dir():
        reason = "needs the full samples or other people's files: see tests/samples/README.md"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture
def sample(request):
    """Finds `data/NAME` among the cuts in the repository, and `public/NAME` or `full/NAME` in `shared`."""

    def find(path):
        folder, name = path.split("/")
        if folder == "data":
            return CUTS / name
        return request.getfixturevalue("shared") / {"full": "data", "public": "public"}[folder] / name

    return find


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(each) for each in arguments])
        return Done(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def toys(tmp_path_factory):
    """A folder with two simulated files, data, truth, and data with a background."""
    folder = tmp_path_factory.mktemp("toys")
    nature, noise = toy(2, 4000, 0.3), detector_only(toy(3, 1400, 1.5))
    write(folder / "sim_0.root", toy(0, 3000))
    write(folder / "sim_1.root", toy(1, 2000))
    write(folder / "data.root", detector_only(nature))
    write(folder / "truth.root", {k: v for k, v in nature.items() if k.startswith("gen_")})
    write(folder / "mixed.root", {k: np.append(nature[k], v[:400]) for k, v in noise.items()})
    write(folder / "background.root", {k: v[400:] for k, v in noise.items()})
    return folder


@pytest.fixture
def plain(toys):
    return card(str(toys / "sim_*.root"), str(toys / "data.root"))


def full_card(toys):
    return card(
        str(toys / "sim_*.root"),
        str(toys / "mixed.root"),
        truth=str(toys / "truth.root"),
        observables={"x": {"bins": [8, -1, 3], "unit": "GeV"}, "y": {"edges": [-3, -1, 0, 0.5, 3]}},
        spectators=["s"],
        selection="x > -1",
        backgrounds={"noise": {"files": str(toys / "background.root"), "events": 400}},
        normalise="data",
        luminosity=2,
        uncertainties={
            "bootstrap": 20,
            "ensemble": 3,
            "variations": {
                "shift_up": {"reco": {"x": "x + 0.05"}},
                "shift_down": {"reco": {"x": "x - 0.05"}},
                "more_noise": {"background": "noise", "scale": 1.5},
            },
        },
    )


@pytest.fixture(scope="session")
def full(toys, tmp_path_factory):
    """A stored result that uses nearly everything. Tests must not change it."""
    return ran_hep.run(full_card(toys), tmp_path_factory.mktemp("full") / "out")


@pytest.fixture(scope="session")
def delphes(tmp_path_factory):
    """A stored result on the packaged Delphes files, with a cut."""
    content = {
        "simulation": DEMO / "simulation.root",
        "data": DEMO / "data.root",
        "observables": SIX,
        "selection": "pt > 200",
        "jets": {"z_cut": 0.15},
        "training": QUICK,
        "uncertainties": {"bootstrap": 3, "ensemble": 0},
    }
    return ran_hep.run(content, tmp_path_factory.mktemp("delphes") / "out", plots=False)
