"""When locks end on one mount: the part of locking that the kernel leaves to the daemon."""

import errno
import fcntl
import os
import signal
import struct

import pytest

from support.calls import opened, refused
from support.harness import Child


def lock(fd, command, kind=fcntl.F_WRLCK, start=0, size=0):
    layout = "hhqqi4x"
    answer = fcntl.fcntl(fd, command, struct.pack(layout, kind, os.SEEK_SET, start, size, 0))
    return struct.unpack(layout, answer)


def is_free(path):
    with opened(path) as fd:
        return lock(fd, fcntl.F_GETLK)[0] == fcntl.F_UNLCK


def test_getlk_describes_the_lock_in_the_way(folder):
    with opened(folder / "file") as fd:
        lock(fd, fcntl.F_SETLK, fcntl.F_RDLCK, 10, 20)
        found = Child(lock, fd, fcntl.F_GETLK).result()
        assert found == (fcntl.F_RDLCK, os.SEEK_SET, 10, 20, os.getpid())


def test_closing_any_descriptor_ends_a_processs_locks(folder):
    path = folder / "file"
    with opened(path) as fd:
        lock(fd, fcntl.F_SETLK)
        assert not Child(is_free, path).result()
        path.read_bytes()
        assert Child(is_free, path).result()


def test_a_lock_through_a_read_only_descriptor_ends_with_it(folder):
    path = folder / "file"
    path.touch()
    with opened(path, os.O_RDONLY) as fd:
        lock(fd, fcntl.F_SETLK, fcntl.F_RDLCK)
        assert not Child(is_free, path).result()
    assert Child(is_free, path).result()


def test_a_lock_ends_with_a_process_that_inherited_a_read_only_descriptor(folder):
    (folder / "file").touch()
    with opened(folder / "file", os.O_RDONLY) as fd:
        Child(lock, fd, fcntl.F_SETLK, fcntl.F_RDLCK).result()
        assert is_free(folder / "file")


def test_closing_a_descriptor_that_is_older_than_the_lock_ends_it(folder):
    (folder / "file").touch()
    older = os.open(folder / "file", os.O_RDONLY)
    with opened(folder / "file") as fd:
        lock(fd, fcntl.F_SETLK)
        os.close(older)
        assert Child(is_free, folder / "file").result()


@pytest.mark.parametrize(
    "take",
    [
        lambda fd: lock(fd, fcntl.F_OFD_SETLK),
        lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB),
    ],
    ids=["ofd", "flock"],
)
def test_a_descriptions_lock_ends_with_its_last_descriptor(folder, take):
    with opened(folder / "file") as rival:
        with opened(folder / "file") as fd:
            take(fd)
            os.close(os.dup(fd))
            with refused(errno.EAGAIN):
                take(rival)
        take(rival)


def test_a_signal_ends_the_wait_for_a_lock(folder):
    def wait():
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with opened(folder / "file") as fd, pytest.raises(KeyboardInterrupt):
            fcntl.lockf(fd, fcntl.LOCK_EX)

    with opened(folder / "file") as fd:
        lock(fd, fcntl.F_SETLK)
        Child(wait).result()
    assert is_free(folder / "file")
