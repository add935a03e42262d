"""What the tests of `rfs top`, `rfs metrics` and `rfs web` share."""

import contextlib
import http.client
import itertools
import json
import os
import pty
import re
import subprocess
import tempfile
from urllib.parse import urlsplit

from support.harness import CRASH_REPORT, RFS, Child


@contextlib.contextmanager
def serving(cluster, command, *arguments, wrapper=()):
    """Runs `rfs web` or `rfs metrics`, and gives the address that it prints."""
    words = [*wrapper, RFS, command, "-c", cluster.conf, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as errors:
        server = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=errors, text=True)
        try:
            yield re.fullmatch(r"Serving (\S+)\n", server.stdout.readline())[1]
        finally:
            server.terminate()
            server.communicate(timeout=30)
            errors.seek(0)
            assert (server.returncode, errors.read()) == (0, "")


def request(url, method="GET", **headers):
    """Gives the status and the text."""
    parts = urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=30)) as connection:
        connection.request(method, f"{parts.path}?{parts.query}", headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


@contextlib.contextmanager
def repeating(step):
    """Calls step(0), step(1), ... in another process."""

    def repeat():
        for number in itertools.count():
            step(number)

    child = Child(repeat)
    try:
        yield
    finally:
        child.kill()


def on_terminal(cluster, *arguments, quit_after=None):
    """Gives all that the command wrote to its terminal. Presses q once it has shown that text."""
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(RFS, [RFS, *arguments, "-c", cluster.conf])
    shown = b""
    with contextlib.suppress(OSError):  # EIO, once the other side is closed
        while piece := os.read(terminal, 65536):
            shown += piece
            if quit_after and quit_after.encode() in shown:
                os.write(terminal, b"q")
                quit_after = None
    status = os.waitpid(pid, 0)[1]
    os.close(terminal)
    assert status == 0 and not CRASH_REPORT.search(shown.decode()), shown
    return shown.decode()


def metrics(cluster):
    return json.loads(cluster.rfs("metrics", "--json").stdout)
