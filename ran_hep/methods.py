"""One fit by any method."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ran_hep.baselines.ibu import ibu
from ran_hep.baselines.moment_unfolding import moment_unfolding
from ran_hep.baselines.omnifold import omnifold
from ran_hep.cache import Cache, Checkpoint, digest_of
from ran_hep.compute import own_threads, pick_device
from ran_hep.errors import InputError
from ran_hep.fit.fit import Fit, Networks
from ran_hep.problem.problem import Problem
from ran_hep.ran.recipe import fit_with_networks, ran
from ran_hep.ran.settings import Method, Training
from ran_hep.workers import Workers, silent


def digest(problem: Problem) -> str:
    """A key that changes with anything in a problem."""
    arrays = [problem.gen, problem.has_gen, problem.gen_pass, problem.weights]
    arrays += [problem.target.features, problem.target.weights]
    for each in problem.responses:
        arrays += [each.features, each.passes, each.weights]
    arrays += [each.groups for each in (problem.reco, problem.target) if each.groups is not None]
    for before, changed in problem.background_changes():
        arrays += [np.array(list(changed))]
        arrays += [x for each in (before, *changed.values()) for x in (each.features, each.selected_weights)]
    priors = [each.prior for each in problem.nuisances.values()]
    settings = f"{problem.normalise} {problem.periods} {problem.vectors} {priors} {problem.design_effect}"
    return f"{digest_of(*arrays)} {settings}"


@dataclass(frozen=True)
class Abilities:
    """What a method can do.

    A `linear` one knows its response to the data, which fast replicas need. One with a `posterior` has fitted
    its prior too, which nuisance parameters and the sources `prior` and `hidden` need. The result of a
    `seeded` one depends on the seed.
    """

    name: str
    linear: bool = False
    posterior: bool = False
    seeded: bool = False


_ABILITIES = {
    "ran": Abilities("the method ran", linear=True, posterior=True, seeded=True),
    "omnifold": Abilities("the method omnifold", seeded=True),
    "ibu": Abilities("the method ibu"),
    "moments": Abilities("the method moments", linear=True),
}


@dataclass(frozen=True)
class Fitter:
    """A method with its settings."""

    method: Method
    training: Training
    seed: int
    device: str = "auto"

    @property
    def abilities(self) -> Abilities:
        """What the method can do with these settings."""
        if self.method == "ran" and not self.training.polish:
            return Abilities("a recipe without the polish", seeded=True)
        return _ABILITIES[self.method]

    def check(self, nuisances: list[str], *, fast_replicas: bool, hidden: bool) -> None:
        """Refuse, before any work, what the method cannot do."""
        pick_device(self.device)
        able = self.abilities
        if hidden and not able.posterior:
            raise InputError(
                "uncertainties.hidden: it needs the method ran with training.polish. Use that, or drop it."
            )
        if nuisances and not able.posterior:
            raise InputError(
                f"uncertainties: {able.name} cannot fit nuisance parameters ({', '.join(nuisances)}). "
                "Use the method ran with training.polish, or make them variations."
            )
        if fast_replicas and not able.linear:
            raise InputError(
                f"uncertainties: {able.name} has no fast replicas. Set 'retrain: true' to train each one."
            )

    def __call__(
        self,
        problem: Problem,
        workers: Workers | None = None,
        networks: Networks | None = None,
        parts: Cache | None = None,
    ) -> Fit:
        """Fit a problem. Given the `networks` of a similar one, the RAN only repeats its polish.

        A training saves its state in `parts`, and goes on from there.
        """
        device = pick_device(self.device)
        report = partial(workers.report if workers else silent, "Training")
        with own_threads():
            if self.method == "ibu":
                return ibu(problem.without_particles, self.training.ibu)
            if self.method == "moments":
                return moment_unfolding(problem.without_particles, self.training.moments, device)
            saved = Checkpoint.among(parts, f"{self!r} {digest(problem)}") if parts else Checkpoint()
            if self.method == "omnifold":
                return omnifold(problem, self.training.omnifold, self.seed, device, report, saved)
            if workers and device.type != "cpu":  # the sums stay on this machine's GPU
                workers = Workers(1, report=workers.report)
            if networks is None:
                return ran(problem, self.training, self.seed, device, report, workers, saved)
            return fit_with_networks(problem, networks, self.training, device, workers, saved)
