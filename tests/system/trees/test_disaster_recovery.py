"""A backup works in the disaster that it is for."""

import json
import os
import shutil

import pytest

from support.data import await_use
from support.harness import MIB, RFS, run, wait_until
from support.trees import QUICK_REMOVAL, furnish, picture, rfs, snapshot_names

QUICK = {**QUICK_REMOVAL, "partitions": 16}


def on_disks(make_cluster, chunk=3, **settings):
    """As `rfs init --disks` lays it out: the file data lies apart from the data folders."""
    cluster = make_cluster(start=False, chunk=chunk, settings={**QUICK, **settings})
    changes = []
    for number in range(1, chunk + 1):
        disks = ",".join(f"{cluster.root}/chunk-{number}-{disk}" for disk in "ab")
        changes += ["--set", f"chunk-{number}.disks={disks}"]
    cluster.up(*changes)
    return cluster


def lose_data_folders(cluster, mount):
    mount.unmount()
    cluster.kill_all()
    for daemon in cluster.daemons:
        shutil.rmtree(daemon.data)
    assert "rfs restore" in cluster.up(check=False).stderr


def restore(cluster, mount, saved):
    lose_data_folders(cluster, mount)
    said = cluster.rfs("restore", saved).stdout
    cluster.up()
    mount.mount()
    return said


def test_the_disks_and_a_backup_are_enough_again_and_again(make_cluster):
    cluster = on_disks(make_cluster)
    mount, saved = cluster.mount(), cluster.root / "backup"
    furnish(mount.path)
    wanted = picture(mount)
    cluster.rfs("backup", saved)
    for _ in range(2):
        shutil.rmtree(mount / "sub")
        restore(cluster, mount, saved)
        assert picture(mount) == wanted
    restored = max(path.lstat().st_ino for path in mount.path.rglob("*"))
    for number in range(3):  # one may lie in its parent's partition, and have a number of that
        (mount / f"new-{number}").mkdir()
    assert max(path.stat().st_ino for path in mount.path.glob("new-*")) > restored + (1 << 16)
    cluster.await_whole()
    cluster.fsck()


def test_a_transaction_that_was_under_way_is_freed_after_a_restore(make_cluster):
    cluster = on_disks(make_cluster)
    mount, saved = cluster.mount(), cluster.root / "backup"
    script = "mkdir -p a/b; head -c 9000 /dev/urandom >a/b/file; flock a/b/file true; "
    cluster.rfs("txn", "--", "sh", "-ec", f"{script}{RFS} backup {saved}", cwd=mount.path)
    restore(cluster, mount, saved)
    assert os.listdir(mount) == []

    def counts():
        found = json.loads(cluster.rfs("fsck", "--json", check=False).stdout)
        return found["files"], found["directories"], found["orphans"]

    assert counts() == (1, 2, 1)
    cluster.rfs("restore", "--finish")
    wait_until(lambda: counts() == (0, 1, 0))
    cluster.fsck()


def test_each_step_of_a_restore_names_the_next(make_cluster):
    cluster = on_disks(make_cluster)
    mount, saved = cluster.mount(), cluster.root / "backup"
    (mount / "file").write_bytes(bytes(MIB))
    cluster.rfs("backup", saved)
    lose_data_folders(cluster, mount)

    def all_are_refused():
        problems = json.loads(cluster.rfs("status", "--json", check=False).stdout)["problems"]
        return ["`rfs restore` loads a backup" in problem for problem in problems] == [True] * 3

    wait_until(all_are_refused)
    assert cluster.rfs("fsck", check=False).returncode == 1

    mount.mount()
    (mount / "too-early").touch()
    for options in ([], ["--resume"]):
        assert "remove them" in cluster.rfs("restore", saved, *options, check=False).stderr
    (mount / "too-early").unlink()
    mount.unmount()
    cluster.rfs("restore", saved)
    assert "--finish" in cluster.rfs("restore", saved, check=False).stderr
    assert "nothing was changed" in cluster.rfs("restore", saved, "--resume").stdout


def test_status_tells_of_a_data_folder_that_was_copied(make_cluster):
    cluster = make_cluster(settings=QUICK)
    first, second = cluster["chunk-1"], cluster["chunk-2"]
    cluster.down()
    shutil.rmtree(second.data)
    shutil.copytree(first.data, second.data)
    cluster.up("--wait", 1, check=False)
    wait_until(lambda: "has the id of chunk-" in cluster.rfs("status", check=False).stdout)


def test_status_tells_of_metaservers_that_were_emptied(make_cluster):
    cluster = make_cluster(settings=QUICK)
    for daemon in (cluster["meta-1"], cluster["meta-2"]):
        daemon.stop()
        shutil.rmtree(daemon.data)
    cluster.up("--wait", 1, check=False)
    wait_until(lambda: cluster.rfs("status", "-v", check=False).stdout.count("was emptied") == 2)


def test_a_chunkserver_that_lost_its_data_folder_takes_its_disks_in(make_cluster):
    cluster = on_disks(make_cluster, chunk=1)
    mount, server, content = cluster.mount(), cluster["chunk-1"], os.urandom(MIB)
    (mount / "file").write_bytes(content)
    mount.unmount()
    for lost in (cluster.root.glob("chunk-1-?/owner"), [server.data / "identity"]):
        server.stop()  # The first start gives disks of the last release what they lack.
        for path in lost:
            path.unlink()
        cluster.up()
    server.stop()
    shutil.rmtree(server.data)
    cluster.up()
    mount.mount()
    assert (mount / "file").read_bytes() == content


