"""Every histogram that is drawn, under its path in `histograms.root`."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import permutations
from pathlib import Path
from typing import Any

import hist
import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import Card, Observable
from ran_hep.card.pairs import Pair
from ran_hep.events.samples import Samples
from ran_hep.large.chunks import chunks
from ran_hep.problem.result import Result
from ran_hep.report import binning, covariances, weighted
from ran_hep.report.binning import Axis, Histogram, Histograms, bin_numbers
from ran_hep.report.covariances import Rows, Sums, Tally
from ran_hep.report.quantities import Normalisation, Quantity, Summary, describe, listed
from ran_hep.report.spectra import MAX_CELLS, shares_of
from ran_hep.report.weighted import Chunk, Part, Sample
from ran_hep.store.names import safe_names
from ran_hep.store.stored import HISTOGRAMS, Stored
from ran_hep.store.trees import root_file

_Entries = Iterator[tuple[str, Histogram]]
_HISTORY_POINTS = 200
_PAIR_BINS = 6, 4  # along x and y, unless the card gives edges
_MOST_COVARIANCES = 10**8  # elements of the joint matrices of all sources, at 16 bytes each


def holding(axes: list[Axis], values: Array, variances: Array | None = None) -> Histogram:
    """A histogram with this content, which has flow bins or not."""
    made = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = made.view(flow=values.shape != made.shape)
    view.value = values
    view.variance = np.zeros_like(values) if variances is None else variances
    return made


def _summed(cells: Array, count: int, *weights: Array) -> Array:
    """The sum of each kind of weights in each cell. Cell -1 is left out."""
    shifted = cells + 1
    return np.array([np.bincount(shifted, each, count + 1)[1:] for each in weights])


def filled(on: Axis, chunks: Iterable[Chunk]) -> Histogram:
    """A histogram of weighted values, with the sums of squared weights as its variances."""
    sums = np.zeros((2, on.extent))
    for values, weights in chunks:
        sums += _summed(bin_numbers(on, values), on.extent, weights, weights**2)
    return holding([on], *sums)


def filled_pair(axes: list[Axis], sample: Sample, names: tuple[str, str]) -> Histogram:
    """The same with two axes, for two of a sample's quantities."""
    sums = np.zeros((2, axes[0].extent * axes[1].extent))
    for columns, weights in sample.together(*names):
        sums += _summed(binning.cell_numbers(axes, columns), sums.shape[1], weights, weights**2)
    return holding(axes, *sums.reshape(2, axes[0].extent, -1))


def _matrix(on: Axis, values: Array) -> Histogram:
    return holding([binning.axis(on.edges, name, on.label) for name in "xy"], values)


def _fraction(on: Axis, sums: Array) -> Histogram:
    """The ratio of two sums over the same events. Its variance is binomial if a part is the whole or 0."""
    part, whole, part_squared, product, whole_squared = sums[:, 1:-1]
    total = np.where(whole > 0, whole, np.inf)
    share = part / total
    residuals = part_squared - 2 * share * product + share**2 * whole_squared
    return holding([on], share, residuals.clip(min=0) / total**2)


