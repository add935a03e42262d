"""No call fails or doubles while metaservers die, freeze and are cut off under load."""

import os
import shutil

import pytest

from support.failures import (
    Load,
    choose_victim,
    frozen,
    killed,
    server_status,
    stopped,
)
from support.harness import Child, outlast, wait_until


def finish(cluster, load):
    cluster.await_whole()
    load.await_progress()
    load.finish()
    load.check(cluster.mount())
    cluster.fsck()


def await_down(cluster, name):
    wait_until(lambda: server_status(cluster, name)["primaries"] == 0, what=f"{name} to go")


def test_no_call_fails_or_doubles_when_each_metaserver_is_killed_in_turn(cluster):
    load = Load(cluster.mount())
    shares = [entry["primaries"] for entry in cluster.status()["metaservers"]]
    for daemon in cluster.metaservers:
        with killed(daemon):
            load.await_progress()
        cluster.await_whole()
    wait_until(lambda: not cluster.status()["partitions"]["moving"], what="the take-back")
    assert [entry["primaries"] for entry in cluster.status()["metaservers"]] == shares
    finish(cluster, load)


def test_no_call_fails_or_doubles_through_quick_and_orderly_restarts(cluster):
    load = Load(cluster.mount())
    for daemon in cluster.metaservers:
        daemon.restart()
        load.await_progress()
    cluster.await_whole()
    with stopped(choose_victim(cluster, leader=True)):
        load.await_progress()
    finish(cluster, load)


def test_no_call_fails_or_doubles_when_the_leader_freezes(cluster):
    load = Load(cluster.mount())
    with frozen(choose_victim(cluster, leader=True)):
        load.await_progress()
    finish(cluster, load)


def test_no_call_fails_or_doubles_when_a_cable_is_cut(network, make_cluster):
    cluster = make_cluster(settings=network.settings)
    network.spread(cluster)
    load = Load(cluster.mount())
    with network.cut(choose_victim(cluster, leader=True).name):
        load.await_progress()
    finish(cluster, load)


def make_notes(mount, text):
    """Enough directories that every metaserver leads some."""
    for number in range(20):
        (mount / f"folder-{number}").mkdir(exist_ok=True)
        (mount / f"folder-{number}/note").write_text(text)


def read_note(mount, number):
    return (mount / f"folder-{number}/note").read_text()


def test_a_thawed_primary_serves_nothing_stale(cluster):
    """The reader sleeps through the failover, so it asks the old primary as that wakes."""
    writer, reader = cluster.mount(), cluster.mount()
    make_notes(writer, "old")
    assert {read_note(reader, number) for number in range(20)} == {"old"}
    with frozen(reader), frozen(cluster["meta-1"]):
        make_notes(writer, "new")
        readers = [Child(read_note, reader, number) for number in range(20)]
    assert {child.result() for child in readers} == {"new"}
    cluster.await_whole()
    cluster.fsck()


def test_a_mount_that_is_cut_off_with_a_primary_reads_and_commits_nothing(network, make_cluster):
    cluster = make_cluster(settings=network.settings)
    network.spread(cluster)
    outside = cluster.mount()
    inside = cluster.mount("timeout=1", wrapper=network.inside("meta-1"))
    make_notes(inside, "old")
    with network.cut("meta-1"):
        make_notes(outside, "new")
        calls = [Child(read_note, inside, number) for number in range(4)]
        calls += [Child(os.mkdir, inside / f"folder-{number}/ghost") for number in range(4)]
        for call in calls:
            with pytest.raises(OSError):
                call.result()
    cluster.await_whole()
    assert {read_note(inside, number) for number in range(20)} == {"new"}
    cluster.fsck()


def test_a_metaserver_that_lost_its_disk_is_filled_again(make_cluster):
    """The small journal makes sure that its tail will not do."""
    cluster = make_cluster(settings={"journal_size": "64KiB"})
    load = Load(cluster.mount())
    load.await_progress(50)
    old_id = server_status(cluster, "meta-2")["id"]
    with killed(cluster["meta-2"]):
        shutil.rmtree(cluster["meta-2"].data)
        cluster["meta-2"].data.mkdir()
    wait_until(lambda: server_status(cluster, "meta-2")["id"] != old_id, what="its new id")
    finish(cluster, load)


@pytest.mark.long
def test_a_metaserver_that_stays_away_is_replaced(make_cluster):
    cluster = make_cluster(meta=4, settings={"replace_after": "2s"})
    load = Load(cluster.mount())
    with killed(cluster["meta-4"]):
        await_down(cluster, "meta-4")
        wait_until(lambda: cluster.status()["partitions"]["short"] == 0, what="three copies")
        load.await_progress()
    finish(cluster, load)


def test_with_one_copy_left_reads_go_on_and_changes_wait(make_cluster):
    cluster = make_cluster(witness=2)
    make_notes(cluster.mount(), "kept")
    cluster["meta-3"].kill()
    await_down(cluster, "meta-3")
    with killed(cluster["meta-2"]):
        await_down(cluster, "meta-2")
        mount = cluster.mount()
        assert {read_note(mount, number) for number in range(20)} == {"kept"}
        change = Child(os.mkdir, mount / "folder-0/later")
        outlast(1, "a change that wrongly goes through")
        assert not change.has_ended()
    change.result()
    cluster.up()
    cluster.await_whole()
    cluster.fsck()
