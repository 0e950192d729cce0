"""The `omnifold` package as a peer: its MLP on features, and its PET on lists of particles.

The settings are arguments of its `MultiFold`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import omnifold
import tensorflow

from analysis.peer_process import Events, serve


def unfold(events: Events, seed: int, settings: dict[str, Any], scratch: Path) -> list[np.ndarray]:
    """The weights after each iteration."""
    keras = tensorflow.keras
    # Keras 3 cannot clone a compiled model unless it finds the loss by name.
    keras.utils.get_custom_objects()["weighted_binary_crossentropy"] = (
        omnifold.net.weighted_binary_crossentropy
    )
    keras.utils.set_random_seed(seed)
    weights, lists = [], events["gen"].ndim == 3

    class Recording(omnifold.MultiFold):
        def RunStep2(self, i: int) -> None:  # noqa: N802
            super().RunStep2(i)
            weights.append(self.weights_push.copy())

    def standardised(name: str, like: str) -> np.ndarray:
        if lists:
            return events[name]
        return (events[name] - events[like].mean(0)) / events[like].std(0)

    gen, reco = standardised("gen", "gen"), standardised("reco", "reco")
    data = omnifold.DataLoader(
        reco=standardised("data", "reco"), weight=events["data_weights"], normalize=True
    )
    simulation = omnifold.DataLoader(reco=reco, gen=gen, weight=events["weights"], normalize=True)
    networks = [
        omnifold.PET(each.shape[2], num_part=each.shape[1]) if lists else omnifold.MLP(each.shape[1])
        for each in (reco, gen)
    ]
    Recording(
        "peer", *networks, data, simulation, weights_folder=scratch, log_folder=scratch, **settings
    ).Unfold()
    return weights


if __name__ == "__main__":
    serve(unfold)
