"""`unfold`: the whole method on arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ran_hep.card.model import Analysis, check_source_name
from ran_hep.card.training import Method, Training
from ran_hep.errors import InputError, warn
from ran_hep.pipeline.fitting import Fitter
from ran_hep.pipeline.solving import solve
from ran_hep.pipeline.task import Task
from ran_hep.pipeline.workers import Workers
from ran_hep.unfolding import construct
from ran_hep.unfolding.construct import Background, Varied, finite_rows, flags, matrix, tolerate, vector
from ran_hep.unfolding.problem import Events, Nuisance, Problem, Response
from ran_hep.unfolding.result import Result


def unfold(
    gen: ArrayLike,
    reco: ArrayLike,
    data: ArrayLike,
    *,
    seed: int = 0,
    weights: ArrayLike | None = None,
    data_weights: ArrayLike | None = None,
    gen_pass: ArrayLike | None = None,
    reco_pass: ArrayLike | None = None,
    has_gen: ArrayLike | None = None,
    backgrounds: Mapping[str, Background | ArrayLike] | None = None,
    normalise: Literal["shape", "data"] = "shape",
    method: Method = "ran",
    training: Training | Mapping[str, Any] | str | None = None,
    bootstrap: int = 0,
    ensemble: int | None = None,
    retrain: bool = False,
    closure: bool = False,
    stress: Mapping[str, ArrayLike] | None = None,
    variations: Mapping[str, Varied | ArrayLike] | None = None,
    nuisances: Mapping[str, Varied | ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    device: str = "auto",
    workers: int | None = None,
    client: Any = None,
) -> Result:
    """Find the factors on the simulated events' weights that make `reco` match `data`.

    Args:
        gen: The simulation at particle level, (events, features).
        reco: The same events at detector level; the number of features may differ.
        data: The selected data, with the features of `reco`.
        seed: The same seed gives the same weights.
        weights: The simulated events' own weights, of any sign.
        data_weights: The data's weights, such as sWeights.
        gen_pass: Which simulated events pass the particle-level selection.
        reco_pass: Which pass the detector-level selection. Other rows of `reco` are ignored.
        has_gen: Which rows of `gen` hold real values. By default: all that are finite and no filler.
        backgrounds: Samples to subtract from the data, by name.
        normalise: "shape" keeps the simulation's particle-level yield; "data" measures it.
        method: "ran", or one of the baselines "omnifold", "ibu" and "moments".
        training: A recipe's name, or the keys of a card's `training` section.
        bootstrap: The number of replicas for the data, and for the simulation.
        ensemble: The number of members for the training's spread; by default up to 10 with `bootstrap`.
        retrain: Train every replica and variation anew instead of solving for it.
        closure: Measure the method's bias on the simulation.
        stress: Further factors for the closure test, one for each simulated event, by name.
        variations: Systematic variations by name; an array stands for a varied `reco`.
        nuisances: Variations whose strength is fitted.
        names: The names of the features of `gen`, for messages and for the model.
        device: "auto", "cpu", "cuda" or "mps".
        workers: The number of local processes for retrainings.
        client: A Dask client, or a scheduler's address, for retrainings.

    Returns:
        The result. Each reason to doubt it is also raised as an `UnfoldingWarning`.
    """
    replicas = {"bootstrap": bootstrap, "ensemble": ensemble, "retrain": retrain, "closure": closure}
    options = {"seed": seed, "normalise": normalise, "method": method, "training": training}
    settings = Analysis.parse(options | {"uncertainties": replicas}, "unfold")
    particle = matrix(gen, "gen")
    rows = len(particle)
    detector = matrix(reco, "reco", rows)
    own = vector(weights, "weights", rows)
    at_gen, at_reco = flags(gen_pass, "gen_pass", rows), flags(reco_pass, "reco_pass", rows)
    finite = finite_rows(particle)
    broken = (at_gen & ~finite) | (at_reco & ~finite_rows(detector))
    notes = tolerate(broken, rows, "gen and reco")
    at_gen, at_reco = at_gen & ~broken, at_reco & ~broken
    real = construct.real_rows(particle, at_gen) if has_gen is None else flags(has_gen, "has_gen", rows)

    def events(sample: Background | ArrayLike, place: str) -> Events:
        given = sample if isinstance(sample, Background) else Background(sample)
        features = matrix(given.reco, place, width=detector.shape[1])
        sizes = vector(given.weights, f"{place}: weights", len(features))
        if given.events is not None:
            construct.check_sum(sizes, place)
            sizes = sizes * vector([given.events], f"{place}: events", 1) / sizes.sum()
        bad = ~finite_rows(features)
        notes.extend(tolerate(bad, len(bad), place))
        return Events(features[~bad], sizes[~bad])

    def response(change: Varied | ArrayLike, name: str) -> Response:
        try:
            check_source_name(name)
        except ValueError as error:
            raise InputError(f"unfold: {error}") from None
        given = change if isinstance(change, Varied) else Varied(change)
        features = detector if given.reco is None else matrix(given.reco, name, rows, detector.shape[1])
        passes = at_reco if given.reco_pass is None else flags(given.reco_pass, name, rows) & ~broken
        bad = passes & ~finite_rows(features)
        notes.extend(tolerate(bad, rows, name))
        sizes = own if given.weights is None else vector(given.weights, f"{name}: weights", rows)
        return construct.response(features, passes & ~bad, sizes)

    problem = construct.paired(
        particle,
        (real & finite) | at_gen,
        at_gen,
        construct.response(detector, at_reco, own),
        events(Background(data, data_weights), "data"),
        {name: events(each, f"backgrounds.{name}") for name, each in (backgrounds or {}).items()},
        settings.normalise,
    )
    if both := set(nuisances or {}) & set(variations or {}):
        raise InputError(f"unfold: '{both.pop()}' is both a variation and a nuisance. Keep one.")
    fitted = {k: Nuisance(response(v, k), _prior(v, k)) for k, v in (nuisances or {}).items()}
    problem = replace(problem, nuisances=fitted)
    task = Task(
        problem,
        *_names(names, problem),
        settings.uncertainties,
        {name: problem.with_response(response(each, name)) for name, each in (variations or {}).items()},
        {name: vector(each, f"stress {name}", rows) for name, each in (stress or {}).items()},
        notes,
    )
    with Workers(workers, client) as pool:
        result = solve(task, Fitter(settings.method, settings.training, settings.seed, device), pool)
    warn(result.verdict.warnings)
    return result


def _prior(change: Varied | ArrayLike, name: str) -> float:
    prior = change.prior if isinstance(change, Varied) else 1.0
    if not 0 < prior < np.inf:
        raise InputError(f"{name}: the prior is {prior}. Give a positive width.")
    return prior


def _names(names: Sequence[str] | None, problem: Problem) -> tuple[list[str], list[str]]:
    gen, reco = (
        [f"feature {i}" for i in range(each.shape[1])] for each in (problem.gen, problem.reco.features)
    )
    if names is None:
        return gen, reco
    if len(names) != len(gen):
        raise InputError(f"names has {len(names)} entries, but gen has {len(gen)} features. Match them.")
    return list(names), list(names) if len(reco) == len(gen) else reco
