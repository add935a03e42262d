"""`rfs cp` and `rfs rm`, into, out of and within a mount."""

import json
import os
import resource
import shutil
import signal
import socket
import stat
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.calls import ACCESS_ACL, DEFAULT_ACL, acl, mode_of, opened
from support.data import disk_use, noise
from support.harness import GIB, KIB, MIB, RFS, run, wait_until

USER = 2001
ODD_NAMES = [b"-rf", b"two\nlines", b"\xff\xfe", b"x" * 255, b" ", b"\x1b[2J", b"*"]


@pytest.fixture
def local():
    """A local directory, open to all users."""
    path = Path(tempfile.mkdtemp(prefix="rfs-local-"))
    path.chmod(0o777)
    yield path
    run("rm", "-rf", path)


@pytest.fixture
def rfs_as_user(local):
    """Runs `rfs` as an ordinary user, who may have no way to the build folder."""
    program = shutil.copy(RFS, local / "rfs")
    return lambda *words, **options: run(
        program, *words, user=USER, group=USER, extra_groups=[], cwd="/", **options
    )


def rfs(*words, **options):
    return json.loads(run(RFS, *words, "--json", **options).stdout)


def refusal(*words):
    done = run(RFS, *words, check=False)
    assert done.returncode == 1, done.stderr
    return done.stderr


def data_of(path):
    """The bytes that are not zeros, by page, so that a huge sparse file can be compared."""
    pages = {}
    with opened(path, os.O_RDONLY) as fd:
        at, size = 0, os.fstat(fd).st_size
        while at < size:
            try:
                at = os.lseek(fd, at, os.SEEK_DATA) // MIB * MIB
            except OSError:
                break
            if (page := os.pread(fd, MIB, at)).strip(b"\0"):
                pages[at] = hash(page)
            at += MIB
    return pages


def describe(top):
    """All that a copy must keep, by relative path."""
    found, names_of = {}, {}
    paths = [os.fsencode(top)]
    for path in paths:
        status = os.lstat(path)
        name = os.path.relpath(path, paths[0])
        xattrs = {
            key: os.getxattr(path, key, follow_symlinks=False)
            for key in os.listxattr(path, follow_symlinks=False)
        }
        facts = [oct(status.st_mode), status.st_uid, status.st_gid, status.st_mtime_ns, xattrs]
        if stat.S_ISDIR(status.st_mode):
            paths += [os.path.join(path, child) for child in sorted(os.listdir(path))]
        else:
            facts += [status.st_size, status.st_rdev, status.st_nlink]
            facts.append(names_of.setdefault(status.st_ino, name))
        if stat.S_ISREG(status.st_mode):
            facts.append(data_of(path))
        elif stat.S_ISLNK(status.st_mode):
            facts.append(os.readlink(path))
        found[name] = facts
    return found


def plant(top, outside):
    """A tree with some of everything."""
    (top / "a/b").mkdir(parents=True)
    (top / "empty").mkdir()
    for number, size in enumerate([0, 1, 4 * KIB, 4 * KIB + 1, 300 * KIB, 9 * MIB + 5]):
        (top / f"a/size-{size}").write_bytes(noise(size, number))
    for name in ODD_NAMES:
        (top / os.fsdecode(name)).write_bytes(name)
    with opened(top / "sparse") as fd:
        os.pwrite(fd, b"middle", 5 * GIB)
        os.ftruncate(fd, 10 * GIB)
    (top / "linked").write_text("three names")
    os.link(top / "linked", top / "a/linked")
    os.link(top / "linked", top / "a/b/linked")
    (top / "out").symlink_to(outside)
    (top / "dangling").symlink_to("nowhere")
    os.link(top / "dangling", top / "a/dangling", follow_symlinks=False)
    os.lchown(top / "out", 7, 8)
    os.mkfifo(top / "pipe", 0o640)
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(top / "socket"))
    (top / "program").write_text("#!/bin/true")
    os.chown(top / "program", USER, 2002)
    (top / "program").chmod(0o6755)
    os.setxattr(top / "program", "security.capability", b"\1\0\0\2\0\4" + bytes(14))
    os.setxattr(top / "linked", "user.note", noise(1000))
    os.setxattr(top / "linked", "trusted.empty", b"")
    os.setxattr(top / "linked", ACCESS_ACL, acl(6, 4, 0, (USER, 6), 6))
    os.setxattr(top / "a", DEFAULT_ACL, acl(7, 5, 0, (USER, 7), 7))
    os.utime(top / "a/size-1", ns=(123, -5_000_000_007))
    (top / "a/b").chmod(0o2555)
    return top


