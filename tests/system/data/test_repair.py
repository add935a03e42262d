"""Disks that fill up, die, hang, rot and get mixed up, under a real mount."""

import errno
import json
import os
import random
import re
import shutil
import time

import pytest

from support.care import (
    await_state,
    await_use,
    check,
    chunkservers,
    content,
    disk_use,
    put,
    rot,
    segments,
)
from support.harness import MIB, Child, program, run, wait_until

# For so long after a start, a removed file might still be open on some mount.
QUICK_REMOVAL = {"client_timeout": "5s"}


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


@pytest.mark.parametrize("harm", ["kill", "freeze"])
def test_a_death_in_mid_write_is_a_pause_and_the_copy_is_made_later(cluster, harm):
    mount, victim = cluster.mount(), cluster["chunk-2"]
    data = content("large", 32 * MIB)
    with open(mount / "large", "wb") as file:
        for offset in range(0, len(data), MIB):
            if offset == 16 * MIB:
                getattr(victim, harm)()
            file.write(data[offset : offset + MIB])
    check(mount, {"large": len(data)})
    assert all(disk_use(cluster[name]) >= len(data) for name in ("chunk-1", "chunk-3"))

    victim.kill()
    victim.start()
    cluster.await_whole()
    cluster.fsck()
    cluster["chunk-1"].kill()
    cluster["chunk-3"].kill()
    check(mount, {"large": len(data)})


def test_a_stuck_disk_is_passed_over_and_named(make_cluster):
    cluster = make_cluster(start=False)
    disk = cluster.add_disk("chunk-1")
    cluster.up()
    mount = cluster.mount()
    put(mount, "before", 4 * MIB, sync=True)

    disk.set_state("hang")
    put(mount, "during", 4 * MIB, sync=True)
    check(mount, {"before": 4 * MIB, "during": 4 * MIB})
    wait_until(lambda: "chunk-1" in " ".join(cluster.status()["problems"]), what="it to be named")
    disk.set_state("ok")
    cluster.await_whole()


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


