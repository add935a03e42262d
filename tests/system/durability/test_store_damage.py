"""A store or an index that rots is found out, and mended by itself."""

import contextlib
import os
import random

import pytest

from support.harness import wait_until

FILES = 400


def content(number):
    return random.Random(number).randbytes(3000)


def flip(path, part):
    data = bytearray(path.read_bytes())
    data[int(len(data) * part)] ^= 0x10
    path.write_bytes(data)


def largest(daemon, pattern):
    return max(daemon.data.glob(pattern), key=lambda path: path.stat().st_size)


def spoil_tables(daemon, folder):
    for table in (daemon.data / folder).glob("*.ldb"):
        with contextlib.suppress(FileNotFoundError), open(table, "r+b") as file:
            os.pwrite(file.fileno(), b"rot!", table.stat().st_size // 2)


def fill(cluster, restarts):
    """All in one partition. A start moves the journal to LevelDB's log, and that to a table."""
    mount = cluster.mount()
    (mount / "dir").mkdir()
    for number in range(FILES):
        (mount / "dir" / str(number)).write_bytes(content(number))
    mount.unmount()
    cluster.down()
    for _ in range(restarts):
        cluster.up()
        cluster.down()


def check_all_is_there(cluster):
    cluster.await_whole(30)
    mount = cluster.mount("timeout=20")
    assert len(os.listdir(mount / "dir")) == FILES
    for number in range(FILES):
        assert (mount / "dir" / str(number)).read_bytes() == content(number)
    (mount / "dir" / "new").write_bytes(b"new")
    cluster.fsck()


def test_a_flipped_byte_in_a_table_of_every_server_is_refilled(make_cluster):
    cluster = make_cluster(chunk=1)
    fill(cluster, restarts=2)
    for daemon, part in zip(cluster.metaservers, (0.25, 0.5, 0.75), strict=True):
        for table in daemon.data.glob("store/*.ldb"):  # a merge may have left a dead one behind
            if table.stat().st_size > 1000 * FILES:
                flip(table, part)
    cluster.up()
    cluster.await_whole(30)
    assert all("the store is damaged" in daemon.log for daemon in cluster.metaservers)
    check_all_is_there(cluster)


def test_scrub_finds_a_byte_that_flips_while_the_server_runs(make_cluster):
    cluster = make_cluster(chunk=1)
    fill(cluster, restarts=1)
    cluster.up()
    cluster.await_whole(30)

    def scrub_fails():  # LevelDB may be merging the table away
        spoil_tables(cluster["meta-2"], "store")
        return cluster.rfs("scrub", check=False).returncode == 1

    wait_until(scrub_fails)
    check_all_is_there(cluster)
    cluster.rfs("scrub")


@pytest.mark.parametrize(
    "pattern, restarts",
    [
        ("store/*.log", 1),
        ("journal/[0-3]", 0),
        pytest.param("store/MANIFEST-*", 1, marks=pytest.mark.long),
    ],
)
def test_a_store_that_cannot_be_opened_is_refilled(make_cluster, pattern, restarts):
    cluster = make_cluster(chunk=1)
    fill(cluster, restarts)
    flip(largest(cluster["meta-1"], pattern), 0.5)
    cluster.up()
    wait_until(lambda: "going on with what can be read" in cluster["meta-1"].log, what="a refill")
    check_all_is_there(cluster)


def test_the_only_copy_of_a_damaged_log_is_left_as_it_is(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    fill(cluster, restarts=1)
    daemon = cluster["meta-1"]
    flip(largest(daemon, "store/*.log"), 0.5)

    def store():
        return {path: path.read_bytes() for path in (daemon.data / "store").iterdir()}

    before = store()
    assert cluster.up(check=False).returncode != 0
    assert "nothing was changed" in daemon.log
    assert store() == before


def test_status_says_what_to_do_about_damage_that_no_copy_can_mend(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    fill(cluster, restarts=2)
    spoil_tables(cluster["meta-1"], "store")
    for daemon in (*cluster.metaservers, *cluster.chunkservers):
        daemon.start()

    def advised():
        problems = cluster.status()["problems"]
        assert problems
        return any("meta-1 has a damaged store" in p and "accept-loss" in p for p in problems)

    wait_until(advised, what="the advice")


def test_a_chunkserver_rebuilds_a_damaged_index(make_cluster):
    cluster = make_cluster(meta=1, chunk=1)
    daemon, mount = cluster["chunk-1"], cluster.mount()
    for number in range(50):
        (mount / str(number)).write_bytes(content(number) * 5)

    def check(rebuilds):
        wait_until(lambda: daemon.log.count("rebuilding it from the disks") == rebuilds)
        cluster.await_whole(30)
        mount.remount()
        assert all((mount / str(n)).read_bytes() == content(n) * 5 for n in range(50))

    daemon.stop()
    flip(largest(daemon, "index/*.log"), 0.5)
    cluster.up()
    check(rebuilds=1)

    daemon.stop()
    cluster.up()  # which turns the index's log into a table
    spoil_tables(daemon, "index")
    cluster.rfs("scrub", check=False)
    check(rebuilds=2)
