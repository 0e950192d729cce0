"""Herwig, Pythia, Delphes and ROOT: installed from conda-forge, and run in a folder with a log."""

from __future__ import annotations

import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from analysis.samples.catalogue import Chunk, Generation

SETTINGS = Path(__file__).with_name("settings")
PACKAGES = {"delphes": ("delphes=3.5.1", "pythia8=8.312"), "herwig": ("herwig=7.3.0",)}
EVENTS = "delphes.root"
_PDF = "NNPDF23_lo_as_0130_qed"


def _run(commands: Sequence[Sequence[str]], folder: Path) -> None:
    """Run commands as a pipeline. What they print is added to the folder's log."""
    line, log = " | ".join(map(shlex.join, commands)), folder / "log"
    with log.open("a") as file:
        print(f"$ {line}", file=file, flush=True)
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=subprocess.STDOUT,
        )
    if done.returncode:
        raise SystemExit(f"A program failed with status {done.returncode}. See the end of {log}.")


@dataclass(frozen=True)
class Programs:
    """The conda environments in a folder. Each is installed when it is first needed."""

    folder: Path

    def _prefix(self, name: str) -> Path:
        if not shutil.which("micromamba"):
            raise SystemExit("micromamba is not on the PATH. Install it: it fetches and runs the generators.")
        prefix = self.folder / name
        installed = prefix / "conda-meta" / "installed"  # an interrupted installation lacks it
        if not installed.exists():
            print(f"Installing {' '.join(PACKAGES[name])} in {prefix}", flush=True)
            self.folder.mkdir(parents=True, exist_ok=True)
            verb = "install" if installed.parent.exists() else "create"
            options = ["--yes", "--prefix", str(prefix), "--override-channels", "--channel", "conda-forge"]
            _run([["micromamba", verb, *options, *PACKAGES[name]]], self.folder)
            installed.touch()
        return prefix

    def _within(self, name: str, *command: str) -> list[str]:
        return ["micromamba", "run", "--prefix", str(self._prefix(name)), *command]

    def generate(self, sample: Generation, chunk: Chunk, folder: Path) -> None:
        """Write a chunk's whole events, at both levels, to `EVENTS` in an empty folder."""
        seed = chunk.seed + sample.seed_offset
        shutil.copy(self._prefix("delphes") / "cards" / "delphes_card_CMS.tcl", folder)
        detector = (SETTINGS / "detector.tcl").read_text()
        (folder / "detector.tcl").write_text(f"{detector}set RandomSeed {seed}\n")
        if sample.pythia is None:
            self._herwig(seed, chunk.events, folder)
            return
        own = "Random:setSeed = on", f"Random:seed = {seed}", f"Main:numberOfEvents = {chunk.events}"
        (folder / "pythia.cmnd").write_text("\n".join([*sample.pythia, *own, ""]))
        _run([self._within("delphes", "DelphesPythia8", "./detector.tcl", "pythia.cmnd", EVENTS)], folder)

    def _herwig(self, seed: int, events: int, folder: Path) -> None:
        # conda-forge has no parton densities for Herwig, so it gets Pythia's grid. It does not start unless
        # sets with the names of its defaults exist too, though herwig.in uses neither.
        grid = self._prefix("delphes") / "share" / "Pythia8" / "pdfdata" / f"{_PDF}_0000.dat"
        for name in _PDF, "CT14lo", "CT14nlo":
            (own := folder / "pdf" / name).mkdir(parents=True)
            shutil.copy(SETTINGS / "pdf.info", own / f"{name}.info")
            shutil.copy(grid, own / f"{name}_0000.dat")
        shutil.copy(SETTINGS / "herwig.in", folder)
        paths = f"LHAPDF_DATA_PATH={folder / 'pdf'}:{self._prefix('herwig') / 'share' / 'LHAPDF'}"
        script = f"Herwig read herwig.in >&2 && Herwig run herwig.run -q -N {events} -s {seed} 3>&1 >&2"
        herwig = self._within("herwig", "env", paths, "bash", "-c", script)
        _run([herwig, self._within("delphes", "DelphesHepMC2", "./detector.tcl", EVENTS, "-")], folder)

    def skim(self, folder: Path, output: str, first_number: int) -> None:
        """Copy a folder's `EVENTS` with only the leading jets' constituents, and number the events."""
        shutil.copy(SETTINGS / "skim.C", folder)
        load, macro = 'gSystem->Load("libDelphes");', f'skim.C("{EVENTS}", "{output}", {first_number})'
        _run([self._within("delphes", "root", "-l", "-b", "-q", "-e", load, macro)], folder)

    def join(self, skims: Sequence[Path], output: Path, folder: Path) -> None:
        """Write skims end to end. The log goes to `folder`."""
        partial = folder / "joined.root"
        _run([self._within("delphes", "hadd", "-f207", str(partial), *map(str, skims))], folder)
        partial.replace(output)
