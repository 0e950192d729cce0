"""Where the data differ most from the reweighted simulation: among the features, and in each spectator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ran_hep.arrays import Array
from ran_hep.compute import in_threads, stream
from ran_hep.fit.fit import Fit
from ran_hep.large import spill
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Misfit, strengths_of
from ran_hep.problem.windows import Comparison, Window

# An excess is put down to a thin simulation if the effective events around it are fewer than both of these.
_THIN_EVENTS = 50
_THIN_SHARE = 0.02
_TRENDS = {1: ("a shift down", "a shift up"), 2: ("a smaller spread", "a larger spread")}


@dataclass(frozen=True)
class Spectator:
    """A detector-level quantity that the fit does not see. NaN is no value.

    `model` holds its values in each of the problem's responses, and then in each of its `background_parts`.
    """

    data: Array
    model: Sequence[Array]


class DetectorLevel:
    """The data, and the parts of their fitted model: the responses, and then the backgrounds."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        strengths = strengths_of(fit.nuisances)
        shares = problem.mixture(strengths)
        self._problem = problem
        self._parts = np.flatnonzero(
            [*shares, *(each[1] for each in problem.background_parts(strengths))]
        ).tolist()
        self.data, self.model = problem.detector_level(fit.factors, strengths)
        if shares @ shares < 1:
            # Every event is in each response, and counted apart its shares would claim too small a variance.
            # So it stays in only one response, drawn at random.
            chances = np.abs(shares[shares != 0]) / np.abs(shares).sum()
            rng = stream(1)
            drawn = spill.by_rows(lambda some: rng.choice(len(chances), len(some), p=chances), fit.factors)
            self.model[: len(chances)] = [
                replace(each, passes=each.passes & (drawn == k), weights=spill.kept(each.weights / chance))
                for k, (each, chance) in enumerate(zip(self.model, chances, strict=False))
            ]

    def local_misfit(self) -> tuple[Misfit, bool]:
        """The worst window, tail, wave or box in the features, and whether a thin simulation explains it."""
        comparison = Comparison(self.data, self.model, self._problem.periods[1])
        searches = [comparison.along_features(), comparison.across_features(beyond_margins=False)]
        windows = [window for found in in_threads(list, searches) for window in found]
        worst, misfit = _worst(windows, self._problem.reco_names)
        if not misfit.significant or worst.cycles or worst.significance <= 0:
            return misfit, False
        around, everywhere = comparison.model_sizes(worst)
        return misfit, around < min(_THIN_EVENTS, _THIN_SHARE * everywhere)

    def spectator_misfits(self, spectators: Mapping[str, Spectator]) -> dict[str, Misfit]:
        """The worst window, tail, wave or trend in each spectator. The p-values allow for their number."""

        def misfit(name: str) -> Misfit:
            data = spectators[name].data[:, None]
            model = [spectators[name].model[k][:, None] for k in self._parts]
            pairs = list(zip(self.model, model, strict=True))
            absent = [np.isnan(data), *(np.isnan(values[:, 0]) & each.passes for each, values in pairs)]
            optional = [0] if any(each.any() for each in absent) else []
            encoding = Encoding.of([name], optional, data, np.ones(len(data), dtype=bool), ())
            comparison = Comparison(
                replace(self.data, features=encoding(data)),
                [replace(each, features=spill.where(each.passes, encoding(x), 0.0)) for each, x in pairs],
            )
            windows = [*comparison.along_features(), *comparison.trends()]
            return _worst(windows, encoding.feature_names, len(spectators))[1]

        return dict(zip(spectators, in_threads(misfit, spectators), strict=True))


def _worst(windows: Sequence[Window], names: Sequence[str], searches: int = 1) -> tuple[Window, Misfit]:
    """The least likely of the windows, also in words. It is one of `searches` such results."""
    worst = min(windows, key=lambda each: (each.p_value, -abs(each.significance)))
    kinds = len({(min(len(each.ranges), 2), bool(each.cycles), bool(each.order)) for each in windows})
    features = tuple(names[i] for i in worst.ranges)
    ranges = " and ".join(_range(names[i], *ends) for i, ends in worst.ranges.items())
    if worst.order:
        place = f"{_TRENDS[worst.order][worst.significance > 0]} in '{features[0]}'"
    elif worst.cycles:
        place = f"a wave of {worst.cycles} cycles in {ranges}"
    else:
        place = f"{'an excess' if worst.significance > 0 else 'a deficit'} in {ranges}"
    return worst, Misfit(features, place, worst.significance, min(searches * kinds * worst.p_value, 1.0))


def _range(name: str, low: float, high: float) -> str:
    if np.isinf(low) or np.isinf(high):
        return f"'{name}' above {low:.4g}" if np.isfinite(low) else f"'{name}' up to {high:.4g}"
    return f"'{name}' from {low:.4g} {'to' if low < high else 'round to'} {high:.4g}"
