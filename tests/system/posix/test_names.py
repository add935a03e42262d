"""Directories, renames, links and special files."""

import errno
import os
import socket
import stat

import pytest

from support.calls import (
    RENAME_EXCHANGE,
    RENAME_NOREPLACE,
    RENAME_WHITEOUT,
    opened,
    refused,
    rename,
)
from support.data import orphans
from support.harness import Child, libc, outlast, wait_until


def fill(directory, count):
    names = {f"name-{number}" for number in range(count)}
    for name in names:
        os.mknod(directory / name)
    return names


@pytest.mark.parametrize("count", [1500, pytest.param(1_000_000, marks=pytest.mark.long)])
def test_a_large_directory_is_listed_and_emptied_as_it_is_read(folder, other_folder, count):
    names = fill(folder, count)
    assert sorted(os.listdir(other_folder)) == sorted(names)
    for entry in os.scandir(folder):
        os.unlink(entry)
    folder.rmdir()
    assert not other_folder.exists()


def read_entries(fd):
    """Gives the next few names, each with its cookie."""
    buffer = bytes(1024)
    size, at, entries = libc.getdents64(fd, buffer, len(buffer)), 0, []
    assert size >= 0
    while at < size:
        name = buffer[at + 19 :].partition(b"\0")[0].decode()
        entries.append((name, int.from_bytes(buffer[at + 8 : at + 16], "little")))
        at += int.from_bytes(buffer[at + 16 : at + 18], "little")
    return entries


def test_a_cookie_resumes_a_listing_after_changes_and_on_another_mount(folder, other_folder):
    names = fill(folder, 200)
    with opened(folder, os.O_RDONLY) as fd:
        first = read_entries(fd)
    seen = {name for name, _ in first} - {".", ".."}
    for name in seen:
        os.rename(folder / name, folder / f"new-{name}")

    rest = []
    with opened(other_folder, os.O_RDONLY) as fd:
        os.lseek(fd, first[-1][1], os.SEEK_SET)
        while entries := read_entries(fd):
            rest += [name for name, _ in entries if name.startswith("name-")]
    assert sorted(rest) == sorted(names - seen)


def test_a_listing_tells_types_and_inode_numbers(folder, other_folder):
    (folder / "directory").mkdir()
    (folder / "file").touch()
    (folder / "link").symlink_to("file")
    listed = {e.name: (e.inode(), e.is_dir(), e.is_symlink()) for e in os.scandir(other_folder)}
    paths = folder.iterdir()
    assert listed == {p.name: (p.lstat().st_ino, p.is_dir(), p.is_symlink()) for p in paths}


def test_a_directory_counts_its_subdirectories(folder):
    for name in ("a", "b", "b/c"):
        (folder / name).mkdir()
    (folder / "b/c").rename(folder / "c")
    (folder / "a").rmdir()
    assert [(folder / name).stat().st_nlink for name in (".", "b", "c")] == [4, 2, 2]


def test_renames_keep_inodes_and_contents_across_directories(folder, other_folder):
    (folder / "tree/deep").mkdir(parents=True)
    (folder / "tree/deep/file").write_text("carried")
    inode, place = (folder / "tree/deep/file").stat().st_ino, folder
    for number in range(12):
        (folder / str(number)).mkdir()
        (place / "tree").rename(folder / str(number) / "tree")
        place = folder / str(number)
    (folder / "0/old").write_text("replaced")
    (place / "tree/deep/file").rename(folder / "0/old")
    assert (other_folder / "0/old").read_text() == "carried"
    assert (other_folder / "0/old").stat().st_ino == inode
    assert sorted(other_folder.glob("*/*")) == [other_folder / "0/old", other_folder / "11/tree"]
    assert (other_folder / "11/tree/..").stat().st_ino == place.stat().st_ino


def test_rename_can_exchange_or_refuse_to_replace(folder, other_folder):
    (folder / "a").mkdir()
    (folder / "b/directory").mkdir(parents=True)
    file, directory = folder / "a/file", folder / "b/directory"
    file.write_text("text")
    with refused(errno.EEXIST):
        rename(file, directory, RENAME_NOREPLACE)
    with refused(errno.ENOENT):
        rename(file, folder / "missing", RENAME_EXCHANGE)
    with refused(errno.EINVAL):
        rename(file, folder / "missing", RENAME_WHITEOUT)

    rename(file, directory, RENAME_EXCHANGE)
    assert (other_folder / "a/file").is_dir()
    assert (other_folder / "b/directory").read_text() == "text"
    assert [(other_folder / name).stat().st_nlink for name in "ab"] == [3, 2]
    rename(directory, folder / "free", RENAME_NOREPLACE)
    assert (folder / "free").read_text() == "text"


def test_a_renamed_name_follows_another_mounts_change_at_once(folder, other_folder):
    for number in range(50):
        (folder / "old").write_text("text")
        (folder / "old").rename(folder / str(number))
        (other_folder / str(number)).unlink()
        assert not (folder / str(number)).exists()


def test_a_refused_rmdir_elsewhere_leaves_a_working_directory_alone(folder, other_folder):
    def work():
        (folder / "here/file").touch()
        os.chdir(folder / "here")
        with refused(errno.ENOTEMPTY):
            (other_folder / "here").rmdir()
        return os.getcwd()

    (folder / "here").mkdir()
    assert Child(work).result() == str(folder / "here")


