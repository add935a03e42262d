"""Cuts the power of a whole cluster under load: what fsync covered survives, and all is sound."""

import errno
import itertools
import os
import random

import pytest

from support.harness import KIB, Child, pace, wait_until
from support.power import DAEMONS, cut_power, start_on_test_disks, write

SIZES = [0, 100, 4 * KIB, 20 * KIB, 700 * KIB]


def content(name):
    """Has no zeros, so that bytes which nobody wrote stand out."""
    draw = random.Random(name)
    return draw.randbytes(draw.choice(SIZES)).replace(b"\0", b"\1")


class Work:
    """Random changes below `top`. Each file that fsync has covered is noted outside the cluster."""

    def __init__(self, mount, top, notes):
        self.mount, self.notes, self.draw = mount, notes, random.Random(top)
        self.directories = [top]

    def promise(self, name):
        with open(self.notes, "a") as notes:
            print(name, file=notes)

    def new_directory(self, name):
        (self.mount / name).mkdir()
        self.directories.append(name)

    def synced_file(self, name):
        write(self.mount / name, content(name), sync=True)
        self.promise(name)

    def synced_after_a_move(self, name):
        first = self.mount / self.draw.choice(self.directories) / "moving"
        first.mkdir()
        write(first / "file", content(f"{name}/file"), sync=False)
        first.rename(self.mount / name)
        write(self.mount / name / "file", b"", sync=True)
        self.promise(f"{name}/file")

    def synced_then_overwritten(self, name):
        """With the same bytes, so that either version will do, but no loss of both."""
        self.synced_file(name)
        write(self.mount / name, content(name), sync=False)

    def unsynced_file(self, name):
        write(self.mount / name, content(name), sync=False)

    def unsynced_names(self, name):
        other = self.mount / self.draw.choice(self.directories) / "link"
        self.unsynced_file(name)
        os.link(self.mount / name, other)
        (self.mount / name).unlink()
        other.rename(self.mount / name)

    def run(self, steps, syncing=True):
        actions = [self.new_directory, self.unsynced_file, self.unsynced_names]
        if syncing:
            actions += [self.synced_file, self.synced_after_a_move, self.synced_then_overwritten]
        for step in steps:
            self.draw.choice(actions)(f"{self.draw.choice(self.directories)}/{step}")


def work_until_the_cut(mount, top, notes, syncing):
    (mount / top).mkdir()
    Work(mount, top, notes).run(itertools.count(), syncing)


def broken_promises(mount, notes):
    def kept(name):
        return (mount / name).exists() and (mount / name).read_bytes() == content(name)

    return [name for name in notes.read_text().split() if not kept(name)]


def read_everything(mount):
    """An unsynced file may be short or have holes, but no bytes of anything else."""
    for path in mount.path.rglob("*"):
        if path.is_file():
            data, written = path.read_bytes(), content(str(path.relative_to(mount.path)))
            if (
                path.name != "link"
                and path.parent.name != "moving"
                and data != written[: len(data)]
            ):
                assert len(data) <= len(written), path
                assert all(byte in (0, good) for byte, good in zip(data, written, strict=False)), (
                    path
                )


@pytest.fixture
def cluster(make_cluster):
    return start_on_test_disks(make_cluster)


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 30), marks=pytest.mark.long)])
def test_what_fsync_covered_survives_cuts_under_load(cluster, seeds):
    notes = cluster.root / "notes"
    notes.touch()
    mount = cluster.mount()
    for seed in seeds:
        goal = len(notes.read_text().split()) + 15
        workers = [
            Child(work_until_the_cut, mount, f"{seed}-{syncing}", notes, syncing)
            for syncing in (True, False)
        ]
        wait_until(lambda goal=goal: len(notes.read_text().split()) >= goal, 60, "synced files")
        pace(random.Random(seed).random() / 20)
        cut_power(cluster, mount, seed)
        for worker in workers:
            worker.kill()

        cluster.up()
        mount.mount()
        assert broken_promises(mount, notes) == []
        read_everything(mount)
        cluster.fsck()


@pytest.mark.parametrize("liars", [None, "meta", "chunk"])
def test_the_last_fsync_survives_unless_disks_ignore_it(cluster, liars):
    """With liars, this shows that the cut does lose what a missing sync leaves behind."""
    mount = cluster.mount("timeout=60")
    write(mount / "first", b"x" * 100 * KIB, sync=True)
    for name, disk in cluster.disks.items():
        disk.set_state("lie" if name.partition("-")[0] == liars else "ok")
    (mount / "a/b/c").mkdir(parents=True)
    write(mount / "a/b/c/file", b"y" * 100 * KIB, sync=True)

    cut_power(cluster, mount, seed=0)
    cluster.up(*(["--wait", 4] if liars else []), check=not liars)  # lost data is never whole
    mount.mount()
    try:
        survived = (mount / "a/b/c/file").read_bytes() == b"y" * 100 * KIB
    except OSError as error:
        assert error.errno in (errno.ENOENT, errno.EIO)
        survived = False
    assert survived == (not liars)


def test_a_data_folder_that_was_made_by_hand_outlives_a_cut(make_cluster):
    """Nobody syncs after `mkdir`, so the daemon has to."""
    cluster = make_cluster(start=False, settings={"sync_period": "10min"})
    for name in DAEMONS:
        cluster.add_disk(name)
        cluster[name].data.mkdir()
    cluster.up()
    mount = cluster.mount()
    write(mount / "file", b"x" * 100 * KIB, sync=True)

    cut_power(cluster, mount, seed=0)
    cluster.up()
    mount.mount()
    assert (mount / "file").read_bytes() == b"x" * 100 * KIB
