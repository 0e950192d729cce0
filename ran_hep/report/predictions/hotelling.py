"""A χ² whose covariance is partly estimated, from a finite number of replicas of each of some sources.

The inverse of a noisy covariance is too large. Let C be the total, and Cₛ a source's part, from nₛ + 1
replicas. That source accounts for tₛ = tr(C⁻¹Cₛ) degrees of freedom. Leaving out one replica at a time
shows that it adds tₛ·hₛ / (1 − hₛ) to the mean χ², with the load hₛ = (tₛ + tr((C⁻¹Cₛ)²) / tₛ) / nₛ.
The p-value is that of the Hotelling T² with the same mean. For a single source this is exact, and
the mean is Hartlap's.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from ran_hep.arrays import Array
from ran_hep.report.metrics import whitening

MOST_LOAD = 2 / 3  # near 1, a source's replicas are used up, and say nothing of the directions that they miss


@dataclass(frozen=True)
class Chi2:
    """`chi2` is scaled to a mean of `ndf`, and `raw` is not. It holds only if no source is `overloaded`."""

    chi2: float
    ndf: int
    p_value: float
    raw: float
    overloaded: list[str]  # the sources that have too few replicas for so many bins


def hotelling(difference: Array, total: Array, estimated: Mapping[str, tuple[Array, int]]) -> Chi2:
    """Test a difference. `estimated` has the parts of `total` that come from replicas, with their number."""
    white = whitening(total)
    ndf = len(white)
    raw = float(np.sum(np.square(white @ difference)))
    overloaded = []
    excess = 0.0
    for source, (covariance, replicas) in estimated.items():
        share = white @ covariance @ white.T
        if (directions := float(np.trace(share))) > 0:
            load = (directions + float(np.sum(share**2)) / directions) / (replicas - 1)
            excess += directions * load / (1 - load) if load < 1 else np.inf
            overloaded += [source] * (load > MOST_LOAD)
    if not ndf or excess == np.inf:
        return Chi2(np.nan, ndf, np.nan, raw, overloaded)
    if excess < 1e-9:
        return Chi2(raw, ndf, float(chdtrc(ndf, raw)), raw, overloaded)
    freedom = (ndf + 1) * (ndf + excess) / excess
    rest = freedom - ndf + 1
    p_value = float(fdtrc(ndf, rest, raw * rest / (freedom * ndf)))
    return Chi2(raw * ndf / (ndf + excess), ndf, p_value, raw, overloaded)
