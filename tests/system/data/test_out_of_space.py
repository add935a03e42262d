"""Want of space or quota fails the write that meets it, and a late error reaches every fsync."""

import errno
import itertools
import mmap
import os
import sys

import pytest

from support.calls import fallocate, opened, refused
from support.harness import KIB, MIB, RFS, Child, as_user, run, wait_until
from support.trees import report, rfs

KEEP_SIZE, PUNCH_HOLE = 1, 2
ALICE = 5011
# A dead client's room, and a new server's removed files, wait for this.
QUICK = {"client_timeout": "4s"}


def limit(tree, *limits):
    rfs("tree", "create", tree)
    rfs("quota", "set", tree, *limits)
    return tree


def used(tree):
    accounts = report("quota", "report", tree)["accounts"]
    name = f"/{tree.parent.name}/{tree.name}"
    return next(a for a in accounts if a["kind"] == "tree" and a["name"] == name)


def write_until_refused(path, number, sizes=(64 * KIB,)):
    """Gives how much was accepted, all of which must then be there."""
    accepted = 0
    with opened(path) as fd:
        for size in sizes:
            with refused(number):
                while True:
                    accepted += os.write(fd, bytes(size))
        os.fsync(fd)
    assert path.stat().st_size == accepted
    return accepted


def replace_by_shell(folder):
    script = f"{sys.executable} -c 'print(\"x\"*100000)' >new && sync new && mv new conf"
    return run("sh", "-c", script, cwd=folder, check=False)


def fsync_anew(path):
    with opened(path, os.O_RDONLY) as fd:
        os.fsync(fd)


def small_cluster(make_cluster, size="24MiB"):
    return make_cluster(settings=QUICK | {f"chunk-{n}.capacity": size for n in (1, 2, 3)})


def test_a_full_quota_fails_the_write_that_meets_it(folder):
    tree = limit(folder / "t", "--bytes", "1MiB")
    (tree / "conf").write_text("old")
    (tree / "log").write_text("first\n")
    (tree / "filler").write_bytes(bytes(MIB - 9))
    assert replace_by_shell(tree).returncode != 0
    assert (tree / "conf").read_text() == "old"
    with opened(tree / "log", os.O_WRONLY | os.O_APPEND) as fd:
        with refused(errno.EDQUOT):
            os.write(fd, b"line\n")
        os.fsync(fd)
    with opened(tree / "small") as fd, refused(errno.EDQUOT):
        os.write(fd, b"x")
    with opened(tree / "filler") as source, opened(tree / "copy") as copy:
        with refused(errno.EDQUOT):
            os.copy_file_range(source, copy, 512 * KIB)
        os.pwrite(source, b"an overwrite adds nothing", 100 * KIB)
        os.fsync(source)
    assert (tree / "log").read_text() == "first\n"
    assert used(tree)["bytes"] == MIB


def test_writers_on_two_mounts_get_the_quota_and_no_more(folder, other_folder):
    tree = limit(folder / "t", "--bytes", "4MiB")
    places = [(folder, other_folder)[n % 2] / f"t/{n}" for n in range(12)]
    for place in places:
        place.mkdir()
    writers = [Child(write_until_refused, place / "file", errno.EDQUOT) for place in places]
    assert sum(writer.result() for writer in writers) == used(tree)["bytes"] == 4 * MIB


def test_makers_on_two_mounts_get_the_quota_of_files_and_no_more(folder, other_folder):
    tree = limit(folder / "t", "--files", "213")
    places = [(folder, other_folder)[n % 2] / f"t/{n}" for n in range(12)]
    for place in places:
        place.mkdir()

    def make_until_refused(place):
        made = 0
        with refused(errno.EDQUOT):
            while True:
                (os.mkdir if made % 2 else os.mknod)(place / str(made))
                made += 1
        return made

    makers = [Child(make_until_refused, place) for place in places]
    assert sum(maker.result() for maker in makers) == 200
    assert used(tree)["files"] == 213


