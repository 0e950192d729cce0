"""Add predictions to a result's histograms and to its summary."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import ALL
from ran_hep.events.samples import Listed, Predicted
from ran_hep.problem.groups import in_whole_events
from ran_hep.problem.result import Weights
from ran_hep.report.binning import Axis, Histograms
from ran_hep.report.covariances import Cells, EventSums
from ran_hep.report.histograms import filled, stored_pairs
from ran_hep.report.predictions.agreement import LEAST_EVENTS, Agreement, Counted
from ran_hep.report.weighted import WeightedSample
from ran_hep.store.names import safe_names
from ran_hep.store.summary import PredictionTest, Summary
from ran_hep.uncertainties.settings import MAX_REPLICAS


def _cells(weights: Weights, axes: Sequence[Axis], columns: Sequence[Array]) -> Cells:
    histograms = [[each] for each in zip(axes, columns, strict=True)]
    return Cells(weights, dict(enumerate([*histograms, []])))


def binned_sums(weights: Weights, axes: Sequence[Axis], columns: Sequence[Array]) -> EventSums:
    """The bins of some histograms end to end, and then the sum of all selected events."""
    cells = _cells(weights, axes, columns)
    return cells.sums().part(cells.inner())


def counted(events: Listed, axes: Mapping[str, Axis], generated: tuple[float, float] | None) -> Counted:
    """A prediction in the bins of `binned_sums`. Without `generated`, its selected events normalise it."""
    count = len(events.weights)
    weights = Weights(np.broadcast_to(1.0, count), events.weights, np.broadcast_to(True, count))
    cells = _cells(weights, list(axes.values()), [events.columns[name] for name in axes])
    sums = cells.sums().part(cells.inner())
    assert sums.squares is not None
    squares = sums.squares
    if events.groups is not None:
        squares = sparse.csr_array(squares.shape)
        for rows in (each for each in in_whole_events(events.groups) if len(each)):
            own = np.unique(events.groups[rows], return_inverse=True)[1]
            adding = sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), own)))
            by_event = sparse.csr_array(cells(rows))[cells.inner()] @ adding
            squares = sparse.csr_array(squares + by_event @ by_event.T)
    if generated:  # its sums count each row once, and so does their covariance with a bin
        return Counted(sums.nominal, squares, *generated, sums.squares.diagonal())
    return Counted(
        sums.nominal, squares, sums.nominal[-1], squares.diagonal()[-1], squares[[-1]].toarray()[0]
    )


def _add_spectra(summary: Summary, histograms: Histograms, name: str, events: Listed, scale: float) -> None:
    """Put a prediction's spectra among the histograms, in place of those of an earlier one of its name."""
    key = safe_names(summary.card.predictions)[name]
    folders = {f"gen/{each.key}": [each.name] for each in summary.quantities}
    folders |= {folder: [x.name, y.name] for folder, (x, y) in stored_pairs(summary, histograms).items()}
    for folder, names in folders.items():
        histograms.pop(f"{folder}/xsec/predictions/{key}", None)
        histograms.pop(path := f"{folder}/predictions/{key}", None)
        if all(each in events.columns for each in names):
            axes = list(histograms[f"{folder}/unfolded"].axes)
            histograms[path] = filled(axes, WeightedSample.listed(events), *names) * scale


def _warnings(summary: Summary, name: str, entries: Mapping[str, PredictionTest]) -> Iterator[str]:
    place = f"predictions.{name}"
    for key in ("bootstrap", "ensemble"):
        if needs := {k: each.needs[key] for k, each in entries.items() if key in each.needs}:
            lost = [k for k in needs if entries[k].p_value is None]
            joined = [k for k in needs if k not in lost]
            effects = [f"the χ² of {', '.join(joined)} is of wider bins"] * bool(joined)
            effects += [f"there is no χ² for {', '.join(lost)}"] * bool(lost)
            cause = "there is no bootstrap"
            remedy = f"{{{key}: {min(max(needs.values()), MAX_REPLICAS)}}}'"
            if summary.bootstrapped:
                cause = "the replicas are too few for the bins"
                remedy = f"{remedy}, or use fewer bins"
            yield f"{place}: {cause}, so {' and '.join(effects)}. Unfold with 'uncertainties: {remedy}."
    if empty := [k for k, each in entries.items() if each.p_value is None and not each.needs]:
        yield (
            f"{place}: there is no χ² for {', '.join(empty)}: too few bins hold {LEAST_EVENTS} effective "
            "events of both it and the result. Check its units, or give more events or other bins."
        )
    own = {file.uuid for file in summary.inputs[place]}
    for sample in ("simulation", "data"):
        if own & {file.uuid for file in summary.inputs[sample]}:
            yield (
                f"{place}: it shares a file with the {sample}. The χ² takes their statistical errors as "
                "independent, so its p-values come out too high. For a figure to quote, use other events."
            )


def with_predictions(
    summary: Summary, histograms: Histograms, result: EventSums, predictions: Mapping[str, Predicted]
) -> tuple[Summary, list[str]]:
    """The summary with the tests of these predictions, and their warnings. `histograms` gets their spectra.

    `result` is as `binned_sums` gives it for the observables.
    """
    observables = summary.observables
    unfolded = {each.name: histograms[f"gen/{each.key}/unfolded"] for each in observables}
    axes = {name: each.axes[0] for name, each in unfolded.items()}
    ends = np.cumsum([len(on) for on in axes.values()])
    bins = dict(zip(axes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    found = dict(summary.predictions)
    warnings: list[str] = []
    squares = np.concatenate([*(np.asarray(each.variances()) for each in unfolded.values()), [0]])
    if predictions:
        weights = result.weights
        squares[-1] = np.sum(np.square(weights.weights * weights.own_weights), where=weights.selected)
    for name, prediction in predictions.items():
        generated = prediction.generated if summary.card.normalise == "data" else None
        own = counted(prediction.events, axes, generated)
        scale = 1.0 if generated else result.nominal[-1] / own.whole
        _add_spectra(summary, histograms, name, prediction.events, scale)
        agreement = Agreement(result, squares, own, shape=generated is None)
        tested = {key: [each] for key, each in bins.items()} | {ALL: list(bins.values())}
        found[name] = {key: PredictionTest(**agreement.of(each)) for key, each in tested.items()}
        warnings += _warnings(summary, name, found[name])
    return summary.model_copy(update={"predictions": found}), warnings
