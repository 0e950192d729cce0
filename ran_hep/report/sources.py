"""The sources of uncertainty as tables and plots show them: by their titles, and never too many."""

from collections.abc import Mapping

import numpy as np

from ran_hep.arrays import Array
from ran_hep.card.model import HIDDEN, LUMINOSITY
from ran_hep.report.covariances import CLOSURE, TOTAL, has_hidden, prior_source
from ran_hep.report.quantities import Summary, bootstrapped

_TITLES = {
    "stat_data": "Data statistics",
    "stat_mc": "Simulation statistics",
    "sumw2": "Simulation statistics",
    "training": "Training",
    CLOSURE: "Method bias",
    TOTAL: "Total",
}
_RULES = {"envelope": "envelope", "rms": "r.m.s.", "hessian": "Hessian"}


def titles(summary: Summary) -> dict[str, str]:
    """What the built-in sources and the families of variations are called in this result."""
    families = summary.get("combine", {})
    shapes = {name: shape for name, shape in summary["branches"].items() if name not in families}
    found = _TITLES | {name: f"{name} ({_RULES[rule]})" for name, rule in families.items()}
    if prior := prior_source(shapes):
        found |= {prior: "Prior (unseen by data)", CLOSURE: "Closure beyond prior"}
    if has_hidden(shapes):
        found[HIDDEN] = "Hidden quantities"
    if summary["card"]["uncertainties"].get(LUMINOSITY):
        found[LUMINOSITY] = "Luminosity"
    return found if bootstrapped(summary) else found | {TOTAL: "Incomplete sum: no bootstrap"}


def largest(errors: Mapping[str, Array], most: int) -> dict[str, Array]:
    """At most this many sources and the total. The smallest, on average, are added in quadrature."""
    sources = [name for name in errors if name != TOTAL]
    if len(sources) <= most:
        return dict(errors)
    ranked = sorted(sources, key=lambda name: -np.nansum(errors[name]))
    kept, others = ranked[: most - 1], ranked[most - 1 :]
    rest = np.linalg.norm([errors[name] for name in others], axis=0)
    shown = {name: errors[name] for name in sources if name in kept}
    return shown | {f"{len(others)} others": rest, TOTAL: errors[TOTAL]}
