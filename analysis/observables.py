"""Events a second on one core: `jet_observables` against fastjet's own calls, on the same particles."""

from __future__ import annotations

import time
from collections.abc import Sequence

import awkward as ak
import fastjet
import numpy as np
import vector

import ran_hep
from analysis.common import CHECKOUT, Setup
from ran_hep.arrays import Array, Mask
from ran_hep.card.jets import Jets
from ran_hep.read import delphes
from ran_hep.read.chunk import Chunk
from ran_hep.read.sources import open_source


def plain_fastjet(particles: ak.Array, jets: Jets) -> tuple[Mask, dict[str, Array]]:
    """Which events have a jet, and its observables from fastjet's N-subjettiness and SoftDrop."""
    vectors = vector.zip(
        {name: ak.values_astype(particles[name], float) for name in ("pt", "eta", "phi", "mass")}
    )
    momenta = ak.zip({name: getattr(vectors, name) for name in ("px", "py", "pz", "E")})
    sequence = fastjet.ClusterSequence(momenta, fastjet.JetDefinition(fastjet.antikt_algorithm, jets.radius))
    found = sequence.inclusive_jets(jets.min_pt)
    has_jet = np.asarray(ak.num(found) > 0)
    leading = ak.argmax(np.hypot(found.px, found.py), axis=1, keepdims=True)
    jet = vector.zip({name: found[name][leading][has_jet][:, 0] for name in momenta.fields})
    members = ak.drop_none(sequence.constituents(jets.min_pt)[leading][has_jet][:, 0])
    again = fastjet.ClusterSequence(members, fastjet.JetDefinition(fastjet.cambridge_algorithm, 1000.0))
    tau1, tau2 = np.asarray(again.njettiness("UnnormalizedMeasure", "KT_Axes", [1, 2])).T
    groomed = again.exclusive_jets_softdrop_grooming(1, jets.beta, jets.z_cut, R0=jets.radius)
    pt, zg = np.asarray(jet.pt), np.maximum(np.asarray(groomed.symmetrysoftdrop), 0)
    with np.errstate(all="ignore"):
        return has_jet, {
            "m": np.maximum(np.asarray(jet.mass), 0),
            "M": np.asarray(ak.num(members)),
            "w": tau1 / pt,
            "tau21": np.where(tau1 > 0, tau2 / tau1, 0),
            "zg": zg,
            "lnrho": np.where(
                zg > 0, np.maximum(np.log((np.asarray(groomed.msoftdrop) / pt) ** 2), -14), -14
            ),
        }


def main(arguments: Sequence[str] | None = None) -> None:
    """Time both, five times in turn, and compare their values."""
    files = {"nargs": "+", "default": [CHECKOUT / "ran_hep/demo/simulation.root"], "help": "Delphes files"}
    setup, rows = Setup.parse(__doc__, "observables", arguments, files=files), []
    for path, level in ((path, level) for path in setup.options.files for level in ("gen", "reco")):
        with open_source(str(path), None) as source:
            particles = delphes.particles(
                Chunk(source, 0, min(source.entries, setup.size(10_000, 50))), level
            )
        visible = (abs(particles.eta) < 20) & ~sum((abs(particles.pid) == pid for pid in (12, 14, 16)), False)
        particles = ak.to_packed(particles[["pt", "eta", "phi", "mass"]][visible])
        marks = []
        for _ in setup.seeds:
            start, ours = time.perf_counter(), ran_hep.jet_observables(particles)
            middle, (has_jet, theirs) = time.perf_counter(), plain_fastjet(particles, Jets())
            marks.append((middle - start, time.perf_counter() - middle))
        fast, plain = len(particles) / np.median(marks, axis=0)
        same = np.all(
            [np.isclose(np.asarray(ours[k][has_jet]), v, atol=1e-5) for k, v in theirs.items()], axis=0
        )
        size = f"{ak.mean(ak.num(particles)):.0f}"
        rows.append(
            [
                str(path).rpartition("/")[2],
                level,
                size,
                f"{plain:.0f}",
                f"{fast:.0f}",
                f"{fast / plain:.2f}",
                f"{same.mean():.2%}",
            ]
        )
    setup.table(
        ["File", "Level", "Particles an event", "Plain fastjet", "ran-hep", "Ratio", "Same values"], rows
    )


if __name__ == "__main__":
    main()
