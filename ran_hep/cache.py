"""Arrays kept on disk under a key, so that finished work is not done again."""

import contextlib
import hashlib
import math
import os
import re
import shutil
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ran_hep.arrays import Array
from ran_hep.errors import InputError
from ran_hep.large.chunks import chunks

# The folder may be one of the user's own, so no file of another name is ever removed.
_ENTRY, _PARTIAL = re.compile(r"[0-9a-f]{40}\.npz"), re.compile(r"[0-9a-f]{32}\.partial")
_ABANDONED = 3600  # seconds after which nobody is still writing a partial file
_SLACK = 0.01  # the share of the limit that is written, on average, between two evictions
_WORTH_SAVING = 0.1  # a part is saved if it took this share of the interval between two saves
_visited: set[Path] = set()


def _code_version() -> str:
    """A digest of the package's source. It is part of every key, so edited code never gets stale values."""
    digest = hashlib.sha256(version("fastjet").encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import, so that it describes the code that runs even if the files change later.
CODE_VERSION = _code_version()


def digest_of(*arrays: Array) -> str:
    """A digest of the arrays' shapes, types and values. It reads them in chunks, and copies none whole."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape} {array.dtype}".encode())
        for rows in chunks(len(array)):
            digest.update(np.ascontiguousarray(array[rows]).data)
    return digest.hexdigest()


def setting(name: str, unit: str, default: float) -> float:
    """The number in the environment variable `name`."""
    text = os.environ.get(name) or default
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{name} is '{text}'. Give a number of {unit}, such as {default}.")


@dataclass(frozen=True)
class Cache:
    """A folder of NumPy archives, of about `limit` bytes at most. The least recently used go first.

    A cache only saves time, so a failure to read or write it is never an error. Processes share it without
    locks: an entry appears by an atomic rename, and an evicted one stays readable where it is already open.
    """

    folder: Path
    limit: float = field(default_factory=lambda: 1e9 * setting("RAN_HEP_CACHE_GB", "gigabytes", 20))

    def remember(self, key: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """What is kept under `key`; if nothing is, compute it and keep it."""
        arrays = self.find(key)
        if arrays is None:
            self.keep(key, arrays := compute())
        return arrays

    @contextlib.contextmanager
    def towards(self, key: str) -> Iterator["Cache"]:
        """A cache for the intermediate results of the entry `key`, removed if the block succeeds."""
        steps = replace(self, folder=self._path(key).with_suffix(""))
        yield steps
        shutil.rmtree(steps.folder, ignore_errors=True)

    def _path(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256((CODE_VERSION + key).encode()).hexdigest()[:40]}.npz"

    def find(self, key: str) -> dict[str, Array] | None:
        """What is kept under `key`, if anything is."""
        path = self._path(key)
        unreadable = (OSError, ValueError, EOFError, zipfile.BadZipFile)
        with contextlib.suppress(*unreadable), path.open("rb") as file, np.load(file) as kept:
            arrays = dict(kept)
            _mark_used(path)
            return arrays
        return None

    def keep(self, key: str, arrays: Mapping[str, Array]) -> None:
        """Keep arrays under `key`, in place of any earlier ones."""
        path = self._path(key)
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        size = sum(np.asarray(each).nbytes for each in arrays.values())
        if size < self.limit:
            with contextlib.suppress(OSError):
                self.folder.mkdir(parents=True, exist_ok=True)
                try:
                    with partial.open("wb") as new:
                        np.savez(new, allow_pickle=False, **arrays)
                    size = partial.stat().st_size
                    _mark_used(partial)
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)
        # Eviction lists the whole folder, which is slow. It runs at a process's first write, and later with
        # the probability size / (_SLACK * limit). The name, a hash, serves as the random number: no process
        # has to know what the others have written.
        if self.folder not in _visited or int(path.name[:8], 16) / 16**8 * _SLACK * self.limit < size:
            _visited.add(self.folder)
            with contextlib.suppress(OSError):
                self._evict()

    def _evict(self) -> None:
        entries = []
        for path in self.folder.iterdir():
            with contextlib.suppress(OSError):  # another process may have removed the file
                if _ENTRY.fullmatch(path.name):
                    status = path.stat()
                    entries.append((status.st_atime_ns, status.st_size, path))
                elif _PARTIAL.fullmatch(path.name) and path.stat().st_mtime < time.time() - _ABANDONED:
                    path.unlink()
        room = self.limit
        for _, size, path in sorted(entries, reverse=True):
            room -= size
            if room < 0:
                with contextlib.suppress(OSError):
                    path.unlink()


def _mark_used(path: Path) -> None:
    """Set the time of access, which many file systems do not do on reading."""
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


@dataclass
class Checkpoint:
    """The latest state of one training, from which a killed run resumes. Without `parts` it keeps none."""

    parts: Cache | None = None
    key: str = ""
    _every: float = field(default_factory=lambda: setting("RAN_HEP_SAVE_SECONDS", "seconds", 30))
    _last: float = field(default_factory=time.monotonic, init=False)

    @classmethod
    def among(cls, parts: Cache, key: str) -> "Checkpoint":
        """The checkpoint of the training `key`, beside a run's finished parts."""
        return cls(Cache(parts.folder / "trainings", math.inf), key)

    def part(self, name: int | str) -> "Checkpoint":
        """The checkpoint of one part of the training, such as one of several pairs of networks."""
        return replace(self, key=f"{self.key} {name}")

    def remember(self, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """The saved result of a part without intermediate states; else compute it, and save it if slow."""
        if (kept := self.load()) is not None:
            return kept
        found = compute()
        self.offer(lambda: found, final=time.monotonic() - self._last >= _WORTH_SAVING * self._every)
        return found

    def load(self) -> dict[str, Array] | None:
        """The state that was saved last, if any was."""
        self._last = time.monotonic()
        return self.parts.find(self.key) if self.parts else None

    def offer(self, state: Callable[[], Mapping[str, Array]], *, final: bool = False) -> None:
        """Save the state if it is the final one, or if enough work would otherwise be lost."""
        if self.parts and (final or time.monotonic() - self._last >= self._every):
            self.parts.keep(self.key, state())
            self._last = time.monotonic()
