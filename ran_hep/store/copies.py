"""Copies of ROOT files whose own tree carries the weights.

uproot cannot add a branch to a Delphes tree, so ROOT does it, and only ever to a copy.
"""

import errno
import os
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from ran_hep.errors import NO_ROOM, InputError, RunError, located, missing_extra
from ran_hep.read.files import InputFile
from ran_hep.read.remote import open_url
from ran_hep.read.sources import damage_reported, is_url, open_source
from ran_hep.store.trees import WEIGHT, WEIGHT_TREE

MACROS = Path(__file__).parents[1] / "macros"


def root_command() -> str:
    """The `root` of this environment, or else the one on the path."""
    found = shutil.which("root", path=Path(sys.executable).parent) or shutil.which("root")
    if found is None:
        raise InputError(f"{missing_extra('ROOT', 'root')}. With --friends, ROOT is not needed.")
    return found


def check_attachable(file: InputFile) -> None:
    """Refuse a file that cannot take the branches."""
    if file.container != "ttree":
        raise InputError(
            f"{file.path}: only a TTree takes new branches, not {file.container}. Use --friends."
        )
    with open_source(file.path, file.tree, removed=file.removed) as source:
        if WEIGHT in source.names:
            raise InputError(f"{file.path}: it has a branch {WEIGHT} already. Use --friends.")


def holds_weights(path: Path, tree: str | None = WEIGHT_TREE) -> bool:
    """Whether a file has a tree with ran-hep's weights."""
    try:
        with open_source(str(path), tree) as source:
            return WEIGHT in source.names
    except InputError:
        return False


def set_uuid(path: Path, value: str) -> None:
    """Put a UUID into the header of a ROOT file, which must be a copy of our own."""
    with path.open("r+b") as file:
        large = int.from_bytes(file.read(8)[4:]) >= 1_000_000
        file.seek(59 if large else 47)
        file.write(uuid.UUID(value).bytes)


def _download(url: str) -> Iterator[bytes]:
    with located(url), damage_reported(), open_url(url) as remote:
        while block := remote.read(2**24):
            yield block


def copy_with_branches(file: InputFile, friend: Path, target: Path) -> None:
    """Copy a file byte for byte, then add every branch of the weight file `friend` to its trees."""
    if is_url(file.path):
        with target.open("wb") as local:
            local.writelines(_download(file.path))
    else:
        shutil.copyfile(file.path, target)
    # ROOT reads # and ? in a path as syntax, so it gets plain names, and gets them as data.
    plain = target.rename(friend.with_name("copy.root"))
    names = {"RAN_COPY": plain.name, "RAN_TREE": str(file.tree), "RAN_FRIEND": friend.name}
    names["RAN_RECO_TREE"] = str(file.reco_tree or file.tree)
    shutil.copyfile(MACROS / "attach.C", friend.with_name("attach.C"))
    done = subprocess.run(
        [root_command(), "-l", "-b", "-q", "-n", "attach.C"],
        cwd=friend.parent,
        env=os.environ | names,
        stdin=subprocess.DEVNULL,
        restore_signals=False,  # at a limit on file size, ROOT then says so and is not killed
        capture_output=True,
        errors="replace",  # implies text
    )
    if done.returncode or f"attached {file.part('gen').entries}\n" not in done.stdout:
        for code in NO_ROOM:
            if os.strerror(code) in done.stderr:
                raise OSError(code, os.strerror(code))
        if "error writing all requested bytes" in done.stderr:  # the write that filled the disk
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        raise RunError(f"ROOT could not add the weights to a copy of {file.path}:\n{done.stderr[-1000:]}")
    set_uuid(plain, file.uuid)  # ROOT replaces the UUID of a file that uproot wrote
    plain.rename(target)
