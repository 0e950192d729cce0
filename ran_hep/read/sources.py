"""Open a file of events, whatever its container."""

import errno
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import IO

import uproot

from ran_hep.errors import InputError, RunError, lack_of_room, located
from ran_hep.read.containers.base import Columns, OpenFile
from ran_hep.read.containers.kinds import kind_of
from ran_hep.read.containers.npz import Npz
from ran_hep.read.containers.parquet import Parquet
from ran_hep.read.containers.root import open_root
from ran_hep.read.containers.text import TextFile
from ran_hep.read.remote import is_url, open_root_url, open_url, server_failure

__all__ = ["Columns", "OpenFile", "damage_reported", "is_url", "kept_open", "open_source"]

_NOT_ROOT = re.compile(r".*\.(parquet|pq|npz|h5|hdf5?|csv|tsv|txt|dat|gz|bz2|xz)", re.IGNORECASE)
_OF_THE_SYSTEM = (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_MOST_KEPT = 16
_kept: ContextVar[tuple[dict[tuple[str, str | None], OpenFile], ExitStack]] = ContextVar("kept")


def _open(path: str, tree: str | None, stack: ExitStack, *, removed: bool) -> OpenFile:
    file: IO[bytes]
    if not is_url(path):
        file = stack.enter_context(open(path, "rb"))  # noqa: PTH123, SIM115
    elif _NOT_ROOT.fullmatch(path.partition("?")[0]):
        file = stack.enter_context(open_url(path))
    else:
        directory = stack.enter_context(open_root_url(path))
        return open_root(directory, tree, directory.file.source.num_bytes, removed=removed)
    kind = kind_of(file)
    size = file.seek(0, 2)
    if kind == "ROOT":
        # Given the open file, uproot does not take a colon or a bracket in its name for syntax.
        return open_root(
            stack.enter_context(uproot.open(file, use_threads=False)), tree, size, file, removed=removed
        )
    if kind == "HDF5":
        from ran_hep.read.containers.hdf5 import Hdf5  # h5py takes time to load

        return Hdf5(file, size, tree, stack)
    if kind == "text":
        return TextFile(file, size, path)
    return (Parquet if kind == "Parquet" else Npz)(file, size)


def _explained(error: Exception) -> Exception:
    """The file itself is blamed only if neither a server nor this machine is at fault."""
    if reason := lack_of_room(error):
        return RunError(f"There is no room on the disk for temporary files ({reason}). Free some space.")
    if failure := server_failure(error):
        return InputError(failure)
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError("there is no such file. Check the path.")
    if isinstance(error, PermissionError):
        return InputError("you have no permission to read it. Check its rights, and your login's token.")
    if isinstance(error, OSError) and error.errno in _OF_THE_SYSTEM:
        return InputError(f"the system failed to read it ({error.strerror}). Check the disk and your limits.")
    reason = " ".join(str(error).split())[:200]
    return InputError(
        f"it cannot be read ({type(error).__name__}: {reason}). If it is damaged, copy it again."
    )


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn what a reading library raises into an error that names the cause."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"{' '.join(str(error).split())} (the 'remote' extra has it).") from error
    except NotImplementedError as error:
        what = " ".join(str(error).split())[:200] or "such as a map"
        raise InputError(
            f"it uses a form of storage that cannot be read ({what}). Write plain numbers, lists or records."
        ) from error
    except Exception as error:
        raise _explained(error) from error


@contextmanager
def kept_open() -> Iterator[None]:
    """Keep the first few ROOT trees open throughout the block: a NanoAOD's header takes a second to read."""
    with ExitStack() as stack:
        token = _kept.set(_kept.get(({}, stack)))
        try:
            yield
        finally:
            _kept.reset(token)


@contextmanager
def open_source(path: str, tree: str | None, *, removed: bool = False) -> Iterator[OpenFile]:
    """Open a file for reading. Input errors raised while it is open get its name.

    With `removed`, a tree that TopCPToolkit may have deleted counts as empty.
    """
    sources, keeper = _kept.get(({}, None))
    with located(path), ExitStack() as stack:
        if (source := sources.get((path, tree))) is None:
            with damage_reported():
                source = _open(path, tree, stack, removed=removed)
            is_tree = source.container in {"ttree", "rntuple"} and not source.removed
            if keeper and is_tree and len(sources) < _MOST_KEPT:
                sources[path, tree] = sources[path, source.tree] = source
                keeper.enter_context(stack.pop_all())
        yield source
