"""What came from the data: the share of a signal in a bin that the fit would give back."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem
from ran_hep.ran.compute import own_threads, tensor, total
from ran_hep.ran.model import Model, Readout, restored, under
from ran_hep.ran.polish.solver import Minimum
from ran_hep.ran.polish.units import LevelUnits


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The fit's linear response, and the simulated events that it acts on.

    `gain` takes a change of the detector-level means to one of the coefficients. `events` holds, for
    each event, what the units take (`gen`, `reco`), its `factors` (0 if it has no particle-level
    features), and its weight at each level (`fiducial`, `detector`) beside its `own`.
    """

    model: Model
    reco_units: LevelUnits
    gain: Array
    events: Mapping[str, Array]

    @classmethod
    def of(cls, problem: Problem, minimum: Minimum, model: Model, reco_units: LevelUnits) -> "Sensitivity":
        """The sensitivity of a polished fit."""
        amplitudes, _ = minimum.response(np.eye(len(minimum.covariance)))
        factors, inputs = minimum.state.factors, minimum.means.inputs
        weights = {
            "own": problem.weights,
            "factors": factors * problem.reweighted,
            "fiducial": problem.weights * problem.gen_pass * factors,
            "detector": problem.reco.selected_weights * factors,
        }
        events = {"gen": inputs.gen.cpu().numpy(), "reco": inputs.responses[0].cpu().numpy()} | weights
        gain = minimum.basis.prior.coefficients(amplitudes)
        return cls(model, copy.deepcopy(reco_units).cpu(), gain, events)

    def recovered(self, summing: sparse.csr_array) -> Array:
        """For each row of a matrix that sums own weights into bins, the share that would come back.

        The signal raises every event of the bin by the same small fraction. What the fit does not
        give back in that bin, it spreads over others or leaves to the simulation.
        """
        events, body = self.events, self.model.body
        assert isinstance(body, Readout)
        fiducial, detector = (events[key] / events[key].sum() for key in ("fiducial", "detector"))
        own = np.where(events["own"] != 0, events["own"], np.inf)
        # A last row sums all events, which centres the others.
        at_gen, at_reco = (
            sparse.vstack([summing * (shares / own), sparse.csr_array(shares[None])], "csc", np.float32)
            for shares in (fiducial, detector)
        )

        def part(rows: slice) -> list[torch.Tensor]:
            gen, reco = body.units(tensor(events["gen"][rows])), self.reco_units(tensor(events["reco"][rows]))
            return [torch.from_numpy(by[:, rows] @ x.numpy()) for by, x in ((at_gen, gen), (at_reco, reco))]

        with own_threads():
            gen, reco = total(part, len(own))
        content, seen = summing @ (fiducial / own), summing @ (detector / own)
        moves, shifts = gen[:-1] - np.outer(content, gen[-1]), reco[:-1] - np.outer(seen, reco[-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.einsum("ij,ij->i", moves @ self.gain, shifts) / (content * (1 - content))
        return np.where(np.isclose(content, 1), 1.0, np.where(content > 0, shares, np.nan))

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The sensitivity as plain settings and arrays, which `restore` takes back."""
        arrays = {f"units.{key}": value.numpy() for key, value in self.reco_units.state_dict().items()}
        arrays |= {f"events.{key}": value for key, value in self.events.items()}
        return {"units": self.reco_units.shape}, arrays | {"gain": self.gain.astype(np.float32)}

    @classmethod
    def restore(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array], model: Model) -> "Sensitivity":
        """Rebuild a sensitivity from `describe`'s output and its fit's model."""
        units = restored(lambda: LevelUnits.empty(settings["units"]), under("units.", arrays))
        return cls(model, units, arrays["gain"], under("events.", arrays))
