"""Locks across mounts, and what becomes of a mount that dies or freezes."""

import contextlib
import errno
import fcntl
import json
import os
import signal
import sqlite3
import struct

import pytest

from support.calls import unbuffered
from support.harness import Child, outlast, wait_until

FLOCK_STRUCT = "hhqqi4x"
TIMEOUT_S = 4


def flock(file, kind, wait=True):
    operation = {fcntl.F_RDLCK: fcntl.LOCK_SH, fcntl.F_WRLCK: fcntl.LOCK_EX}.get(kind)
    fcntl.flock(file, (operation or fcntl.LOCK_UN) | (0 if wait else fcntl.LOCK_NB))


def posix(file, kind, wait=True, start=0, length=0):
    request = struct.pack(FLOCK_STRUCT, kind, os.SEEK_SET, start, length, 0)
    fcntl.fcntl(file, fcntl.F_SETLKW if wait else fcntl.F_SETLK, request)


def ofd(file, kind, wait=True):
    request = struct.pack(FLOCK_STRUCT, kind, os.SEEK_SET, 0, 0, 0)
    fcntl.fcntl(file, fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK, request)


each_kind = pytest.mark.parametrize("lock", [flock, posix, ofd])


def can_take(lock, file, kind=fcntl.F_WRLCK, **where):
    try:
        lock(file, kind, wait=False, **where)
    except BlockingIOError:
        return False
    lock(file, fcntl.F_UNLCK, **where)
    return True


def clients(cluster):
    return {client["id"]: client for client in json.loads(cluster.rfs("clients", "--json").stdout)}


def client_id(mount):
    return os.getxattr(mount, "rfs.counters").split()[1].decode()


def assert_fails(call, *arguments):
    with pytest.raises(OSError) as raised:
        call(*arguments)
    assert raised.value.errno == errno.EIO


@each_kind
def test_shared_locks_coexist_and_an_exclusive_one_excludes(folder, other_folder, lock):
    with unbuffered(other_folder / "f") as theirs:
        with unbuffered(folder / "f") as ours:
            lock(ours, fcntl.F_RDLCK)
            assert can_take(lock, theirs, fcntl.F_RDLCK)
            assert not can_take(lock, theirs)
            lock(ours, fcntl.F_WRLCK)
            assert not can_take(lock, theirs, fcntl.F_RDLCK)
            assert can_take(posix if lock is flock else flock, theirs)
        lock(theirs, fcntl.F_WRLCK)  # closing has released it


def test_ranges_split_and_are_reported(folder, other_folder):
    with unbuffered(folder / "f") as ours, unbuffered(other_folder / "f") as theirs:
        posix(ours, fcntl.F_WRLCK, start=10, length=30)
        posix(ours, fcntl.F_UNLCK, start=20, length=10)
        free = [n for n in range(5, 45) if can_take(posix, theirs, start=n, length=1)]
        assert free == [*range(5, 10), *range(20, 30), *range(40, 45)]

        question = struct.pack(FLOCK_STRUCT, fcntl.F_RDLCK, os.SEEK_SET, 25, 0, 0)
        answer = struct.unpack(FLOCK_STRUCT, fcntl.fcntl(theirs, fcntl.F_GETLK, question))
        assert answer[:4] == (fcntl.F_WRLCK, os.SEEK_SET, 30, 10)


@each_kind
def test_a_signal_ends_a_wait_and_leaves_no_lock(folder, other_folder, lock):
    def interrupt(*_):
        raise TimeoutError

    with unbuffered(folder / "f") as ours, unbuffered(other_folder / "f") as theirs:
        lock(ours, fcntl.F_WRLCK)
        before = signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(TimeoutError):
            lock(theirs, fcntl.F_WRLCK)
        signal.signal(signal.SIGALRM, before)
        lock(ours, fcntl.F_UNLCK)
        outlast(0.7, "a grant to the waiter that has gone")
        assert can_take(lock, ours)


