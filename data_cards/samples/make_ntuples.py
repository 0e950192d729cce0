"""Lay out the jets of the samples beside this script as ATLAS and CMS would, with real ROOT.

Usage: python make_ntuples.py

The simulation is skimmed, so its sum of weights is in the file's own record and not in its entries.
The "real" detector is less efficient than the simulated one: data events are dropped at random, and a
scale factor says so. The right fiducial cross-section is thus the count in truth.root over the luminosity.
Azimuths, weights and variations are made up.
"""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import ROOT
import uproot

HERE = Path(__file__).parent
SIMULATED, SKIM_PT, MEV, RUN, DSID = 5000, 200.0, 1000.0, 284_500, 700_320
SHIFTS = {"up": 1, "down": -1}
_LEAVES = {"float32": "F", "float64": "D", "int8": "B", "int32": "I", "uint32": "i", "uint64": "l"}
Columns = dict[str, Any]


def jets(name: str, level: str, stop: int | None = None) -> Columns:
    """One level's jets in GeV, with `there` for those that exist."""
    with uproot.open(HERE / name) as file:
        found = file["jets"].arrays(filter_name=f"{level}_*", entry_stop=stop, library="np")
    own = {key: found[f"{level}_{key}"] for key in ("pt", "eta", "m")}
    phi = np.random.default_rng(0).uniform(-np.pi, np.pi, len(own["pt"]))
    return own | {"phi": phi, "there": found.get(f"{level}_pass", own["pt"] > 0).astype(bool)}


def scale_factor(reco: Columns) -> np.ndarray:
    """The real detector's efficiency over the simulated one's."""
    return np.where(np.abs(reco["eta"]) < 1.2, 0.875, 0.75)


def short(values: np.ndarray) -> np.ndarray:
    """Single precision cut to 10 bits, as in NanoAOD, so that the files compress well."""
    return ((np.asarray(values, np.float32).view(np.uint32) + 0x1000) & 0xFFFFE000).view(np.float32)


def one_jet(values: np.ndarray, there: np.ndarray) -> list[np.ndarray]:
    """A list for each event, with its jet or empty."""
    return [row[: int(count)] for row, count in zip(short(values)[:, None], there, strict=True)]


@contextlib.contextmanager
def created(name: str) -> Iterator[None]:
    """ROOT's current file. It records its own name, which must not hold a folder."""
    with contextlib.chdir(HERE), ROOT.TFile(name, "RECREATE", "", 209):
        yield


def fill(name: str, columns: Mapping[str, Any], rows: Any, *, counted: bool = False) -> None:
    """A TTree of these rows. Lists become vectors, or if `counted` NanoAOD's arrays with a counter."""
    tree, buffers, counters = ROOT.TTree(name, name), {}, {}
    for key, values in columns.items():
        if not isinstance(values, list):
            kind = np.float32 if values.dtype == np.float64 and "Sumw" not in key else values.dtype
            buffers[key] = np.zeros(1, kind)
            tree.Branch(key, buffers[key], f"{key}/{_LEAVES[buffers[key].dtype.name]}")
        elif counted:
            counter = "n" + key.partition("_")[0]
            if counter not in counters:
                counters[counter] = np.zeros(1, np.int32)
                tree.Branch(counter, counters[counter], f"{counter}/I")
            buffers[key] = np.zeros(max(map(len, values)), np.float32)
            tree.Branch(key, buffers[key], f"{key}[{counter}]/F")
        else:
            buffers[key] = ROOT.std.vector["float"]()
            tree.Branch(key, buffers[key])
    for row in rows:
        for key, values in columns.items():
            if not isinstance(values, list):
                buffers[key][0] = values[row]
            elif counted:
                counters["n" + key.partition("_")[0]][0] = len(values[row])
                buffers[key][: len(values[row])] = values[row]
            else:
                buffers[key].clear()
                for value in values[row].tolist():
                    buffers[key].push_back(value)
        tree.Fill()
    tree.Write()


