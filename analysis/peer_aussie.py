"""AUSSIE as a peer: its two experiments, configured as for its own Z+jets, on features or on particles.

The settings `cls` and `unf` hold Hydra's overrides for the classifier and for the unfolder. The features must
start with the mass, the multiplicity, the width and tau21, as its own do, and a particle with E, px, py, pz.
"""

import logging
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf
from torch.nn.attention import SDPBackend, sdpa_kernel

from analysis.peer_process import Events, serve

# AUSSIE imports these GPU kernels for its plain transformer. Neither network used here calls them.
for kernels in "xformers.ops", "xformers.ops.fmha", "jvp_flash_attention.jvp_attention":
    sys.modules[kernels] = SimpleNamespace(
        memory_efficient_attention=None, BlockDiagonalMask=None, attention=None
    )

from src import experiments  # noqa: E402
from src.datasets import UnfoldingData, zjet, zjet_particle  # noqa: E402

_MAX_GAMMA = 500


def _frame(particles: torch.Tensor) -> torch.Tensor:
    """The jets' four-momenta. AUSSIE boosts into their rest frames, so a massless jet is given some mass."""
    jets = particles[..., :4].sum(1)
    jets[:, 0] = torch.maximum(jets[:, 0], jets[:, 1:].norm(dim=1) * (1 + 0.5 / _MAX_GAMMA**2))
    return jets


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
    if x.ndim == 3:
        dataset.mask_x, dataset.mask_z = x[..., 0] > 0, z[..., 0] > 0
        dataset.cond_x, dataset.cond_z = _frame(x), _frame(z)
        return zjet_particle.ZJetParticleTransform().forward(dataset)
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
    lists, width = dataset.x.ndim == 3, dataset.x.shape[-1]
    inputs = f"net.backbone.in_s_channels={width - 4}" if lists else f"net.dim_in={width}"
    steps = {"cls": experiments.ClassificationExperiment, "unf": experiments.UnfoldingExperiment}
    for step, kind in steps.items():
        overrides = [inputs, "plot=false", f"evaluate={step == 'unf'}", f"++cls_path={scratch / 'cls'}"]
        overrides += [f"{key}={value}" for key, value in settings[step].items()]
        with hydra.initialize_config_dir(
            str(Path(experiments.__file__).parents[2] / "config"), version_base=None
        ):
            config = hydra.compose(f"{step}/zjet{'_particle' if lists else ''}", overrides)
        config.dataset.reader = {"_target_": "torch.load", "f": str(stored), "weights_only": False}
        config.dataset.process = {"_target_": "types.SimpleNamespace", "transforms": []}
        (scratch / step / ".hydra").mkdir(parents=True)
        OmegaConf.save(config, scratch / step / ".hydra" / "config.yaml")
        experiment = kind(config, str(scratch / step))
        # The unfolder differentiates the classifier twice, which the fused attention on a CPU cannot.
        with sdpa_kernel(SDPBackend.MATH) if step == "unf" else nullcontext():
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
