"""The one way of going through the rows of a large array."""

BLOCK = 4096  # rows whose basis functions fit in a processor's cache; random counts are drawn by block
CELLS = 8_000_000  # the numbers in one chunk: 64 MB in double precision
STEP = BLOCK  # a chunk's length is a multiple of this, so that no block is computed for two chunks


def _slices(rows: int | slice, size: int) -> list[slice]:
    start, stop = (rows.start, rows.stop) if isinstance(rows, slice) else (0, rows)
    return [slice(first, min(first + size, stop)) for first in range(start, max(stop, start + 1), size)]


def chunks(rows: int | slice, width: int = 128) -> list[slice]:
    """Consecutive slices that cover `rows`, each with about `CELLS` numbers at `width` numbers a row.

    `width` counts temporary arrays too. No rows give one empty slice, so that results keep their shape.
    """
    return _slices(rows, max(CELLS // max(width, 1) // STEP, 1) * STEP)


def blocks(rows: int | slice) -> list[slice]:
    """Slices of `BLOCK` rows, for work such as basis functions that takes thousands of numbers a row."""
    return _slices(rows, BLOCK)
