"""Make the frozen example of the current format, once: python -m tests.store.freeze"""

import json
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import ran_hep
from ran_hep.store.stored import FORMAT_VERSION, REPORT, WEIGHTS, Stored
from ran_hep.store.trees import root_file, write_tree, write_weights
from tests.helpers import REPO, detector_only, toy

CARD = {
    "simulation": "simulation.root",
    "data": "data.root",
    "observables": {"x": {"bins": [4, -1, 3]}},
    "auxiliary": {"y": {"bins": [4, -3, 3], "period": 8}},
    "selection": "x > -1",
    "normalise": "data",
    "training": {"steps": 20, "random_units": 6, "generator_layers": [8], "critic_layers": [8]},
    "uncertainties": {"bootstrap": 3, "variations": {"shift": {"reco": {"x": "x + 0.1"}}}},
    "plots": False,
}


def example(version):
    return REPO / "tests" / f"format_{version}"


def _forget_the_folder(stored, folder):
    """Leave the inputs' bare names where the run wrote their paths."""
    files = [replace(each, path=Path(each.path).name) for each in stored.simulation]
    write_weights(stored.folder / WEIGHTS, {"gen": stored.branches()}, files, stored.summary.sources)
    (stored.folder / "summary.json").write_text(stored.summary.to_json().replace(f"{folder}{os.sep}", ""))
    (stored.folder / REPORT).unlink()


def freeze(target):
    """Write a card, its inputs and its result to a folder that does not exist yet."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        for name, events in {"simulation": toy(0, 600), "data": detector_only(toy(1, 600, 0.3))}.items():
            with root_file(folder / f"{name}.root") as file:
                write_tree(file, "events", [events])
        (folder / "card.json").write_text(json.dumps(CARD) + "\n")
        _forget_the_folder(Stored(ran_hep.run(folder / "card.json", folder / "result").folder), folder)
        return shutil.copytree(folder, target)


if __name__ == "__main__":
    if example(FORMAT_VERSION).exists():
        raise SystemExit(f"{example(FORMAT_VERSION)} is frozen. A new format needs a new FORMAT_VERSION.")
    print(f"Wrote {freeze(example(FORMAT_VERSION))}")
