"""The content of `summary.json`. `docs/outputs.md` describes each key."""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from ran_hep.card.model import PB_TIMES_INVERSE_FB, Card
from ran_hep.events.samples import Listed, Samples
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Result
from ran_hep.read.files import InputFile
from ran_hep.report import covariances, metrics, presence, recovery
from ran_hep.report.histograms import Histograms, below
from ran_hep.report.quantities import Summary, describe, listed
from ran_hep.store.stored import FORMAT_VERSION

_PACKAGES = ("ran-hep", "numpy", "torch", "uproot", "awkward", "vector", "fastjet", "hist", "mplhep")


def _distance(sample: Listed, reference: Listed, name: str) -> float:
    own, other = sample.of(name), reference.of(name)
    return metrics.scaled_w1(*own, *other) if min(own[1].sum(), other[1].sum()) > 0 else math.nan


def _comparison(card: Card, before: Listed, after: Listed, reference: Listed) -> dict[str, Any]:
    """W1 of every quantity, and its mean over the observables: the score."""
    rows = {
        name: {"w1_before": _distance(before, reference, name), "w1_after": _distance(after, reference, name)}
        for name in reference.columns
    }
    scored = [row for name, row in rows.items() if name in card.observables]
    scores = {f"score_{when}": np.mean([row[f"w1_{when}"] for row in scored]) for when in ("before", "after")}
    return scores | {"quantities": rows}


def _metrics(card: Card, samples: Samples, result: Result) -> dict[str, Any]:
    found = {"detector": _comparison(card, samples.detector(), samples.detector(result), samples.target())}
    if truth := samples.truth:
        before, after = samples.particle(), samples.particle(result.weights)
        found["particle"] = _comparison(card, before, after, truth)
        for name, row in found["particle"]["quantities"].items():
            if math.isfinite(row["w1_after"]):
                row["vlc_before"], _ = metrics.vlc(*before.of(name), *truth.of(name))
                row["vlc_after"], row["vlc_floor"] = metrics.vlc(*after.of(name), *truth.of(name))
    return found


def _closure(card: Card, samples: Samples, result: Result) -> dict[str, dict[str, float]]:
    nominal, found = samples.particle(result.weights), {}
    for number, test in enumerate(result.closure_tests):
        shifted = samples.particle(result.variations["closure"][:, number])
        found[test] = {
            name: _distance(shifted, nominal, name) for name in card.observables if name in samples.gen
        }
    return found


def _of_the_yield(problem: Problem, result: Result, errors: Mapping[str, float]) -> dict[str, float]:
    """The cross-section's errors, less the division by the luminosity: a yield feels only its backgrounds."""
    own = {source: error for source, error in errors.items() if source != covariances.TOTAL}
    for source, names in covariances.paired(problem.variations).items():
        scales = np.array([problem.variations[name].data_scale for name in names])
        if (scales != 1).any():
            sums = [(result.own_weights * result.variations[name])[result.selected].sum() for name in names]
            own[source] = math.sqrt(np.mean((scales * sums - result.fiducial_yield) ** 2))
    return own | {covariances.TOTAL: math.hypot(*own.values())}


def _fiducial(card: Card, samples: Samples, result: Result) -> dict[str, Any]:
    problem = samples.problem
    seen = problem.reco.selected_weights * result.weights
    both = seen[problem.gen_pass].sum()
    found = {"efficiency": both / result.fiducial_yield, "purity": both / seen.sum()}
    if card.normalise == "data":
        sources = covariances.by_source(result, [covariances.summing(result, np.zeros(len(seen), int), 1)])
        errors = {source: math.sqrt(variance.item()) for source, variance in sources.items()}
        found |= {"yield": result.fiducial_yield, "yield_errors": _of_the_yield(problem, result, errors)}
        if card.luminosity:
            events_a_pb = PB_TIMES_INVERSE_FB * card.luminosity
            found["cross_section_pb"] = result.fiducial_yield / events_a_pb
            found["cross_section_errors_pb"] = {
                source: error / events_a_pb for source, error in errors.items()
            }
    return found


def _yields(samples: Samples, result: Result) -> dict[str, Any]:
    named = {
        "data": samples.data,
        "simulation": samples.detector(),
        "reweighted": samples.detector(result),
        "generation": samples.particle(),
        "unfolded": samples.particle(result.weights),
        "truth": samples.truth,
    }
    backgrounds = {name: each.weights.sum() for name, each in samples.backgrounds.items()}
    return {name: each.weights.sum() for name, each in named.items() if each} | {"backgrounds": backgrounds}


def summarise(
    card: Card,
    inputs: Mapping[str, Sequence[InputFile]],
    cut_flow: Mapping[str, Mapping[str, int]],
    samples: Samples,
    result: Result,
) -> dict[str, Any]:
    """All of the summary but what needs the histograms: χ² against truth, and the recovered shares."""
    problem = samples.problem
    bare = result.weights[problem.active & ~problem.has_gen]
    return {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "seed": card.seed,
        "diagnostics": asdict(result.verdict) | {"ridge": result.ridge},
        "cut_flow": cut_flow,
        "metrics": _metrics(card, samples, result),
        "yields": _yields(samples, result),
        "fiducial": _fiducial(card, samples, result),
        "nuisances": {name: asdict(each) | {"pull": each.pull} for name, each in result.nuisances.items()},
        "presence": presence.rates(card, samples, result),
        "hidden": {name: asdict(each) for name, each in result.hidden.items()},
        "closure": _closure(card, samples, result),
        "branches": {name: list(each.shape[1:]) for name, each in result.variations.items()},
        "combine": dict(result.combine),
        "featureless_factor": bare[0]
        if len(bare)
        else result.fiducial_yield / (problem.weights @ problem.gen_pass),
        "quantities": [asdict(each) for each in describe(card)],
        "inputs": {place: [asdict(file) for file in files] for place, files in inputs.items()},
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "card": card.model_dump(mode="json"),
    }


def add_chi2(summary: Summary, histograms: Histograms) -> None:
    """Add χ² against truth, from the total covariance and truth's own statistical errors."""
    rows = summary["metrics"].get("particle", {}).get("quantities", {})
    shape, yields = summary["card"]["normalise"] == "shape", summary["yields"]
    for quantity in listed(summary):
        if quantity.name in rows:
            own = below(histograms, f"gen/{quantity.key}/")
            truth = own["truth"]
            scale = yields["unfolded"] / yields["truth"] if shape else 1.0
            covariance = own["covariance_total"].values() + np.diag(truth.variances()) * scale**2
            chi2, ndf = metrics.chi2(own["unfolded"].values() - truth.values() * scale, covariance)
            rows[quantity.name] |= {"chi2": chi2, "ndf": max(ndf - (shape and not quantity.optional), 0)}


def add_recovered(summary: dict[str, Any], histograms: Histograms) -> None:
    """Add what came from the data, with its warning. That is about the bins, so the status stays."""
    summary["recovered"] = {
        each.name: recovery.describe(own)
        for each in listed(summary)
        if "recovered" in (own := below(histograms, f"gen/{each.key}/"))
    }
    found = summary["diagnostics"]
    found["warnings"] = [*found["warnings"], *recovery.guess_warnings(summary)]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(summary: Summary) -> str:
    """Strict JSON: a figure that does not exist is null."""
    return json.dumps(_plain(summary), indent=1, allow_nan=False) + "\n"
