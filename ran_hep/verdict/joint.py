"""A test of the detector level in all features at once, which knows nothing of the fit's basis.

The data and their model are pooled, the model with its weights negated. If the two agree, such a signed
weight has the mean 0 wherever its event lies. That stays true in cells that are cut by the events' positions
alone, here by k-d trees.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtrc, ndtr, ndtri

from ran_hep.arrays import Array
from ran_hep.compute import in_threads, stream
from ran_hep.large import spill
from ran_hep.large.chunks import chunks
from ran_hep.problem.design_effect import design_effect
from ran_hep.problem.problem import Events, Response
from ran_hep.problem.result import Goodness
from ran_hep.problem.statistics import effective_size

_MOST_EVENTS = 300_000
_EVENTS_A_CELL = 2  # the least effective size of the comparison in the smallest cells
_LIGHT = 0.2  # of a typical weight. Cells of far lighter events expect no data, and would look precise.
_ROTATIONS = 2
_MOST_REPEATS = 10


def joint_test(data: Events, model: Sequence[Response], periods: Mapping[int, float]) -> Goodness:
    """The least likely χ² among all trees and depths, with a p-value that allows for their number."""
    rng = stream(0)
    features, signed = _pooled([(1, Response.of(data)), *((-1, each) for each in model)], rng)
    apart = signed @ signed
    features, signed = _merged(features, signed, rng)
    # Merging has allowed for the rows of an event that are copies of each other.
    effect = max(design_effect([Response.of(data), *model]) / max(signed @ signed / apart, 1.0), 1.0)
    size = effective_size(np.abs(signed)) / 4
    depth = int(np.log2(max(size / _EVENTS_A_CELL, 1)))
    if depth < 2:
        return Goodness(0.0, 0, 1.0, False)

    def along(axes: Array) -> list[tuple[float, int]]:
        tree = cKDTree(axes, leafsize=len(signed) >> depth)
        return _chi2_by_depth(signed[tree.indices], depth, effect)

    found = [each for tree in in_threads(along, _views(features, periods, rng)) for each in tree]
    p_value, chi2, ndf = min((float(chdtrc(ndf, chi2)), chi2, ndf) for chi2, ndf in found)
    return Goodness(chi2, ndf, min(len(found) * p_value, 1.0), False)


def _pooled(samples: Sequence[tuple[int, Response]], rng: np.random.Generator) -> tuple[Array, Array]:
    """The features and signed weights of the events, shuffled so that no tie is broken by sample.

    Events lighter than a limit are kept with the chance |weight| / limit, and then weigh that
    limit. It is raised if the events are too many.
    """
    count = sum(np.count_nonzero(each.selected_weights) for _, each in samples)
    total = sum(np.abs(each.selected_weights).sum() for _, each in samples)
    limit = total / _MOST_EVENTS if count > _MOST_EVENTS else 0.0
    sizes = (np.abs(each.selected_weights) for _, each in samples)
    limit = max(limit, _LIGHT * min(each @ each / each.sum() for each in sizes if each.any()))
    features = []
    signed = []
    for sign, each in samples:
        weights = each.selected_weights
        kept = (
            np.abs(weights[part]) > limit * rng.random(len(weights[part])) for part in chunks(len(weights))
        )
        rows = np.flatnonzero(np.concatenate(list(kept)))
        features.append(spill.pick(each.features, rows))
        signed.append(sign * np.copysign(np.abs(weights[rows]).clip(min=limit), weights[rows]))
    order = rng.permutation(sum(map(len, signed)))
    return np.vstack(features)[order], np.concatenate(signed)[order].astype(float)


def _merged(features: Array, signed: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Events with equal features as one, since a repeated event is no new evidence.

    Where nearly all events are repeats, the features are counts or flags, and the events stay apart.
    """
    keys = (features * rng.normal(size=features.shape[1])).sum(1)
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) * _MOST_REPEATS < len(signed):
        return features, signed
    sums = np.bincount(place, signed)
    return features[first[sums != 0]], sums[sums != 0]


def _views(features: Array, periods: Mapping[int, float], rng: np.random.Generator) -> Iterator[Array]:
    """The events along their features, along their principal axes, and along random rotations of those.

    An angle becomes its cosine and sine, and any other feature the normal score of its rank.
    """
    columns = []
    for number, values in enumerate(features.T):
        if number in periods:
            turned = 2 * np.pi * values / periods[number]
            columns += [2**0.5 * np.cos(turned), 2**0.5 * np.sin(turned)]
        else:
            _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
            columns.append(ndtri((np.cumsum(counts) - counts / 2) / len(values))[place])
    scores = np.column_stack(columns)
    scores += 1e-4 * rng.random(scores.shape)  # a tree cannot halve a cell of equal values
    yield ndtr(scores)  # a tree cuts a cell's widest side, so even densities make the features take turns
    if len(columns) > 1:
        variances, axes = np.linalg.eigh(np.cov(scores.T))
        white = scores @ (axes / np.sqrt(variances.clip(min=0) + 1e-4))
        yield white
        for _ in range(_ROTATIONS):
            yield white @ np.linalg.qr(rng.normal(size=axes.shape))[0]


def _chi2_by_depth(signed: Array, depth: int, effect: float = 1.0) -> list[tuple[float, int]]:
    """The χ² and ndf of all cuts down to each depth, given the signed weights in the order of a tree.

    A cut adds (Σw on one side - Σw on the other)² / Σw². Events that are not independent inflate that
    at every depth alike, and a misfit least in the smallest cells. So the last depth is not tested, but
    sets the scale. Rows of one event may share only the larger cells, so their design `effect` is its floor.
    """
    cuts = []
    for level in range(1, depth + 1):
        starts = (np.arange(2**level) * len(signed)) >> level
        sums, squares = (np.add.reduceat(each, starts).reshape(-1, 2) for each in (signed, signed**2))
        cuts.append(np.square(sums[:, 0] - sums[:, 1]) / squares.sum(1))
    scale = max(cuts.pop().mean(), effect)
    totals = np.cumsum([each.sum() for each in cuts]) / scale
    return [(float(chi2), 2**level - 1) for level, chi2 in enumerate(totals, 1)]