def test_a_tree_comes_through_whole_into_within_and_out_of_rfs(folder, other_folder, local):
    (local / "outside").mkdir()
    (local / "outside/precious").touch()
    wanted = describe(plant(local / "tree", local / "outside"))
    os.setxattr(folder, DEFAULT_ACL, acl(7, 7, 7, (5, 7), 7))  # which no copy may inherit
    assert rfs("cp", "-r", local / "tree", folder / "in")["copied"] == len(wanted)
    rfs("cp", "-r", folder / "in", folder / "within")
    rfs("cp", "-r", other_folder / "within", local / "back")
    for copy in (other_folder / "in", other_folder / "within", local / "back"):
        assert describe(copy) == wanted
        assert (copy / "sparse").stat().st_blocks < 4096

    assert rfs("rm", "-r", folder / "in", folder / "within")["removed"] == 2 * len(wanted)
    assert os.listdir(other_folder) == []
    assert os.listdir(local / "outside") == ["precious"]


def test_a_plain_tree_goes_in_bulk(folder, other_folder, local, rfs_as_user):
    def creates():
        counters = os.getxattr(folder, "rfs.counters").decode().split()
        return int(counters[counters.index("sent.create") + 1])

    for number in range(200):
        (local / f"tree/{number % 4}").mkdir(parents=True, exist_ok=True)
        (local / f"tree/{number % 4}/{number}").write_bytes(noise(number * 500, number))
    (local / "tree/link").symlink_to("0/0")
    os.setxattr(local / "tree/0/0", "user.note", b"note")
    os.setxattr(local / "tree/1", DEFAULT_ACL, acl(7, 5, 0, (USER, 7), 7))
    (local / "tree/2").chmod(0o555)
    wanted = describe(local / "tree")
    os.setxattr(folder, DEFAULT_ACL, acl(7, 7, 7, (5, 7), 7))  # which no copy may inherit
    before = creates()
    assert rfs("cp", "-r", local / "tree", folder / "in")["copied"] == len(wanted)
    rfs("cp", "-r", "in", "within", cwd=folder)
    assert creates() - before < 20
    assert describe(other_folder / "in") == describe(other_folder / "within") == wanted

    (local / "tree/3/3").chmod(0)
    said = rfs_as_user("cp", "-r", local / "tree", folder / "part", check=False).stderr
    assert said.count("Permission denied") == 1 and len(os.listdir(folder / "part/3")) == 49


@pytest.mark.parametrize("limit", [("--files", "30"), ("--bytes", "30MiB")])
def test_a_failed_try_in_bulk_takes_no_quota_from_the_copy(folder, local, rfs_as_user, limit):
    (local / "tree").mkdir()
    for number in range(20):  # each is too large to stay in the mount's memory
        (local / f"tree/{number}").write_bytes(noise(MIB + 1, number))
    (local / "tree/7").chmod(0)
    run(RFS, "tree", "create", folder)
    run(RFS, "quota", "set", folder, *limit)
    wait_until(lambda: os.statvfs(folder).f_files == 30 or shutil.disk_usage(folder)[0] <= 30 * MIB)
    said = rfs_as_user("cp", "-r", local / "tree", folder / "part", check=False).stderr
    assert "quota" not in said and len(os.listdir(folder / "part")) == 19


