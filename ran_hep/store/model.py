"""Models on disk: arrays and JSON in one safetensors file, so that loading runs no code."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.fit.model import Model
from ran_hep.problem.result import Result
from ran_hep.store.staging import PathLike, absolute, finish_interrupted, staged_file
from ran_hep.store.stored import FORMAT_VERSION, MODEL, check_version

Restored = TypeVar("Restored")


def packed(settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """The content of a safetensors file with these arrays, and the settings as its metadata."""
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


def save(model: Model | Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model to a file that `load` reads.

    Args:
        model: A model, or a result, whose model is written.
        path: The file to write.
        overwrite: Replace the file if it exists.

    Example:
        >>> ran_hep.save(ran_hep.load("out"), "model.safetensors")
        >>> list(ran_hep.load("model.safetensors").names)
        ['x', 'y']
    """
    content = packed(*(model.model if isinstance(model, Result) else model).describe())
    with staged_file(absolute(path), overwrite=overwrite) as partial:
        partial.write_bytes(content)


def load(path: PathLike) -> Model:
    """Read a model. Loading runs no code from the file.

    Args:
        path: A result's folder, or a file that `save` wrote.

    Returns:
        The model. Call it on particle-level features to get their factors.

    Example:
        >>> model = ran_hep.load("out")
        >>> model({"x": np.array([0.0, 1.0]), "y": np.array([0.5, 0.5])}).shape
        (2,)
    """
    file = absolute(path)
    if file.is_dir():
        finish_interrupted(file)
        file = file / MODEL
    if not file.is_file():
        raise InputError(f"{file}: there is no model. Give the folder that 'ran-hep unfold' wrote.")
    return unpacked(file, "model", Model.restore)
