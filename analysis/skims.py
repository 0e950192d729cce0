"""The Delphes skims, which hold each leading jet's particles at both levels, and the scores on them."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import ran_hep
from analysis.cases import Case, scaled_w1
from analysis.common import CHECKOUT, Setup
from ran_hep.arrays import Array
from ran_hep.card.model import STANDARD
from ran_hep.observables.substructure import CONSTITUENT_NAMES

FEATURES = [*STANDARD, "pt", "eta"]
_FIELDS = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "charge": "Charge", "pdgId": "PID"}


@dataclass(frozen=True)
class Level:
    """One level of one skim: its lists of particles, and their jets."""

    lists: ak.Array
    jets: ak.Array

    def columns(self, names: Sequence[str]) -> Array:
        """Some of the jets' quantities."""
        return np.column_stack([np.asarray(self.jets[name], dtype=float) for name in names])


def _jets(lists: ak.Array, store: Path) -> ak.Array:
    """The jets of the lists. They are kept until the particles or the code of the observables change."""
    key = hashlib.sha256(ak.num(lists).to_numpy())
    for field in lists.fields:
        key.update(np.ascontiguousarray(ak.flatten(lists[field]).to_numpy()))
    for source in sorted(CHECKOUT.glob("ran_hep/observables/*.py")):
        key.update(source.read_bytes())
    path = store / f"{key.hexdigest()[:20]}.npz"
    if not path.exists():
        jets = ran_hep.jet_observables(lists)
        store.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=store, delete=False) as partial:
            np.savez(partial, **{name: ak.fill_none(jets[name], 0).to_numpy() for name in jets.fields})
        Path(partial.name).replace(path)
    with np.load(path) as kept:
        return ak.zip(dict(kept))


def skim(setup: Setup, name: str) -> tuple[Level, Level]:
    """Both levels of the events that have a jet at both. `name` is `simulation`, `data` or `herwig`."""
    folder, levels = setup.options.samples, []
    files = sorted([*folder.glob(f"skim_{name}.root"), *folder.glob(f"skim_{name}_*.root")])
    if not files:
        raise SystemExit(f"{folder} has no skim_{name}.root and no skim_{name}_*.root. Check --samples.")
    for branch in "Particle", "ParticleFlowCandidate":
        read = uproot.concatenate(
            dict.fromkeys(files, "Delphes"), [f"{branch}.{x}" for x in _FIELDS.values()]
        )
        lists = ak.zip({ours: read[f"{branch}.{theirs}"] for ours, theirs in _FIELDS.items()})
        levels.append(Level(lists, _jets(lists, setup.options.output / "jets")))
    both = levels[0].jets.has_jet & levels[1].jets.has_jet
    gen, reco = (Level(each.lists[both], each.jets[both]) for each in levels)
    return gen, reco


def feature_case(gen: Level, reco: Level, truth: Level, data: Level) -> Case:
    """The eight features of two skims, the first as simulation."""
    return Case(*(each.columns(FEATURES) for each in (gen, reco, data, truth)), len(STANDARD))


def particle_lists(gen: Level, reco: Level, _truth: Level, data: Level) -> tuple[ak.Array, ...]:
    """The argument `particles` for two skims, the first as simulation."""
    return gen.lists, reco.lists, data.lists


def unfolded(setup: Setup, levels: Sequence[Level], seed: int, *, particles: bool) -> dict[str, Array]:
    """The factors and the CPU seconds of a run at the defaults."""
    return setup.kept(feature_case(*levels), seed, {}, particle_lists(*levels) if particles else None)


def distances(gen: Level, truth: Level, factors: Array | None, names: Sequence[str]) -> Array:
    """W1 to truth for each quantity, in units of truth's standard deviation."""
    pairs = zip(gen.columns(names).T, truth.columns(names).T, strict=True)
    return np.array([scaled_w1(x, factors, y) for x, y in pairs])


def scores(gen: Level, truth: Level, factors: Array | None) -> list[float]:
    """The mean distance of the six observables, and that of the seven other quantities."""
    return [float(distances(gen, truth, factors, names).mean()) for names in (STANDARD, CONSTITUENT_NAMES)]
