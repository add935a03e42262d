"""A file's content, size and times."""

import errno
import mmap
import os
import random
import shutil

import pytest

from support.calls import (
    COLLAPSE_RANGE,
    KEEP_SIZE,
    PUNCH_HOLE,
    ZERO_RANGE,
    fallocate,
    opened,
    refused,
)
from support.data import noise
from support.harness import GIB, KIB, MIB, Child, as_user, outlast, run


@pytest.mark.parametrize("size", [0, 1, 4 * KIB, 4 * KIB + 1, 64 * KIB, MIB + 7, 70 * MIB])
def test_a_file_reads_back_on_another_mount(folder, other_folder, size):
    data = noise(size)
    (folder / "file").write_bytes(data)
    assert (other_folder / "file").read_bytes() == data


def test_exclusive_create_refuses_a_name_in_use(folder):
    (folder / "file").write_bytes(b"kept")
    with refused(errno.EEXIST):
        os.open(folder / "file", os.O_CREAT | os.O_EXCL | os.O_TRUNC | os.O_WRONLY)
    assert (folder / "file").read_bytes() == b"kept"


def test_mounts_that_race_to_create_a_name_open_one_file(folder, other_folder):
    def create_all(directory):
        inodes = []
        for number in range(200):
            with opened(directory / str(number)) as fd:
                inodes.append(os.fstat(fd).st_ino)
        return inodes

    first, second = Child(create_all, folder), Child(create_all, other_folder)
    assert first.result() == second.result()


def test_open_truncates_and_sets_the_time(folder):
    path = folder / "file"
    path.write_bytes(noise(100 * KIB))
    os.utime(path, (1, 1))
    with opened(path, os.O_RDWR | os.O_TRUNC) as fd:
        assert os.read(fd, 10) == b""
    assert path.stat().st_size == 0
    assert path.stat().st_mtime > 1


def test_appends_go_to_the_end_and_show_through_other_handles(folder):
    path = folder / "log"
    path.write_bytes(b"one,")
    with opened(path) as reader, opened(path, os.O_RDWR | os.O_APPEND) as appender:
        assert os.pread(reader, 99, 0) == b"one,"
        os.pwrite(appender, b"two,", 0)
        os.pwrite(reader, b"three,", 8)
        os.write(appender, b"four")
        assert os.pread(reader, 99, 0) == os.pread(appender, 99, 0) == b"one,two,three,four"


@pytest.mark.parametrize("flag", ["O_DIRECT", "O_SYNC", "O_DSYNC"])
def test_direct_and_synchronous_files_read_back(folder, other_folder, flag):
    data = noise(3 * MIB)
    with mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        with opened(folder / "file", os.O_RDWR | os.O_CREAT | getattr(os, flag)) as fd:
            assert os.pwrite(fd, aligned, 8 * KIB) == len(data)
            aligned[:] = bytes(len(data))
            assert os.preadv(fd, [aligned], 8 * KIB) == len(data)
        assert aligned[:] == data
    assert (other_folder / "file").read_bytes() == bytes(8 * KIB) + data


