"""What every study shares: its options, its samples, and how it writes its table and figure."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import uproot
import yaml
from matplotlib.figure import Figure
from scipy import sparse

import ran_hep
from analysis.cases import Case
from ran_hep.arrays import Array
from ran_hep.cache import Cache
from ran_hep.card.model import STANDARD
from ran_hep.events.assembly import read_samples
from ran_hep.events.plan import make_plan
from ran_hep.events.samples import Samples
from ran_hep.problem.result import Weights
from ran_hep.report.covariances import Tally
from ran_hep.report.plots.canvas import rendered
from ran_hep.workers import Workers

CHECKOUT = Path(__file__).parents[1]
SMALL = CHECKOUT / "data_cards" / "samples"
_SMALL_NAMES = {"background": "diboson", "data_trackloss": "data"}
PAPER_BUDGET: dict[str, Any] = yaml.safe_load(Path(__file__).with_name("paper_budget.yaml").read_text())[
    "training"
]
_QUICK = {"steps": 3, "batch_size": 128, "random_units": 16, "omnifold": {"iterations": 1, "epochs": 1}}


@dataclass(frozen=True)
class Setup:
    """The options of a study."""

    name: str
    options: argparse.Namespace

    @classmethod
    def parse(cls, doc: str, name: str, arguments: Sequence[str] | None, **more: dict[str, Any]) -> Setup:
        """Read the command line; `more` holds argparse's settings for the study's own options."""
        parser = argparse.ArgumentParser(f"python -m analysis.{name}", description=doc)
        parser.add_argument(
            "--samples", type=Path, help="the folder of jets_*.root; default: small cuts of them"
        )
        parser.add_argument("--card", type=Path, help="a card with your own simulation, data and truth")
        parser.add_argument("--seeds", type=int, default=5)
        parser.add_argument("--output", type=Path, default=CHECKOUT / "analysis" / "results")
        parser.add_argument(
            "--quick", action="store_true", help="a trial in seconds; its figures mean nothing"
        )
        for option, settings in more.items():
            parser.add_argument(f"--{option.replace('_', '-')}", **settings)
        warnings.simplefilter("ignore", ran_hep.UnfoldingWarning)
        setup = cls(name, parser.parse_args(arguments))
        setup.options.output.mkdir(parents=True, exist_ok=True)
        return setup

    @property
    def seeds(self) -> range:
        """The seeds to average over."""
        return range(self.size(self.options.seeds, 1))

    def size(self, full: Any, quick: Any) -> Any:
        """One value for the study, and another for its quick mode."""
        return quick if self.options.quick else full

    def sample(self, name: str) -> Path:
        """The flat file of `simulation`, `data`, `truth`, `background` or `data_trackloss`."""
        if self.options.samples:
            return Path(self.options.samples, f"jets_{name}.root").absolute()
        return SMALL / f"{_SMALL_NAMES.get(name, name)}.root"

    def card(self, **keys: Any) -> dict[str, Any]:
        """The user's card, or one for the jets, with some keys replaced."""
        if self.options.card:
            return make_plan(self.options.card).card.model_dump(exclude_unset=True) | keys
        files = {name: str(self.sample(name)) for name in ("simulation", "data", "truth")}
        return files | {"observables": list(STANDARD)} | keys

    def samples(self, **keys: Any) -> Samples:
        """All that the card's files hold."""
        with Workers() as workers:
            return read_samples(make_plan(self.card(**keys)), workers, cache=True)

    def jets(self, **keys: Any) -> Case:
        """The card's events that pass at both levels, with its data and its truth."""
        samples = self.samples(**keys)
        problem, truth, names = samples.problem, samples.truth, samples.problem.gen_names
        if truth is None:
            raise SystemExit("A study is scored against truth. Add 'truth' to the card.")
        rows = np.flatnonzero(problem.gen_pass & problem.reco.passes)[: self.size(None, 2000)]
        first = slice(self.size(None, 2000))
        scored = [name for name in names if name in make_plan(self.card(**keys)).card.observables]
        return Case(
            problem.gen[rows],
            problem.reco.features[rows],
            problem.data.features[first],
            np.column_stack([truth.columns[name][first] for name in names if name in truth.columns]),
            len(scored),
            problem.data.weights[first],
            truth.weights[first],
            {"weights": problem.weights[rows], "names": names},
        )

    def paired_data(self) -> Case:
        """The jets with the data's two levels as the simulation. Their files list the same events."""
        case = self.jets()
        with uproot.open(self.sample("data")) as file:
            seen = file["jets"]["reco_pass"].array(library="np")[: len(case.truth)] != 0
        return Case(case.truth[seen], case.data[: seen.sum()], case.data, case.truth, case.scored)

    def training(self, **settings: Any) -> dict[str, Any]:
        """A `training` section; in quick mode, a very short one."""
        return settings | self.size({}, _QUICK | {"pretraining_steps": 0})

    def unfold(
        self, case: Case, seed: int, training: dict[str, Any] | None = None, **options: Any
    ) -> ran_hep.Result:
        """Unfold a case. Its truth stays here."""
        options = case.options | {"data_weights": case.data_weights} | options
        return ran_hep.unfold(
            case.gen, case.reco, case.data, seed=seed, training=self.training(**training or {}), **options
        )

    def kept(
        self, case: Case, seed: int, training: dict[str, Any], particles: Any = None
    ) -> dict[str, Array]:
        """A long training's factors, history and CPU seconds. A study that is run again finds them."""

        def train() -> dict[str, Array]:
            start, result = time.process_time(), self.unfold(case, seed, training, particles=particles)
            return {
                "factors": result.weights,
                "seconds": np.array(time.process_time() - start),
                **result.history,
            }

        events = hashlib.sha256(b"".join(each.tobytes() for each in (case.gen, case.reco, case.data)))
        key = f"{events.hexdigest()} {seed} {particles is None} {sorted(self.training(**training).items())}"
        return Cache(self.options.output / "kept").remember(key, train)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[Any]], part: str = "") -> None:
        """Print a Markdown table, and write it to the output folder."""
        cells = [[f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
        text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *cells])
        (self.options.output / f"{self.name}{part and '_'}{part}.md").write_text(text, "utf-8")
        print(text, flush=True)

    def figure(self, draw: Callable[[], Figure]) -> None:
        """Write a figure in CMS style to the output folder."""
        for suffix, content in rendered(draw).items():
            (self.options.output / f"{self.name}.{suffix}").write_bytes(content)


