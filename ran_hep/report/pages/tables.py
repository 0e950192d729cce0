"""A summary as words and tables, for the terminal and for the page alike."""

import json
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ran_hep.report.covariances import TOTAL
from ran_hep.report.presence import PRESENCE_LABELS
from ran_hep.report.quantities import GUESSED_BELOW, Summary, bootstrapped, listed
from ran_hep.report.sources import largest, titles
from ran_hep.store.stored import WEIGHTS

VERDICTS = {
    "good": "Good: the reweighted simulation describes the data.",
    "caution": "Caution: read the warnings before you use these weights.",
    "failed": "Failed: do not use these weights.",
}
NO_BOOTSTRAP = (
    "This run has no bootstrap, so the unfolded spectra have no error bars, and the stored errors are not "
    "their uncertainty. Add 'uncertainties: {bootstrap: 30}' to the card."
)
_STEPS = {
    "read": "Read",
    "not_finite": "Dropped: not finite",
    "gen_exists": "Exist at particle level",
    "gen_selected": "Pass the gen selection",
    "reco_exists": "Exist at detector level",
    "reco_selected": "Pass the reco selection",
    "both_selected": "Pass both",
}
_MOST_VARIED = 4
_MOST_SOURCES = 12
_MARKS = {"observables": "", "auxiliary": " (auxiliary)", "spectators": " (spectator)"}


@dataclass(frozen=True)
class Table:
    """Rows of text. The header may be empty."""

    title: str
    header: list[str]
    rows: list[list[str]]


def _number(value: float | None, form: str = ".4f") -> str:
    return "" if value is None else format(value, form)


def gathered(places: Iterable[str]) -> dict[str, list[str]]:
    """Samples by the title under which they are shown. Those of many variations share one."""
    places = list(places)
    varied = [place for place in places if place.startswith("uncertainties.")]
    if len(varied) <= _MOST_VARIED:
        return {place: [place] for place in places}
    return {place: [place] for place in places if place not in varied} | {f"{len(varied)} varied": varied}


def span(counts: Iterable[int | None]) -> str:
    """A count, or the range of several."""
    known = sorted({count for count in counts if count is not None})
    return " to ".join(f"{count:,}" for count in known[:1] + known[1:][-1:])


def cut_flow(flow: Mapping[str, Mapping[str, int]]) -> Table:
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
    return Table("Cut flow", ["Events", *names], rows)


def distances(summary: Summary) -> Table:
    """W1 of each quantity, before and after."""
    levels = summary["metrics"]
    words = {"detector": "To data", "particle": "To truth"}
    columns = [(level, when) for level in levels for when in ("before", "after")]
    rows = [
        [each.name + _MARKS[each.role]]
        + [
            _number(levels[level]["quantities"].get(each.name, {}).get(f"w1_{when}"))
            for level, when in columns
        ]
        for each in listed(summary)
    ]
    rows.append(
        ["Mean of the observables", *(_number(levels[level][f"score_{when}"]) for level, when in columns)]
    )
    return Table(
        "W1, in standard deviations", ["", *(f"{words[level]}, {when}" for level, when in columns)], rows
    )


def _misfit(summary: Summary) -> Iterator[list[str]]:
    if misfit := summary["diagnostics"].get("misfit"):  # format version 1 has none
        size = abs(misfit["significance"] or 0)
        p_value = _number(misfit["p_value"], ".2g")
        yield ["Largest local misfit", f"{misfit['place']}: locally {size:.1f}σ, global p = {p_value}"]


def _recovered(summary: Summary) -> Iterator[Table]:
    rows = []
    for each in listed(summary):
        own = summary.get("recovered", {}).get(each.name, {})
        if shares := [share for share in own.get("shares", ()) if share is not None]:
            low = f"{sum(share < GUESSED_BELOW for share in shares)} of {len(shares)}"
            figures = (f"{figure:.2f}" for figure in (statistics.median(shares), min(shares)))
            rows.append([each.name + _MARKS[each.role], *figures, low])
    if rows:
        header = ["", "Median", "Lowest", f"Bins below {GUESSED_BELOW}"]
        yield Table(
            "From the data: the share of a signal in one bin that the fit would recover", header, rows
        )


