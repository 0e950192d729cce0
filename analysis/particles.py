"""What particles, optional features and the source `hidden` achieve. The skims need --samples.

With --peer, the `omnifold` package's PET unfolds the same events on one thread. Its environment needs
tf_keras too. Times are CPU seconds.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np
import uproot

import ran_hep
from analysis import problems
from analysis.cases import Case, scaled_w1
from analysis.common import Setup, by_source, mean_and_spread
from analysis.peer import Peer
from analysis.signals import cells, filled
from ran_hep.arrays import Array
from ran_hep.card.model import STANDARD
from ran_hep.observables.substructure import CONSTITUENT_NAMES
from ran_hep.problem.statistics import weighted_quantiles
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.covariances import summing

FEATURES = [*STANDARD, "pt", "eta"]
PET = {"niter": 3, "batch_size": 256, "lr": 1e-3, "epochs": 4, "early_stop": 2}
_PET_PARTICLES, _BINS = 48, 8
_FIELDS = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "charge": "Charge", "pdgId": "PID"}


@dataclass(frozen=True)
class Level:
    """One level of one skim: its lists of particles, and their jets."""

    lists: ak.Array
    jets: ak.Array

    def columns(self, names: Sequence[str]) -> Array:
        """Some of the jets' quantities."""
        return np.column_stack([np.asarray(self.jets[name], dtype=float) for name in names])

    def padded(self) -> Array:
        """The hardest particles as PET takes them, (events, particles, features), with zeros after them."""
        lists = self.lists[ak.argsort(-self.lists.pt)]
        around = (lists.phi - self.jets.phi + np.pi) % (2 * np.pi) - np.pi
        kinds = [1.0 * lists.charge, 1.0 * (lists.pdgId == 22)]
        parts = [(lists.eta - self.jets.eta) / 0.2 + 1e-6, around / 0.2, np.log(lists.pt) / 2, *kinds]
        parts += [lists.pt / self.jets.pt * 5, lists.eta / 2]
        return np.stack(
            [ak.fill_none(ak.pad_none(x, _PET_PARTICLES, clip=True), 0).to_numpy() for x in parts], -1
        )


def skim(setup: Setup, name: str) -> tuple[Level, Level]:
    """Both levels of the events that have a jet at both."""
    files, levels = sorted(setup.options.samples.glob(f"skim_{name}_*.root")), []
    for branch in "Particle", "ParticleFlowCandidate":
        read = uproot.concatenate(
            dict.fromkeys(files, "Delphes"), [f"{branch}.{x}" for x in _FIELDS.values()]
        )
        lists = ak.zip({ours: read[f"{branch}.{theirs}"] for ours, theirs in _FIELDS.items()})
        levels.append(Level(lists, ran_hep.jet_observables(lists)))
    both = levels[0].jets.has_jet & levels[1].jets.has_jet
    gen, reco = (Level(each.lists[both], each.jets[both]) for each in levels)
    return gen, reco


def _scores(gen: Level, truth: Level, factors: Array) -> list[float]:
    return [
        float(
            np.mean(
                [
                    scaled_w1(x, factors, y, None)
                    for x, y in zip(gen.columns(names).T, truth.columns(names).T, strict=True)
                ]
            )
        )
        for names in (STANDARD, CONSTITUENT_NAMES)
    ]


def _case(gen: Level, reco: Level, truth: Level, data: Level) -> Case:
    return Case(*(each.columns(FEATURES) for each in (gen, reco, data, truth)), len(STANDARD))


def accuracy(setup: Setup) -> None:
    """The eight features, without and with the particles."""
    simulation, nature, rows = skim(setup, "simulation"), skim(setup, "data"), []
    for label, levels in {"As they are": simulation + nature, "Exchanged": nature + simulation}.items():
        gen, reco, truth, data = levels
        for inputs, lists in {
            "Eight features": None,
            "And particles": (gen.lists, reco.lists, data.lists),
        }.items():
            found = []
            for seed in setup.seeds:
                start = time.process_time()
                factors = setup.unfold(_case(*levels), seed, particles=lists).weights
                found.append([time.process_time() - start, *_scores(gen, truth, factors)])
            seconds, six, seven = np.transpose(found)
            rows.append(
                [label, inputs, mean_and_spread(six), mean_and_spread(seven), f"{seconds.mean():.0f}"]
            )
    setup.table(["Samples", "Inputs", "Six observables", "Seven others", "Seconds"], rows, "accuracy")