def test_copies_that_moved_after_the_backup_are_found(make_cluster):
    cluster = on_disks(make_cluster, chunk=2, copies=1)
    mount, saved = cluster.mount(), cluster.root / "backup"
    cluster.rfs("node", "mode", "chunk-2", "read-only")
    furnish(mount.path)
    wanted = picture(mount)
    cluster.rfs("node", "mode", "chunk-2", "read-write")
    cluster.rfs("backup", saved)
    cluster.rfs("node", "drain", "chunk-1")
    restore(cluster, mount, saved)
    assert picture(mount) == wanted


def test_keys_and_settings_come_back_but_no_revoked_key(make_cluster):
    cluster = on_disks(make_cluster)
    mount, saved = cluster.mount(), cluster.root / "backup"
    (mount / "sites").mkdir()
    (mount / "sites/page").write_text("page")
    for name in ("web", "early", "late"):
        cluster.rfs("key", "add", name, "--subtree", "/sites", "-o", cluster.root / f"{name}.key")
    cluster.rfs("key", "revoke", "early")
    cluster.rfs("tune", "repair_rate", "7MiB/s")
    tuned = cluster.rfs("tune").stdout
    cluster.rfs("backup", saved)
    cluster.rfs("key", "revoke", "late")
    for _ in range(2):
        assert "1 named keys stay out" in restore(cluster, mount, saved)
        keys = json.loads(cluster.rfs("key", "list", "--json").stdout)["keys"]
        assert [key["name"] for key in keys] == ["web"]
    assert cluster.rfs("tune").stdout == tuned
    assert (cluster.mount(f"key={cluster.root}/web.key") / "page").read_text() == "page"


def test_snapshots_come_back_with_their_data(make_cluster):
    cluster = on_disks(make_cluster)
    mount, saved = cluster.mount(), cluster.root / "backup"
    tree, pictures = mount / "tree", {}
    rfs("tree", "create", tree)
    furnish(tree)
    (tree / "open").write_bytes(os.urandom(100_000))
    with open(tree / "open", "rb"):
        for name, doomed in (("first", "sub"), ("second", "open")):
            pictures[name] = picture(tree)
            rfs("snapshot", "create", tree, name)
            run("rm", "-r", tree / doomed)
            (tree / "inline").write_text(f"after the {name}")
        cluster.rfs("backup", saved, "--name", "monday")
    for name in pictures:
        rfs("snapshot", "delete", tree, name)
    wait_until(lambda: run("rm", "-r", tree, check=False).returncode == 0)
    cluster.fsck()

    restore(cluster, mount, saved)
    assert snapshot_names(tree) == ["first", "second"]
    (tree / "sparse").write_text("after the restore")
    assert {name: picture(tree / ".snapshots" / name) for name in pictures} == pictures
    cluster.fsck()
    cluster.rfs("backup", "release", "monday")
    rfs("snapshot", "restore", tree, "first")
    assert picture(tree) == pictures["first"]
    cluster.fsck()


def test_releasing_a_backup_frees_the_snapshots_that_were_deleted_under_it(make_cluster):
    cluster = make_cluster(settings=QUICK)
    mount = cluster.mount()
    (mount / "file").write_bytes(os.urandom(4 * MIB))
    rfs("snapshot", "create", mount, "older")
    (mount / "file").unlink()
    cluster.rfs("backup", cluster.root / "backup", "--name", "monday")
    rfs("snapshot", "delete", mount, "older")
    cluster.rfs("backup", "release", "monday")
    await_use(cluster.chunkservers, 0)
    cluster.fsck()


def test_nothing_is_deleted_after_a_restore_until_the_operator_says_so(make_cluster):
    cluster = on_disks(make_cluster, stray_grace="1s")
    mount, saved = cluster.mount(), cluster.root / "backup"
    rfs("tree", "create", mount / "tree")
    for name in ("cancelled", "due"):
        (mount / name).touch()
        rfs("expire", mount / name, "4s")
    rfs("snapshot", "schedule", mount / "tree", "--every", "1s", "--keep", "1")
    cluster.rfs("backup", saved)
    restore(cluster, mount, saved)
    wait_until(lambda: len(snapshot_names(mount / "tree")) > 6, what="the expiry to be long due")
    assert sorted(os.listdir(mount)) == ["cancelled", "due", "tree"]
    assert "rfs restore --finish" in cluster.rfs("status", check=False).stdout
    rfs("expire", mount / "cancelled", "never")
    cluster.rfs("restore", "--finish")
    wait_until(lambda: not (mount / "due").exists() and len(snapshot_names(mount / "tree")) <= 2)
    assert (mount / "cancelled").exists()
    assert "restore" not in cluster.rfs("status", check=False).stdout


@pytest.mark.parametrize("way", ["mount", "symlink", "bind mount", "data folder"])
def test_a_backup_to_the_cluster_itself_is_refused(shared_cluster, folder, way):
    place = shared_cluster.root / way.replace(" ", "-")
    if way == "symlink":
        place.symlink_to(folder)
    elif way == "bind mount":
        place.mkdir()
        run("mount", "--bind", folder, place)
    else:
        place = folder if way == "mount" else shared_cluster["meta-1"].data
    done = shared_cluster.rfs("backup", place / "backup", check=False)
    assert done.returncode == 1 and "on the cluster itself" in done.stderr
    assert not list(place.glob("backup*"))
    assert shared_cluster.rfs("backup", "list").stdout == ""
    if way == "bind mount":
        run("umount", place)
