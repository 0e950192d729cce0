"""What a source of uncertainty is.

A run makes its sources once, in `uncertainties/sources.py`, and stores them with the weights. Covariances,
plots, exports and the ROOT macro read that table. Only `_inferred` looks at a branch's name or shape.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

Rule = Literal["rms", "mean", "hessian", "envelope", "squares"]
SourceKind = Literal[
    "statistical", "training", "prior", "hidden", "closure", "variation", "family", "nuisance"
]
TOTAL = "total"  # the sum over the sources, wherever covariances or errors are listed by source
_FAMILY_TITLES = {"envelope": "envelope", "rms": "r.m.s.", "hessian": "Hessian"}


@dataclass(frozen=True)
class Source:
    """One source of uncertainty: the varied factors that belong to it, and how they make a covariance.

    Attributes:
        name: The key of its covariance and errors in every output.
        kind: What it measures. A "variation" is a single one or an up and down pair.
        branches: Its keys in `variations`; a pair has up first. The columns of all are its members.
        rule: How the members' histograms hₖ combine, beside the nominal h. "rms" is their covariance about
            their own mean. "mean" averages the squares of hₖ − h, "hessian" adds them, and "envelope" takes
            each bin's largest. "squares" has no members: it is the sum of squared nominal weights.
        title: What plots and tables call it.
        beyond: Another source that measures the same effect. Each bin then keeps only the variance that
            this source has in excess of the other's.
    """

    name: str
    kind: SourceKind
    branches: tuple[str, ...]
    rule: Rule
    title: str
    beyond: str | None = None

    def named(self, name: str) -> "Source":
        """This source of one branch, with another name for both."""
        return replace(self, name=name, branches=(name,))


# No variation may have the name of one of the first five, so these can be looked up by name.
STAT_DATA = Source("stat_data", "statistical", ("stat_data",), "rms", "Data statistics")
STAT_MC = Source("stat_mc", "statistical", ("stat_mc",), "rms", "Simulation statistics")
SUMW2 = Source("sumw2", "statistical", (), "squares", "Simulation statistics")
TRAINING = Source("training", "training", ("training",), "rms", "Training")
CLOSURE = Source("closure", "closure", ("closure",), "mean", "Method bias")
PRIOR = Source("prior", "prior", ("prior",), "rms", "Prior (unseen by data)")
HIDDEN = Source("hidden", "hidden", ("hidden",), "rms", "Hidden quantities")
RESERVED = {each.name: each for each in (STAT_DATA, STAT_MC, SUMW2, TRAINING, CLOSURE)}


def variation(name: str, combine: str | None = None) -> Source:
    """The source of a user's variation; with a rule to `combine` its members, of a family."""
    if combine is None:
        return Source(name, "variation", (name,), "mean", name)
    title = f"{name} ({_FAMILY_TITLES.get(combine, combine)})"
    return Source(name, "family", (name,), cast("Rule", combine), title)


def free_name(taken: Collection[str], wanted: str, otherwise: str) -> str:
    """`wanted` if it is not taken; else `otherwise`, with as many further _ as it needs."""
    return free_name(taken, otherwise, f"{otherwise}_") if wanted in taken else wanted


def paired(sources: Iterable[Source], taken: Iterable[str] = ()) -> list[Source]:
    """Join the variations `x_up` and `x_down`, or `xUp` and `xDown`, into the one source `x`.

    If `x` is reserved, `taken` or another source's name, the pair is called `x_pair`.
    Two families are joined only if they have the same rule.
    """
    found = {each.name: each for each in sources}
    names = {*found, *taken, *RESERVED, TOTAL}
    for up in list(found.values()):
        if up.kind in {"variation", "family"} and (parts := re.fullmatch(r"(.+?)(_up|_?Up)", up.name)):
            down = found.get(parts[1] + parts[2].replace("up", "down").replace("Up", "Down"))
            if down and (down.kind, down.rule) == (up.kind, up.rule):
                names.add(name := free_name(names, parts[1], f"{parts[1]}_pair"))
                found[name] = replace(up, name=name, branches=(up.name, down.name), title=name)
                del found[up.name], found[down.name]
    return list(found.values())


def _inferred(name: str, shape: Sequence[int], combine: str | None) -> Source:
    """The source of a branch that no table lists: in formats 1 and 2, and in weights built by hand.

    A user's variation may be called `prior` or `hidden`. Unlike the draws, it has a rule or a single column.
    `ran_inferred` in `macros/ran_weights.C` does the same for ROOT.
    """
    drawn = {"prior": PRIOR, "fit_prior": PRIOR.named("fit_prior"), "hidden": HIDDEN} if shape else {}
    return variation(name, combine) if combine else (RESERVED | drawn).get(name, variation(name))


def source_table(
    known: Iterable[Source], shapes: Mapping[str, Sequence[int]], combine: Mapping[str, str]
) -> dict[str, Source]:
    """The sources of some branches by name, with each branch in exactly one.

    Args:
        known: Sources that a run made. Those that do not fit the branches at hand are left out, as when a
            user has dropped a variation or changed a family's rule.
        shapes: Each branch's shape for one event.
        combine: The rule of each branch that is a family.
    """

    def fits(source: Source) -> bool:
        rule = source.rule if source.kind == "family" else None
        own = [name in shapes and combine.get(name) == rule for name in source.branches]
        return bool(own) and all(own) and (source.name in source.branches or source.name not in shapes)

    kept = list(filter(fits, known))
    listed = {name for each in kept for name in (each.name, *each.branches)}
    rest = (_inferred(name, shape, combine.get(name)) for name, shape in shapes.items() if name not in listed)
    table = {each.name: each for each in (*kept, *paired(rest, listed))}
    if CLOSURE.name in table:  # the closure test and the prior measure the same bias
        prior = next((each.name for each in table.values() if each.kind == "prior"), None)
        beside = replace(CLOSURE, title="Closure beyond prior", beyond=prior)
        table[CLOSURE.name] = beside if prior else CLOSURE
    return table if STAT_MC.name in table else {SUMW2.name: SUMW2} | table
