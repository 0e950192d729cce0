"""Time and peak memory of whole commands, each in a new process. Run it on an idle machine."""

from __future__ import annotations

import importlib
import json
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from analysis.cases import Case
from analysis.common import CHECKOUT, Setup, measured, saved
from ran_hep.store.copies import set_uuid
from ran_hep.store.trees import root_file, write_tree

DEMO = CHECKOUT / "ran_hep" / "demo"
Commands = Iterator[tuple[str, list[Any]]]


def enlarged(source: Path, target: Path, times: int) -> str:
    """A flat file many times over, with each copy's continuous values moved by a thousandth."""
    with uproot.open(source) as file:
        branches = file["jets"].arrays(library="np")
    rng = np.random.default_rng(0)

    def moved(name: str, values: np.ndarray) -> np.ndarray:
        smooth = name.partition("_")[2] in {"pt", "eta", "m", "w", "tau21", "zg"}
        return (values * rng.normal(1, 1e-3, len(values))).astype(values.dtype) if smooth else values

    with root_file(target) as file:
        write_tree(file, "jets", ({k: moved(k, v) for k, v in branches.items()} for _ in range(times)))
    return str(target)


def copies(source: Path, folder: Path, count: int) -> list[Path]:
    """Copies of a ROOT file, each with a UUID of its own."""
    paths = [shutil.copyfile(source, folder / f"copy_{number}.root") for number in range(count)]
    for path in paths:
        set_uuid(path, str(uuid.uuid4()))
    return paths


def _unfold(setup: Setup, scratch: Path, **keys: Any) -> list[Any]:
    card = saved(scratch / "card.json", setup.card(training=setup.training()) | keys)
    return ["unfold", card, "--output", scratch / "out", "--overwrite", "--no-cache"]


def commands(setup: Setup, scratch: Path) -> Commands:
    """The commands of daily work."""
    yield "`--help`", ["--help"]
    yield "`unfold --no-plots`", _unfold(setup, scratch, plots=False)
    if setup.options.quick:
        return
    yield "`unfold`, `bootstrap: 100`", _unfold(setup, scratch, uncertainties={"bootstrap": 100})
    yield "`demo`", ["demo", "--output", scratch / "out", "--overwrite"]


def clustering(setup: Setup, scratch: Path) -> Commands:
    """Jets from particles, with one worker and with two."""
    if setup.options.samples:
        skims = {
            k: str(setup.options.samples.absolute() / f"skim_{k}_*.root") for k in ("simulation", "data")
        }
        yield "`unfold`, Delphes skims", _unfold(setup, scratch, **skims, truth=skims["data"])
    files = copies(DEMO / "simulation.root", scratch, 20)
    flat = ["--output", scratch / "flat.root", "--overwrite", "--no-cache", "--workers"]
    for workers in 1, 2:
        yield f"`observables`, 200k events, `--workers {workers}`", ["observables", *files, *flat, workers]


def large(setup: Setup, scratch: Path) -> Commands:
    """Many jittered copies of the jets."""
    times, count = setup.options.times, setup.options.bootstrap
    files = {
        k: enlarged(setup.sample(k), scratch / f"{k}.root", times) for k in ("simulation", "data", "truth")
    }
    yield (
        f"`unfold --no-plots`, {times} times the events, `bootstrap: {count}`",
        _unfold(setup, scratch, plots=False, uncertainties={"bootstrap": count}, **files),
    )


def cluster(setup: Setup) -> None:
    """The fit on one Dask worker and on two: the time of its sums, and the bytes that reach the client."""
    from distributed import Client, LocalCluster

    from ran_hep.shards import Shards

    jets, rng, rows = setup.jets(), np.random.default_rng(0), []
    arrays = [np.tile(each, (setup.options.times, 1)) for each in (jets.gen, jets.reco, jets.data)]
    case = Case(*(each * rng.normal(1, 1e-3, each.shape) for each in arrays), jets.truth, jets.scored)
    total, sums = Shards.total, []

    def timed(shards: Any, *arguments: Any, **options: Any) -> Any:
        start, found = time.perf_counter(), total(shards, *arguments, **options)
        sums.append((time.perf_counter() - start, sum(each.nbytes for each in found.values())))
        return found

    Shards.total = timed  # type: ignore[method-assign, assignment]
    try:
        for workers in 1, 2:
            options = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
            with LocalCluster(**options) as made, Client(made) as client:
                client.run(lambda: bool(importlib.import_module("ran_hep.polish.shard")))
                sums.clear()
                start = time.perf_counter()
                setup.unfold(case, 0, client=client)
                seconds, sizes = np.transpose(sums)
                whole = time.perf_counter() - start
                rows.append(
                    [workers, f"{whole:.0f}", f"{seconds.sum():.0f}", len(sums), f"{sizes.sum() / 2**20:.0f}"]
                )
    finally:
        Shards.total = total  # type: ignore[method-assign]
    setup.table(["Workers", "Seconds", "Of which in sums", "Sums", "MB of all results"], rows, "cluster")


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure each command once."""
    parts = {part.__name__: part for part in (commands, clustering, large)}
    setup = Setup.parse(
        __doc__,
        "scaling",
        arguments,
        only={"choices": [*parts, "cluster"], "default": "commands"},
        times={"type": int, "default": 30, "help": "copies of the jets, for 'large' and 'cluster'"},
        bootstrap={"type": int, "default": 0, "help": "for 'large'"},
        beside={"type": Path, "help": "another checkout, whose commands are timed too"},
    )
    if setup.options.only == "cluster":
        cluster(setup)
        return
    checkouts, rows = (
        {"": CHECKOUT} | ({", other checkout": setup.options.beside} if setup.options.beside else {}),
        [],
    )
    with tempfile.TemporaryDirectory() as scratch:
        for label, words in parts[setup.options.only](setup, Path(scratch)):
            for which, checkout in checkouts.items():
                places = {"RAN_HEP_CACHE": scratch, "PYTHONPATH": str(checkout)}
                seconds, peak, _ = measured("-P", "-m", "ran_hep", *words, **places)
                score = ""
                if words[0] in {"demo", "unfold"}:
                    summary = json.loads(Path(scratch, "out", "summary.json").read_text())
                    score = "{score_before:.3f} to {score_after:.4f}".format(**summary["metrics"]["particle"])
                    shutil.rmtree(Path(scratch, "out"))
                rows.append([label + which, f"{seconds:.{2 if seconds < 1 else 0}f}", f"{peak:.0f}", score])
    setup.table(["Command", "Seconds", "Peak MB", "Score"], rows, setup.options.only)


if __name__ == "__main__":
    main()
