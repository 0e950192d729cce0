"""Make the benchmarks' Z + jet samples in a folder, which a study then takes as --samples.

It needs Linux and micromamba, which fetches Pythia, Herwig and Delphes from conda-forge. Finished chunks
are kept, so the same command resumes an interrupted run, and a larger --events extends a sample. A
sample's files in the folder are replaced.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from analysis.samples.catalogue import LAST_SEED, SAMPLES
from analysis.samples.making import make
from analysis.samples.programs import Programs


def main(arguments: Sequence[str] | None = None) -> None:
    """Make each sample that the command line names."""
    sizes = ", ".join(f"{name} {sample.events:,}" for name, sample in SAMPLES.items())
    parser = argparse.ArgumentParser("python -m analysis.samples", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sample", action="append", choices=SAMPLES, help="may be repeated; default: all")
    parser.add_argument("--events", type=int, help=f"in each sample; default: {sizes}")
    parser.add_argument("--first-seed", type=int, default=1, help="each chunk takes the next; default: 1")
    parser.add_argument("--envs", type=Path, help="where the programs are installed; default: FOLDER/envs")
    options = parser.parse_args(arguments)
    if options.events is not None and options.events < 1:
        parser.error(f"--events is {options.events}. Give at least 1.")
    plans = {
        name: SAMPLES[name].chunks(options.events or SAMPLES[name].events, options.first_seed)
        for name in options.sample or SAMPLES
    }
    # For the generators, a seed of 0 stands for the clock.
    if options.first_seed < 1 or any(chunks[-1].seed > LAST_SEED for chunks in plans.values()):
        parser.error(
            f"--first-seed is {options.first_seed}. Every chunk's seed must lie in 1 to {LAST_SEED}."
        )
    folder = options.folder.resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {folder} ({error.strerror}). Choose another.")
    programs = Programs((options.envs or folder / "envs").resolve())
    for name, chunks in plans.items():
        make(name, SAMPLES[name], chunks, folder, programs)


if __name__ == "__main__":
    main()
