"""NanoAOD's lists of generator weights, as sources of uncertainty. A branch's title says what it holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ran_hep.card.model import Combine
from ran_hep.commands.starter.generator import PDF_SETS, in_envelope

_NUMBER = r'\s*=\s*"?(\d*\.?\d+(?:[ed][-+]?\d+)?)'
# By the length of the list, which is sorted by the two scales and may lack the nominal entry.
_UNTITLED = {9: [0, 1, 3, 5, 7, 8], 8: [0, 1, 3, 4, 6, 7]}


class Members(NamedTuple):
    """A family: `factor` is a list of factors on the nominal weight. `doubt` keeps it out of the card."""

    name: str
    factor: str
    combine: Combine
    doubt: str = ""


def _scale(length: int, title: str) -> Iterator[Members]:
    described = {}
    for index, text in re.findall(r"\[(\d+)\] is ([^;]*)", title.lower()):
        scales = [re.search(f"(?:{name}){_NUMBER}", text) for name in ("mur|renscfact", "muf|facscfact")]
        factors = [float(found[1].replace("d", "e")) for found in scales if found]
        if len(factors) == 2 and "dyn_scale" not in text:
            described[int(index)] = in_envelope(*factors)
    entries = [k for k, wanted in described.items() if wanted] if described else _UNTITLED.get(length, [])
    if len(entries) == 6 and max(entries) < length:
        yield Members("scale", f"LHEScaleWeight[{entries}]", "envelope")
    else:
        doubt = f"pick the six varied points of the seven-point envelope among its {length} entries"
        yield Members("scale", f"LHEScaleWeight[{_UNTITLED[9]}]", "envelope", doubt)


def _shower(length: int, _: str) -> Iterator[Members]:
    """Versions differ in which of a pair is up, which an envelope need not know."""
    doubt = "" if length == 4 else f"pick its two entries among the {length} of PSWeight"
    yield Members("isr", "PSWeight[[0, 2]]", "envelope", doubt)
    yield Members("fsr", "PSWeight[[1, 3]]", "envelope", doubt)


def _pdf(length: int, title: str) -> Iterator[Members]:
    found = re.search(r"LHA IDs (\d+)", title)
    first = int(found[1]) if found else 0
    central = first if first in PDF_SETS else first - 1  # some samples do not store the central member
    start = central + 1 - first
    if central not in PDF_SETS or start + PDF_SETS[central].members > length:
        doubt = "the file names no known set. Leave out any members for alpha_s; replicas take 'combine: rms'"
        yield Members("pdf", f"(1 + LHEPdfWeight[range(1, {length})] - LHEPdfWeight[0])", "hessian", doubt)
        return
    count, combine = PDF_SETS[central]
    # The stored set need not be the nominal one, and a member is a shift from its own set's centre.
    shift = "(1 + LHEPdfWeight[{}] - LHEPdfWeight[0])" if start else "LHEPdfWeight[{}]"
    yield Members("pdf", shift.format(f"range({start}, {start + count})"), combine)
    if length == start + count + 2:
        yield Members("alpha_s", shift.format([length - 2, length - 1]), "envelope")


# Each takes the length of the list and the branch's title.
FAMILIES = {"LHEScaleWeight": _scale, "PSWeight": _shower, "LHEPdfWeight": _pdf}
