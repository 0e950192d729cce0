"""Short names for the NumPy array types that pass between the stages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays whose names start with `prefix`, without it."""
    return {key.removeprefix(prefix): each for key, each in arrays.items() if key.startswith(prefix)}
