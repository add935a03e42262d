"""Makes the same random calls, as several users, on a mount and in a local directory."""

import errno
import os
import random
import stat
import tempfile
from pathlib import Path

import pytest

from support import calls
from support.harness import Child

NAMES = ["a", "b", "c", "d"]
USERS = [(0, 0, []), (0, 0, []), (2001, 2001, [3000]), (2002, 2002, [])]
MODES = [0o777, 0o777, 0o777, 0o755, 0o666, 0o640, 0o1777, 0o2777, 0o6777, 0o4755, 0o070]
XATTRS = ["user.a", "user.b", "trusted.a", "unknown.a", calls.ACCESS_ACL, calls.DEFAULT_ACL]
SET_TIMES_END = 10**18  # a time that a call sets is below this, and the clock is above
HANDLES = 4


def describe(found):
    """Leaves out what may differ: inode numbers, blocks, a directory's size and the clock."""
    size = None if stat.S_ISDIR(found.st_mode) else found.st_size
    mtime = found.st_mtime_ns if found.st_mtime_ns < SET_TIMES_END else "now"
    return oct(found.st_mode), found.st_nlink, found.st_uid, found.st_gid, size, mtime


class Side:
    """One of the two trees, whose root is the working directory during a call."""

    def __init__(self, root):
        self.root = os.open(root, os.O_RDONLY)
        self.fds = [-1] * HANDLES

    def open(self, slot, path, flags, mode):
        fd = os.open(path, flags | os.O_NONBLOCK, mode)
        if self.fds[slot] >= 0:
            os.close(self.fds[slot])
        self.fds[slot] = fd

    def on_handle(self, call, slot, *arguments):
        return call(self.fds[slot], *arguments)

    def outcome(self, user, call, arguments):
        os.fchdir(self.root)
        os.setgroups(user[2])
        os.setegid(user[1])
        os.seteuid(user[0])
        try:
            result = call(self, *arguments) if call in METHODS else call(*arguments)
        except OSError as error:
            return errno.errorcode[error.errno]
        finally:
            os.seteuid(0)
        if isinstance(result, os.stat_result):
            return describe(result)
        return sorted(result) if isinstance(result, list) else result


METHODS = (Side.open, Side.on_handle)


def set_times(path, time_ns):
    os.utime(path, ns=(time_ns, time_ns))


def draw_call(draw):
    def path():
        return "/".join(draw.choices(NAMES, k=draw.choice([1, 1, 2, 2, 3])))

    def size():
        return draw.randrange(draw.choice([10, 5000, 100_000]))

    mode, slot, xattr = draw.choice(MODES), draw.randrange(HANDLES), draw.choice(XATTRS)
    flags = draw.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
    for flag, chance in [
        (os.O_CREAT, 0.7),
        (os.O_EXCL, 0.1),
        (os.O_TRUNC, 0.2),
        (os.O_APPEND, 0.2),
    ]:
        flags |= flag if draw.random() < chance else 0
    owner, group, other, named, mask = draw.choices([7, 7, 6, 5, 0], k=5)
    value = calls.acl(owner, group, other, (2002, named), mask)
    punch = calls.PUNCH_HOLE | calls.KEEP_SIZE
    weighted = [
        (6, os.mkdir, path(), mode),
        (2, os.rmdir, path()),
        (3, os.unlink, path()),
        (1, os.symlink, path(), path()),
        (1, os.mkfifo, path(), mode),
        (2, os.link, path(), path()),
        (5, calls.rename, path(), path(), draw.choice([0, 0, 1, 2])),
        (3, os.chmod, path(), mode),
        (2, os.chown, path(), draw.choice([-1, 0, 2001, 2002]), draw.choice([0, 2001, 3000])),
        (3, set_times, path(), draw.randrange(SET_TIMES_END)),
        (2, os.truncate, path(), size()),
        (6, os.lstat, path()),
        (2, os.stat, path()),
        (2, os.listdir, path()),
        (1, os.readlink, path()),
        (1, os.umask, draw.choice([0, 0, 0o022, 0o077])),
        (3, os.setxattr, path(), xattr, value, draw.choice([0, 0, 1, 2])),
        (2, os.getxattr, path(), xattr),
        (1, os.removexattr, path(), xattr),
        (1, os.listxattr, path()),
        (6, Side.open, slot, path(), flags, mode),
        (5, Side.on_handle, os.pwrite, slot, draw.randbytes(size()), size()),
        (4, Side.on_handle, os.pread, slot, size(), size()),
        (1, Side.on_handle, os.ftruncate, slot, size()),
        (1, Side.on_handle, calls.fallocate, slot, draw.choice([0, punch]), 0, size()),
        (3, Side.on_handle, os.fstat, slot),
    ]
    _, call, *arguments = draw.choices(weighted, [each[0] for each in weighted])[0]
    return call, arguments


def whole_tree(root):
    def content(path):
        if path.is_symlink():
            return path.readlink()
        xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path)}
        return xattrs, path.read_bytes() if path.is_file() else None

    paths = [Path(top, name) for top, *names in os.walk(root) for name in names[0] + names[1]]
    return {path.relative_to(root): (describe(path.lstat()), content(path)) for path in paths}


def compare(local, mounted, seed, steps):
    draw = random.Random(seed)
    sides = [Side(local), Side(mounted)]
    for step in range(steps):
        user, (call, arguments) = draw.choice(USERS), draw_call(draw)
        if call is os.umask:
            os.umask(*arguments)
            continue
        expected, got = (side.outcome(user, call, arguments) for side in sides)
        words = ", ".join(repr(argument)[:40] for argument in arguments)
        assert got == expected, f"step {step}: {call.__name__}({words}) as {user}"
    assert whole_tree(mounted) == whole_tree(local)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(6, 100))]
)
def test_random_calls_give_what_a_local_directory_gives(folder, other_folder, seed):
    with tempfile.TemporaryDirectory() as local:
        os.chmod(local, 0o777)
        Child(compare, Path(local), folder, seed, 2000).result()
        assert whole_tree(other_folder) == whole_tree(local)
