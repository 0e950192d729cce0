"""Reference data for Rivet, in the text format of YODA 2."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, warn
from ran_hep.problem.uncertainty import TOTAL
from ran_hep.report.binning import Histograms
from ran_hep.report.export.published import Measured, Published
from ran_hep.report.quantities import Normalisation
from ran_hep.store.names import safe_names
from ran_hep.store.summary import Summary

SUFFIX = ".yoda"
_MOST_BINS = 500  # in the covariance: Rivet reads the whole file at the start of every job
_Estimate = tuple[Mapping[str, str], Sequence[Array], Iterable[str]]  # annotations, edges and content


def analysis_name(given: str | None, output: Path) -> str:
    """The name in the paths. Rivet looks for ANALYSIS.yoda, so the default is the file's own."""
    if given is None:
        return safe_names([output.stem])[output.stem]
    if not re.fullmatch(r"\w+", given, re.ASCII):
        raise InputError(
            f"analysis: '{given}' cannot name a Rivet analysis. "
            "Use letters, digits and _, as in CMS_2012_I941555."
        )
    return given


def _numbered(count: int) -> Array:
    """The edges of bins around 1, 2, ..."""
    return np.arange(count + 1) + 0.5


def _with_errors(measured: Measured) -> Iterator[str]:
    """A row for each bin, between the empty flow bins. YODA itself adds the sources in quadrature."""
    sources = {name: each for name, each in measured.errors.items() if name != TOTAL}
    flow = "nan" + "\t---\t---" * len(sources)
    yield "ErrorLabels: [" + ", ".join(f'"{name}"' for name in sources) + "]"
    yield "# value" + "".join(f"\terrDn({k})\terrUp({k})" for k in range(1, len(sources) + 1))
    yield flow
    for value, *errors in zip(measured.values, *sources.values(), strict=True):
        yield f"{value:.8e}" + "".join(f"\t{-error:.8e}\t{error:.8e}" for error in errors)
    yield flow


def _cells(matrix: Array) -> Iterator[str]:
    yield "# value"
    yield from (f"{value:.12e}" for value in np.pad(matrix, 1, constant_values=np.nan).ravel("F").tolist())


def _estimates(published: Published) -> Iterator[_Estimate]:
    for quantity in published.quantities:
        spectrum = published.spectrum(quantity)
        norm = Normalisation.of(published.summary, quantity)
        labels = {"Title": spectrum.description, "XLabel": quantity.title, "YLabel": norm.title(quantity)}
        yield labels, [published.edges(quantity)], _with_errors(spectrum)
    if published.optional:
        rates = published.presence()
        names = ", ".join(each.name for each in published.optional)
        labels = {"Title": f"{rates.description} The bins are, from 1: {names}.", "YLabel": "Share of events"}
        yield labels, [_numbered(len(rates.values))], _with_errors(rates)
    joint = published.summary.observables
    bins = sum(len(published.edges(each)) - 1 for each in joint)
    if bins > _MOST_BINS:
        note = (
            f"The observables have {bins} bins together, and the YODA file holds their covariance only up to "
            f"{_MOST_BINS}. Take it from the HEPData export."
        )
        warn([note])
        return
    names = ", ".join(each.name for each in joint)
    title = f"The total covariance, in the units of the spectra. The bins are, from 1, those of: {names}."
    yield {"Title": title}, [_numbered(bins)] * 2, _cells(published.covariance(joint, "covariance/total"))


def _quoted(text: str) -> str:
    """YODA reads annotations as YAML, a line each."""
    return "'" + " ".join(text.split()).replace("'", "''") + "'"


def write_yoda(path: Path, analysis: str, summary: Summary, histograms: Histograms) -> None:
    """Write an estimate for each table of the HEPData submission, numbered as those are."""
    published = Published(summary, histograms)
    with path.open("w", encoding="utf-8") as file:
        for number, (labels, axes, content) in enumerate(_estimates(published), 1):
            place = f"/REF/{analysis}/d{number:02}-x01-y01"
            kind = f"Estimate{len(axes)}D"
            file.write(f"BEGIN YODA_{kind.upper()}_V3 {place}\nIsRef: 1\nPath: {place}\nType: {kind}\n")
            for key, text in {**labels, "Title": labels["Title"] + published.caveat}.items():
                file.write(f"{key}: {_quoted(text)}\n")
            file.write("---\n")
            for k, edges in enumerate(axes, 1):
                file.write(f"Edges(A{k}): [{', '.join(f'{edge:.14e}' for edge in edges)}]\n")
            file.writelines(f"{line}\n" for line in content)
            file.write(f"END YODA_{kind.upper()}_V3\n\n")
