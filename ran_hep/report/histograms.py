"""Every histogram that is drawn, under its path in `histograms.root`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import permutations
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import Card
from ran_hep.card.pairs import Pair
from ran_hep.errors import warn
from ran_hep.events.samples import Samples
from ran_hep.fit.span import drawn_rows
from ran_hep.large.chunks import chunks
from ran_hep.problem.result import Result
from ran_hep.problem.uncertainty import CLOSURE, TOTAL
from ran_hep.report import binning, weighted
from ran_hep.report.binning import Axis, Histogram, Histograms, cell_numbers, holding
from ran_hep.report.covariances import Cells, EventSums, Tally
from ran_hep.report.quantities import Normalisation, describe
from ran_hep.report.spectra import MAX_CELLS, shares_of
from ran_hep.report.weighted import SamplePart, WeightedSample, fitted_backgrounds
from ran_hep.store.names import safe_names
from ran_hep.store.stored import HISTOGRAMS, Stored
from ran_hep.store.summary import Quantity, Summary
from ran_hep.store.trees import root_file

_Entries = Iterator[tuple[str, Histogram]]
_HISTORY_POINTS = 200
_PAIR_BINS = 6, 4  # along x and y, unless the card gives edges
_MOST_COVARIANCES = 10**8  # elements of the joint matrices of all sources, at 16 bytes each


def _summed(cells: Array, count: int, *weights: Array) -> Array:
    """The sum of each kind of weights in each cell. Cell -1 is left out."""
    shifted = cells + 1
    return np.array([np.bincount(shifted, each, count + 1)[1:] for each in weights])


def filled(axes: Sequence[Axis], sample: WeightedSample, *names: str) -> Histogram:
    """A histogram with one of a sample's quantities on each axis. Its variances sum the events' squares."""
    shape = [on.extent for on in axes]
    sums = sample.binned(lambda x: cell_numbers(list(zip(axes, x, strict=True))), int(np.prod(shape)), *names)
    return holding(axes, *sums.reshape(2, *shape))


def _matrix(on: Axis, values: Array) -> Histogram:
    return holding([binning.axis(on.edges, name, on.label) for name in "xy"], values)


def _fraction(on: Axis, sums: Array) -> Histogram:
    """The ratio Σp / Σw in each bin, from Σp, Σw, Σp², Σpw and Σw² over the same events.

    Its variance is Σ(p − ratio·w)² / (Σw)², which is binomial if each p is either w or 0.
    """
    part, whole, part_squared, product, whole_squared = sums[:, 1:-1]
    total = np.where(whole > 0, whole, np.inf)
    share = part / total
    residuals = part_squared - 2 * share * product + share**2 * whole_squared
    return holding([on], share, residuals.clip(min=0) / total**2)


class BinnedRun:
    """A run's samples on the axes of its report. One pass over the varied factors serves every figure.

    That pass fills `cells`, whose keys are tuples of names: (x,) for each particle-level quantity, (x, y)
    for each pair, and () for all selected events.
    """

    def __init__(self, card: Card, samples: Samples, result: Result) -> None:
        self.card = card
        self.samples = samples
        self.result = result
        self.shown = weighted.compared(samples, result)
        self.quantities = list(describe(card))
        self.observables = [each.name for each in self.quantities if each.measured]
        self.axes = {
            (each.name, level): self._axis(each, level) for each in self.quantities for level in each.levels
        }
        self.pairs = dict(self._pairs())
        single = {(name,): [on] for (name, level), on in self.axes.items() if level == "gen"}
        histograms = {
            names: [(on, samples.gen[name]) for on, name in zip(axes, names, strict=True)]
            for names, axes in [*single.items(), *self.pairs.items(), ((), [])]
        }
        self.cells = Cells(result, histograms)
        self.tally = Tally(result, self.cells)

    def _pairs(self) -> Iterator[tuple[tuple[str, ...], list[Axis]]]:
        """The names and axes of the card's pairs, or else of its first two observables."""
        first = self.observables[:2]
        default = [Pair(x=first[0], y=first[1])] if len(first) == 2 else []
        for pair in default if self.card.pairs is None else self.card.pairs:
            names = (pair.x, pair.y)
            axes = []
            for name, given, most, at in zip(
                names, (pair.x_edges, pair.y_edges), _PAIR_BINS, "xy", strict=True
            ):
                own = self.axes[name, "gen"]
                contents = filled([own], self.shown["unfolded"], name).values()
                edges = np.array(given) if given else binning.merged_edges(own.edges, contents, most)
                axes.append(binning.axis(edges, at, own.label))
            yield names, axes

    def _axis(self, quantity: Quantity, level: str) -> Axis:
        given = self.card.quantities[quantity.name]
        edges = given.fixed_edges
        if edges is None:
            keys = ("generation", "unfolded") if level == "gen" else ("data", "simulation")
            parts = [self.shown[key].drawn(quantity.name) for key in keys]
            values = np.concatenate([values for values, _ in parts])
            shares = np.concatenate([np.abs(w) / (np.abs(w).sum() or 1) for _, w in parts])
            count = int(given.bins[0]) if given.bins else None
            edges = binning.automatic_edges(values, shares, count, self.samples.problem.size)
            if level == "gen" and not count:
                size = self.samples.problem.size * self._presence(quantity.name)
                edges = binning.measurable_edges(edges, (values, shares), size, self._paired(quantity))
        return binning.axis(edges, level, quantity.title)

    def _presence(self, name: str) -> float:
        """The share of the selected simulation that has a quantity."""
        sample = self.shown["generation"]
        return float(sum(weights.sum() for _, weights in sample.of(name)) / sample.total)

    def _paired(self, quantity: Quantity) -> Array | None:
        """A quantity at both levels, (2, events), for some of the events that pass and have it at both."""
        if "reco" not in quantity.levels:
            return None
        rows = self._passing_both
        values = np.array([at[quantity.name][rows] for at in (self.samples.gen, self.samples.reco[0])])
        return values[:, np.isfinite(values).all(0)]

    @cached_property
    def _passing_both(self) -> Array:
        return drawn_rows(self.samples.problem.gen_pass & self.samples.problem.reco.passes)

    @cached_property
    def sums(self) -> EventSums:
        """The result's sums in all of `cells`, with the nominal and with every varied factor."""
        return self.tally.sums()

    def counts(self, name: str) -> EventSums | None:
        """The sums in a quantity's bins, flow included, and last in all events, if it has a gen level."""
        numbers = self.cells.numbers
        return self.sums.part(np.append(numbers[name,], numbers[()])) if (name,) in numbers else None

    def of_observables(self) -> EventSums:
        """The sums in the bins of the particle-level observables end to end, and last in all events."""
        return self.sums.part(self.cells.inner(*((name,) for name in self.observables), ()))

    def at_gen(self, *names: str) -> dict[str, WeightedSample]:
        """The particle-level samples that have these quantities."""
        shown = {key: self.shown[key] for key in ("generation", "unfolded", "truth") if key in self.shown}
        return {key: each for key, each in shown.items() if all(name in each for name in names)}


