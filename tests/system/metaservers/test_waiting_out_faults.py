"""Outages, disks that cannot save, and housekeeping: faults that users of other filesystems meet."""

import os
import time

import pytest

from support.failures import Load, metaserver_status
from support.harness import MIB, Child, wait_until


def test_outage_within_the_timeout_is_only_a_pause(cluster):
    load = Load(cluster.mount())
    for outage in (cluster.down, cluster.kill_all):
        outage()
        time.sleep(1)
        cluster.up()
        load.await_progress()
    load.finish()
    cluster.fsck()


def test_outage_past_the_timeout_fails_calls_and_needs_no_remount(cluster):
    mount = cluster.mount("timeout=3")
    (mount / "before").write_bytes(b"b" * MIB)
    cluster.kill_all()
    with pytest.raises(OSError):
        (mount / "during").write_bytes(b"d" * MIB)
    cluster.up()
    (mount / "after").write_bytes(b"a" * MIB)
    assert (mount / "before").read_bytes() == b"b" * MIB
    assert (mount / "after").read_bytes() == b"a" * MIB


@pytest.fixture
def faulty(make_cluster):
    """A cluster, and the disk of its meta-2."""
    cluster = make_cluster(start=False)
    disk = cluster.add_disk("meta-2")
    cluster.up()
    return cluster, disk


def test_cannot_save_loses_nothing_and_shows_in_status(faulty):
    cluster, disk = faulty
    mount = cluster.mount()
    load = Load(mount)
    disk.set_state("fail")
    load.await_progress(30)
    load.finish()
    assert "Input/output error" in metaserver_status(cluster, "meta-2")["trouble"]
    assert cluster.rfs("status", check=False).returncode != 0

    cluster.kill_all()
    disk.set_state("ok")
    disk.cut_power(0)
    cluster.up()
    cluster.await_whole()
    load.check(cluster.mount())
    cluster.fsck()


@pytest.mark.parametrize("state", [pytest.param("fail", marks=pytest.mark.long), "hang"])
def test_a_server_with_a_bad_disk_is_left_out_and_returns_by_itself(faulty, state):
    cluster, disk = faulty
    load = Load(cluster.mount())
    disk.set_state(state)
    load.await_progress(30)
    assert "meta-2" in " ".join(cluster.status()["problems"])
    disk.set_state("ok")
    cluster.await_whole()
    load.finish()
    cluster.fsck()


def test_a_full_metaserver_disk_refuses_new_files_but_reads_and_deletes(faulty):
    cluster, disk = faulty
    mount = cluster.mount()
    for name in ("kept", "doomed"):
        (mount / name).write_text(name)

    def creates():
        try:
            (mount / f"file-{time.monotonic_ns()}").touch()
        except OSError as error:
            assert error.strerror == "No space left on device"
            return False
        return True

    disk.set_size(200 * MIB)  # less than the reserve
    wait_until(lambda: not creates(), what="ENOSPC")
    assert (mount / "kept").read_text() == "kept"
    (mount / "doomed").unlink()
    disk.set_size(2000 * MIB)
    wait_until(creates, what="room")
    cluster.fsck()


def create_and_stat(top, files):
    for number in range(files):
        path = top / f"folder-{number // 100}" / f"file-{number}"
        if number % 100 == 0:
            path.parent.mkdir(parents=True)
        path.touch(exist_ok=False)
        os.stat(top / f"folder-{number // 200}" / f"file-{number // 2}")


@pytest.mark.parametrize(
    "files, journal_size",
    [(1500, "64KiB"), pytest.param(500_000, "16MiB", marks=pytest.mark.long)],
)
def test_housekeeping_fails_no_call_and_no_server(make_cluster, files, journal_size):
    cluster = make_cluster(settings={"journal_size": journal_size})
    mount = cluster.mount()
    workers = [Child(create_and_stat, mount / f"top-{number}", files) for number in range(4)]
    for worker in workers:
        worker.result()
    for server in cluster.status()["metaservers"]:
        assert server["replication"]["checkpoints"] > 8
        assert " is down" not in cluster[server["name"]].log
        assert "dropping copies" not in cluster[server["name"]].log
    cluster.fsck()
