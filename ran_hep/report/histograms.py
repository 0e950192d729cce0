"""Every histogram that is drawn, under its path in `histograms.root`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import hist
import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import Card, Observable
from ran_hep.events.samples import Listed, Samples
from ran_hep.problem.result import Result
from ran_hep.report import binning, covariances
from ran_hep.report.binning import Axis, Histogram, bin_numbers
from ran_hep.report.quantities import Normalisation, Quantity, Summary, listed
from ran_hep.report.spectra import MAX_CELLS
from ran_hep.store.stored import HISTOGRAMS, Stored
from ran_hep.store.trees import root_file, safe_names

Histograms = dict[str, Histogram]
_Entries = Iterator[tuple[str, Histogram]]
_HISTORY_POINTS = 200
_MOST_COVARIANCES = 10**8  # elements of the joint matrices of all sources, at 16 bytes each


def _holding(axes: list[Axis], values: Array, variances: Array | None = None) -> Histogram:
    """A histogram with this content, which has flow bins or not."""
    made = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = made.view(flow=values.shape != made.shape)
    view.value, view.variance = values, np.zeros_like(values) if variances is None else variances
    return made


def _filled(axes: list[Axis], columns: list[Array], weights: Array) -> Histogram:
    numbers = np.array([bin_numbers(on, values) for on, values in zip(axes, columns, strict=True)])
    known, shape = (numbers >= 0).all(0), tuple(on.extent for on in axes)
    cells = np.ravel_multi_index(tuple(numbers[:, known]), shape)
    sums = (np.bincount(cells, weights[known] ** k, int(np.prod(shape))).reshape(shape) for k in (1, 2))
    return _holding(axes, *sums)


def _matrix(on: Axis, values: Array) -> Histogram:
    return _holding([binning.axis(on.edges, name, on.label) for name in "xy"], values)


def _fraction(on: Axis, values: Array, part: Array, whole: Array) -> Histogram:
    """The ratio of two sums over the same events. Its variance is binomial if `part` is `whole` or 0."""
    above, total = (_filled([on], [values], weights).values(flow=True) for weights in (part, whole))
    inverse = np.divide(1.0, total, out=np.zeros(len(total)), where=total > 0)
    share = above * inverse
    residuals = _filled([on], [values], part - share[bin_numbers(on, values)] * whole)
    return _holding([on], share[1:-1], residuals.variances() * inverse[1:-1] ** 2)


class _Maker:
    def __init__(self, card: Card, samples: Samples, result: Result, summary: Summary) -> None:
        self.card, self.samples, self.result, self.summary = card, samples, result, summary
        problem = samples.problem
        self.generated = result.own_weights * result.weights * problem.gen_pass
        self.seen = problem.reco.selected_weights * result.weights
        self.both = self.seen * problem.gen_pass
        self.particle = {"generation": samples.particle(), "unfolded": samples.particle(result.weights)}
        self.particle |= {"truth": samples.truth} if samples.truth else {}
        self.detector = {
            "data": samples.data,
            "simulation": samples.detector(),
            "reweighted": samples.detector(result),
        }
        keys = safe_names(samples.backgrounds)
        self.detector |= {f"background_{keys[name]}": each for name, each in samples.backgrounds.items()}
        self.axes: dict[tuple[str, str], Axis] = {}

    def _axis(self, quantity: Quantity, level: str, shown: list[Listed]) -> Axis:
        given: Observable = self.card.quantities[quantity.name]
        edges = given.fixed_edges
        if edges is None:
            parts = [each.of(quantity.name) for each in shown]
            values = np.concatenate([values for values, _ in parts])
            shares = np.concatenate([np.abs(w) / (np.abs(w).sum() or 1) for _, w in parts])
            count = int(given.bins[0]) if given.bins else None
            edges = binning.automatic_edges(values, shares, count, self.samples.problem.size)
        self.axes[quantity.name, level] = binning.axis(edges, level, quantity.title)
        return self.axes[quantity.name, level]

    def _summing(self, quantity: Quantity) -> Any:
        on = self.axes[quantity.name, "gen"]
        return covariances.summing(self.result, bin_numbers(on, self.samples.gen[quantity.name]), on.extent)[
            1:-1
        ]

    def gen(self, quantity: Quantity) -> _Entries:
        name = quantity.name
        on = self._axis(quantity, "gen", [self.particle["generation"], self.particle["unfolded"]])
        made = {
            k: _filled([on], [v.columns[name]], v.weights)
            for k, v in self.particle.items()
            if name in v.columns
        }
        sources = covariances.by_source(self.result, [self._summing(quantity)])
        yield from made.items()
        yield from ((f"covariance_{source}", _matrix(on, each)) for source, each in sources.items())
        yield "efficiency", _fraction(on, self.samples.gen[name], self.both, self.generated)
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
        name = quantity.name
        on = self._axis(quantity, "reco", [self.detector["data"], self.detector["simulation"]])
        yield from (
            (key, _filled([on], [each.columns[name]], each.weights)) for key, each in self.detector.items()
        )
        yield "purity", _fraction(on, self.samples.reco[0][name], self.both, self.seen)

    def recovered(self, quantities: list[Quantity]) -> _Entries:
        """All histograms' shares, in one pass over the events. An empty bin gets 0, and not NaN."""
        if self.result.sensitivity is None:
            return
        matrices = [self._summing(each) for each in quantities]
        shares = np.nan_to_num(self.result.sensitivity.recovered(sparse.csr_array(sparse.vstack(matrices))))
        ends = np.cumsum([each.shape[0] for each in matrices])
        for each, own in zip(quantities, np.split(shares, ends[:-1]), strict=True):
            yield f"gen/{each.key}/recovered", _holding([self.axes[each.name, "gen"]], own)

    def all(self) -> _Entries:
        quantities = listed(self.summary)
        for each in quantities:
            for level in each.levels:
                entries = self.gen(each) if level == "gen" else self.reco(each)
                yield from ((f"{level}/{each.key}/{key}", made) for key, made in entries)
            if len(each.levels) == 2:
                axes = [self.axes[each.name, level] for level in each.levels]
                columns = [self.samples.gen[each.name], self.samples.reco[0][each.name]]
                yield f"response/{each.key}", _filled(axes, columns, self.both)
        yield from self.recovered([each for each in quantities if "gen" in each.levels])
        matrices = [self._summing(each) for each in in_joint_covariance(quantities)]
        if (size := sum(each.shape[0] for each in matrices)) <= MAX_CELLS:
            on = binning.axis(np.arange(size + 1), label="Bins of all observables")
            too_many = len(covariances.paired(self.result.variations)) * size**2 > _MOST_COVARIANCES
            for source, covariance in covariances.each_source(self.result, matrices):
                if source == covariances.TOTAL or not too_many:
                    yield f"covariance/{source}", _matrix(on, covariance)
        factors = self.result.weights[self.result.selected]
        edges = np.geomspace(max(factors.min(), 1e-4 * np.median(factors)) / 1.05, factors.max() * 1.05, 61)
        yield (
            "weights/factors",
            _filled([binning.axis(edges, label="ran_weight")], [factors], np.ones(len(factors))),
        )
        for name, series in self.result.history.items():
            blocks = np.array_split(series, min(len(series), _HISTORY_POINTS))
            on = binning.axis(np.cumsum([0, *map(len, blocks)]) + 0.5, label="Cycle")
            means, variances = np.transpose([(block.mean(), block.var() / len(block)) for block in blocks])
            yield f"training/{name}", _holding([on], means, variances)


def in_joint_covariance(quantities: list[Quantity]) -> list[Quantity]:
    """The quantities whose bins, in this order, make up the matrices under `covariance/`."""
    return [each for each in quantities if each.role == "observables" and "gen" in each.levels]


def make_histograms(card: Card, samples: Samples, result: Result, summary: Summary) -> Histograms:
    """Sums of weights as ROOT would fill them; only those under `xsec/` are scaled."""
    return dict(_Maker(card, samples, result, summary).all())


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
