"""Time and peak memory of whole commands, each in a new process. Run it on an idle machine."""

from __future__ import annotations

import json
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from analysis.common import CHECKOUT, Setup, measured, saved
from ran_hep.store.copies import set_uuid
from ran_hep.store.trees import root_file, write_tree

DEMO = CHECKOUT / "ran_hep" / "demo"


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


def commands(setup: Setup, scratch: Path) -> Iterator[tuple[str, list[Any]]]:
    """Each command, by what it shows."""
    output, card = ["--output", scratch / "out", "--overwrite"], setup.card(training=setup.training())

    def unfold(**keys: Any) -> list[Any]:
        return ["unfold", saved(scratch / "card.json", card | keys), *output, "--no-cache"]

    yield "`--help`", ["--help"]
    if setup.options.quick:
        yield "`unfold`", unfold(plots=False)
        return
    yield "`demo`", ["demo", *output]
    if setup.options.samples:
        skims = {
            name: str(setup.options.samples.absolute() / f"skim_{name}_*.root")
            for name in ("simulation", "data")
        }
        yield "`unfold`, Delphes skims", unfold(**skims, truth=skims["data"])
    yield "`unfold`", unfold()
    yield "`unfold`, `bootstrap: 100`", unfold(uncertainties={"bootstrap": 100})
    yield "`unfold --no-plots`", unfold(plots=False)
    yield "`unfold --no-plots`, `bootstrap: 100`", unfold(plots=False, uncertainties={"bootstrap": 100})
    if not setup.options.card:
        names = "simulation", "data", "truth"
        yield (
            "`unfold --no-plots`, ten times the events",
            unfold(plots=False, **{k: enlarged(setup.sample(k), scratch / f"{k}.root", 10) for k in names}),
        )
    files = copies(DEMO / "simulation.root", scratch, 50)
    flat = ["--output", scratch / "flat.root", "--overwrite", "--no-cache", "--workers"]
    for count, workers in (1, 1), (50, 1), (50, 2):
        yield (
            f"`observables`, {10 * count}k events, `--workers {workers}`",
            ["observables", *files[:count], *flat, workers],
        )


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure each command once."""
    setup, rows = Setup.parse(__doc__, "scaling", arguments), []
    with tempfile.TemporaryDirectory() as scratch:
        for label, words in commands(setup, Path(scratch)):
            seconds, peak, _ = measured("-m", "ran_hep", *words, RAN_HEP_CACHE=scratch)
            score = ""
            if words[0] in {"demo", "unfold"}:
                found = json.loads(Path(scratch, "out", "summary.json").read_text())["metrics"]["particle"]
                score = f"{found['score_before']:.3f} to {found['score_after']:.4f}"
            rows.append([label, f"{seconds:.2f}" if seconds < 1 else f"{seconds:.0f}", f"{peak:.0f}", score])
    setup.table(["Command", "Seconds", "Peak MB", "Score"], rows)


if __name__ == "__main__":
    main()
