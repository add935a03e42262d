"""Stores through shared mappings on two mounts follow locks."""

import ctypes
import fcntl
import mmap
import os
import random
import signal
import sqlite3
import struct

import pytest

from support.calls import opened
from support.harness import KIB, Child, outlast

ROUNDS = 25


def add_one(pages, offset):
    struct.pack_into("<Q", pages, offset, struct.unpack_from("<Q", pages, offset)[0] + 1)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_mapped_counter_under_a_lock_loses_no_count(folder, other_folder, lock):
    (folder / "file").write_bytes(bytes(8 * KIB))

    def count(path):
        with opened(path) as fd, mmap.mmap(fd, 0) as pages:
            for _ in range(ROUNDS):
                lock(fd, fcntl.LOCK_EX)
                add_one(pages, 0)
                lock(fd, fcntl.LOCK_UN)

    for child in [Child(count, top / "file") for top in (folder, other_folder) * 2]:
        child.result()
    assert struct.unpack_from("<Q", (folder / "file").read_bytes()) == (4 * ROUNDS,)


def test_a_mapped_counter_under_a_lock_file_loses_no_count(folder, other_folder):
    (folder / "file").write_bytes(bytes(8 * KIB))

    def count(top):
        with opened(top / "file") as fd, mmap.mmap(fd, 0) as pages:
            for _ in range(ROUNDS):
                with opened(top / "lock") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    add_one(pages, 0)

    for child in [Child(count, top) for top in (folder, other_folder)]:
        child.result()
    assert struct.unpack_from("<Q", (folder / "file").read_bytes()) == (2 * ROUNDS,)


def test_sigterm_saves_stores_into_a_mapping(shared_cluster, folder):
    (folder / "file").write_bytes(bytes(8 * KIB))
    mount = shared_cluster.mount()

    def work():
        pages = mmap.mmap(os.open(mount / folder.name / "file", os.O_RDWR), 0)
        pages[:6] = b"stored"
        mount.stop()

    Child(work).result()
    mount.await_end()
    assert (folder / "file").read_bytes()[:6] == b"stored"


def test_stores_into_one_page_under_two_locks_both_stay(folder, other_folder):
    (folder / "file").write_bytes(bytes(8 * KIB))
    with (
        opened(folder / "file") as ours,
        opened(other_folder / "file") as theirs,
        mmap.mmap(ours, 0) as our_pages,
        mmap.mmap(theirs, 0) as their_pages,
    ):
        assert our_pages[0] == their_pages[0] == 0
        fcntl.lockf(ours, fcntl.LOCK_EX, 4, 0)
        fcntl.lockf(theirs, fcntl.LOCK_EX, 4, 4)
        our_pages[:4], their_pages[4:8] = b"ours", b"also"
        fcntl.lockf(ours, fcntl.LOCK_UN, 4, 0)
        fcntl.lockf(theirs, fcntl.LOCK_UN, 4, 4)
        fcntl.lockf(ours, fcntl.LOCK_SH, 8, 0)
        assert our_pages[:8] == b"oursalso"


def test_a_truncation_does_not_write_back_another_mounts_bytes(folder, other_folder):
    (folder / "file").write_bytes(bytes(8 * KIB))

    def work():
        with (
            opened(folder / "file") as ours,
            opened(other_folder / "file") as theirs,
            mmap.mmap(ours, 0) as pages,
        ):
            fcntl.lockf(ours, fcntl.LOCK_EX, 4, 0)
            pages[:4] = b"ours"
            outlast(1.5, "the lease, after which no recall takes the page")
            fcntl.lockf(theirs, fcntl.LOCK_EX, 4, 4)
            os.pwrite(theirs, b"also", 4)
            fcntl.lockf(theirs, fcntl.LOCK_UN, 4, 4)
            os.ftruncate(ours, 16 * KIB)

    Child(work).result()
    assert (other_folder / "file").read_bytes()[:8] == b"oursalso"


def test_no_signal_fails_an_unlock(folder):
    (folder / "file").write_bytes(bytes(8 * KIB))

    def work():
        flock = ctypes.CDLL(None).flock  # Python's own would try again.
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        with opened(folder / "file") as fd, mmap.mmap(fd, 0) as pages:
            for _ in range(ROUNDS):
                fcntl.flock(fd, fcntl.LOCK_EX)
                add_one(pages, 0)
                assert flock(fd, fcntl.LOCK_UN) == 0

    Child(work).result()


def test_scattered_stores_read_back_on_another_mount(folder, other_folder):
    draw, model = random.Random(1), bytearray(32 * KIB)
    (folder / "file").write_bytes(model)
    with opened(folder / "file") as fd, mmap.mmap(fd, 0) as pages:
        for _ in range(10):
            fcntl.lockf(fd, fcntl.LOCK_EX, 1)
            for at in draw.sample(range(len(model) - 3), 100):
                pages[at : at + 3] = model[at : at + 3] = draw.randbytes(3)
            fcntl.lockf(fd, fcntl.LOCK_UN, 1)
            assert (other_folder / "file").read_bytes() == model


def test_a_mapping_reaches_what_another_mount_added_under_the_lock(folder, other_folder):
    def work():
        with opened(folder / "file") as ours, opened(other_folder / "file") as theirs:
            os.ftruncate(ours, 8 * KIB)
            with mmap.mmap(ours, 0) as pages:
                os.ftruncate(ours, 0)
                fcntl.flock(theirs, fcntl.LOCK_EX)
                os.pwrite(theirs, b"new", 5 * KIB)
                fcntl.flock(theirs, fcntl.LOCK_UN)
                fcntl.flock(ours, fcntl.LOCK_EX)
                return pages[5 * KIB : 5 * KIB + 3]

    assert Child(work).result() == b"new"


@pytest.mark.parametrize(
    ("writers", "rows", "synchronous"),
    [(2, ROUNDS, "off")]
    + [pytest.param(2, 150, each, marks=pytest.mark.long) for each in ("normal", "full")],
)
def test_sqlite_works_with_a_write_ahead_log(folder, other_folder, writers, rows, synchronous):
    def ask(top, *statements):
        database = sqlite3.connect(top / "db", timeout=100, isolation_level=None)
        database.execute(f"pragma synchronous={synchronous}")
        answers = [database.execute(statement).fetchall() for statement in statements]
        database.close()
        return answers

    assert ask(folder, "pragma journal_mode=wal", "create table t(n)")[0] == [("wal",)]
    inserts = ["insert into t select count(*) from t"] * rows
    for child in [Child(ask, top, *inserts) for top in (folder, other_folder) * (writers // 2)]:
        child.result()
    found, soundness = ask(other_folder, "select n from t", "pragma integrity_check")
    assert found == [(number,) for number in range(writers * rows)]
    assert soundness == [("ok",)]
