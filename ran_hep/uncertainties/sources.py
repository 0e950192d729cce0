"""Makes every source of uncertainty of a run: its `Source`, and its varied factors."""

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
from ran_hep.large.factors import Factors
from ran_hep.methods import Fitter, digest
from ran_hep.problem import uncertainty
from ran_hep.problem.problem import Events, Problem, Response
from ran_hep.problem.uncertainty import Source
from ran_hep.uncertainties import closure, replicas
from ran_hep.uncertainties.jobs import FitJob
from ran_hep.uncertainties.replicas import SOURCES, Replica
from ran_hep.uncertainties.settings import Replicas
from ran_hep.workers import Workers

MAX_RETRAINED_FACTORS = 4_000_000_000


def check_uncertainties(
    fitter: Fitter, settings: Replicas, nuisances: Iterable[str], events: int, *, hidden: bool
) -> None:
    """Refuse settings that cannot work, before any event is read or any network trained."""
    wanted = 2 * settings.bootstrap + settings.trainings
    fitter.check(list(nuisances), fast_replicas=bool(wanted) and not settings.retrain, hidden=hidden)
    if 1 in {settings.bootstrap, settings.trainings}:
        raise InputError("uncertainties: one replica has no spread. Ask for 0, or for at least 2.")
    if settings.retrain and wanted * events > MAX_RETRAINED_FACTORS:
        raise InputError(
            f"uncertainties: {wanted} retrained replicas of {events} events pass the limit of "
            f"{MAX_RETRAINED_FACTORS:.0e} weights in memory. Ask for fewer replicas, or drop 'retrain'."
        )