def _of_both_levels(binned: BinnedRun, quantity: Quantity) -> _Entries:
    """A quantity's efficiency, purity and response, which need both levels of each event."""
    samples = binned.samples
    problem = samples.problem
    axes = {level: binned.axes[quantity.name, level] for level in quantity.levels}
    columns = {at: (samples.gen if at == "gen" else samples.reco[0])[quantity.name] for at in axes}
    factors = binned.result.weights
    for level, on in axes.items():
        sums = np.zeros((5, on.extent))
        for rows in chunks(len(factors)):
            passes = problem.gen_pass[rows]
            seen = np.where(problem.reco.passes[rows], problem.reco.weights[rows], 0.0) * factors[rows]
            both = seen * passes
            whole = problem.weights[rows] * factors[rows] * passes if level == "gen" else seen
            bins = cell_numbers([(on, columns[level][rows])])
            sums += _summed(bins, on.extent, both, whole, both**2, both * whole, whole**2)
        yield f"{level}/{quantity.key}/{'efficiency' if level == 'gen' else 'purity'}", _fraction(on, sums)
    if len(axes) == 2:
        paired = SamplePart(
            columns,
            problem.reco.weights,
            problem.reco.passes & problem.gen_pass,
            factors,
            groups=problem.reco.groups,
        )
        yield f"response/{quantity.key}", filled(list(axes.values()), WeightedSample([paired]), *axes)


