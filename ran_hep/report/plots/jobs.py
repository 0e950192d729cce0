"""Plots as jobs. Only the process that draws one loads matplotlib."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_YOUNG_OBJECTS = 100_000  # new objects between garbage collections: about those of a few figures


def prepare() -> None:
    """In a worker process, load all that drawing needs, and spare the garbage collector those objects."""
    gc.disable()
    for module in "spectra", "pairs", "uncertainties", "diagnostics":
        import_module(f"ran_hep.report.plots.{module}")
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    gc.enable()


class Plot:
    """A function of this folder, as in "spectra.detector", with its arguments."""

    def __init__(self, function: str, *arguments: object) -> None:
        self._function = function
        self._arguments = arguments

    def draw(self) -> "Figure":
        """The figure."""
        module, name = self._function.split(".")
        figure: Figure = getattr(import_module(f"ran_hep.report.plots.{module}"), name)(*self._arguments)
        return figure

    def __call__(self) -> dict[str, bytes]:
        """The content of its file in each format."""
        from ran_hep.report.plots.canvas import rendered

        return rendered(self.draw)
