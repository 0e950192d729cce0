"""What the polish needs to know of the events: moments, with their covariance and derivatives.

Equation numbers are those of docs/polish.md. There are K detector-level basis functions φ(x) and P
particle-level ones ψ(z). `dense.DenseMoments` computes each formula as it is written there, and
`sharded.ShardedMoments` computes it fast.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ran_hep.arrays import Array


class Multipliers(Protocol):
    """Numbers for each event, (events, columns), that are given a slice of events at a time."""

    def __getitem__(self, rows: slice, /) -> Array: ...


@dataclass(frozen=True)
class State:
    """A reweighting: the factor of an event that can move is `constant`·exp(θ·ψ), (1).

    `coefficients` is θ, (P,), or None for factors of 1. `strengths` are the nuisance parameters ν.
    `sums` holds what the implementation keeps between calls; it must not depend on ν.
    """

    coefficients: Array | None
    strengths: Array
    constant: float
    sums: Mapping[str, Array]


class NuisanceSlopes(NamedTuple):
    """D = ∂μ/∂ν, (K, nuisances), and the simulation's own noise in DᵀMD and in DᵀMμ for a metric M, (15)."""

    slopes: Array
    slope_noise: Array
    cross_noise: Array


class SimulationShifts(NamedTuple):
    """δr − δC·λ, (K, columns), and δJᵀ·λ, (P, columns), for changed weights of simulated events, (19)."""

    residual: Array
    gradient: Array


class Moments(Protocol):
    """The detector-level moments of one problem, as functions of the reweighting."""

    def state(self, coefficients: Array | None, strengths: Array | None = None) -> State:
        """The normalised reweighting for θ and ν, (1). Without `strengths`, ν = 0."""

    def residual(self, state: State) -> Array:
        """r = m − μ, (K,): the mean of φ over the target, less that over the reweighted simulation, (2)."""

    def covariance(self, state: State, *, capped: bool = False) -> Array:
        """C, (K, K): the covariance of r from the finite size of all samples, (7). `capped` applies (8)."""

    def jacobian(self, state: State) -> Array:
        """J = ∂μ/∂θ, (K, P), (6)."""

    def nuisance_slopes(self, state: State, root: Array) -> NuisanceSlopes:
        """D of (15), and its noise in the metric M = `root`·`root`ᵀ."""

    def slopes(self, state: State, changes: Array) -> Array:
        """The change of μ, (K, columns), if the log weights of the simulated events rise by `changes`."""

    def target_shifts(self, counts: Multipliers, strengths: Array | None = None) -> Array:
        """δr, (K, columns), if the weights of the target's events are multiplied by `counts`, (19)."""

    def simulation_shifts(self, state: State, counts: Multipliers, pull: Array) -> SimulationShifts:
        """The effects of multiplying the weights of simulated events by `counts`. `pull` is λ = C⁻¹r."""
