"""Snapshots and backups."""

import errno
import os
import shutil

from support.calls import opened, refused
from support.data import await_use
from support.harness import MIB, Child, as_user, run, wait_until
from support.trees import QUICK_REMOVAL, furnish, picture, refusal, report, rfs, snapshot_names

ALICE, BOB = 5001, 5002


def test_rm_says_that_snapshots_keep_a_tree(tree):
    rfs("snapshot", "create", tree, "s")
    assert "rfs snapshot list" in refusal("rm", "-r", tree)


def test_a_tree_can_be_removed_as_soon_as_its_snapshots_are(tree):
    for _ in range(3):
        rfs("snapshot", "create", tree, "s")
        rfs("snapshot", "delete", tree, "s")
        tree.rmdir()
        rfs("tree", "create", tree)


def upset(top):
    """Changes what furnish() has made, in every way."""
    with opened(top / "sub/large") as fd:
        os.pwrite(fd, os.urandom(100_000), 1_000_001)
    (top / "inline").write_bytes(b"other bytes")
    os.setxattr(top / "inline", "user.colour", b"red")
    os.truncate(top / "sparse", 2)
    os.chmod(top / "nothing", 0o400)
    (top / "sub/deep").rename(top / "empty/moved")
    (top / "symlink").unlink()
    (top / "sub/new").mkdir()
    (top / "sub/new/file").write_text("new")


def test_each_snapshot_keeps_its_own_moment(tree, other_folder):
    furnish(tree)
    pictures = {}
    for name, change in (("first", upset), ("second", lambda top: shutil.rmtree(top / "sub"))):
        pictures[name] = picture(tree)
        rfs("snapshot", "create", tree, name)
        change(tree)
    shelf = other_folder / "tree/.snapshots"
    assert os.listdir(shelf) == snapshot_names(tree) == ["first", "second"]
    assert ".snapshots" not in os.listdir(tree)
    for name, wanted in pictures.items():
        assert picture(shelf / name) == wanted
    rfs("snapshot", "delete", tree, "second")
    assert not (shelf / "second").exists()
    (tree / "inline").unlink()
    assert picture(tree / ".snapshots/first") == pictures["first"]


def test_a_snapshot_cannot_be_changed_but_can_be_copied_from(tree):
    furnish(tree)
    large = (tree / "sub/large").read_bytes()
    rfs("snapshot", "create", tree, "s")
    old = tree / ".snapshots/s"
    for attempt in (
        lambda: (old / "inline").write_text("x"),
        lambda: (old / "new").touch(),
        lambda: (old / "inline").unlink(),
        lambda: (old / "inline").chmod(0),
        lambda: (old / "inline").rename(old / "other"),
        lambda: os.setxattr(old / "inline", "user.x", b""),
        lambda: (tree / ".snapshots/t").mkdir(),
    ):
        with refused(errno.EROFS):
            attempt()
    with refused(errno.EXDEV):
        os.link(old / "inline", tree / "link")
    sums = rfs("sum", tree / "sub/large").stdout.split()[0]
    (tree / "sub/large").write_text("ruined")
    assert rfs("sum", old / "sub/large").stdout.split()[0] == sums
    run("cp", old / "sub/large", tree / "sub/large")
    assert (tree / "sub/large").read_bytes() == large
    with opened(old / "sparse", os.O_RDONLY) as fd:
        assert os.lseek(fd, 100_000, os.SEEK_DATA) == 5_000_000


def test_restore_undoes_rm_rf(tree):
    furnish(tree)
    rfs("tree", "create", tree / "inner")
    (tree / "inner/file").write_text("inner")
    wanted = picture(tree)
    rfs("snapshot", "create", tree, "good")
    upset(tree)
    upset_picture = picture(tree)
    rfs("snapshot", "restore", tree, "good")
    assert picture(tree) == wanted
    assert picture(tree / ".snapshots" / snapshot_names(tree)[1]) == upset_picture
    assert run("rm", "-rf", tree, check=False).returncode != 0, "its snapshots keep the top"
    assert os.listdir(tree) == []
    rfs("snapshot", "restore", tree, "good", "--discard")
    assert picture(tree) == wanted
    assert len(snapshot_names(tree)) == 2
    assert os.getxattr(tree / "inner", "user.rfs.tree") == b"1"


