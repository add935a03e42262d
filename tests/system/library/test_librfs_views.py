"""Slices, transactions, snapshots and backups in librfs, with a key and through a mount."""

import errno
import os

import pytest

from support.harness import Child, program, run, wait_until
from support.librfs import Library, either_way, md5
from support.trees import report
from support.trees import rfs as command

STRANGER = 1003

pytestmark = pytest.mark.usefixtures("shared_cluster")


@either_way
def test_a_full_quota_fails_the_write_but_not_a_yank(rfs, folder):
    command("tree", "create", folder / "t")
    command("quota", "set", folder / "t", "--bytes", "100005", "--files", "2")
    (folder / "t/file").write_bytes(bytes(100_000))
    assert rfs("open", f"/{folder.name}/t/file", os.O_RDWR, 0) == 0
    assert rfs("pwrite", "12345", 100_000) == 5
    assert rfs("pwrite", "6", 100_005) == -errno.EDQUOT
    assert rfs("yank", 0, 100_005) == 100_005
    assert rfs("paste", -1) == -errno.EDQUOT
    assert rfs("close") == 0


@either_way
def test_a_slice_outlives_its_file(rfs, folder):
    top, data = f"/{folder.name}", os.urandom(300_000)
    (folder / "source").write_bytes(data)
    assert rfs("open", f"{top}/source", os.O_WRONLY, 0) == 0
    assert rfs("yank", 0, 10) == -errno.EBADF
    assert rfs("close") == rfs("open", f"{top}/source", os.O_RDONLY, 0) == 0
    assert rfs("yank", 7, 1 << 40) == len(data) - 7
    assert rfs("paste", 0) == rfs("punch", 0, 1) == -errno.EBADF
    assert rfs("close") == 0
    (folder / "source").write_text("other")
    (folder / "source").unlink()
    assert rfs("open", f"{top}/target", os.O_RDWR | os.O_CREAT, 0o644) == 0
    assert rfs("pwrite", "12345", 0) == 5
    assert rfs("paste", 3) == rfs("paste", -1) == len(data) - 7
    assert rfs("punch", 1, 1) == 0
    wanted = b"1\x003" + 2 * data[7:]
    assert rfs("pread", 1 << 20, 0) == len(wanted)
    assert rfs.more == md5(wanted)
    assert rfs("close") == 0
    assert rfs("concat", f"{top}/both", f"{top}/target", f"{top}/target") == 2 * len(wanted)
    assert rfs("concat", f"{top}/none", f"{top}/target", f"{top}/absent") == -errno.ENOENT
    assert sorted(os.listdir(folder)) == ["both", "target"]
    assert (folder / "both").read_bytes() == 2 * wanted


@either_way
def test_a_transaction_commits_or_leaves_nothing(rfs, folder):
    top = f"/{folder.name}"
    (folder / "old").write_text("old")
    for ending, left in (("leave", ["old"]), ("commit", ["sub"])):
        assert rfs("begin") == rfs("mkdir", f"{top}/sub", 0o755) == 0
        assert rfs("begin") == -errno.EOPNOTSUPP
        assert rfs("create", f"{top}/sub/new", 0o644, "new") == 0
        assert rfs("rename", f"{top}/old", f"{top}/sub/moved", 0) == 0
        assert rfs("rename", f"{top}/sub", f"{top}/sub/below", 0) == -errno.EINVAL
        assert rfs("fetch", f"{top}/sub/moved", 100) == rfs("list", top, 0, -1) == 0
        assert rfs.more == "sub/"
        assert os.listdir(folder) == ["old"]
        assert rfs(ending) == 0
        assert os.listdir(folder) == left
    assert [(folder / "sub" / name).read_text() for name in ("moved", "new")] == ["old", "new"]


