"""Data outlives chunkservers and disks that die, hang or rot, and gets its copies back."""

import errno
import json
import shutil

import pytest

from support.data import (
    await_state,
    await_use,
    check,
    chunkservers,
    content,
    disk_use,
    put,
    rot,
)
from support.harness import MIB, Child, wait_until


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