class Maker:
    """The same events in each layout."""

    def __init__(self) -> None:
        rng = np.random.default_rng(13)
        self.gen, self.reco = (jets("simulation.root", level, SIMULATED) for level in ("gen", "reco"))
        self.data = jets("data.root", "reco")
        recorded = rng.random(len(self.data["pt"])) < scale_factor(self.data)
        self.data_rows = self.kept(self.data, recorded)
        self.gen_rows, self.reco_rows = self.kept(self.gen), rng.permutation(self.kept(self.reco))
        self.weight = rng.choice([-200.0, 200.0, 250.0], SIMULATED, p=[0.02, 0.68, 0.3])
        self.pileup = rng.choice([0.875, 1.0, 1.125], SIMULATED)
        self.factor = scale_factor(self.reco)

    @staticmethod
    def kept(level: Columns, also: Any = True) -> np.ndarray:
        """The rows that pass the skim."""
        return np.flatnonzero(level["there"] & (level["pt"] > SKIM_PT) & also)

    @staticmethod
    def keys(level: Columns) -> Columns:
        """Two runs with the same event numbers, too large for a double."""
        rows = np.arange(len(level["pt"]), dtype=np.uint64)
        return {"runNumber": (RUN + rows % 2).astype(np.uint32), "eventNumber": 2**60 + rows // 2}

    def atlas_jets(self, level: Columns, suffix: str = "", scale: float = 1.0) -> Columns:
        """ATLAS stores MeV. Only what a variation changes has a suffix."""
        scaled = {f"jet_{key}{suffix}": level[key] * scale * MEV for key in ("pt", "m")}
        columns = scaled | {"jet_eta": level["eta"]}
        return {key: one_jet(values, level["there"]) for key, values in columns.items()}

    def topcptoolkit(self) -> None:
        """Variations are suffixes in the tree `reco`."""

        def seen(level: Columns, name: str, scale: float = 1.0) -> Columns:
            flag = (level["pt"] * scale > SKIM_PT + 10).astype(np.int8)
            return self.atlas_jets(level, f"_{name}", scale) | {f"pass_zjets_{name}": flag}

        reco = self.keys(self.reco) | seen(self.reco, "NOSYS")
        reco |= {"weight_mc_NOSYS": self.weight, "weight_pileup_NOSYS": self.pileup}
        reco |= {"weight_leptonSF_tight_NOSYS": self.factor}
        names = ["NOSYS"]
        for way, sign in SHIFTS.items():
            names += [scale := f"JET_JES__1{way}", efficiency := f"MUON_EFF_RECO_SYS__1{way}"]
            reco |= seen(self.reco, scale, 1 + 0.01 * sign)
            reco[f"weight_leptonSF_tight_{efficiency}"] = self.factor * (1 + 0.02 * sign)
        with created("topcptoolkit_simulation.root"):
            fill("reco", reco, self.reco_rows)
            gen = self.keys(self.gen) | self.atlas_jets(self.gen) | {"weight_mc_NOSYS": self.weight}
            fill("particleLevel", gen, self.gen_rows)
            record = ROOT.TH1F(f"CutBookkeeper_{DSID}_{RUN}_NOSYS", "", 3, 0.5, 3.5)
            for number, power in enumerate(range(3), 1):
                record.SetBinContent(number, (self.weight**power).sum())
            listed = ROOT.TH1F("listOfSystematics", "", len(names), 0, len(names))
            for number, name in enumerate(names, 1):
                listed.GetXaxis().SetBinLabel(number, name)
            record.Write()
            listed.Write()
        with created("topcptoolkit_data.root"):
            fill("reco", self.keys(self.data) | seen(self.data, "NOSYS"), self.data_rows)

    def analysistop(self) -> None:
        """Variations are weight branches, and further trees."""
        keys = self.keys(self.reco)
        weights = {"weight_mc": self.weight, "weight_pileup": self.pileup, "weight_leptonSF": self.factor}
        varied = {
            f"weight_leptonSF_MU_SF_ID_{way.upper()}": self.factor * (1 + 0.02 * sign)
            for way, sign in SHIFTS.items()
        }
        with created("analysistop_simulation.root"):
            fill("nominal", keys | weights | varied | self.atlas_jets(self.reco), self.reco_rows)
            for way, sign in SHIFTS.items():
                scale = 1 + 0.01 * sign
                rows = self.kept(self.reco | {"pt": self.reco["pt"] * scale})
                fill(f"JET_JES__1{way}", keys | weights | self.atlas_jets(self.reco, scale=scale), rows)
            gen = keys | {"weight_mc": self.weight} | self.atlas_jets(self.gen)
            fill("particleLevel", gen, self.gen_rows)
            fill("sumWeights", {"totalEventsWeighted": self.weight.reshape(2, -1).sum(1)}, range(2))
        with created("analysistop_data.root"):
            fill("nominal", self.keys(self.data) | self.atlas_jets(self.data), self.data_rows)

    def nanoaod(self) -> None:
        """NanoAOD after NanoAODTools: corrected jets, their variations, and lists of weights."""

        def collection(name: str, level: Columns, **scales: float) -> Columns:
            columns = {"pt": level["pt"], "eta": level["eta"], "phi": level["phi"], "mass": level["m"]}
            for suffix, scale in scales.items():
                columns |= {f"{key}_{suffix}": columns[key] * scale for key in ("pt", "mass")}
            return {f"{name}_{key}": one_jet(values, level["there"]) for key, values in columns.items()}

        def keys(level: Columns) -> Columns:
            return dict(zip(("run", "event"), self.keys(level).values(), strict=True))

        hardness = np.round(np.log(self.gen["pt"] / 250), 1)[:, None]
        events = keys(self.gen) | collection("GenJet", self.gen)
        stored = self.reco | {"there": np.isin(np.arange(SIMULATED), self.reco_rows)}  # cut as the data are
        events |= collection("Jet", stored, nom=1, jesTotalUp=1.01, jesTotalDown=0.99)
        events |= {"genWeight": self.weight, "puWeight": self.pileup}
        for way, change in {"Nom": 1, "Up": 1.02, "Dn": 0.98}.items():
            events[f"L1PreFiringWeight_{way}"] = self.factor * change
        events["LHEScaleWeight"] = list(short(1 + np.linspace(-0.1, 0.1, 9) * (1 + hardness)))
        with created("cms_simulation.root"):
            fill("Events", events, np.union1d(self.gen_rows, self.reco_rows), counted=True)
            fill("Runs", {"genEventSumw": self.weight.reshape(2, -1).sum(1)}, range(2))
        with created("cms_data.root"):
            fill(
                "Events", keys(self.data) | collection("Jet", self.data, nom=1), self.data_rows, counted=True
            )


if __name__ == "__main__":
    maker = Maker()
    maker.topcptoolkit()
    maker.analysistop()
    maker.nanoaod()
