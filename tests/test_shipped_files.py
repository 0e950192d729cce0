"""The packaged and example files say nothing of the machine that made them."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import uproot

REPO = Path(__file__).parents[1]
SHIPPED = sorted(
    path
    for folder in ("ran_hep", "data_cards", "docs", "tests/samples")
    for path in (REPO / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
)
# Named folders only: any slash between letters would also match compressed bytes.
LOCAL_PATH = re.compile(rb"/(?:Users|afs|eos|home|mnt|opt|private|root|scratch|tmp|var|work)/[\w./-]+")


def root_objects(path):
    """Each object of a ROOT file, decompressed."""
    with uproot.open(path) as file:
        for name in file.keys(recursive=True):
            chunk, _ = file.key(name).get_uncompressed_chunk_cursor()
            yield chunk.raw_data.tobytes()


def local_paths(path):
    parts = [path.read_bytes()]
    if path.suffix == ".root":
        parts += root_objects(path)
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            parts += map(archive.read, archive.namelist())
    return {found.decode() for part in parts for found in LOCAL_PATH.findall(part)}


def test_no_shipped_file_holds_a_local_path():
    assert {".root", ".npz", ".yaml", ".py"} <= {path.suffix for path in SHIPPED}
    assert not {str(path.relative_to(REPO)): found for path in SHIPPED if (found := local_paths(path))}


@pytest.mark.parametrize("name", ["made.root", "made.npz"])
def test_a_compressed_path_is_found(name, tmp_path):
    path, note = tmp_path / name, b"/home/someone/events.root " * 100
    if path.suffix == ".npz":
        np.savez_compressed(path, note=note)
    else:
        with path.open("w+b") as raw, uproot.recreate(raw) as file:
            file.mktree("events", {"x": "f8"}, title=note.decode())
    assert local_paths(path) == {"/home/someone/events.root"}