def test_a_users_quota_fails_the_write_and_not_the_close(folder):
    rfs("quota", "set", folder, "--user", ALICE, "--bytes", "256KiB")
    assert as_user(ALICE, write_until_refused, folder / "hers", errno.EDQUOT) == 256 * KIB
    with opened(folder / "gift") as fd:
        os.write(fd, b"kept, though it cannot be given away")
        with refused(errno.EDQUOT):
            os.fchown(fd, ALICE, -1)
        os.fsync(fd)
    assert (folder / "gift").read_text().startswith("kept")
    rfs("quota", "set", folder, "--user", ALICE, "--bytes", "none")


def test_a_limit_of_zero_allows_nothing(folder):
    tree = limit(folder / "t", "--bytes", "0")
    with opened(tree / "empty") as fd, refused(errno.EDQUOT):
        os.write(fd, b"x")
    rfs("quota", "set", tree, "--files", "0")
    with refused(errno.EDQUOT):
        (tree / "another").touch()
    assert (used(tree)["bytes_limit"], used(tree)["files_limit"]) == (0, 0)
    space = os.statvfs(tree)
    assert (space.f_bavail, space.f_favail) == (0, 0)
    rfs("quota", "set", tree, "--bytes", "none", "--files", "none")
    (tree / "another").write_text("free again")


