"""Refuse what cannot be unfolded."""

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError, located
from ran_hep.large import spill
from ran_hep.problem.missing import is_absent
from ran_hep.problem.problem import Problem, Response
from ran_hep.problem.vectors import check_components

LEAST_EVENTS = 4
_UNIT_RATIO = 200.0
_UNIT_EVENTS = 50_000
_FEWEST_VECTORS = 20
# Fewer events than this, with more rows each than this, show that a run number was taken for the event's.
_FEWEST_RESAMPLED = 50
_ROWS_AN_EVENT = 20


def check_sum(weights: Array, place: str) -> None:
    """Refuse weights that do not add up to a positive number."""
    if weights.sum() <= 1e-12 * np.abs(weights).sum():
        raise InputError(
            f"{place}: the weights of its {len(weights)} events sum to {weights.sum():.6g} "
            f"({np.sum(weights < 0)} are negative). The sum must be positive: check the weights."
        )


def check_problem(problem: Problem) -> None:
    """Refuse a problem that no method can solve."""
    _check_samples(problem)
    for name, varied in problem.variations.items():
        with located(f"variation {name}"):
            _check_samples(varied)
    for name, factors in problem.stress.items():
        used = factors[problem.reweighted]
        if len(bad := used[~(np.isfinite(used) & (used > 0))]):
            raise InputError(
                f"stress {name}: it is {bad[0]:g} for an event, and {len(bad)} are not positive numbers. "
                "Give a factor above zero, such as exp(0.01 * m)."
            )


def _check_samples(problem: Problem) -> None:
    samples = {
        "simulation at particle level": spill.take(problem.weights, problem.gen_pass),
        "simulation at detector level": spill.take(problem.reco.weights, problem.reco.passes),
        "data": problem.data.weights,
    } | {
        f"nuisance {name}": spill.take(each.response.weights, each.response.passes)
        for name, each in problem.nuisances.items()
    }
    for place, weights in samples.items():
        if len(weights) < LEAST_EVENTS:
            raise InputError(
                f"{place}: the selection keeps {len(weights)} events, and at least {LEAST_EVENTS} "
                "are needed. Loosen the selection or add events."
            )
        check_sum(weights, place)
    for place, seen in {"simulation": problem.reco, "data": Response.of(problem.data)}.items():
        if seen.groups is None:
            continue
        count, rows = np.count_nonzero(np.bincount(seen.groups[seen.passes])), int(seen.passes.sum())
        if count < min(max(LEAST_EVENTS, rows / _ROWS_AN_EVENT), _FEWEST_RESAMPLED):
            raise InputError(
                f"{place}: its {rows} selected rows are grouped into only {count} events, too few to "
                "resample. Give 'group_by' or 'groups' the event number, not only the run's."
            )
    if not (problem.reco.passes & problem.has_gen & (problem.reco.weights != 0)).any():
        raise InputError("simulation: no event exists at both levels. Check the pass flags.")
    yields = {name: each.weights.sum() for name, each in problem.backgrounds.items()}
    for name, each in problem.backgrounds.items():
        if each.weights.any():
            check_sum(each.weights, f"backgrounds.{name}")
    if sum(yields.values()) >= problem.data.weights.sum():
        listed = ", ".join(f"{name} {value:.6g}" for name, value in yields.items())
        raise InputError(
            f"backgrounds: after the selection they expect {sum(yields.values()):.6g} events "
            f"({listed}), but the data have {problem.data.weights.sum():.6g}. Check their yields."
        )
    _check_vectors(problem)
    _check_channels(problem)
    others = {"data": problem.data} | {f"backgrounds.{k}": v for k, v in problem.backgrounds.items()}
    ours = _typical(problem.reco.features, np.flatnonzero(problem.reco.passes))
    for place, sample in others.items():
        if len(sample.weights) < LEAST_EVENTS:
            continue
        theirs = _typical(sample.features, range(len(sample.weights)))
        for name, one, two in zip(problem.reco_names, ours.T, theirs.T, strict=True):
            if min(*one, *two) > 0 and (np.abs(np.log(two / one)) > np.log(_UNIT_RATIO)).all():
                raise InputError(
                    f"{place}: '{name}' is typically {two[0]:.4g}, but {one[0]:.4g} in the simulation. "
                    "Is one in MeV and the other in GeV? Give both the same unit."
                )


def _check_channels(problem: Problem) -> None:
    """Every event is in a channel, and every channel has data and simulation."""
    if not problem.channels:
        return
    column, count = problem.channel_column, len(problem.channels)
    numbers = {f"backgrounds.{name}": each.features[:, column] for name, each in problem.backgrounds.items()}
    numbers |= {"data": problem.data.features[:, column]}
    numbers |= {"simulation": problem.reco.features[problem.reco.passes, column]}
    for place, own in numbers.items():
        if len(bad := own[~np.isin(own, range(count))]):
            raise InputError(
                f"{place}: the last detector-level column holds {bad[0]:g}. With {count} channels, give each "
                f"event its channel's number there, from 0 to {count - 1}."
            )
        events = np.bincount(own.astype(int), minlength=count)
        if place in {"data", "simulation"} and events.min() < LEAST_EVENTS:
            raise InputError(
                f"channels.{problem.channels[int(events.argmin())]}: it has {events.min()} events of the "
                f"{place}, and needs {LEAST_EVENTS}. An event belongs to the first channel whose cut it "
                "passes: check the cuts and their order."
            )


def _check_vectors(problem: Problem) -> None:
    if not problem.vectors[0]:
        return
    measured = {"data": problem.data} | {f"backgrounds.{k}": v for k, v in problem.backgrounds.items()}
    samples: list[tuple[str, int, Array, Array | range]] = [
        ("simulation at particle level", 0, problem.gen, np.flatnonzero(problem.gen_pass)),
        ("simulation at detector level", 1, problem.reco.features, np.flatnonzero(problem.reco.passes)),
        *((place, 1, each.features, range(len(each.weights))) for place, each in measured.items()),
    ]
    for place, level, features, rows in samples:
        if len(rows) < _FEWEST_VECTORS:
            continue
        some = _some(features, rows)
        encoding = problem.encodings[level]
        for columns in problem.vectors[level]:
            names = [encoding.names[column] for column in columns]
            flags = [len(encoding.names) + k for k, each in enumerate(encoding.optional) if each in columns]
            values = some[:, list(columns)]
            # A guessed filler has a warning of its own.
            present = some[:, flags].all(1) & ~is_absent(values).any(1)
            if present.sum() >= _FEWEST_VECTORS:
                with located(f"vectors: [{', '.join(names)}]: {place}"):
                    check_components(values[present].T, names)


def _some(features: Array, rows: Array | range) -> Array:
    """The features of an even sample of `rows`."""
    return spill.pick(features, np.asarray(rows[:: len(rows) // _UNIT_EVENTS + 1]))


def _typical(features: Array, rows: Array | range) -> Array:
    """The median and the upper decile of each feature's magnitude, (2, features), in a sample of `rows`."""
    return np.asarray(np.quantile(np.abs(_some(features, rows)), [0.5, 0.9], axis=0))
