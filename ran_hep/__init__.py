"""Unbinned unfolding with a Reweighting Adversarial Network.

Names are loaded when they are first used, so that importing the package costs nothing.
"""

import ast
import gc
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ran_hep.commands.apply import apply
    from ran_hep.commands.attach import attach
    from ran_hep.commands.check import check
    from ran_hep.commands.compare import compare
    from ran_hep.commands.export import export
    from ran_hep.commands.observables import write_observables
    from ran_hep.commands.plot import plot
    from ran_hep.commands.unfold import run
    from ran_hep.errors import InputError, RunError, TrainingError, UnfoldingWarning
    from ran_hep.observables.substructure import jet_observables
    from ran_hep.problem.arguments import Background, Varied
    from ran_hep.problem.result import Result
    from ran_hep.report.recovery import recovered, representable
    from ran_hep.report.spectra import covariance, histogram
    from ran_hep.store.model import load, save
    from ran_hep.store.stored import load_weights
    from ran_hep.unfolding import unfold

__all__ = [
    "Background", "InputError", "Result", "RunError", "TrainingError", "UnfoldingWarning", "Varied",
    "apply", "attach", "check", "compare", "covariance", "export", "histogram", "jet_observables", "load",
    "load_weights", "plot", "recovered", "representable", "run", "save", "unfold",
    "write_observables",
]  # fmt: skip


def _loaded(module: str) -> Any:
    """Import a module with the garbage collector off: torch makes a million objects, and no garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(module)
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ran-hep")
    if name == "coffea":
        return import_module("ran_hep.coffea")
    # The imports under TYPE_CHECKING are the one list of which module defines which name.
    for node in ast.walk(ast.parse(Path(__file__).read_bytes())) if name in __all__ else ():
        if isinstance(node, ast.ImportFrom) and name in (each.name for each in node.names):
            globals()[name] = getattr(_loaded(str(node.module)), name)
            return globals()[name]
    raise AttributeError(f"module 'ran_hep' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "coffea"]
