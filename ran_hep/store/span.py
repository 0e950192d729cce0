"""The span of a stored fit: from a result's folder, or from an unbinned release."""

import json
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np

from ran_hep.errors import InputError
from ran_hep.fit.span import GeneratorSpan, drawn_rows
from ran_hep.large.chunks import chunks
from ran_hep.store.model import load
from ran_hep.store.sensitivity import load_sensitivity
from ran_hep.store.stored import FORMAT_VERSION, Stored, check_version

_GROUP = "check"


def load_span(stored: Stored) -> GeneratorSpan:
    """The span of the fit in a folder. The last two are kept, with what they have computed."""
    return _of_folder(stored.folder, stored.summary_bytes)


@lru_cache(2)
def _of_folder(folder: Path, _summary: bytes) -> GeneratorSpan:
    """The summary's content only tells one run in this folder from the next."""
    stored = Stored(folder)
    model = load(folder)
    weights = stored.weights(sources=())
    # The particle sums are not among the stored features. Only the sensitivity has inputs that hold them.
    sensitivity = load_sensitivity(stored, weights) if model.takes_particles else None
    usable = weights.selected & (weights.own_weights != 0)
    if sensitivity:
        usable = usable & np.isin(np.arange(len(usable)), sensitivity.events["rows"])
    rows = drawn_rows(usable)
    sizes = np.abs(weights.own_weights[rows])
    parts = []
    for part in chunks(len(usable), len(model.names)):
        columns = stored.features(part, model.names)
        parts.append(
            np.column_stack(list(columns.values()))[
                rows[(rows >= part.start) & (rows < part.stop)] - part.start
            ]
        )
    listed = np.concatenate(parts).astype(np.float64)
    if not model.takes_particles:
        return GeneratorSpan.of_features(model, rows, sizes, model.encoding(listed))
    span = GeneratorSpan(model, rows, sizes, listed, listed[:, :0])
    if not sensitivity:
        return span
    events = sensitivity.events
    places = span.following(events["rows"]).rows
    return replace(span, weights=sizes * events["counts"][places], inputs=events["gen"][places])


def write_span(file: h5py.File, stored: Stored) -> None:
    """Add a folder's span to its release, whose rows are the selected events."""
    selected = np.flatnonzero(stored.weights(sources=()).selected)
    settings, arrays = load_span(stored).following(selected).describe()
    group = file.create_group(_GROUP)
    group["settings"] = np.bytes_(json.dumps(settings | {"format_version": FORMAT_VERSION}).encode())
    for name, values in arrays.items():
        group[f"arrays/{name}"] = values


def read_span(path: Path) -> tuple[GeneratorSpan, int]:
    """The span in a release, and the number of the release's events."""
    try:
        return _of_release(path, path.stat().st_mtime_ns)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: it is no whole ran-hep release with a group '{_GROUP}' ({reason}). Export it again."
        ) from None


@lru_cache(2)
def _of_release(path: Path, _changed: int) -> tuple[GeneratorSpan, int]:
    with h5py.File(path, "r") as file:
        settings = json.loads(file[f"{_GROUP}/settings"][()])
        check_version(settings["format_version"], path)
        arrays = {name: np.asarray(each) for name, each in file[f"{_GROUP}/arrays"].items()}
        return GeneratorSpan.restore(settings, arrays), len(file["df/axis1"])
