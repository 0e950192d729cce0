"""Models on disk: arrays and JSON in one safetensors file, so that loading runs no code."""

import json

import numpy as np
import safetensors
import safetensors.numpy

from ran_hep.errors import InputError
from ran_hep.problem.result import Result
from ran_hep.ran.model import Model
from ran_hep.store.staging import PathLike, absolute, finish_interrupted, staged_file
from ran_hep.store.stored import FORMAT_VERSION, MODEL, check_version


def save(model: Model | Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model, or the model of a result, to a file that `load` reads."""
    settings, arrays = (model.model if isinstance(model, Result) else model).describe()
    content = safetensors.numpy.save(
        {name: np.array(values, order="C") for name, values in arrays.items()},
        {"ran_hep": json.dumps(settings | {"format_version": FORMAT_VERSION})},
    )
    with staged_file(absolute(path), overwrite=overwrite) as partial:
        partial.write_bytes(content)


def load(path: PathLike) -> Model:
    """The model in a result's folder or in a file. Call it on particle-level features."""
    file = absolute(path)
    if file.is_dir():
        finish_interrupted(file)
        file = file / MODEL
    if not file.is_file():
        raise InputError(f"{file}: there is no model. Give the folder that 'ran-hep unfold' wrote.")
    try:
        with safetensors.safe_open(file, "np") as stored:
            settings = json.loads(stored.metadata()["ran_hep"])
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        check_version(settings["format_version"], file)
        return Model.restore(settings, arrays)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{file}: it is no whole ran-hep model ({reason}). Copy it again.") from None
