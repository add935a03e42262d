"""Two mounts of one tree: what the one changes the other sees, and what nobody changes is cached."""

import contextlib
import errno
import json
import os
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from support.counters import counters, requests_during
from support.data import orphans
from support.harness import KIB, MIB, Child, outlast, pace, run, wait_until

# AddressSanitizer would hold back up to 256 MiB of freed memory.
NO_QUARANTINE = {"ASAN_OPTIONS": "quarantine_size_mb=1"}


def assert_cached(path, action):
    """A starved machine may miss a renewal, and then asks; so some pass must be silent, not each."""
    action()
    passes = []
    for _ in range(5):
        outlast(1.2, "the lease, and what the kernel keeps")
        passes.append(requests_during(path, action))
        if not passes[-1]:
            return
    pytest.fail(f"every pass sent requests: {passes}")


def pattern(number, size):
    return (b"%08d" % number * (size // 8 + 1))[:size]


# ---- Fresh at once ----


def test_names_are_fresh(folder, other_folder):
    for round_number in range(20):
        here, there = folder / str(round_number), other_folder / str(round_number)
        here.mkdir()
        assert os.listdir(there) == []
        assert not (there / "a").exists()

        (here / "a").touch()
        assert (there / "a").exists()
        assert os.listdir(there) == ["a"]
        assert not (there / "b").exists()

        (here / "a").rename(here / "b")
        assert not (there / "a").exists()
        assert (there / "b").stat().st_nlink == 1

        os.link(here / "b", folder / "link")
        assert (there / "b").stat().st_nlink == 2
        (folder / "link").unlink()
        (here / "b").unlink()
        assert not (there / "b").exists()
        assert os.listdir(there) == []

        here.rmdir()
        assert not there.exists()


def test_a_moved_directory_is_fresh(folder, other_folder):
    (folder / "a/inner").mkdir(parents=True)
    (folder / "b").mkdir()
    assert (other_folder / "a/inner/..").samefile(other_folder / "a")
    (folder / "a/inner").rename(folder / "b/inner")
    assert not (other_folder / "a/inner").exists()
    assert (other_folder / "b/inner/..").samefile(other_folder / "b")
    assert (other_folder / "a").stat().st_nlink == 2


def test_modes_owners_and_xattrs_are_fresh(folder, other_folder):
    for number in range(20):
        here, there = folder / str(number), other_folder / str(number)
        here.touch()
        assert there.stat().st_uid == 0
        here.chmod(0o600 + number)
        assert there.stat().st_mode & 0o777 == 0o600 + number
        os.chown(here, 7, 8)
        assert (there.stat().st_uid, there.stat().st_gid) == (7, 8)

        assert os.listxattr(there) == []
        for value in (b"one", b"two"):
            os.setxattr(here, "user.x", value)
            assert os.getxattr(there, "user.x") == value
        os.removexattr(here, "user.x")
        with pytest.raises(OSError) as raised:
            os.getxattr(there, "user.x")
        assert raised.value.errno == errno.ENODATA


def test_sizes_and_times_are_fresh(folder, other_folder):
    for number, size in enumerate(
        [10, 3000, 5, 300 * KIB, 100 * KIB, 100 * KIB, 0, 2 * MIB, 7] * 2
    ):
        (folder / "f").write_bytes(pattern(number, size))
        seen, truth = (other_folder / "f").stat(), (folder / "f").stat()
        assert (seen.st_size, seen.st_mtime_ns) == (size, truth.st_mtime_ns)
        assert (other_folder / "f").read_bytes() == pattern(number, size)


@pytest.mark.parametrize("size", [100, 200 * KIB])
def test_new_bytes_are_seen_though_size_and_mtime_stay(folder, other_folder, size):
    (folder / "f").touch()
    for number in range(6):
        with open(folder / "f", "r+b") as file:
            file.write(pattern(number, size))
        os.utime(folder / "f", (1, 1))
        assert (other_folder / "f").read_bytes() == pattern(number, size)


@pytest.mark.parametrize("size", [100, 200 * KIB])
def test_an_open_handle_follows(folder, other_folder, size):
    with open(folder / "f", "wb", 0) as writer, open(other_folder / "f", "rb", 0) as reader:
        for number in range(8):
            expected = pattern(number, size)
            os.pwrite(writer.fileno(), expected, 0)
            os.fsync(writer.fileno())
            if number % 2:
                os.fstat(reader.fileno())
            else:
                outlast(1, "the lease")
            assert os.pread(reader.fileno(), size, 0) == expected


# ---- Cached ----


def test_repeated_calls_send_nothing(folder, other_folder):
    (folder / "dir").mkdir()
    (folder / "small").write_bytes(b"small")
    (folder / "large").write_bytes(pattern(1, 300 * KIB))
    (folder / "link").symlink_to("small")
    os.setxattr(folder / "small", "user.x", b"1")

    def look():
        assert sorted(os.listdir(other_folder)) == ["dir", "large", "link", "small"]
        assert (other_folder / "dir").is_dir()
        assert not (other_folder / "missing").exists()
        assert (other_folder / "link").read_bytes() == b"small"
        assert (other_folder / "large").read_bytes() == pattern(1, 300 * KIB)
        assert os.getxattr(other_folder / "small", "user.x") == b"1"
        assert os.listxattr(other_folder / "large") == []

    assert requests_during(other_folder, look), "the counters should show the first pass"
    assert_cached(other_folder, look)


def test_a_second_find_and_git_status_send_nothing(folder, other_folder):
    for number in range(200):
        path = folder / f"d{number % 7}" / f"e{number % 3}" / f"f{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(number))
    run("git", "init", "-q", folder)
    run("git", "-C", folder, "add", ".")

    assert_cached(other_folder, lambda: run("find", other_folder, "-ls"))
    status = ["git", "--no-optional-locks", "-C", other_folder, "status"]
    assert_cached(other_folder, lambda: run(*status))


def test_a_create_is_one_request(folder):
    def create():
        for number in range(1000):
            (folder / str(number)).touch(exist_ok=False)

    assert not (folder / "first").exists()
    sent = requests_during(folder, create)
    assert sent["create"] >= 1000
    assert sum(sent.values()) < 1500, sent


# ---- Appends and ranges ----


def test_appends_from_two_mounts_stay_whole_and_in_order(folder, other_folder):
    def append(path, writer):
        with open(path, "ab", buffering=0) as file:
            file.writelines(
                b"%d %d %s\n" % (writer, number, b"x" * (number % 40)) for number in range(500)
            )

    (folder / "log").touch()
    places = [folder, other_folder] * 2
    for child in [Child(append, place / "log", i) for i, place in enumerate(places)]:
        child.result()

    content = (folder / "log").read_bytes()
    assert (other_folder / "log").read_bytes() == content
    assert content.count(b"\n") == 500 * len(places)
    for writer in range(len(places)):
        lines = [line for line in content.splitlines() if line.startswith(b"%d " % writer)]
        assert lines == [b"%d %d %s" % (writer, n, b"x" * (n % 40)) for n in range(500)]


def test_tail_follows_and_shows_no_zeros(folder, other_folder, tmp_path):
    (folder / "log").touch()
    written = b""
    command = ["tail", "-c", "+1", "-s", "0.02", "-f", other_folder / "log"]
    with open(tmp_path / "seen", "wb") as seen, subprocess.Popen(command, stdout=seen) as tail:
        try:
            with open(folder / "log", "ab", buffering=0) as log:
                for number in range(60):
                    written += pattern(number, 700)
                    log.write(pattern(number, 700))
                    os.fsync(log.fileno())
                    pace(0.01)
                wait_until(lambda: (tmp_path / "seen").stat().st_size >= len(written))
        finally:
            tail.kill()
    assert (tmp_path / "seen").read_bytes() == written


@pytest.mark.parametrize("block", [10, 3000, 70 * KIB])
def test_writers_of_different_ranges_do_not_undo_each_other(folder, other_folder, block):
    def write(path, parity):
        for number in range(parity, 40, 2):
            with open(path, "r+b", buffering=0) as file:
                file.read(block)
                os.pwrite(file.fileno(), pattern(number, block), number * block)

    (folder / "f").touch()
    for child in [Child(write, folder / "f", 0), Child(write, other_folder / "f", 1)]:
        child.result()
    for place in (folder, other_folder):
        assert (place / "f").read_bytes() == b"".join(pattern(n, block) for n in range(40))


# ---- Atomic replace ----


@pytest.mark.parametrize("size", [800, 64 * KIB])
def test_a_file_replaced_by_rename_is_read_whole_and_never_older(folder, other_folder, size):
    def replace():
        for version in range(1, 151):
            (folder / "new").write_bytes(pattern(version, size))
            (folder / "new").rename(folder / "current")

    (folder / "current").write_bytes(pattern(0, size))
    writer = Child(replace)
    version = 0
    while version < 150:
        content = (other_folder / "current").read_bytes()
        assert int(content[:8]) >= version
        version = int(content[:8])
        assert content == pattern(version, size)
    writer.result()


def test_a_directory_that_two_mounts_change_at_once_stays_right(folder, other_folder):
    def hammer(place, worker):
        for number in range(60):
            (place / f"new-{worker}").write_text(str(number))
            (place / f"new-{worker}").rename(place / f"shared-{number % 3}")
            (place / f"dir-{worker}").mkdir()
            assert f"dir-{worker}" in os.listdir(place)
            assert (place / f"shared-{number % 3}").exists()
            (place / f"dir-{worker}").rmdir()

    for child in [Child(hammer, place, i) for i, place in enumerate([folder, other_folder] * 2)]:
        child.result()
    for place in (folder, other_folder):
        assert sorted(os.listdir(place)) == ["shared-0", "shared-1", "shared-2"]


def test_an_unlinked_file_lives_while_open_and_no_longer(make_cluster):
    cluster = make_cluster(settings={"client_timeout": "3s"})
    first, second = cluster.mount(), cluster.mount()

    for name in ("held", "unheld"):
        (first / name).write_bytes(pattern(1, MIB))
    with open(second / "held", "rb") as held:
        (first / "held").unlink()
        (first / "unheld").unlink()
        wait_until(lambda: orphans(cluster) == 1, 60)
        cluster["meta-1"].restart()
        outlast(6, "client_timeout, twice")
        assert os.fstat(held.fileno()).st_nlink == 0
        assert held.read() == pattern(1, MIB)
    wait_until(lambda: orphans(cluster) == 0, 60)


# ---- Bounded ----


def walk(path):
    """Stats all that it finds, and counts it. Things may vanish meanwhile."""
    seen = 0
    with contextlib.suppress(FileNotFoundError), os.scandir(path) as entries:
        for entry in entries:
            with contextlib.suppress(FileNotFoundError):
                seen += 1 + (walk(entry.path) if stat.S_ISDIR(entry.stat().st_mode) else 0)
    return seen


def fill(path, count):
    path.mkdir()
    for number in range(count):
        os.mknod(path / f"file-{number}")


def leases(cluster):
    return sum(client["leases"] for client in json.loads(cluster.rfs("clients", "--json").stdout))


@pytest.mark.parametrize(
    "files",
    [
        pytest.param(8000, marks=pytest.mark.time_limit(400)),
        pytest.param(2_000_000, marks=[pytest.mark.long, pytest.mark.time_limit(4 * 3600)]),
    ],
)
def test_memory_stays_steady_while_files_come_and_go(make_cluster, files):
    cluster = make_cluster(settings={"client_cache": "4MiB", "leases_max": 2000}, env=NO_QUARANTINE)
    maker, walker = cluster.mount(), cluster.mount()
    (maker / "tree").mkdir()

    def churn(first, last):
        for batch in range(first, last):
            fill(maker / f"tree/{batch}", 500)
            if batch:
                shutil.rmtree(maker / f"tree/{batch - 1}")

    def keep_walking():
        while True:
            walk(walker / "tree")

    walking = Child(keep_walking)
    batches = files // 500
    churn(0, batches // 2)
    halfway = [mount.memory() for mount in (maker, walker)]
    churn(batches // 2, batches)
    for mount, before in zip((maker, walker), halfway, strict=True):
        assert mount.memory() < before * 1.25 + 4 * MIB
        assert int(counters(mount)["cache_bytes"]) < 3 * MIB
    assert leases(cluster) <= 3 * 2000
    assert os.waitpid(walking.pid, os.WNOHANG) == (0, 0), "the walker should not have failed"


@pytest.mark.long
@pytest.mark.time_limit(4 * 3600)
def test_walking_five_million_files_stays_within_the_cache_size(cluster):
    maker, walker = cluster.mount(), cluster.mount()

    def make(worker):
        for number in range(worker, 5000, 4):
            fill(maker / str(number), 999)

    for child in [Child(make, worker) for worker in range(4)]:
        child.result()
    assert walk(walker) == 5_000_000
    assert max(maker.memory(), walker.memory()) < 256 * MIB
    assert leases(cluster) <= 3 * 524_288


@pytest.mark.parametrize(
    ("cache", "size"), [(16, 192), pytest.param(256, 2048, marks=pytest.mark.long)]
)
def test_streaming_a_file_larger_than_the_cache_takes_bounded_memory(make_cluster, cache, size):
    cluster = make_cluster(settings={"client_cache": f"{cache}MiB"}, env=NO_QUARANTINE)
    writer, reader = cluster.mount(), cluster.mount()
    idle = writer.memory()
    with open(writer / "large", "wb") as file:
        file.writelines(pattern(number, MIB) for number in range(size))
    with open(reader / "large", "rb") as file:
        for number in range(size):
            assert file.read(MIB) == pattern(number, MIB)
    for mount in (writer, reader):
        sanitized = "libasan" in Path(f"/proc/{mount.pid}/maps").read_text()
        # AddressSanitizer keeps up to 256 MiB of freed blocks, and a shadow of them.
        assert mount.memory() < idle + (cache + 32 + 400 * sanitized) * MIB
