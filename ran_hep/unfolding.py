"""`unfold`: the whole method, for arrays."""

import os
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ran_hep.arrays import Array, Mask
from ran_hep.cache import Cache
from ran_hep.card.model import Analysis, check_source_name
from ran_hep.errors import InputError, located, suggestion, warn
from ran_hep.large import spill
from ran_hep.methods import Fitter
from ran_hep.problem.arguments import Background, Varied, flags, identifiers, matrix, vector
from ran_hep.problem.build import Paired, Rows, Systematic, build_problem
from ran_hep.problem.checks import check_sum
from ran_hep.problem.missing import Fillers, is_absent, is_filler, lacks_level, lost_notes
from ran_hep.problem.result import Result
from ran_hep.problem.sums import of_lists
from ran_hep.problem.vectors import LISTS, Vectors, columns_of
from ran_hep.ran.settings import Method, Training
from ran_hep.solving import solve
from ran_hep.workers import Reporter, Workers, silent

Periods = Mapping[int, float]
ColumnChoice = Sequence[int | str]
VectorChoice = Sequence[ColumnChoice] | Mapping[str, ColumnChoice]


def unfold(
    gen: ArrayLike,
    reco: ArrayLike,
    data: ArrayLike,
    *,
    seed: int = 0,
    weights: ArrayLike | None = None,
    reco_weights: ArrayLike | None = None,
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
    periods: Periods | tuple[Periods, Periods] | None = None,
    vectors: VectorChoice | tuple[VectorChoice, VectorChoice] | None = None,
    optional: ColumnChoice | tuple[ColumnChoice, ColumnChoice] | None = None,
    fillers: Sequence[float] | None = None,
    particles: tuple[Any, Any, Any] | None = None,
    hidden: Mapping[str, ArrayLike] | ArrayLike | None = None,
    groups: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    channels: Sequence[str] = (),
    device: str = "auto",
    workers: int | None = None,
    client: Any = None,
    resume: str | os.PathLike[str] | None = None,
    progress: Reporter = silent,
) -> Result:
    """Find the factors on the simulated events' weights that make `reco` match `data`.

    Args:
        gen: The simulation at particle level, (events, features).
        reco: The same events at detector level; the number of features may differ.
        data: The selected data, with the features of `reco`.
        seed: The same seed gives the same weights.
        weights: The simulated events' own weights, of any sign.
        reco_weights: Their whole weights at detector level, if scale factors make those differ.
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
        periods: The period of each column that is an angle, at both levels; or a pair, for `gen` and `reco`.
        vectors: For each four-vector, the columns of its pT, eta, phi and perhaps mass, by number or name,
            as in `[(0, 1, 2), (3, 4, 5)]`; or a pair of such lists, for `gen` and `reco`.
        optional: The columns that an event may lack, marked by NaN or a filler such as -999; or a pair.
        fillers: The values that mean "missing". An event with one in a column that is not optional does not
            exist at that level. By default they are guessed; `[]` says that there are none.
        particles: For `gen`, `reco` and `data`, an awkward array with a list of particles an event.
        hidden: Particle-level quantities that the response may depend on, by name or as columns.
        groups: For the simulation and for the data, an integer for each row, or None. Rows with the same one
            are one event, such as its jets, and are resampled together. A `Background` takes its own.
        channels: The names of several detector-level selections. The last column of `reco`, the data and
            the backgrounds is then each event's index among them, and the verdict tests that they agree.
        device: "auto", "cpu", "cuda" or "mps".
        workers: The number of local processes for retrainings.
        client: A Dask client, or a scheduler's address, for the fit's sums and for retrainings.
        resume: A folder that keeps the work done, so that the same call goes on after a kill.
        progress: Is told a stage's name, how much of it is done, and how much there is.

    Returns:
        The result. Each reason to doubt it is also raised as an `UnfoldingWarning`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> gen = rng.normal(0.0, 1.0, 2000)
        >>> reco = gen + rng.normal(0.0, 0.3, 2000)
        >>> data = rng.normal(0.3, 1.0, 2000) + rng.normal(0.0, 0.3, 2000)
        >>> result = ran_hep.unfold(gen, reco, data, training={"steps": 20})
        >>> round(float(np.average(gen, weights=result.weights)), 1)
        0.3
    """
    replicas = {"bootstrap": bootstrap, "ensemble": ensemble, "retrain": retrain, "closure": closure}
    options = {"seed": seed, "normalise": normalise, "method": method, "training": training}
    settings = Analysis.parse(options | {"fillers": fillers, "uncertainties": replicas}, "unfold")
    fillers = settings.fillers
    if particles is not None and (not isinstance(particles, tuple | list) or len(particles) != 3):
        raise InputError("particles: give three awkward arrays, as (gen, reco, data).")
    if groups is not None and (not isinstance(groups, tuple | list) or len(groups) != 2):
        raise InputError("groups: give two arrays of event numbers, as (simulation, data).")
    simulated, observed = groups or (None, None)
    lists = particles or (None,) * 3
    sums = particles is not None
    backgrounds = backgrounds or {}
    variations = variations or {}
    nuisances = nuisances or {}
    if both := set(nuisances) & set(variations):
        raise InputError(f"unfold: '{both.pop()}' is both a variation and a nuisance. Keep one.")
    gen = matrix(gen, "gen")
    count = len(gen)
    reco = matrix(reco, "reco", count)
    named = _names(names, gen.shape[1], reco.shape[1])
    may_lack = _optional(() if optional is None else optional, named)
    own = vector(weights, "weights", count)
    at_reco = own if reco_weights is None else vector(reco_weights, "reco_weights", count)
    gen = _with_sums(gen, lists[0], "gen", sums)
    reco = _with_sums(reco, lists[1], "reco", sums)
    generated = Rows("gen and reco", gen, flags(gen_pass, "gen_pass", count), own, named[0], may_lack[0])
    generated = replace(generated, groups=identifiers(simulated, "simulation: groups", count))
    generated, real = _screened(generated, fillers, "gen", guess=has_gen is None)
    given = Rows("reco", reco, flags(reco_pass, "reco_pass", count), at_reco, named[1], may_lack[1])
    detector, _ = _screened(given, fillers)

    listed = {name: _listed(each, f"backgrounds.{name}", given) for name, each in backgrounds.items()}
    subtracted = {name: _screened(rows, fillers)[0] for name, (rows, _) in listed.items()}

    def screened(rows: Rows, before: Rows, nominal: Rows) -> Rows:
        """Varied `rows`, made from those `before`, whose screened form is `nominal`."""
        if rows.features is before.features and rows.selected is before.selected:
            return replace(nominal, weights=rows.weights)
        return _screened(replace(rows, groups=nominal.groups), fillers)[0]

    def varied(change: Varied | ArrayLike, name: str) -> Systematic:
        with located("unfold"):
            check_source_name(name)
        rows, at_gen = _varied(change, name, given, own)
        scales, others = {}, {}
        for key, each in _of_backgrounds(change, name, listed, fitted=name in nuisances).items():
            place = f"{name}: backgrounds.{key}"
            if isinstance(each, float):
                scales[key] = each
            elif isinstance(each, Background):
                others[key] = _screened(_listed(each, place, given)[0], fillers)[0]
            else:
                before, scale = listed[key]
                unscaled = replace(before, weights=before.weights / (scale or 1.0))
                after, _ = _varied(each, place, unscaled, unscaled.weights)
                others[key] = screened(replace(after, weights=scale * after.weights), before, subtracted[key])
        same = all(getattr(rows, key) is getattr(given, key) for key in ("features", "selected", "weights"))
        reco = None if same else screened(rows, given, detector)
        return Systematic(reco, scales=scales, weights=at_gen, backgrounds=others)

    measured = Background(data, data_weights, particles=lists[2], groups=observed)
    problem = build_problem(
        Paired(generated, detector, real & flags(has_gen, "has_gen", count)),
        _screened(_listed(measured, "data", given)[0], fillers)[0],
        backgrounds=subtracted,
        variations={name: varied(each, name) for name, each in variations.items()},
        nuisances={name: (varied(each, name), _prior(each, name)) for name, each in nuisances.items()},
        stress={name: vector(each, f"stress {name}", count) for name, each in (stress or {}).items()},
        normalise=settings.normalise,
        periods=_periods(periods or {}, *map(len, named)),
        vectors=_vectors(() if vectors is None else vectors, named),
        fillers=fillers,
        channels=[str(each) for each in channels],
        hidden=_hidden({} if hidden is None else hidden, count, fillers),
    )
    fitter = Fitter(settings.method, settings.training, settings.seed, device)
    with Workers(workers, client, progress) as pool:
        result = solve(problem, fitter, settings.uncertainties, pool, _parts(resume))
    warn(result.verdict.warnings)
    return result