def mean_and_spread(values: Any, digits: int = 4) -> str:
    """The mean ± the standard deviation over seeds."""
    spread = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{spread}"


def measured(*arguments: Any, **variables: str) -> tuple[float, float, str]:
    """Run Python afresh: its seconds, the peak MB of it and its workers together, and its output."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True, env=os.environ | variables
    ) as job:
        while True:
            try:
                peak = max(peak, sum(each.memory_info().rss for each in [job, *job.children(recursive=True)]))
                output = job.communicate(timeout=0.1)[0]
                break
            except (subprocess.TimeoutExpired, psutil.NoSuchProcess):
                continue
    if job.returncode:
        raise SystemExit(f"{arguments} failed.")
    return time.perf_counter() - start, peak / 2**20, output


def saved(path: Path, card: dict[str, Any]) -> Path:
    """Write a card."""
    path.write_text(json.dumps(card, default=str))
    return path


def by_source(weights: Weights, matrices: Sequence[sparse.csr_array | sparse.csc_array]) -> dict[str, Array]:
    """The covariance, by source, of the sums `matrix @ factors` of some matrices end to end."""
    matrix: Any = sparse.csc_array(sparse.vstack(matrices))
    return dict(Tally(weights, lambda rows: matrix[:, rows]).sums().each_source())
