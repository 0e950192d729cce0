"""The content of `summary.json`. `docs/outputs.md` describes each key."""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from ran_hep.card.model import PB_TIMES_INVERSE_FB
from ran_hep.large.chunks import chunks
from ran_hep.problem.problem import Problem
from ran_hep.read.files import InputFile
from ran_hep.report import covariances, metrics, presence, recovery
from ran_hep.report.binning import Histograms
from ran_hep.report.covariances import Sums
from ran_hep.report.histograms import Binned, below, in_joint_covariance
from ran_hep.report.quantities import Summary, listed
from ran_hep.report.weighted import Sample, at_particle_level
from ran_hep.store.stored import FORMAT_VERSION

_PACKAGES = ("ran-hep", "numpy", "torch", "uproot", "awkward", "vector", "fastjet", "hist", "mplhep")


def _distances(samples: Sequence[Sample], reference: Sample, name: str) -> list[float]:
    """Each sample's scaled W1 from the reference."""
    other = reference.drawn(name)
    if not len(other[0]):
        return [math.nan] * len(samples)
    if not any(each.large for each in [reference, *samples]):
        values, weightings = zip(*(each.drawn(name) for each in samples), strict=True)
        usable = [min(each.sum(), other[1].sum()) > 0 for each in weightings]
        if all(usable) and all(np.array_equal(each, values[0]) for each in values[1:]):
            return metrics.scaled_w1_of_each(values[0], weightings, *other)
        return [
            metrics.scaled_w1(own, weights, *other) if has_weight else math.nan
            for own, weights, has_weight in zip(values, weightings, usable, strict=True)
        ]
    bins = metrics.FineBins(np.concatenate([other[0], samples[0].drawn(name)[0]]))
    areas = bins.areas(reference.of(name))
    unit = metrics.spread(reference.of(name), other[0][0])
    return [float(np.abs(bins.areas(each.of(name)) - areas).sum()) / unit for each in samples]


def _comparison(binned: Binned, before: str, after: str, reference: str) -> dict[str, Any]:
    """W1 of every quantity, and its mean over the observables: the score."""
    samples = [binned.shown[before], binned.shown[after]]
    against = binned.shown[reference]
    rows = {
        name: dict(zip(("w1_before", "w1_after"), _distances(samples, against, name), strict=True))
        for name in against.parts[0].columns
    }
    scored = [row for name, row in rows.items() if name in binned.card.observables]
    scores = {f"score_{when}": np.mean([row[f"w1_{when}"] for row in scored]) for when in ("before", "after")}
    return scores | {"quantities": rows}


def _metrics(binned: Binned) -> dict[str, Any]:
    found = {"detector": _comparison(binned, "simulation", "reweighted", "target")}
    shown = binned.shown
    if "truth" in shown:
        found["particle"] = _comparison(binned, "generation", "unfolded", "truth")
        for name, row in found["particle"]["quantities"].items():
            if math.isfinite(row["w1_after"]):
                ends = shown["truth"].ends(name)
                before, after, truth = (
                    metrics.vlc_shares(shown[key].of(name), ends)
                    for key in ("generation", "unfolded", "truth")
                )
                row["vlc_before"], _ = metrics.vlc_between(before, truth)
                row["vlc_after"], row["vlc_floor"] = metrics.vlc_between(after, truth)
    return found


def _closure(binned: Binned) -> dict[str, dict[str, float]]:
    tests, samples = binned.result.closure_tests, binned.samples
    if not tests:
        return {}
    shifted = [at_particle_level(samples, each) for each in np.asarray(binned.result.variations["closure"]).T]
    names = [name for name in binned.card.observables if name in samples.gen]
    found = {name: _distances(shifted, binned.shown["unfolded"], name) for name in names}
    return {test: {name: found[name][number] for name in names} for number, test in enumerate(tests)}


def _of_the_yield(problem: Problem, total: Sums, errors: Mapping[str, float]) -> dict[str, float]:
    """The cross-section's errors, less the division by the luminosity: a yield feels only its backgrounds."""
    own = {source: error for source, error in errors.items() if source != covariances.TOTAL}
    for source, names in covariances.paired(problem.variations).items():
        scales = np.array([problem.variations[name].data_scale for name in names])
        if (scales != 1).any():
            sums = [total.varied[name].item() for name in names]
            own[source] = math.sqrt(np.mean((scales * sums - total.nominal) ** 2))
    return own | {covariances.TOTAL: math.hypot(*own.values())}


