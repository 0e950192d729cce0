"""Inclusive jets: the pulls of the tutorial's measurement, in pseudo-experiments with fresh files each."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import awkward as ak
import numpy as np
import yaml

import ran_hep
from analysis.common import CHECKOUT, Setup, saved
from data_cards.samples import make_jets


def expected(card: dict, events: int) -> dict[str, np.ndarray]:
    """The true number of jets in each bin, and in the fiducial region, from a large sample."""
    jets = ak.flatten(make_jets.generated(np.random.default_rng(2**32), events, make_jets.TRUE_SLOPE))
    jets = jets[(jets.pt > 50) & (abs(jets.eta) < 2.4)]
    count, *ends = card["observables"]["jet_eta"]["bins"]
    found = {
        "jet_pt": np.histogram(np.asarray(jets.pt), card["observables"]["jet_pt"]["edges"])[0],
        "jet_eta": np.histogram(np.abs(np.asarray(jets.eta)), count, ends)[0],
        "fiducial": np.array([len(jets)]),
    }
    return {name: each * 1000 * make_jets.TRUE * card["luminosity"] / events for name, each in found.items()}


def measured(card: dict, result: ran_hep.Result) -> dict[str, list[np.ndarray]]:
    """The same numbers as unfolded, with their total and their statistical variances."""
    spectra = {
        "jet_pt": ran_hep.histogram(result, "jet_pt", bins=card["observables"]["jet_pt"]["edges"]),
        "jet_eta": ran_hep.histogram(result, "jet_eta", bins=tuple(card["observables"]["jet_eta"]["bins"])),
        "fiducial": ran_hep.histogram(result, "jet_eta", bins=(1, 0, 2.4)),
    }
    return {
        name: [hist.values(), hist.variances(), np.diag(covariance["stat_data"] + covariance["stat_mc"])]
        for name, (hist, covariance) in spectra.items()
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Make the files, unfold them with the tutorial's card, and compare with the expectation."""
    setup = Setup.parse(__doc__, "inclusive_jets", arguments, experiments={"type": int, "default": 20})
    tutorial = (CHECKOUT / "docs/tutorials/inclusive-jets.md").read_text("utf-8")
    card = yaml.safe_load(tutorial.partition("<<END\n")[2].partition("\nEND")[0])
    card |= {"plots": False, "training": setup.training()}
    card |= setup.size({}, {"luminosity": 0.2, "uncertainties": {"bootstrap": 4, "ensemble": 0}})
    truth = expected(card, setup.size(2_000_000, 10_000))
    found = []
    for seed in range(setup.size(setup.options.experiments, 1)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            make_jets.make(folder, seed, setup.size(make_jets.EVENTS, 1000), card["luminosity"])
            result = ran_hep.run(saved(folder / "card.json", card), folder / "out", seed=seed)
            found.append(measured(card, result))
    rows = []
    for label, names in [*((name, [name]) for name in truth), ("all bins", ["jet_pt", "jet_eta"])]:
        joined = np.concatenate([[each[name] for each in found] for name in names], axis=-1)
        values, total, statistical = joined.swapaxes(0, 1)
        true = np.concatenate([truth[name] for name in names])
        pulls = (values - true) / total**0.5
        figures = np.mean(pulls**2) ** 0.5, pulls.mean(), np.mean((values - true) ** 2 / statistical) ** 0.5
        rows.append([label, pulls.size, *(f"{each:.2f}" for each in figures)])
    setup.table(
        ["Quantity", "Pulls", "R.m.s. pull", "Mean pull", "R.m.s. with the statistical errors alone"], rows
    )


if __name__ == "__main__":
    main()
