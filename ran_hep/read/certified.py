"""CMS's lists of the luminosity blocks that are certified for physics."""

import json
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array, Mask
from ran_hep.errors import InputError

_BLOCKS = 2**32


def certified_ranges(path: str) -> Array:
    """The first and the last block of each range, (ranges, 2), as run · 2³² + block and in order."""
    try:
        listed = json.loads(Path(path).read_bytes())
        ranges = [(int(run), first, last) for run, own in listed.items() for first, last in own]
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}). Check the path.") from None
    except (ValueError, TypeError, AttributeError, RecursionError):
        ranges = []
    if not ranges or not all(
        type(first) is type(last) is int and 0 <= first <= last < _BLOCKS and 0 <= run < _BLOCKS // 2
        for run, first, last in ranges
    ):
        raise InputError(
            f"{path} is no list of certified blocks. Give CMS's JSON file, which has ranges by run, as in "
            '{"273158": [[1, 1283]]}.'
        )
    return np.array(sorted((run * _BLOCKS + first, run * _BLOCKS + last) for run, first, last in ranges))


def is_certified(path: str, runs: Array, blocks: Array) -> Mask:
    """Which events lie in a range that a file lists. Both ends of a range belong to it."""
    firsts, lasts = certified_ranges(path).T
    keys = runs.astype(np.int64) * _BLOCKS + blocks.astype(np.int64)
    at = np.searchsorted(firsts, keys, side="right") - 1
    return np.asarray((at >= 0) & (keys <= np.maximum.accumulate(lasts)[at]))
