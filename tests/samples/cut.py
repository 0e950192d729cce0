"""Cut the Delphes files beside this script from the project's full ones.

Usage: python tests/samples/cut.py FOLDER_WITH_THE_FULL_FILES

ROOT itself copies the entries, so the cuts keep Delphes' split objects and their streamers.
"""

import contextlib
import sys
from pathlib import Path

import ROOT

EVENTS = {"delphes_simulation.root": 150, "delphes_data.root": 100, "delphes_mumu.root": 20}
LZMA = 209


def cut(source: Path, events: int) -> None:
    """Copy the first events of `source` to a file of the same name in the current folder."""
    with ROOT.TFile(str(source)) as full, ROOT.TFile(source.name, "RECREATE", "", LZMA):
        whole = full.Get("Delphes")
        part = whole.CloneTree(0)
        part.SetBasketSize("*", 2**20)  # one basket for each branch compresses best
        for leaf in part.GetListOfLeaves():
            leaf.GetBranch().SetCompressionSettings(LZMA)
        part.CopyEntries(whole, events)
        part.Write()


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with contextlib.chdir(Path(__file__).parent):  # a ROOT file records the path that it was opened with
        for name, events in EVENTS.items():
            cut(folder / name, events)
