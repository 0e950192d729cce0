"""From the varied factors of each event to the covariance of any sums of events."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.card.model import HIDDEN
from ran_hep.problem.result import Weights

REPLICATED = ("stat_data", "stat_mc", "training")
CLOSURE, SUMW2, TOTAL = "closure", "sumw2", "total"
_COLUMNS_AT_ONCE = 16


def summing(weights: Weights, bins: Array, count: int) -> sparse.csr_array:
    """The matrix, (bins, events), that takes factors to a histogram. Bin -1 is left out."""
    rows = np.flatnonzero(weights.selected & (bins >= 0))
    return sparse.csr_array((weights.own_weights[rows], (bins[rows], rows)), shape=(count, len(bins)))


def paired(names: Iterable[str]) -> dict[str, list[str]]:
    """`x_up` with `x_down`, or `xUp` with `xDown`, is the one source `x`."""
    names = list(names)
    sources = {name: [name] for name in names}
    for name in names:
        if found := re.fullmatch(r"(.+?)(_up|_?Up)", name):
            down = found[1] + found[2].replace("up", "down").replace("Up", "Down")
            if down in sources and found[1] not in {*sources, SUMW2, TOTAL}:
                sources[found[1]] = sources.pop(name) + sources.pop(down)
    return sources


def prior_source(shapes: Mapping[str, Sequence[int]]) -> str | None:
    """The name of the draws of what the data cannot see, given each branch's shape for one event.

    A card's own variation may be called `prior` too. It has one factor for an event, and no draws.
    """
    return next((name for name in ("prior", "fit_prior") if shapes.get(name)), None)


def has_hidden(shapes: Mapping[str, Sequence[int]]) -> bool:
    """Whether `hidden` holds draws of the hidden quantities, and is not a card's variation of that name."""
    return bool(shapes.get(HIDDEN))


def _excess(closure: Array, prior: Array) -> Array:
    """The closure's covariance, scaled in each bin to the variance that it has beyond the prior's."""
    own = np.diag(closure)
    beyond = np.maximum(own - np.diag(prior), 0)
    scale = np.sqrt(np.divide(beyond, own, out=np.zeros(len(own)), where=own > 0))
    return np.asarray(closure * np.outer(scale, scale))


def _combined(sums: Array, nominal: Array, rule: str) -> Array:
    """The covariance from each member's sums, (bins, members)."""
    shifts = sums - (sums.mean(1) if rule == "rms" else nominal)[:, None]
    if rule == "envelope":
        shifts = np.take_along_axis(shifts, np.abs(shifts).argmax(1)[:, None], 1)
    return np.asarray(
        shifts @ shifts.T / {"rms": max(sums.shape[1] - 1, 1), "mean": sums.shape[1]}.get(rule, 1)
    )


def each_source(weights: Weights, matrices: Sequence[sparse.csr_array]) -> Iterator[tuple[str, Array]]:
    """The covariance of the sums, end to end, for one source after another and then in total.

    Replicas spread about their own mean, and a family follows its rule. Every other source is the mean
    square of its shifts from the nominal result. Without replicas of the simulation, its sum of squared
    weights stands in.
    The prior and the closure test measure the same bias, so a bin's total holds only the larger.
    """
    shapes = {name: each.shape[1:] for name, each in weights.variations.items()}
    prior, sources = prior_source(shapes), paired(weights.variations)
    matrix = sparse.csr_array(sparse.vstack(matrices))
    nominal = matrix @ weights.weights

    def of(source: str) -> Array:
        blocks = [weights.variations[name].reshape(len(weights.weights), -1) for name in sources[source]]
        sums = np.hstack(
            [
                matrix @ block[:, start : start + _COLUMNS_AT_ONCE]
                for block in blocks
                for start in range(0, block.shape[1], _COLUMNS_AT_ONCE)
            ]
        )
        drawn = source in {*REPLICATED, prior} or (source == HIDDEN and has_hidden(shapes))
        found = _combined(sums, nominal, weights.combine.get(sources[source][0], "rms" if drawn else "mean"))
        return _excess(found, of(prior)) if prior and source == CLOSURE else found

    total = np.zeros((len(nominal), len(nominal)))
    if "stat_mc" not in weights.variations:
        scaled = matrix @ sparse.diags_array(weights.weights)
        total = (scaled @ scaled.T).toarray()
        yield SUMW2, total.copy()
    for source in sources:
        total += (covariance := of(source))
        yield source, covariance
    yield TOTAL, total


def by_source(weights: Weights, matrices: Sequence[sparse.csr_array]) -> dict[str, Array]:
    """All of `each_source` at once."""
    return dict(each_source(weights, matrices))
