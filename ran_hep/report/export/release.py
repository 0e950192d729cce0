"""An unbinned release: events with absolute weights named as ATLAS names them, and a note on their use."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from ran_hep.arrays import Array
from ran_hep.problem.uncertainty import RESERVED
from ran_hep.report.export.frame import Hdf5Output, write_frame
from ran_hep.report.export.table import selected_events
from ran_hep.report.quantities import Normalisation
from ran_hep.store.span import write_span
from ran_hep.store.stored import Stored
from ran_hep.store.summary import Summary
from ran_hep.store.trees import WEIGHT

SUFFIXES = (".h5", ".hdf5")
_SIMULATED = "weight_mc"
_NOMINAL = "weights_nominal"
_ATLAS_NAMES = {"stat_data": "bootstrap_data", "stat_mc": "bootstrap_mc", "training": "ensemble"}
_RULES = {
    "rms": "sum_k (h_k - m)(h_k - m)^T / max(N - 1, 1), where m is the mean of the h_k",
    "mean": "sum_k (h_k - h)(h_k - h)^T / N",
    "hessian": "sum_k (h_k - h)(h_k - h)^T",
    "envelope": "s s^T, where each bin of s is its shift h_k - h of the largest size, with its sign",
    "beyond": "C as for mean, with row and column i each times sqrt(max(0, 1 - P_ii / C_ii)), or 0 if\n"
    "    C_ii = 0. P is the covariance of the source named after the rule, which measures the same bias",
    "squares": "element (i, j) is the sum of the squared weights of the events in both bin i and bin j",
}


def _members(stem: str, shape: Sequence[int]) -> list[str]:
    return [f"{stem}_{k}" for k in range(shape[0])] if shape else [stem]


def _stems(summary: Summary) -> dict[str, str]:
    """What each branch's columns are called. A variation whose name is taken gets a further _."""
    shapes = summary.branches
    built_in = {name for name, each in summary.sources.items() if name in RESERVED or each.kind == "prior"}
    stems = {}
    taken = {_NOMINAL}
    for name in sorted(shapes, key=lambda name: (name not in built_in, not shapes[name])):
        stem = f"weights_{_ATLAS_NAMES.get(name, name)}"
        while not taken.isdisjoint(_members(stem, shapes[name])):
            stem += "_"
        stems[name] = stem
        taken.update(_members(stem, shapes[name]))
    return stems


def _quantity_columns(summary: Summary) -> dict[str, str]:
    """The column of each particle-level quantity. One that looks like a weight gets `gen_` before it."""
    keys = {each.name: each.key for each in summary.quantities if "gen" in each.levels}
    for name, key in keys.items():
        if key == _SIMULATED or key.startswith("weights_"):
            while key in keys.values():
                key = f"gen_{key}"
            keys[name] = key
    return keys


def _units(summary: Summary) -> tuple[float, str]:
    """What multiplies the run's weights, and a sentence on what that gives."""
    card = summary.card
    luminosity = card.luminosity
    if card.normalise == "data":
        if luminosity:
            return 1 / luminosity, f"The weights are in fb, for a luminosity of {luminosity:g} fb^-1."
        return 1.0, "The weights are numbers of events, since no luminosity was given."
    shape = "Only shapes were measured, and the total is the simulation's: divide by the sum of weights."
    if luminosity and card.simulation[0].cross_section:
        return 1 / luminosity, f"The weights are in fb.\n{shape}"
    return 1.0, f"The weights are in the simulation's own units.\n{shape}"


def _source_lines(summary: Summary) -> Iterator[str]:
    """The note's line for each source: its name, its rule and its columns."""
    stems = _stems(summary)
    shapes = summary.branches
    for each in summary.sources.values():
        columns = [stems[n] + (f"_{{0..{shapes[n][0] - 1}}}" if shapes[n] else "") for n in each.branches]
        rule = f"beyond {each.beyond}" if each.beyond else each.rule
        yield f"  {each.name} | {rule} | {' '.join(columns) or _NOMINAL}"


def _note(summary: Summary) -> str:
    card = summary.card
    columns = _quantity_columns(summary)
    used = {rule for each in summary.sources.values() for rule in (each.rule, each.beyond and "beyond")}
    predicted = card.luminosity and card.simulation[0].cross_section
    version = summary.versions["ran-hep"]
    status = summary.diagnostics.status
    caveat = "" if summary.bootstrapped else "\nThe errors are incomplete: there was no bootstrap."
    quantities = "\n".join(
        f"  {columns[each.name]}: {each.title}" + " (not trained on)" * (each.role == "spectators")
        for each in summary.quantities
        if each.name in columns
    )
    scaled = ", at its own cross-section" if predicted else ", scaled to the result's total"
    rules = "\n".join(f"  {rule}: {text}" for rule, text in _RULES.items() if rule in used)
    sources = "\n".join(_source_lines(summary))
    row = "object" if card.objects else "event"
    return f"""\
Unfolded without bins by ran-hep {version}, method {summary.method}. The fit's verdict is '{status}'.{caveat}

pandas.read_hdf(path, "df") gives a row for each simulated {row} in the particle-level selection.
Selection: {card.selection.gen or "none"}
Its index is the event's entry in the simulated files, end to end. NaN means that an event lacks a quantity.

Quantities, at particle level:
{quantities}

Every weight is absolute: fill with one column alone, and never with a product.
{_units(summary)[1]}
{_NOMINAL} is the result. {_SIMULATED} is the simulation before unfolding{scaled}.

Fill any histogram h with {_NOMINAL}. For each source below, fill h_1 ... h_N with its N columns,
and take their covariance by its rule. The total covariance is the sum over the sources.
For the covariance between histograms, put their bins end to end.

Rules:
{rules}

Sources (name | rule | columns, where a_{{0..2}} means a_0 a_1 a_2):
{sources}

N replicas give a covariance of a rank below N. Bins that are narrower than the detector's resolution,
or that hold few events, mostly repeat the simulation.

The fit could correct any function of one quantity that it was trained on. Any other quantity, such as a
function of several, may be off by far more than its errors. With ran-hep installed,
  ran_hep.representable(path, values, bins=edges)
checks it, given a value for each row, and warns of the bins that cannot be trusted. The group "check"
holds what that needs: the model and some of the simulated events.
"""


def write_release(path: Path, stored: Stored) -> None:
    """Write the data frame `df`, a chunk of events at a time, the text `note`, and the group `check`."""
    summary = stored.summary
    shapes = summary.branches
    keys = stored.feature_keys
    quantities = _quantity_columns(summary)
    stems = _stems(summary)
    scale, _ = _units(summary)
    drawn = Normalisation.of(summary, summary.quantities[0]).factors
    columns = [*quantities.values(), _SIMULATED, _NOMINAL]
    columns += [column for name, shape in shapes.items() for column in _members(stems[name], shape)]

    def blocks() -> Iterator[tuple[Array, Array]]:
        for part in selected_events(stored):
            own = scale * part["ran_own_weight"]
            block = np.column_stack(
                [
                    *(part[keys[name]] for name in quantities),
                    np.full(len(own), drawn["generation"] / drawn["unfolded"]),
                    part[WEIGHT],
                    *(part[f"{WEIGHT}_{name}"] for name in shapes),
                ]
            )
            block[:, len(quantities) :] *= own[:, None]
            yield part["entry"], block

    with Hdf5Output(path) as raw, h5py.File(raw, "w") as file:
        write_frame(file.create_group("df"), "entry", columns, raw.checked(blocks()))
        file["note"] = np.bytes_(_note(summary).encode())
        write_span(file, stored)
