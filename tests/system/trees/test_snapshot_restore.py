"""`rfs snapshot restore` is all or nothing."""

import os
import shutil
import subprocess

import pytest

from support.harness import MIB, RFS, Child, as_user, wait_until
from support.trees import furnish, picture, refusal, report, rfs, snapshot_names

ALICE, BOB = 5001, 5002


def fill(top, word, folders=8, files=25):
    """Each word leaves some names of its own, and other bytes under the rest."""
    for folder in range(folders):
        (top / f"{folder}").mkdir(exist_ok=True)
        for name in [*range(files), word]:
            (top / f"{folder}/{name}").unlink(missing_ok=True)
            (top / f"{folder}/{name}").write_text(word)


def diverge(top, **size):
    """Gives the pictures of the snapshot `good`, and of the tree as it is left."""
    fill(top, "old", **size)
    old = picture(top)
    rfs("snapshot", "create", top, "good")
    for path in top.glob("*/old"):
        path.unlink()
    fill(top, "new", **size)
    return old, picture(top)


@pytest.mark.parametrize(
    "size", [{}, pytest.param({"folders": 4, "files": 26_000}, marks=pytest.mark.long)], ids=str
)
def test_a_killed_restore_leaves_old_or_new(tree, other_folder, size):
    old, new = diverge(tree, **size)
    command = subprocess.Popen([RFS, "snapshot", "restore", tree, "good", "-q"])
    first = [other_folder / f"tree/{number}/old" for number in range(4)]
    wait_until(lambda: any(path.exists() for path in first), timeout=1500)
    command.kill()
    command.wait()
    assert picture(other_folder / "tree") == picture(tree) == old
    assert picture(tree / ".snapshots" / snapshot_names(tree)[1]) == new


def test_nobody_sees_a_tree_half_restored(tree, other_folder):
    diverge(tree)

    def watch():
        seen = []
        while seen.count("old") < 200:
            for path in [other_folder / f"tree/{n % 8}/{n % 25}" for n in range(200)]:
                seen.append(path.read_text())
        return seen

    watcher = Child(watch)
    rfs("snapshot", "restore", tree, "good")
    seen = watcher.result()
    assert seen == sorted(seen)


def test_a_restore_outlives_its_mount_and_every_server(cluster):
    mount = cluster.mount()
    rfs("tree", "create", mount / "tree")
    old, _ = diverge(mount / "tree")
    command = subprocess.Popen([RFS, "snapshot", "restore", mount / "tree", "good", "-q"])
    wait_until(lambda: any("restoring a snapshot" in server.log for server in cluster.metaservers))
    cluster.kill_all()
    mount.kill()
    command.wait()
    cluster.up()
    mount.mount()
    assert picture(mount / "tree") == old
    cluster.fsck()


def test_equal_files_stay_and_links_come_back(tree):
    furnish(tree)
    wanted, number = picture(tree), (tree / "sub/large").stat().st_ino
    rfs("snapshot", "create", tree, "good")
    (tree / "sub/large").rename(tree / "elsewhere")
    shutil.rmtree(tree / "empty")
    (tree / "empty").write_text("now a file")
    (tree / "inline").unlink()
    (tree / "inline/within").mkdir(parents=True)
    counts = report("snapshot", "restore", tree, "good")
    assert picture(tree) == wanted
    assert (tree / "sub/large").stat().st_ino == number
    assert (counts["copied"], counts["removed"], counts["failed"]) == (2, 2, 0)


def test_a_file_that_was_rewritten_in_place_comes_back(tree):
    fill(tree, "old", 1, 2)
    wanted = picture(tree)
    rfs("snapshot", "create", tree, "good")
    (tree / "0/1").write_text("new")
    rfs("snapshot", "restore", tree, "good")
    assert picture(tree) == wanted


def test_a_restore_that_cannot_be_finished_is_not_begun(tree):
    os.chown(tree, ALICE, ALICE)
    as_user(ALICE, (tree / "large").write_bytes, bytes(2 * MIB))
    as_user(ALICE, fill, tree, "old", 2, 2)
    rfs("snapshot", "create", tree, "good")
    (tree / "large").unlink()
    as_user(ALICE, fill, tree, "new", 2, 2)

    def refused(**user):
        before = picture(tree)
        said = refusal("snapshot", "restore", tree, "good", **user)
        assert picture(tree) == before and snapshot_names(tree) == ["good"]
        return said

    rfs("quota", "set", tree, "--bytes", "1MiB")
    assert "quota" in refused()
    rfs("quota", "set", tree, "--bytes", "none")
    (tree / "roots").mkdir()
    (tree / "roots/file").touch()
    assert "file: Permission denied" in refused(user=ALICE)
    rfs("tree", "create", tree / "roots")
    rfs("snapshot", "create", tree / "roots", "inner")
    assert "has snapshots" in refused()
    rfs("snapshot", "delete", tree / "roots", "inner")
    rfs("snapshot", "restore", tree, "good")
    assert sorted(os.listdir(tree)) == ["0", "1", "large"]


def test_a_user_gains_nothing_by_a_restore(tree):
    os.chown(tree, ALICE, ALICE)
    for name, mode in (("program", 0o6755), ("secret", 0o600)):
        (tree / name).write_text(name)
        os.chown(tree / name, BOB, BOB)
        (tree / name).chmod(mode)
    rfs("snapshot", "create", tree, "good")
    (tree / "program").unlink()
    rfs("snapshot", "restore", tree, "good", user=ALICE)
    made = (tree / "program").stat()
    assert (made.st_uid, made.st_gid, made.st_mode & 0o7777) == (ALICE, ALICE, 0o755)
    (tree / "secret").unlink()
    assert "secret: Permission denied" in refusal("snapshot", "restore", tree, "good", user=ALICE)