def test_a_snapshot_is_of_one_moment_on_all_metaservers(tree, other_folder):
    """One mount counts in one directory after another, and moves a file round them."""
    places = [other_folder / f"tree/{number}" for number in range(8)]
    for place in places:
        place.mkdir()
        (place / "count").write_bytes(b"%9d" % 0)
    (places[0] / "token").touch()

    def count():
        number = 0
        while not (other_folder / "stop").exists():
            number += 1
            for index, place in enumerate(places):
                with opened(place / "count") as fd:
                    os.write(fd, b"%9d" % number)
                (place / "token").rename(places[(index + 1) % 8] / "token")

    counter = Child(count)
    for name in range(10):
        rfs("snapshot", "create", tree, name)
    (other_folder / "stop").touch()
    counter.result()
    for name in range(10):
        old = tree / f".snapshots/{name}"
        counts = [int((old / f"{number}/count").read_text()) for number in range(8)]
        assert counts == sorted(counts, reverse=True)
        assert counts[0] - counts[-1] <= 1
        assert len(list(old.glob("*/token"))) == 1
    assert counts[0] > 0


def test_a_schedule_keeps_the_newest_few(tree):
    rfs("snapshot", "create", tree, "by-hand")
    rfs("snapshot", "schedule", tree, "--every", "1s", "--keep", "2")
    first = wait_until(lambda: snapshot_names(tree)[1:])[0]
    wait_until(lambda: first not in snapshot_names(tree))
    assert report("snapshot", "list", tree)["schedules"] == [{"every_seconds": 1, "keep": 2}]
    wait_until(lambda: len(snapshot_names(tree)) == 3)
    rfs("snapshot", "schedule", tree, "--every", "1s", "--keep", "0")
    assert report("snapshot", "list", tree)["schedules"] == []
    assert snapshot_names(tree)[0] == "by-hand"


def test_only_the_owner_changes_snapshots_and_mistakes_are_named(tree, folder):
    os.chown(tree, ALICE, ALICE)
    (tree / "secret").write_text("secret")
    (tree / "secret").chmod(0o600)
    rfs("snapshot", "create", tree, "s", user=ALICE)
    (tree / "secret").chmod(0o644)
    with refused(errno.EACCES):
        as_user(BOB, (tree / ".snapshots/s/secret").read_text)
    assert report("snapshot", "list", tree, user=BOB)["snapshots"][0]["name"] == "s"
    assert "ask its owner" in refusal("snapshot", "create", tree, "t", user=BOB)
    assert "not permitted" in refusal("snapshot", "delete", tree, "s", user=BOB)
    assert "not permitted" in refusal("snapshot", "restore", tree, "s", user=BOB)
    assert "already" in refusal("snapshot", "create", tree, "s")
    assert "no slash" in refusal("snapshot", "create", tree, "a/b")
    assert "no snapshot" in refusal("snapshot", "restore", tree, "..")
    assert "no snapshot" in refusal("snapshot", "delete", tree, "absent")
    assert "rfs tree create" in refusal("snapshot", "create", folder)
    rfs("snapshot", "delete", tree, "s", user=ALICE)


