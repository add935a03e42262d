"""RFS's own commands have the kernel's rights: each verb, as each caller, on each kind of mount."""

import contextlib
import errno
import itertools
import os
import re
import shutil
import stat
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.callers import (
    CAP_DAC_OVERRIDE,
    CAP_DAC_READ_SEARCH,
    CAP_FOWNER,
    CAP_NET_RAW,
    CAP_SYS_ADMIN,
    Caller,
    add_key,
    bound,
)
from support.calls import mode_of, opened, refused
from support.harness import RFS, Child, as_user, run, wait_until
from support.librfs import Library
from support.trees import refusal, report, rfs

OWNER, MEMBER, OTHER, GROUP, NOBODY = 2001, 2002, 2003, 2100, 65534
CALLERS = {
    "owner": Caller(OWNER, (GROUP,)),
    "group member": Caller(MEMBER, (GROUP,)),
    "other user": Caller(OTHER),
    "root": Caller(0),
    "user 0 without capabilities": Caller(0, capabilities=()),
    "CAP_FOWNER": Caller(OTHER, capabilities=(CAP_FOWNER,)),
    "CAP_FOWNER in the group": Caller(MEMBER, (GROUP,), capabilities=(CAP_FOWNER,)),
    "CAP_DAC_OVERRIDE": Caller(OTHER, capabilities=(CAP_DAC_OVERRIDE,)),
    "CAP_SYS_ADMIN": Caller(OTHER, capabilities=(CAP_SYS_ADMIN,)),
    "root of a namespace that lacks the owner": Caller(0, namespace=(0,)),
    "root of a namespace with the owner": Caller(0, namespace=(OTHER, OWNER, GROUP)),
}
numbers = itertools.count()


@pytest.fixture
def tree(site):
    """A tree of OWNER's that GROUP may write, with a directory, a file and a snapshot."""
    top = site.mounts[0] / f"tree-{next(numbers)}"
    (top / "job").mkdir(parents=True)
    (top / "file").write_text("text")
    for path, mode in ((top, 0o775), (top / "job", 0o755), (top / "file", 0o664)):
        os.chown(path, OWNER, GROUP)
        path.chmod(mode)
    rfs("tree", "create", top)
    return top


def mount_with_key(site, *limits):
    return site.mount(f"key={add_key(site, *limits)}")


@contextlib.contextmanager
def mounted(site, tree, kind):
    """Gives the tree's path on a mount of that kind."""
    if kind == "read-only bind":
        with bound(site.mounts[0], Path(tempfile.mkdtemp(dir=site.root)), read_only=True) as top:
            yield top / tree.name
        return
    limits = {
        "squash-root key": ["--squash-root"],
        "read-only key": ["--read-only"],
        "subtree key": ["--subtree", tree],
    }
    if kind in limits:
        mount = mount_with_key(site, *limits[kind])
    else:
        mount = site.mount("ro" if kind == "ro" else "rw")
    if kind == "remount,ro":
        run("mount", "-i", "-o", "remount,ro", mount)
    yield mount.path if kind == "subtree key" else mount / tree.name
    mount.unmount()


def outcome(*calls):
    """Gives "done", or the name of the first error."""
    try:
        for call in calls:
            call()
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


