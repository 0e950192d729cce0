"""Names that ROOT and a file system both accept."""

import re
from collections.abc import Iterable


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, a distinct one of letters, digits and _. A name of that form stays as it is."""
    names = list(names)
    taken = {name for name in names if re.fullmatch(r"\w{1,64}", name, re.ASCII)}
    safe = {name: name for name in taken}
    for name in names:
        if name not in safe:
            key = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:60] or "x"
            while key in taken:
                key += "_"
            taken.add(key)
            safe[name] = key
    return {name: safe[name] for name in names}
