"""ran-hep and its rivals on the same events: Pythia as simulation, and Herwig as data. It needs --samples.

Each rival has an environment of its own, and one thread. Its runs are kept in the output folder, and stand in
the table whether or not its option is given again. ran-hep's are kept until its code changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from analysis.cases import Case
from analysis.common import Setup, mean_and_spread
from analysis.peer import TUNED, Peer
from analysis.skims import FEATURES, Level, distances, feature_case, scores, skim, unfolded
from ran_hep.arrays import Array
from ran_hep.card.model import STANDARD

PARTICLES = 32


@dataclass(frozen=True)
class Rival:
    """A peer with its inputs and its budget. The inputs are `features` or `particles`."""

    label: str
    peer: str
    inputs: str
    settings: dict[str, Any]


def _aussie(**settings: Any) -> dict[str, Any]:
    """Overrides of AUSSIE's `training`. Its own split and warm-up are meant for far more events than ours."""
    training = {"optimizer.warmup_steps": 250} | settings
    return {"data.val_frac": 0.1, "data.test_frac": 0.01} | {f"training.{k}": v for k, v in training.items()}


RIVALS = {
    "aussie": Rival(
        "AUSSIE", "aussie", "features", {"cls": _aussie(patience=15), "unf": _aussie(epochs=100)}
    ),
    "trees": Rival("RooUnfold's trees", "roounfold", "features", {"num_iterations": 5}),
    "mlp": Rival("`omnifold` MLP", "omnifold", "features", {}),
    "mlp-fast": Rival("`omnifold` MLP in large batches", "omnifold", "features", TUNED),
    "pet": Rival(
        "`omnifold` PET", "omnifold", "particles", {"niter": 3, "batch_size": 256, "lr": 3e-4, "epochs": 2}
    ),
}
OURS = ["features", "particles"]


def padded(level: Level, like: Level) -> Array:
    """The hardest particles, (events, particles, columns), with zeros after them.

    PET takes the first two columns as a particle's place, and a zero in the first as padding. The networks
    have no input for the whole jet, so each particle also carries the features, standardised on `like`.
    """
    lists, jets = level.lists[ak.argsort(-level.lists.pt)][:, :PARTICLES], level.jets
    around = (lists.phi - jets.phi + np.pi) % (2 * np.pi) - np.pi
    columns = [
        (lists.eta - jets.eta) / 0.2 + 1e-6,
        around / 0.2,
        np.log(lists.pt) / 2,
        lists.pt / jets.pt * 5,
        1.0 * lists.charge,
        1.0 * (lists.pdgId == 22),
    ]
    present = np.arange(PARTICLES) < ak.num(lists).to_numpy()[:, None]
    own = np.column_stack([ak.flatten(each).to_numpy() for each in columns])
    reference = like.columns(FEATURES)
    features = (level.columns(FEATURES) - reference.mean(0)) / reference.std(0)
    table = np.zeros((*present.shape, len(columns) + len(FEATURES)), np.float32)
    table[present] = np.hstack([own, features[present.nonzero()[0]]])
    return table


def rival_case(levels: Sequence[Level], inputs: str) -> Case:
    """What a rival is given."""
    gen, reco, _, data = levels
    if inputs == "features":
        return feature_case(*levels)
    return Case(padded(gen, gen), padded(reco, reco), padded(data, reco), np.zeros(0), 0)


def row(gen: Level, truth: Level, runs: Sequence[tuple[Array, float]]) -> list[Any]:
    """The figures of some seeds, each given as its weights after every iteration, and its CPU seconds.

    They are those of the last iteration. The last cell has the score of the iteration that truth shows to be
    best, seed by seed.
    """
    found = np.array([[scores(gen, truth, each) for each in weights] for weights, _ in runs])
    each = np.mean([distances(gen, truth, weights[-1], STANDARD) for weights, _ in runs], axis=0)
    best = mean_and_spread(found[..., 0].min(1)) if found.shape[1] > 1 else ""
    seconds = np.mean([seconds for _, seconds in runs])
    return [
        len(runs),
        f"{seconds:.0f}",
        *(f"{x:.3f}" for x in each),
        *map(mean_and_spread, found[:, -1].T),
        best,
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Make the runs that are missing and possible, and print the table."""
    both = {"nargs": 2, "metavar": ("PYTHON", "SOURCE"), "default": []}
    setup = Setup.parse(
        __doc__,
        "rivals",
        arguments,
        omnifold={
            "nargs": 1,
            "metavar": "PYTHON",
            "default": [],
            "help": "with omnifold, tensorflow and tf_keras",
        },
        aussie=both | {"help": "with what AUSSIE needs, and a checkout of heidelberg-hepml/aussie"},
        roounfold=both | {"help": "with ROOT and scikit-learn, and `python/` of rymilton/unbinned_unfolding"},
        peer_seeds={"type": int, "default": 1, "help": "the seeds of each rival to make, at minutes each"},
        only={"nargs": "+", "choices": [*RIVALS, *OURS], "help": "these rows; the last two are ran-hep's"},
    )
    options = setup.options
    if not options.samples:
        raise SystemExit("The rivals are compared on the skims. Give their folder with --samples.")
    levels = skim(setup, "simulation") + skim(setup, "herwig")
    gen, _, truth, _ = levels
    rows = [["No unfolding", "", "", *row(gen, truth, [(np.ones((1, len(gen.jets))), 0)])[2:]]]
    for name in options.only or [*OURS, *RIVALS]:
        if name in OURS:
            ours = [unfolded(setup, levels, seed, particles=name == "particles") for seed in setup.seeds]
            label, runs = f"ran-hep, {name}", [(x["factors"][None], float(x["seconds"])) for x in ours]
        else:
            rival = RIVALS[name]
            kept = Peer(rival.peer, options.output / "peer")
            peer = Peer(kept.name, kept.store, *getattr(options, rival.peer))
            case = rival_case(levels, rival.inputs)
            found = [
                (peer if seed < options.peer_seeds else kept).run(case, rival.settings, seed)
                for seed in setup.seeds
            ]
            label = f"{rival.label}, {rival.inputs}"
            runs = [(run.weights, run.cpu_seconds) for run in found if run]
        if runs:
            rows.append([label, *row(gen, truth, runs)])
        else:
            print(f"{label}: no run on these events is kept. Give --{rival.peer} to make one.")
    header = ["Method, inputs", "Seeds", "CPU seconds", *STANDARD, "Six observables", "Seven others"]
    setup.table([*header, "Six, at the best iteration by truth"], rows)


if __name__ == "__main__":
    main()