def test_what_the_program_could_not_notice_is_no_conflict(rfs, folder):
    path = f"/{folder.name}/file"

    def meanwhile(calls, flags, offset):
        (folder / "file").write_text("0123456789")
        assert rfs("begin") == rfs("open", path, flags, 0) == 0
        assert all(rfs(*call) >= 0 for call in [*calls, ["close"]])
        with open(folder / "file", "r+") as file:
            file.seek(offset)
            file.write("X")
        return rfs("commit"), (folder / "file").read_text()

    append, edit = [["pwrite", "a", 0], ["pwrite", "b", 0]], [["pread", 2, 0], ["pwrite", "a", 3]]
    assert meanwhile(append, os.O_WRONLY | os.O_APPEND, 10) == (0, "0123456789Xab")
    assert meanwhile(edit, os.O_RDWR, 8) == (0, "012a4567X9")
    assert meanwhile(edit, os.O_RDWR, 1) == (-errno.EAGAIN, "0X23456789")
    assert meanwhile([["fstat"], *append], os.O_RDWR | os.O_APPEND, 10)[0] == -errno.EAGAIN
    assert meanwhile([["pread", 20, 0]], os.O_RDONLY, 10)[0] == -errno.EAGAIN


@either_way
def test_trees_and_snapshots_heed_a_users_rights(rfs, folder):
    top = f"/{folder.name}"
    (folder / "file").write_text("then")
    (folder / "file").chmod(0o600)
    assert rfs("snapshot", top, "s") == -errno.ENOTBLK
    assert rfs("tree", top) == rfs("snapshot", top, "s") == rfs("snapshot", top, "t") == 0
    assert rfs("snapshot", top, "s") == -errno.EEXIST
    (folder / "file").write_text("and now")
    wait_until(lambda: rfs("totals", top) == 7)
    assert rfs("forget", top, "t") == rfs("schedule", top, 3600, 0) == rfs("snapshots", top) == 0
    assert rfs.more == "s"
    assert rfs("enter", top, "t") == -errno.ENOENT
    assert rfs("enter", top, "s") == rfs("fetch", "/../file", 100) == 0
    assert rfs.more == md5(b"then")
    assert rfs("unlink", "/file") == -errno.EROFS
    assert rfs("become", STRANGER) == 0
    assert rfs("fetch", "/file", 100) == -errno.EACCES
    assert rfs("leave") == 0
    assert rfs("forget", top, "s") == rfs("expire", top, 1) == -errno.EPERM
    assert rfs("begin") == 0
    assert rfs("open", f"{top}/file", os.O_RDONLY, 0) == -errno.EACCES
    assert rfs("leave") == rfs("become", 0) == rfs("forget", top, "s") == 0


def test_backups_need_the_admin_key(rfs, shared_cluster, tmp_path):
    assert rfs("backup", "name", tmp_path / "file") == -errno.EACCES
    with Library(shared_cluster.conf, "key=admin") as admin:
        assert (
            admin("mkdir", "/backed-up", 0o755) == admin("backup", "name", tmp_path / "file") == 0
        )
        assert admin("restore", tmp_path / "file") == -errno.ENOTEMPTY
        assert rfs("release", "name") == -errno.EPERM
        assert admin("release", "name") == 0


def test_the_examples_trim_transfer_and_undelete(shared_cluster, folder):
    mounts, top = shared_cluster.mounts, f"/{folder.name}"
    body = os.urandom(200_000)
    (folder / "table").write_bytes(b"one\ntwo\n" + body)
    run(program("example-trim"), mounts[1], f"{top}/table", f"{top}/bare", 2)
    assert (folder / "bare").read_bytes() == body

    for name in ("east", "west"):
        (folder / name).write_text("50")

    def transfer(mount):
        for _ in range(5):
            run(program("example-transfer"), mount, f"{top}/east", f"{top}/west")

    for child in [Child(transfer, mount) for mount in mounts[:2]]:
        child.result()
    assert [int((folder / name).read_text()) for name in ("east", "west")] == [40, 60]

    command("tree", "create", folder)
    command("snapshot", "create", folder)
    fingerprint = command("sum", folder / "bare").stdout.split()[0]
    (folder / "bare").unlink()
    command("snapshot", "create", folder)
    found = run(program("example-undelete"), mounts[1], top, "bare", f"{top}/found")
    assert found.stdout.strip() == fingerprint
    assert (folder / "found").read_bytes() == body
    assert report("expire", folder / "found")["expires"]