class Binned:
    """A run's samples on the axes of its report. One pass over the varied factors serves every figure.

    That pass sums the bins of each particle-level quantity, the cells of each pair, then the events without
    and with each optional quantity, and last all events.
    """

    def __init__(self, card: Card, samples: Samples, result: Result) -> None:
        self.card, self.samples, self.result = card, samples, result
        self.shown = weighted.compared(samples, result)
        self.quantities = describe(card)
        self.axes = {
            (each.name, level): self._axis(each, level) for each in self.quantities for level in each.levels
        }
        self._gen = {each.name: samples.gen[each.name] for each in self.quantities if "gen" in each.levels}
        self._optional = [name for name in self._gen if card.quantities[name].optional]
        self._gen_axes = [self.axes[name, "gen"] for name in self._gen]
        self.inner = dict(zip(self._gen, binning.inner_bins(self._gen_axes), strict=True))
        self._first_count = sum(on.extent for on in self._gen_axes)
        self.pairs: dict[tuple[str, str], tuple[list[Axis], int]] = {}  # their axes and their first cell
        for pair, axes in self._pairs():
            self.pairs[pair] = axes, self._first_count
            self._first_count += axes[0].extent * axes[1].extent
        self.tally = Tally(result, self.summing)

    def _pairs(self) -> Iterator[tuple[tuple[str, str], list[Axis]]]:
        """The card's pairs, or else its first two observables."""
        first = [each.name for each in in_joint_covariance(self.quantities)[:2]]
        default = [Pair(x=first[0], y=first[1])] if len(first) == 2 else []
        for pair in default if self.card.pairs is None else self.card.pairs:
            names = (pair.x, pair.y)
            axes = []
            for name, given, most, at in zip(
                names, (pair.x_edges, pair.y_edges), _PAIR_BINS, "xy", strict=True
            ):
                own = self.axes[name, "gen"]
                contents = filled(own, [self.shown["unfolded"].drawn(name)]).values()
                edges = np.array(given) if given else binning.merged_edges(own.edges, contents, most)
                axes.append(binning.axis(edges, at, own.label))
            yield names, axes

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
        first = self._first_count
        last = self._first_count + 2 * len(self._optional)
        counts = [first + 2 * k + np.isfinite(self._gen[name][rows]) for k, name in enumerate(self._optional)]
        for names, (axes, start) in self.pairs.items():
            cells = binning.cell_numbers(axes, [self._gen[name][rows] for name in names])
            counts.append(np.where(cells >= 0, start + cells, -1))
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

    def of_observables(self) -> Sums:
        """The bins of the particle-level observables end to end, and then all selected events."""
        inner = [self.inner[each.name] for each in in_joint_covariance(self.quantities)]
        return self.sums.part(np.concatenate([*inner, [len(self.sums.nominal) - 1]]))

    def total(self) -> Sums:
        """The sum of all selected events."""
        return self.sums.part(np.array([len(self.sums.nominal) - 1]))