def _screened(rows: Rows, fillers: Fillers, level: str = "reco", *, guess: bool = False) -> tuple[Rows, Mask]:
    """Apply the rule for missing values to arrays: the rows, and which of them have real values.

    With `guess`, unselected events that seem to hold fillers lose the level. A warning counts those that do.
    """
    named = rows.features[:, : len(rows.names)]
    filled = [is_filler(column, fillers) for column in named.T]
    for number in rows.optional:
        filled[number] = filled[number] & ~is_absent(named[:, number], fillers)
    lacks = np.any(filled, axis=0) if fillers else np.zeros(len(named), dtype=bool)
    if guess and fillers is None:
        lacks = lacks_level(named, rows.selected, filled, fillers)
    warn(lost_notes(rows.place, level, lacks if level == "gen" else lacks & rows.selected))
    return replace(rows, selected=rows.selected & ~lacks, filled=filled), ~lacks


def _parts(folder: str | os.PathLike[str] | None) -> Cache | None:
    """The cache for `resume`. A cache ignores failed writes, so the folder is tested before the work."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"resume is {folder!r}. Give the path of a folder.")
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"resume: cannot write to {path} ({error.strerror}). Choose another.") from None
    return Cache(path, limit=np.inf)


def _with_sums(features: Array, particles: Any, place: str, wanted: bool) -> Array:
    if wanted != (particles is not None):
        remedy = "Give its particles too" if wanted else "Give particles=(gen, reco, data) too"
        raise InputError(f"{place}: some samples come with particles, and others without. {remedy}.")
    if not wanted:
        return features
    sums = of_lists(particles, f"particles of {place}")
    if len(sums) != len(features):
        raise InputError(
            f"{place} has {len(features)} rows, but {len(sums)} lists of particles. Pair them by event."
        )
    return spill.by_rows(lambda *both: np.hstack(both), features, sums)


def _optional(
    given: ColumnChoice | tuple[ColumnChoice, ColumnChoice], names: tuple[list[str], list[str]]
) -> tuple[list[int], list[int]]:
    if isinstance(given, int | str):
        raise InputError(f"optional is {given!r}. Give a list of columns, as in [1, 2].")
    paired = len(given) == 2 and all(np.ndim(each) == 1 for each in given)
    levels: Any = given if paired else (given, given)
    found = []
    for columns, own in zip(levels, names, strict=True):
        # One list for both levels may name a column that only one of them has.
        known = [key for each in ([own] if paired else names) for key in (*each, *range(len(each)))]
        if bad := [each for each in columns if isinstance(each, bool | np.bool_) or each not in known]:
            raise InputError(f"optional: {bad[0]!r} is no column. Give its name, or 0 to {len(own) - 1}.")
        found.append([number for number, name in enumerate(own) if {number, name} & set(columns)])
    return found[0], found[1]


def _vectors(given: Any, names: tuple[list[str], list[str]]) -> tuple[Vectors, Vectors]:
    def holds_vectors(each: Any) -> bool:
        return isinstance(each, Mapping) or (
            isinstance(each, LISTS) and all(isinstance(part, LISTS) for part in each)
        )

    def at_level(own: Any, place: str, features: list[str]) -> Vectors:
        items = own.items() if isinstance(own, Mapping) else enumerate(own)
        return columns_of({f"{place}[{key!r}]": parts for key, parts in items}, features)

    if not holds_vectors(given) and not (isinstance(given, LISTS) and all(map(holds_vectors, given))):
        raise InputError(f"vectors is {given!r}. Give a list of them, as in [(0, 1, 2), (3, 4, 5)].")
    if isinstance(given, LISTS) and len(given) == 2 and all(map(holds_vectors, given)):
        gen, reco = (at_level(given[k], f"vectors[{k}]", names[k]) for k in range(2))
    else:
        gen = at_level(given, "vectors", names[0])
        with located("reco (give a pair, for gen and reco, if its columns differ)"):
            reco = at_level(given, "vectors", names[1])
    if len(gen) != len(reco):
        raise InputError(f"vectors: gen has {len(gen)}, but reco {len(reco)}. Give both the same objects.")
    return gen, reco


def _hidden(given: Mapping[str, ArrayLike] | ArrayLike, count: int, fillers: Fillers) -> dict[str, Array]:
    """The hidden quantities by name, with NaN for no value."""
    if not isinstance(given, Mapping):
        given = {f"hidden {k}": values for k, values in enumerate(matrix(given, "hidden", count).T)}
    columns = {name: matrix(values, f"hidden {name}", count) for name, values in given.items()}
    if wide := [name for name, values in columns.items() if values.shape[1] > 1]:
        raise InputError(f"hidden {wide[0]} has several columns. Give one value an event.")
    return {name: spill.where(~is_absent(v[:, 0], fillers), v[:, 0], np.nan) for name, v in columns.items()}


def _listed(sample: Background | ArrayLike, place: str, like: Rows) -> tuple[Rows, float]:
    """Data or a background with the columns of `like`, and the factor that its weights were scaled by."""
    width = len(like.names)
    sums = like.features.shape[1] > width
    given = sample if isinstance(sample, Background) else Background(sample)
    features = _with_sums(matrix(given.reco, place, width=width), given.particles, place, sums)
    weights = vector(given.weights, f"{place}: weights", len(features))
    passes = flags(given.reco_pass, f"{place}: reco_pass", len(features))
    scale = 1.0
    if given.events is not None:
        check_sum(weights[passes], place)
        scale = vector([given.events], f"{place}: events", 1)[0] / weights[passes].sum()
        weights = weights * scale
    rows = Rows(place, features, passes, weights, like.names, like.optional)
    groups = identifiers(given.groups, f"{place}: groups", len(features))
    return replace(rows, groups=groups), scale


def _of_backgrounds(
    change: Varied | ArrayLike, name: str, known: Collection[str], *, fitted: bool
) -> dict[str, Any]:
    """What a change makes of each background, checked. A factor on the yield is a float."""
    given = change.backgrounds if isinstance(change, Varied) else None
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name}: give its backgrounds by name, as in {{'top': 1.1}}.")
    found: dict[str, Any] = dict(given or {})
    for key, each in found.items():
        if key not in known:
            raise InputError(f"{name}: there is no background '{key}'. {suggestion(key, known)}")
        if fitted and isinstance(each, Background):
            raise InputError(f"{name}: another sample of '{key}' cannot be fitted. Make it a variation.")
        if isinstance(each, Real):
            if not 0 <= float(each) < np.inf:
                raise InputError(f"{name}: the factor on '{key}' is {each}. Give one of 0 or more.")
            found[key] = float(each)
    return found


def _varied(change: Varied | ArrayLike, name: str, nominal: Rows, own: Array) -> tuple[Rows, Array | None]:
    """The detector level under a change, and the particle-level weights unless they stay `own`."""
    given = change if isinstance(change, Varied) else Varied(change)
    count = len(nominal.features)
    width = len(nominal.names)
    features = nominal.features
    if given.reco is not None or given.particles is not None:
        named = features[:, :width] if given.reco is None else matrix(given.reco, name, count, width)
        features = _with_sums(named, given.particles, name, nominal.features.shape[1] > width)
    passes = nominal.selected if given.reco_pass is None else flags(given.reco_pass, name, count)
    weights = None
    at_reco = nominal.weights
    if given.weights is not None:
        weights = vector(given.weights, f"{name}: weights", count)
        at_reco = weights * np.divide(at_reco, own, out=np.ones(count), where=own != 0)
    if given.reco_weights is not None:
        at_reco = vector(given.reco_weights, f"{name}: reco_weights", count)
    return Rows(name, features, passes, at_reco, nominal.names, nominal.optional), weights


def _prior(change: Varied | ArrayLike, name: str) -> float:
    prior = change.prior if isinstance(change, Varied) else 1.0
    if not 0 < prior < np.inf:
        raise InputError(f"{name}: the prior is {prior}. Give a positive width.")
    return prior


def _periods(periods: Periods | tuple[Periods, Periods], *widths: int) -> tuple[Periods, Periods]:
    if isinstance(periods, Mapping):
        both = _checked_periods(periods, max(widths))
        gen, reco = ({k: v for k, v in both.items() if k < width} for width in widths)
    elif isinstance(periods, tuple | list) and [isinstance(each, Mapping) for each in periods] == [True] * 2:
        gen, reco = (_checked_periods(*each) for each in zip(periods, widths, strict=True))
    else:
        raise InputError(f"periods is {periods!r}. Give them by column, as in {{0: 6.283185}}.")
    return gen, reco


def _checked_periods(periods: Periods, width: int) -> dict[int, float]:
    for column, period in periods.items():
        if column not in range(width):
            raise InputError(f"periods: {column!r} is no column. Give a number from 0 to {width - 1}.")
        if not 0 < period < np.inf:
            raise InputError(
                f"periods: that of column {column} is {period}. Give a positive one, such as 2π."
            )
    return {column: float(period) for column, period in periods.items()}


def _names(names: Sequence[str] | None, *widths: int) -> tuple[list[str], list[str]]:
    gen, reco = ([f"feature {i}" for i in range(width)] for width in widths)
    if names is None:
        return gen, reco
    if len(names) != len(gen):
        raise InputError(f"names has {len(names)} entries, but gen has {len(gen)} features. Match them.")
    return list(names), list(names) if len(reco) == len(gen) else reco