def peer(setup: Setup) -> None:
    """PET's score after each iteration."""
    (gen, reco), (truth, data) = skim(setup, "simulation"), skim(setup, "data")
    case = Case(gen.padded(), reco.padded(), data.padded(), np.zeros(0), 0)
    run = Peer(setup.options.peer, setup.options.output / "peer").run(case, PET, 0)
    rows = [
        [k + 1, *_scores(gen, truth, each), f"{run.seconds[k]:.0f}"] for k, each in enumerate(run.weights)
    ]
    setup.table(["PET's iteration", "Six observables", "Seven others", "Seconds"], rows, "peer")


def _pulls(
    result: ran_hep.Result, case: Case, column: int, present: Array, sources: Sequence[str] = ()
) -> Array:
    """Pulls in bins of equal content, in the total error without `sources`."""
    edges = weighted_quantiles(present, np.ones(len(present)), np.linspace(0, 1, _BINS + 1)[:-1])
    binning = {column: [*np.unique(edges), np.inf]}
    matrix = summing(result, *cells(binning, case.gen))
    found = by_source(result, [matrix])
    errors = np.sqrt(np.diag(found[TOTAL] - sum(found[each] for each in sources)))
    truth = filled(binning, case.truth, None) * len(case.gen) / len(case.truth)
    return np.asarray((matrix @ result.weights - truth)[1:-1] / errors[1:-1])


def _rms(values: Sequence[Array]) -> str:
    return f"{np.sqrt(np.mean(np.square(values))):.2f}"


def hidden(setup: Setup) -> None:
    """The eight features, with the seven others hidden."""
    levels = skim(setup, "simulation") + skim(setup, "data")
    case, quantities = (
        _case(*levels),
        dict(zip(CONSTITUENT_NAMES, levels[0].columns(CONSTITUENT_NAMES).T, strict=True)),
    )
    result = setup.unfold(case, 0, bootstrap=40, hidden=quantities)
    rows = []
    for column, name in enumerate(STANDARD):
        both = [_pulls(result, case, column, case.truth[:, column], without) for without in (["hidden"], [])]
        rows.append([name, *(_rms([each]) for each in both), f"{np.abs(both[1]).max():.2f}"])
    setup.table(
        ["Observable", "R.m.s. pull without `hidden`", "With it", "Largest pull with it"], rows, "hidden"
    )
    print(*result.hidden.items(), *result.verdict.warnings, sep="\n")


def optional(setup: Setup) -> None:
    """A second jet that only some events have."""
    rates, pulls = [], []
    for seed in setup.seeds:
        case = problems.jets(seed, **setup.size({}, {"n": 600, "truth_events": 2000}))
        result, has = (
            setup.unfold(case, seed, bootstrap=setup.size(40, 2), optional=[1, 2]),
            case.truth[:, 1] > 0,
        )
        rates.append(100 * (np.average(case.gen[:, 1] > 0, weights=result.weights) / has.mean() - 1))
        pulls.append([_pulls(result, case, column, case.truth[has, column]) for column in (1, 2)])
    row = [mean_and_spread(rates, 2), f"{np.abs(rates).max():.2f}", *map(_rms, zip(*pulls, strict=True))]
    setup.table(["Rate less truth, %", "Largest", "R.m.s. pull of p_T", "Of η"], [row], "optional")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the options allow, or one."""
    parts = {part.__name__: part for part in (optional, hidden, accuracy, peer)}
    setup = Setup.parse(
        __doc__,
        "particles",
        arguments,
        only={"choices": list(parts)},
        peer={"help": "the Python that has omnifold"},
    )
    possible = {"optional": True, "peer": setup.options.peer and setup.options.samples}
    for name, part in parts.items():
        if setup.options.only in {None, name} and possible.get(name, setup.options.samples):
            part(setup)


if __name__ == "__main__":
    main()
