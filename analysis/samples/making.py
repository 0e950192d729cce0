"""Make a sample chunk by chunk, keep each finished chunk, and join them."""

from __future__ import annotations

import hashlib
import shutil
from pathlib import Path

import numpy as np
import uproot

from analysis.samples import flat
from analysis.samples.catalogue import Chunk, Generation
from analysis.samples.programs import EVENTS, PACKAGES, SETTINGS, Programs

_COLUMNS, _SKIM, _WORK = "columns.npz", "skim.root", "work"


def chunk_folder(folder: Path, name: str, sample: Generation, chunk: Chunk) -> Path:
    """Where a chunk is kept. Changed settings give another place, so old events are never mixed in."""
    files = [path.read_text() for path in sorted(SETTINGS.iterdir())]
    settings = files, PACKAGES, sample.pythia, sample.seed_offset, flat.TRACK_LOSS
    digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:8]
    return folder / "chunks" / f"{name}_{digest}" / f"seed_{chunk.seed}_events_{chunk.events}"


def _make_chunk(sample: Generation, chunk: Chunk, programs: Programs, target: Path) -> None:
    """`target` appears only when all is done."""
    partial = target.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    (work := partial / _WORK).mkdir(parents=True)
    programs.generate(sample, chunk, work)
    with uproot.open(work / EVENTS) as file:
        weights = file["Delphes"]["Event.Weight"].array()[:, 0].to_numpy()
    if len(weights) != chunk.events or (weights != 1).any():
        raise SystemExit(
            f"Seed {chunk.seed} gave {np.sum(weights == 1)} events of weight 1 instead of {chunk.events}. "
            f"See {work / 'log'}, or choose another --first-seed."
        )
    levels = {level for prefixes in sample.flat.values() for level in prefixes.values()}
    np.savez(partial / _COLUMNS, **flat.measure(work / EVENTS, levels, chunk.seed + sample.seed_offset))
    if sample.skims:
        programs.skim(work, _SKIM, (chunk.seed - 1) * sample.per_seed)
        (work / _SKIM).rename(partial / _SKIM)
    (work / "log").rename(partial / "log")
    shutil.rmtree(work)
    partial.rename(target)


def make(name: str, sample: Generation, chunks: list[Chunk], folder: Path, programs: Programs) -> None:
    """Fill a sample's files in `folder` with these chunks. Only those that are not kept are generated."""
    kept = [chunk_folder(folder, name, sample, chunk) for chunk in chunks]
    for number, (chunk, target) in enumerate(zip(chunks, kept, strict=True), 1):
        if not target.exists():
            print(f"{name}: chunk {number} of {len(chunks)}, seed {chunk.seed}", flush=True)
            _make_chunk(sample, chunk, programs, target)
    columns = flat.joined([dict(np.load(each / _COLUMNS)) for each in kept])
    # Files of an earlier run go first: beside new ones, they would hold other events.
    for file in *sample.flat, *sample.skims:
        (folder / file).unlink(missing_ok=True)
    for file, prefixes in sample.flat.items():
        flat.write(folder / file, columns, prefixes)
        print(f"{file}: {len(columns['gen_pt']):,} events", flush=True)
    for file, held in sample.skims.items():
        if kept[held]:
            programs.join([each / _SKIM for each in kept[held]], folder / file, kept[0].parent)
            print(f"{file}: {sum(chunk.events for chunk in chunks[held]):,} events", flush=True)
