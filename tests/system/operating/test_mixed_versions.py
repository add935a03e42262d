"""Programs of different versions work together, or say why they cannot."""

import os
import re
import socket
from pathlib import Path

from support import harness
from support.failures import Load, server_status
from support.harness import KIB, wait_until


def test_an_upgrade_under_load_from_an_older_mount(make_cluster, monkeypatch):
    """The first daemons and the mount come from $RFS_OLD_BUILD, or else from this build too."""
    old = Path(os.environ.get("RFS_OLD_BUILD", harness.BUILD)).resolve()
    with monkeypatch.context() as patch:
        patch.setattr(harness, "RFS", old / "cli/rfs")
        cluster = make_cluster()
        load = Load(cluster.mount(), workers=2, padding=16 * KIB)
    for daemon in cluster.daemons:
        daemon.stop()
        load.await_progress(3)
        daemon.start()
        cluster.await_whole()
    load.finish()
    cluster.fsck()


def test_a_peer_that_is_too_new_is_told_both_versions(shared_cluster):
    """Speaks just enough of ZeroMQ's protocol to send a hello of version 99."""
    host, port = server_status(shared_cluster, "meta-1")["address"].split(":")
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
    ready = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER\x08Identity\0\0\0\x10" + b"r" * 16
    with socket.create_connection((host, port), timeout=10) as peer:
        heard = b""
        for said, awaited in (
            (greeting, rb"READY"),
            (bytes([4, len(ready)]) + ready + b"\0\x02\x08\x63", rb"protocol \d+, .* protocol 99"),
        ):
            peer.sendall(said)
            while not re.search(awaited, heard):
                heard += (part := peer.recv(4096))
                assert part, heard
    wait_until(lambda: re.search(r"protocol \d+, .* protocol 99", shared_cluster["meta-1"].log))
