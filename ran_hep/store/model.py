"""Models on disk."""

from ran_hep.errors import InputError
from ran_hep.fit.model import Model
from ran_hep.problem.result import Result
from ran_hep.store.staging import PathLike, absolute, finish_interrupted, staged_file
from ran_hep.store.stored import MODEL
from ran_hep.store.tensors import packed, unpacked


def save(model: Model | Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a model, or the model of a result, to a file that `load` reads."""
    content = packed(*(model.model if isinstance(model, Result) else model).describe())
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
    return unpacked(file, "model", Model.restore)
