"""Unbinned unfolding with a Reweighting Adversarial Network.

Names are loaded when they are first used, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ran_hep.errors import InputError, RunError, TrainingError, UnfoldingWarning
    from ran_hep.observables.substructure import jet_observables
    from ran_hep.pipeline.applying import apply
    from ran_hep.pipeline.arrays import unfold
    from ran_hep.pipeline.attaching import attach
    from ran_hep.pipeline.checking import check
    from ran_hep.pipeline.drawing import plot
    from ran_hep.pipeline.flattening import write_observables
    from ran_hep.pipeline.running import run
    from ran_hep.report.export import export
    from ran_hep.report.spectra import covariance, histogram
    from ran_hep.store.model import load, save
    from ran_hep.store.stored import load_weights
    from ran_hep.unfolding.construct import Background, Varied
    from ran_hep.unfolding.result import Result

_HOMES = {
    "errors": ("InputError", "RunError", "TrainingError", "UnfoldingWarning"),
    "observables.substructure": ("jet_observables",),
    "pipeline.applying": ("apply",),
    "pipeline.arrays": ("unfold",),
    "pipeline.attaching": ("attach",),
    "pipeline.checking": ("check",),
    "pipeline.drawing": ("plot",),
    "pipeline.flattening": ("write_observables",),
    "pipeline.running": ("run",),
    "report.export": ("export",),
    "report.spectra": ("covariance", "histogram"),
    "store.model": ("load", "save"),
    "store.stored": ("load_weights",),
    "unfolding.construct": ("Background", "Varied"),
    "unfolding.result": ("Result",),
}
__all__ = [
    "Background", "InputError", "Result", "RunError", "TrainingError", "UnfoldingWarning", "Varied",
    "apply", "attach", "check", "covariance", "export", "histogram", "jet_observables", "load",
    "load_weights", "plot", "run", "save", "unfold", "write_observables",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ran-hep")
    if name == "coffea":
        return import_module("ran_hep.coffea")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"ran_hep.{home}"), name)
    raise AttributeError(f"module 'ran_hep' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "coffea"]