@pytest.mark.parametrize("lock", [flock, posix])
@pytest.mark.parametrize("rounds", [100, pytest.param(1000, marks=pytest.mark.long)])
def test_a_busy_lock_has_one_holder_and_starves_nobody(
    folder, other_folder, tmp_path, lock, rounds
):
    def take_turns(path, worker):
        with unbuffered(path) as file, open(tmp_path / "turns", "ab", buffering=0) as turns:
            (tmp_path / f"ready-{worker}").touch()
            wait_until(lambda: len(list(tmp_path.glob("ready-*"))) == 8)
            for _ in range(rounds):
                lock(file, fcntl.F_WRLCK)
                (tmp_path / "holder").mkdir()  # fails if there is one already
                turns.write(bytes([worker]))
                (tmp_path / "holder").rmdir()
                lock(file, fcntl.F_UNLCK)

    places = [folder, other_folder] * 4
    for child in [Child(take_turns, place / "f", i) for i, place in enumerate(places)]:
        child.result()

    turns = (tmp_path / "turns").read_bytes()
    first_half = turns[: len(turns) // 2]
    assert min(first_half.count(worker) for worker in range(8)) > rounds // 8, "one starved"
    with unbuffered(folder / "f") as file:
        assert can_take(lock, file)


def count_under_lock(path, lock, offset, rounds):
    with unbuffered(path) as file:
        for _ in range(rounds):
            lock(file, fcntl.F_WRLCK)
            number = int(os.pread(file.fileno(), 8, offset) or b"0")
            os.pwrite(file.fileno(), b"%08d" % (number + 1), offset)
            lock(file, fcntl.F_UNLCK)


@each_kind
@pytest.mark.parametrize("offset", [0, 100_000])
def test_a_counter_under_a_lock_loses_no_count(folder, other_folder, lock, offset):
    places = [folder, other_folder]
    for child in [Child(count_under_lock, place / "f", lock, offset, 100) for place in places]:
        child.result()
    assert (folder / "f").read_bytes()[offset:] == b"00000200"


def test_sqlite_from_two_mounts_loses_no_row(folder, other_folder):
    def insert(path, writer):
        with contextlib.closing(sqlite3.connect(path, timeout=100)) as database:
            for number in range(30):
                with database:
                    database.execute("insert into t values (?, ?, ?)", (writer, number, "x" * 900))

    with contextlib.closing(sqlite3.connect(folder / "db")) as database:
        database.execute("create table t (writer, number, padding)")
    for child in [Child(insert, p / "db", i) for i, p in enumerate([folder, other_folder] * 2)]:
        child.result()
    with contextlib.closing(sqlite3.connect(other_folder / "db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        rows = database.execute("select writer, number from t order by 1, 2").fetchall()
    assert rows == [(writer, number) for writer in range(4) for number in range(30)]


# ---- Failures ----


@pytest.fixture
def pair(make_cluster):
    """Two mounts of a cluster of their own, whose clients time out soon."""
    cluster = make_cluster(settings={"client_timeout": f"{TIMEOUT_S}s"})
    return cluster.mount(), cluster.mount()


def test_locks_and_waiters_survive_failovers_and_an_outage(pair):
    def wait_for_the_lock():
        with unbuffered(second / "f") as file:
            posix(file, fcntl.F_WRLCK)
            return file.read()

    first, second = pair
    cluster = first.cluster
    with unbuffered(first / "f") as ours, unbuffered(second / "f") as theirs:
        posix(ours, fcntl.F_WRLCK)
        waiter = Child(wait_for_the_lock)
        for server in cluster.metaservers:
            server.kill()
            assert not can_take(posix, theirs)
            server.start()
            cluster.await_whole()

        for process in [first, *cluster.metaservers]:
            process.freeze()
        outlast(TIMEOUT_S + 2, "client_timeout")
        for process in [*cluster.metaservers, first]:
            process.thaw()
        assert not can_take(posix, theirs)

        ours.write(b"still mine")
        posix(ours, fcntl.F_UNLCK)
        assert waiter.result() == b"still mine"


def test_the_locks_of_a_dead_mount_are_freed_after_its_timeout(pair):
    first, second = pair
    (first / "dir").mkdir()
    shared, exclusive = unbuffered(first / "shared"), unbuffered(first / "exclusive")
    flock(shared, fcntl.F_RDLCK)
    posix(exclusive, fcntl.F_WRLCK)
    assert os.listdir(first / "dir") == []
    dead = client_id(first)
    first.kill()
    for file in (shared, exclusive):
        with contextlib.suppress(OSError):
            file.close()

    (second / "dir/new").touch()
    with unbuffered(second / "shared") as shared, unbuffered(second / "exclusive") as exclusive:
        assert not can_take(flock, shared), "the change should not have waited for the timeout"
        flock(shared, fcntl.F_WRLCK)
        posix(exclusive, fcntl.F_WRLCK)
    wait_until(lambda: dead not in clients(second.cluster))


@pytest.mark.parametrize("size", [10, 100_000])
def test_writes_under_a_lost_lock_reach_no_file(pair, size):
    first, second = pair
    old = unbuffered(first / "f")
    flock(old, fcntl.F_WRLCK)
    old.write(b"A" * 2 * size)
    first.freeze()
    with unbuffered(second / "f") as new:
        flock(new, fcntl.F_WRLCK)
        new.truncate(0)
        new.write(b"B" * size)
    first.thaw()

    def write_and_sync():
        os.pwrite(old.fileno(), b"C" * size, 0)
        os.fsync(old.fileno())

    assert_fails(write_and_sync)
    with contextlib.suppress(OSError):
        old.close()
    outlast(1.5, "the commit of whatever was buffered")
    for mount in pair:
        assert (mount / "f").read_bytes() == b"B" * size
    with unbuffered(first / "f") as again:
        assert can_take(flock, again)


def test_rfs_clients_lists_and_evicts(pair):
    first, second = pair
    cluster = first.cluster
    ours = unbuffered(first / "f")
    posix(ours, fcntl.F_WRLCK, start=5, length=10)
    inode = (first / "f").stat().st_ino
    holder, other = client_id(first), client_id(second)
    wait_until(lambda: clients(cluster).keys() == {holder, other})
    assert clients(cluster)[holder]["locks"] == [
        {
            "inode": inode,
            "kind": "range",
            "exclusive": True,
            "start": 5,
            "end": 14,
            "pid": os.getpid(),
        }
    ]
    assert f"inode {inode}: exclusive bytes 5 to 14" in cluster.rfs("clients").stdout

    assert "no client" in cluster.rfs("clients", "evict", "12", check=False).stderr
    assert "hexadecimal" in cluster.rfs("clients", "evict", "xyz", check=False).stderr
    cluster.rfs("clients", "evict", holder)
    with unbuffered(second / "f") as theirs:
        assert can_take(posix, theirs)
    wait_until(lambda: "evicted" in first.log)
    assert_fails(ours.write, b"late")
    with contextlib.suppress(OSError):
        ours.close()
    (first / "f").write_bytes(b"a new handle works")

    second.unmount()
    wait_until(lambda: clients(cluster).keys() == {holder})
