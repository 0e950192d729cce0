"""Arrays kept on disk under a key, so that finished work is not done again."""

import contextlib
import hashlib
import os
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array


@cache
def _code_version() -> str:
    """Changes with any edit of the package, so that stale values are never served."""
    digest = hashlib.sha256(version("fastjet").encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def default_folder() -> Path:
    """`RAN_HEP_CACHE`, or `ran-hep` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("RAN_HEP_CACHE") or Path(base, "ran-hep")).expanduser().absolute()


@dataclass(frozen=True)
class Cache:
    """A folder of NumPy archives. It only saves time, so its failures are never errors."""

    folder: Path

    def remember(self, key: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """What is kept under `key`; if nothing is, compute it and keep it."""
        name = hashlib.sha256((_code_version() + key).encode()).hexdigest()[:40]
        path = self.folder / f"{name}.npz"
        unreadable = OSError, ValueError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*unreadable), path.open("rb") as file, np.load(file) as kept:
            return dict(kept)
        arrays = compute()
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as new:
                    np.savez(new, allow_pickle=False, **arrays)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        return arrays
