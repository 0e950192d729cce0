"""A summary as words and tables, for the terminal and for the page alike."""

import json
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ran_hep.problem.result import Misfit
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.covariances import largest
from ran_hep.report.presence import PRESENCE_LABELS
from ran_hep.store.stored import WEIGHTS
from ran_hep.store.summary import Rate, Summary

VERDICTS = {
    "good": "Good: the reweighted simulation describes the data.",
    "caution": "Caution: read the warnings before you use these weights.",
    "failed": "Failed: do not use these weights.",
}
_NO_BOOTSTRAP = (
    "This run has no bootstrap, so the unfolded spectra have no error bars, and the stored errors are not "
    "their uncertainty. Add 'uncertainties: {bootstrap: 30}' to the card."
)
_STEPS = {
    "read": "Read",
    "not_finite": "Dropped: not finite",
    "gen_missing": "No particle level: filler or NaN",
    "gen_exists": "Exist at particle level",
    "gen_selected": "Pass the gen selection",
    "reco_missing": "No detector level: filler",
    "reco_exists": "Exist at detector level",
    "reco_selected": "Pass the reco selection",
    "both_selected": "Pass both",
}
_MOST_VARIED = 4
_MOST_SOURCES = 12
_MARKS = {"observables": "", "auxiliary": " (auxiliary)", "spectators": " (spectator)"}


@dataclass(frozen=True)
class TextTable:
    """Rows of text. The header may be empty. A table without rows is not shown."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def __bool__(self) -> bool:
        return bool(self.rows)


def _number(value: float, form: str = ".4f") -> str:
    return format(value, form) if math.isfinite(value) else ""


def gathered(places: Iterable[str]) -> dict[str, list[str]]:
    """The samples under each heading of a table. If variations have many samples, these share one."""
    places = list(places)
    varied = [place for place in places if place.startswith("uncertainties.")]
    if len(varied) <= _MOST_VARIED:
        return {place: [place] for place in places}
    return {place: [place] for place in places if place not in varied} | {f"{len(varied)} varied": varied}


def span(counts: Iterable[int | None]) -> str:
    """A count, or the range of several."""
    known = sorted({count for count in counts if count is not None})
    return " to ".join(f"{count:,}" for count in known[:1] + known[1:][-1:])


def cut_flow(flow: Mapping[str, Mapping[str, int]]) -> TextTable:
    """Events at each step, for each sample."""
    columns = gathered(flow)
    rows = [
        [label, *(span(flow[place].get(step) for place in places) for places in columns.values())]
        for step, label in _STEPS.items()
        if any(counts.get(step) for counts in flow.values())
    ]
    names = [
        title.removesuffix(".files").rpartition("variations.")[2].removeprefix("backgrounds.")
        for title in columns
    ]
    return TextTable("Cut flow", ["Events", *names], rows)


def distances(summary: Summary) -> TextTable:
    """W1 of each quantity, before and after."""
    header = [""]
    rows = [[each.name + _MARKS[each.role]] for each in summary.quantities]
    mean = ["Mean of the observables"]
    for level, found in summary.metrics.items():
        header += [f"To {'data' if level == 'detector' else 'truth'}, {when}" for when in ("before", "after")]
        mean += map(_number, (found.score_before, found.score_after))
        for row, quantity in zip(rows, summary.quantities, strict=True):
            each = found.quantities.get(quantity.name)
            row.extend(map(_number, (each.w1_before, each.w1_after)) if each else ("", ""))
    return TextTable("W1, in standard deviations", header, [*rows, mean])


def _tests(summary: Summary) -> Iterator[list[str]]:
    """The verdict's tests. Chance always makes some place the worst, so only a significant one is named."""
    found = summary.diagnostics
    for label, test in ("Detector-level fit", found.goodness), ("All features at once", found.joint):
        if test:
            p_value = f"p {'=' if test.calibrated else '≤'} {test.p_value:.2g}"
            yield [label, f"χ²/ndf = {test.chi2:.1f}/{test.ndf}, {p_value}"]
    if channels := found.channels:
        test = channels.test
        figures = f"χ²/ndf = {test.chi2:.1f}/{test.ndf} along {channels.feature}, p ≤ {test.p_value:.2g}"
        yield ["Compatibility of the channels", figures]
        for name, (data, model, error) in channels.yields.items():
            yield [f"  {name}", f"data {data:,.0f}, model {model:,.0f} ± {error:,.0f}"]
    if found.misfit and found.misfit.significant:
        yield ["Largest local misfit", _misfit(found.misfit)]
    for name, each in found.spectators.items():
        yield [f"Spectator {name}", _misfit(each) if each.significant else f"fits, p ≤ {each.p_value:.2g}"]


