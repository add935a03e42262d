"""Status, fsck and the metrics share one verdict, and it says that all is well only with proof."""

import errno
import os
import shutil

import pytest

from support.data import await_state, await_use, check, disk_use, find_block, put, rot, segments
from support.harness import KIB, MIB, RFS, Child, run, wait_until
from support.watching import metrics

FILES = {f"file-{number}": 200 * KIB for number in range(6)}


def fill(cluster, files=FILES, *options):
    mount = cluster.mount(*options)
    for name, size in files.items():
        put(mount, name, size, sync=True)
    return mount


def problems(cluster):
    return "\n".join(cluster.status()["problems"])


def await_problem(cluster, words):
    """On the way there, nothing may say that all is well."""

    def named():
        found = problems(cluster)
        assert found
        return words in found

    wait_until(named, what=f"the problem {words!r}")


def assert_all_complain(cluster, words):
    """Gives what fsck printed."""
    await_problem(cluster, words)
    assert metrics(cluster)["rfs_whole"] == 0
    fsck = cluster.rfs("fsck", check=False)
    assert fsck.returncode == 1 and words in fsck.stdout
    return fsck.stdout


def assert_lost(path):
    """A read that waited for the mount's timeout would outlast the test, or give ETIMEDOUT."""
    assert "Input/output error" in run("cat", path, check=False, timeout=30).stderr


def remove_slices(daemon):
    for path in segments(daemon):
        path.unlink()


def cut_slices_short(daemon):
    for path in segments(daemon):
        os.truncate(path, 100 * KIB)


def empty_folder(daemon):
    shutil.rmtree(daemon.data)


@pytest.mark.parametrize("harm", [empty_folder, remove_slices, cut_slices_short])
def test_each_server_in_turn_may_lose_its_copies_once_all_is_well(cluster, harm):
    mount = fill(cluster)
    for daemon in cluster.chunkservers:
        (daemon.kill if harm is empty_folder else daemon.stop)()  # a stop writes the index
        harm(daemon)
        cluster.up()
        assert "3 of 3 up: chunk-1, chunk-2, chunk-3" in cluster.rfs("status", "--wait", 60).stdout
    check(mount, FILES)


def test_copies_that_vanish_under_running_servers_are_missed_and_made_again(cluster):
    mount = fill(cluster)
    for daemon in cluster.chunkservers:
        remove_slices(daemon)
        cluster.await_whole()
        assert disk_use(daemon) >= sum(FILES.values())
    put(mount, "later", MIB, sync=True)
    cluster.kill_all()
    cluster.up()
    check(mount, FILES | {"later": MIB})


def test_a_folder_that_is_emptied_under_its_server_is_named(cluster):
    fill(cluster)
    empty_folder(cluster["chunk-2"])
    await_problem(cluster, "unmounted, emptied or exchanged")


def test_all_name_the_loss_of_every_copy_and_see_the_copies_return(cluster):
    mount = fill(cluster)
    mount.unmount()
    cluster.down()
    moved = {
        path: cluster.root / f"{daemon.name}-{path.name}"
        for daemon in cluster.chunkservers
        for path in segments(daemon)
    }
    for path, aside in moved.items():
        path.rename(aside)
    assert "are lost" in cluster.up("--wait", 20, check=False).stderr

    named = assert_all_complain(cluster, "are lost")
    assert all(f"/{name} " in named for name in FILES)
    assert metrics(cluster)["rfs_slices_lost"] >= len(FILES)
    mount.mount()
    assert_lost(mount / "file-0")

    for path, aside in moved.items():
        aside.rename(path)
    cluster.await_whole()
    check(mount, FILES)


@pytest.mark.parametrize("sync", [True, False])
def test_a_file_whose_only_server_was_emptied_gives_eio_at_once(make_cluster, sync):
    cluster = make_cluster(chunk=1, settings={"sync_period": "5s"})
    mount, server = cluster.mount(), cluster["chunk-1"]
    put(mount, "file", MIB, sync=sync)
    server.kill()
    empty_folder(server)
    server.start()
    assert_lost(cluster.mount() / "file")
    assert "/file has lost data" in assert_all_complain(cluster, "are lost")


def test_an_unsynced_file_waits_for_the_disk_that_was_unmounted(make_cluster):
    cluster = make_cluster(chunk=1, settings={"chunk-1.disks": "../disk", "sync_period": "5s"})
    mount, server = cluster.mount(), cluster["chunk-1"]
    disk, aside = server.data.parent / "disk", cluster.root / "aside"
    put(mount, "file", MIB)
    server.kill()
    disk.rename(aside)
    disk.mkdir()
    server.start()

    def asked():
        (status,) = cluster.status()["chunkservers"]
        return status["requests"].get("chunk_state", {}).get("served", 0) >= 3

    wait_until(lambda: asked() or (mount / "file").stat().st_size == 0, what="tries to settle it")
    assert problems(cluster)
    server.kill()
    shutil.rmtree(disk)
    aside.rename(disk)
    server.start()
    cluster.await_whole()
    check(mount, {"file": MIB})


