"""One colour for each thing, in every plot and panel."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

BLUE = "#5790fc"
ORANGE = "#f89c20"
RED = "#e42536"
GREY = "#9c9ca1"
MORE_COLOURS = ("#964a8b", "#92dadd", "#b9ac70", "#a96b59", "#7a21dd", "#717581", "#e76300")
_DASHES = ("-", "--", "-.", ":")


class Pen(NamedTuple):
    """A colour and a kind of line."""

    colour: str
    dash: str = "-"


MEASURED = Pen("black")  # the data, and the result
BEFORE = Pen(ORANGE, "--")  # the simulation as it came, at either level
AFTER = Pen(BLUE)
TRUTH = Pen("#1b9e50")
BACKGROUNDS = ("#92dadd", "#b9ac70", "#d9b8e8", "#f4c2c2", "#c9e4a6", "#a96b59", "#717581")
PREDICTIONS = (Pen(RED), Pen("#1f3fa8", "-."), Pen("#b040c0", "--"), Pen("#00a5b5"), Pen("#8c564b", ":"))
_BUILT_IN = {
    "stat_data": Pen("#1f3fa8"),
    "stat_mc": Pen("#00a5b5", "--"),
    "sumw2": Pen("#00a5b5", "--"),
    "training": Pen("#8c564b", ":"),
    "total": MEASURED,
}
_OF_SOURCES = ("#b040c0", "#e76300", "#8a9a1b", "#ff8fb3", "#7a21dd", "#b9ac70", "#92dadd")
_VARIED = [Pen(colour, dash) for dash in _DASHES for colour in _OF_SOURCES]


def of_sources(every: Sequence[str], shown: Iterable[str], priors: Iterable[str] = ()) -> dict[str, Pen]:
    """The pen of each source that is shown. `priors` names those of the kind "prior".

    A variation's pen follows from its place among `every` source, so that it is the same in all plots,
    unless two that are shown would then look alike.
    """
    fixed = _BUILT_IN | dict.fromkeys(priors, Pen(RED, "-."))
    varied = [name for name in every if name not in fixed]
    pens = dict[str, Pen]()
    for name in shown:
        if name in varied:
            first = varied.index(name) % len(_VARIED)
            pens[name] = next(pen for pen in _VARIED[first:] + _VARIED if pen not in pens.values())
        else:
            pens[name] = fixed.get(name, Pen(GREY))
    return pens