@dataclass(frozen=True)
class VariedFits:
    """The fits that follow the nominal one: replicas, variations and closure tests.

    `job` repeats the nominal fit. Its problem is `problem` without the variations.
    """

    problem: Problem
    settings: Replicas
    fit: Fit
    job: FitJob
    workers: Workers

    def sources(
        self, closure_tests: Mapping[str, Array], hidden: Array | Factors | None
    ) -> tuple[dict[str, Source], dict[str, Array | Factors]]:
        """The sources by name, and the varied factors by branch. `hidden` has that source's draws."""
        made = [*self._replicas(), *self._variations()]
        problem = self.problem
        count = self.settings.bootstrap
        if response := self.fit.response:
            with own_threads():
                shifts = replicas.nuisance_shifts(problem, response, beside_replicas=bool(count))
                made += [(Source(k, "nuisance", (k,), "mean", k), each) for k, each in shifts.items()]
                if count and self.job.fitter.abilities.posterior:
                    # A user's variation or pair may be called `prior`, and then keeps that name.
                    taken = {name for x, _ in made for name in (x.name, re.sub(r"_?(up|Up)$", "", x.name))}
                    prior = uncertainty.PRIOR.named(uncertainty.free_name(taken, "prior", "fit_prior"))
                    made.append((prior, replicas.prior_draws(problem, response, count, self.job.fitter.seed)))
        if closure_tests:
            made.append((uncertainty.CLOSURE, self._closure(closure_tests)))
        if hidden is not None:
            made.append((uncertainty.HIDDEN, hidden))
        sources = uncertainty.paired(source for source, _ in made)
        return {each.name: each for each in sources}, {source.name: factors for source, factors in made}

    def _run(self, stage: str, jobs: Iterable[FitJob], count: int) -> Iterator[Array]:
        if count and self.fit.response:
            self.fit.response.forget()
        # A fit already uses every core, so local processes pay off only when they are asked for.
        return self.workers.map(stage, jobs, count, light=True)

    def _replicas(self) -> Iterator[tuple[Source, Array | Factors]]:
        settings = self.settings
        problem = self.job.problem
        seed = self.job.fitter.seed
        members = settings.trainings if self.job.fitter.abilities.seeded else 0
        counts = dict.fromkeys(SOURCES, settings.bootstrap) | {"training": members}
        for source, count in counts.items():
            if count and settings.retrain:
                yield uncertainty.RESERVED[source], self._retrained(source, count)
            elif count and (response := self.fit.response):
                self.workers.report(f"Replicas: {source}", 0, 1)
                with own_threads():
                    factors = (
                        replicas.fast_bootstrap(problem, response, source, count, seed)
                        if source in SOURCES
                        else replicas.fast_ensemble(problem, response, count, seed)
                    )
                self.workers.report(f"Replicas: {source}", 1, 1)
                yield uncertainty.RESERVED[source], factors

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
        """A replica's fit, with a fixed ridge scaled to the replica's effective size.

        Poisson counts lower that size, so an unscaled ridge would regularise replicas more than the result.
        """
        fitter = self.job.fitter
        if fitter.training.ridge:
            ridge = fitter.training.ridge * replica.size / self.job.problem.size
            fitter = replace(fitter, training=fitter.training.model_copy(update={"ridge": ridge}))
        return replace(self.job, fitter=fitter, problem=replica)

    def _varied_fits(self) -> Iterator[tuple[str, Array]]:
        """Each variation's factors on its own weights. A family's small reweightings are linearised."""
        nominal = self.job.problem
        varied = dict(self.problem.variations)
        job = self.job
        if varied and not self.settings.retrain:
            job = replace(job, networks=self.fit.networks, context=digest(nominal))
            members = (name for family in self.problem.families.values() for name in family.members)
            if response := self.fit.response:
                mild = [k for k in members if replicas.mild_reweighting(nominal, varied[k]) is not None]
                with own_threads():
                    problems = [varied.pop(name) for name in mild]
                    yield from zip(mild, replicas.fast_variations(nominal, response, problems), strict=True)
        jobs = (replace(job, problem=problem) for problem in varied.values())
        yield from zip(varied, self._run("Variations", jobs, len(varied)), strict=True)

    def _variations(self) -> Iterator[tuple[Source, Array]]:
        """Each variation's result, as factors on the nominal events' own weights.

        A result on other events, or on events whose nominal weight is 0, is carried over by a second fit.
        """
        job = self.job
        nominal = job.problem
        varied = self.problem.variations
        found = {}
        elsewhere = {}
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
        members = {member for family in self.problem.families.values() for member in family.members}
        for name in (name for name in varied if name not in members):
            title = name if varied[name].data_scale == 1 else "Luminosity"  # nothing else scales the data
            yield replace(uncertainty.variation(name), title=title), found[name]
        for name, family in self.problem.families.items():
            factors = np.stack([found.pop(member) for member in family.members], axis=1, dtype=np.float32)
            if family.combine == "difference":
                yield uncertainty.variation(name), self.fit.factors + (factors[:, 0] - factors[:, 1])
            else:
                yield uncertainty.variation(name, family.combine), factors

    def _closure(self, tests: Mapping[str, Array]) -> Array:
        """The nominal factors plus what each closure test left over, (events, tests)."""
        problem = self.job.problem
        factors = self.fit.factors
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
    """A model's output for the reweighted events, as an array for all events with 1 elsewhere."""
    everywhere = np.ones(len(problem.weights))
    everywhere[problem.reweighted] = raw
    return everywhere


def _projection(nominal: Problem, other: Problem, weights: Array) -> Problem:
    """The problem of reweighting the nominal particle level into another sample's result."""
    perfect = Response(nominal.gen * nominal.gen_pass[:, None], nominal.gen_pass, nominal.weights)
    result = Events(other.gen[other.gen_pass], weights[other.gen_pass])
    levels = nominal.gen, nominal.gen_pass, nominal.gen_pass, nominal.weights, perfect
    return Problem(
        *levels,
        result,
        periods=(nominal.periods[0],) * 2,
        vectors=(nominal.vectors[0],) * 2,
        sums=nominal.sums,
        design_effect=max(nominal.design_effect, other.design_effect),
    )
