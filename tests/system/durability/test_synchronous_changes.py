"""Every way of asking for a synchronous change is heeded, and so is the end of a mount."""

import mmap
import os
import random

import pytest

from support.calls import opened
from support.harness import KIB, MNT_DETACH, libc, run
from support.power import cut_power, start_on_test_disks

DATA = random.Random(1).randbytes(100 * KIB)


def after_a_cut(cluster, mount):
    """Gives a new mount."""
    cut_power(cluster, mount, seed=0)
    cluster.up()
    return cluster.mount()


def umount_program(mount):
    run("umount", mount.path)


def umount_call(mount):
    assert libc.umount2(os.fsencode(mount), 0) == 0


def umount_lazily(mount):
    assert libc.umount2(os.fsencode(mount), MNT_DETACH) == 0


def terminate(mount):
    mount.stop()


def remount_read_only(mount):
    run("mount", "--internal-only", "-o", "remount,ro", mount.path)


@pytest.fixture
def cluster(make_cluster):
    return start_on_test_disks(make_cluster)


@pytest.mark.parametrize(
    "end",
    [umount_program, terminate]
    + [
        pytest.param(end, marks=pytest.mark.long)
        for end in (umount_call, umount_lazily, remount_read_only)
    ],
)
def test_all_is_on_disk_when_a_mount_has_ended(cluster, end):
    mount = cluster.mount()
    for name in "abc":
        (mount / name).mkdir()
        (mount / name / "large").write_bytes(DATA)
        (mount / name / "small").write_bytes(b"small")
    end(mount)

    mount = after_a_cut(cluster, mount)
    for name in "abc":
        assert (mount / name / "large").read_bytes() == DATA
        assert (mount / name / "small").read_bytes() == b"small"


def make_directory(top):
    (top / "new").mkdir()
    return lambda top: (top / "new").is_dir()


def remove_file(top):
    (top / "old").unlink()
    return lambda top: not (top / "old").exists()


def rename_file(top):
    (top / "old").rename(top / "new")
    return lambda top: os.listdir(top) == ["new"]


def change_mode(top):
    (top / "old").chmod(0o600)
    return lambda top: (top / "old").stat().st_mode & 0o777 == 0o600


def sync_directory(top):
    (top / "new").touch()
    with opened(top, os.O_RDONLY) as fd:
        os.fsync(fd)
    return lambda top: (top / "new").exists()


def store_and_msync(top):
    with opened(top / "old") as fd:
        os.ftruncate(fd, len(DATA))
        with mmap.mmap(fd, len(DATA)) as pages:
            pages[:] = DATA
            pages.flush()
    return lambda top: (top / "old").read_bytes() == DATA


def append_with(flag):
    def append(top):
        with opened(top / "old", os.O_WRONLY | os.O_APPEND) as fd:
            os.pwritev(fd, [DATA], 0, flag)
        return lambda top: (top / "old").read_bytes() == DATA

    return append


def grow_synchronous_file(top):
    with opened(top / "old", os.O_WRONLY | os.O_SYNC) as fd:
        os.posix_fallocate(fd, 0, 5000)
    return lambda top: (top / "old").stat().st_size == 5000


# A sync takes along all that was before it, so each case needs a cut of its own.
@pytest.mark.parametrize(
    ("option", "change"),
    [("dirsync", make_directory), ("remount", change_mode), ("rw", append_with(os.RWF_DSYNC))]
    + [
        pytest.param(*case, marks=pytest.mark.long)
        for case in [
            ("dirsync", remove_file),
            ("dirsync", rename_file),
            ("sync", make_directory),
            ("sync", append_with(0)),
            ("rw", append_with(os.RWF_SYNC)),
            ("rw", sync_directory),
            ("rw", store_and_msync),
            ("rw", grow_synchronous_file),
        ]
    ],
)
def test_a_synchronous_change_survives_a_cut(cluster, option, change):
    mount = cluster.mount("rw" if option == "remount" else option)
    (mount / "top").mkdir()
    with opened(mount / "top/old") as fd:
        os.fsync(fd)
    if option == "remount":
        run("mount", "--internal-only", "-o", "remount,sync", mount.path)
    holds = change(mount / "top")
    assert holds(after_a_cut(cluster, mount) / "top")
