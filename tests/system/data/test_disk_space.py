"""Space is refused when it runs out, comes back when it is freed, and shows in df."""

import errno
import json
import os
import random
import shutil
import time

import pytest

from support.data import (
    await_use,
    check,
    content,
    disk_use,
    put,
)
from support.harness import MIB, pace, wait_until
from support.trees import QUICK_REMOVAL


def limited(size):
    return QUICK_REMOVAL | {f"chunk-{number}.capacity": size for number in (1, 2, 3)}


def df(mount):
    figures = os.statvfs(mount)
    assert figures.f_bavail <= figures.f_bfree <= figures.f_blocks
    return figures.f_blocks * figures.f_frsize, figures.f_bavail * figures.f_frsize


def test_a_full_cluster_refuses_writes_and_recovers(make_cluster):
    cluster = make_cluster(settings=limited("24MiB"))
    mount = cluster.mount()
    put(mount, "early", 4 * MIB)
    with pytest.raises(OSError) as refusal:
        put(mount, "too large", 40 * MIB, sync=True)
    assert refusal.value.errno == errno.ENOSPC
    assert (mount / "early").read_bytes() == content("early", 4 * MIB)

    wait_until(lambda: df(mount)[1] < 4 * MIB, what="df to show that it is full")
    (mount / "too large").unlink()
    wait_until(lambda: df(mount)[1] > 16 * MIB, 60, "the space to come back")
    put(mount, "late", 12 * MIB, sync=True)
    check(mount, {"early": 4 * MIB, "late": 12 * MIB})


def test_space_comes_back_also_on_a_server_that_was_away(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount = cluster.mount()
    for name in ("deleted", "truncated", "overwritten"):
        put(mount, name, 8 * MIB, sync=True)
    await_use(cluster.chunkservers, 24 * MIB)

    cluster["chunk-3"].kill()
    (mount / "deleted").unlink()
    os.truncate(mount / "truncated", MIB)
    with open(mount / "overwritten", "r+b") as file:
        file.write(content("overwritten", 8 * MIB))
    cluster["chunk-3"].start()
    await_use(cluster.chunkservers, 9 * MIB)
    check(mount, {"overwritten": 8 * MIB})
    assert (mount / "truncated").read_bytes() == content("truncated", 8 * MIB)[:MIB]


def test_df_follows_a_write_a_restart_and_a_removal(make_cluster):
    cluster = make_cluster(settings=limited("100MiB"))
    mount = cluster.mount()

    def await_free(expected):
        def shown():
            size, free = df(mount)
            return abs(size - 100 * MIB) < MIB and abs(free - expected) < MIB

        wait_until(shown, 60, f"{expected} free bytes")

    await_free(100 * MIB)
    put(mount, "file", 20 * MIB)
    await_free(80 * MIB)
    cluster["chunk-1"].restart()
    cluster["meta-1"].restart()
    cluster.await_whole()
    await_free(80 * MIB)
    (mount / "file").unlink()
    await_free(100 * MIB)


def test_df_counts_a_shared_filesystem_once(shared_cluster):
    host = shutil.disk_usage(shared_cluster.root)
    assert df(shared_cluster.mounts[0])[0] <= host.total / 3


@pytest.mark.long
@pytest.mark.time_limit(4000)
def test_an_hour_of_random_overwrites_leaves_a_file_small_and_in_few_pieces(cluster):
    size, block = 32 * MIB, 4096
    mount, chance = cluster.mount(), random.Random(1)
    put(mount, "file", size)
    expected = bytearray(content("file", size))
    began = time.monotonic()
    with open(mount / "file", "r+b", buffering=0) as file:
        for minute in range(60):
            while time.monotonic() < began + 60 * (minute + 1):
                for _ in range(100):
                    offset, data = chance.randrange(size - block), chance.randbytes(block)
                    os.pwrite(file.fileno(), data, offset)
                    expected[offset : offset + block] = data
                os.fsync(file.fileno())
                pace(1)
            pieces = len(json.loads(cluster.rfs("locate", file.name, "--json").stdout)["ranges"])
            use = max(map(disk_use, cluster.chunkservers))
            print(f"minute {minute}: {pieces} pieces, {use // MIB} MiB on a disk")
            assert pieces < 8192, "of 720,000 without compaction"
            assert use < 10 * size, "of 45 times without compaction"
    mount.remount()
    assert (mount / "file").read_bytes() == expected