def test_the_destination_is_chosen_as_by_cp_but_a_repeat_makes_no_second_copy(folder, local):
    (local / "tree").mkdir()
    (local / "tree/file").write_text("text")
    (local / "link").symlink_to("tree/file")
    rfs("cp", "-r", local / "tree", folder / "new")
    again = rfs("cp", "-r", local / "tree", folder / "new")
    assert (again["copied"], again["unchanged"]) == (0, 2)
    rfs("cp", "-r", local / "tree", folder)
    rfs("cp", "-r", f"{local}/tree/.", folder)
    rfs("cp", local / "link", folder / "followed")
    rfs("cp", "-a", local / "link", local / "tree/file", folder / "tree")
    assert sorted(os.listdir(folder)) == ["file", "followed", "new", "tree"]
    assert os.listdir(folder / "new") == ["file"]
    assert (folder / "followed").read_text() == "text"
    assert (folder / "tree/link").is_symlink()

    assert "add -r" in refusal("cp", local / "tree", folder / "x")
    assert "No such file" in refusal("cp", "-r", local / "missing", folder / "x")
    assert "No such file" in refusal("cp", "-r", local / "tree", folder / "x/y")
    assert "not a directory" in refusal("cp", "-r", local / "tree", folder / "file")
    assert "same name" in refusal("cp", local / "tree/file", folder / "new/file", folder / "tree")
    assert sorted(os.listdir(folder)) == ["file", "followed", "new", "tree"]


def test_nothing_is_copied_into_itself_by_any_way(folder, other_folder):
    (folder / "tree/sub").mkdir(parents=True)
    (folder / "tree/file").write_text("text")
    (folder / "alias").symlink_to("tree/sub")
    before = describe(folder)
    for dest in (folder / "tree", folder / "tree/sub/x", folder / "alias", other_folder / "tree/x"):
        assert "into itself" in refusal("cp", "-r", folder / "tree", dest)
    assert "same file" in refusal("cp", "-r", folder / "tree", other_folder)
    assert "same file" in refusal("cp", folder / "tree/file", folder / "tree")
    assert "would remove it" in refusal("cp", "--mirror", folder / "tree/sub", other_folder)
    assert describe(folder) == before


def test_a_link_in_the_destination_is_not_written_through(folder, local):
    (local / "tree/sub").mkdir(parents=True)
    (local / "tree/sub/file").write_text("new")
    (local / "tree/file").write_text("new")
    (local / "outside").mkdir()
    (local / "outside/file").write_text("old")
    before = describe(local / "outside")
    (folder / "sub").symlink_to(local / "outside")
    (folder / "file").symlink_to(local / "outside/file")
    assert "sub: it is not a directory" in refusal("cp", "-rT", local / "tree", folder)
    rfs("cp", "-r", "--mirror", local / "tree", folder)
    assert describe(folder) == describe(local / "tree")
    assert describe(local / "outside") == before


def test_a_tree_may_be_deeper_than_any_path_and_than_the_open_files(folder, local):
    depth, name = 300, "d" * 40
    (local / "tree").mkdir()
    (local / "tree/file").write_text("top")

    def descend(top, make):
        at = os.open(top, os.O_RDONLY)
        for _ in range(depth):
            if make:
                os.mkdir(name, dir_fd=at)
                os.mkdir("beside", dir_fd=at)
            below = os.open(name, os.O_RDONLY, dir_fd=at)
            os.close(at)
            at = below
        if make:
            os.link(top / "file", "link", dst_dir_fd=at)
        ino = os.stat("link", dir_fd=at).st_ino
        os.close(at)
        return ino

    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))

    descend(local / "tree", make=True)
    rfs("cp", "-r", local / "tree", folder / "copy", preexec_fn=few_files)
    assert descend(folder / "copy", make=False) == (folder / "copy/file").stat().st_ino
    assert rfs("rm", "-r", folder / "copy", preexec_fn=few_files)["removed"] == 2 * depth + 3


def test_a_killed_copy_leaves_no_half_file_and_goes_on(folder, local):
    for number in range(400):
        (local / f"tree/{number % 8}").mkdir(parents=True, exist_ok=True)
        (local / f"tree/{number % 8}/{number}").write_bytes(noise(20 * KIB, number))
    for number in range(4):  # so that these go file by file, and the others in bulk
        os.mkfifo(local / f"tree/{number}/pipe")

    def kill_when(condition, *words):
        with subprocess.Popen([RFS, *words, "-j2"]) as command:
            wait_until(condition)
            command.kill()
        assert command.returncode == -signal.SIGKILL

    def whole():
        return list(folder.glob("copy/*/[0-9]*"))

    kill_when(whole, "cp", "-r", local / "tree", folder / "copy")
    done = whole()
    for file in done:
        assert (
            file.read_bytes() == (local / "tree" / file.relative_to(folder / "copy")).read_bytes()
        )
    assert rfs("cp", "-r", local / "tree", folder / "copy")["unchanged"] >= len(done)
    assert describe(folder / "copy") == describe(local / "tree")
    assert os.listdir(folder) == ["copy"]