@pytest.mark.parametrize("size", [100, MIB])
def test_bytes_that_were_cut_off_come_back_as_zeros(folder, other_folder, size):
    data = noise(size)
    (folder / "file").write_bytes(data)
    os.truncate(folder / "file", size // 2)
    os.truncate(folder / "file", size * 2)
    assert (other_folder / "file").read_bytes() == data[: size // 2].ljust(size * 2, b"\0")


def test_an_open_file_outlives_its_name(folder):
    data = noise(2 * MIB)
    with opened(folder / "file") as fd:
        os.write(fd, data[:MIB])
        os.unlink(folder / "file")
        assert os.listdir(folder) == []
        os.write(fd, data[MIB:])
        os.fsync(fd)
        os.fchmod(fd, 0o600)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.fstat(fd).st_nlink == 0
        assert os.pread(fd, 3 * MIB, 0) == data


def test_programs_run_from_the_mount(folder, other_folder):
    shutil.copy("/bin/echo", folder)
    assert run(other_folder / "echo", "hello").stdout == "hello\n"


def test_statfs_describes_the_filesystem(folder):
    space = os.statvfs(folder)
    assert 0 < space.f_bavail <= space.f_bfree <= space.f_blocks
    assert 0 < space.f_ffree <= space.f_files
    assert space.f_namemax == 255


def test_times_keep_their_nanoseconds(folder, other_folder):
    times = (-1_000_000_001, 10_000_000_000_987_654_321 // 2)
    (folder / "file").touch()
    os.utime(folder / "file", ns=times)
    seen = (other_folder / "file").stat()
    assert (seen.st_atime_ns, seen.st_mtime_ns) == times


def test_a_time_set_after_a_write_stays(folder, other_folder):
    for size in (10, MIB):
        with opened(folder / str(size)) as fd:
            os.write(fd, noise(size))
            os.utime(fd, ns=(5, 123_456_789_123))
    outlast(1.5, "any commit in the background")
    for path in [*folder.iterdir(), *other_folder.iterdir()]:
        assert path.stat().st_mtime_ns == 123_456_789_123


def test_mapped_stores_outlive_a_remount(shared_cluster, folder):
    mount = shared_cluster.mount()
    path = mount / folder.name / "mapped"
    data = noise(3 * MIB + 5)

    def store():
        with opened(path) as fd:
            os.ftruncate(fd, len(data))
            mapping = mmap.mmap(fd, 0)
        mapping[:] = data
        mapping.close()

    Child(store).result()
    mount.remount()
    assert path.read_bytes() == data


def test_an_appending_handle_can_be_mapped(folder, other_folder):
    kernel = tuple(int(part) for part in os.uname().release.split(".")[:2])

    def store():
        with opened(folder / "file", os.O_RDWR | os.O_CREAT | os.O_APPEND) as fd:
            os.write(fd, b"abcdef")
            with mmap.mmap(fd, 0, mmap.MAP_SHARED if kernel >= (6, 6) else mmap.MAP_PRIVATE) as m:
                m[1:3] = b"XY"
                return m[:]

    assert Child(store).result() == b"aXYdef"
    assert (other_folder / "file").read_bytes() == (b"aXYdef" if kernel >= (6, 6) else b"abcdef")


def test_a_sparse_file_takes_the_room_of_its_data(folder, other_folder):
    with opened(folder / "sparse") as fd:
        os.ftruncate(fd, 10 * GIB)
        os.pwrite(fd, noise(MIB), 5 * GIB)
    (folder / "full").write_bytes(noise(3 * MIB))
    for directory in (folder, other_folder):
        sparse, full = (directory / "sparse").stat(), (directory / "full").stat()
        assert (sparse.st_size, sparse.st_blocks * 512) == (10 * GIB, MIB)
        assert full.st_blocks * 512 == full.st_size


def test_a_file_reaches_the_stated_size_limit(folder, other_folder):
    limit = 2**63 - 1
    with opened(folder / "huge") as fd:
        os.pwrite(fd, b"last", limit - 4)
    with opened(other_folder / "huge", os.O_RDONLY) as fd:
        assert os.fstat(fd).st_size == limit
        assert os.pread(fd, 4, 2**62) == bytes(4)
        assert os.lseek(fd, 0, os.SEEK_DATA) == limit - 4


def test_holes_are_punched_and_found(folder):
    data = noise(3 * MIB)
    with opened(folder / "file") as fd:
        os.write(fd, data)
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, MIB, MIB)
        assert os.pread(fd, 4 * MIB, 0) == data[:MIB] + bytes(MIB) + data[2 * MIB :]
        assert os.fstat(fd).st_blocks * 512 == 2 * MIB
        assert os.lseek(fd, 0, os.SEEK_HOLE) == MIB
        assert os.lseek(fd, MIB, os.SEEK_DATA) == 2 * MIB
        assert os.lseek(fd, 2 * MIB, os.SEEK_HOLE) == 3 * MIB
        for whence in (os.SEEK_DATA, os.SEEK_HOLE):
            with refused(errno.ENXIO):
                os.lseek(fd, 3 * MIB, whence)


def test_fallocate_grows_and_zeroes(folder):
    with opened(folder / "file") as fd:
        os.write(fd, b"abcdef")
        fallocate(fd, KEEP_SIZE, 0, MIB)
        assert os.fstat(fd).st_size == 6
        fallocate(fd, 0, 2, 8)
        fallocate(fd, ZERO_RANGE, 1, 2)
        assert os.pread(fd, 99, 0) == b"a\0\0def\0\0\0\0"
        with refused(errno.EOPNOTSUPP):
            fallocate(fd, COLLAPSE_RANGE, 0, 4 * KIB)


class Exerciser:
    """Does the same to a file and to a bytearray, and compares them."""

    def __init__(self, path, other_path, seed):
        self.path, self.other_path = path, other_path
        self.random = random.Random(seed)
        self.limit = self.random.choice([6 * KIB, 256 * KIB, 3 * MIB])
        self.fd = os.open(path, os.O_RDWR | os.O_CREAT)
        self.model = bytearray()

    def span(self, limit):
        start = self.random.randrange(limit)
        size = 1 + self.random.randrange(self.random.choice([16, 5 * KIB, 200 * KIB]))
        return start, min(start + size, limit)

    def grow_model(self, size):
        self.model.extend(bytes(max(0, size - len(self.model))))

    def write(self):
        start, end = self.span(self.limit)
        self.grow_model(end)
        self.model[start:end] = self.random.randbytes(end - start)
        os.pwrite(self.fd, self.model[start:end], start)

    def read(self):
        start, end = self.span(self.limit)
        assert os.pread(self.fd, end - start, start) == self.model[start:end]

    def truncate(self):
        size = self.random.randrange(self.limit)
        os.ftruncate(self.fd, size)
        self.grow_model(size)
        del self.model[size:]

    def punch(self):
        start, end = self.span(self.limit)
        fallocate(self.fd, PUNCH_HOLE | KEEP_SIZE, start, end - start)
        self.model[start:end] = bytes(len(self.model[start:end]))

    def map(self):
        if self.model:
            with mmap.mmap(self.fd, 0) as mapping:
                start, end = self.span(len(self.model))
                assert mapping[start:end] == self.model[start:end]
                start, end = self.span(len(self.model))
                mapping[start:end] = self.model[start:end] = self.random.randbytes(end - start)

    def drop_pages(self):
        os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self):
        os.fsync(self.fd)

    def reopen(self):
        os.close(self.fd)
        assert self.other_path.read_bytes() == self.model
        self.fd = os.open(self.path, os.O_RDWR)

    def run(self, steps):
        actions = [self.write] * 8 + [self.read] * 6 + [self.truncate, self.punch, self.map] * 2
        actions += [self.drop_pages, self.drop_pages, self.sync, self.reopen]
        for step in range(steps):
            self.random.choice(actions)()
            assert os.fstat(self.fd).st_size == len(self.model), f"after step {step}"
        self.reopen()


@pytest.mark.parametrize("steps", [500, pytest.param(30_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_random_reads_writes_and_mappings_match_a_model(folder, other_folder, seed, steps):
    Child(lambda: Exerciser(folder / "file", other_folder / "file", seed).run(steps)).result()


def test_small_writes_do_not_each_cost_a_request(folder):
    def requests_sent():
        lines = os.getxattr(folder, "rfs.counters").decode().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.startswith("sent."))

    def write(count):
        with opened(folder / "file") as fd:
            for _ in range(count):
                os.write(fd, b"x" * 4 * KIB)

    before = requests_sent()
    as_user(2001, write, 100_000)
    assert requests_sent() - before < 100_000 / 20
    assert (folder / "file").stat().st_size == 100_000 * 4 * KIB
    (folder / "file").unlink()
