"""`rfs txn`: unchanged programs in a private view of the mount."""

import fcntl
import os
import subprocess
import sys

from support.data import await_use
from support.harness import MIB, RFS, SOURCE, Child, run, wait_until
from support.trees import QUICK_REMOVAL, furnish, picture, rfs

ALICE, CONFLICT = 5001, 75

EVERYTHING = """
set -e
mkdir -p new/a/b; echo text >new/a/b/file; ln new/a/b/file new/link; ln -s a/b new/symlink
mv sub/deep new/a/; mv new/a empty/; mv inline renamed; echo more >>renamed
printf patch | dd of=sub/large bs=1 seek=1000001 conv=notrunc status=none
truncate -s 3 sparse; truncate -s 70000 sparse; fallocate -p -o 5 -l 4096 sub/large
chmod 600 nothing; setfattr -n user.new -v 1 nothing; setfacl -m u:77:rw renamed
cp sub/large copy; sed -i s/text/changed/ new/link; rm pipe symlink
mkdir gone; touch gone/file; rm -r gone
cat sub/large renamed sparse new/link | cksum >sum
find . -exec touch -h -d @1000 {} +
"""


def txn(folder, script, *options, **more):
    return rfs("txn", *options, "--", "sh", "-c", script, cwd=folder, **more)


class Paused:
    """Runs `before`, waits until finish() is called, and runs `after`."""

    def __init__(self, folder, before, after="true"):
        command = [RFS, "txn", "--", "sh", "-ec", f"{before}; echo paused; read go; {after}"]
        self.process = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        assert self.process.stdout.readline() == "paused\n"

    def finish(self):
        self.process.communicate("\n", timeout=60)
        return self.process.returncode


def test_a_script_does_the_same_within_a_transaction(folder, other_folder):
    furnish(folder / "plain")
    run("cp", "-a", folder / "plain", folder / "within")
    run("sh", "-c", EVERYTHING, cwd=folder / "plain")
    before = picture(other_folder / "within")
    assert txn(folder / "within", EVERYTHING + "exit 3", check=False).returncode == 3
    assert picture(other_folder / "within") == before
    txn(folder / "within", EVERYTHING)
    assert picture(other_folder / "within") == picture(other_folder / "plain")
    assert picture(folder / "within") == picture(folder / "plain")


def test_nobody_sees_it_before_the_commit(folder):
    (folder / "old").write_text("old")
    paused = Paused(folder, f"echo new >{folder}/new; echo changed >old", "grep -q changed old")
    assert os.listdir(folder) == ["old"]
    assert (folder / "old").read_text() == "old"
    (folder / "unrelated").touch()
    assert paused.finish() == 0
    assert [(folder / name).read_text() for name in ("old", "new")] == ["changed\n", "new\n"]


def test_a_change_of_what_it_saw_is_a_conflict(folder, other_folder):
    (folder / "sub").mkdir()
    for looks, changes in [
        ("cat file >/dev/null", "echo other >file"),
        ("test ! -e absent", "touch absent"),
        ("ls sub >/dev/null", "touch sub/phantom"),
        ("test -e sub/phantom", "chmod 700 sub"),
        ("rmdir empty", "touch empty/file"),
    ]:
        run("sh", "-c", "echo first >file; mkdir -p empty", cwd=folder)
        paused = Paused(folder, looks, "touch result")
        run("sh", "-c", changes, cwd=other_folder)
        assert paused.finish() == CONFLICT, looks
        assert not (folder / "result").exists()


def test_a_change_that_it_could_not_have_noticed_is_none(folder, other_folder):
    (folder / "sub").mkdir()
    paused = Paused(folder, "ls sub", "touch result")
    run("sh", "-c", "touch sub/passing; rm sub/passing", cwd=other_folder)
    assert paused.finish() == 0
    assert (other_folder / "result").exists()


def test_two_moves_cannot_make_a_cycle(folder, other_folder):
    for name in ("a/inside", "b/inside"):
        (folder / name).mkdir(parents=True)
    first, second = Paused(folder, "mv a b/inside/"), Paused(other_folder, "mv b a/inside/")
    assert [first.finish(), second.finish()] == [0, CONFLICT]


