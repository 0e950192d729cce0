"""Digests that tell one file from another, and a file from its edited self."""

import hashlib
import os
import uuid
from collections.abc import Iterable
from typing import IO

Span = tuple[int, int]  # an offset and a length, in bytes
_ENDS = 2**16
_BLOCK = 2**22


class Fingerprint(str):
    """What a file holds, as `LAYOUT`, `LAYOUT+CONTENT` or `LAYOUT+CONTENT+TIME`.

    LAYOUT says how the events are stored, and CONTENT is a digest of their bytes. Results of format 1 and
    remote ROOT files have no CONTENT. TIME, that of the file's last change, is added where CONTENT covers
    only a sample of the bytes. The cache's keys use the whole text; `matches` ignores TIME.
    """

    def matches(self, other: str) -> bool:
        """Whether the layouts agree, and the contents too if both are known. This is not transitive."""
        return all(a == b for a, b in zip(self.split("+")[:2], other.split("+"), strict=False))


def _digest(file: IO[bytes], spans: Iterable[Span], start: str = "") -> bytes:
    digest = hashlib.sha256(start.encode())
    for offset, length in spans:
        file.seek(offset)
        for done in range(0, length, _BLOCK):
            digest.update(file.read(min(_BLOCK, length - done)))
    file.seek(0)
    return digest.digest()[:16]


def fingerprint(
    layout: str, file: IO[bytes] | None, spans: Iterable[Span], *, sampled: bool = False, more: str = ""
) -> Fingerprint:
    """A fingerprint whose content is the digest of `more` and of the `spans` of `file`, if there is one."""
    if file is None:
        return Fingerprint(layout)
    time = f"+{os.fstat(file.fileno()).st_mtime_ns}" if sampled else ""
    return Fingerprint(f"{layout}+{_digest(file, spans, more).hex()}{time}")


def spread(size: int, count: int) -> list[Span]:
    """Evenly spaced pieces of a file, from its first byte to its last."""
    return [(max(size - _ENDS, 0) * i // (count - 1), _ENDS) for i in range(count)]


def made_uuid(file: IO[bytes], size: int, pieces: int) -> str:
    """A UUID for a container that stores none, from its size and a few evenly spaced `pieces`.

    The first and the last piece suffice for Parquet and .npz, which end in a summary of all their data.
    """
    return str(uuid.UUID(bytes=_digest(file, spread(size, pieces), str(size))))
