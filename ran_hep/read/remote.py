"""Files on servers: how long to wait for one, which files a glob means, and what a failure was."""

import atexit
import fnmatch
import glob
import re
import warnings
from collections.abc import Iterator
from functools import cache
from typing import IO, Any

import fsspec
import uproot

from ran_hep.errors import InputError, causes, optional

_BLOCK = 2**18
_CONNECT_SECONDS = 10
_SILENT_SECONDS = 30
# XRootD's own defaults try a dead server for eight minutes, and then refuse to try it for half an hour.
_XROOTD_SETTINGS = {
    "ConnectionWindow": _CONNECT_SECONDS,
    "ConnectionRetry": 1,
    "StreamTimeout": _SILENT_SECONDS,
    "StreamErrorWindow": 0,
    "TimeoutResolution": 1,
}
_NOT_FOUND, _MANAGER, _PARTIAL = 3011, 2, 3  # in XRootD: an error, a redirector's flag, a status
_URL = re.compile(r"(?P<server>[^/]*//[^/]*/?)(?P<path>.*?)(?P<query>\?[\w.-]+=.*)?", re.DOTALL)
_ABSENT = "there is no such file on the server. Check the path."
_REFUSED = "the server refused the request ({}). Check your grid proxy or token, and your right to read this."
_DEAD = "the server does not answer ({}). Check its name and port, and your network, or try again later."
_FAILED = "the server could not fulfil the request ({}). Try again later, or use another server."
_NO_RANGES = "the server does not send parts of a file (HTTP range requests). Download the file."


def is_url(path: str) -> bool:
    """Whether a file is named by a URL."""
    return re.match(r"[A-Za-z][\w+]+://", path) is not None


@cache
def _prepare_xrootd() -> None:
    optional("fsspec_xrootd", "remote")
    for name, value in _XROOTD_SETTINGS.items():
        optional("XRootD.client", "remote").EnvPutInt(name, value)  # the user's XRD_ variables win
    # At exit, XRootD inspects every object of the process, and torch's deprecated ones warn.
    atexit.register(warnings.filterwarnings, "ignore", module=r"XRootD\.client\.finalize")


def _prepare(url: str) -> dict[str, Any]:
    """Limit the wait for a URL's server, and give the options for fsspec."""
    scheme = url.partition(":")[0]
    if scheme == "root":
        _prepare_xrootd()
        return {"locate_all_sources": False}  # the server that the URL names decides where to read
    if scheme in {"http", "https"}:
        limits = {"total": None, "sock_connect": _CONNECT_SECONDS, "sock_read": _SILENT_SECONDS}
        return {"client_kwargs": {"timeout": optional("aiohttp", "remote").ClientTimeout(**limits)}}
    if scheme not in fsspec.available_protocols():
        raise InputError(f"'{scheme}://' is no known kind of URL. Use root:// or https://, or copy the file.")
    return {}


def open_url(url: str) -> IO[bytes]:
    """A remote file's bytes."""
    system, place = fsspec.url_to_fs(url, **_prepare(url))
    file: IO[bytes] = system.open(place, "rb", block_size=_BLOCK)
    return file


def open_root_url(url: str) -> Any:
    """A remote ROOT file, of which uproot fetches only the baskets that are asked for."""
    options = _prepare(url)
    if url.startswith("http"):  # uproot would take the start of the file for whichever part it asked for
        with uproot.source.fsspec.FSSpecSource(url, **options) as source:
            if len(source.chunk(1, 2).future.result()) > 1:
                raise InputError(_NO_RANGES)
    return uproot.open({url: None}, **options)


