"""The campaigns of a process must stand for the data's luminosity once."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ran_hep.card.model import LEVELS, Analysis, Simulated
from ran_hep.errors import InputError
from ran_hep.events.reading import Reading
from ran_hep.read.bookkeeping import usual_record

_ROUNDING = 0.01


def _process(reading: Reading, sample: Simulated) -> str:
    """What two campaigns of a process share: ATLAS's dataset number, or else the cross-section."""
    record = next((usual_record(file, by_name=True) for file in reading.files), None) or ""
    number = re.match(r"CutBookkeeper_(\d+)_", record)
    return f"the dataset number {number[1]}" if number else f"the cross_section {sample.cross_section:g}"


def campaign_notes(card: Analysis, readings: Sequence[Reading]) -> Iterator[str]:
    """Warnings if the slices of one sample count a process twice, or leave some luminosity out.

    A simulation must describe all the data, so there the second is an error.
    """
    role = readings[0].role
    slices = [(x, x.sample) for x in readings if isinstance(x.sample, Simulated) and x.sample.cross_section]
    shares = [sample.luminosity for _, sample in slices if sample.luminosity]
    if shares and card.luminosity:
        times = sum(shares) / card.luminosity
        if abs(times / max(round(times), 1) - 1) > _ROUNDING:
            message = (
                f"{role.place}: the luminosities of its campaigns add up to {sum(shares):g}, and the card's "
                f"is {card.luminosity:g}. List every campaign of each process, each with its own part."
            )
            if role.levels == LEVELS:
                raise InputError(message)
            yield message
    whole = defaultdict(list)
    for reading, sample in slices if len(slices) > 1 else ():
        whole[_process(reading, sample)].append((reading.place, sample.luminosity))
    for process, own in whole.items():
        if len(own) > 1 and not all(luminosity for _, luminosity in own):
            yield (
                f"{own[0][0]}: it shares {process} with {own[1][0]}, and their yields add. If they are "
                "campaigns of one process, it counts twice: give each the 'luminosity' that it stands for. "
                "If they are different processes, give each the card's."
            )
