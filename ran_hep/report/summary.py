"""Computes the figures of a run's `Summary`."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version

import numpy as np

from ran_hep.card.model import PB_TIMES_INVERSE_FB
from ran_hep.problem.problem import Problem
from ran_hep.problem.uncertainty import CLOSURE, TOTAL
from ran_hep.read.files import InputFile
from ran_hep.report import metrics, presence, recovery, unreached
from ran_hep.report.binning import Histograms
from ran_hep.report.covariances import EventSums
from ran_hep.report.histograms import BinnedRun, below
from ran_hep.report.weighted import SamplePart, WeightedSample, at_particle_level, fitted_backgrounds
from ran_hep.store.stored import FORMAT_VERSION
from ran_hep.store.summary import (
    BySource,
    Diagnostics,
    Distance,
    Distances,
    Fiducial,
    FittedNuisance,
    Summary,
    Yields,
)

_PACKAGES = ("ran-hep", "numpy", "torch", "uproot", "awkward", "vector", "fastjet", "hist", "mplhep")


def _distances(samples: Sequence[WeightedSample], reference: WeightedSample, name: str) -> list[float]:
    """Each sample's scaled W1 from the reference."""
    other = reference.drawn(name)
    if not len(other[0]):
        return [math.nan] * len(samples)
    bins = metrics.FineBins(np.concatenate([other[0], samples[0].drawn(name)[0]]))
    areas = bins.areas(reference.of(name))
    unit = metrics.spread(reference.of(name), other[0][0])
    return [float(np.abs(bins.areas(each.of(name)) - areas).sum()) / unit for each in samples]


def _against_truth(binned: BinnedRun, name: str, own: Histograms) -> dict[str, float]:
    """A quantity's χ² against truth, with truth's statistical errors, and its VLC divergence."""
    shown = binned.shown
    shape = binned.card.normalise == "shape"
    scale = shown["unfolded"].total / shown["truth"].total if shape else 1.0
    covariance = own["covariance_total"].values() + np.diag(own["truth"].variances()) * scale**2
    chi2, ndf = metrics.chi2(own["unfolded"].values() - own["truth"].values() * scale, covariance)
    found = {"chi2": chi2, "ndf": max(ndf - (shape and not binned.card.quantities[name].optional), 0)}
    if all(own[key].values(flow=True).sum() > 0 for key in ("unfolded", "truth")):
        ends = shown["truth"].ends(name)
        before, after, truth = (metrics.vlc_shares(x.of(name), ends) for x in binned.at_gen(name).values())
        found["vlc_before"], _ = metrics.vlc(before, truth)
        found["vlc_after"], found["vlc_floor"] = metrics.vlc(after, truth)
    return found


def _comparison(binned: BinnedRun, at_gen: Mapping[str, Histograms], *keys: str) -> Distances:
    """The distances of the samples before and after reweighting from a reference; `keys` name the three."""
    *samples, reference = (binned.shown[key] for key in keys)
    rows = {}
    for name in reference.parts[0].columns:
        before, after = _distances(samples, reference, name)
        more = _against_truth(binned, name, at_gen[name]) if keys[-1] == "truth" else {}
        rows[name] = Distance.model_validate({"w1_before": before, "w1_after": after} | more)
    scores = np.mean([(x.w1_before, x.w1_after) for k, x in rows.items() if k in binned.card.observables], 0)
    return Distances(score_before=scores[0], score_after=scores[1], quantities=rows)


def _closure(binned: BinnedRun) -> dict[str, dict[str, float]]:
    """For each closure test and observable, the W1 between the result and the result plus the test's bias."""
    tests = binned.result.closure_tests
    samples = binned.samples
    if not tests:
        return {}
    shifted = [
        at_particle_level(samples, each) for each in np.asarray(binned.result.variations[CLOSURE.name]).T
    ]
    names = [name for name in binned.card.observables if name in samples.gen]
    found = {name: _distances(shifted, binned.shown["unfolded"], name) for name in names}
    return {test: {name: found[name][number] for name in names} for number, test in enumerate(tests)}


