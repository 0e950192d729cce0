"""The varied factors of every source of uncertainty."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ran_hep.arrays import Array
from ran_hep.compute import own_threads
from ran_hep.errors import InputError
from ran_hep.fit.fit import Fit
from ran_hep.large import spill
from ran_hep.methods import Fitter, digest
from ran_hep.problem.problem import Events, Problem, Response
from ran_hep.uncertainties import closure, replicas
from ran_hep.uncertainties.jobs import FitJob
from ran_hep.uncertainties.replicas import SOURCES, Replica
from ran_hep.uncertainties.settings import Replicas
from ran_hep.workers import Workers

MAX_RETRAINED_FACTORS = 4_000_000_000


def check_replicas(fitter: Fitter, settings: Replicas, nuisances: Iterable[str], events: int) -> None:
    """Refuse settings that cannot work, before any event is read or any network trained."""
    wanted = 2 * settings.bootstrap + settings.trainings
    fitter.check(list(nuisances), fast_replicas=bool(wanted) and not settings.retrain)
    if 1 in {settings.bootstrap, settings.trainings}:
        raise InputError("uncertainties: one replica has no spread. Ask for 0, or for at least 2.")
    if settings.retrain and wanted * events > MAX_RETRAINED_FACTORS:
        raise InputError(
            f"uncertainties: {wanted} retrained replicas of {events} events pass the limit of "
            f"{MAX_RETRAINED_FACTORS:.0e} weights in memory. Ask for fewer replicas, or drop 'retrain'."
        )


@dataclass(frozen=True)
class Sources:
    """The fits that follow the nominal one."""

    problem: Problem
    settings: Replicas
    fit: Fit
    job: FitJob
    workers: Workers

    def factors(self, closure_tests: Mapping[str, Array]) -> dict[str, Array]:
        """The factors by source."""
        found = self._replicas() | self._variations()
        problem, count = self.problem, self.settings.bootstrap
        if minimum := self.fit.minimum:
            with own_threads():
                found |= replicas.nuisance_shifts(problem, minimum, beside_replicas=bool(count))
                if count and self.job.fitter.method == "ran":
                    # A released card may have a variation of this name, and it keeps its branch.
                    taken = "prior" in {*found, *(re.sub(r"_?(up|Up)$", "", name) for name in found)}
                    draws = replicas.prior_draws(problem, minimum, count, self.job.fitter.seed)
                    found["fit_prior" if taken else "prior"] = draws
        return found | ({"closure": self._closure(closure_tests)} if closure_tests else {})

    def _run(self, stage: str, jobs: Iterable[FitJob], count: int) -> Iterator[Array]:
        if count and self.fit.minimum:
            self.fit.minimum.forget()
        # A fit already uses every core, so local processes pay off only when they are asked for.
        return self.workers.map(stage, jobs, count, light=True)

    def _replicas(self) -> dict[str, Array]:
        settings, problem, seed = self.settings, self.job.problem, self.job.fitter.seed
        members = settings.trainings if self.job.fitter.method in {"ran", "omnifold"} else 0
        counts = dict.fromkeys(SOURCES, settings.bootstrap) | {"training": members}
        found = {}
        for source, count in counts.items():
            if count and settings.retrain:
                found[source] = self._retrained(source, count)
            elif count and (minimum := self.fit.minimum):
                self.workers.report(f"Replicas: {source}", 0, 1)
                with own_threads():
                    found[source] = (
                        replicas.fast_bootstrap(problem, minimum, source, count, seed)
                        if source in SOURCES
                        else replicas.fast_ensemble(problem, minimum, count, seed)
                    )
                self.workers.report(f"Replicas: {source}", 1, 1)
        return found

    def _retrained(self, source: str, count: int) -> Array:
        problem = self.job.problem
        stage = f"Retraining: {source}"
        factors = np.empty((len(problem.weights), count), dtype=np.float32)
        if source not in SOURCES:
            members = (self.job.reseeded(number + 1) for number in range(count))
            for number, member in enumerate(self._run(stage, members, count)):
                factors[:, number] = member
            return factors
        # The seed stays, so that these replicas hold as little of the training's spread as they can.
        draw = partial(Replica.draw, problem, source, self.job.fitter.seed)
        jobs = (self._with_nominal_balance(draw(number).of(problem)) for number in range(count))
        for number, own in enumerate(self._run(stage, jobs, count)):
            factors[:, number] = draw(number).on_nominal(problem, own)
        return factors

    def _with_nominal_balance(self, replica: Problem) -> FitJob:
        """Poisson counts lower the effective size. A fixed ridge follows, or replicas would be stiffer."""
        fitter = self.job.fitter
        if fitter.training.ridge:
            ridge = fitter.training.ridge * replica.size / self.job.problem.size
            fitter = replace(fitter, training=fitter.training.model_copy(update={"ridge": ridge}))
        return replace(self.job, fitter=fitter, problem=replica)

    def _varied_fits(self) -> Iterator[tuple[str, Array]]:
        """Each variation's factors on its own weights. Mild members of a family need no further fit."""
        nominal = self.job.problem
        varied = dict(self.problem.variations)
        job = self.job
        if varied and not self.settings.retrain:
            job = replace(job, networks=self.fit.networks, context=digest(nominal))
            members = (name for family in self.problem.families.values() for name in family.members)
            if minimum := self.fit.minimum:
                mild = [k for k in members if replicas.mild_reweighting(nominal, varied[k]) is not None]
                with own_threads():
                    problems = [varied.pop(name) for name in mild]
                    yield from zip(mild, replicas.fast_variations(nominal, minimum, problems), strict=True)
        jobs = (replace(job, problem=problem) for problem in varied.values())
        yield from zip(varied, self._run("Variations", jobs, len(varied)), strict=True)

    def _variations(self) -> dict[str, Array]:
        nominal, varied, job = self.job.problem, self.problem.variations, self.job
        found, elsewhere = {}, {}
        for name, factors in self._varied_fits():
            problem = varied[name]
            weights = problem.weights * factors / problem.data_scale
            if nominal.normalise == "shape":
                weights *= (nominal.weights @ nominal.gen_pass) / (weights @ problem.gen_pass)
            unreachable = (nominal.weights == 0) & (weights != 0) if problem.gen is nominal.gen else True
            if np.any(unreachable):
                elsewhere[name] = _projection(nominal, problem, weights)
            else:
                usable = problem.active & (nominal.weights != 0)
                found[name] = np.divide(weights, nominal.weights, out=np.ones(len(weights)), where=usable)
        on = spill.take(nominal.gen, nominal.reweighted)
        jobs = (FitJob(job.fitter, each, on=on, parts=job.parts) for each in elsewhere.values())
        for (name, problem), raw in zip(
            elsewhere.items(), self._run("Moving variations", jobs, len(elsewhere)), strict=True
        ):
            shape, _ = replace(nominal, normalise="shape").normalised(_spread(nominal, raw))
            scale = problem.data.weights.sum() / (nominal.weights @ nominal.gen_pass)
            found[name] = np.where(nominal.active, shape * scale, 1.0)
        found = {name: found[name] for name in varied}
        for name, family in self.problem.families.items():
            found[name] = np.stack([found.pop(member) for member in family.members], axis=1, dtype=np.float32)
        return found

    def _closure(self, tests: Mapping[str, Array]) -> Array:
        problem, factors = self.job.problem, self.fit.factors
        natures = [closure.injected(problem, factors, stress) for stress in tests.values()]
        on = spill.take(problem.gen, problem.reweighted)
        jobs = (
            replace(self.job, problem=half, on=on)
            for nature in natures
            for half in closure.halves(problem, nature, self.job.fitter.seed)
        )
        raw = [_spread(problem, each) for each in self._run("Closure", jobs, 2 * len(tests))]
        left = [closure.leftover(problem, each, raw[2 * i : 2 * i + 2]) for i, each in enumerate(natures)]
        return np.asarray(factors[:, None] + np.column_stack(left), dtype=np.float32)


def _spread(problem: Problem, raw: Array) -> Array:
    everywhere = np.ones(len(problem.weights))
    everywhere[problem.reweighted] = raw
    return everywhere


def _projection(nominal: Problem, other: Problem, weights: Array) -> Problem:
    """The problem of reweighting the nominal particle level into another sample's result."""
    perfect = Response(nominal.gen * nominal.gen_pass[:, None], nominal.gen_pass, nominal.weights)
    result = Events(other.gen[other.gen_pass], weights[other.gen_pass])
    levels = nominal.gen, nominal.gen_pass, nominal.gen_pass, nominal.weights, perfect
    return Problem(*levels, result, periods=(nominal.periods[0],) * 2)