@pytest.mark.parametrize("spoiled", [None, "original", "draft"])
def test_a_large_file_goes_on_where_it_stopped_only_if_that_is_right(folder, local, spoiled):
    def die_at_five_mebibytes():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (5 * MIB, 5 * MIB))

    (local / "large").write_bytes(noise(12 * MIB))
    died = run(RFS, "cp", local / "large", folder, check=False, preexec_fn=die_at_five_mebibytes)
    assert died.returncode == -signal.SIGXFSZ
    (draft,) = folder.iterdir()
    assert draft.name != "large"
    if spoiled:
        path = draft if spoiled == "draft" else local / "large"
        before = path.stat()
        with opened(path) as fd:
            os.pwrite(fd, b"other", MIB)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    totals = rfs("cp", local / "large", folder)
    assert totals["resumed_bytes"] == (0 if spoiled else 5 * MIB)
    assert totals["bytes"] + totals["resumed_bytes"] == 12 * MIB
    assert describe(folder / "large") == describe(local / "large")
    assert os.listdir(folder) == ["large"]


def test_a_mirror_is_exact_and_leaves_equal_files_in_place(folder, other_folder, local):
    original, mirror = plant(folder / "original", local), folder / "mirror"
    run(RFS, "copies", original / "a/size-307200", "2")
    rfs("cp", "-r", "--mirror", original, mirror)
    same = [".", "sparse", "pipe", "a", "a/size-4097", "a/size-0", "out"]
    inodes = [(mirror / name).lstat().st_ino for name in same]

    for name in ("a/size-1", "a/size-9437189"):
        before = (mirror / name).stat()
        with opened(mirror / name) as fd:
            os.pwrite(fd, b"!", before.st_size - 1)
        os.utime(mirror / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    (mirror / "extra/deep").mkdir(parents=True)
    os.link(mirror / "a/size-4097", mirror / "extra/deep/link")
    (mirror / "a/linked").unlink()
    run("cp", "-a", mirror / "linked", mirror / "a/linked")
    (mirror / "empty").rmdir()
    (mirror / "empty").symlink_to(local)
    (mirror / "program").unlink()
    (mirror / "program/sub").mkdir(parents=True)
    (mirror / "a/size-0").chmod(0o600)
    os.setxattr(mirror / "a/size-0", "user.extra", b"1")
    os.removexattr(mirror / "a", DEFAULT_ACL)
    run("cp", "-a", original / "a/size-4096", original / "twin")
    os.link(mirror / "a/size-4096", mirror / "twin")

    rfs("cp", "-r", "--mirror", original, mirror)
    assert describe(other_folder / "mirror") == describe(original)
    assert [(mirror / name).lstat().st_ino for name in same] == inodes
    assert os.getxattr(mirror / "a/size-307200", "user.rfs.copies") == b"2"
    assert rfs("cp", "-r", "--mirror", original, mirror)["copied"] == 0


def test_a_user_copies_and_removes_with_just_that_users_rights(folder, local, rfs_as_user):
    (local / "tree/fixed").mkdir(parents=True)
    for name, mode in (("fixed/file", 0o444), ("program", 0o6755), ("secret", 0o600)):
        (local / "tree" / name).write_text(name)
        (local / "tree" / name).chmod(mode)
    os.setxattr(local / "tree/fixed/file", "user.note", b"kept")
    (local / "tree/fixed").chmod(0o555)
    (folder / "theirs").mkdir()
    (folder / "theirs/file").touch(0o600)

    done = rfs_as_user("cp", "-r", local / "tree", folder / "mine", check=False)
    assert done.returncode == 1
    assert done.stderr == f"rfs: {local}/tree/secret: cannot read it: Permission denied\n"
    (local / "tree/secret").chmod(0o644)
    rfs_as_user("cp", "-r", local / "tree", folder / "mine")
    assert sorted(os.listdir(folder / "mine")) == ["fixed", "program", "secret"]
    assert (folder / "mine/program").stat().st_uid == USER
    assert [mode_of(folder / "mine" / name) for name in ("program", "fixed")] == [0o755, 0o555]
    assert os.getxattr(folder / "mine/fixed/file", "user.note") == b"kept"

    for words in (
        ("cp", "-r", local / "tree", folder / "theirs"),
        ("cp", folder / "theirs/file", local / "stolen"),
        ("rm", "-r", folder / "theirs"),
        ("rm", "-r", folder / "mine"),
    ):
        done = rfs_as_user(*words, check=False)
        assert done.returncode == 1
        assert "Permission denied" in done.stderr
    assert os.listdir(folder / "theirs") == ["file"]
    assert os.listdir(folder / "mine") == ["fixed"]
    (folder / "mine/fixed").chmod(0o755)
    rfs_as_user("rm", "-rf", folder / "mine")
    assert os.listdir(folder) == ["theirs"]


def test_rm_refuses_what_is_hardly_meant(shared_cluster, folder):
    (folder / "tree/mounted").mkdir(parents=True)
    (folder / "tree/file").touch()
    (folder / "link").symlink_to("tree")
    assert "add -r" in refusal("rm", folder / "tree")
    assert "never removed" in refusal("rm", "-r", f"{folder}/tree/.")
    assert "not a directory" in refusal("rm", "-r", f"{folder}/link/")
    assert "mount point" in refusal("rm", "-r", shared_cluster.mounts[0])
    assert "two\\x0alines: cannot remove it: No such" in refusal("rm", folder / "two\nlines")
    rfs("rm", "-f", folder / "missing")
    rfs("rm", "-r", folder / "link")
    assert (folder / "tree/file").exists()

    run("mount", "-t", "tmpfs", "none", folder / "tree/mounted")
    try:
        (folder / "tree/mounted/file").touch()
        assert "mount point" in refusal("rm", "-r", folder / "tree")
        assert os.listdir(folder / "tree") == ["mounted"]
        assert os.listdir(folder / "tree/mounted") == ["file"]
    finally:
        run("umount", folder / "tree/mounted")


def test_progress_is_shown_on_request(folder, local):
    (local / "file").write_bytes(noise(2 * MIB))
    done = run(RFS, "cp", "-r", "--progress", local, folder / "copy")
    assert "2 of 2 files found so far, 2.0 MiB" in done.stderr
    assert done.stdout.startswith("files: 2 copied; 2.0 MiB")
    done = run(RFS, "rm", "-rq", folder / "copy")
    assert done.stdout + done.stderr == ""


def test_a_copy_within_rfs_shares_the_data(shared_cluster, folder):
    (folder / "file").write_bytes(noise(16 * MIB))
    used = disk_use(shared_cluster["chunk-1"])
    rfs("cp", folder / "file", folder / "copy")
    assert disk_use(shared_cluster["chunk-1"]) - used < 2 * MIB
    assert describe(folder / "copy") == describe(folder / "file")


def test_a_mirror_of_a_snapshot_brings_the_tree_back(folder, other_folder, local):
    tree = folder / "tree"
    (tree / "nested").mkdir(parents=True)
    for path in (tree, tree / "nested"):
        os.setxattr(path, "user.rfs.tree", b"1")
    (tree / "nested/file").write_text("text")
    wanted = describe(plant(tree, local))
    run(RFS, "snapshot", "create", tree, "before")
    untouched = (tree / "sparse").stat().st_ino

    for name in ("a/size-1", "a/size-307200"):
        before = (tree / name).stat()
        with opened(tree / name) as fd:
            os.pwrite(fd, b"!", 0)
        os.utime(tree / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    rfs("rm", "-r", tree / "nested", tree / "a/b", tree / "a/size-9437189")
    (tree / "extra").touch()

    rfs("cp", "--mirror", tree / ".snapshots/before", tree)
    assert describe(other_folder / "tree") == wanted
    assert (tree / "sparse").stat().st_ino == untouched
    assert os.getxattr(tree / "nested", "user.rfs.tree") == b"1"
