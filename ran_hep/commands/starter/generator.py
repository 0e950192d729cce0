"""What generators' weights mean: the seven-point scale variation, and the members of PDF sets."""

from collections.abc import Iterable
from typing import NamedTuple

from ran_hep.card.model import Combine


class PdfSet(NamedTuple):
    """A set's error members follow its central one. Two for the strong coupling may follow those."""

    members: int
    combine: Combine


# By the LHAPDF number of the central member.
PDF_SETS = {
    **dict.fromkeys((90400, 90900, 91400), PdfSet(30, "hessian")),  # PDF4LHC15
    **dict.fromkeys((93300, 93700), PdfSet(40, "hessian")),  # PDF4LHC21
    **dict.fromkeys((303200, 304400, 305800, 306000, 325300, 325500), PdfSet(100, "hessian")),  # NNPDF3
    **dict.fromkeys((260000, 260400, 260800, 261000, 262000, 292000, 292200), PdfSet(100, "rms")),  # NNPDF3.0
}


def in_envelope(renormalisation: float, factorisation: float) -> bool:
    """Whether these factors on the two scales are among the six that vary them, but not in opposite ways."""
    factors = {renormalisation, factorisation}
    return factors <= {0.5, 1, 2} and factors not in ({1}, {0.5, 2})


def number_patterns(numbers: Iterable[int]) -> list[str]:
    """A few patterns that match exactly these numbers above 9, as `12[3-9]` and `1[3-4]?` do 123 to 149."""
    patterns = [(str(number), "") for number in sorted(numbers)]
    for _ in range(2):
        runs: list[tuple[str, str, str, str]] = []  # leading digits, first and last digit, and what follows
        for digits, rest in patterns:
            start, last = digits[:-1], digits[-1]
            if runs and runs[-1][::3] == (start, rest) and int(runs[-1][2]) + 1 == int(last):
                runs[-1] = (start, runs[-1][1], last, rest)
            else:
                runs.append((start, last, last, rest))
        patterns = [
            (start, (low if low == high else f"[{low}-{high}]").replace("[0-9]", "?") + rest)
            for start, low, high, rest in runs
        ]
    return [start + rest for start, rest in patterns]
