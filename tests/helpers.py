"""Toy files and cards that many tests share."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

REPO = Path(__file__).parents[1]
DEMO = REPO / "ran_hep" / "demo"
SAMPLES = REPO / "data_cards" / "samples"
CUTS = REPO / "tests" / "samples"
SIX = ["m", "M", "w", "tau21", "zg", "lnrho"]
QUICK = {"steps": 20, "batch_size": 256, "random_units": 24}
COMMAND = [sys.executable, "-m", "ran_hep"]


def write(path, branches, tree="events", **options):
    with uproot.recreate(path, **options) as file:
        types = {name: ak.Array(values).type.content for name, values in branches.items()}
        made = file.mktree(tree, types)
        if len(next(iter(branches.values()))):
            made.extend(branches)
    return Path(path)


def read(path, tree="RAN"):
    with uproot.open(path) as file:
        return file[tree].arrays(library="np")


def toy(seed, events, shift=0.0):
    """x and y at both levels, a third quantity that follows x, and a weight."""
    rng = np.random.default_rng(seed)
    gen = rng.normal(size=(2, events)) + np.array([[shift], [0]])
    reco = gen + 0.3 * rng.normal(size=(2, events))
    return {
        "gen_x": gen[0],
        "gen_y": gen[1],
        "gen_s": gen[0] + rng.normal(size=events),
        "reco_x": reco[0],
        "reco_y": reco[1],
        "weight": rng.uniform(0.5, 1.5, events),
    }


def detector_only(branches):
    return {name: values for name, values in branches.items() if name.startswith("reco_")}


def card(simulation, data, **keys):
    quick = {"observables": ["x", "y"], "training": QUICK, "plots": False}
    return {"simulation": simulation, "data": data, **quick, **keys}


def save(path, content):
    Path(path).write_text(json.dumps(content, default=str))
    return Path(path)


def program(name, package=None):
    """A program that `make programs` installed, or else one on the path. Without it, only CI fails."""
    own = REPO / ".programs" / (package or name) / "bin"
    found = shutil.which(name, path=own) or shutil.which(name)
    if not found:
        reason = f"needs the program {name}: run 'make programs'"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return found


def root_tool(name):
    folders = Path(sys.executable).parent, Path(find_spec("ROOT").origin).with_name("bin")
    return shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ["PATH"]]))


def in_root(code, *macros):
    """Run C++ in real ROOT, and return what it prints."""
    loads = [word for macro in macros for word in ("-e", f'#include "{macro}"')]
    one_line = " ".join(code.split())
    done = subprocess.run(
        [root_tool("root"), "-l", "-b", "-q", *loads, "-e", f"{{ {one_line} }}"],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
