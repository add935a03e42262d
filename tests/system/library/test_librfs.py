"""librfs on a real cluster, beside a mount, whose kernel says what each call should give."""

import contextlib
import ctypes
import errno
import os
import re
import signal
import stat
from pathlib import Path

import pytest

from support.harness import BUILD, MIB, RFS, SOURCE, as_user, libc, run
from support.librfs import Library, either_way, md5

OWNER, MEMBER, STRANGER, GROUP = 1001, 1002, 1003, 2000
GROUPS = {0: [], OWNER: [], MEMBER: [*range(3000, 3100), GROUP], STRANGER: []}
NOFOLLOW = WILL_STAT = NOREPLACE = 1
EXCHANGE = 2
AT_FDCWD = -100


def furnish(top):
    top.mkdir()
    os.chmod(top, 0o777)
    directories = {"own": 0o755, "team": 0o2770, "sticky": 0o1777, "shut": 0o700, "blind": 0o733}
    for name, mode in {**directories, "acl": 0o700, "gid": 0o2777}.items():
        (top / name / "sub").mkdir(parents=True)
        (top / name / "file").write_text("old")
        for path, its_mode in ((f"{name}/sub", 0o755), (f"{name}/file", 0o664), (name, mode)):
            os.chown(top / path, OWNER, GROUP)
            os.chmod(top / path, its_mode)
    run("setfacl", "-m", f"u:{STRANGER}:rwx,d:u:{MEMBER}:rw", top / "acl")
    for name in ("setid", "setid-too"):
        (top / name).write_text("old")
        os.chmod(top / name, 0o6777)
    links = {"link": "own/file", "dirlink": "sticky", "dangling": "sticky/target", "loop": "loop"}
    for name, target in links.items():
        (top / name).symlink_to(target)


def calls():
    new = os.O_WRONLY | os.O_CREAT
    odd = ["link", "link/", "dirlink", "dirlink/", "loop", "own/file/x", "none/x", "own/."]
    for path in [*odd, "own/..", "own/file/", "x" * 256, "dangling"]:
        yield from (("stat", path, 0), ("stat", path, NOFOLLOW), ("mkdir", path, 0o777))
        yield from (("rmdir", path), ("list", path, 0, 0), ("fetch", path, 100))
        for flags in (os.O_WRONLY | os.O_NOFOLLOW, new | os.O_EXCL, new):
            yield "open", path, flags, 0o666
    yield "open", "setid", os.O_WRONLY, 0
    yield "open", "setid-too", os.O_WRONLY | os.O_TRUNC, 0
    yield from (("unlink", path) for path in ("own/.", "own/file/", "dirlink/", "link"))
    yield from (("rename", "own/.", "x", 0), ("rename", "setid", "x/", 0))
    for at in ("own", "team", "sticky", "shut", "blind", "acl", "gid"):
        yield from (("stat", f"{at}/file", 0), ("fetch", f"{at}/file", 100), ("list", at, 0, 0))
        yield "open", f"{at}/file", os.O_RDWR | os.O_APPEND, 0
        yield "open", f"{at}/file", os.O_RDONLY | os.O_TRUNC, 0
        yield "open", f"{at}/new", new, 0o2777
        yield from (("mkdir", f"{at}/sub", 0o777), ("mkdir", f"{at}/made/", 0o7777))
        yield "rename", f"{at}/new", f"{at}/file", NOREPLACE
        yield "rename", f"{at}/new", f"{at}/file", EXCHANGE
        yield "rename", f"{at}/new", f"{at}/file", 0
        yield "rename", f"{at}/sub", f"sub-of-{at}", 0
        yield from (("rmdir", f"{at}/sub"), ("unlink", f"{at}/file"), ("unlink", f"{at}/made"))


