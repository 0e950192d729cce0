"""Run the `omnifold` package on one problem. `peer.py` starts this in the package's own environment.

Usage: python peer_omnifold.py PROBLEM.npz OUT.npz SETTINGS_AS_JSON
"""

import json
import resource
import sys
import tempfile
import time

import numpy as np
import omnifold
import tensorflow


def main(source: str, target: str, settings: dict[str, float]) -> None:
    """Store the weights and the elapsed time after every iteration, and the peak memory."""
    keras = tensorflow.keras
    # Keras 3 cannot clone a compiled model unless it finds the loss by name.
    keras.utils.get_custom_objects()["weighted_binary_crossentropy"] = (
        omnifold.net.weighted_binary_crossentropy
    )
    keras.utils.set_random_seed(int(settings.pop("seed")))
    events = np.load(source)
    weights, seconds, lists = [], [], events["gen"].ndim == 3
    clock = time.process_time if lists else time.perf_counter  # PET's long run shares its machine

    class Recording(omnifold.MultiFold):
        def RunStep2(self, i: int) -> None:  # noqa: N802
            super().RunStep2(i)
            weights.append(self.weights_push.copy())
            seconds.append(clock() - start)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            np.savez(target, weights=weights, seconds=seconds, peak_mb=peak / 1024)

    def standardised(name: str, like: str) -> np.ndarray:
        if lists:
            return events[name]
        return (events[name] - events[like].mean(0)) / events[like].std(0)

    start = clock()
    gen, reco = standardised("gen", "gen"), standardised("reco", "reco")
    data = omnifold.DataLoader(
        reco=standardised("data", "reco"), weight=events["data_weights"].copy(), normalize=True
    )
    simulation = omnifold.DataLoader(reco=reco, gen=gen, weight=events["weights"].copy(), normalize=True)
    with tempfile.TemporaryDirectory() as scratch:
        networks = [
            omnifold.PET(each.shape[2], num_part=each.shape[1]) if lists else omnifold.MLP(each.shape[1])
            for each in (reco, gen)
        ]
        Recording(
            "peer", *networks, data, simulation, weights_folder=scratch, log_folder=scratch, **settings
        ).Unfold()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
