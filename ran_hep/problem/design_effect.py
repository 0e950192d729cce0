"""How much more a comparison of two samples fluctuates because their rows share events.

The sum Σ w·f over rows has the variance Σ (an event's own sum)². If the rows were independent, it would be
Σ (w·f)². The ratio of the two is Kish's design effect. It is 2 for two equal rows in each event, and 1 for
two that have nothing in common. It depends on f, so the largest among coarse histograms stands for all.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ran_hep.arrays import Array
from ran_hep.large import spill
from ran_hep.problem.problem import Events, Response
from ran_hep.problem.statistics import effective_size

_MOST_ROWS = 100_000
_MOST_FEATURES = 50
_BINS = 4, 12  # the least and the most along a feature
_ROWS_A_BIN = 400  # with fewer, chance alone would raise the largest ratio by more than a tenth


def design_effect(samples: Sequence[Response]) -> float:
    """The largest ratio for any sum of the features' histograms, and at least 1. The data come first."""
    if all(each.groups is None for each in samples):
        return 1.0
    drawn = [_whole_events(each, _MOST_ROWS) for each in samples]
    data = drawn[0].features[:, :_MOST_FEATURES]
    count = int(np.clip(effective_size(drawn[0].weights) / (_ROWS_A_BIN * data.shape[1]), *_BINS))
    edges = [np.unique(each) for each in np.quantile(data, np.arange(1, count) / count, axis=0).T]
    return _largest_ratio(drawn, lambda x: np.hstack([x[:, [k]] <= own for k, own in enumerate(edges)]))


def design_effect_of(samples: Sequence[Response], inside: Callable[[Array], Array]) -> float:
    """The ratio for the share of the rows that lie `inside` one region, and at least 1."""
    drawn = [_whole_events(each, 10 * _MOST_ROWS) for each in samples]
    return _largest_ratio(drawn, lambda features: inside(features)[:, None])


def _whole_events(sample: Response, most: int) -> Events:
    """About `most` selected rows, of evenly spaced events, with weights that keep the sample's variance."""
    rows = np.flatnonzero(sample.passes)
    groups = rows if sample.groups is None else sample.groups[rows]
    step = len(rows) // most + 1
    if step > 1:
        kept = np.unique(groups, return_inverse=True)[1] % step == 0
        rows, groups = rows[kept], groups[kept]
    return Events(spill.pick(sample.features, rows), sample.weights[rows] * step**0.5, groups)


def _largest_ratio(samples: Sequence[Events], functions: Callable[[Array], Array]) -> float:
    """Among all combinations of `functions`, each less its mean in the first sample."""
    sizes = np.abs(samples[0].weights)
    centre = sizes @ functions(samples[0].features) / (sizes.sum() + 1e-300)
    by_row, by_event = np.zeros((2, len(centre), len(centre)))
    for each in (each for each in samples if len(each.weights)):
        terms = (functions(each.features) - centre) * each.weights[:, None]
        events = np.unique(np.asarray(each.groups), return_inverse=True)[1]
        sums = sparse.csr_array((np.ones(len(events)), (events, np.arange(len(events))))) @ terms
        by_row += terms.T @ terms
        by_event += sums.T @ sums
    variances, axes = np.linalg.eigh(by_row)
    keep = variances > 1e-9 * variances.max()
    white = axes[:, keep] / np.sqrt(variances[keep])
    return float(np.linalg.eigvalsh(white.T @ by_event @ white).max(initial=1.0))