def through_the_kernel(verb, path, *rest):
    try:
        if verb == "stat":
            os.stat(path, follow_symlinks=not rest[0])
        elif verb == "open":
            with open(os.open(path, *rest), "rb") as file:
                if rest[0] & os.O_ACCMODE:
                    os.pwrite(file.fileno(), b"new", 0)
        elif verb == "rename":
            if libc.renameat2(AT_FDCWD, path.encode(), AT_FDCWD, rest[0].encode(), rest[1]):
                return -ctypes.get_errno()
        elif verb == "fetch":
            open(path, "rb").close()
        elif verb == "list":
            os.listdir(path)
        else:
            getattr(os, verb)(path, *rest)
    except OSError as error:
        return -error.errno
    return 0


def through_the_library(rfs, top, verb, path, *rest):
    if verb == "rename":
        rest = (f"{top}/{rest[0]}", rest[1])
    result = rfs(verb, f"{top}/{path}", *rest)
    if verb == "open" and result == 0:
        assert rfs("pwrite", "new", 0) == (3 if rest[0] & os.O_ACCMODE else -errno.EBADF)
        assert rfs("close") == 0
    return result


def snapshot(top):
    found = {str(path.relative_to(top)): (path, path.lstat()) for path in top.rglob("*")}
    return {
        name: (oct(st.st_mode), st.st_uid, st.st_gid, stat.S_ISREG(st.st_mode) and p.read_text())
        for name, (p, st) in found.items()
    }


@pytest.mark.parametrize(
    ("rfs", "user"), [*(("key", user) for user in GROUPS), ("mount", MEMBER)], indirect=["rfs"]
)
def test_each_call_gives_what_the_kernel_gives_that_user(rfs, folder, user):
    def on_the_mount():
        os.chdir(folder / "kernel")
        return [(call, through_the_kernel(*call)) for call in calls()]

    furnish(folder / "kernel")
    furnish(folder / "library")
    expected = as_user(user, on_the_mount, groups=GROUPS[user])
    assert rfs("become", user, *GROUPS[user]) == 0
    top = f"/{folder.name}/library"
    got = [(call, through_the_library(rfs, top, *call)) for call in calls()]
    assert [(*a, b[1]) for a, b in zip(got, expected, strict=True) if a != b] == []
    assert snapshot(folder / "library") == snapshot(folder / "kernel")


def test_rights_that_a_mount_takes_away_are_gone_at_once(rfs, folder):
    assert rfs("become", STRANGER) == 0
    assert rfs("queue", "create", folder.name, 50, 0) == 0
    folder.chmod(0o755)
    assert rfs("create", f"{folder.name}/more", 0o666, "") == -errno.EACCES
    folder.chmod(0o700)
    assert rfs("fetch", f"{folder.name}/1", 100) == -errno.EACCES


@either_way
def test_a_large_file_is_the_same_on_a_mount(rfs, folder):
    path, text = f"{folder.name}/large", os.urandom(MIB + 7).hex()
    assert rfs("open", path, os.O_RDWR | os.O_CREAT, 0o666) == 0
    assert rfs("pwrite", text, 5) == len(text)
    assert rfs("fsync") == 0
    content = bytes(5) + text.encode()
    assert (folder / "large").read_bytes() == content
    assert (rfs("pread", 3 * MIB, 1), rfs.more) == (len(content) - 1, md5(content[1:]))
    assert rfs("pread", 1, len(content)) == 0
    assert rfs("pread", 1, -1) == rfs("pwrite", "x", -1) == -errno.EINVAL

    st = (folder / "large").stat()
    fields = (st.st_mode, st.st_nlink, st.st_uid, st.st_gid, st.st_size, st.st_ino, st.st_mtime_ns)
    assert (rfs("fstat"), rfs.more) == (0, " ".join(map(str, fields)))
    assert (rfs("fetch", path, len(content)), rfs.more) == (0, md5(content))
    assert rfs("fetch", path, len(content) - 1) == -errno.EFBIG

    (folder / "large").unlink()
    assert (rfs("pread", 9, 0), rfs.more) == (9, md5(content[:9]))
    assert rfs("close") == 0


