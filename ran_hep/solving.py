"""From a problem to a result: the fit, its verdict and its uncertainties."""

from collections.abc import Mapping
from dataclasses import replace

from ran_hep.cache import Cache
from ran_hep.compute import own_threads
from ran_hep.errors import InputError
from ran_hep.fit.sensitivity import Sensitivity
from ran_hep.fit.span import GeneratorSpan
from ran_hep.methods import Fitter
from ran_hep.problem.problem import Problem
from ran_hep.problem.result import Result, strengths_of
from ran_hep.uncertainties.closure import stress_functions
from ran_hep.uncertainties.hidden import hidden_source
from ran_hep.uncertainties.jobs import FitJob
from ran_hep.uncertainties.settings import Replicas
from ran_hep.uncertainties.sources import VariedFits, check_uncertainties
from ran_hep.verdict.channels import compatibility
from ran_hep.verdict.misfit import Spectator
from ran_hep.verdict.verdict import judge
from ran_hep.workers import Workers

_NO_RESPONSE_ERROR = (
    "One error is missing: the detector's response may depend on more than the features, and nature may "
    "differ from the simulation in that. To get it, add a variation with a second generator's 'files', or "
    "name other particle-level quantities under 'uncertainties.hidden'."
)


def solve(
    problem: Problem,
    fitter: Fitter,
    settings: Replicas,
    workers: Workers,
    parts: Cache | None = None,
    spectators: Mapping[str, Spectator] | None = None,
) -> Result:
    """The fit, its verdict, and every uncertainty that was asked for.

    `parts` keeps the work done. Only the verdict sees the `spectators`.
    """
    events = len(problem.weights)
    check_uncertainties(fitter, settings, problem.nuisances, events, hidden=bool(problem.hidden))
    if problem.hidden and "hidden" in {*problem.variations, *problem.nuisances}:
        raise InputError("uncertainties: a variation is named 'hidden', like the source. Rename it.")
    fit = fitter(problem, workers, parts=parts)
    hidden = None
    if problem.hidden and fit.response:
        with own_threads():
            hidden = hidden_source(problem, fit.response, fit.factors, fitter.seed)
    listed = problem.without_particles
    channels = compatibility(problem, fit.factors, strengths_of(fit.nuisances))
    verdict = judge(listed, fit, hidden.quantities if hidden else None, spectators, channels)
    second_generator = any(each.gen is not problem.gen for each in problem.variations.values())
    if not (problem.hidden or problem.sums or second_generator):
        verdict = replace(verdict, notes=(_NO_RESPONSE_ERROR,))
    tests = stress_functions(listed) | dict(problem.stress) if settings.closure else {}
    job = FitJob(fitter, replace(problem, variations={}, hidden={}, families={}), parts=parts)
    model = fit.model
    with own_threads():
        sensitivity = Sensitivity.of(problem, fit)
    fits = VariedFits(problem, settings, fit, job, workers)
    sources, variations = fits.sources(tests, hidden.factors if hidden else None)
    return Result(
        fit.factors,
        problem.weights,
        problem.gen_pass,
        variations,
        sources=sources,
        combine={
            name: each.combine for name, each in problem.families.items() if each.combine != "difference"
        },
        model=model,
        sensitivity=sensitivity,
        span=GeneratorSpan.of(problem, model),
        verdict=verdict,
        method=fitter.method,
        history=fit.history,
        nuisances=fit.nuisances,
        closure_tests=tuple(tests),
        ridge=fit.response.ridge if fit.response else None,
        hidden=hidden.quantities if hidden else {},
    )
