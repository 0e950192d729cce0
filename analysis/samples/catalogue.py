"""The samples: how each is generated, how it is cut into chunks, and which files it fills."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

LAST_SEED = 10**8 - 1  # Pythia takes seeds up to 9·10⁸, and each sample has a range of its own

_PYTHIA = ("Beams:eCM = 14000.", "PhaseSpace:pTHatMin = 200.", "23:onMode = off", "23:onIfAny = 12 14 16")
_Z_JET = ("WeakBosonAndParton:qqbar2gmZg = on", "WeakBosonAndParton:qg2gmZq = on", "WeakZ0:gmZmode = 2")
_Z_W = ("WeakDoubleBoson:ffbar2ZW = on", "24:onMode = off", "24:onIfAny = 1 2 3 4 5")
_TUNE_26, _MONASH = ("Tune:pp = 26",), ("Tune:pp = 14",)
_RETUNED = (
    *_MONASH,
    "TimeShower:alphaSvalue = 0.145",
    "TimeShower:pTmin = 0.7",
    "StringZ:aLund = 0.45",
    "StringPT:sigma = 0.36",
)


@dataclass(frozen=True)
class Chunk:
    """The events of one seed."""

    seed: int
    events: int


@dataclass(frozen=True)
class Generation:
    """One sample.

    Attributes:
        events: Its size in the benchmarks.
        per_seed: The events in a full chunk.
        pythia: Pythia's settings; None stands for Herwig.
        seed_offset: Is added to each seed, so that two samples never share random numbers.
        flat: For each flat file, its branch prefixes and the level that each is filled from.
        skims: For each skim, the chunks that it holds.
    """

    events: int
    per_seed: int
    pythia: tuple[str, ...] | None
    seed_offset: int
    flat: Mapping[str, Mapping[str, str]]
    skims: Mapping[str, slice]

    def chunks(self, events: int, first_seed: int) -> list[Chunk]:
        """Full chunks with consecutive seeds, and a last one for the rest."""
        starts = enumerate(range(0, events, self.per_seed), first_seed)
        return [Chunk(seed, min(self.per_seed, events - start)) for seed, start in starts]


_GEN, _RECO = {"gen": "gen"}, {"reco": "reco"}
SAMPLES = {
    "simulation": Generation(
        events=160_000,
        per_seed=2000,
        pythia=(*_TUNE_26, *_PYTHIA, *_Z_JET),
        seed_offset=LAST_SEED + 1,
        flat={"jets_simulation.root": _GEN | _RECO | {"trackloss": "trackloss"}},
        skims={"skim_simulation_0.root": slice(5), "skim_simulation_1.root": slice(5, 30)},
    ),
    "data": Generation(
        events=120_000,
        per_seed=2000,
        pythia=(*_RETUNED, *_PYTHIA, *_Z_JET),
        seed_offset=2 * (LAST_SEED + 1),
        flat={
            "jets_data.root": _RECO,
            "jets_truth.root": _GEN,
            "jets_data_trackloss.root": {"reco": "trackloss"},
        },
        skims={"skim_data_0.root": slice(4), "skim_data_1.root": slice(4, 20)},
    ),
    "herwig": Generation(
        events=80_000,
        per_seed=5000,
        pythia=None,
        seed_offset=0,
        flat={"herwig_data.root": _RECO, "herwig_truth.root": _GEN},
        skims={"skim_herwig.root": slice(None)},
    ),
    "background": Generation(
        events=12_000,
        per_seed=2000,
        pythia=(*_MONASH, *_PYTHIA, *_Z_W),
        seed_offset=3 * (LAST_SEED + 1),
        flat={"jets_background.root": _GEN | _RECO},
        skims={},
    ),
}
