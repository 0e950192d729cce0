"""AUSSIE as a peer: its two experiments, configured as for its own Z+jets observables.

The settings `cls` and `unf` hold Hydra's overrides for the classifier and for the unfolder. The features must
start with the mass, the multiplicity, the width and tau21, as its own do.
"""

import logging
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf

from analysis.peer_process import Events, serve

# AUSSIE imports these GPU kernels for its transformer. Its MLP does not call them.
for kernels in "xformers.ops", "xformers.ops.fmha", "jvp_flash_attention.jvp_attention":
    sys.modules[kernels] = SimpleNamespace(
        memory_efficient_attention=None, BlockDiagonalMask=None, attention=None
    )

from src import experiments  # noqa: E402
from src.datasets import UnfoldingData, zjet  # noqa: E402


def _dataset(events: Events) -> UnfoldingData:
    """Simulation and data end to end, after AUSSIE's own preprocessing."""
    gen, reco, data = (torch.from_numpy(events[name]) for name in ("gen", "reco", "data"))
    x = torch.cat([reco, data])
    z = torch.cat([gen, data])  # the data's rows only fill the place of truth, which AUSSIE plots
    dataset = UnfoldingData(
        x=x,
        z=z,
        labels=(torch.arange(len(x)) >= len(gen)).float(),
        batch_size=[len(x)],
    )
    zero, one = torch.tensor(0.0), torch.tensor(1.0)
    dataset = zjet.ZJetTransform(shift_x=zero, shift_z=zero, scale_x=one, scale_z=one).forward(dataset)
    dataset.x, dataset.z = (
        (each - each[: len(gen)].mean(0)) / each[: len(gen)].std(0) for each in (dataset.x, dataset.z)
    )
    return dataset


def unfold(events: Events, seed: int, settings: dict[str, Any], scratch: Path) -> list[np.ndarray]:
    """The weights, as a list of one since AUSSIE does not iterate."""
    if (events["weights"] != 1).any() or (events["data_weights"] != 1).any():
        raise SystemExit("AUSSIE is run on unweighted events only.")
    torch.manual_seed(seed)
    logging.basicConfig(level=logging.INFO)
    dataset = _dataset(events)
    torch.save(dataset, stored := scratch / "events.pt")
    inputs = f"net.dim_in={dataset.x.shape[1]}"
    steps = {"cls": experiments.ClassificationExperiment, "unf": experiments.UnfoldingExperiment}
    for step, kind in steps.items():
        overrides = [inputs, "plot=false", f"evaluate={step == 'unf'}", f"++cls_path={scratch / 'cls'}"]
        overrides += [f"{key}={value}" for key, value in settings[step].items()]
        with hydra.initialize_config_dir(
            str(Path(experiments.__file__).parents[2] / "config"), version_base=None
        ):
            config = hydra.compose(f"{step}/zjet", overrides)
        config.dataset.reader = {"_target_": "torch.load", "f": str(stored), "weights_only": False}
        config.dataset.process = {"_target_": "types.SimpleNamespace", "transforms": []}
        (scratch / step / ".hydra").mkdir(parents=True)
        OmegaConf.save(config, scratch / step / ".hydra" / "config.yaml")
        experiment = kind(config, str(scratch / step))
        experiment.run()
    weights = np.full(len(events["gen"]), np.nan)
    for name, part in zip(("train", "val", "test"), experiment.split_dataset(dataset), strict=True):
        rows = np.array(part.indices)
        weights[rows[rows < len(weights)]] = np.exp(
            np.load(scratch / f"unf/predictions_{name}.npz")["lw_z_sim"].mean(0)
        )
    return [weights]


if __name__ == "__main__":
    serve(unfold)