def try_every_verb(top, program, label):
    """Gives, for each verb, what RFS said and what the kernel says of the nearest plain call."""
    job, file = top / "job", top / "file"

    def command(*words):
        done = run(f"/proc/self/fd/{program}", *words, check=False, pass_fds=[program])
        for number in (errno.EROFS, errno.EPERM, errno.EACCES):
            if done.returncode and os.strerror(number) in done.stderr:
                return errno.errorcode[number]
        if "only root may" in done.stderr:
            return "EPERM"
        return done.stderr if done.returncode else "done"

    def set_xattr(path, name, value):
        return lambda: os.setxattr(path, name, value)

    def chmod(path):
        return lambda: path.chmod(mode_of(path))

    def append_by_xattr():
        os.setxattr(file, "user.rfs.append", os.getxattr(top / "source", "user.rfs.ticket"))

    own = outcome(chmod(top))
    administer = outcome(set_xattr(top, "trusted.plain", b""))
    remove = outcome(
        chmod(job), lambda: job.rename(top / "gone"), lambda: (top / "gone").rename(job)
    )
    write = outcome(lambda: open(file, "a").close())
    create = outcome((top / f"plain-{label}").touch)
    label_file = set_xattr(file, "user.plain", b"")
    configure = outcome(label_file, chmod(file))
    read = outcome(file.read_bytes)
    row = {
        "tree create": (command("tree", "create", top), own),
        "snapshot create": (command("snapshot", "create", top, label), own),
        "snapshot delete": (command("snapshot", "delete", top, label), own),
        "schedule": (command("snapshot", "schedule", top, "--every", "1d", "--keep", "0"), own),
        "quota set": (command("quota", "set", top, "--files", "none"), administer),
        "expire": (command("expire", job, "1h"), remove),
        "copies": (command("copies", file, "1"), configure),
        "append": (command("append", top / "source", file), write),
        "copy": (command("copy", top / "source", top / f"copy-{label}"), create),
        "du": (command("du", top), outcome(lambda: os.listdir(top))),
        "user.rfs.copies": (outcome(set_xattr(file, "user.rfs.copies", b"1")), configure),
        "user.rfs.append": (outcome(append_by_xattr), outcome(label_file)),
        "user.rfs.sum": (outcome(lambda: os.getxattr(file, "user.rfs.sum")), read),
        "user.rfs.tree": (
            outcome(set_xattr(top, "user.rfs.tree", b"1")),
            outcome(set_xattr(top, "user.plain", b""), chmod(top)),
        ),
    }
    if own != "done":  # one that is allowed takes long, and has tests of its own
        row["snapshot restore"] = (command("snapshot", "restore", top, "any", "--discard"), own)
    return row


OWNERS = {name for name in CALLERS if "FOWNER" in name or name.endswith("with the owner")}
OWNERS |= {"owner", "root"}


@pytest.mark.parametrize(
    ("kind", "owners"),
    [
        ("plain", OWNERS),
        ("ro", set()),
        ("read-only bind", set()),
        ("remount,ro", set()),
        ("squash-root key", OWNERS - {"root"}),
        ("read-only key", set()),
        ("subtree key", OWNERS),
    ],
)
def test_each_verb_has_the_rights_of_the_nearest_plain_call(site, tree, kind, owners):
    (tree / "source").write_text("more")
    table = {}
    with mounted(site, tree, kind) as top, open(RFS, "rb") as program:
        for number, (name, caller) in enumerate(CALLERS.items()):
            row = caller.call(try_every_verb, top, program.fileno(), str(number))
            table |= {(name, verb): pair for verb, pair in row.items()}
    assert {name for name in CALLERS if table[name, "snapshot create"][0] == "done"} == owners

    def agree(verb, said, kernel):
        if verb == "quota set" and kind.endswith("key") and kernel != "EROFS":
            return said in ("EPERM", "EACCES")  # no key with limits sets one
        return said == kernel

    wrong = [f"{key}: {pair}" for key, pair in table.items() if not agree(key[1], *pair)]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("way", ["key", "mount"])
def test_librfs_has_the_rights_of_the_nearest_plain_call(site, tree, way):
    (tree / "secret").write_text("text")
    os.chown(tree / "secret", OWNER, GROUP)
    (tree / "secret").chmod(0o600)
    top = f"/{tree.name}"
    callers = [Caller(0, capabilities=()), Caller(0, capabilities=(CAP_DAC_OVERRIDE,))]
    callers += [Caller(OTHER, capabilities=(one,)) for one in (CAP_FOWNER, CAP_DAC_READ_SEARCH)]
    for caller in callers:
        with Library(site.conf, *([site.mounts[0]] if way == "mount" else [])) as library:
            assert library("become", caller.uid, caller.uid) == 0
            assert library("capabilities", sum(1 << one for one in caller.capabilities)) == 0
            said = [
                library("fetch", f"{top}/secret", 100),
                library("mkdir", f"{top}/by-library", 0o755),
                library("schedule", top, 86400, 0),
                library("expire", f"{top}/job", 3600),
            ]
        kernel = [
            caller.call(outcome, (tree / "secret").read_bytes),
            caller.call(outcome, (tree / "by-kernel").mkdir),
            caller.call(outcome, lambda: tree.chmod(0o775)),
            caller.call(outcome, lambda: (tree / "job").chmod(0o755), (tree / "job").rmdir),
        ]
        assert [errno.errorcode.get(-result, "done") for result in said] == kernel, caller


