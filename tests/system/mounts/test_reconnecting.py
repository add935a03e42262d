"""A mount that was away goes on, and loses only a lock that another has taken."""

import contextlib
import ctypes
import errno
import fcntl
import json
import mmap
import os
import random
import shutil
import signal
import subprocess
import threading

import pytest

from support.calls import error_of, unbuffered
from support.harness import Child, run, wait_until
from support.librfs import Library

LARGE = 100_000


@pytest.fixture(params=["2s", pytest.param("30s", marks=pytest.mark.long)])
def pair(make_cluster, request):
    """Two mounts of a cluster whose clients count as silent after that time."""
    cluster = make_cluster(settings={"client_timeout": request.param})
    return cluster.mount(), cluster.mount()


def locked(path):
    file = unbuffered(path)
    fcntl.flock(file, fcntl.LOCK_EX)
    return file


def is_free(path):
    return run("flock", "-n", path, "true", check=False).returncode == 0


def listed(cluster):
    return {client["id"] for client in json.loads(cluster.rfs("clients", "--json").stdout)}


def id_of(mount):
    return os.getxattr(mount, "rfs.counters").split()[1].decode()


@contextlib.contextmanager
def away(mount):
    """Freezes the mount's daemon until every metaserver has found it silent, and for the block."""
    client = id_of(mount)
    wait_until(lambda: client in listed(mount.cluster))
    mount.freeze()
    try:
        wait_until(lambda: client not in listed(mount.cluster), timeout=60)
        yield
    finally:
        mount.thaw()


