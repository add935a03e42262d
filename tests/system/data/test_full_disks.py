"""Full metaservers give room back, and a disk that something else has filled deletes and starts."""

import errno
import itertools
import os
import shutil

import pytest

from support.harness import MIB, force_unmount, run, wait_until


@pytest.fixture
def disks():
    made = []
    yield made
    for disk in made:
        force_unmount(disk)


@pytest.fixture
def on_small_disks(disks, make_cluster, tmp_path):
    """Gives a function that starts a cluster with these daemons' data on a tmpfs each."""

    def make(names, size, settings):
        for name in names:
            disks.append(tmp_path / name)
            disks[-1].mkdir()
            run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", disks[-1])
        folders = {f"{name}.data": tmp_path / name / "data" for name in names}
        return make_cluster(settings=settings | folders, chunk=1)

    return make


def fits(path):
    try:
        path.write_bytes(os.urandom(4000))
    except OSError as error:
        assert error.errno == errno.ENOSPC
        return False
    return True


def used(mount):
    space = os.statvfs(mount)
    return (space.f_blocks - space.f_bfree) * space.f_frsize, space.f_files - space.f_ffree


def fill_to_the_last_byte(disk):
    with open(disk / "filler", "ab", buffering=0) as filler:
        for size in (MIB, 1):
            with pytest.raises(OSError, match="No space"):
                while True:
                    filler.write(bytes(size))


@pytest.mark.parametrize(
    "size, settings",
    [
        (36 * MIB, {"reserve": "32MiB", "journal_size": "256KiB", "client_timeout": "4s"}),
        pytest.param(400 * 10**6, {}, marks=pytest.mark.long),
    ],
)
def test_room_returns_from_full_metaservers_and_df_says_so(on_small_disks, size, settings):
    names = ["meta-1", "meta-2", "meta-3"]
    cluster = on_small_disks(names, size, settings)
    mount = cluster.mount()
    (mount / "dir").mkdir()
    files = next(number for number in itertools.count() if not fits(mount / "dir" / str(number)))
    wait_until(lambda: used(mount)[0] > files * 3500 and used(mount)[1] > files, what="df to count")

    shutil.rmtree(mount / "dir")
    wait_until(lambda: used(mount)[0] < files * 1000 and used(mount)[1] < 5, 60, "df to fall")
    wait_until(lambda: os.statvfs(mount).f_ffree > files / 3, what="room")
    assert all(fits(mount / str(number)) for number in range(files // 4))


def test_disks_that_another_program_has_filled_delete_and_start(on_small_disks, disks):
    names = ["meta-1", "meta-2", "meta-3", "chunk-1"]
    cluster = on_small_disks(names, 80 * MIB, {"reserve": "32MiB"})
    mount = cluster.mount("timeout=20")
    for number in range(300):
        (mount / str(number)).write_bytes(os.urandom(4000 if number % 10 else 100_000))
    kept = (mount / "0").read_bytes()

    for disk in disks:
        fill_to_the_last_byte(disk)
    for number in range(1, 150):
        (mount / str(number)).unlink()
    wait_until(lambda: os.statvfs(mount).f_favail == 0, what="df -i to show no room")
    assert os.statvfs(mount).f_bavail == 0
    cluster.down()
    for disk in disks:
        fill_to_the_last_byte(disk)
    for daemon in cluster.daemons:
        daemon.start()
    for number in range(150, 300):
        (mount / str(number)).unlink()
    mount.remount()
    assert os.listdir(mount) == ["0"] and (mount / "0").read_bytes() == kept

    for disk in disks:
        (disk / "filler").unlink()
    cluster.await_whole()
    cluster.fsck()
