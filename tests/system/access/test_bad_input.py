"""Bad input gets a message that names the cause; no daemon crashes, and nothing stored changes."""

import os
import random
import re
import shutil
import socket

import pytest

from support.harness import RFS, program, run, wait_until
from support.wire import ZMTP_GREETING, Connection, frame, port_of, xxh3

DAEMONS = [("meta-1", "rfs-metaserver"), ("chunk-1", "rfs-chunkserver")]


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def stopped(make_cluster):
    """A cluster of two daemons that holds a file."""
    cluster = make_cluster(meta=1, chunk=1)
    mount = cluster.mount()
    (mount / "file").write_bytes(b"kept" * 10_000)
    mount.unmount()
    cluster.down()
    return cluster


def assert_refusal(cluster, name, kind, cause, conf=None):
    before = snapshot(cluster[name].data)
    done = run(program(kind), "-c", conf or cluster.conf, name, check=False, timeout=30)
    assert done.returncode == 1 and re.search(cause, done.stderr), done.stderr
    assert snapshot(cluster[name].data) == before


def assert_still_whole(cluster):
    cluster.up()
    assert (cluster.mount() / "file").read_bytes() == b"kept" * 10_000


def test_a_port_in_use_is_named(stopped):
    for name, kind in DAEMONS:
        port = port_of(stopped, name)
        with socket.create_server(("127.0.0.1", port)):
            assert_refusal(stopped, name, kind, f"127.0.0.1:{port}: the port is already in use")
            if name == "chunk-1":
                assert "already in use" in stopped.up(check=False).stderr
    assert_still_whole(stopped)


def test_a_wrong_line_in_the_configuration_is_named(stopped):
    good = stopped.conf.read_text()
    stopped.conf.write_text(good + "adress = here:1\n")
    cause = f'rfs.conf:{good.count(chr(10)) + 1}: unknown key "adress"; the nearest .* is address'
    for name, kind in DAEMONS:
        assert_refusal(stopped, name, kind, cause)
    for command in (["status"], ["mount", stopped.root], ["up", stopped.folder]):
        done = stopped.rfs(*command, check=False)
        assert done.returncode != 0 and re.search(cause, done.stderr)
    stopped.conf.write_text(good)
    assert_still_whole(stopped)


def test_a_store_of_another_cluster_is_refused(stopped):
    other = stopped.folder / "other.conf"
    other.write_text(re.sub(r"(?m)^id = .*", "id = 1234", stopped.conf.read_text()))
    for name, kind in DAEMONS:
        assert_refusal(stopped, name, kind, r"error: .*cluster", conf=other)
    assert_still_whole(stopped)


def test_a_store_of_a_newer_format_is_refused(stopped):
    record = stopped["meta-1"].data / "membership"
    old = record.read_bytes()
    checked = (99).to_bytes(4, "big") + old[20:]
    record.write_bytes(old[:8] + xxh3(checked) + checked)

    stamp = stopped["chunk-1"].data / "identity"
    old = stamp.read_bytes()
    checked = old[:8] + (99).to_bytes(8, "big") + old[16:-8]
    stamp.write_bytes(checked + xxh3(checked))

    for name, kind in DAEMONS:
        assert_refusal(stopped, name, kind, r"format 99\b.*\b1\b")


def test_a_store_of_the_other_kind_of_daemon_is_left_untouched(stopped):
    other = stopped.folder / "other.conf"
    text = stopped.conf.read_text().replace("meta-1]", "meta-1]\ndata = chunk-1/data")
    other.write_text(text.replace("chunk-1]", "chunk-1]\ndata = meta-1/data"))
    before = [snapshot(stopped[name].data) for name, _ in DAEMONS]
    for name, kind in DAEMONS:
        assert_refusal(stopped, name, kind, "error: ", conf=other)
    assert [snapshot(stopped[name].data) for name, _ in DAEMONS] == before


def test_a_key_that_others_can_read_is_refused(stopped):
    (stopped.folder / "keys" / "server.key").chmod(0o644)
    for name, kind in DAEMONS:
        assert_refusal(stopped, name, kind, "server.key is open to other users")


def test_a_missing_dev_fuse_is_named(shared_cluster, tmp_path):
    script = 'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && exec "$@"'
    mount = [RFS, "mount", "-c", shared_cluster.conf, tmp_path]
    done = run("unshare", "--mount", "sh", "-c", script, "sh", *mount, check=False)
    assert done.returncode != 0 and "/dev/fuse" in done.stderr


def test_malformed_messages_harm_no_daemon(shared_cluster, folder):
    noise = random.Random(1).randbytes
    too_large = b"\x02" + (1 << 40).to_bytes(8, "big")
    many_frames = frame(b"x", flags=1) * 100 + frame(b"")
    for name, _ in DAEMONS:
        daemon = shared_cluster[name]
        address = ("127.0.0.1", port_of(shared_cluster, name))
        for junk in (b"GET / HTTP/1.1\r\n\r\n", noise(5000), ZMTP_GREETING[:40]):
            with socket.create_connection(address) as connection:
                connection.sendall(junk)
        for junk in (too_large, many_frames, frame(b""), noise(5000)):
            with Connection(shared_cluster, name) as connection:
                connection.send(junk)
        with Connection(shared_cluster, name) as connection:
            connection.send(frame(b"\xff" * 40))
            wait_until(lambda d=daemon: "a malformed message came in place of" in d.log)
    (folder / "file").write_bytes(noise(100_000))
    shared_cluster.await_whole()


def test_a_client_key_mounts_but_runs_no_command(shared_cluster, tmp_path):
    conf, mount = tmp_path / "rfs.conf", shared_cluster.root / "guest"
    shutil.copy(shared_cluster.conf, conf)
    (tmp_path / "keys").mkdir()
    shutil.copy(shared_cluster.folder / "keys" / "client.key", tmp_path / "keys")
    assert "needs the admin key" in run(RFS, "fsck", "-c", conf, check=False).stderr

    mount.mkdir()
    run(RFS, "mount", "-c", conf, mount)
    (mount / "by the guest").write_bytes(b"x" * 100_000)
    run("umount", mount)

    key = (tmp_path / "keys" / "client.key").read_text()
    shutil.copy(tmp_path / "keys" / "client.key", tmp_path / "keys" / "admin.key")
    (tmp_path / "keys" / "admin.key").write_text(key.replace("client", "admin"))
    done = run(RFS, "fsck", "-c", conf, check=False)
    assert done.returncode != 0 and "admin key is not this cluster's" in done.stderr


def test_the_keys_of_another_cluster_are_refused(shared_cluster, tmp_path):
    shutil.copy(shared_cluster.conf, tmp_path)
    assert re.fullmatch(r"\[cluster\]\nid = \w{16}\n", run(RFS, "keygen", tmp_path / "keys").stdout)
    cause = "keys of different clusters"
    for command in (["status"], ["mount", tmp_path / "keys"]):
        done = run(RFS, *command, "-c", tmp_path / "rfs.conf", check=False, timeout=60)
        assert done.returncode != 0 and cause in done.stdout + done.stderr
    wait_until(lambda: cause in shared_cluster["meta-1"].log)
    assert not os.path.ismount(tmp_path / "keys")
