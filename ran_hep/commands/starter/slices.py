"""ATLAS's simulated files, sorted by process and campaign."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ran_hep.commands.starter.draft import CardKeys, DraftSample
from ran_hep.commands.starter.looking import head
from ran_hep.read.bookkeeping import usual_record
from ran_hep.read.files import InputFile


class _Provenance(NamedTuple):
    """In simulation, the run number stands for the campaign."""

    record: str | None
    process: int | None
    run: int | None


def _origin(file: InputFile, prefix: str) -> _Provenance:
    record = usual_record(file, by_name=True)
    words = (record or "").split("_")
    if len(words) == 4 and words[1].isdigit() and words[2].isdigit():  # CutBookkeeper_DSID_RUN_NOSYS
        return _Provenance(record, int(words[1]), int(words[2]))
    if not file.entries:
        return _Provenance(record, None, None)
    with head(file) as chunk:
        if (channel := f"{prefix}mcChannelNumber") not in chunk:
            return _Provenance(record, None, None)
        runs = np.unique(np.asarray(chunk[run] if (run := f"{prefix}runNumber") in chunk else []))
        return _Provenance(record, int(chunk[channel][0]), int(runs[0]) if len(runs) == 1 else None)


def slices(
    files: Sequence[InputFile], keys: CardKeys, doubts: list[str], prefix: str = ""
) -> list[DraftSample]:
    """A sample for each process and campaign, since each has its own sum of weights.

    `prefix` stands before the names of the branches that describe the event.
    """
    groups: dict[_Provenance, list[InputFile]] = {}
    for file in files:
        groups.setdefault(_origin(file, prefix), []).append(file)
    for origin in [each for each in groups if each.process is None]:
        same = [each for each in groups if each.record == origin.record and each.process is not None]
        if len(same) == 1:
            groups[same[0]] += groups.pop(origin)
        elif same and not any(file.entries for file in groups[origin]):
            doubts.append(
                f"{groups[origin][0].path} has no events to show its sample, but counts in a sum of weights. "
                "Move such files to their sample."
            )
            groups[same[0]] += groups.pop(origin)
    runs = sorted({each.run for each in groups if each.run is not None})
    if len(runs) > 1:
        doubts.append(
            f"the files are {len(groups)} samples of {len(runs)} campaigns. Give each the whole "
            "'cross_section' of its process, its 'sum_of_weights' and the 'luminosity' of its campaign, or "
            "they are mixed in the wrong proportions."
        )
    elif len(groups) > 1:
        doubts.append(
            f"the files are {len(groups)} samples. Give each its 'cross_section' and "
            "'sum_of_weights', or they are mixed in the wrong proportions."
        )
    return [
        DraftSample(own, keys, origin.record, origin.run if len(runs) > 1 else None)
        for origin, own in groups.items()
    ]