def _spectra(binned: BinnedRun, name: str, level: str) -> _Entries:
    """A quantity's histogram in each sample of a level; at particle level, also the result's covariances."""
    on = binned.axes[name, level]
    backgrounds = fitted_backgrounds(binned.samples, binned.result)
    seen = {key: binned.shown[key] for key in ("data", "simulation", "reweighted")}
    seen |= {f"background_{key}": backgrounds[k] for k, key in safe_names(backgrounds).items()}
    for key, sample in (binned.at_gen(name) if level == "gen" else seen).items():
        yield key, filled([on], sample, name)
    if level == "gen":
        for source, covariance in binned.sums.part(binned.cells.inner((name,))).each_source():
            yield f"covariance_{source}", _matrix(on, covariance)


def _pair(binned: BinnedRun, names: tuple[str, ...]) -> _Entries:
    """A two-dimensional spectrum. The covariances' rows follow `values().ravel()`."""
    axes = binned.pairs[names]
    for key, sample in binned.at_gen(*names).items():
        if key != "unfolded":
            yield key, filled(axes, sample, *names)
    cells = binned.cells.numbers[names]
    own = binned.sums.part(cells)
    inner = binned.cells.inner(names) - cells.flat[0]
    on = binning.axis(np.arange(len(inner) + 1), label="Cell")
    too_many = len(binned.pairs) * len(own.varied) * len(inner) ** 2 > _MOST_COVARIANCES
    always = {TOTAL, *(k for k, x in binned.result.sources.items() if x.kind in {"statistical", "training"})}
    for source, covariance in own.each_source():
        if source == TOTAL:
            errors = np.diag(covariance).reshape(cells.shape)
            yield "unfolded", holding(axes, own.nominal.reshape(cells.shape), errors)
        if source in always or not too_many:
            yield f"covariance_{source}", _matrix(on, covariance[np.ix_(inner, inner)])


def _recovered(binned: BinnedRun) -> _Entries:
    """The recovered shares of all particle-level quantities, in one pass. An empty bin gets 0, not NaN."""
    if (sensitivity := binned.result.sensitivity) is None:
        return
    quantities = [each for each in binned.quantities if "gen" in each.levels]
    bins = binned.cells.inner(*((each.name,) for each in quantities))
    shares = np.zeros(bins.max() + 1)
    shares[bins] = shares_of(sensitivity, lambda rows: binned.cells(rows)[bins], len(binned.result.weights))
    for each in quantities:
        own = np.nan_to_num(shares[binned.cells.inner((each.name,))])
        yield f"gen/{each.key}/recovered", holding([binned.axes[each.name, "gen"]], own)


def _of_the_fit(result: Result) -> _Entries:
    """The distribution of the factors, and the training's history."""
    factors = result.weights
    sample = WeightedSample([SamplePart({"x": factors}, np.broadcast_to(1.0, len(factors)), result.selected)])
    low, high = sample.ends("x")
    edges = np.geomspace(max(low, 1e-4 * np.median(sample.drawn("x")[0])) / 1.05, high * 1.05, 61)
    yield "weights/factors", filled([binning.axis(edges, label="ran_weight")], sample, "x")
    for name, series in result.history.items():
        blocks = np.array_split(series, min(len(series), _HISTORY_POINTS))
        on = binning.axis(np.cumsum([0, *map(len, blocks)]) + 0.5, label="Cycle")
        means, variances = np.transpose([(block.mean(), block.var() / len(block)) for block in blocks])
        yield f"training/{name}", holding([on], means, variances)