def _misfit(misfit: Misfit) -> str:
    size = abs(misfit.significance) if math.isfinite(misfit.significance) else 0
    return f"{misfit.place}: locally {size:.1f}σ, global p = {misfit.p_value:.2g}"


def _recovered(summary: Summary) -> TextTable:
    rows = []
    for each in summary.quantities:
        own = summary.recovered.get(each.name)
        if own and (shares := list(filter(math.isfinite, own.shares))):
            figures = (f"{figure:.2f}" for figure in (statistics.median(shares), min(shares), max(shares)))
            rows.append([each.name + _MARKS[each.role], *figures])
    title = "From the data: the share of a signal in one bin that the fit would recover"
    return TextTable(title, ["", "Median", "Lowest", "Highest"], rows)


def presence(summary: Summary) -> Iterator[TextTable]:
    """The rates of the optional quantities, at each level."""

    def shown(rate: Rate | None) -> str:
        figures = (rate.rate, rate.error) if rate and math.isfinite(rate.rate) else ()
        return " ± ".join(f"{100 * each:.2f}" for each in figures if math.isfinite(each))

    for level, labels in PRESENCE_LABELS.items():
        found = {name: each[level] for name, each in summary.presence.items() if level in each}
        samples = [sample for sample in labels if any(sample in each for each in found.values())]
        rows = [[name, *(shown(each.get(sample)) for sample in samples)] for name, each in found.items()]
        header = ["", *(labels[sample] for sample in samples)]
        yield TextTable(f"Present at {level} level, in % of the selected events", header, rows)


def _measured(summary: Summary) -> list[tuple[str, float, dict[str, float], str]]:
    """The fiducial yield and cross-section, as far as they were measured: name, value, errors and unit."""
    found = summary.fiducial
    both = (
        ("yield", found.events, found.yield_errors, ""),
        ("cross-section", found.cross_section_pb, found.cross_section_errors_pb, " pb"),
    )
    return [each for each in both if each[2]]


def caveats(summary: Summary) -> list[str]:
    """What the run's errors leave out."""
    return [_NO_BOOTSTRAP] * (not summary.bootstrapped) + summary.diagnostics.notes


def health(summary: Summary) -> TextTable:
    """The figures behind the verdict, and the fiducial result."""
    found = summary.diagnostics
    fiducial = summary.fiducial
    rows = [
        *_tests(summary),
        ["Effective sample size", f"{found.effective_size:,.0f} of {found.effective_size_before:,.0f}"],
        ["Largest weights", ", ".join(f"{each:.3g}" for each in found.largest_weights)],
        ["Efficiency, purity", f"{_number(fiducial.efficiency, '.3f')}, {_number(fiducial.purity, '.3f')}"],
    ]
    for what, value, errors, unit in _measured(summary):
        error = errors[TOTAL]
        digits = max(1 - math.floor(math.log10(error)), 0) if error > 0 else 3
        whole = summary.bootstrapped
        rest = f" ± {error:.{digits}f}{unit}" if whole else f"{unit} (its error needs a bootstrap)"
        rows.append([f"Fiducial {what}", f"{value:.{digits}f}{rest}"])
    return TextTable("Result", [], rows)


def budget(summary: Summary) -> Iterator[TextTable]:
    """The uncertainty by source of the fiducial cross-section, or else of the yield if that is measured."""
    for what, value, errors, _ in _measured(summary)[-1:]:
        if value and summary.branches:
            shown = largest({k: np.array(100 * error / value) for k, error in errors.items()}, _MOST_SOURCES)
            order = sorted(shown, key=lambda name: (name == TOTAL, name not in errors, -shown[name]))
            rows = [[summary.title(name), f"{shown[name]:.2f}"] for name in order]
            yield TextTable(f"Uncertainty of the fiducial {what}", ["Source", "%"], rows)


def predictions(summary: Summary) -> TextTable:
    """Each prediction's χ² against the result, for each observable and for all together."""
    rows = []
    for name, tests in summary.predictions.items():
        for number, (of, test) in enumerate(tests.items()):
            known = test.chi2 is not None
            figures = [f"{test.chi2:.1f}", str(test.ndf), f"{test.p_value:.2g}"] if known else ["–"] * 3
            joined = f"bins joined: {test.joined}" if known and test.joined else ""
            of_what = "shape and yield" if test.normalised == "yield" else "shape"
            rows.append(["" if number else f"{name} ({of_what})", of, *figures, joined])
    return TextTable(
        "Predictions against the result", ["Prediction", "Observable", "χ²", "ndf", "p", ""], rows
    )


