"""Whether the channels agree with each other: do the data split between them as the fitted model does?"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from ran_hep.arrays import Array
from ran_hep.problem.problem import Problem, Response
from ran_hep.problem.result import Compatibility, Goodness
from ran_hep.problem.statistics import bin_numbers, weighted_quantiles

_MOST_BINS = 8
_EVENTS_A_CELL = 100
_FEWEST = 10  # effective events of the model in a cell, below which its χ² is far from Gaussian


def _filled(parts: list[Response], column: int, channel: int, edges: Array, count: int) -> Array:
    """Σw and Σw² in each channel and bin, (2, channels, bins)."""
    sums = np.zeros((2, count * (len(edges) + 1)))
    for each in parts:
        cells = each.features[:, channel].astype(int) * (len(edges) + 1)
        cells += bin_numbers(edges, each.features[:, column])
        weights = each.selected_weights
        sums += [np.bincount(cells, own, sums.shape[1]) for own in (weights, weights**2)]
    return sums.reshape(2, count, -1)


def _varied_models(
    problem: Problem, factors: Array, strengths: Array
) -> Iterator[tuple[float, list[Response]]]:
    """The model under each variation of the same events, and the share with which its shift counts."""
    shares = {name: 0.5 for name in problem.variations if name.lower().endswith(("up", "down"))}
    for family in problem.families.values():
        shares |= dict.fromkeys(family.members, 1 if family.combine == "hessian" else 1 / len(family.members))
    for name, varied in problem.variations.items():
        if varied.gen is problem.gen:
            yield shares.get(name, 1.0), varied.detector_level(factors, strengths)[1]


def split_chi2(data: Array, model: Array, covariance: Array, used: Array) -> tuple[float, int]:
    """min (d − m·s)ᵀ·V⁻¹·(d − m·s) over a free scale s of each bin, and its degrees of freedom.

    `data`, `model` and the mask `used` are (channels, bins). The `covariance` V is over all cells.
    """
    scales = (model[:, :, None] * np.eye(model.shape[1]))[used][:, used.any(0)]
    lower = np.linalg.cholesky(covariance[np.ix_(used.ravel(), used.ravel())])
    design, wanted = np.linalg.solve(lower, scales), np.linalg.solve(lower, data[used])
    left = wanted - design @ np.linalg.lstsq(design, wanted)[0]
    return float(left @ left), design.shape[0] - design.shape[1]


def compatibility(problem: Problem, factors: Array, strengths: Array) -> Compatibility | None:
    """Test the split in bins of each detector-level feature, with statistical errors and the variations.

    A bin's sum over the channels is left free, since the goodness of fit tests that.
    """
    count = len(problem.channels)
    if count < 2:
        return None
    channel = problem.channel_column
    data, model = problem.detector_level(factors, strengths)
    bins = int(np.clip(problem.size / (count * _EVENTS_A_CELL), 1, _MOST_BINS))
    levels = np.linspace(0, 1, bins + 1)[1:-1]
    edges = [np.unique(weighted_quantiles(x, data.weights, levels)) for x in data.features.T[:channel]]

    def filled(parts: list[Response]) -> list[Array]:
        return [_filled(parts, column, channel, own, count) for column, own in enumerate(edges)]

    seen, expected = filled([Response.of(data)]), filled(model)
    # The data's variance is predicted, as in Pearson's χ².
    weight = data.weights @ data.weights / data.weights.sum()
    covariances = [np.diag(np.ravel(weight * np.abs(sums) + squares)) for sums, squares in expected]
    covariances = [problem.design_effect * each for each in covariances]
    for share, varied in _varied_models(problem, factors, strengths):
        for covariance, own, nominal in zip(covariances, filled(varied), expected, strict=True):
            covariance += share * np.outer(own[0] - nominal[0], own[0] - nominal[0])
    tests = {}
    for name, found, (sums, squares), covariance in zip(
        problem.reco_names, seen, expected, covariances, strict=False
    ):
        used = sums**2 > _FEWEST * squares
        chi2, ndf = split_chi2(found[0], sums, covariance, used) if used.any() else (0.0, 0)
        tests[name] = Goodness(
            chi2, ndf, min(len(edges) * float(chdtrc(ndf, chi2)), 1.0) if ndf else 1.0, False
        )
    worst = min(tests, key=lambda name: (tests[name].p_value, -tests[name].chi2))
    variances = np.einsum("ibic->i", covariances[0].reshape(seen[0][0].shape * 2))
    yields = np.transpose([seen[0][0].sum(1), expected[0][0].sum(1), np.sqrt(variances)])
    return Compatibility(worst, tests[worst], dict(zip(problem.channels, yields.tolist(), strict=True)))