def test_transfers_from_two_mounts_keep_the_sum(folder, other_folder):
    for name in "abc":
        (folder / name).mkdir()
        (folder / name / "money").write_text("100")

    def transfer(top, route):
        for giver, taker in route * 4:
            script = f"x=$(cat {giver}/money); y=$(cat {taker}/money); "
            script += f"echo $((x - 1)) >{giver}/money; echo $((y + 1)) >{taker}/money"
            txn(top, script, "--retries", "100")

    workers = [Child(transfer, folder, ["ab", "ac"]), Child(transfer, other_folder, ["bc", "ac"])]
    for worker in workers:
        worker.result()
    assert [int((folder / name / "money").read_text()) for name in "abc"] == [88, 100, 112]


def test_real_programs_run_in_one(folder, other_folder):
    git = "git -c user.name=n -c user.email=n@example.com"
    txn(
        folder,
        f"set -e; git init -q; cp -r {SOURCE}/tests/system files; git add .; "
        f"{git} commit -qm first; sqlite3 db 'create table t(x); insert into t values (1)'",
    )
    txn(folder, "sqlite3 db 'insert into t values (2); vacuum'")
    run("git", "fsck", "--full", cwd=other_folder)
    assert run("sqlite3", other_folder / "db", "select sum(x) from t").stdout == "3\n"


def test_thousands_of_names_commit_at_once(folder, other_folder):
    make = "import os\nfor d in range(30):\n os.mkdir(str(d))\n for f in range(100): os.mknod(f'{d}/{f}')"
    rfs("txn", "--", sys.executable, "-c", make, cwd=folder)
    assert sum(len(files) for _, _, files in os.walk(other_folder)) == 3000
    txn(folder, "rm -r *")
    assert os.listdir(other_folder) == []


def test_an_ordinary_user_has_that_users_rights(folder):
    (folder / "roots").write_text("root's")
    txn(folder, "echo mine >mine; ! echo x 2>/dev/null >roots", user=ALICE)
    assert (folder / "mine").stat().st_uid == ALICE
    assert (folder / "roots").read_text() == "root's"


def test_a_user_keeps_the_groups_and_gains_none(folder):
    team, other = 6001, 6002
    (folder / "shared").mkdir()
    (folder / "shared").chmod(0o770)
    os.chown(folder / "shared", 0, team)
    script = f"""set -e; id -G; cd shared; touch mine; chgrp {team} mine; chmod 2750 mine
        cp -p mine copy; if chgrp {other} mine; then exit 1; fi; cat /proc/self/setgroups"""
    said = txn(folder, script, user=ALICE, groups=[team, team, ALICE, 7000]).stdout
    assert said.splitlines() == [f"{ALICE} {team} 7000", "deny"]
    copy = (folder / "shared/copy").stat()
    assert (copy.st_uid, copy.st_gid, copy.st_mode & 0o7777) == (ALICE, team, 0o2750)


def test_a_user_cannot_shed_the_primary_group(folder):
    """Whoever makes a user namespace can take any group of its map as the primary one."""
    for groups in ([6001], [6001, ALICE]):
        shown = txn(folder, "cat /proc/self/gid_map", user=ALICE, groups=groups).stdout
        assert ("6001" in shown.split()) == (ALICE in groups)


def test_groups_beyond_the_kernels_map_lose_only_their_numbers(folder):
    for first, least in ((100, 340), (4_000_000_000, 170)):
        groups, closed = [ALICE, *range(first, first + 500)], folder / str(first)
        closed.mkdir()
        closed.chmod(0o770)
        os.chown(closed, 0, groups[-1])
        shown = txn(folder, f"touch {first}/file && id -G", user=ALICE, groups=groups).stdout
        assert len({int(word) for word in shown.split()} & {ALICE, *groups}) >= least


def test_mistakes_are_named(folder, tmp_path):
    assert "not on a mount of RFS" in txn(tmp_path, "true", check=False).stderr
    assert rfs("txn", "--", "no-such-program", cwd=folder, check=False).returncode == 127
    assert (
        "within a snapshot or a transaction"
        in txn(folder, f"{RFS} txn -- true", check=False).stderr
    )
    txn(tmp_path, f"touch {folder}/file", "--mount", folder)
    assert os.listdir(folder) == ["file"]


