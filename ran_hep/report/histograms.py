"""Every histogram that is drawn, under its path in `histograms.root`."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import hist
import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import Card, Observable
from ran_hep.events.samples import Samples
from ran_hep.problem.result import Result
from ran_hep.report import binning, covariances, weighted
from ran_hep.report.binning import Axis, Histogram, Histograms, bin_numbers
from ran_hep.report.covariances import Rows, Sums, Tally
from ran_hep.report.quantities import Normalisation, Quantity, Summary, describe
from ran_hep.report.spectra import MAX_CELLS, shares_of
from ran_hep.report.weighted import Chunk, Part, Sample
from ran_hep.store.stored import HISTOGRAMS, Stored
from ran_hep.store.trees import root_file, safe_names

_Entries = Iterator[tuple[str, Histogram]]
_HISTORY_POINTS = 200
_MOST_COVARIANCES = 10**8  # elements of the joint matrices of all sources, at 16 bytes each


def _holding(axes: list[Axis], values: Array, variances: Array | None = None) -> Histogram:
    """A histogram with this content, which has flow bins or not."""
    made = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = made.view(flow=values.shape != made.shape)
    view.value, view.variance = values, np.zeros_like(values) if variances is None else variances
    return made


def _summed(cells: Array, count: int, *weights: Array) -> Array:
    """The sum of each kind of weights in each cell. Cell -1 is left out."""
    shifted = cells + 1
    return np.array([np.bincount(shifted, each, count + 1)[1:] for each in weights])


def _filled(on: Axis, chunks: Iterable[Chunk]) -> Histogram:
    sums = np.zeros((2, on.extent))
    for values, weights in chunks:
        sums += _summed(bin_numbers(on, values), on.extent, weights, weights**2)
    return _holding([on], *sums)


def _matrix(on: Axis, values: Array) -> Histogram:
    return _holding([binning.axis(on.edges, name, on.label) for name in "xy"], values)


def _fraction(on: Axis, sums: Array) -> Histogram:
    """The ratio of two sums over the same events. Its variance is binomial if a part is the whole or 0."""
    part, whole, part_squared, product, whole_squared = sums[:, 1:-1]
    total = np.where(whole > 0, whole, np.inf)
    share = part / total
    residuals = part_squared - 2 * share * product + share**2 * whole_squared
    return _holding([on], share, residuals.clip(min=0) / total**2)


class Binned:
    """A run's samples on the axes of its report. One pass over the varied factors serves every figure.

    That pass sums the bins of each particle-level quantity, then the events without and with each optional
    one, and last all events.
    """

    def __init__(self, card: Card, samples: Samples, result: Result) -> None:
        self.card, self.samples, self.result = card, samples, result
        self.shown, self.quantities = weighted.compared(samples, result), describe(card)
        self.axes = {
            (each.name, level): self._axis(each, level) for each in self.quantities for level in each.levels
        }
        self._gen = {each.name: samples.gen[each.name] for each in self.quantities if "gen" in each.levels}
        self._optional = [name for name in self._gen if card.quantities[name].optional]
        self._gen_axes = [self.axes[name, "gen"] for name in self._gen]
        self.inner = dict(zip(self._gen, binning.inner_bins(self._gen_axes), strict=True))
        self._first_count = sum(on.extent for on in self._gen_axes)
        self.tally = Tally(result, self.summing)

    def _axis(self, quantity: Quantity, level: str) -> Axis:
        given: Observable = self.card.quantities[quantity.name]
        edges = given.fixed_edges
        if edges is None:
            keys = ("generation", "unfolded") if level == "gen" else ("data", "simulation")
            parts = [self.shown[key].drawn(quantity.name) for key in keys]
            values = np.concatenate([values for values, _ in parts])
            shares = np.concatenate([np.abs(w) / (np.abs(w).sum() or 1) for _, w in parts])
            count = int(given.bins[0]) if given.bins else None
            edges = binning.automatic_edges(values, shares, count, self.samples.problem.size)
        return binning.axis(edges, level, quantity.title)

    def summing(self, rows: Rows) -> sparse.csc_array:
        """The matrix of all those sums, for some events."""
        bins = binning.end_to_end(self._gen_axes, [each[rows] for each in self._gen.values()])
        first, last = self._first_count, self._first_count + 2 * len(self._optional)
        counts = [first + 2 * k + np.isfinite(self._gen[name][rows]) for k, name in enumerate(self._optional)]
        bins = np.column_stack([bins, *counts, np.full(len(bins), last)])
        return covariances.summing(self.result, bins, last + 1, rows)

    @cached_property
    def sums(self) -> Sums:
        """All those sums."""
        return self.tally.sums()

    def counts(self, name: str) -> Sums | None:
        """The events without an optional quantity and those with it, if the particle level has it."""
        if name not in self._optional:
            return None
        return self.sums.part(self._first_count + 2 * self._optional.index(name) + np.arange(2))

    def total(self) -> Sums:
        """The sum of all selected events."""
        return self.sums.part(np.array([len(self.sums.nominal) - 1]))


class _Maker:
    def __init__(self, binned: Binned, summary: Summary) -> None:
        self.binned, self.summary, self.axes = binned, summary, binned.axes
        self.card, self.samples, self.result = binned.card, binned.samples, binned.result
        shown, backgrounds = binned.shown, self.samples.backgrounds
        self.particle = {key: shown[key] for key in ("generation", "unfolded", "truth") if key in shown}
        self.detector = {key: shown[key] for key in ("data", "simulation", "reweighted")}
        keys = safe_names(backgrounds)
        self.detector |= {f"background_{keys[k]}": Sample.listed(each) for k, each in backgrounds.items()}

    def paired(self, quantity: Quantity) -> _Entries:
        """The efficiency, the purity and the response, which need both levels of each event."""
        problem, name = self.samples.problem, quantity.name
        axes = {level: self.axes[name, level] for level in quantity.levels}
        columns = {at: (self.samples.gen if at == "gen" else self.samples.reco[0])[name] for at in axes}
        sums = {level: np.zeros((5, on.extent)) for level, on in axes.items()}
        shape = tuple(on.extent for on in axes.values())
        response = np.zeros((2, int(np.prod(shape))))
        for rows in weighted.chunks(len(problem.weights)):
            factors, passes = self.result.weights[rows], problem.gen_pass[rows]
            seen = np.where(problem.reco.passes[rows], problem.reco.weights[rows], 0.0) * factors
            both, bins = seen * passes, {at: bin_numbers(on, columns[at][rows]) for at, on in axes.items()}
            for level, on in axes.items():
                whole = self.result.own_weights[rows] * factors * passes if level == "gen" else seen
                sums[level] += _summed(bins[level], on.extent, both, whole, both**2, both * whole, whole**2)
            if len(axes) == 2:
                gen, reco = bins.values()
                cells = np.where((gen >= 0) & (reco >= 0), gen * shape[1] + reco, -1)
                response += _summed(cells, response.shape[1], both, both**2)
        for level, on in axes.items():
            kind = "efficiency" if level == "gen" else "purity"
            yield f"{level}/{quantity.key}/{kind}", _fraction(on, sums[level])
        if len(axes) == 2:
            yield f"response/{quantity.key}", _holding(list(axes.values()), *response.reshape(2, *shape))

    def gen(self, quantity: Quantity) -> _Entries:
        name = quantity.name
        on = self.axes[name, "gen"]
        made = {key: _filled(on, each.of(name)) for key, each in self.particle.items() if name in each}
        sources = dict(self.binned.sums.part(self.binned.inner[name]).each_source())
        yield from made.items()
        yield from ((f"covariance_{source}", _matrix(on, each)) for source, each in sources.items())
        if self.card.luminosity and self.card.normalise == "data":
            norm = Normalisation.of(self.summary, quantity)
            for key, each in made.items():
                scale = norm.factors[key] / on.widths
                variances = np.diag(sources[covariances.TOTAL]) if key == "unfolded" else each.variances()
                density = _holding([on], each.values() * scale, variances * scale**2)
                density.name = f"d#sigma/d{name} [{norm.unit}]"
                yield f"xsec/{key}", density
            scale = norm.factors["unfolded"] / on.widths
            for source, covariance in sources.items():
                yield f"xsec/covariance_{source}", _matrix(on, covariance * np.outer(scale, scale))

    def reco(self, quantity: Quantity) -> _Entries:
        on = self.axes[quantity.name, "reco"]
        yield from ((key, _filled(on, each.of(quantity.name))) for key, each in self.detector.items())

    def recovered(self, quantities: list[Quantity]) -> _Entries:
        """All histograms' shares, in one pass over the events. An empty bin gets 0, and not NaN."""
        if self.result.sensitivity is None:
            return
        inner = [self.binned.inner[each.name] for each in quantities]
        bins, events = np.concatenate(inner), len(self.result.weights)
        shares = shares_of(self.result.sensitivity, lambda rows: self.binned.summing(rows)[bins], events)
        ends = np.cumsum([len(each) for each in inner])
        for each, own in zip(quantities, np.split(np.nan_to_num(shares), ends[:-1]), strict=True):
            yield f"gen/{each.key}/recovered", _holding([self.axes[each.name, "gen"]], own)

    def factors(self) -> Histogram:
        factors = self.result.weights
        sample = Sample([Part({"x": factors}, np.broadcast_to(1.0, len(factors)), self.result.selected)])
        low, high = sample.ends("x")
        edges = np.geomspace(max(low, 1e-4 * np.median(sample.drawn("x")[0])) / 1.05, high * 1.05, 61)
        return _filled(binning.axis(edges, label="ran_weight"), sample.of("x"))

    def all(self) -> _Entries:
        quantities = self.binned.quantities
        for each in quantities:
            for level in each.levels:
                entries = self.gen(each) if level == "gen" else self.reco(each)
                yield from ((f"{level}/{each.key}/{key}", made) for key, made in entries)
            yield from self.paired(each)
        yield from self.recovered([each for each in quantities if "gen" in each.levels])
        bins = np.concatenate([self.binned.inner[each.name] for each in in_joint_covariance(quantities)])
        if (size := len(bins)) <= MAX_CELLS:
            on = binning.axis(np.arange(size + 1), label="Bins of all observables")
            too_many = len(covariances.paired(self.result.variations)) * size**2 > _MOST_COVARIANCES
            for source, covariance in self.binned.sums.part(bins).each_source():
                if source == covariances.TOTAL or not too_many:
                    yield f"covariance/{source}", _matrix(on, covariance)
        yield "weights/factors", self.factors()
        for name, series in self.result.history.items():
            blocks = np.array_split(series, min(len(series), _HISTORY_POINTS))
            on = binning.axis(np.cumsum([0, *map(len, blocks)]) + 0.5, label="Cycle")
            means, variances = np.transpose([(block.mean(), block.var() / len(block)) for block in blocks])
            yield f"training/{name}", _holding([on], means, variances)


def in_joint_covariance(quantities: list[Quantity]) -> list[Quantity]:
    """The quantities whose bins, in this order, make up the matrices under `covariance/`."""
    return [each for each in quantities if each.role == "observables" and "gen" in each.levels]


def make_histograms(binned: Binned, summary: Summary) -> Histograms:
    """Sums of weights as ROOT would fill them; only those under `xsec/` are scaled."""
    return dict(_Maker(binned, summary).all())


def write_histograms(path: Path, histograms: Mapping[str, Histogram]) -> None:
    """Write `histograms.root`."""
    with root_file(path) as file:
        file.update(histograms)


def read_histograms(stored: Stored) -> Histograms:
    """Read `histograms.root`."""
    with stored.opened(HISTOGRAMS) as file:
        return {key: each.to_hist() for key, each in file.items(cycle=False, filter_classname="TH*")}


def below(histograms: Mapping[str, Histogram], prefix: str) -> Histograms:
    """The histograms whose path starts with `prefix`, without those in deeper folders."""
    inside = {key.removeprefix(prefix): each for key, each in histograms.items() if key.startswith(prefix)}
    return {key: each for key, each in inside.items() if "/" not in key}