def _fiducial(binned: Binned) -> dict[str, Any]:
    card, problem, result = binned.card, binned.samples.problem, binned.result
    seen, both = 0.0, 0.0
    for rows in chunks(len(result.weights)):
        weights = np.where(problem.reco.passes[rows], problem.reco.weights[rows], 0.0) * result.weights[rows]
        seen = seen + weights.sum()
        both = both + weights[problem.gen_pass[rows]].sum()
    found: dict[str, Any] = {"efficiency": both / result.fiducial_yield, "purity": both / seen}
    if card.normalise == "data":
        total = binned.total()
        errors = total.errors()
        found |= {"yield": result.fiducial_yield, "yield_errors": _of_the_yield(problem, total, errors)}
        if card.luminosity:
            events_a_pb = PB_TIMES_INVERSE_FB * card.luminosity
            found["cross_section_pb"] = result.fiducial_yield / events_a_pb
            found["cross_section_errors_pb"] = {
                source: error / events_a_pb for source, error in errors.items()
            }
    return found


def _yields(binned: Binned) -> dict[str, Any]:
    backgrounds = {name: each.weights.sum() for name, each in binned.samples.backgrounds.items()}
    named = {name: each.total for name, each in binned.shown.items() if name != "target"}
    return named | {"backgrounds": backgrounds}


def summarise(binned: Binned, inputs: Mapping[str, Sequence[InputFile]]) -> dict[str, Any]:
    """All of the summary but what needs the histograms: χ² against truth, and the recovered shares."""
    card, problem, result = binned.card, binned.samples.problem, binned.result
    optional = [each.name for each in binned.quantities if each.optional]
    bare = result.weights[problem.active & ~problem.has_gen]
    return {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "seed": card.seed,
        "diagnostics": asdict(result.verdict) | {"ridge": result.ridge},
        "cut_flow": binned.samples.cut_flow,
        "metrics": _metrics(binned),
        "yields": _yields(binned),
        "fiducial": _fiducial(binned),
        "nuisances": {name: asdict(each) | {"pull": each.pull} for name, each in result.nuisances.items()},
        "presence": {name: presence.rates(binned.shown, name, binned.counts(name)) for name in optional},
        "hidden": {name: asdict(each) for name, each in result.hidden.items()},
        "closure": _closure(binned),
        "branches": {name: list(each.shape[1:]) for name, each in result.variations.items()},
        "combine": dict(result.combine),
        "featureless_factor": bare[0]
        if len(bare)
        else result.fiducial_yield / binned.shown["generation"].total,
        "quantities": [asdict(each) for each in binned.quantities],
        "inputs": {place: [asdict(file) for file in files] for place, files in inputs.items()},
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "card": card.model_dump(mode="json"),
    }


def add_chi2(summary: Summary, histograms: Histograms) -> None:
    """Add χ² against truth, from the total covariance and truth's own statistical errors."""
    rows = summary["metrics"].get("particle", {}).get("quantities", {})
    shape = summary["card"]["normalise"] == "shape"
    yields = summary["yields"]
    for quantity in listed(summary):
        if quantity.name in rows:
            own = below(histograms, f"gen/{quantity.key}/")
            truth = own["truth"]
            scale = yields["unfolded"] / yields["truth"] if shape else 1.0
            covariance = own["covariance_total"].values() + np.diag(truth.variances()) * scale**2
            chi2, ndf = metrics.chi2(own["unfolded"].values() - truth.values() * scale, covariance)
            rows[quantity.name] |= {"chi2": chi2, "ndf": max(ndf - (shape and not quantity.optional), 0)}


def add_relative_errors(summary: dict[str, Any], histograms: Histograms) -> None:
    """Add each observable's relative error by source: the median over the bins that hold anything."""
    summary["relative_errors"] = {}
    for quantity in in_joint_covariance(listed(summary)):
        own = below(histograms, f"gen/{quantity.key}/")
        content = own["unfolded"].values()
        if (held := content > 0).any():
            summary["relative_errors"][quantity.name] = {
                key.removeprefix("covariance_"): np.median(
                    np.diag(each.values())[held] ** 0.5 / content[held]
                )
                for key, each in own.items()
                if key.startswith("covariance_")
            }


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
