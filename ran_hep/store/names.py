"""Names that ROOT and a file system both accept."""

import re
from collections.abc import Iterable


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, a distinct one of letters, digits and _. A name of that form stays as it is."""
    safe = {name: name if re.fullmatch(r"\w{1,64}", name, re.ASCII) else "" for name in names}
    for name in [name for name, key in safe.items() if not key]:
        key = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:60] or "x"
        while key in safe.values():
            key += "_"
        safe[name] = key
    return safe
