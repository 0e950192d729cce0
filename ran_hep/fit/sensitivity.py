"""What came from the data: the share of a signal in a bin that the fit would give back."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.basis.functions import LevelUnits
from ran_hep.basis.values import Values
from ran_hep.compute import array, in_threads, own_threads, tensor, total
from ran_hep.fit.model import Model, Readout, restored, under
from ran_hep.polish.shard import shard_rows
from ran_hep.polish.solver import Minimum
from ran_hep.polish.subsampling import Thinning, rate_for, thinned
from ran_hep.problem.problem import Problem

_SKETCH = 32
_EVENTS = 200_000
_MATRICES = "gain", "posterior", "metric", "centre"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The fit's linear response, and the simulated events that it acts on.

    `gain` takes a change of the detector-level means to one of the coefficients, whose covariance is
    `posterior`. `metric` sketches the χ² that is left of such a change, and `centre` holds those means.
    `events` stands for the simulation: its `rows`, how many events each `counts` for, what the units take
    (`gen`, `reco`), and each one's weight at each level (`fiducial`, `detector`) beside its `own`.
    """

    model: Model
    reco_units: LevelUnits
    gain: Array
    posterior: Array
    metric: Array
    centre: Array
    events: Mapping[str, Array]

    @classmethod
    def of(
        cls, problem: Problem, minimum: Minimum, factors: Array, model: Model, reco_units: LevelUnits
    ) -> "Sensitivity":
        """The sensitivity of a polished fit."""
        prior, linear, reco = minimum.basis.prior, minimum.linear, minimum.means.reco
        sizes = np.maximum(np.abs(problem.weights), np.abs(problem.reco.selected_weights)) * factors
        sizes *= problem.active
        rate = rate_for(_EVENTS, len(sizes), sizes.sum())
        least = np.zeros(len(sizes), dtype=np.float16)
        if np.isfinite(rate):
            thinning = Thinning.of(model.scaler.knots, problem.gen, problem.reweighted)
            parts = in_threads(lambda rows: thinning.least_chances(problem.gen[rows]), shard_rows(len(sizes)))
            least = np.concatenate(list(parts))
        rows, counts = thinned(sizes, rate, least)
        kept = problem.take(rows)
        events = {
            "rows": rows,
            "counts": counts.astype(np.float32),
            "gen": (model.scaler(kept.gen) * kept.reweighted[:, None]).astype(np.float32),
            "reco": (reco.scaler(kept.reco.features) * kept.reco.passes[:, None]).astype(np.float32),
            "own": kept.weights,
            "fiducial": kept.weights * kept.gen_pass * factors[rows] * counts,
            "detector": kept.reco.selected_weights * factors[rows] * counts,
        }
        before = (prior.of_modes(np.eye(len(minimum.coefficients))) * linear.variances).T
        return cls(
            model,
            copy.deepcopy(reco_units).cpu(),
            prior.coefficients(minimum.response(np.eye(len(minimum.covariance)))[0]),
            prior.coefficients(linear.unseen(before)),
            minimum.white.T @ linear.sketch(_SKETCH),
            array(reco.centre),
            events,
        )

    def recovered(self, summing: sparse.csr_array) -> Array:
        """For each row of a matrix that sums own weights into bins, the share that would come back.

        The signal raises every event of the bin by the same small fraction. What the fit does not
        give back in that bin, it spreads over others or leaves to the simulation.

        The fit would recognise the very events that it was made from by their noise. Real data are
        other events, so each one's `own` part is taken out.
        """
        events, body = self.events, self.model.body
        assert isinstance(body, Readout)
        fiducial, detector = (events[key] / events[key].sum() for key in ("fiducial", "detector"))
        weights = np.where(events["own"] != 0, events["own"], np.inf)
        binned = (events["rows"] >= 0) & (events["rows"] < summing.shape[1])
        members = sparse.csc_array(summing)[:, events["rows"] * binned] @ sparse.diags_array(binned / weights)
        # A last row sums all events, which centres the others.
        members = sparse.vstack([members, sparse.csc_array(fiducial[None] != 0)], "csc")
        metric, centre = tensor(self.metric), tensor(self.centre)

        def part(rows: slice) -> list[torch.Tensor]:
            gen = Values.of(body.units, tensor(events["gen"][rows]), body.centre)
            reco = Values.of(self.reco_units, tensor(events["reco"][rows]), centre)
            leverage = detector[rows] ** 2 / events["counts"][rows] * array((reco @ metric).square().sum(1))
            terms = (fiducial[rows], gen), (detector[rows], reco), (leverage, gen)
            own = members[:, rows]
            sums = [units.binned(own @ sparse.diags_array(by)) for by, units in terms]
            return [*sums, reco.summed(tensor(detector[rows])), tensor(own @ leverage)]

        with own_threads():
            gen, reco, own, mean, leverage = total(part, len(weights))
        content, seen = (members @ fiducial)[:-1], (members @ detector)[:-1]
        moves = gen[:-1] - np.outer(content, gen[-1])
        shifts = reco[:-1] - np.outer(seen, mean)
        own -= np.outer(leverage, gen[-1])
        own = own[:-1] - np.outer(seen, own[-1])
        back = (moves @ self.gain * shifts).sum(1) - (moves @ self.posterior * own).sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (back / (content * (1 - content))).clip(min=0)
        return np.where(np.isclose(content, 1), 1.0, np.where(content > 0, shares, np.nan))

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The sensitivity as plain settings and arrays, which `restore` takes back."""
        arrays = {f"units.{key}": value.numpy() for key, value in self.reco_units.state_dict().items()}
        arrays |= {f"events.{key}": value for key, value in self.events.items()}
        arrays |= {key: getattr(self, key).astype(np.float32) for key in _MATRICES}
        return {"units": self.reco_units.shape}, arrays

    @classmethod
    def restore(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array], model: Model) -> "Sensitivity":
        """Rebuild a sensitivity from `describe`'s output and its fit's model."""
        units = restored(lambda: LevelUnits.empty(settings["units"]), under("units.", arrays))
        return cls(model, units, **{key: arrays[key] for key in _MATRICES}, events=under("events.", arrays))
