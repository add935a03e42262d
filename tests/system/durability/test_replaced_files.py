"""A file that was replaced, in any way and with no fsync, is old or new after a power cut."""

import errno
import os
import random

import pytest

from support.calls import RENAME_EXCHANGE, opened, rename
from support.harness import KIB, MIB, run
from support.power import cut_power, start_on_test_disks, write

SIZES = [100, 40 * KIB, 100 * KIB, 5 * MIB]  # inline, parked, one commit, several


def text(seed, size):
    return random.Random(seed).randbytes(size // 2).hex().encode()


def beside(path):
    return path.with_name(f"{path.name}.new")


def by_sed(path, new):
    run("sed", "-i", "-e", f"r {beside(path.parents[1] / 'sources' / path.name)}", "-e", "d", path)


def by_rename(path, new):
    write(beside(path), new, sync=False)
    beside(path).rename(path)


def by_rename_from_elsewhere(path, new):
    draft = path.parents[1] / "drafts" / path.name  # made and synced long before
    write(draft, new, sync=False)
    draft.rename(path)


def by_rename_before_close(path, new):
    with opened(beside(path), os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, new)
        beside(path).rename(path)


def by_exchange(path, new):
    write(beside(path), new, sync=False)
    rename(beside(path), path, RENAME_EXCHANGE)


def by_opening_with_truncation(path, new):
    path.write_bytes(new)


def by_truncating_first(path, new):
    os.truncate(path, 0)
    write(path, new, sync=False, flags=os.O_APPEND)


def by_overwriting(path, new):
    write(path, new, sync=False)


def by_cp(path, new):
    run("cp", beside(path.parents[1] / "sources" / path.name), path)


def by_removing_first(path, new):
    path.unlink()
    write(path, new, sync=False)


def by_moving_it_aside(path, new):
    write(beside(path), new, sync=False)
    path.rename(path.with_name(f"{path.name}~"))
    beside(path).rename(path)


WAYS = [value for name, value in list(globals().items()) if name.startswith("by_")]


@pytest.fixture
def cluster(make_cluster):
    return start_on_test_disks(make_cluster)


def test_a_replaced_file_is_old_or_new_after_a_cut(cluster):
    mount = cluster.mount()
    for name in ("live", "drafts", "sources"):
        (mount / name).mkdir()
    cases = [(way, mount / "live" / f"{way.__name__}-{n}", n) for way in WAYS for n in SIZES]
    for _, path, size in cases:
        write(path, text("old", size), sync=True)
        write(mount / "drafts" / path.name, b"", sync=True)
        write(beside(mount / "sources" / path.name), text("new", size), sync=True)

    # A sync covers all that a disk has, so each way gets a cut at which it came last.
    wrong = []
    for way in WAYS:
        ours = [(path, size) for other, path, size in cases if other is way]
        for path, size in ours:
            way(path, text("new", size))
        write(mount / "live" / "bystander", b"x", sync=True)
        cut_power(cluster, mount, seed=0)
        cluster.up()
        mount.mount()
        for path, size in ours:
            if not path.exists() or path.read_bytes() not in (text("old", size), text("new", size)):
                wrong.append(path.name)
    assert wrong == []
    cluster.fsck()


def test_a_file_that_lost_its_bytes_replaces_no_other(cluster):
    mount = cluster.mount()
    write(mount / "conf", b"old", sync=True)
    write(mount / "conf.new", text("new", 100 * KIB), sync=False)
    for chunkserver in cluster.chunkservers:
        chunkserver.kill()
        cluster.disks[chunkserver.name].cut_power(0)
    cluster.env["RFS_BOOT_ID"] = "2"
    cluster.up()

    with pytest.raises(OSError) as refusal:
        (mount / "conf.new").rename(mount / "conf")
    assert refusal.value.errno == errno.EIO
    assert (mount / "conf").read_bytes() == b"old"