def _xrootd_files(server: str, path: str, query: str) -> list[str]:
    """The paths that match. fsspec's own glob would pass over a folder that it fails to list."""
    client = optional("XRootD.client", "remote")
    system = client.FileSystem(server)

    def answer(status: Any, content: Any) -> Any:
        if status.errno == _NOT_FOUND:
            return None
        if not status.ok:
            raise OSError(status.message)
        if status.code == _PARTIAL:
            raise InputError(_FAILED.format("not all of its data servers listed their files"))
        return content

    flags = client.flags.DirListFlags.STAT
    if answer(*system.protocol()).hostinfo & _MANAGER:  # each of its data servers knows only its own files
        flags |= client.flags.DirListFlags.LOCATE | client.flags.DirListFlags.MERGE

    def below(folder: str, parts: list[str]) -> Iterator[str]:
        part, *rest = parts
        if rest and not glob.has_magic(part):
            yield from below(f"{folder}{part}/", rest)
            return
        if part == "**":
            yield from below(folder, rest or ["*"])
        for entry in answer(*system.dirlist(folder + query, flags)) or ():
            if entry.name.startswith(".") > part.startswith(".") or not fnmatch.fnmatchcase(entry.name, part):
                continue
            if not entry.statinfo.flags & client.flags.StatInfoFlags.IS_DIR:
                yield from () if rest else [folder + entry.name]
            elif rest or part == "**":
                yield from below(f"{folder}{entry.name}/", parts if part == "**" else rest)

    if "*" not in path and "?" not in path and answer(*system.stat(path + query)):
        return [path]  # a name with brackets
    return list(below("", path.split("/")))


def expand_url(url: str) -> list[str]:
    """The files that a URL means, sorted. A `?` is a wildcard unless a query such as `authz=` follows."""
    parts = _URL.fullmatch(url)
    assert parts
    server, path, query = parts.groups("")
    if not glob.has_magic(path):
        return [url]
    options = _prepare(url)
    if server.startswith("root:"):
        found = [server + each + query for each in _xrootd_files(server, path, query)]
    elif server.startswith(("http:", "https:")):
        try:
            fsspec.url_to_fs(url, **options)[0].info(url)
        except FileNotFoundError as error:
            if server_failure(error) not in {_ABSENT, None}:
                raise
            raise InputError(
                "a glob cannot be expanded over HTTP, which lists no folders. Name each file, or use root://."
            ) from error
        return [url]
    else:
        system, place = fsspec.url_to_fs(url, **options)
        found = [url] if system.exists(place) else list(map(system.unstrip_protocol, system.glob(place)))
    if not found:
        raise InputError("no file on the server matches this glob. Correct the path.")
    return sorted(set(found))


def server_failure(error: BaseException) -> str | None:
    """What a server did wrong, with the remedy; None if the error is no server's.

    The libraries hide it: fsspec calls any failure over HTTP a missing file, and XRootD's come as text.
    """
    for cause in causes(error):
        text = " ".join(str(cause).split())
        if type(cause).__module__.startswith("aiohttp"):
            status = getattr(cause, "status", None)
            if status is None:
                is_tls = re.search("SSL|Certificate", type(cause).__name__)
                untrusted = "no secure connection to the server could be made ({}). Check your certificates."
                return (untrusted if is_tls else _DEAD).format(text[:200] or type(cause).__name__)
            if status == 416:  # a range beyond the end: the file is at fault
                return None
            said = f"HTTP {status} {getattr(cause, 'message', '')}".strip()
            kinds = {404: _ABSENT, 410: _ABSENT, 401: _REFUSED, 403: _REFUSED, 407: _REFUSED}
            return kinds.get(status, _FAILED).format(said)
        if isinstance(cause, OSError) and (xrootd := re.search(r"\[(?:ERROR|FATAL)\] (.*)", text)):
            said = xrootd[1][:200]
            if f"[{_NOT_FOUND}]" in said:
                return _ABSENT
            if "[3016]" in said:
                return "it is a folder. Name its files, as in '*.root'."
            if re.search(r"\[3010\]|\[3030\]|Auth failed|Login failed", said):
                return _REFUSED.format(said)
            return (_FAILED if "Server responded" in said else _DEAD).format(said)
        if isinstance(cause, ConnectionError | TimeoutError):
            return _DEAD.format(text[:200] or "timed out")
        if isinstance(cause, ValueError) and re.search("range requests|streaming HTTP", text):
            return _NO_RANGES
    return None