def test_one_that_is_killed_leaves_nothing_and_one_that_is_not_outlasts_a_failover(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount = cluster.mount()
    killed = Paused(mount, f"head -c {8 * MIB} /dev/urandom >lost")
    patient = Paused(mount, "mkdir a b; echo a >a/file", "echo b >b/file")
    killed.process.kill()
    killed.process.wait()
    cluster["meta-1"].kill()
    assert patient.finish() == 0
    cluster.up()
    assert [(mount / name / "file").read_text() for name in sorted(os.listdir(mount))] == [
        "a\n",
        "b\n",
    ]
    await_use(cluster.chunkservers, 0)
    wait_until(lambda: cluster.rfs("fsck", check=False).returncode == 0)


def test_a_commit_keeps_out_of_the_way_of_whoever_has_its_lock(folder, other_folder):
    (folder / "count").write_text("0")
    increment = "flock count sh -c 'echo $(($(cat count) + 1)) >count'"
    paused = Paused(folder, increment)
    with open(other_folder / "count") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert paused.finish() == CONFLICT
        assert file.read() == "0"
    txn(folder, f"{increment} && {increment}")
    with open(other_folder / "count") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert file.read() == "2\n"


def test_it_keeps_no_access_that_has_been_taken_away(folder, other_folder):
    (folder / "sub").mkdir()
    paused = Paused(folder, "stat sub >/dev/null", "! cat sub/secret && exit 9")
    run("sh", "-c", "chmod 700 sub; echo secret >sub/secret", cwd=other_folder)
    assert paused.finish() == 9


def test_rights_that_it_changes_count_at_once(folder):
    script = """set -e; chmod o-r file; setfacl -m u:78:r file
        chgrp 79 sub; chmod g+s sub; setfacl -d -m u:80:rw,o::- sub; touch sub/new; mkdir sub/inner
        find . -exec touch -d @1000 {} +"""
    for name in ("plain", "within"):
        (folder / name / "sub").mkdir(parents=True)
        run("sh", "-c", "touch file; setfacl -m u:77:r file", cwd=folder / name)
    run("sh", "-c", script, cwd=folder / "plain")
    txn(folder / "within", script)
    assert picture(folder / "within") == picture(folder / "plain")


SHARING = f"""set -e
cp large copy; cp copy second
printf patch | dd of=large bs=1 seek=100001 conv=notrunc status=none
truncate -s 900000 large; truncate -s 1200000 large; printf end >>large
cp large edited; cat edited small >/dev/null
{RFS} yank large 99999 1100003 clip; {RFS} paste clip small 2; {RFS} append clip copy edited
{RFS} concat small edited all; {RFS} paste small large 1300000
cat large small copy edited all | cksum >sum
find . -exec touch -d @1000 {{}} +
"""


def test_files_share_data_as_they_do_outside(folder, other_folder):
    large = os.urandom(2 * MIB)
    for name in ("plain", "within"):
        (folder / name).mkdir()
        (folder / name / "large").write_bytes(large)
        (folder / name / "small").write_text("small")
    run("sh", "-c", SHARING, cwd=folder / "plain")
    txn(folder / "within", SHARING)
    assert picture(other_folder / "within") == picture(other_folder / "plain")


def test_a_copy_moves_no_bytes_and_depends_on_its_source(folder, other_folder):
    def chunk_requests():
        lines = os.getxattr(folder, "rfs.counters").decode().splitlines()
        return [line for line in lines if line.startswith(("sent.chunk_read", "sent.chunk_write"))]

    (other_folder / "large").write_bytes(large := os.urandom(2 * MIB))
    before = chunk_requests()
    txn(folder, f"mkdir new; cp large new/copy; {RFS} cp new/copy second")
    assert chunk_requests() == before
    paused = Paused(folder, "cp large third")
    (other_folder / "large").write_text("changed")
    assert paused.finish() == CONFLICT
    assert (folder / "new/copy").read_bytes() == (folder / "second").read_bytes() == large
