"""Arrays and JSON in one safetensors file, so that loading runs no code."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.store.stored import FORMAT_VERSION, check_version

Restored = TypeVar("Restored")


def packed(settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """The content of a file."""
    return safetensors.numpy.save(
        {name: np.array(values, order="C") for name, values in arrays.items()},
        {"ran_hep": json.dumps({**settings, "format_version": FORMAT_VERSION})},
    )


def unpacked(
    file: Path, kind: str, restore: Callable[[dict[str, Any], dict[str, Array]], Restored]
) -> Restored:
    """What `restore` makes of a file's settings and arrays. `kind` names it in an error."""
    try:
        with safetensors.safe_open(file, "np") as stored:
            settings = json.loads(stored.metadata()["ran_hep"])
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        check_version(settings["format_version"], file)
        return restore(settings, arrays)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{file}: it is no whole ran-hep {kind} ({reason}). Copy it again.") from None