def test_librfs_changes_nothing_through_a_read_only_bind_mount(site, tree):
    rfs("snapshot", "create", tree, "kept")
    with mounted(site, tree, "read-only bind") as top, Library(site.conf, top.parent) as library:
        assert library("forget", f"/{tree.name}", "kept") == -errno.EROFS
        assert library("expire", f"/{tree.name}/job", 1) == -errno.EROFS
        assert library("begin") == library("fetch", f"/{tree.name}/file", 9) == 0
        assert library("unlink", f"/{tree.name}/file") == -errno.EROFS
        assert library("commit") == 0


def test_a_transaction_does_not_commit_once_its_mount_is_read_only(site, tree):
    mount = site.mount()
    with Library(site.conf, mount.path) as library:
        assert library("begin") == library("mkdir", f"/{tree.name}/new", 0o755) == 0
        run("mount", "-i", "-o", "remount,ro", mount)
        assert library("commit") == -errno.EROFS
    assert not (tree / "new").exists()


def test_a_read_only_bind_mount_within_a_writable_one_is_not_gone_round(site, tree):
    kept = tree / "job/kept here"
    kept.mkdir()
    rfs("snapshot", "create", tree, "before")
    (kept / "file").write_text("old")
    transact = ("txn", "--mount", tree, "--", "sh", "-c")
    with bound(kept, kept, read_only=True):
        for script in ('rm "$0/file"', 'echo new >"$0/file"', 'chmod 0 "$0"', 'mkdir "$0/new"'):
            assert "Read-only file system" in refusal(*transact, script, kept)
        assert "unmount first" in refusal("expire", tree / "job", "1s")
        assert "unmount" in refusal("snapshot", "restore", tree, "before")
        rfs(*transact, 'cp "$0/file" "$0/../copy"', kept)
    assert os.listdir(kept) == ["file"] and (kept / "file").read_text() == "old"
    with bound(kept, kept):
        rfs(*transact, 'rm "$0/file"', kept)


def test_the_top_of_a_mount_cannot_expire(site, tree):
    tops = [site.mount(f"subdir=/{tree.name}/job").path]
    (site.root / "one-file").touch()
    with bound(tree / "job", tempfile.mkdtemp(dir=site.root)) as directory:
        with bound(tree / "file", site.root / "one-file") as file:
            for top in (*tops, directory, file):
                assert "cannot expire" in refusal("expire", top, "1h")
    assert [report("expire", tree / name)["expires"] for name in ("job", "file")] == [None, None]


def test_root_keeps_its_rights_on_a_mount_whose_daemon_cannot_see_it(site, tree):
    """The daemon has a pid namespace of its own, as in a container."""
    path = Path(tempfile.mkdtemp(dir=site.root))
    script = '"$@" && while mountpoint -q "$5"; do sleep 0.1; done'
    words = ["unshare", "--pid", "--fork", "sh", "-c", script, "sh"]
    daemon = Child(lambda: run(*words, RFS, "mount", "-c", site.conf, path).returncode)
    wait_until(path.is_mount)
    top = path / tree.name
    rfs("quota", "set", top, "--files", "100")
    rfs("expire", top / "job", "1h")
    with open(RFS, "rb") as program:
        row = Caller(0, capabilities=()).call(try_every_verb, top, program.fileno(), "powerless")
    assert row["quota set"] == row["expire"] == ("EPERM", "EPERM")
    run("umount", path)
    daemon.result()


def test_user_0_without_capabilities_keeps_no_setuid_bit_and_sees_no_trusted_name(site, tree):
    powerless, program = Caller(0, capabilities=()), tree / "program"
    program.write_text("text")
    os.setxattr(program, "trusted.name", b"")
    assert powerless.call(os.listxattr, program) == []

    def allocate():
        with opened(program, os.O_WRONLY) as fd:
            os.posix_fallocate(fd, 0, 100)

    def append():
        os.setxattr(program, "user.rfs.append", os.getxattr(tree / "file", "user.rfs.ticket"))

    for change in (allocate, append):
        program.chmod(0o4755)
        change()
        assert mode_of(program) == 0o4755
        powerless.call(change)
        assert mode_of(program) == 0o755


# ---- Squashed root ----