def test_deleting_a_snapshot_frees_what_only_it_held(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount = cluster.mount()
    rfs("tree", "create", mount / "other")
    rfs("snapshot", "create", mount / "other", "unrelated")
    for name in ("a", "b"):
        (mount / name).write_bytes(os.urandom(8 * MIB))
        rfs("snapshot", "create", mount, f"with-{name}")
    wanted = picture(mount / ".snapshots/with-a")
    for name in ("a", "b"):
        (mount / name).unlink()
    rfs("snapshot", "create", mount, "empty")
    cluster.kill_all()
    cluster.up()
    cluster.fsck()
    rfs("snapshot", "delete", mount, "with-b")
    await_use(cluster.chunkservers, 8 * MIB)
    mount.remount()
    assert picture(mount / ".snapshots/with-a") == wanted
    rfs("snapshot", "delete", mount, "with-a")
    await_use(cluster.chunkservers, 0)
    cluster.fsck()


def test_a_backup_brings_every_file_back_after_the_loss_of_all_metaservers(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount, saved = cluster.mount(), cluster.root / "backup"
    rfs("tree", "create", mount / "tree")
    rfs("quota", "set", mount / "tree", "--bytes", "1GiB")
    furnish(mount / "tree")
    (mount / "busy").mkdir()
    run("cp", mount / "tree/sub/large", mount / "busy/shared")
    (mount / "tree/patched").write_bytes(os.urandom(4 * MIB))

    def load():
        for number in range(10**9):
            (mount / f"busy/{number % 50}").write_bytes(os.urandom(20_000))
            if (mount / "stop").exists():
                return

    loader = Child(load)
    wait_until((mount / "busy/20").exists)
    cluster.rfs("backup", saved, "--name", "monday")
    (mount / "stop").touch()
    loader.result()
    wanted = picture(mount / ".snapshots/monday")
    assert "rfs backup release" in refusal("snapshot", "delete", mount, "monday")
    for options in ([], ["--resume"]):
        assert "has files" in cluster.rfs("restore", saved, *options, check=False).stderr

    upset(mount / "tree")
    shutil.rmtree(mount / "busy")
    # Leaves a slice of later bytes mostly dead, and waits until compaction has rewritten it.
    with opened(mount / "tree/patched") as fd:
        for size in (4 * MIB, 3 * MIB):
            os.pwrite(fd, os.urandom(size), 0)
            os.fsync(fd)
    layout = cluster.rfs("locate", mount / "tree/patched", "--json").stdout
    wait_until(lambda: cluster.rfs("locate", mount / "tree/patched", "--json").stdout != layout, 60)

    mount.unmount()
    cluster.kill_all()
    for server in cluster.metaservers:
        shutil.rmtree(server.data)
    assert "rfs restore" in cluster.up(check=False).stderr
    damaged = cluster.root / "damaged"
    damaged.write_bytes(saved.read_bytes()[:-1])
    assert "cut short" in cluster.rfs("restore", damaged, check=False).stderr
    cluster.rfs("restore", saved)
    cluster.up()
    mount.mount()
    assert picture(mount) == wanted
    (mount / "busy/shared").unlink()
    cluster.rfs("restore", saved, "--resume")
    assert "shared" not in os.listdir(mount / "busy")
    (mount / "tree/new").write_bytes(os.urandom(MIB))
    wait_until(lambda: os.statvfs(mount / "tree").f_blocks * 4096 == 1 << 30)
    cluster.fsck()
    for name in os.listdir(mount):
        run("rm", "-r", mount / name)
    cluster.fsck()


def test_a_released_backup_pins_nothing(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount, saved = cluster.mount(), cluster.root / "backup"
    (mount / "file").write_bytes(os.urandom(4 * MIB))
    cluster.rfs("backup", saved)
    assert "exists" in cluster.rfs("backup", saved, check=False).stderr
    assert "is whole" in cluster.rfs("backup", "check", saved).stdout
    (mount / "file").unlink()
    cluster.rfs("backup", "release", saved)
    assert cluster.rfs("backup", "list").stdout == ""
    await_use(cluster.chunkservers, 0)


def test_a_read_only_mount_changes_no_tree(make_cluster):
    cluster = make_cluster()
    (cluster.mount() / "sub").mkdir()
    mount = cluster.mount("ro")
    assert "Read-only" in refusal("tree", "create", mount / "sub")
    assert "Read-only" in refusal("snapshot", "create", mount, "name")
    assert "Read-only" in refusal("expire", mount / "sub", "1s")