def test_local_copies_are_read_from_their_files(shared_cluster, folder):
    put(folder, "large", 3 * MIB)
    mount = shared_cluster.mounts[0]

    def reads_sent():
        lines = os.getxattr(mount, "rfs.counters").decode().splitlines()
        return int(dict(line.split() for line in lines).get("sent.chunk_read", 0))

    def read_without_a_message():
        before = reads_sent()
        with open(folder / "large", "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            intact = file.read() == content("large", 3 * MIB)
        assert intact
        return reads_sent() == before

    # A busy machine may make a read too slow, and so send it over the network.
    wait_until(read_without_a_message, what="a read that asks no chunkserver")


def test_rot_is_never_read_and_is_mended(cluster):
    mount, files = cluster.mount(), {"read": 2 * MIB, "unread": 2 * MIB, "lost": MIB}
    for name, size in files.items():
        put(mount, name, size, sync=True)
    for number, daemon in enumerate(cluster.chunkservers):
        rot(daemon, "read", 2 * MIB, 100 + number * 8192)
    check(mount, {"read": 2 * MIB})

    def damaged():
        passes = json.loads(cluster.rfs("scrub", "--json", check=False).stdout)["chunkservers"]
        return sum(server["damaged_slices"] for server in passes)

    rot(cluster["chunk-1"], "unread", 2 * MIB, 100)
    assert damaged() >= 1
    wait_until(lambda: damaged() == 0, what="the copies to be mended")
    cluster.await_whole()

    for daemon in cluster.chunkservers:
        rot(daemon, "lost", MIB, 100)
    mount.remount()
    with pytest.raises(OSError) as failure:
        (mount / "lost").read_bytes()
    assert failure.value.errno == errno.EIO
    assert damaged() == 3
    fsck = cluster.rfs("fsck", check=False)
    assert fsck.returncode != 0 and "/lost" in fsck.stdout + fsck.stderr
    with open(mount / "lost", "rb") as file:
        file.seek(MIB // 2)
        assert file.read() == content("lost", MIB)[MIB // 2 :]


def test_an_emptied_chunkserver_is_refilled_at_the_tuned_rate(cluster):
    mount, victim = cluster.mount(), cluster["chunk-1"]
    put(mount, "file", 16 * MIB, sync=True)
    assert "1KiB/s" in cluster.rfs("tune", "repair_rate", "1KiB/s").stdout
    victim.kill()
    shutil.rmtree(victim.data)
    victim.start()
    wait_until(lambda: disk_use(victim) > 0, what="the repair to begin")
    assert not cluster.status()["whole"]
    assert disk_use(victim) < 4 * MIB

    cluster.rfs("tune", "repair_rate", "default")
    cluster.await_whole()
    await_use([victim], 16 * MIB)
    assert len(cluster.status()["chunkservers"]) == 3
    assert "repair_rate" in cluster.rfs("tune", "repair_rate", "fast", check=False).stderr


def test_a_lost_index_is_rebuilt_from_the_disk(make_cluster):
    cluster = make_cluster(chunk=1, settings={"copies": 1})
    mount, files = cluster.mount(), {f"file-{n}": 5000 + n * 100_000 for n in range(8)}
    for name, size in files.items():
        put(mount, name, size)
    cluster["chunk-1"].stop()
    shutil.rmtree(cluster["chunk-1"].data / "index")
    cluster.up()
    check(mount, files)


def test_a_replaced_disk_is_refilled_and_a_moved_one_is_left_alone(make_cluster):
    cluster = make_cluster(start=False, settings={f"chunk-{n}.disks": "../a,../b" for n in (1, 2)})
    cluster.up()
    mount, files = cluster.mount(), {f"file-{number}": MIB for number in range(16)}
    for name, size in files.items():
        put(mount, name, size, sync=True)
        mount.remount()
    first, second = cluster["chunk-1"], cluster["chunk-2"]
    first.stop()
    second.stop()
    moved = second.data.parent / "a"
    shutil.rmtree(moved)
    (first.data.parent / "a").rename(moved)
    before = {path: path.read_bytes() for path in moved.rglob("*") if path.is_file()}
    first.start()
    second.start()

    wait_until(lambda: chunkservers(cluster)["chunk-2"]["trouble"], what="the disk to be named")
    assert "belongs to another chunkserver" in chunkservers(cluster)["chunk-2"]["trouble"]
    await_use([first], 16 * MIB)
    assert before == {path: path.read_bytes() for path in moved.rglob("*") if path.is_file()}
    check(mount, files)


def stored(cluster):
    return {path: path.read_bytes() for daemon in cluster.chunkservers for path in segments(daemon)}


def test_a_chunkserver_of_another_cluster_is_refused(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"copies": 1})
    put(cluster.mount(), "file", MIB, sync=True)
    cluster["chunk-1"].stop()
    before = stored(cluster)
    other = cluster.folder / "other.conf"
    other.write_text(re.sub(r"(?m)^id\s*=.*", "id = 1234", cluster.conf.read_text()))
    done = run(program("rfs-chunkserver"), "-c", other, "chunk-1", check=False, timeout=20)
    assert done.returncode != 0 and "another cluster" in done.stderr
    assert stored(cluster) == before


def test_metaservers_formatted_again_cannot_touch_the_data(cluster):
    mount = cluster.mount()
    put(mount, "file", MIB, sync=True)
    mount.unmount()
    cluster.down()
    before = stored(cluster)
    for daemon in cluster.metaservers:
        daemon.data.rename(daemon.data.with_name("kept"))
    for daemon in cluster.daemons:
        daemon.start()
    for daemon in cluster.chunkservers:
        wait_until(lambda log=daemon: "formatted again" in log.log, what="the refusal")
    assert not chunkservers(cluster)

    cluster.down()
    assert stored(cluster) == before
    for daemon in cluster.metaservers:
        shutil.rmtree(daemon.data)
        daemon.data.with_name("kept").rename(daemon.data)
    cluster.up()
    check(cluster.mount(), {"file": MIB})


@pytest.mark.long
def test_metaservers_restored_from_an_old_copy_delete_nothing(make_cluster):
    cluster = make_cluster(settings={"scrub_period": "10s"})
    cluster.down()
    for daemon in cluster.metaservers:
        shutil.copytree(daemon.data, daemon.data.with_name("old"))
    cluster.up()
    mount, files = cluster.mount(), {f"file-{number}": MIB for number in range(4)}
    for name, size in files.items():
        put(mount, name, size, sync=True)
    mount.unmount()
    cluster.down()

    def swap():
        for daemon in cluster.metaservers:
            daemon.data.rename(daemon.data.with_name("aside"))
            daemon.data.with_name("old").rename(daemon.data)
            daemon.data.with_name("aside").rename(daemon.data.with_name("old"))

    def inventories():
        servers = cluster.status()["metaservers"]
        return sum(s["requests"].get("chunk_report", {}).get("served", 0) for s in servers)

    swap()
    cluster.up()
    wait_until(lambda: inventories() >= 6, 60, "two inventories of each chunkserver")
    cluster.down()
    swap()
    cluster.up()
    check(cluster.mount(), files)


def test_fsck_during_a_write_harms_nothing(cluster):
    mount = cluster.mount()
    data = content("large", 24 * MIB)
    with open(mount / "large", "wb") as file:
        for offset in range(0, len(data), 8 * MIB):
            fsck = Child(cluster.fsck)
            file.write(data[offset : offset + 8 * MIB])
            fsck.result()
    check(mount, {"large": len(data)})


def test_a_short_restart_moves_no_data(make_cluster):
    cluster = make_cluster(chunk=4)
    put(cluster.mount(), "file", 100_000, sync=True)
    holder = max(cluster.chunkservers, key=disk_use)
    holder.kill()
    await_state(cluster, holder.name, "down")
    holder.start()
    cluster.await_whole()
    assert sum(disk_use(daemon) > 0 for daemon in cluster.chunkservers) == 3
    for server in chunkservers(cluster).values():
        assert not server["requests"]["chunk_copy"]["served"]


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
                time.sleep(1)
            pieces = len(json.loads(cluster.rfs("locate", file.name, "--json").stdout)["ranges"])
            use = max(map(disk_use, cluster.chunkservers))
            print(f"minute {minute}: {pieces} pieces, {use // MIB} MiB on a disk")
            assert pieces < 8192, "of 720,000 without compaction"
            assert use < 10 * size, "of 45 times without compaction"
    mount.remount()
    assert (mount / "file").read_bytes() == expected
