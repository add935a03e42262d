"""A metaserver whose disk fails, hangs or fills up loses nothing, and is named."""

import time

import pytest

from support.failures import Load, server_status
from support.harness import MIB, wait_until


@pytest.fixture
def faulty(make_cluster):
    """A cluster, and the disk of its meta-2."""
    cluster = make_cluster(start=False)
    disk = cluster.add_disk("meta-2")
    cluster.up()
    return cluster, disk


def test_a_disk_that_cannot_save_loses_nothing_and_shows_in_status(faulty):
    cluster, disk = faulty
    mount = cluster.mount()
    load = Load(mount)
    disk.set_state("fail")
    load.await_progress(30)
    load.finish()
    assert "Input/output error" in server_status(cluster, "meta-2")["trouble"]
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
