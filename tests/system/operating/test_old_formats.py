"""What earlier versions stored must open, whole. stores/ has a small cluster in each format.

To add one, made by the build at hand:

    sudo PYTHONPATH=tests/system python3 tests/system/operating/test_old_formats.py NAME

Its NAME is format-N, or backup-N if only the backup's format is new. Add it to each_store.
"""

import json
import os
import re
import shutil
import socket
import sys
import tarfile
from pathlib import Path

import pytest

from support.harness import Cluster, run, wait_until
from support.trees import picture, report, rfs

STORES = Path(__file__).with_name("stores")


def describe(mount):
    """As JSON keeps it."""
    tops = {"live": mount, "snapshot": mount / "tree/.snapshots/early"}
    return json.loads(json.dumps({name: picture(top) for name, top in tops.items()}, default=repr))


def fill(mount):
    tree = mount / "tree"
    rfs("tree", "create", tree)
    rfs("quota", "set", tree, "--bytes", "1GiB")
    (tree / "sub").mkdir()
    (tree / "inline").write_text("a few bytes")
    (tree / "large").write_bytes(b"".join(b"%6d" % number for number in range(12_000)))
    os.link(tree / "inline", tree / "sub/second-name")
    os.symlink("../large", tree / "sub/symlink")
    os.setxattr(tree / "large", "user.colour", b"blue")
    run("setfacl", "-m", "u:77:r", tree / "large")
    rfs("yank", tree / "large", 5, 60_000, mount / "shared")
    rfs("snapshot", "create", tree, "early")
    rfs("punch", tree / "large", 100, 5000)
    (tree / "inline").rename(tree / "sub/renamed")
    rfs("expire", tree / "large", "36500d")


def make(name):
    cluster = Cluster(settings={"partitions": 8})
    try:
        cluster.up()
        mount = cluster.mount()
        fill(mount)
        for key in ("kept", "revoked"):
            cluster.rfs("key", "add", key, "-o", cluster.root / f"{key}.key")
        cluster.rfs("tune", "repair_rate", "7MiB/s")
        cluster.rfs("backup", cluster.folder / "backup")
        cluster.rfs("key", "revoke", "revoked")
        (cluster.folder / "contents.json").write_text(json.dumps(describe(mount)))
        mount.unmount()
        cluster.down()

        def keep(member):
            return (
                None
                if member.name.endswith(("/log", "/pid", "/LOG", "/LOG.old", "/.spare"))
                else member
            )

        with tarfile.open(STORES / f"{name}.tar.xz", "w:xz") as archive:
            archive.add(cluster.folder, "cluster", filter=keep)
    finally:
        cluster.destroy()


def unpack(cluster, store):
    """Gives each daemon a free port, and gives what the cluster should hold."""
    with tarfile.open(store) as archive:
        archive.extractall(cluster.root)
    sockets = {}

    def move(address):
        if address[0] not in sockets:
            sockets[address[0]] = socket.create_server(("127.0.0.1", 0))
        return f"127.0.0.1:{sockets[address[0]].getsockname()[1]}"

    cluster.conf.write_text(re.sub(r"127\.0\.0\.1:\d+", move, cluster.conf.read_text()))
    for listener in sockets.values():
        listener.close()
    return json.loads((cluster.folder / "contents.json").read_text())


each_store = pytest.mark.parametrize("name", ["format-1", "backup-2"])


@each_store
def test_an_old_store_opens_whole(make_cluster, name):
    cluster = make_cluster(start=False)
    wanted = unpack(cluster, STORES / f"{name}.tar.xz")
    cluster.up()
    mount = cluster.mount()
    assert describe(mount) == wanted
    assert report("expire", mount / "tree/large")["expires"]
    wait_until(lambda: os.statvfs(mount / "tree").f_blocks * 4096 == 1 << 30)
    shutil.copy(mount / "shared", mount / "tree/new")
    cluster.fsck()


@each_store
def test_an_old_backup_is_restored(make_cluster, name):
    cluster = make_cluster(start=False)
    wanted = unpack(cluster, STORES / f"{name}.tar.xz")
    for server in cluster.metaservers:
        shutil.rmtree(server.data)
    cluster.up(check=False)
    cluster.rfs("restore", cluster.folder / "backup")
    cluster.up()
    mount = cluster.mount()
    if name == "format-1":  # which has no snapshots, keys or settings
        assert json.loads(json.dumps(picture(mount), default=repr)) == wanted["live"]
    else:
        assert describe(mount) == wanted
        keys = json.loads(cluster.rfs("key", "list", "--json").stdout)["keys"]
        assert [key["name"] for key in keys] == ["kept"]
        assert "7MiB/s" in cluster.rfs("tune").stdout
    cluster.fsck()


if __name__ == "__main__":
    STORES.mkdir(exist_ok=True)
    make(sys.argv[1])
