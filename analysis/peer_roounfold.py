"""OmniFold with boosted trees as a peer: `python/omnifold.py`, to which `RooUnfoldOmnifold` hands its events.

The settings are arguments of its `unbinned_omnifold`.
"""

from pathlib import Path
from typing import Any

import numpy as np
from omnifold import OmniFold_helper_functions as Trees

from analysis.peer_process import Events, serve


def unfold(events: Events, seed: int, settings: dict[str, Any], scratch: Path) -> list[np.ndarray]:
    """The weights after each iteration."""
    weights, data_weights = events["weights"], events["data_weights"]
    Trees.unbinned_omnifold(
        events["gen"],
        events["reco"],
        events["data"],
        MCgen_weights=weights,
        MCreco_weights=weights,
        measured_weights=data_weights * weights.sum() / data_weights.sum(),
        model_save_dict={"save_models": True, "save_dir": scratch, "model_save_name": "peer"},
        classifier1_params={"random_state": seed},
        classifier2_params={"random_state": seed},
        parameter_format="dict",
        **settings,
    )
    return [
        Trees.get_step2_predictions(events["gen"], scratch / f"peer_iteration_{k}.pkl")
        for k in range(settings["num_iterations"])
    ]


if __name__ == "__main__":
    serve(unfold)