def presence(summary: Summary) -> Iterator[Table]:
    """The rates of the optional quantities, at each level."""

    def shown(rate: Mapping[str, Any] | None) -> str:
        if not rate or rate["rate"] is None:
            return ""
        error = f" ± {100 * rate['error']:.2f}" if rate["error"] is not None else ""
        return f"{100 * rate['rate']:.2f}{error}"

    for level, labels in PRESENCE_LABELS.items():
        found = {name: each[level] for name, each in summary.get("presence", {}).items() if level in each}
        if samples := [sample for sample in labels if any(sample in each for each in found.values())]:
            rows = [[name, *(shown(each.get(sample)) for sample in samples)] for name, each in found.items()]
            header = ["", *(labels[sample] for sample in samples)]
            yield Table(f"Present at {level} level, in % of the selected events", header, rows)


def _hidden(summary: Summary) -> Iterator[Table]:
    rows = [
        [
            name,
            f"{_number(each['shift'], '.3f')} ± {_number(each['error'], '.3f')}",
            _number(each["impact"], ".1f"),
            each["feature"],
        ]
        for name, each in summary.get("hidden", {}).items()
    ]
    if rows:
        header = ["", "Shift, in its spreads", "Moves a mean by, in stat. errors", "That of"]
        yield Table("Hidden quantities, at fixed features", header, rows)


def health(summary: Summary) -> Table:
    """The figures behind the verdict, and the fiducial result."""
    found, fiducial = summary["diagnostics"], summary["fiducial"]
    test = found["goodness"]
    p_value = f"p {'=' if test['calibrated'] else '≤'} {test['p_value']:.2g}"
    rows = [
        ["Detector-level fit", f"χ²/ndf = {test['chi2']:.1f}/{test['ndf']}, {p_value}"],
        *_misfit(summary),
        ["Effective sample size", f"{found['effective_size']:,.0f} of {found['effective_size_before']:,.0f}"],
        ["Largest weights", ", ".join(f"{each:.3g}" for each in found["largest_weights"])],
        [
            "Efficiency, purity",
            f"{_number(fiducial['efficiency'], '.3f')}, {_number(fiducial['purity'], '.3f')}",
        ],
    ]
    measured = {
        "yield": ("Fiducial yield", "yield_errors", ""),
        "cross_section_pb": ("Fiducial cross-section", "cross_section_errors_pb", " pb"),
    }
    for key, (label, errors, unit) in measured.items():
        if key in fiducial:
            value, error = fiducial[key], fiducial[errors]["total"]
            digits = max(1 - math.floor(math.log10(error)), 0) if error else 3
            whole = bootstrapped(summary)
            rest = f" ± {error:.{digits}f}{unit}" if whole else f"{unit} (its error needs a bootstrap)"
            rows.append([label, f"{value:.{digits}f}{rest}"])
    return Table("Result", [], rows)


def budget(summary: Summary) -> Iterator[Table]:
    """The fiducial result's uncertainty by source, if the yield is measured."""
    fiducial = summary["fiducial"]
    what, value, errors = (
        ("cross-section", "cross_section_pb", "cross_section_errors_pb")
        if "cross_section_pb" in fiducial
        else ("yield", "yield", "yield_errors")
    )
    if fiducial.get(value) and summary["branches"]:
        shares = {k: 100 * np.array(v, dtype=float) / fiducial[value] for k, v in fiducial[errors].items()}
        shown = largest(shares, _MOST_SOURCES)
        named = titles(summary)
        order = sorted(shown, key=lambda name: (name == TOTAL, name not in shares, -shown[name]))
        rows = [[named.get(name, name), f"{shown[name]:.2f}"] for name in order]
        yield Table(f"Uncertainty of the fiducial {what}", ["Source", "%"], rows)