def test_deleted_slices_do_not_return_as_damage_with_a_new_index(make_cluster):
    cluster = make_cluster(chunk=1, settings={"client_timeout": "5s", "park_size": "0"})
    files = {f"file-{number}": 50_000 + number for number in range(20)}
    mount, server = fill(cluster, files), cluster["chunk-1"]
    segment, position = find_block(server, "file-0", files["file-0"], 0)
    remains = segment.read_bytes()[: position + 100]
    for name in list(files)[::2]:
        (mount / name).unlink()
        del files[name]
    wait_until(lambda: disk_use(server) < 700_000, what="the space to come back")
    server.stop()
    shutil.rmtree(server.data / "index")
    with open(segment, "r+b") as file:  # as if only whole pages had been freed
        file.write(remains)
    cluster.up()
    assert "chunk-1: checked 11 slices" in cluster.rfs("scrub").stdout
    check(mount, files)

    rot(server, "file-1", files["file-1"], 100)
    scrub = cluster.rfs("scrub", check=False)
    assert scrub.returncode == 1 and " 1 damaged" in scrub.stdout
    assert "/file-1 " in assert_all_complain(cluster, "are lost")


def test_more_copies_than_servers_is_a_problem(cluster):
    mount = fill(cluster)
    run(RFS, "copies", mount / "file-0", 8)
    assert "/file-0 is short" in assert_all_complain(cluster, "add chunkservers")
    run(RFS, "copies", mount / "file-0", "default")
    cluster.await_whole()


def test_a_number_of_copies_that_is_not_in_force_is_a_problem(make_cluster):
    cluster = make_cluster(settings={"copies": 1})
    fill(cluster)
    assert "restart it" in cluster.up("--set", "copies=3", "--wait", 20, check=False).stderr
    assert_all_complain(cluster, "runs with `copies = 1`")
    cluster.down()
    cluster.up()
    await_use(cluster.chunkservers, sum(FILES.values()))


def test_a_small_cluster_gets_more_copies_as_it_grows(make_cluster):
    cluster = make_cluster(chunk=1)
    mount = fill(cluster)
    for count in (2, 3):
        cluster.up("--chunk", count)
        assert [disk_use(d) >= sum(FILES.values()) for d in cluster.chunkservers] == [True] * count
    check(mount, FILES)


def test_a_full_cluster_is_a_problem_and_can_still_be_brought_up(make_cluster):
    cluster = make_cluster(settings={f"chunk-{number}.capacity": "8MiB" for number in (1, 2, 3)})
    mount = cluster.mount()
    with pytest.raises(OSError) as refusal:
        for number in range(100):
            put(mount, f"file-{number}", 512 * KIB, sync=True)
    assert refusal.value.errno == errno.ENOSPC
    wait_until(lambda: "no room left" in problems(cluster), what="the problem")
    assert "delete files" in cluster.up().stderr


def test_servers_that_are_down_are_only_that_and_their_copies_do_not_count(cluster):
    fill(cluster)
    cluster.rfs("node", "mode", "chunk-1", "maintenance")
    assert "rfs node mode chunk-1 read-write" in cluster.rfs("status", "--wait", 30).stdout
    cluster["chunk-1"].kill()
    wait_until(lambda: metrics(cluster)["rfs_slices_short"] == len(FILES), what="the count")
    assert "down for maintenance" in problems(cluster) and "remove" not in problems(cluster)

    for name in ("chunk-2", "chunk-3"):
        cluster[name].kill()
    for name in ("chunk-2", "chunk-3"):
        await_state(cluster, name, "down")
    status = cluster.status()
    assert [" is down" in line for line in status["problems"]] == [True] * 3
    assert not status["notes"] and not status["slices"]["lost"]


def test_a_frozen_server_is_not_taken_for_one_that_needs_starting(cluster):
    for name in ("chunk-1", "meta-1"):
        cluster[name].freeze()
    found = cluster.status()["problems"]
    for name in ("chunk-1", "meta-1"):
        assert any(line.startswith(name) and "a disk that hangs" in line for line in found)


def test_a_slice_is_repaired_while_its_writer_keeps_it(cluster):
    mount, server = cluster.mount(), cluster["chunk-1"]
    written, repaired = cluster.root / "written", cluster.root / "repaired"

    def write():
        with open(mount / "log", "wb", buffering=0) as file:
            for data in (b"a" * MIB, b"b" * MIB):
                file.write(data)
                os.fsync(file.fileno())
                written.touch()
                wait_until(repaired.exists, 100)

    writer = Child(write)
    wait_until(written.exists, what="the first write")
    mount.freeze()
    try:
        server.kill()
        empty_folder(server)
        server.start()
        wait_until(lambda: disk_use(server) >= MIB, 20, "the repair")
    finally:
        mount.thaw()
        repaired.touch()
    writer.result()
    assert (cluster.mount() / "log").read_bytes() == b"a" * MIB + b"b" * MIB


