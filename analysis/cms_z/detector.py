"""Fit a stand-in for the muon detector to the data's Z peak, and write the simulation that the card reads.

Each bare muon's p_T is multiplied by scale · (1 + resolution · a standard normal). Its direction and charge
are exact, and it is always found and isolated.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import uproot
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[np.float64]
COMPONENTS = "pt", "eta", "phi"
PEAK = np.linspace(80, 100, 41)


@dataclass(frozen=True)
class Response:
    """The two fitted numbers, their errors, and how well they describe the peak."""

    scale: float
    resolution: float
    scale_error: float
    resolution_error: float
    chi2: float
    ndf: int


def mass(muons: Array) -> Array:
    """The mass of each pair, from (event, muon, component). The muons' own mass is neglected."""
    pt, eta, phi = muons.T
    return np.sqrt(2 * pt[0] * pt[1] * (np.cosh(eta[0] - eta[1]) - np.cos(phi[0] - phi[1])))


def accepted(muons: Array, least_pt: float = 20) -> NDArray[np.bool_]:
    """Whether both muons pass the card's cuts on p_T and η."""
    pt, eta, _ = muons.T
    return ((pt > least_pt) & (abs(eta) < 2.1)).all(axis=0)


def read_data(path: Path) -> Array:
    """The muon pairs of CMS's file that pass the card's cuts, but for that on the mass."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    muons = np.array([[table[name + muon] for muon in "12"] for name in COMPONENTS]).T
    isolated = (table["iso1"] < 0.15 * table["pt1"]) & (table["iso2"] < 0.15 * table["pt2"])
    return muons[accepted(muons) & isolated & (table["Q1"] != table["Q2"])]


def fit(bare_masses: Array, data_masses: Array) -> Response:
    """Fit the peak's shape by binned likelihood. Two muons smear their mass by resolution / √2."""
    observed = np.histogram(data_masses, PEAK)[0]
    line, edges = np.histogram(bare_masses, 1000, (65, 115))
    centres = (edges[:-1] + edges[1:]) / 2

    def deviances(values: Array) -> Array:
        scale, resolution = values
        below = special.ndtr((PEAK[:, None] / (scale * centres) - 1) * np.sqrt(2) / resolution) @ line
        expected = observed.sum() * np.diff(below) / (below[-1] - below[0])
        return np.sign(observed - expected) * np.sqrt(2 * abs(special.kl_div(observed, expected)))

    best = optimize.least_squares(deviances, [1, 0.02], bounds=([0.95, 0.001], [1.05, 0.1]))
    if not best.success or best.active_mask.any():
        raise SystemExit(f"No Z peak was found: the fit ended at a scale and resolution of {best.x}.")
    # The simulated line has its own statistical error.
    simulated = np.histogram(bare_masses, PEAK)[0].sum()
    variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * (1 + observed.sum() / simulated)
    return Response(*best.x, *np.sqrt(variances), 2 * best.cost, len(observed) - 3)


def simulate(born: Array, bare: Array, response: Response, seed: int) -> dict[str, Array]:
    """Both levels, with CMS's column names. The variations share the nominal random numbers."""
    near = accepted(born) | accepted(bare, least_pt=15)  # no other event can pass at either level
    born, bare = born[near], bare[near]
    noise = np.random.default_rng(seed).normal(size=(len(bare), 2))
    settings = {"": (response.scale, response.resolution)}
    for side, sign in ("up", 1), ("down", -1):
        settings[f"scale_{side}_"] = response.scale + sign * response.scale_error, response.resolution
        settings[f"resolution_{side}_"] = (
            response.scale,
            response.resolution + sign * response.resolution_error,
        )
    branches = {}
    for column, (muon, charge) in enumerate({"1": -1.0, "2": 1.0}.items()):
        for index, name in enumerate(COMPONENTS):
            branches[f"gen_{name}{muon}"] = born[:, column, index]
            branches[f"reco_{name}{muon}"] = bare[:, column, index]
        for prefix, (scale, resolution) in settings.items():
            factor = scale * (1 + resolution * noise[:, column])
            branches[f"{prefix}reco_pt{muon}"] = factor * bare[:, column, 0]
        branches[f"reco_Q{muon}"] = np.full(len(bare), charge)
        branches[f"reco_iso{muon}"] = np.zeros(len(bare))
    return branches


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the fit, and write the simulation."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--muons", type=Path, default="muons.npz", help="what generate.py wrote")
    parser.add_argument("--data", type=Path, default="Zmumu_Run2011A.csv")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default="simulation.root")
    options = parser.parse_args(arguments)
    for path, remedy in (options.muons, "Run generate.py first"), (options.data, "Get it from CMS Open Data"):
        if not path.is_file():
            parser.error(f"{path} does not exist. {remedy}.")
    with np.load(options.muons) as file:
        born, bare = file["born"], file["bare"]
    response = fit(mass(bare[accepted(bare)]), mass(read_data(options.data)))
    print(f"scale       {response.scale:.5f} ± {response.scale_error:.5f}")
    print(f"resolution  {response.resolution:.5f} ± {response.resolution_error:.5f}")
    print(f"χ²/ndf of the peak  {response.chi2:.1f}/{response.ndf}")
    branches = simulate(born, bare, response, options.seed)
    with uproot.recreate(options.output) as file:
        file.mktree("events", dict.fromkeys(branches, "f8")).extend(branches)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
