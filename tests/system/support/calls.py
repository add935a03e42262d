"""System calls that Python lacks, and a way to say which errno a call must give."""

import contextlib
import ctypes
import errno
import os
import struct

import pytest

from support.harness import libc

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
AT_FDCWD = -100


def _check(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename(old, new, flags):
    _check(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def fallocate(fd, mode, offset, size):
    _check(libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(size)))


def acl(owner, group, other, user, mask):
    """Packs an ACL as its xattr. `user` is a uid and its rights."""
    nobody = 0xFFFFFFFF
    entries = [(1, owner, nobody), (2, user[1], user[0]), (4, group, nobody)]
    entries += [(0x10, mask, nobody), (0x20, other, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def mode_of(path):
    return os.lstat(path).st_mode & 0o7777


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o666):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


@contextlib.contextmanager
def refused(number):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[number]


def unbuffered(path):
    return open(os.open(path, os.O_RDWR | os.O_CREAT), "r+b", buffering=0)


def error_of(function, *arguments):
    """Gives the errno of the call, or 0."""
    try:
        function(*arguments)
    except OSError as error:
        return error.errno
    return 0