def test_a_drain_that_damage_holds_up_says_so(make_cluster):
    cluster = make_cluster(chunk=2, settings={"copies": 1})
    mount = fill(cluster, {"rotten": MIB})
    holder = max(cluster.chunkservers, key=disk_use)
    rot(holder, "rotten", MIB, 100)
    drain = cluster.rfs("node", "drain", holder.name, check=False, timeout=60)
    assert drain.returncode == 1
    assert "damaged in every copy" in drain.stderr and "rfs fsck" in drain.stderr
    assert "/rotten " in cluster.rfs("fsck", check=False).stdout
    os.truncate(mount / "rotten", 0)
    cluster.rfs("node", "drain", holder.name)


def test_a_folder_that_cannot_be_used_is_explained(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"chunk-1.disks": "../disk"})
    server = cluster["chunk-1"]
    server.stop()
    shutil.rmtree(server.data.parent / "disk")
    read_only = 'mkdir "$1" && mount -t tmpfs -o ro none "$1" && shift && exec "$@"'
    server.start(
        wrapper=["unshare", "-m", "sh", "-c", read_only, "sh", server.data.parent / "disk"]
    )
    server.await_end()
    assert "mount it for writing" in server.log and "Wrong medium" not in server.log


@pytest.mark.parametrize(
    "pattern",
    [
        "store/*.ldb",
        pytest.param("*", marks=pytest.mark.long),
        pytest.param("store/*.log", marks=pytest.mark.long),
        pytest.param("store/MANIFEST-*", marks=pytest.mark.long),
        pytest.param("journal/*", marks=pytest.mark.long),
    ],
)
def test_files_that_vanish_under_an_idle_metaserver_are_missed(make_cluster, pattern):
    cluster = make_cluster(chunk=1)
    fill(cluster).unmount()
    cluster.down()
    cluster.up()  # which leaves a table, and nothing to write
    daemon = cluster["meta-2"]
    for path in list(daemon.data.glob(pattern)):
        (shutil.rmtree if path.is_dir() else os.unlink)(path)
    await_problem(cluster, "files in its data folder are gone")
    daemon.kill()
    daemon.start()
    cluster.await_whole()
    check(cluster.mount(), FILES)


def test_the_copies_that_a_clone_asks_for_count_at_once(cluster):
    mount = fill(cluster, {"file": MIB})
    for number in range(4):  # so that one is in another partition
        (mount / str(number)).mkdir()
        run(RFS, "cp", mount / "file", mount / str(number) / "clone")
    cluster.await_whole()
    folder = max((mount / str(n) for n in range(4)), key=lambda path: path.stat().st_ino & 0xFFFF)
    run(RFS, "copies", folder / "clone", 8)
    await_problem(cluster, "add chunkservers")


def test_an_unsynced_file_on_a_disk_that_stays_away_gives_eio(make_cluster):
    cluster = make_cluster(chunk=1, settings={"chunk-1.disks": "../disk", "sync_period": "5s"})
    mount, server = cluster.mount(), cluster["chunk-1"]
    disk = server.data.parent / "disk"
    put(mount, "file", MIB)
    server.kill()
    shutil.rmtree(disk)
    disk.mkdir()
    server.start()
    assert_lost(cluster.mount() / "file")
    assert "/file " in assert_all_complain(cluster, "no copy")


def test_a_disk_of_another_cluster_is_named(make_cluster):
    shape = {"meta": 1, "chunk": 1, "settings": {"chunk-1.disks": "../one, ../two"}}
    cluster, other = make_cluster(**shape), make_cluster(**shape)
    server, stranger = cluster["chunk-1"], other["chunk-1"]
    for daemon in (server, stranger):
        daemon.stop()
    shutil.rmtree(server.data.parent / "two")
    shutil.move(stranger.data.parent / "two", server.data.parent / "two")
    server.start()
    await_problem(cluster, "belongs to another cluster")


def test_all_stays_well_while_partitions_are_handed_over(make_cluster):
    cluster = make_cluster(meta=4)
    fill(cluster)
    cluster.await_whole()
    removed = cluster.root / "removed"

    def remove():
        try:
            cluster.rfs("node", "remove", "meta-4")
        finally:
            removed.touch()

    def watched_to_the_end():
        assert not problems(cluster)
        return removed.exists()

    removal = Child(remove)
    wait_until(watched_to_the_end, 60, "the removal", watchful=True)
    removal.result()