def test_hard_links_across_directories_share_one_file(folder, other_folder):
    (folder / "file").write_text("one")
    for number in range(8):
        (folder / str(number)).mkdir()
        os.link(folder / "file", folder / f"{number}/link")
    (folder / "file").unlink()
    (folder / "3/link").write_text("two")
    assert {(p.read_text(), p.stat().st_nlink) for p in other_folder.glob("*/link")} == {("two", 8)}


def test_a_symlink_holds_the_longest_target(folder, other_folder):
    target = b"\xff/" * 2047 + b"x"
    os.symlink(target, os.fsencode(folder / "link"))
    assert os.readlink(os.fsencode(other_folder / "link")) == target
    assert (other_folder / "link").lstat().st_size == len(target)


def test_fifos_sockets_and_devices_work(folder, other_folder):
    os.mkfifo(folder / "fifo")
    with opened(folder / "fifo") as fd:
        os.write(fd, b"through")
        assert os.read(fd, 99) == b"through"

    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind(str(folder / "socket"))
        server.listen()
        client.connect(str(folder / "socket"))
    assert (other_folder / "socket").is_socket()

    os.mknod(folder / "zero", stat.S_IFCHR | 0o666, os.stat("/dev/zero").st_rdev)
    with opened(other_folder / "zero", os.O_RDONLY) as fd:
        assert os.read(fd, 3) == bytes(3)
    os.mknod(folder / "block", stat.S_IFBLK, os.makedev(4095, 1_000_000))
    assert (other_folder / "block").stat().st_rdev == os.makedev(4095, 1_000_000)


def test_names_are_any_bytes_up_to_255(folder, other_folder):
    every_byte = bytes(byte for byte in range(1, 256) if byte != ord("/"))
    names = [every_byte, b"x" * 255, b"\n", b"...", b"Case", b"case", b"\xc3\xa9", b"e\xcc\x81"]
    for name in names:
        os.mkdir(os.fsencode(folder) + b"/" + name)
    assert sorted(os.listdir(os.fsencode(other_folder))) == sorted(names)


LONG = "x" * 256
REFUSALS = [
    (errno.ENAMETOOLONG, os.stat, LONG),
    (errno.ENAMETOOLONG, os.mkdir, LONG),
    (errno.ENAMETOOLONG, os.rename, "file", LONG),
    (errno.ENAMETOOLONG, os.link, "file", LONG),
    (errno.ENOENT, os.unlink, "missing"),
    (errno.ENOENT, os.mkdir, "missing/child"),
    (errno.EEXIST, os.mkdir, "file"),
    (errno.EEXIST, os.link, "file", "empty"),
    (errno.ENOTEMPTY, os.rmdir, "full"),
    (errno.ENOTEMPTY, os.rename, "empty", "full"),
    (errno.ENOTEMPTY, os.rename, "full/child", "full"),
    (errno.EINVAL, os.rename, "full", "full/child/below"),
    (errno.EINVAL, os.readlink, "file"),
    (errno.EISDIR, os.unlink, "empty"),
    (errno.EISDIR, os.rename, "file", "empty"),
    (errno.ENOTDIR, os.rename, "empty", "file"),
    (errno.ENOTDIR, os.rmdir, "file"),
    (errno.EPERM, os.link, "empty", "link"),
    (errno.ELOOP, os.stat, "loop"),
]


def test_each_refusal_has_the_errno_of_ext4(folder):
    (folder / "full/child").mkdir(parents=True)
    (folder / "empty").mkdir()
    (folder / "file").touch()
    (folder / "loop").symlink_to("loop")
    for number, call, *names in REFUSALS:
        with refused(number):
            call(*(folder / name for name in names))


def test_a_removed_directory_is_empty_and_takes_no_names(folder):
    (folder / "gone").mkdir()
    with opened(folder / "gone", os.O_RDONLY) as fd:
        (folder / "gone").rmdir()
        assert os.listdir(fd) == []
        assert os.fstat(fd).st_nlink == 0
        with refused(errno.ENOENT):
            os.mkdir("child", dir_fd=fd)


def test_an_open_fifo_outlives_its_name(make_cluster):
    mount = make_cluster(settings={"client_timeout": "2s"}).mount()
    os.mkfifo(mount / "fifo")
    with opened(mount / "fifo") as fd:
        (mount / "fifo").unlink()
        wait_until(lambda: orphans(mount.cluster) == 0, what="the servers to free it")
        outlast(1.5, "the kernel's attributes")
        assert stat.S_ISFIFO(os.fstat(fd).st_mode)
        assert os.fstat(fd).st_nlink == 0


def test_a_directory_made_again_under_one_name_has_fresh_attributes(folder, other_folder):
    for _ in range(40):
        (folder / "d").mkdir()
        (folder / "d/f").write_text("text")
        (other_folder / "d/f").stat()
        (folder / "d").chmod(0o1777)
        assert (other_folder / "d").stat().st_mode == stat.S_IFDIR | 0o1777
        (folder / "d/f").unlink()
        (folder / "d").rmdir()