class Script:
    """A shell that says when it is ready, and then waits to be let go on."""

    def __init__(self, folder, before, after):
        self._shell = subprocess.Popen(
            ["bash", "-c", f'set -e; cd "$0"; {before}; echo ready; read -r _; {after}', folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert self._shell.stdout.readline() == "ready\n"

    def go_on(self):
        self._shell.stdin.write("\n")
        self._shell.stdin.flush()

    def result(self):
        output = self._shell.communicate(timeout=60)[0]
        return self._shell.returncode, output


def hold_in_child(function, *arguments):
    """Runs a generator in a process of its own, up to its first yield; and gives a function that
    runs the rest. A frozen mount would hold up every fork of a process that has files open on it."""
    ready, go = os.pipe(), os.pipe()

    def steps():
        generator = function(*arguments)
        try:
            next(generator)
        finally:
            os.write(ready[1], b".")
        os.read(go[0], 1)
        return next(generator, None)

    child = Child(steps)
    os.read(ready[0], 1)

    def finish():
        os.write(go[1], b".")
        try:
            return child.result()
        finally:
            for fd in (*ready, *go):
                os.close(fd)

    return finish


def test_a_mount_that_nobody_disturbed_goes_on(pair):
    def job(mount):
        with (
            locked(mount / "lock"),
            unbuffered(mount / "data") as data,
            unbuffered(mount / "map") as file,
        ):
            file.truncate(LARGE)
            with mmap.mmap(file.fileno(), LARGE) as mapping:
                mapping[:6] = b"before"
                data.write(b"A" * LARGE)
                yield
                data.write(b"more")
                os.fsync(data.fileno())
                mapping[-5:] = b"after"
                mapping.flush()
                assert not is_free(second / "lock")

    first, second = pair
    finish = hold_in_child(job, first)
    with away(first):
        pass
    finish()
    assert (second / "data").read_bytes() == b"A" * LARGE + b"more"
    assert (second / "map").read_bytes() == b"before" + bytes(LARGE - 11) + b"after"


@pytest.mark.parametrize("cut", ["from one metaserver", "from all"])
def test_a_mount_that_was_cut_off_goes_on(network, make_cluster, cut):
    def job(mount):
        files = [locked(mount / name / "f") for name in names]
        for file in files:
            file.write(b"before, ")
        yield
        for file in files:
            file.write(b"after")
            os.fsync(file.fileno())
        assert not any(is_free(other / name / "f") for name in names)

    cluster = make_cluster(settings={**network.settings, "client_timeout": "2s"})
    network.spread(cluster)
    mount, other, clock = (
        cluster.mount(wrapper=network.add_client()),
        cluster.mount(),
        cluster.mount(),
    )
    names = [f"d{number}" for number in range(12)]
    for name in names:
        (mount / name).mkdir()
    finish = hold_in_child(job, mount)
    with (
        network.cut("client") if cut == "from all" else network.cut_client_from("meta-1"),
        away(clock),
    ):
        if cut == "from one metaserver":
            assert not any(is_free(other / name / "f") for name in names)
    finish()
    assert {(other / name / "f").read_text() for name in names} == {"before, after"}


@pytest.mark.long
def test_an_outage_longer_than_the_wait_for_a_first_answer_is_a_pause(cluster):
    def job(mount):
        with locked(mount / "f") as file:
            yield
            file.write(b"A" * LARGE)
            os.fsync(file.fileno())

    mount = cluster.mount()
    finish = hold_in_child(job, mount)
    cluster.kill_all()
    restart = threading.Timer(310, cluster.up)
    restart.start()
    finish()
    restart.join()
    assert (mount / "f").read_bytes() == b"A" * LARGE


def test_a_program_on_librfs_goes_on(make_cluster):
    cluster = make_cluster(settings={"client_timeout": "2s"})
    with Library(cluster.conf) as rfs:
        assert rfs("open", "f", os.O_RDWR | os.O_CREAT, 0o666) == 0
        wait_until(lambda: listed(cluster))
        assert rfs("pwrite", "before", 0) == 6
        rfs.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: not listed(cluster))
        rfs.process.send_signal(signal.SIGCONT)
        wait_until(lambda: listed(cluster))
        assert (rfs("pwrite", "after", 6), rfs("fsync"), rfs("close")) == (5, 0, 0)
    assert (cluster.mount() / "f").read_text() == "beforeafter"


@pytest.mark.parametrize("taken", [False, True])
def test_a_lock_that_a_power_cut_lost_is_kept_unless_another_had_it(make_cluster, taken):
    def job(mount):
        lock, data = unbuffered(mount / "lock"), unbuffered(mount / "data")
        for file in (lock, data):
            os.fsync(file.fileno())
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
        error = error_of(data.write, b"A") or error_of(os.fsync, data.fileno())
        yield error, is_free(second / "lock")

    cluster = make_cluster(start=False, settings={"sync_period": "10min"})
    disks = [cluster.add_disk(f"meta-{number}") for number in (1, 2, 3)]
    cluster.up()
    first, second = cluster.mount(), cluster.mount()
    finish = hold_in_child(job, first)
    first.freeze()
    cluster.kill_all()
    for disk in disks:
        disk.cut_power(0)
    cluster.env["RFS_BOOT_ID"] = str(random.getrandbits(63))
    cluster.up()
    if taken:
        with locked(second / "lock") as lock:
            (second / "data").write_text("B")
            fcntl.flock(lock, fcntl.LOCK_UN)
    first.thaw()
    assert finish() == ((errno.EIO, True) if taken else (0, False))
    assert (second / "data").read_text() == ("B" if taken else "A")


@pytest.mark.parametrize("size", [10, LARGE])
def test_a_lock_guards_other_files_after_it_is_lost(pair, size):
    def job(mount):
        lock, data = locked(mount / "lock"), unbuffered(mount / "far/data")
        data.write(b"A" * size)
        yield
        errors = [error_of(data.write, b"late") or error_of(os.fsync, data.fileno())]
        errors.append(error_of(data.write, b"later"))
        error_of(data.close)
        error_of(lock.close)
        (mount / "new").write_bytes(b"works")
        yield errors

    first, second = pair
    (first / "far").mkdir()
    finish = hold_in_child(job, first)
    first.freeze()
    with locked(second / "lock"), unbuffered(second / "far/data") as data:
        data.write(b"B" * size)
        os.fsync(data.fileno())
    first.thaw()
    assert finish() == [errno.EIO, errno.EIO]
    first.unmount()
    assert (second / "far/data").read_bytes() == b"B" * size


def test_stores_into_a_mapping_under_a_lost_lock_reach_no_file(pair):
    def job(mount):
        lock, data = locked(mount / "lock"), unbuffered(mount / "data")
        mapping = mmap.mmap(data.fileno(), LARGE)
        mapping[:] = b"A" * LARGE
        yield
        error = error_of(mapping.flush) or error_of(os.fsync, data.fileno())
        error_of(lock.close)
        mapping[:4] = b"late"
        yield error

    first, second = pair
    (first / "data").write_bytes(bytes(LARGE))
    finish = hold_in_child(job, first)
    first.freeze()
    with locked(second / "lock"), unbuffered(second / "data") as data:
        data.write(b"B" * LARGE)
        os.fsync(data.fileno())
    first.thaw()
    assert finish() == errno.EIO
    assert (first / "data").read_bytes() == b"B" * LARGE
    first.unmount()
    assert (second / "data").read_bytes() == b"B" * LARGE


@pytest.mark.parametrize("moment", ["while frozen", "once the mount knows"])
def test_a_rename_under_a_lost_lock_fails(pair, moment):
    first, second = pair
    script = Script(first, "exec 9>lock; flock 9; echo A >next", "mv next result")
    first.freeze()
    if moment == "while frozen":
        script.go_on()
    with locked(second / "lock"):
        (second / "result").write_text("B\n")
    first.thaw()
    if moment != "while frozen":
        wait_until(lambda: "lock" in first.log)
        script.go_on()
    status, output = script.result()
    assert status and "Input/output error" in output
    assert (second / "result").read_text() == "B\n"


def test_a_lost_lock_concerns_only_its_holder(pair):
    first, second = pair
    loser = Script(first, "exec 9>taken 8>data; flock 9", "echo A >&8")
    other = Script(
        first,
        "exec 9>kept 8>>log; flock 9; echo one >&8; sync log; exec 7<log",
        f"echo two >&8; cat <&7; mkdir made; ! flock -n {second / 'kept'} true",
    )
    with away(first):
        assert is_free(second / "taken")
    wait_until(lambda: "lock" in first.log)
    other.go_on()
    assert other.result() == (0, "one\ntwo\n")
    run("flock", first / "taken", "touch", first / "by-the-next-holder")
    loser.go_on()
    assert "Input/output error" in loser.result()[1]
    assert (second / "data").read_bytes() == b""


def lose_lock(first, second, name):
    with away(first):
        assert is_free(second / name)
    wait_until(lambda: "lost a lock" in first.log)


def mapped(path):
    """Like most programs in C, keeps no descriptor of the file."""
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    size, rights = ctypes.c_size_t(LARGE), mmap.PROT_READ | mmap.PROT_WRITE
    with unbuffered(path) as file:
        address = libc.mmap(None, size, rights, mmap.MAP_SHARED, file.fileno(), ctypes.c_long(0))
    return (ctypes.c_char * LARGE).from_address(address)


def test_the_same_inode_number_on_another_device_makes_no_holder(pair):
    first, second = pair
    loser = Script(first, "exec 9>taken; flock 9", "true")
    other = Script(first, f"exec 9<{second / 'taken'} 8>>log", "echo one >&8; mkdir made")
    lose_lock(first, second, "taken")
    other.go_on()
    assert other.result() == (0, "")
    assert (second / "log").read_text() == "one\n"
    loser.go_on()
    loser.result()


@pytest.mark.parametrize("holder", ["runs", "has ended"])
def test_the_mapping_of_a_bystander_outlives_a_lost_lock(pair, holder):
    def job(mount):
        mapping = mapped(mount / "data")
        mapping[:6] = b"before"
        yield
        mapping[-5:] = b"after"

    first, second = pair
    (first / "data").write_bytes(bytes(LARGE))
    loser = Script(first, "exec 9>taken; flock 9", "true")
    finish = hold_in_child(job, first)
    lose_lock(first, second, "taken")
    if holder == "has ended":
        loser.go_on()
        loser.result()
    finish()
    wanted = b"before" + bytes(LARGE - 11) + b"after"
    wait_until(lambda: (second / "data").read_bytes() == wanted)
    if holder == "runs":
        loser.go_on()
        loser.result()


def test_a_bystander_that_maps_the_holders_file_hears_of_its_lost_stores(pair):
    def holder(mount):
        with locked(mount / "taken"):
            mapped(mount / "data")[:6] = b"holder"
            yield

    def bystander(mount):
        with unbuffered(mount / "data") as data:
            mapping = mmap.mmap(data.fileno(), LARGE)
        yield
        mapping[-5:] = b"after"
        yield error_of(mapping.flush)

    first, second = pair
    (first / "data").write_bytes(bytes(LARGE))
    finish, finish_holder = hold_in_child(bystander, first), hold_in_child(holder, first)
    lose_lock(first, second, "taken")
    assert finish() == errno.EIO
    error_of(finish_holder)
    for _ in range(2):  # The kernel would tell only the first.
        assert "Input/output error" in run("sync", first / "data", check=False).stderr
    assert "stores into a mapping" in first.log
    assert (second / "data").read_bytes() == bytes(LARGE)


def test_a_mapping_that_the_holder_inherited_reaches_no_file(pair):
    def holder(mount, mapping):
        lock = locked(mount / "taken")
        yield
        mapping[:6] = b"holder"
        error_of(lock.close)

    def parent(mount):
        finish = hold_in_child(holder, mount, mapped(mount / "data"))
        yield
        finish()

    first, second = pair
    (first / "data").write_bytes(bytes(LARGE))
    finish = hold_in_child(parent, first)
    lose_lock(first, second, "taken")
    finish()
    first.unmount()
    assert (second / "data").read_bytes() == bytes(LARGE)


def test_writes_to_any_file_land_before_an_unlock(folder, other_folder):
    (folder / "data").write_bytes(b"0")
    with contextlib.ExitStack() as stack:
        locks = [stack.enter_context(unbuffered(at / "lock")) for at in (folder, other_folder)]
        files = [stack.enter_context(unbuffered(at / "data")) for at in (folder, other_folder)]
        for number in range(8):
            lock, data = locks[number % 2], files[number % 2].fileno()
            fcntl.flock(lock, fcntl.LOCK_EX)
            assert os.pread(data, 1, 0) == b"%d" % number
            os.pwrite(data, b"%d" % (number + 1), 0)
            fcntl.flock(lock, fcntl.LOCK_UN)


def test_locks_on_a_file_in_a_snapshot_exclude(shared_cluster, folder, other_folder):
    (folder / "f").write_text("then")
    shared_cluster.rfs("tree", "create", folder)
    for name in ("one", "two"):
        shared_cluster.rfs("snapshot", "create", folder, name)
    with open(folder / ".snapshots/one/f") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert not is_free(folder / ".snapshots/one/f")
        assert not is_free(other_folder / ".snapshots/one/f")
        assert is_free(other_folder / ".snapshots/two/f")
        assert is_free(other_folder / "f")
    wait_until(lambda: is_free(other_folder / ".snapshots/one/f"))


def test_a_metaserver_that_fetches_is_not_listed_as_a_client(cluster):
    mount = cluster.mount()
    (mount / "a/b").mkdir(parents=True)
    (mount / "a/b/f").write_text("x")
    with Library(cluster.conf) as rfs:
        assert rfs("fetch", "a/b/f", 10) == 0
    wait_until(lambda: listed(cluster) == {id_of(mount)}, timeout=10)


def test_a_lock_can_be_let_go_after_its_key_is_revoked(cluster):
    cluster.rfs("key", "add", "web")
    mount = cluster.mount("key=web")
    with locked(mount / "f") as file:
        cluster.rfs("key", "revoke", "web")
        fcntl.flock(file, fcntl.LOCK_UN)
    mount.kill()


def test_a_revoked_key_is_refused_at_once_while_a_metaserver_is_down(cluster):
    cluster.rfs("key", "add", "web")
    key = shutil.copy(cluster.folder / "keys/web.key", cluster.root)
    cluster.rfs("key", "revoke", "web")
    cluster["meta-3"].stop()
    place = cluster.root / "place"
    place.mkdir()
    done = cluster.rfs("mount", place, "-o", f"key={key}", check=False, timeout=20)
    assert done.returncode and "revoked" in done.stderr and "rfs key add" in done.stderr