def test_a_new_quota_keeps_what_was_accepted_and_binds_open_files(folder, other_folder):
    (folder / "t").mkdir()
    with opened(other_folder / "t/log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
        os.write(fd, bytes(100 * KIB))
        limit(folder / "t", "--bytes", "1KiB")
        with refused(errno.EDQUOT):
            os.write(fd, b"more")
        os.fsync(fd)
    assert (folder / "t/log").stat().st_size == 100 * KIB


def test_fallocate_sets_quota_aside(folder, other_folder):
    tree = limit(folder / "t", "--bytes", "1MiB")
    with opened(tree / "file") as fd:
        with refused(errno.EDQUOT):
            os.posix_fallocate(fd, 0, 1 << 40)
        assert os.fstat(fd).st_size == 0
        os.posix_fallocate(fd, 0, 256 * KIB)
        os.posix_fallocate(fd, 128 * KIB, 256 * KIB)
        fallocate(fd, KEEP_SIZE, 384 * KIB, 128 * KIB)
        assert os.fstat(fd).st_blocks * 512 == used(tree)["bytes"] == 512 * KIB
        assert write_until_refused(other_folder / "t/rest", errno.EDQUOT) == 512 * KIB
        for size in (100, 4 * KIB - 100, 508 * KIB):
            assert os.write(fd, bytes(size)) == size
        with refused(errno.EDQUOT):
            os.write(fd, b"x")
        os.fsync(fd)
        os.ftruncate(fd, 0)
        os.posix_fallocate(fd, 0, 512 * KIB)
        fallocate(fd, KEEP_SIZE | PUNCH_HOLE, 64 * KIB, 64 * KIB)
        os.ftruncate(fd, 256 * KIB)
        assert used(tree)["bytes"] == (512 + 192) * KIB
    (tree / "file").unlink()
    assert used(tree)["bytes"] == 512 * KIB


def test_a_transaction_has_no_more_room_than_a_plain_call(folder):
    tree = limit(folder / "t", "--bytes", "1MiB")
    (tree / "old").write_text("old")
    for script in (
        "head -c 2M /dev/zero >new",
        "head -c 2M /dev/zero >>old",
        "fallocate -l 1G old",
    ):
        done = run(RFS, "txn", "--", "sh", "-c", script, cwd=tree, check=False)
        assert done.returncode != 0 and "quota exceeded" in done.stderr
    assert os.listdir(tree) == ["old"] and (tree / "old").read_text() == "old"


def test_a_mapped_write_that_finds_no_room_fails_every_fsync(folder, other_folder):
    tree = limit(folder / "t", "--bytes", "64KiB")
    with opened(tree / "file") as fd:
        os.ftruncate(fd, MIB)
        with mmap.mmap(fd, MIB) as pages, refused(errno.EDQUOT):
            pages[:] = b"x" * MIB
            pages.flush()
    for path in (tree / "file", tree / "file", other_folder / "t/file"):
        with refused(errno.EDQUOT):
            fsync_anew(path)
    (tree / "file").write_text("emptied, and written afresh")
    fsync_anew(other_folder / "t/file")


def test_a_reader_cannot_fill_a_quota_by_yanking(folder):
    tree = limit(folder / "t", "--bytes", "2MiB", "--files", "3")
    (tree / "source").write_bytes(bytes(MIB))
    for n in range(3):
        rfs("yank", tree / "source", "0", "1MiB", folder / f"clip-{n}", user=ALICE)
    (tree / "second").write_bytes(bytes(MIB))


def test_a_dead_mount_strands_no_room(make_cluster):
    cluster = make_cluster(settings=QUICK)
    doomed, survivor = cluster.mount(), cluster.mount()
    limit(survivor / "t", "--bytes", "4MiB")
    (doomed / "t/first").write_bytes(bytes(64 * KIB))
    doomed.kill()
    assert write_until_refused(survivor / "t/rest", errno.EDQUOT) == 4 * MIB - 64 * KIB


def test_a_full_cluster_fails_the_write_and_honours_fallocate(make_cluster):
    cluster = small_cluster(make_cluster)
    one, other = cluster.mount(), cluster.mount()
    (one / "conf").write_text("old")
    with opened(one / "reserved") as fd:
        with refused(errno.ENOSPC):
            os.posix_fallocate(fd, 0, 240 * MIB)
        os.posix_fallocate(fd, 0, 8 * MIB)
        writers = [
            Child(write_until_refused, (one, other)[n % 2] / f"filler-{n}", errno.ENOSPC)
            for n in range(4)
        ]
        assert sum(writer.result() for writer in writers) > 12 * MIB
        assert replace_by_shell(one.path).returncode != 0
        assert (one / "conf").read_text() == "old"
        for _ in range(8):
            assert os.write(fd, bytes(MIB)) == MIB
        os.fsync(fd)
    (one / "small").write_text("needs no chunkserver")


@pytest.mark.parametrize("rounds", [4, pytest.param(20, marks=pytest.mark.long)])
def test_a_write_waits_for_room_that_is_being_freed(make_cluster, rounds):
    mount = small_cluster(make_cluster).mount()
    for _ in range(rounds):
        (mount / "third").write_bytes(bytes(8 * MIB))
        (mount / "third").unlink()


@pytest.mark.long
def test_a_write_waits_for_the_room_of_a_snapshot_that_was_just_deleted(make_cluster):
    mount = small_cluster(make_cluster).mount()
    (mount / "old").write_bytes(bytes(16 * MIB))
    rfs("snapshot", "create", mount, "s")
    (mount / "old").unlink()
    write_until_refused(mount / "filler", errno.ENOSPC, (MIB,))
    rfs("snapshot", "delete", mount, "s")
    (mount / "new").write_bytes(bytes(8 * MIB))


def test_status_counts_what_fallocate_has_set_aside(make_cluster):
    cluster = small_cluster(make_cluster)
    with opened(cluster.mount() / "reserved") as fd:
        os.posix_fallocate(fd, 0, 16 * MIB)
    wait_until(lambda: cluster.status()["space"]["free_bytes"] <= 8 * MIB)


def test_a_write_that_is_lost_later_fails_every_fsync_on_every_mount(make_cluster):
    cluster = make_cluster(start=False)
    disks = [cluster.add_disk(f"chunk-{n}") for n in (1, 2, 3)]
    cluster.up()
    one, other = cluster.mount(), cluster.mount()
    with opened(one / "file") as fd:
        os.write(fd, bytes(MIB))
        os.fsync(fd)
        for disk in disks:
            disk.set_size(MIB)
        os.write(fd, bytes(MIB))
        for _ in range(2):
            with refused(errno.ENOSPC):
                os.fsync(fd)
    for mount in (one, other):
        assert "No space left" in run("sync", mount / "file", check=False).stderr
    os.truncate(other / "file", 0)
    fsync_anew(one / "file")


def test_a_full_metaserver_fails_the_write_of_a_small_file(make_cluster):
    cluster = make_cluster(start=False)
    disk = cluster.add_disk("meta-1")
    cluster.up()
    mount = cluster.mount()
    with opened(mount / "small") as fd:
        disk.set_size(200 * MIB)  # less than the reserve
        with refused(errno.ENOSPC):
            for number in itertools.count(1):
                os.pwrite(fd, b"%9d" % number, 0)
        os.fsync(fd)
        assert int((cluster.mount() / "small").read_text()) == number - 1
