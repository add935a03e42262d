"""Upgrades, addresses, logs and mounts, as an operator meets them.

mounts/test_mounting.py has the fstab line, operating/test_networks.py the start order, and access/test_bad_input.py the store
that is too new.
"""

import contextlib
import errno
import os
import re
import select
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

from support import harness
from support.calls import refused
from support.failures import Load
from support.harness import KIB, MIB, Child, program, run, wait_until


def entry(cluster, name):
    status = cluster.status()
    return next(e for e in status["metaservers"] + status["chunkservers"] if e["name"] == name)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def edit_address(cluster, name, lines):
    old = f"address = {entry(cluster, name)['address']}\n"
    cluster.conf.write_text(cluster.conf.read_text().replace(old, lines))


# ---- Upgrade ----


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
    host, port = entry(shared_cluster, "meta-1")["address"].split(":")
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


# ---- Addresses ----


@contextlib.contextmanager
def forwarding(port, to):
    """As NAT or a container's published port does."""

    def relay(near):
        with near, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", to)) as far:
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(MIB)):
                    return
                (far if source is near else near).sendall(data)

    def serve():
        with socket.create_server(("127.0.0.1", port)) as listener:
            while True:
                threading.Thread(target=relay, args=[listener.accept()[0]]).start()

    child = Child(serve)
    yield
    child.kill()


def test_servers_keep_their_ids_and_copies_under_new_addresses(cluster):
    mount = cluster.mount()
    content = os.urandom(3 * MIB)
    (mount / "before").write_bytes(content)
    announced, bound = free_port(), free_port()
    moves = {
        "meta-2": f"address = localhost:{free_port()}\n",
        "chunk-1": f"address = 127.0.0.1:{announced}\nlisten = 127.0.0.1:{bound}\n",
    }
    with forwarding(announced, bound):
        for name, lines in moves.items():
            before = entry(cluster, name)
            edit_address(cluster, name, lines)
            cluster[name].stop()
            cluster[name].start()
            cluster.await_whole()
            after = entry(cluster, name)
            assert after["id"] == before["id"] and f"address = {after['address']}\n" in lines
        status = cluster.status()
        assert len(status["metaservers"]) == len(status["chunkservers"]) == 3

        (mount / "after").write_bytes(content)
        cluster.fsck()
        cluster["chunk-2"].stop()
        cluster["chunk-3"].stop()
        for client in (mount, cluster.mount()):
            assert (client / "before").read_bytes() == (client / "after").read_bytes() == content


# ---- Useful log ----


@pytest.mark.parametrize("away_s", [3, pytest.param(600, marks=pytest.mark.long)])
def test_logs_say_who_is_unreachable_why_and_when_it_is_back(cluster, away_s):
    """tests/unit/metaserver/daemon/rolling_restart.c has the whole hour, on simulated time."""
    mount = cluster.mount()
    address = entry(cluster, "meta-3")["address"]
    cluster["meta-3"].kill()
    wait_until(lambda: f"meta-3 at {address} is down" in cluster["meta-1"].log)
    wait_until(lambda: f"cannot reach {address}: the connection was refused" in mount.log)
    watchers = [mount, *cluster.daemons]
    before = [len(process.log.splitlines()) for process in watchers]
    time.sleep(away_s)
    for process, lines in zip(watchers, before, strict=True):
        assert len(process.log.splitlines()) <= lines + 8, process.log

    cluster["meta-3"].start()
    wait_until(lambda: re.search(rf"T\d\d:.* meta-3 at {address} is back", cluster["meta-1"].log))
    wait_until(lambda: f"reached {address}" in mount.log)


# ---- Mounts ----


def test_a_subdirectory_is_a_mount_like_any_other(shared_cluster, folder):
    top = folder / "a, b"
    (top / "inner").mkdir(parents=True)
    mount = shared_cluster.mount(f"subdir=/{folder.name}/a\\, b")
    assert os.listdir(mount) == ["inner"] and os.stat(mount).st_ino == top.stat().st_ino

    (mount / "inner/file").write_text("text")
    os.rename(mount / "inner/file", mount / "file")
    os.link(mount / "file", mount / "link")
    assert sorted(os.listdir(top)) == ["file", "inner", "link"]

    # The other mount's changes reach what the kernel has cached of the root.
    assert (mount / "file").exists() and os.stat(mount).st_mode & 0o777 == 0o755
    (top / "file").unlink()
    top.chmod(0o700)
    assert not (mount / "file").exists() and os.stat(mount).st_mode & 0o777 == 0o700
    top.rename(folder / "moved")
    assert (mount / "link").read_text() == "text"
    mount.unmount()


@pytest.mark.parametrize(("name", "cause"), [("none", "No such file"), ("file", "Not a directory")])
def test_a_wrong_subdirectory_is_named(shared_cluster, folder, tmp_path, name, cause):
    (folder / "file").touch()
    source = f"{shared_cluster.conf}:/{folder.name}/{name}"
    done = run(program("rfs-fuse"), source, tmp_path, check=False)
    assert done.returncode == 1 and f"/{folder.name}/{name}: {cause}" in done.stderr


def test_a_new_mount_replaces_a_dead_one(shared_cluster, folder):
    mount = shared_cluster.mount()
    mount.signal(signal.SIGKILL)
    mount.await_end()
    with refused(errno.ENOTCONN):
        os.statvfs(mount)
    mount.mount()
    assert (mount / folder.name).is_dir()
    mount.unmount()
    assert not os.path.ismount(mount)


def test_a_timeout_of_zero_outwaits_that_of_the_configuration(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"call_timeout": "3s"})
    patient, hasty = cluster.mount("timeout=0"), cluster.mount()
    cluster["meta-1"].stop()
    waiting = Child(os.mkdir, patient / "made")
    for _ in range(2):
        with pytest.raises(OSError):
            os.mkdir(hasty / "lost")
    cluster["meta-1"].start()
    waiting.result()
    assert (hasty / "made").is_dir()
