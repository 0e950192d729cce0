"""The recovered share of a bin: the diagonal of the resolution matrix, (20) in docs/polish.md."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array, under
from ran_hep.basis.design import DesignMatrix
from ran_hep.basis.functions import LevelFunctions
from ran_hep.compute import array, by_block, in_threads, own_threads, tensor
from ran_hep.fit.fit import Fit
from ran_hep.fit.model import Model, Readout, restored
from ran_hep.polish.shard import shard_rows
from ran_hep.polish.subsampling import Subsampler, rate_for, subsample
from ran_hep.problem.problem import Problem
from ran_hep.shards import Totals, added

_SKETCH = 32  # random directions that estimate the χ² of one event, to a quarter
_EVENTS = 200_000  # stand for a larger simulation
_MATRICES = "gain", "posterior", "metric", "centre"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What a result keeps of its fit's linear response, so that any bin's recovered share can be computed.

    `gain`, `posterior` and `metric` are the matrices G, Σ and Z of `LinearResponse`. `centre` holds the
    means of `reco_units`, the detector-level basis functions.

    `events` is a subsample of the simulation. It holds each event's row (`rows`), how many events it stands
    for (`counts`), its scaled features (`gen`, `reco`), its weight before the fit (`own`), and its weight
    in the result at particle level (`fiducial`) and at detector level (`detector`).
    """

    model: Model
    reco_units: LevelFunctions
    gain: Array
    posterior: Array
    metric: Array
    centre: Array
    events: Mapping[str, Array]

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Sensitivity | None":
        """The sensitivity of a fit, if that is a polished RAN."""
        response, factors, model = fit.response, fit.factors, fit.model
        if not (response and isinstance(response.reco.functions, LevelFunctions)):
            return None
        reco = response.reco
        sizes = np.maximum(np.abs(problem.weights), np.abs(problem.reco.selected_weights)) * factors
        sizes *= problem.active
        rate = rate_for(_EVENTS, len(sizes), sizes.sum())
        least = np.zeros(len(sizes), dtype=np.float16)
        if np.isfinite(rate):
            subsampler = Subsampler.of(model.scaler.knots, problem.gen, problem.reweighted)
            parts = in_threads(
                lambda rows: subsampler.least_chances(problem.gen[rows]), shard_rows(len(sizes))
            )
            least = np.concatenate(list(parts))
        rows, counts = subsample(sizes, rate, least)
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
        functions = copy.deepcopy(response.reco.functions).cpu()
        metric = response.misfit_sketch(_SKETCH)
        return cls(model, functions, response.gain, response.posterior, metric, array(reco.centre), events)

    def recovered(self, summing: sparse.csr_array) -> Array:
        """The recovered share of each bin, given a matrix of (bins, events) that sums own weights into bins.

        A signal raises every event of the bin by the same small fraction. The share is the part of it that
        the fit would give back in that bin; the rest it spreads over other bins or leaves out.

        The fit would recognise the very events that it was made from by their noise. Real data are other
        events, so each event's pull on itself is subtracted, as in leave-one-out cross-validation.
        """
        events, body = self.events, self.model.body
        assert isinstance(body, Readout)
        fiducial, detector = (events[key] / events[key].sum() for key in ("fiducial", "detector"))
        weights = np.where(events["own"] != 0, events["own"], np.inf)
        binned = (events["rows"] >= 0) & (events["rows"] < summing.shape[1])
        members = sparse.csc_array(summing)[:, events["rows"] * binned] @ sparse.diags_array(binned / weights)
        # A last row holds all events. It gives the means on which the other rows are centred.
        members = sparse.vstack([members, sparse.csc_array(fiducial[None] != 0)], "csc")
        metric, centre = tensor(self.metric), tensor(self.centre)

        def part(rows: slice) -> Totals:
            psi = DesignMatrix.of(body.units, tensor(events["gen"][rows]), body.centre)
            phi = DesignMatrix.of(self.reco_units, tensor(events["reco"][rows]), centre)
            leverage = detector[rows] ** 2 / events["counts"][rows] * array((phi @ metric).square().sum(1))
            inside = members[:, rows]
            return Totals(
                psi=psi.binned(inside @ sparse.diags_array(fiducial[rows])),
                phi=phi.binned(inside @ sparse.diags_array(detector[rows])),
                own_psi=psi.binned(inside @ sparse.diags_array(leverage)),
                mean_phi=phi.summed(tensor(detector[rows])),
                leverage=inside @ leverage,
            )

        with own_threads():
            sums = added(by_block(part, len(weights)))
        content, seen = (members @ fiducial)[:-1], (members @ detector)[:-1]
        slopes = sums["psi"][:-1] - np.outer(content, sums["psi"][-1])  # ∂content/∂θ
        shifts = sums["phi"][:-1] - np.outer(seen, sums["mean_phi"])  # δr of the signal
        own = sums["own_psi"] - np.outer(sums["leverage"], sums["psi"][-1])
        own = own[:-1] - np.outer(seen, own[-1])
        back = (slopes @ self.gain * shifts).sum(1) - (slopes @ self.posterior * own).sum(1)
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
        units = restored(lambda: LevelFunctions.empty(settings["units"]), under("units.", arrays))
        return cls(model, units, **{key: arrays[key] for key in _MATRICES}, events=under("events.", arrays))
