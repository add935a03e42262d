"""Small writes travel in their commits, and move to the chunkservers afterwards."""

import os

from support.data import content, find_block, put
from support.harness import KIB, run, wait_until
from support.trees import rfs

SIZE = 64 * KIB


def test_small_files_need_no_chunkserver_until_they_move(make_cluster):
    cluster = make_cluster()
    writer, reader = cluster.mount(), cluster.mount()
    put(writer, "first", SIZE)
    for daemon in cluster.chunkservers:
        daemon.freeze()
    try:
        with open(writer / "log", "wb", buffering=0) as log:
            for at in range(0, SIZE, 8 * KIB):
                log.write(content("log", SIZE)[at : at + 8 * KIB])
                os.fsync(log.fileno())
        put(writer, "file", SIZE)
        for name in ("log", "file"):
            assert (reader / name).read_bytes() == content(name, SIZE)
    finally:
        for daemon in cluster.chunkservers:
            daemon.thaw()

    for name in ("log", "file"):
        wait_until(
            lambda name=name: all(find_block(d, name, SIZE, 100) for d in cluster.chunkservers),
            what=f"three copies of {name}",
        )
    assert (cluster.mount() / "log").read_bytes() == content("log", SIZE)
    cluster.fsck()


def test_snapshots_and_copies_keep_what_was_just_written(tree):
    (tree / "apart").mkdir()
    with open(tree / "log", "wb", buffering=0) as log:
        log.write(content("log", SIZE))
        os.fsync(log.fileno())
        rfs("snapshot", "create", tree, "before")
        os.pwrite(log.fileno(), b"changed", 5000)
        os.fsync(log.fileno())
        assert (tree / ".snapshots/before/log").read_bytes() == content("log", SIZE)
        run("cp", tree / "log", tree / "apart/copy")
        changed = (tree / "log").read_bytes()
        log.truncate(0)
    assert changed[5000:5007] == b"changed" and len(changed) == SIZE
    assert (tree / "apart/copy").read_bytes() == changed
    assert (tree / ".snapshots/before/log").read_bytes() == content("log", SIZE)
