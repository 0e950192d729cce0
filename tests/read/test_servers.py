"""Real servers on the loopback address: XRootD's own, and Python's for HTTP."""

import contextlib
import functools
import http.server
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import ran_hep
from ran_hep import InputError
from ran_hep.read.chunk import Chunk
from ran_hep.read.files import expand, inspect
from ran_hep.read.sources import open_source
from tests.helpers import program, read


@contextlib.contextmanager
def xrootd(toys):
    """A server of /store, whose folder /store/secret it refuses to list or read."""
    command = program("xrootd")
    with tempfile.TemporaryDirectory() as name, socket.socket() as listener:
        folder = Path(name)
        for path in (
            "a/sim_0.root",
            "a/sim_1.root",
            "a/.sim_0.root",
            "a/b/[c]/sim_1.root",
            "secret/sim_0.root",
        ):
            (target := folder / "store" / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(toys / target.name.lstrip("."), target)
        (folder / "store/a/t.csv").write_text("x,y\n1,2\n3,4\n")
        (folder / "store/a/cut.bad").write_bytes((toys / "sim_0.root").read_bytes()[:5000])
        (folder / "rights").write_text("u * /store/secret -rl /store rl\n")
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        (folder / "settings").write_text(
            f"all.export /store\noss.localroot {folder}\nall.adminpath {folder}\nall.pidpath {folder}\n"
            "xrd.allow host 127.0.0.1\nxrd.allow host localhost\n"  # it has no setting for its own address
            f"xrd.port {port}\nxrd.network nodnr\nofs.authorize\nacc.authdb {folder}/rights\n"
        )
        user = []
        if os.geteuid() == 0:  # it will not run as root
            user = ["-R", "nobody"]
            for path in folder, *folder.rglob("*"):
                shutil.chown(path, "nobody")
        arguments = [command, "-I", "v4", "-c", folder / "settings", *user]
        listener.close()
        log = folder / "log"
        with log.open("w") as out, subprocess.Popen(arguments, cwd=folder, stderr=out) as server:
            try:
                while not re.search(r"-- xrootd \S+ initialization completed", log.read_text()):
                    assert server.poll() is None, log.read_text()
                    time.sleep(0.02)
                yield f"root://127.0.0.1:{port}//store", server
            finally:
                server.kill()


@pytest.fixture(scope="module")
def store(toys):
    with xrootd(toys) as (url, _):
        yield url


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("a/*.root", ["a/sim_0.root", "a/sim_1.root"]),
        ("a/sim_?.root", ["a/sim_0.root", "a/sim_1.root"]),
        ("[a]/sim_[1-9].root?key=value", ["a/sim_1.root?key=value"]),
        ("a/**/sim_1.root", ["a/b/[c]/sim_1.root", "a/sim_1.root"]),
        ("a/b/**", ["a/b/[c]/sim_1.root"]),
        ("a/b/[c]/sim_1.root", ["a/b/[c]/sim_1.root"]),
    ],
)
def test_globs(store, pattern, found):
    urls = expand(f"{store}/{pattern}", Path())
    assert urls == [f"{store}/{each}" for each in found]
    assert inspect(urls[-1]).entries == 2000


def test_remote_files_give_the_same_result(store, plain, tmp_path):
    quick = plain | {"method": "ibu", "observables": ["x"]}
    remote = ran_hep.run(quick | {"simulation": f"{store}/a/*.root"}, tmp_path / "out", workers=1)
    assert np.array_equal(remote.weights, ran_hep.run(quick, workers=1).weights)
    (copy,) = ran_hep.attach(remote.folder, tmp_path / "copies", f"{store}/a/*1.root")
    assert np.allclose(read(copy, "events")["ran_weight"], remote.weights[3000:])
    assert inspect(f"{store}/a/t.csv").entries == 2


def refusal(url):
    with pytest.raises(InputError) as raised:
        inspect(expand(url, Path())[0])
    assert str(raised.value).startswith(url)
    assert "damaged" not in str(raised.value), raised.value
    return str(raised.value)


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("a/absent.root", "no such file"),
        ("a/absent.csv", "no such file"),
        ("a/*.absent", "no file on the server matches"),
        ("absent/*.root", "no file on the server matches"),
        ("secret/sim_0.root", "refused the request"),
        ("secret/t.csv", "refused the request"),
        ("*/sim_0.root", "refused the request"),
        ("a/b", "is a folder"),
        ("a/cut.bad", "truncated"),
    ],
)
def test_xrootd_failures_are_named(store, path, cause):
    assert cause in refusal(f"{store}/{path}")


@pytest.mark.parametrize("scheme", ["root", "http"])
@pytest.mark.parametrize("name", ["a.root", "a.csv", "*.root"])
def test_a_dead_server(scheme, name):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "does not answer" in refusal(f"{scheme}://127.0.0.1:{closed.getsockname()[1]}//{name}")


def test_a_server_that_dies_during_the_reading(toys):
    with (
        xrootd(toys) as (url, server),
        pytest.raises(InputError, match="does not answer"),
        open_source(f"{url}/a/sim_0.root", None) as source,
    ):
        server.kill(), server.wait(), Chunk(source, 0, 3000)["gen_x"]


class WholeFiles(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        status = self.path[1:4]
        return self.send_error(int(status)) if status.isdigit() else super().send_head()

    def log_message(self, *_):
        pass


def test_http_failures_are_named(toys):
    causes = {
        "401.root": "refused the request (HTTP 401",
        "403.csv": "refused the request (HTTP 403",
        "503.root": "could not fulfil the request (HTTP 503",
        "503.parquet": "could not fulfil the request (HTTP 503",
        "absent.csv": "no such file",
        "sim_*.root": "a glob cannot be expanded",
        "sim_?.root": "a glob cannot be expanded",
        "sim_0.root": "range requests",
    }
    handler = functools.partial(WholeFiles, directory=toys)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            for name, cause in causes.items():
                assert cause in refusal(f"http://127.0.0.1:{server.server_port}/{name}")
        finally:
            server.shutdown()
    assert "no known kind of URL" in refusal("roof://127.0.0.1//a.root")
