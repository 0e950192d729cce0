"""Tell a file's kind from its first bytes, and name the kinds that are not read."""

import bz2
import codecs
import gzip
import json
import lzma
import re
import zipfile
from typing import IO, Any

from ran_hep.errors import InputError

HEAD_BYTES = 2**13
_READ = {
    "ROOT": rb"root\0|root$",
    "Parquet": rb"PAR1",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "HDF5": rb"(|.{512}|.{1024}|.{2048}|.{4096})\x89HDF\r\n\x1a\n",  # after a user's block, if any
}
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_CONVERT = "Write its events as ROOT, Parquet, HDF5, .npz or a text table."
_SIMULATE = "Run it through Delphes or your detector simulation, and give the ROOT file."
_UNPACK = "Unpack it first."
_AS_CSV = "Save the sheet as CSV."
_OTHERS = [
    (rb"\x93NUMPY", "a single NumPy array (.npy)", "Save named columns with np.savez."),
    (rb"\x80[\x02-\x05]", "a Python pickle", f"Loading one can run code. {_CONVERT}"),
    (rb"ARROW1|FEA1|\xff\xff\xff\xff..\0\0", "an Arrow or Feather file", "Write it as Parquet."),
    (rb"SQLite format 3", "an SQLite database", _CONVERT),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook or another Office file", _AS_CSV),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf|Rar!|.{257}ustar", "an archive of files (tar, 7z or RAR)", _UNPACK),
    (rb"%PDF|%!PS|\x89PNG|\xff\xd8\xff|GIF8", "a document or a picture", "Give a file of events."),
    (rb"SIMPLE  =", "a FITS file", _CONVERT),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", _CONVERT),
    (rb"MATLAB 5", "a MATLAB file", _CONVERT),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _CONVERT),
    (rb"Obj\x01|ORC\n", "an Avro or ORC file", "Write it as Parquet."),
    (rb"\s*(<\?xml[^>]*>\s*)?<LesHouchesEvents", "a Les Houches event file (LHE)", _SIMULATE),
    (rb"\s*HepMC::", "a HepMC event record", _SIMULATE),
    (rb".{0,300}StdHep", "a StdHep event record", _SIMULATE),
    (rb"(#[^\n]*\n|\s)*(# )?BEGIN YODA", "a YODA file of histograms", "Give the events that filled them."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Get the file itself with 'git lfs pull'."),
    (rb"\s*<\?xml(?!.*<html)", "an XML file", _CONVERT),
    (rb'\s*(\{\s*"|\[\s*[\[{])', "a JSON file", _CONVERT),
]


def unpacked(file: IO[bytes]) -> IO[bytes]:
    """A file from its start, inflated if it is compressed with gzip, bzip2 or xz."""
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return next((opener(file) for magic, opener in _PACKED.items() if start.startswith(magic)), file)


def encoding(head: bytes) -> str:
    """The encoding of a text, from its first bytes. cp1252 stands in for any one-byte encoding."""
    if (marked := json.detect_encoding(head)) in {"utf-16", "utf-32"}:  # these two mean a byte order mark
        return marked
    for name, zeros in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if zeros.count(0) > 0.8 * len(zeros):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _not_read(what: str, remedy: str) -> InputError:
    return InputError(f"it is {what}, which ran-hep does not read. {remedy}")


def _check_zip(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise _not_read("a spreadsheet (Excel or OpenDocument)", _AS_CSV)
    if any(name.endswith("data.pkl") for name in names):
        raise _not_read("a PyTorch file", _CONVERT)
    if not all(name.endswith(".npy") for name in names):
        raise _not_read("a zip archive", _UNPACK)


def kind_of(file: IO[bytes]) -> str:
    """ROOT, Parquet, zip (which is an .npz), HDF5 or text. Any other kind is an error that names it."""
    stream = unpacked(file)
    head = stream.read(HEAD_BYTES)
    if kind := next((name for name, start in _READ.items() if re.match(start, head, re.DOTALL)), None):
        if stream is not file:
            raise _not_read(f"a compressed {kind} file", _UNPACK)
        if kind == "zip":
            _check_zip(file)
        return kind
    for pattern, what, remedy in _OTHERS:
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8), re.DOTALL):
            raise _not_read(what, remedy)
    if not head or head.lstrip().startswith(b"<"):
        raise InputError(
            f"it is {'a web page' if head else 'empty'} (it starts {head[:16]!r}). Fetch it again."
        )
    if re.search(r"[\x00-\x08\x0e-\x19]", head.decode(encoding(head), "replace")):
        raise InputError(
            f"it is not ROOT, Parquet, HDF5, .npz or a text table (it starts {head[:16]!r}). "
            "Convert it to one of these, or copy it again if it should be one."
        )
    return "text"