def tables(summary: Summary) -> list[TextTable]:
    """The tables that end a run."""
    overall = cut_flow(summary.cut_flow), distances(summary), health(summary), *budget(summary)
    return [*overall, predictions(summary), *presence(summary), *of_the_fit(summary)]


def of_the_fit(summary: Summary) -> Iterator[TextTable]:
    """The recovered shares, the hidden quantities, the nuisance parameters and the closure tests."""
    yield _recovered(summary)
    rows = [
        [name, f"{_number(x.shift, '.3f')} ± {_number(x.error, '.3f')}", _number(x.impact, ".1f"), x.feature]
        for name, x in summary.hidden.items()
    ]
    header = ["", "Shift, in its spreads", "Moves a mean by, in stat. errors", "That of"]
    yield TextTable("Hidden quantities, at fixed features", header, rows)
    held = {True: "the data", False: "its prior alone"}
    rows = [
        [name, f"{each.value:.3f}", f"{each.error:.3f}", f"{each.pull:.3f}", held[each.constrained]]
        for name, each in summary.nuisances.items()
    ]
    yield TextTable("Nuisance parameters", ["", "Value", "Error", "Pull", "Held by"], rows)
    tests = summary.closure
    rows = [[name, *(_number(x[name]) for x in tests.values())] for name in next(iter(tests.values()), {})]
    yield TextTable("Closure: the W1 that is left, in standard deviations", ["", *tests], rows)


def against_truth(summary: Summary) -> TextTable:
    """χ² and the VLC divergence, if there is a truth."""
    rows = []
    for name, row in summary.metrics["particle"].quantities.items() if "particle" in summary.metrics else ():
        if math.isfinite(row.vlc_after):
            figures = (f"{100 * each:.3f}" for each in (row.vlc_before, row.vlc_after, row.vlc_floor))
            rows.append([name, f"{row.chi2:.1f}/{row.ndf}", *figures])
    chi2 = "χ²/ndf" if summary.bootstrapped else "χ²/ndf, with incomplete errors"
    return TextTable("Against truth", ["", chi2, "VLC × 100, before", "after", "floor"], rows)


def inputs(summary: Summary) -> TextTable:
    """The files that were read."""
    rows = [
        [place, part.path, part.tree or "", f"{part.entries:,}", part.uuid]
        for place, files in summary.inputs.items()
        for file in files
        for host in file.parts[: 1 + file.two_trees] or [file]
        for part in [host, *host.friends]
    ]
    return TextTable("Files", ["Sample", "File", "Tree", "Entries", "UUID"], rows)


def root_lines(summary: Summary, folder: Path, macro: Path) -> list[str]:
    """C++ that reads the weights beside the simulation, if that is in TTrees."""
    files = summary.inputs["simulation"]
    weights = json.dumps(str(folder / WEIGHTS), ensure_ascii=False)
    two = any(file.two_trees for file in files)
    trees = [part for file in files for part in file.parts[: 1 + file.two_trees] or [file]]
    unfolded = "ran_selected * ran_own_weight * ran_weight"
    draw = f'Draw("1", "{unfolded}"); /* for a spectrum, replace 1 by a particle-level branch */'
    if any(each.container != "ttree" or each.reshuffled for each in trees):
        hint = (
            "/* ROOT gives a reshuffled tree no friends: 'ran-hep attach' writes copies with the weights */"
        )
        return [
            f'ROOT::RDataFrame frame("RAN", {weights});',
            f'auto events = frame.Define("unfolded", "{unfolded}");',
            *[hint] * any(each.reshuffled for each in trees),
        ]
    if two or len(files) > 3 or len({file.tree for file in files}) > 1:
        reco = [f'TChain *reco = ran_chain({weights}, "reco");'] * two
        return [f'#include "{macro}"', f"TChain *chain = ran_chain({weights});", *reco, f"chain->{draw}"]
    once = 'chain.SetWeight(1, "global"); /* ran_own_weight holds the weights of the trees already */'
    return [
        f"TChain chain({json.dumps(files[0].tree)});",
        *(f"chain.AddFile({json.dumps(file.path, ensure_ascii=False)});" for file in files),
        f'chain.AddFriend("RAN", {weights});',
        *[once] * any(each.weight != 1 for each in trees),
        f"chain.{draw}",
    ]