def predictions(summary: Summary) -> Iterator[Table]:
    """Each prediction's χ² against the result, for each observable and for all together."""
    rows = []
    for name, tests in summary.get("predictions", {}).items():
        for number, (of, test) in enumerate(tests.items()):
            known = test["chi2"] is not None
            figures = (
                f"{test['chi2']:.1f} {test['ndf']} {test['p_value']:.2g}".split() if known else ["–"] * 3
            )
            joined = f"bins joined: {test['joined']}" if known and test["joined"] else ""
            of_what = "shape and yield" if test["normalised"] == "yield" else "shape"
            rows.append(["" if number else f"{name} ({of_what})", of, *figures, joined])
    if rows:
        header = ["Prediction", "Observable", "χ²", "ndf", "p", ""]
        yield Table("Predictions against the result", header, rows)


def tables(summary: Summary) -> Iterator[Table]:
    """The tables that end a run."""
    yield cut_flow(summary["cut_flow"])
    yield distances(summary)
    yield health(summary)
    yield from budget(summary)
    yield from predictions(summary)
    yield from presence(summary)
    yield from of_the_fit(summary)


def of_the_fit(summary: Summary) -> Iterator[Table]:
    """What came from the data, what was fitted beside the weights, and the closure tests."""
    yield from _recovered(summary)
    yield from _hidden(summary)
    if nuisances := summary["nuisances"]:
        rows = [
            [
                name,
                *(f"{each[key]:.3f}" for key in ("value", "error", "pull")),
                "the data" if each["constrained"] else "its prior alone",
            ]
            for name, each in nuisances.items()
        ]
        yield Table("Nuisance parameters", ["", "Value", "Error", "Pull", "Held by"], rows)
    if closure := summary["closure"]:
        names = next(iter(closure.values()))
        rows = [[name, *(_number(test[name]) for test in closure.values())] for name in names]
        yield Table("Closure: the W1 that is left, in standard deviations", ["", *closure], rows)


def against_truth(summary: Summary) -> Iterator[Table]:
    """χ² and the VLC divergence, if there is a truth."""
    if particle := summary["metrics"].get("particle"):
        rows = [
            [
                name,
                f"{row['chi2']:.1f}/{row['ndf']}",
                *(f"{100 * row[f'vlc_{k}']:.3f}" for k in ("before", "after", "floor")),
            ]
            for name, row in particle["quantities"].items()
            if "vlc_after" in row
        ]
        chi2 = "χ²/ndf" if bootstrapped(summary) else "χ²/ndf, with incomplete errors"
        yield Table("Against truth", ["", chi2, "VLC × 100, before", "after", "floor"], rows)


def _two_trees(file: Mapping[str, Any]) -> bool:
    return file.get("reco_tree") not in {None, file["tree"]}


def inputs(summary: Summary) -> Table:
    """The files that were read."""
    rows = [
        [place, part["path"], part["tree"] or "", f"{part['entries']:,}", part["uuid"]]
        for place, files in summary["inputs"].items()
        for file in files
        for host in file.get("parts", ())[: 1 + _two_trees(file)] or [file]
        for part in [host, *host.get("friends", ())]
    ]
    return Table("Files", ["Sample", "File", "Tree", "Entries", "UUID"], rows)


def root_lines(summary: Summary, folder: Path, macro: Path) -> list[str]:
    """C++ that reads the weights beside the simulation, if that is in TTrees."""
    files = summary["inputs"]["simulation"]
    weights = json.dumps(str(folder / WEIGHTS), ensure_ascii=False)
    two = any(map(_two_trees, files))
    if any(file["container"] != "ttree" for file in files):
        return [f'ROOT::RDataFrame frame("RAN", {weights});']
    if two or len(files) > 3 or len({file["tree"] for file in files}) > 1:
        reco = [f'TChain *reco = ran_chain({weights}, "reco");'] * two
        return [f'#include "{macro}"', f"TChain *chain = ran_chain({weights});", *reco]
    return [
        f"TChain chain({json.dumps(files[0]['tree'])});",
        *(f"chain.AddFile({json.dumps(file['path'], ensure_ascii=False)});" for file in files),
        f'chain.AddFriend("RAN", {weights});',
        'chain.Draw("ran_weight", "ran_selected");',
    ]
