"""Fingerprints: `rfs sum`, and the xattr behind it."""

import errno
import json
import lzma
import mmap
import os
import random
import re
from pathlib import Path

import pytest

from support.calls import KEEP_SIZE, PUNCH_HOLE, fallocate, opened, refused
from support.data import content, put, rot
from support.harness import GIB, KIB, MIB, RFS, as_user, run
from support.librfs import Library


def crc64(data):
    """As liblzma works it out: it ends a block, before the index and the 12-byte footer."""
    if not data:
        return "0" * 16
    packed = lzma.compress(data, check=lzma.CHECK_CRC64, preset=0)
    end = len(packed) - 12 - 4 * (int.from_bytes(packed[-8:-4], "little") + 1)
    return packed[end - 8 : end][::-1].hex()


def sums(*paths):
    return [file["sum"] for file in json.loads(run(RFS, "sum", "--json", *paths).stdout)["files"]]


def test_it_depends_on_the_bytes_alone(folder, other_folder, tmp_path):
    generator = random.Random(1)
    for number in range(12):
        span = generator.choice([3 * KIB, 20 * KIB, 600 * KIB])
        with opened(folder / "file") as fd, opened(tmp_path / "file") as twin:
            for _ in range(6):
                at, size = generator.randrange(span), generator.randrange(1, span // 2)
                data, kind = generator.randbytes(size), generator.randrange(5)
                for each in (fd, twin):
                    if kind == 0:
                        fallocate(each, PUNCH_HOLE | KEEP_SIZE, at, size)
                    elif kind == 1:
                        os.ftruncate(each, at)
                    else:
                        os.pwrite(each, data, at)
            content = (tmp_path / "file").read_bytes()
            assert sums(folder / "file", tmp_path / "file") == [crc64(content)] * 2
        length = generator.randrange(span // 8)
        prefix = os.getxattr(other_folder / "file", f"user.rfs.sum.{length}")
        assert prefix.decode() == crc64(content[:length])
        if number % 3 == 2:
            (folder / "file").unlink()
            (tmp_path / "file").unlink()


def test_the_check_value_is_right_and_only_files_have_a_fingerprint(folder):
    (folder / "a\nb").write_text("123456789")
    (folder / "empty").touch()
    os.mkfifo(folder / "pipe")
    done = run(RFS, "sum", "a\nb", "pipe", ".", "missing", "empty", cwd=folder, check=False)
    assert done.stdout == "995dc9bbdf1939fa  a\\x0ab\n0000000000000000  empty\n"
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 3)
    for name in ("sum.", "sum.-1", "sum.1x", f"sum.{2**63}"):
        with refused(errno.EINVAL):
            os.getxattr(folder / "empty", f"user.rfs.{name}")
    with refused(errno.EISDIR):
        os.getxattr(folder, "user.rfs.sum")


def test_a_huge_sparse_file_of_many_extents_has_the_sum_of_its_local_twin(folder, tmp_path):
    for top in (folder, tmp_path):
        with opened(top / "file") as fd:
            os.write(fd, b"inline")
            os.fsync(fd)
            for number in range(1, 1500):
                os.pwrite(fd, b"%d" % number, number * GIB + number)
            os.ftruncate(fd, 2000 * GIB)
    assert sums(folder / "file") == sums(tmp_path / "file")
    os.truncate(folder / "file", 2**63 - 1)
    assert sums(folder / "file") != sums(tmp_path / "file")


def test_stores_through_a_mapping_count(folder):
    (folder / "file").write_bytes(bytes(8 * KIB))
    with opened(folder / "file") as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:4] = b"text"
        assert sums(folder / "file") == [crc64(mapping[:])]


def test_a_local_file_cannot_claim_a_fingerprint(tmp_path):
    (tmp_path / "file").write_text("text")
    for name in ("sum", f"sum.{2**63 - 1}"):
        os.setxattr(tmp_path / "file", f"user.rfs.{name}", b"0" * 16)
    assert sums(tmp_path / "file") == [crc64(b"text")]


def test_a_user_needs_the_right_to_read(folder):
    (folder / "file").write_text("text")
    assert as_user(2001, os.getxattr, folder / "file", "user.rfs.sum").decode() == crc64(b"text")
    (folder / "file").chmod(0o622)
    with refused(errno.EACCES):
        as_user(2001, os.getxattr, folder / "file", "user.rfs.sum")


@pytest.mark.parametrize("by_mount", [False, True])
def test_librfs_gives_the_same_to_those_who_may_read(shared_cluster, folder, by_mount):
    put(folder, "file", MIB)
    (folder / "secret").touch(0o600)
    way = ("/no/conf", shared_cluster.mounts[1]) if by_mount else (shared_cluster.conf,)
    with Library(*way) as library:
        assert library("become", 2001) == 0
        assert library("sum", f"{folder.name}/file") == 0
        assert library.more == crc64(content("file", MIB))
        assert library("sum", f"{folder.name}/secret") == -errno.EACCES
        assert library("sum", folder.name) == -errno.EISDIR


def bytes_read(processes):
    counters = "".join(Path(f"/proc/{process.pid}/io").read_text() for process in processes)
    return sum(map(int, re.findall(r"rchar: (\d+)", counters)))


def test_the_data_is_not_read_and_bad_copies_give_no_wrong_answer(cluster):
    mount, size = cluster.mount(), 4 * MIB
    written = content("file", size)
    put(mount, "file", size, sync=True)
    whole = crc64(written)
    readers = [mount, *cluster.chunkservers]
    before = bytes_read(readers)
    assert sums(mount / "file") == [whole]
    assert bytes_read(readers) - before < size / 8

    # A range that ends within a write has to be read. First the copies rot in different blocks.
    def prefix():
        return os.getxattr(mount / "file", f"user.rfs.sum.{100 * KIB + 1}").decode()

    for number, daemon in enumerate(cluster.chunkservers):
        rot(daemon, "file", size, (2 - number) * 8 * KIB)
    assert prefix() == crc64(written[: 100 * KIB + 1])

    put(mount, "lost", MIB, sync=True)
    for daemon in cluster.chunkservers:
        rot(daemon, "lost", MIB, 8 * KIB)
    with refused(errno.EIO):
        os.getxattr(mount / "lost", f"user.rfs.sum.{9 * KIB}")
    assert sums(mount / "lost") == [crc64(content("lost", MIB))]

    cluster["chunk-1"].kill()
    cluster["chunk-2"].kill()
    assert sums(mount / "file") == [whole]