def _of_the_yield(problem: Problem, total: EventSums, errors: BySource) -> BySource:
    """The yield's errors, from those of the sum of weights.

    A varied luminosity divides the factors by its `data_scale`, as the cross-section needs. That is undone
    here: the yield depends on the luminosity only through the backgrounds.
    """
    own = {source: error for source, error in errors.items() if source != TOTAL}
    for name, varied in problem.variations.items():
        if varied.data_scale != 1:
            own[name] = abs(varied.data_scale * total.varied[name].item() - total.nominal.item())
    return own | {TOTAL: math.hypot(*own.values())}


def _fiducial(binned: BinnedRun) -> Fiducial:
    problem = binned.samples.problem
    events = binned.result.fiducial_yield
    seen, both = (
        WeightedSample([SamplePart({}, problem.reco.weights, passes, binned.result.weights)]).total
        for passes in (problem.reco.passes, problem.reco.passes & problem.gen_pass)
    )
    found: dict[str, float | BySource] = {"efficiency": both / events, "purity": both / seen}
    if binned.card.normalise == "data":
        total = binned.sums.part(binned.cells.inner(()))
        errors = total.errors()
        found |= {"yield": events, "yield_errors": _of_the_yield(problem, total, errors)}
        if binned.card.luminosity:
            per_pb = PB_TIMES_INVERSE_FB * binned.card.luminosity
            found["cross_section_pb"] = events / per_pb
            found["cross_section_errors_pb"] = {source: error / per_pb for source, error in errors.items()}
    return Fiducial.model_validate(found)


def _relative_errors(own: Histograms) -> BySource:
    """A spectrum's relative error by source: the median over the bins that hold anything."""
    content = own["unfolded"].values()
    held = content > 0
    covariances = below(own, "covariance_") if held.any() else {}
    return {k: np.median(np.diag(x.values())[held] ** 0.5 / content[held]) for k, x in covariances.items()}


def summarise(
    binned: BinnedRun, histograms: Histograms, inputs: Mapping[str, Sequence[InputFile]]
) -> Summary:
    """The summary of a run, as yet without predictions. Its warnings are the verdict's."""
    result = binned.result
    shown = binned.shown
    problem = binned.samples.problem
    at_gen = {each.name: below(histograms, f"gen/{each.key}/") for each in binned.quantities}
    distances = {"detector": _comparison(binned, at_gen, "simulation", "reweighted", "target")}
    if "truth" in shown:
        distances["particle"] = _comparison(binned, at_gen, "generation", "unfolded", "truth")
    backgrounds = {name: each.total for name, each in fitted_backgrounds(binned.samples, result).items()}
    optional = [each.name for each in binned.quantities if each.optional]
    bare = result.weights[problem.active & ~problem.has_gen]
    return Summary(
        format_version=FORMAT_VERSION,
        method=result.method,
        seed=binned.card.seed,
        diagnostics=Diagnostics(**asdict(result.verdict), ridge=result.ridge),
        cut_flow=binned.samples.cut_flow,
        metrics=distances,
        yields=Yields(
            **{k: each.total for k, each in shown.items() if k != "target"}, backgrounds=backgrounds
        ),
        fiducial=_fiducial(binned),
        nuisances={k: FittedNuisance(**asdict(each), pull=each.pull) for k, each in result.nuisances.items()},
        presence={name: presence.rates(shown, name, binned.counts(name)) for name in optional},
        hidden=dict(result.hidden),
        closure=_closure(binned),
        branches={name: list(each.shape[1:]) for name, each in result.variations.items()},
        combine=dict(result.combine),
        sources=dict(result.sources),
        featureless_factor=bare[0] if len(bare) else result.fiducial_yield / shown["generation"].total,
        quantities=binned.quantities,
        inputs={place: list(files) for place, files in inputs.items()},
        versions={"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        card=binned.card,
        relative_errors={k: errors for k in binned.observables if (errors := _relative_errors(at_gen[k]))},
        recovered={name: recovery.describe(own) for name, own in at_gen.items() if "recovered" in own},
        representable={
            name: unreached.judged(result.span, on, binned.samples.gen[name])
            for (name, level), on in binned.axes.items()
            if level == "gen" and result.span
        },
    )