@either_way
def test_a_queue_tells_which_of_its_calls_failed(rfs, folder):
    (folder / "17").mkdir()
    assert rfs("queue", "create", folder.name, 700, 0) == -errno.EEXIST
    assert rfs.more == f"17:{-errno.EEXIST}"
    assert (folder / "699").read_text() == f"{folder.name}/699"
    assert rfs("queue", "stat", folder.name, 701, 4096) == -errno.ENOENT
    assert rfs.more == f"700:{-errno.ENOENT}"

    for flags in (0, WILL_STAT):
        assert rfs("list", folder.name, flags, 0) == 0
        assert sorted(rfs.more.split()) == sorted(f"{i}{'/' * (i == 17)}" for i in range(700))
    assert (rfs("list", folder.name, 0, 3), len(rfs.more.split())) == (7, 3)

    assert rfs("queue", "unlink", folder.name, 700, 50) == -errno.EISDIR
    assert rfs("queue", "mkdir", f"{folder.name}/17", 3, 1) == 0
    assert sorted(path.name for path in folder.rglob("*")) == ["0", "1", "17", "2"]


def test_queued_creates_share_their_requests(shared_cluster, rfs, folder):
    def requests():
        servers = [server["requests"] for server in shared_cluster.status()["metaservers"]]
        methods = ("create", "lookup", "getattr", "getxattrs", "commit", "fill")
        return sum(served.get(m, {}).get("served", 0) for served in servers for m in methods)

    def cost(directory):
        assert rfs("mkdir", directory, 0o777) == 0
        before = requests()
        assert rfs("queue", "create", directory, 200, 100) == 0
        return requests() - before

    assert rfs("become", STRANGER) == 0
    # On a busy machine leases lapse now and then, and that costs more.
    assert any(0 < cost(f"{folder.name}/{attempt}") < 50 for attempt in range(50))


@either_way
def test_threads_share_a_connection_and_a_file(rfs, folder):
    assert rfs("open", f"{folder.name}/log", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666) == 0
    assert rfs("threads", folder.name) == rfs("close") == 0
    records = re.findall(".{100}", (folder / "log").read_text())
    assert sorted(records) == [letter * 100 for letter in "abcdefgh" for _ in range(40)]
    assert len(os.listdir(folder)) == 1 + len(records)


@either_way
def test_wrong_arguments_are_refused(rfs):
    assert rfs("stat", "", 0) == rfs("mkdir", "", 0) == -errno.ENOENT
    assert rfs("stat", "a/" * 3000, 0) == rfs("unlink", "a/" * 3000) == -errno.ENAMETOOLONG
    assert rfs("rmdir", "/") == rfs("rename", "/", "/x", 0) == -errno.EBUSY
    assert rfs("open", "/", os.O_RDONLY, 0) == -errno.EISDIR
    assert rfs("open", "/x", os.O_DIRECT, 0) == rfs("open", "/x", os.O_ACCMODE, 0) == -errno.EINVAL
    assert rfs("stat", "/", 2) == rfs("list", "/", 2, 0) == -errno.EINVAL
    assert rfs("rename", "a", "b", 3) == rfs("queue", "stat", "/", 1, 4097) == -errno.EINVAL


def test_a_forked_child_is_refused_rather_than_left_waiting(rfs):
    assert rfs("fork") == -errno.ENOTCONN


@either_way
def test_no_path_leads_out_of_the_filesystem(rfs, folder):
    (folder / "absolute").symlink_to(f"/{folder.name}/file")
    (folder / "up").symlink_to("../../../../..")
    os.mkfifo(folder / "pipe")
    assert rfs("create", f"../../{folder.name}/up/{folder.name}/file", 0o666, "within") == 0
    assert (rfs("fetch", f"{folder.name}/absolute", 6), rfs.more) == (0, md5(b"within"))
    assert rfs("open", f"{folder.name}/pipe", os.O_RDONLY, 0) == -errno.ENXIO


