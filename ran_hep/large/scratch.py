"""Where data that are too large for memory wait on disk."""

import contextlib
import errno
import mmap
import os
import shutil
import tempfile
from pathlib import Path
from typing import IO

from ran_hep.errors import RunError


def default_folder() -> Path:
    """`RAN_HEP_CACHE`, or `ran-hep` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.environ.get("RAN_HEP_CACHE") or Path(base, "ran-hep"))
    with contextlib.suppress(RuntimeError):  # a batch job may have no home
        return folder.expanduser().absolute()
    return Path(tempfile.gettempdir(), "ran-hep")


def scratch_file(size: int) -> IO[bytes]:
    """An open file without a name, which starts as `size` bytes of zeros and vanishes when it is closed.

    It lies in `default_folder()`, or in the system's folder for temporary files if that fails.
    """
    failures = []
    for folder in default_folder(), Path(tempfile.gettempdir()):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if (free := shutil.disk_usage(folder).free) < size:
                raise OSError(errno.ENOSPC, f"{free / 1e9:.2g} GB free")
            file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            # Reserved now, because a full disk under a memory map would end the process without a word.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.writelines(bytes(min(2**24, size - start)) for start in range(0, size, 2**24))
                file.flush()
            mmap.mmap(file.fileno(), size).close()  # not every file system can map a file
            return file
        except OSError as error:
            failures.append(f"{folder} ({error.strerror})")
    raise RunError(
        f"A sample this large is kept on disk, but a further {size / 1e9:.2g} GB cannot be written to "
        f"{' or to '.join(failures)}. Set RAN_HEP_CACHE to a folder on a local disk with more room."
    )
