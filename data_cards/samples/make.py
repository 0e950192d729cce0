"""Make the small samples beside this script from the project's full ones, and the demo's predictions.

Usage: python make.py FOLDER_WITH_THE_JETS_FILES
"""

import sys
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from ran_hep.store.trees import root_file, write_tree

HERE = Path(__file__).parent
DEMO = HERE.parents[1] / "ran_hep" / "demo"
BACKGROUND_EVENTS = 600


def read(path: Path, start: int, stop: int, prefix: str = "") -> dict[str, np.ndarray]:
    """Some entries of the branches with a prefix."""
    with uproot.open(path) as file:
        return file["jets"].arrays(filter_name=f"{prefix}*", entry_start=start, entry_stop=stop, library="np")


def write(name: str | Path, *parts: dict[str, np.ndarray]) -> None:
    """A flat tree."""
    with root_file(HERE / name) as file:
        write_tree(file, "jets", parts)


def zenodo(name: str, **levels: dict[str, np.ndarray]) -> None:
    """Our jets in the layout of the paper's Zenodo record, without its particle lists."""
    arrays = {}
    for prefix, branches in levels.items():
        jet = {key.partition("_")[2]: values for key, values in branches.items()}
        rapidity = np.arcsinh(jet["pt"] * np.sinh(jet["eta"]) / np.hypot(jet["pt"], jet["m"]))
        columns = {
            "jets": np.column_stack([jet["pt"], rapidity, 0 * rapidity, jet["m"]]),
            "mults": jet["M"],
            "widths": jet["w"] / 0.4,
            "tau2s": jet["tau21"] * jet["w"] / 0.4,
            "sdms": np.where(jet["zg"] > 0, jet["pt"] * np.exp(jet["lnrho"] / 2), 0),
            "zgs": jet["zg"],
        }
        arrays |= {f"{prefix}_{key}": values for key, values in columns.items()}
    np.savez_compressed(HERE / name, **arrays)


def nanoaod(name: str, seed: int, **collections: dict[str, np.ndarray]) -> None:
    """Our jets under NanoAOD's names, at a random azimuth."""
    records = {}
    for collection, branches in collections.items():
        jet = {key.partition("_")[2]: values for key, values in branches.items()}
        phi = np.random.default_rng(seed).uniform(-np.pi, np.pi, len(jet["pt"])).astype(np.float32)
        fields = {"pt": jet["pt"], "eta": jet["eta"], "phi": phi, "mass": jet["m"]}
        records[collection] = ak.singletons(ak.mask(ak.zip(fields), jet["pt"] > 0))
    with root_file(HERE / name) as file:
        file.mktree("Events", {key: each.type.content for key, each in records.items()}).extend(records)


def main(source: Path) -> None:
    """Write every sample."""
    simulation, data, truth, background = (
        source / f"jets_{name}.root" for name in ("simulation", "data", "truth", "background")
    )
    write("simulation.root", read(simulation, 0, 12_000))
    write("data.root", read(data, 0, 8000, "reco_"))
    write("truth.root", read(truth, 0, 8000, "gen_"))
    write(
        "data_with_diboson.root",
        read(data, 0, 8000, "reco_"),
        read(background, 0, BACKGROUND_EVENTS, "reco_"),
    )
    write("diboson.root", read(background, 6000, 9000, "reco_"))
    for name, path in {"tune26": simulation, "retuned": truth}.items():  # other events than the demo unfolds
        write(DEMO / f"{name}.root", read(path, 60_000, 70_000, "gen_"))
    gen, reco = (read(simulation, 0, 3000, prefix) for prefix in ("gen_", "reco_"))
    nature, seen = read(truth, 0, 3000, "gen_"), read(data, 0, 3000, "reco_")
    with np.errstate(invalid="ignore"):
        zenodo("zenodo_layout_simulation.npz", gen=gen, sim=reco)
        zenodo("zenodo_layout_data.npz", gen=nature, sim=seen)
    nanoaod("nanoaod_layout_simulation.root", 0, GenJet=gen, Jet=reco)
    nanoaod("nanoaod_layout_data.root", 1, Jet=seen)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