def test_connecting_says_why_it_failed(shared_cluster, tmp_path):
    def refusal(*arguments):
        with Library(*arguments) as library:
            pass
        assert library.log == ""
        return errno.errorcode[-library.connected], library.more

    code, why = refusal(tmp_path / "none.conf")
    assert code == "ENOKEY" and "none.conf" in why
    for setting in ("leese=1s", "umask=8", "log=loud", "lease", ""):
        code, why = refusal(shared_cluster.conf, setting)
        assert code == "EINVAL" and setting.partition("=")[0] in why

    assert refusal(shared_cluster.conf, tmp_path)[0] == "EINVAL"  # no mount point

    run(RFS, "keygen", tmp_path / "keys")
    (tmp_path / "rfs.conf").write_text(shared_cluster.conf.read_text())
    assert refusal(tmp_path / "rfs.conf")[0] == "EACCES"


def test_calls_wait_through_a_failover_and_time_out_without_a_cluster(cluster):
    with Library(cluster.conf, "umask=077") as rfs:
        rfs.send("queue", "mkdir", "/", 300, 16)
        cluster["meta-2"].kill()
        assert rfs.answer() == 0
        assert (rfs("stat", "/299", 0), rfs.more.split()[0]) == (0, str(stat.S_IFDIR | 0o700))
    cluster.kill_all()
    with Library(cluster.conf, "call_timeout=300ms") as rfs:
        assert rfs.connected == -errno.ETIMEDOUT


def test_the_programs_signals_are_left_alone(rfs):
    def signals(status, field):
        mask = re.search(rf"{field}:\t(\w+)", status)[1]
        watched = (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE, signal.SIGXFSZ)
        return [int(mask, 16) >> (number - 1) & 1 for number in watched]

    # A shell's background job ignores SIGINT, and hands that down. subprocess resets the last two.
    inherited = [*signals(Path("/proc/self/status").read_text(), "SigIgn")[:2], 0, 0]
    for task in Path(f"/proc/{rfs.process.pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # helpers come and go
            status = (task / "status").read_text()
            if "Threads:\t0" not in status:
                assert not any(signals(status, "SigCgt"))
                assert signals(status, "SigIgn") == inherited
                assert signals(status, "SigBlk") == [task.name != str(rfs.process.pid)] * 4


def test_the_example_builds_and_runs_against_the_installed_library(shared_cluster, tmp_path):
    run(
        "meson",
        "install",
        "-C",
        BUILD,
        "--no-rebuild",
        "--tags=librfs,devel",
        "--destdir",
        tmp_path,
    )
    library = next(tmp_path.rglob("librfs.so"))
    exported = run("nm", "-D", "--defined-only", "-j", library).stdout.split()
    declared = re.findall(
        r"^\w[\w *]*\b(rfs_\w+)\(", next(tmp_path.rglob("rfs.h")).read_text(), re.M
    )
    assert {name.partition("@")[0] for name in exported} - {"RFS_1"} == {*declared} - {
        "rfs_visitor",
        "rfs_snapshot_visitor",
    }

    env = {**os.environ, "RFS_CONF": str(shared_cluster.conf)}
    env |= {"PKG_CONFIG_PATH": str(library.parent / "pkgconfig")}
    env |= {"PKG_CONFIG_SYSROOT_DIR": str(tmp_path), "LD_LIBRARY_PATH": str(library.parent)}
    flags = run("pkg-config", "--cflags", "--libs", "librfs", env=env).stdout.split()
    flags += ["-fsanitize=address,undefined"] * ("libasan" in run("ldd", library).stdout)
    source = SOURCE / "examples" / "notes.c"
    run("cc", "-std=c99", "-Wall", "-pedantic", "-Werror", source, *flags, "-o", tmp_path / "notes")
    assert run(tmp_path / "notes", env=env).stdout == "1000 notes. This is note 42.\n"
    assert (shared_cluster.mounts[0] / "notes" / "999").read_text() == "This is note 999."