def sums_of_weights(binned: BinnedRun) -> _Entries:
    """A run's histograms as ROOT would fill them: all but the predictions and those under `xsec/`."""
    for each in binned.quantities:
        for level in each.levels:
            yield from ((f"{level}/{each.key}/{k}", made) for k, made in _spectra(binned, each.name, level))
        yield from _of_both_levels(binned, each)
    keys = {each.name: each.key for each in binned.quantities}
    for x, y in binned.pairs:
        yield from ((f"pairs/{keys[x]}/{keys[y]}/{key}", made) for key, made in _pair(binned, (x, y)))
    yield from _recovered(binned)
    bins = binned.cells.inner(*((name,) for name in binned.observables))
    if (size := len(bins)) <= MAX_CELLS:
        on = binning.axis(np.arange(size + 1), label="Bins of all observables")
        too_many = len(binned.result.sources) * size**2 > _MOST_COVARIANCES
        for source, covariance in binned.sums.part(bins).each_source():
            if source == TOTAL or not too_many:
                yield f"covariance/{source}", _matrix(on, covariance)
    yield from _of_the_fit(binned.result)


def cross_sections(summary: Summary, histograms: Histograms) -> _Entries:
    """The histograms under `xsec/`: each particle-level spectrum as dσ/dx, if the run measured that."""
    measured = summary.card.luminosity and summary.card.normalise == "data"
    for quantity in (each for each in summary.quantities if measured and "gen" in each.levels):
        folder = f"gen/{quantity.key}"
        own = below(histograms, f"{folder}/")
        own |= {f"predictions/{k}": each for k, each in below(histograms, f"{folder}/predictions/").items()}
        on = own["unfolded"].axes[0]
        total = np.diag(own["covariance_total"].values())
        norm = Normalisation.of(summary, quantity)
        for key, each in own.items():
            scale = norm.factors.get(key, norm.factors["unfolded"]) / on.widths
            if key.startswith("covariance_"):
                yield f"{folder}/xsec/{key}", _matrix(on, each.values() * np.outer(scale, scale))
            elif key in norm.factors or key.startswith("predictions/"):
                variances = total if key == "unfolded" else each.variances()
                density = holding([on], each.values() * scale, variances * scale**2)
                density.name = f"d#sigma/d{quantity.name} [{norm.unit}]"
                yield f"{folder}/xsec/{key}", density


def stored_pairs(summary: Summary, histograms: Histograms) -> dict[str, tuple[Quantity, Quantity]]:
    """The two quantities of each two-dimensional spectrum, by its folder."""
    every = {f"pairs/{x.key}/{y.key}": (x, y) for x, y in permutations(summary.quantities, 2)}
    return {folder: pair for folder, pair in every.items() if f"{folder}/unfolded" in histograms}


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
    _warn_if_miscombined(stored.summary, found)
    return found


def _warn_if_miscombined(summary: Summary, histograms: Histograms) -> None:
    """Runs before format 3 took some pairs and families for ran-hep's own sources, by their names."""
    stored = below(histograms, f"gen/{summary.observables[0].key}/covariance_")
    doubtful = [name for name in summary.sources if name not in stored]
    if summary.format_version < 3 and CLOSURE.name in summary.sources:
        doubtful += [name for name in ("prior", "fit_prior") if name in summary.combine]
    if doubtful:
        note = (
            f"The release that wrote this result combined the source '{doubtful[0]}' wrongly, so its stored "
            "errors may be off. Unfold again; ran_hep.histogram gives the right ones from the weights."
        )
        warn([note])


def below(histograms: Mapping[str, Histogram], prefix: str) -> Histograms:
    """The histograms whose path starts with `prefix`, without those in deeper folders."""
    inside = {key.removeprefix(prefix): each for key, each in histograms.items() if key.startswith(prefix)}
    return {key: each for key, each in inside.items() if "/" not in key}
