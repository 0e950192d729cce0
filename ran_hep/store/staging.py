"""Outputs appear whole or not at all.

A folder's new entries are written to `.partial/new` inside it. One rename, to `.partial/ready`, marks
them complete; only then are old entries touched. Whoever finds `ready` later finishes the move.
"""

import contextlib
import fcntl
import json
import os
import shutil
import time
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ran_hep.errors import InputError, RunError, lack_of_room

PathLike = str | os.PathLike[str]
SUMMARY = "summary.json"
_WORK = ".partial"
_OBSOLETE = ".obsolete"
_WORTH_RESUMING = 60  # seconds of work, whose parts stay even on a full disk


def absolute(path: PathLike) -> Path:
    """A path that no change of the working folder affects."""
    return Path(path).expanduser().absolute()


def parts_folder(folder: Path) -> Path:
    """Where finished parts wait for an interrupted run to be started again."""
    return folder / _WORK / "parts"


def guard(targets: Iterable[Path], inputs: Iterable[PathLike], *, overwrite: bool) -> None:
    """Refuse to write over an input, or over anything unless asked to."""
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


@contextmanager
def _preparing(path: Path) -> Iterator[None]:
    """A place that takes no file at all is a bad choice of the user's, unless it is only full."""
    try:
        yield
    except OSError as error:
        if lack_of_room(error):
            raise
        raise InputError(
            f"output: cannot write to {path} ({error.strerror}). Choose another place."
        ) from None


def _clear(work: Path) -> None:
    with contextlib.suppress(OSError):
        _remove(work / "new")
        _remove(work / "lock")
        work.rmdir()


def _retire(path: Path) -> None:
    """Remove an old file, or an old folder if nothing is left in it."""
    if path.is_dir():
        with contextlib.suppress(OSError):
            path.rmdir()
    elif os.path.lexists(path):
        path.unlink()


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
        _retire(folder / SUMMARY)
    if _OBSOLETE in names:
        names.remove(_OBSOLETE)
        for name in json.loads((ready / _OBSOLETE).read_text()):
            if not Path(name).is_absolute() and ".." not in Path(name).parts:
                _retire(folder / name)
        _remove(ready / _OBSOLETE)
    for name in names:
        if (ready / name).is_dir() and (folder / name).is_dir():
            for path in list((ready / name).iterdir()):
                _retire(folder / name / path.name)
                shutil.move(path, folder / name / path.name)  # the folder may be a link to another disk
            (ready / name).rmdir()
        else:
            (ready / name).replace(folder / name)
    ready.rmdir()


def finish_interrupted(folder: Path) -> None:
    """Put a complete result in place, if its run was killed in the instant of moving it there."""
    if (folder / _WORK / "ready").is_dir():
        with contextlib.suppress(OSError), _locked(folder / _WORK):
            _move_in(folder)


def _obsolete(folder: Path, new: Path, names: Collection[str], earlier: Collection[str] | None) -> list[str]:
    """What the new entries leave without a successor. Refuses to put one in the place of a user's file."""
    inner = [path.relative_to(new).as_posix() for path in new.glob("*/*")]
    for name in [*names, *inner]:
        old, own = folder / name, new / name
        if not (own.exists() and os.path.lexists(old)):
            continue
        if old.is_dir() != own.is_dir() or (name in inner and earlier is not None and name not in earlier):
            raise InputError(f"output: {old} is in the way, and ran-hep did not write it. Move it away.")
    # Results' files all have a suffix, so a file that is named like one of their folders is the user's.
    ours = [name for name in names if Path(name).suffix or (folder / name).is_dir()]
    return [name for name in [*(earlier or ()), *ours] if not (new / name).exists()]


@contextmanager
def _writing(output: Path, folder: Path) -> Iterator[None]:
    """Make a folder, name the cause of a failed write, and after a failure remove the folders just made."""
    made = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        with _preparing(output):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        if reason := lack_of_room(error):
            kept = parts_folder(output).is_dir()
            raise RunError(
                f"Could not write {output}: the disk is full or a quota is reached ({reason}). Free some "
                "space, or choose another output. Any earlier result is unchanged."
                + f" The finished trainings wait in {folder} for the same command."
                * kept
            ) from error
        if isinstance(error, OSError):
            raise RunError(
                f"Could not write {output} ({error.strerror or error}). Any earlier result is unchanged."
            ) from error
        raise
    finally:
        for each in made:
            with contextlib.suppress(OSError):
                each.rmdir()


@contextmanager
def staged_folder(
    folder: Path,
    names: Collection[str],
    *,
    overwrite: bool,
    inputs: Iterable[PathLike] = (),
    earlier: Collection[str] | None = None,
) -> Iterator[Path]:
    """An empty folder to write to. On success, its content replaces the entries `names` of `folder`.

    An entry that is a folder is merged with the old one, since users keep files of their own there. `earlier`
    lists what ran-hep wrote into such folders, as in "plots/weights.pdf": only that is replaced or removed.
    If it is not known, files of the same names are replaced, and none is removed.
    """
    finish_interrupted(folder)
    guard((folder / name for name in names), inputs, overwrite=overwrite)
    work, parts = folder / _WORK, parts_folder(folder)
    new = work / "new"
    worth_keeping = time.monotonic() + (0 if parts.exists() else _WORTH_RESUMING)
    with _writing(folder, work), contextlib.ExitStack() as stack:
        with _preparing(folder):
            stack.enter_context(_locked(work))
            stack.callback(_clear, work)
            _remove(new)
            new.mkdir()
        try:
            yield new
            (new / _OBSOLETE).write_text(json.dumps(_obsolete(folder, new, names, earlier)))
            for path in filter(Path.is_file, new.rglob("*")):
                _flush(path)
        except Exception as error:
            if lack_of_room(error) and time.monotonic() < worth_keeping:
                _remove(parts)
            raise
        new.rename(work / "ready")
        _move_in(folder)
        if SUMMARY in names:
            _remove(parts)


@contextmanager
def staged_file(path: Path, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """A temporary name to write to. On success, the file is renamed to `path`."""
    if path.is_dir():
        raise InputError(f"output: {path} is a folder. Name a file.")
    guard([path], inputs, overwrite=overwrite)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{_WORK}")
    with _writing(path, path.parent):
        with _preparing(path):
            partial.touch()
        try:
            yield partial
            _flush(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
