"""A made-up measurement in two channels and two campaigns, with a background: its files, and its checks.

With --files, it only writes the files and the card that the tutorial uses.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import ran_hep
from analysis.common import CHECKOUT, Setup
from ran_hep.arrays import Array
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.store.trees import root_file, write_tree

CARD = CHECKOUT / "analysis" / "measurement.yaml"
_LUMINOSITIES = {2017: 40, 2018: 60}
# The resolution of pT and the efficiency, by channel and campaign.
_DETECTOR = {"ee": {2017: (0.05, 0.6), 2018: (0.06, 0.55)}, "mumu": {2017: (0.1, 0.85), 2018: (0.12, 0.8)}}
_SIMULATED, _NATURE, _TOP = (0.1, 30), (0.11, 33), (0.02, 70)  # pb in each channel, and the slope of pT
_SCALE = 0.03


def _events(rng: np.random.Generator, count: int, slope: float, channel: str, year: int) -> dict[str, Array]:
    resolution, efficiency = _DETECTOR[channel][year]
    true = rng.gamma(2, slope, count)
    seen = true * rng.normal(1, resolution, count)
    found = rng.random(count) < efficiency
    return {
        "gen_pt": true,
        "pt_NOSYS": seen,
        "pt_SCALE__1up": seen * (1 + _SCALE),
        "pt_SCALE__1down": seen * (1 - _SCALE),
        "n_el": np.where(found & (channel == "ee"), 2, 0),
        "n_mu": np.where(found & (channel == "mumu"), 2, 0),
    }


def write_files(folder: Path, seed: int, *, scaled: bool = False) -> None:
    """Simulation, background, data and truth. If `scaled`, the first two have the raised scale as nominal."""
    rng = np.random.default_rng(seed)

    def write(name: str, parts: Sequence[dict[str, Array]], keep: Sequence[str] | None = None) -> None:
        joined = {key: np.concatenate([each[key] for each in parts]) for key in keep or parts[0]}
        with root_file(folder / f"{name}.root") as file:
            write_tree(
                file,
                "events",
                [joined | ({"pt_NOSYS": joined["pt_SCALE__1up"]} if scaled and not keep else {})],
            )

    def drawn(process: tuple[float, float], channel: str, year: int) -> dict[str, Array]:
        return _events(rng, rng.poisson(1000 * process[0] * _LUMINOSITIES[year]), process[1], channel, year)

    truth = []
    for year in _LUMINOSITIES:
        for channel in _DETECTOR:
            write(f"z{channel}_{year}", [_events(rng, 10_000, _SIMULATED[1], channel, year)])
            truth.append(drawn(_NATURE, channel, year))
            write(
                f"data_{channel}_{year}",
                [truth[-1], drawn(_TOP, channel, year)],
                ["pt_NOSYS", "n_el", "n_mu"],
            )
        write(f"top_{year}", [_events(rng, 3000, _TOP[1], channel, year) for channel in _DETECTOR])
    write("truth", truth, ["gen_pt"])
    (folder / "card.yaml").write_text(CARD.read_text())


def _run(setup: Setup, seed: int, *, scaled: bool = False, **keys: Any) -> tuple[ran_hep.Result, Any, Any]:
    """One pseudo-experiment, with its spectrum and that spectrum's covariances."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, seed, scaled=scaled)
        card = yaml.safe_load(CARD.read_text()) | {"training": setup.training(), "plots": False} | keys
        (folder / "card.yaml").write_text(yaml.safe_dump(card, sort_keys=False))
        result = ran_hep.run(folder / "card.yaml", folder / "out", workers=1)
        spectrum, covariance = ran_hep.histogram(folder / "out", "pt", bins=_edges())
    return result, spectrum.values(), covariance


def _edges() -> Array:
    return np.array(yaml.safe_load(CARD.read_text())["observables"]["pt"]["edges"], float)


def pulls(setup: Setup) -> None:
    """Pulls against the expected spectrum. The detector is simulated rightly, so there are no variations."""
    x = _edges() / _NATURE[1]
    expected = -np.diff((1 + x) * np.exp(-x)) * 2000 * _NATURE[0] * sum(_LUMINOSITIES.values())
    found, p_values, good = [], [], 0
    for seed in range(setup.size(setup.options.experiments, 1)):
        result, values, covariance = _run(setup, seed, uncertainties={"bootstrap": setup.size(40, 3)})
        found.append((values - expected) / np.sqrt(np.diag(covariance[TOTAL])))
        p_values.append(result.verdict.channels.test.p_value)
        good += result.verdict.status == "good"
    row = [
        len(found),
        np.sqrt(np.mean(np.square(found))),
        np.abs(np.mean(found, 0)).max(),
        np.mean(p_values),
        good,
    ]
    setup.table(
        ["Experiments", "R.m.s. pull", "Largest mean pull", "Channels' mean p", "Good"], [row], "pulls"
    )


def shift(setup: Setup) -> None:
    """The shift that a variation gives, and that of a second run on varied files, in % of each bin."""
    variations = {"scale": {"suffix": "SCALE__1up"}}
    _, nominal, covariance = _run(setup, 0, uncertainties={"variations": variations})
    _, rerun, _ = _run(setup, 0, scaled=True, uncertainties={})
    shifts = {"The variation": np.sqrt(np.diag(covariance["scale"])), "A rerun": np.abs(rerun - nominal)}
    rows = [[label, *(f"{x:.2f}" for x in 100 * each / nominal)] for label, each in shifts.items()]
    setup.table(["From pT", *(f"{x:g}" for x in _edges()[:-1])], rows, "shift")


def cost(setup: Setup) -> None:
    """The CPU seconds for the same events as one channel, and as ten."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        rng = np.random.default_rng(0)
        files = {key: Path(name, f"{key}.root") for key in ("simulation", "data")}
        for path, process in zip(files.values(), (_SIMULATED, _NATURE), strict=True):
            events = _events(rng, count := setup.size(60_000, 2000), process[1], "ee", 2017)
            events |= {"gen_y": (y := rng.normal(size=count)), "reco_y": rng.normal(y, 0.2)}
            with root_file(path) as file:
                write_tree(file, "events", [events | {"region": rng.integers(10, size=count)}])
        card = files | {"observables": {"pt": {"reco": "pt_NOSYS"}, "y": None}, "training": setup.training()}
        for count in 1, 10:
            channels = {f"region{k}": f"region == {k}" for k in range(count)} if count > 1 else {}
            start = time.process_time()
            ran_hep.run(card | {"channels": channels, "uncertainties": {"bootstrap": 30}}, workers=1)
            rows.append([count, f"{time.process_time() - start:.1f}"])
    setup.table(["Channels", "CPU seconds"], rows, "cost")


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the files, or run the checks."""
    parts = {part.__name__: part for part in (pulls, shift, cost)}
    setup = Setup.parse(
        __doc__,
        "measurement",
        arguments,
        files={"type": Path, "help": "a folder to write the tutorial's files to"},
        experiments={"type": int, "default": 20},
        only={"choices": list(parts)},
    )
    if folder := setup.options.files:
        folder.mkdir(parents=True, exist_ok=True)
        write_files(folder, 0)
        return
    for name, part in parts.items():
        if setup.options.only in {None, name}:
            part(setup)


if __name__ == "__main__":
    main()
