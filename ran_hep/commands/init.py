"""`init`: look at some files, and write a card that runs on them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ran_hep.card.jets import Jets
from ran_hep.card.loading import read_text
from ran_hep.card.model import DEFAULT_AUXILIARY, LEVELS, STANDARD, LevelName, Sample
from ran_hep.errors import InputError
from ran_hep.events.plan import make_plan
from ran_hep.observables.extract import Job
from ran_hep.observables.level import BUILT_IN, Level
from ran_hep.read.files import InputFile, find_files

_MOST = 12
_NOT_OBSERVABLES = re.compile(r"pass|weight|event|^n[A-Z]", re.IGNORECASE)
_GEN = re.compile(r"(?i:gen|truth|true|mc|particle)_?(?P<a>.+)|(?P<b>.+)_(?i:gen|truth|true|mc)")
_RECO = ("reco_{}", "Reco_{}", "reco{}", "Reco{}", "rec_{}", "det_{}", "{}_reco", "{}_rec", "{}_det", "{}")
_FURTHER = """\
uncertainties:
  bootstrap: 30                # enough for error bars; use hundreds for a covariance, and 0 with a baseline
  # closure: true              # a cross-check of the method's bias
  # hidden: true               # what the networks do not see; without constituents, list the quantities

# selection: {{gen: "{name} > 0", reco: "{name} > 0"}}
# auxiliary: []                # more features for the networks; default: pt and eta, where they exist
# spectators: []               # drawn with the weights, but not trained on
# backgrounds: {{top: {{files: [top.root], events: 600}}}}
# normalise: data              # measure the yield, and with a luminosity the cross-section
# experiment: {{name: My experiment, label: Preliminary, energy: 13.6}}
"""


def _scalar(level: Level, branch: str) -> str | None:
    """An expression for one number an event from a branch, if it holds numbers."""
    name = branch if re.fullmatch(r"[A-Za-z_][\w.]*", branch, re.ASCII) else f"`{branch}`"
    for text in name, f"{name}[0]":
        try:
            level.values(text)
        except InputError:
            continue
        return text
    return None


def _paired_branches(both: Mapping[LevelName, Level]) -> dict[str, tuple[str, str]]:
    """Branches whose names differ only in a mark of the level."""
    chunk, pairs = both["gen"].chunk, {}
    for branch in chunk.columns.names:
        if (found := _GEN.fullmatch(branch)) and not _NOT_OBSERVABLES.search(
            name := found["a"] or found["b"]
        ):
            partner = chunk.first_of(*(pattern.format(name) for pattern in _RECO))
            gen, reco = _scalar(both["gen"], branch), partner and _scalar(both["reco"], partner)
            if gen and reco:
                pairs[name] = (
                    (name, name)
                    if gen == f"gen_{name}" and reco == f"reco_{name}" and name.isidentifier()
                    else (gen, reco)
                )
    return pairs


def _observables(file: InputFile) -> dict[str, tuple[str, str]]:
    with Job(file, Jets()).opened() as both:
        computed = [
            name
            for name in (*STANDARD, "pt", "eta")
            if {each.origin(name) for each in both.values()} == {BUILT_IN}
        ]
        pairs = {name: (name, name) for name in computed} or _paired_branches(both)
        if not pairs:
            raise InputError(
                "no quantity is there at both particle and detector level, which simulation needs. Give data "
                "after --data; or pair branches yourself: observables: {x: {gen: BRANCH, reco: BRANCH}}."
            )
    if all(name in pairs for name in STANDARD):
        return {name: pairs[name] for name in STANDARD}
    return dict(
        sorted(pairs.items(), key=lambda item: item[0] not in (*DEFAULT_AUXILIARY, *STANDARD))[:_MOST]
    )


def _has_constituents(file: InputFile, levels: Sequence[LevelName]) -> bool:
    if not file.entries:
        return True
    with Job(file, Jets()).opened() as both:
        return all(both[level].offers_particles for level in levels)


def _quoted(text: str) -> str:
    return (
        text
        if re.fullmatch(r"(?!null|true|false)[a-z]\w*", text, re.IGNORECASE)
        else json.dumps(text, ensure_ascii=False)
    )


def _sample(key: str, files: Sequence[InputFile], tree: str | None, comment: str) -> list[str]:
    lines = [f"{key}:  # {comment}", "  files:", *(f"    - {_quoted(file.path)}" for file in files)]
    return [*lines, f"  tree: {_quoted(tree)}"] if tree else lines


def starter_card(files: Sequence[str], data: Sequence[str] = (), tree: str | None = None) -> str:
    """The text of a card for these files, checked against their headers."""
    simulated = find_files(Sample(files=tuple(files), tree=tree), Path.cwd(), "simulation")
    measured = find_files(Sample(files=tuple(data), tree=tree), Path.cwd(), "data") if data else simulated
    first = next((file for file in simulated if file.entries), None)
    if first is None:
        raise InputError(f"simulation: {simulated[0].path} holds no events. Give files that do.")
    observables = _observables(first)
    about = "detector level alone is read" if data else "a stand-in: put your data here"
    lines = [
        *_sample("simulation", simulated, tree, f"{first.format}; paired particle and detector level"),
        *_sample("data", measured, tree, about),
        "observables:  # what is unfolded; each may take a label, a unit and bins: [count, low, high]",
        *(
            f"  {_quoted(name)}: "
            + ("{}" if gen == reco == name else f"{{gen: {_quoted(gen)}, reco: {_quoted(reco)}}}")
            for name, (gen, reco) in observables.items()
        ),
    ]
    if all(_has_constituents(file, LEVELS) for file in simulated) and all(
        _has_constituents(file, ["reco"]) for file in measured
    ):
        lines.append("particles: true  # the networks also see the jet's constituents")
    if first.format in {"nanoaod", "pfnano"}:
        lines.append(
            "jets: {pairing: nearest}  # the gen jet is the one that matches the leading reco jet in ΔR"
        )
    text = "\n".join(lines) + "\n" + _FURTHER.format(name=next(iter(observables)))
    make_plan(read_text(text, "the new card"))
    return text
