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
    """`LAYOUT+CONTENT`: how the events are stored, and a digest of their bytes.

    Results of format 1 and remote ROOT files have the layout alone. It equals the same with any content.
    If the bytes are only a sample, `+TIME` of the last change follows. Only the cache's keys heed it.
    """

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, str):
            return NotImplemented
        return all(a == b for a, b in zip(str(self).split("+")[:2], str(other).split("+"), strict=False))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(str(self).partition("+")[0])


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
    """The fingerprint of these bytes of a file, and of `more`."""
    if file is None:
        return Fingerprint(layout)
    time = f"+{os.fstat(file.fileno()).st_mtime_ns}" if sampled else ""
    return Fingerprint(f"{layout}+{_digest(file, spans, more).hex()}{time}")


def spread(size: int, count: int) -> list[Span]:
    """Evenly spaced pieces of a file, from its first byte to its last."""
    return [(max(size - _ENDS, 0) * i // (count - 1), _ENDS) for i in range(count)]


def made_uuid(file: IO[bytes], size: int, pieces: int = 2) -> str:
    """A quick UUID for formats without one. Two pieces do where the end holds statistics of all data."""
    return str(uuid.UUID(bytes=_digest(file, spread(size, pieces), str(size))))