class _Maker:
    def __init__(self, binned: Binned, summary: Summary) -> None:
        self.binned = binned
        self.summary = summary
        self.axes = binned.axes
        self.card, self.samples, self.result = binned.card, binned.samples, binned.result
        shown = binned.shown
        backgrounds = self.samples.backgrounds
        self.particle = {key: shown[key] for key in ("generation", "unfolded", "truth") if key in shown}
        self.detector = {key: shown[key] for key in ("data", "simulation", "reweighted")}
        keys = safe_names(backgrounds)
        self.detector |= {f"background_{keys[k]}": Sample.listed(each) for k, each in backgrounds.items()}

    def paired(self, quantity: Quantity) -> _Entries:
        """The efficiency, the purity and the response, which need both levels of each event."""
        problem = self.samples.problem
        name = quantity.name
        axes = {level: self.axes[name, level] for level in quantity.levels}
        columns = {at: (self.samples.gen if at == "gen" else self.samples.reco[0])[name] for at in axes}
        sums = {level: np.zeros((5, on.extent)) for level, on in axes.items()}
        shape = tuple(on.extent for on in axes.values())
        response = np.zeros((2, int(np.prod(shape))))
        for rows in chunks(len(problem.weights)):
            factors = self.result.weights[rows]
            passes = problem.gen_pass[rows]
            seen = np.where(problem.reco.passes[rows], problem.reco.weights[rows], 0.0) * factors
            both = seen * passes
            bins = {at: bin_numbers(on, columns[at][rows]) for at, on in axes.items()}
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
            yield f"response/{quantity.key}", holding(list(axes.values()), *response.reshape(2, *shape))

    def gen(self, quantity: Quantity) -> _Entries:
        name = quantity.name
        on = self.axes[name, "gen"]
        made = {key: filled(on, each.of(name)) for key, each in self.particle.items() if name in each}
        sources = dict(self.binned.sums.part(self.binned.inner[name]).each_source())
        yield from made.items()
        yield from ((f"covariance_{source}", _matrix(on, each)) for source, each in sources.items())
        if self.card.luminosity and self.card.normalise == "data":
            norm = Normalisation.of(self.summary, quantity)
            for key, each in made.items():
                scale = norm.factors[key] / on.widths
                variances = np.diag(sources[covariances.TOTAL]) if key == "unfolded" else each.variances()
                density = holding([on], each.values() * scale, variances * scale**2)
                density.name = f"d#sigma/d{name} [{norm.unit}]"
                yield f"xsec/{key}", density
            scale = norm.factors["unfolded"] / on.widths
            for source, covariance in sources.items():
                yield f"xsec/covariance_{source}", _matrix(on, covariance * np.outer(scale, scale))

    def pair(self, names: tuple[str, str]) -> _Entries:
        """A two-dimensional spectrum. The covariances' rows follow `values().ravel()`."""
        axes, start = self.binned.pairs[names]
        cells = np.arange(axes[0].extent * axes[1].extent).reshape(axes[0].extent, -1)
        for key, sample in self.particle.items():
            if key != "unfolded" and all(name in sample for name in names):
                yield key, filled_pair(axes, sample, names)
        own = self.binned.sums.part(start + cells.ravel())
        inner = cells[1:-1, 1:-1].ravel()
        on = binning.axis(np.arange(len(inner) + 1), label="Cell")
        too_many = len(self.binned.pairs) * len(own.varied) * len(inner) ** 2 > _MOST_COVARIANCES
        for source, covariance in own.each_source():
            if source == covariances.TOTAL:
                errors = np.diag(covariance).reshape(cells.shape)
                yield "unfolded", holding(axes, own.nominal.reshape(cells.shape), errors)
            if source in {covariances.TOTAL, *covariances.REPLICATED} or not too_many:
                yield f"covariance_{source}", _matrix(on, covariance[np.ix_(inner, inner)])

    def reco(self, quantity: Quantity) -> _Entries:
        on = self.axes[quantity.name, "reco"]
        yield from ((key, filled(on, each.of(quantity.name))) for key, each in self.detector.items())

    def recovered(self, quantities: list[Quantity]) -> _Entries:
        """All histograms' shares, in one pass over the events. An empty bin gets 0, and not NaN."""
        if self.result.sensitivity is None:
            return
        inner = [self.binned.inner[each.name] for each in quantities]
        bins = np.concatenate(inner)
        events = len(self.result.weights)
        shares = shares_of(self.result.sensitivity, lambda rows: self.binned.summing(rows)[bins], events)
        ends = np.cumsum([len(each) for each in inner])
        for each, own in zip(quantities, np.split(np.nan_to_num(shares), ends[:-1]), strict=True):
            yield f"gen/{each.key}/recovered", holding([self.axes[each.name, "gen"]], own)

    def factors(self) -> Histogram:
        factors = self.result.weights
        sample = Sample([Part({"x": factors}, np.broadcast_to(1.0, len(factors)), self.result.selected)])
        low, high = sample.ends("x")
        edges = np.geomspace(max(low, 1e-4 * np.median(sample.drawn("x")[0])) / 1.05, high * 1.05, 61)
        return filled(binning.axis(edges, label="ran_weight"), sample.of("x"))

    def all(self) -> _Entries:
        quantities = self.binned.quantities
        for each in quantities:
            for level in each.levels:
                entries = self.gen(each) if level == "gen" else self.reco(each)
                yield from ((f"{level}/{each.key}/{key}", made) for key, made in entries)
            yield from self.paired(each)
        keys = {each.name: each.key for each in quantities}
        for x, y in self.binned.pairs:
            yield from ((f"pairs/{keys[x]}/{keys[y]}/{key}", made) for key, made in self.pair((x, y)))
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
            yield f"training/{name}", holding([on], means, variances)


def in_joint_covariance(quantities: list[Quantity]) -> list[Quantity]:
    """The quantities whose bins, in this order, make up the matrices under `covariance/`."""
    return [each for each in quantities if each.role == "observables" and "gen" in each.levels]


def stored_pairs(summary: Summary, histograms: Histograms) -> dict[str, tuple[Quantity, Quantity]]:
    """The two quantities of each two-dimensional spectrum, by its folder."""
    every = {f"pairs/{x.key}/{y.key}": (x, y) for x, y in permutations(listed(summary), 2)}
    return {folder: pair for folder, pair in every.items() if f"{folder}/unfolded" in histograms}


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
        found = {}
        for key, each in file.items(cycle=False, filter_classname="TH*"):
            found[key] = each.to_hist()
            found[key].name = each.title or None  # which is written as the title
        return found


def below(histograms: Mapping[str, Histogram], prefix: str) -> Histograms:
    """The histograms whose path starts with `prefix`, without those in deeper folders."""
    inside = {key.removeprefix(prefix): each for key, each in histograms.items() if key.startswith(prefix)}
    return {key: each for key, each in inside.items() if "/" not in key}
