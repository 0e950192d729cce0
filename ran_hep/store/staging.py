"""Outputs appear whole or not at all.

A folder's new entries are written to `.partial/new` inside it. One rename, to `.partial/ready`, marks
them complete; only then are old entries touched. Whoever finds `ready` later finishes the move.
"""

import contextlib
import fcntl
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ran_hep.errors import InputError, RunError

PathLike = str | os.PathLike[str]
SUMMARY = "summary.json"
_WORK = ".partial"
_OBSOLETE = ".obsolete"


def absolute(path: PathLike) -> Path:
    """A path that no change of the working folder affects."""
    return Path(path).expanduser().absolute()


def parts_folder(folder: Path) -> Path:
    """Where finished parts wait for an interrupted run to be started again."""
    return folder / _WORK / "parts"


def _guard(targets: Iterable[Path], inputs: Iterable[PathLike], *, overwrite: bool) -> None:
    there = [target for target in targets if os.path.lexists(target)]
    for source in (Path(each).resolve() for each in inputs):
        for target in there:
            if source.is_relative_to(target.resolve()):
                raise InputError(
                    f"output: writing {target} would destroy the input {source}. Choose another."
                )
    if there and not overwrite:
        raise InputError(
            f"output: {there[0]} exists. Choose another output, or give --overwrite to replace it."
        )


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"output: cannot write to {path} ({error.strerror}). Choose another place.")


def _failed(path: Path, error: OSError) -> RunError:
    return RunError(f"Could not write {path} ({error.strerror or error}). Any earlier result is unchanged.")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Network file systems report a full disk only now."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def _locked(work: Path) -> Iterator[None]:
    with (work / "lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"output: another run is writing to {work.parent}. Choose another.") from None
        except OSError:
            pass  # some cluster file systems have no locks
        yield


def _move_in(folder: Path) -> None:
    """The summary goes first and comes back last, so that no reader sees a mixture."""
    ready = folder / _WORK / "ready"
    if not ready.is_dir():
        return
    names = sorted((each.name for each in ready.iterdir()), key=lambda name: name == SUMMARY)
    if SUMMARY in names:
        _remove(folder / SUMMARY)
    if _OBSOLETE in names:
        names.remove(_OBSOLETE)
        for name in json.loads((ready / _OBSOLETE).read_text()):
            _remove(folder / Path(name).name)
        _remove(ready / _OBSOLETE)
    for name in names:
        _remove(folder / name)
        (ready / name).rename(folder / name)
    ready.rmdir()


def finish_interrupted(folder: Path) -> None:
    """Put a complete result in place, if its run was killed in the instant of moving it there."""
    if (folder / _WORK / "ready").is_dir():
        with contextlib.suppress(OSError), _locked(folder / _WORK):
            _move_in(folder)


@contextmanager
def staged_folder(
    folder: Path, names: Collection[str], *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """An empty folder to write to. On success, its content replaces the entries `names` of `folder`."""
    finish_interrupted(folder)
    _guard((folder / name for name in names), inputs, overwrite=overwrite)
    work = folder / _WORK
    created = not os.path.lexists(folder)
    new = work / "new"
    with contextlib.ExitStack() as stack:
        try:
            work.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(work))
            _remove(new)
            new.mkdir()
        except OSError as error:
            raise _unwritable(folder, error) from None
        try:
            yield new
            (new / _OBSOLETE).write_text(json.dumps([n for n in names if not (new / n).exists()]))
            for path in filter(Path.is_file, new.rglob("*")):
                _flush(path)
            new.rename(work / "ready")
            _move_in(folder)
            if SUMMARY in names:
                _remove(parts_folder(folder))
        except OSError as error:
            raise _failed(folder, error) from error
        finally:
            with contextlib.suppress(OSError):
                _remove(new)
                _remove(work / "lock")
                work.rmdir()
                if created:
                    folder.rmdir()


@contextmanager
def staged_file(path: Path, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary name to write to. On success, the file is renamed to `path`."""
    if path.is_dir():
        raise InputError(f"output: {path} is a folder. Name a file.")
    _guard([path], inputs, overwrite=overwrite)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{_WORK}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    except OSError as error:
        raise _failed(path, error) from error
    finally:
        partial.unlink(missing_ok=True)