def test_squashed_root_gets_nowhere_by_the_names_that_the_kernel_keeps(site, tree):
    job = mount_with_key(site, "--squash-root") / tree.name / "job"

    def furnish_and_read():
        (job / "sub").mkdir(exist_ok=True)
        (job / "sub/file").write_text("hers")
        (job / "file").write_text("hers")
        return [(job / name).read_text() for name in ("file", "sub/file")], os.listdir(job)

    as_user(OWNER, furnish_and_read)
    assert (job / "file").read_text() == "hers"
    as_user(OWNER, job.chmod, 0o700)
    for name, call in itertools.product(("file", "sub/file"), (open, os.stat)):
        as_user(OWNER, furnish_and_read)
        with refused(errno.EACCES):
            call(job / name)


def test_squashed_root_reads_no_xattr_that_nobody_could_not(site, tree):
    (tree / "file").chmod(0o600)
    os.setxattr(tree / "file", "trusted.name", b"value")
    file = mount_with_key(site, "--squash-root") / tree.name / "file"
    assert os.listxattr(file) == []
    for name, error in (("trusted.name", errno.ENODATA), ("rfs.locate.0", errno.EACCES)):
        with refused(error):
            os.getxattr(file, name)


# ---- Snapshots and transactions ----


def furnish_with_privileges(top):
    for name in ("setuid", "setgid", "capable"):
        shutil.copy("/bin/cat", top / name)
    (top / "setuid").chmod(0o4755)
    (top / "setgid").chmod(0o2755)
    run("setcap", "cap_net_raw=ep", top / "capable")
    os.mknod(top / "device", stat.S_IFCHR, os.makedev(1, 3))
    (top / "device").chmod(0o666)


def gains(top):
    """Gives those of the files that confer something on this process."""

    def status(name, label, base=10):
        lines = run(top / name, "/proc/self/status").stdout.splitlines()
        return [int(w, base) for line in lines if line.startswith(label) for w in line.split()[1:]]

    found = {
        "setuid": 0 in status("setuid", "Uid:"),
        "setgid": 0 in status("setgid", "Gid:"),
        "capable": status("capable", "CapEff:", 16) == [1 << CAP_NET_RAW],
        "device": outcome((top / "device").read_bytes) == "done",
    }
    return {name for name, gained in found.items() if gained}


def privileges_shown(top):
    inodes = [os.stat(top / name) for name in ("setuid", "setgid", "device")]
    facts = [(inode.st_mode, inode.st_uid, inode.st_rdev) for inode in inodes]
    return facts, os.getxattr(top / "capable", "security.capability")


def test_what_was_removed_confers_nothing_from_a_snapshot_but_can_be_brought_back(site, tree):
    furnish_with_privileges(tree)
    everything, shown = {"setuid", "setgid", "capable", "device"}, privileges_shown(tree)
    assert as_user(OTHER, gains, tree) == everything
    rfs("snapshot", "create", tree, "old")
    for name in everything:
        (tree / name).unlink()
    old = tree / ".snapshots/old"
    for _ in range(2):
        assert as_user(OTHER, gains, old) == set()
        assert privileges_shown(old) == shown
    with refused(errno.EACCES):
        (old / "device").read_bytes()

    run("cp", "-a", old, tree / "copy")
    assert privileges_shown(tree / "copy") == shown
    rfs("snapshot", "restore", tree, "old", "--discard")
    assert privileges_shown(tree) == shown
    assert as_user(OTHER, gains, tree) == everything


def test_a_transaction_keeps_no_privilege_alive(site, tree):
    furnish_with_privileges(tree)
    (tree / "setuid").chmod(0o4777)
    shown = privileges_shown(tree)
    script = 'echo begun; read go; chmod u+s "$0/file"'
    words = [RFS, "txn", "--mount", tree, "--", "sh", "-c", script, tree]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as command:
        assert command.stdout.readline() == b"begun\n"
        child = Path(f"/proc/{command.pid}/task/{command.pid}/children").read_text().strip()
        name = re.search(r"/(\.rfs-txn-\w+)", Path(f"/proc/{child}/mountinfo").read_text())[1]
        with opened(site.mounts[0] / name / tree.name, os.O_RDONLY) as fd:

            def inside(function):
                os.fchdir(fd)
                return function(Path("/proc/self/cwd"))

            assert as_user(OTHER, inside, gains) == set()
            assert as_user(OTHER, inside, privileges_shown) == shown
            as_user(OTHER, inside, lambda top: (top / "setuid").write_text("changed"))
        command.communicate(b"\n")
    assert command.returncode == 0
    assert (mode_of(tree / "setuid"), mode_of(tree / "file")) == (0o777, 0o4664)
