"""Add predictions to a result's histograms and to its summary."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import ALL
from ran_hep.events.samples import Listed, Predicted
from ran_hep.problem.result import Weights
from ran_hep.report import binning, covariances
from ran_hep.report.binning import Axis, Histograms
from ran_hep.report.covariances import Rows, Sums, Tally
from ran_hep.report.histograms import filled, filled_pair, holding, in_joint_covariance, stored_pairs
from ran_hep.report.predictions.agreement import LEAST_EVENTS, Agreement, Counted
from ran_hep.report.quantities import Normalisation, Summary, bootstrapped, listed
from ran_hep.report.weighted import Sample
from ran_hep.store.names import safe_names
from ran_hep.uncertainties.settings import MAX_REPLICAS


def binned_sums(weights: Weights, axes: Sequence[Axis], columns: Sequence[Array]) -> Sums:
    """The bins of some histograms end to end, and then the sum of all selected events."""
    last = sum(on.extent for on in axes)

    def summing(rows: Rows) -> sparse.csc_array:
        bins = binning.end_to_end(axes, [each[rows] for each in columns])
        return covariances.summing(weights, np.column_stack([bins, np.full(len(bins), last)]), last + 1, rows)

    return Tally(weights, summing).sums().part(np.concatenate([*binning.inner_bins(axes), [last]]))


def counted(events: Listed, axes: Mapping[str, Axis], generated: tuple[float, float] | None) -> Counted:
    """A prediction in those bins. Without `generated`, it is normalised to its selected events."""
    count = len(events.weights)
    weights = Weights(np.broadcast_to(1.0, count), events.weights, np.broadcast_to(True, count))
    sums = binned_sums(weights, list(axes.values()), [events.columns[name] for name in axes])
    assert sums.squares is not None
    return Counted(sums.nominal, sums.squares, *generated or (sums.nominal[-1], sums.squares.diagonal()[-1]))


def _add_spectra(summary: Summary, histograms: Histograms, name: str, events: Listed, scale: float) -> None:
    key = safe_names(summary["card"]["predictions"])[name]
    for quantity in listed(summary):
        folder = f"gen/{quantity.key}"
        for path in (f"{folder}/predictions/{key}", f"{folder}/xsec/predictions/{key}"):
            histograms.pop(path, None)
        if quantity.name not in events.columns:
            continue
        on = histograms[f"{folder}/unfolded"].axes[0]
        made = filled(on, Sample.listed(events).of(quantity.name)) * scale
        histograms[f"{folder}/predictions/{key}"] = made
        if f"{folder}/xsec/unfolded" in histograms:
            norm = Normalisation.of(summary, quantity)
            per = norm.factors["unfolded"] / on.widths
            density = holding([on], made.values() * per, made.variances() * per**2)
            density.name = f"d#sigma/d{quantity.name} [{norm.unit}]"
            histograms[f"{folder}/xsec/predictions/{key}"] = density
    for folder, (x, y) in stored_pairs(summary, histograms).items():
        histograms.pop(path := f"{folder}/predictions/{key}", None)
        if x.name in events.columns and y.name in events.columns:
            axes = list(histograms[f"{folder}/unfolded"].axes)
            histograms[path] = filled_pair(axes, Sample.listed(events), (x.name, y.name)) * scale


def _warnings(summary: Summary, name: str) -> Iterator[str]:
    place = f"predictions.{name}"
    entries = summary["predictions"][name]
    for key in ("bootstrap", "ensemble"):
        if needs := {k: each["needs"][key] for k, each in entries.items() if key in each["needs"]}:
            lost = [k for k in needs if entries[k]["p_value"] is None]
            joined = [k for k in needs if k not in lost]
            effects = [f"the χ² of {', '.join(joined)} is of wider bins"] * bool(joined)
            effects += [f"there is no χ² for {', '.join(lost)}"] * bool(lost)
            cause = "there is no bootstrap"
            remedy = f"{{{key}: {min(max(needs.values()), MAX_REPLICAS)}}}'"
            if bootstrapped(summary):
                cause = "the replicas are too few for the bins"
                remedy = f"{remedy}, or use fewer bins"
            yield f"{place}: {cause}, so {' and '.join(effects)}. Unfold with 'uncertainties: {remedy}."
    if empty := [k for k, each in entries.items() if each["p_value"] is None and not each["needs"]]:
        yield (
            f"{place}: there is no χ² for {', '.join(empty)}: too few bins hold {LEAST_EVENTS} effective "
            "events of both it and the result. Check its units, or give more events or other bins."
        )
    own = {file["uuid"] for file in summary["inputs"][place]}
    for sample in ("simulation", "data"):
        if own & {file["uuid"] for file in summary["inputs"][sample]}:
            yield (
                f"{place}: it shares a file with the {sample}. The χ² takes their statistical errors as "
                "independent, so its p-values come out too high. For a figure to quote, use other events."
            )


def add_predictions(
    summary: dict[str, Any], histograms: Histograms, result: Sums, predictions: Mapping[str, Predicted]
) -> None:
    """Add or replace predictions. `result` is as `binned_sums` gives it for the observables.

    Their warnings are not about the fit, so the verdict's status stays.
    """
    observables = in_joint_covariance(listed(summary))
    unfolded = {each.name: histograms[f"gen/{each.key}/unfolded"] for each in observables}
    axes = {name: each.axes[0] for name, each in unfolded.items()}
    ends = np.cumsum([len(on) for on in axes.values()])
    bins = dict(zip(axes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    found = summary.setdefault("predictions", {})
    diagnostics = summary["diagnostics"]
    squares = np.concatenate([*(np.asarray(each.variances()) for each in unfolded.values()), [0]])
    if predictions:
        weights = result.weights
        squares[-1] = np.sum(np.square(weights.weights * weights.own_weights), where=weights.selected)
    for name, prediction in predictions.items():
        generated = prediction.generated if summary["card"]["normalise"] == "data" else None
        own = counted(prediction.events, axes, generated)
        scale = 1.0 if generated else result.nominal[-1] / own.whole
        _add_spectra(summary, histograms, name, prediction.events, scale)
        agreement = Agreement(result, squares, own, shape=generated is None)
        found[name] = {key: agreement.of([each]) for key, each in bins.items()}
        found[name][ALL] = agreement.of(list(bins.values()))
        diagnostics["warnings"] = [*diagnostics["warnings"], *_warnings(summary, name)]
