"""What a mount tells programs through the xattrs under user.rfs."""

import errno
import os

from calls import opened, refused
from harness import KIB, MIB, Child, as_user


def ask(path, name):
    return os.getxattr(path, f"user.rfs.{name}").decode()


def test_the_cluster_is_described_and_the_prefix_is_reserved(shared_cluster, folder):
    assert ask(folder, "cluster") in shared_cluster.conf.read_text()
    assert ask(folder, "chunkservers") == "3"
    with refused(errno.ENODATA):
        ask(folder, "unknown")
    with refused(errno.EPERM):
        os.setxattr(folder, "user.rfs.unknown", b"")
    assert os.listxattr(folder) == []


def test_only_the_owner_sets_the_copies(folder):
    assert ask(folder, "copies") == "3"
    with refused(errno.EPERM):
        as_user(2001, os.setxattr, folder, "user.rfs.copies", b"1")
    with refused(errno.EINVAL):
        os.setxattr(folder, "user.rfs.copies", b"99")
    os.setxattr(folder, "user.rfs.copies", b"2 lazy")
    (folder / "file").touch()
    assert ask(folder / "file", "copies") == "2 lazy"


def locate(path, offset, length):
    lines = [line.split() for line in ask(path, f"locations.{offset}.{length}").splitlines()]
    return [
        (int(start), int(size), sorted(server.split(",")[0] for server in servers))
        for start, size, *servers in lines
    ]


def test_locations_leave_holes_out(folder):
    (folder / "small").write_bytes(b"inline")
    with opened(folder / "large") as fd:
        os.pwrite(fd, b"x" * 64 * KIB, 0)
        os.pwrite(fd, b"x" * 64 * KIB, MIB)
    chunkservers = ["chunk-1", "chunk-2", "chunk-3"]
    assert locate(folder / "small", 0, MIB) == [(0, 6, ["meta-1", "meta-2", "meta-3"])]
    assert locate(folder / "large", KIB, MIB) == [
        (KIB, 63 * KIB, chunkservers),
        (MIB, KIB, chunkservers),
    ]


def test_a_long_list_of_locations_says_where_to_go_on(folder):
    with opened(folder / "file") as fd:
        for number in range(1, 1001):
            os.pwrite(fd, b"x", number * MIB)
    offsets, start = [], 0
    while start is not None:
        lines = [
            line.split() for line in ask(folder / "file", f"locations.{start}.{2**62}").splitlines()
        ]
        start = lines.pop()[1] if lines[-1][0] == "more" else None
        offsets += [int(line[0]) for line in lines]
    assert offsets == [number * MIB for number in range(1, 1001)]


def test_a_marked_threads_next_rename_replaces_nothing(folder):
    for name in "abc":
        (folder / name).write_text(name)
    ask(folder, "noreplace")
    Child(os.rename, folder / "c", folder / "b").result()
    with refused(errno.EEXIST):
        os.rename(folder / "a", folder / "b")
    os.rename(folder / "a", folder / "b")

    (folder / "a").touch()
    ask(folder, "noreplace")
    ask(folder, "replace")
    os.rename(folder / "b", folder / "a")
    assert (folder / "a").read_text() == "a"
