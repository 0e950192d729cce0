"""The draft of a card that `init` fills in, and its text."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ran_hep.commands.starter.objects import second_object, vectors_among
from ran_hep.read.files import InputFile

CardKeys = dict[str, Any]


@dataclass
class DraftSample:
    """One sample. `record` is where its files keep their sum of weights.

    `campaign` is its run number, if the simulation has several.
    """

    files: Sequence[InputFile]
    keys: CardKeys = field(default_factory=dict)
    record: str | None = None
    campaign: int | None = None


@dataclass
class Draft:
    """What was found in the files. `doubts` are for the user to settle; `offers` are further variations."""

    layout: str
    simulation: list[DraftSample]
    data: DraftSample
    observables: dict[str, CardKeys] = field(default_factory=dict)
    selection: CardKeys = field(default_factory=dict)
    variations: dict[str, CardKeys] = field(default_factory=dict)
    offers: dict[str, CardKeys] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    constituents: bool = False


def flow(value: Any) -> str:
    """A value as YAML on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(flow, value)) + "]"
    plain = r"(?!null|true|false|(yes|no|on|off)$)[a-z]\w*"
    if isinstance(value, str) and re.fullmatch(plain, value, re.IGNORECASE):
        return value
    return json.dumps(value, ensure_ascii=False)


def _part(part: DraftSample) -> Iterator[str]:
    yield "files:"
    yield from (f"  - {flow(file.path)}" for file in part.files)
    yield from (f"{key}: {flow(value)}" for key, value in part.keys.items() if value)
    if part.record:
        yield "# cross_section: 1.0         # in pb; set it and the next line to compare with the generator"
        yield f"# sum_of_weights: {flow(part.record)}"
    if part.campaign is not None:
        yield f"# luminosity: 1.0            # in fb^-1, of the data that run {part.campaign} stands for"


def _sample(key: str, parts: Sequence[DraftSample], comment: str) -> Iterator[str]:
    yield f"{key}:  # {comment}"
    for part in parts:
        for number, line in enumerate(_part(part)):
            yield ("  " if len(parts) == 1 else "    " if number else "  - ") + line


def _vectors(observables: Mapping[str, CardKeys]) -> Iterator[str]:
    """The lines that follow the observables: the key `vectors`, or a comment that shows how to write it."""
    about = "pT, eta, phi and any mass of each object; the fit then searches their pairs and triples"
    if vectors := vectors_among(observables):
        yield f"vectors:  # {about}"
        yield from (f"  {flow(name)}: {flow(parts)}" for name, parts in vectors.items())
        return
    second = second_object(observables)
    yield from (f"  # {flow(name)}: {flow(keys)}" for name, keys in second.items())
    example = {"mu1": ["pt1", "eta1", "phi1"], "jet": ["jet_pt", "jet_eta", "jet_phi", "jet_m"]}
    yield f"# vectors: {flow(vectors_among([*observables, *second]) or example)}  # {about}"


def text(draft: Draft, *, stand_in: bool) -> str:
    """The card. `stand_in` says that the simulation plays the data."""
    name = next(iter(draft.observables))
    hidden = "hidden: true" if draft.constituents else "# hidden: [n_tracks]"
    about = "a stand-in: put your data here" if stand_in else "detector level alone is read"
    lines = [
        *(f"# Check: {doubt}" for doubt in draft.doubts),
        *_sample("simulation", draft.simulation, f"{draft.layout}; paired particle and detector level"),
        *_sample("data", [draft.data], about),
        "observables:  # what is unfolded; each may take a label, a unit and bins: [count, low, high]",
        *(f"  {flow(name)}: {flow(keys)}" for name, keys in draft.observables.items()),
        *_vectors(draft.observables),
        *([f"selection: {flow(draft.selection)}"] if draft.selection else []),
        *draft.lines,
        *(["particles: true  # the networks see the jet's constituents too"] if draft.constituents else []),
        "uncertainties:",
        "  bootstrap: 30                # enough for error bars; use hundreds for a covariance, and 0 with a baseline",  # noqa: E501
        "  # closure: true              # a cross-check of the method's bias",
        f"  {hidden:29}# the error from what the networks do not see",
        "  # luminosity: 0.01           # its relative error",
    ]
    if draft.variations or draft.offers:
        lines.append("  variations:" if draft.variations else "  # variations:")
        lines += [f"    {flow(name)}: {flow(keys)}" for name, keys in draft.variations.items()]
        lines += [f"    # {flow(name)}: {flow(keys)}" for name, keys in draft.offers.items()]
    cut = {level: f"{draft.observables[name].get(level, name)} > 0" for level in ("gen", "reco")}
    lines += [
        "",
        *([] if draft.selection else [f"# selection: {flow(cut)}"]),
        "# auxiliary: []                # more features for the networks; default: any pt and eta",
        "# spectators: []               # drawn with the weights, but not trained on",
        "# backgrounds: {top: {files: [top.root], events: 600}}",
        "# normalise: data              # measure the yield, and with a luminosity the cross-section",
        "# luminosity: 140              # in fb^-1",
        "# experiment: {name: My experiment, label: Preliminary, energy: 13.6}",
    ]
    return "\n".join(lines) + "\n"
