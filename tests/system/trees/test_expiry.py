"""An expiry removes what whoever set it could remove when it is due, and says what it left."""

import json
import os
import tempfile

from support.callers import CAP_DAC_OVERRIDE, Caller, bound
from support.calls import ACCESS_ACL, acl
from support.harness import RFS, run, wait_until
from support.trees import report, rfs

ALICE, BOB, TEAM = 2001, 2002, 2100


def make(path, mode, uid=ALICE, gid=ALICE):
    """A file, or a directory with a file in it if the mode lets its owner search it."""
    if mode & 0o100:
        path.mkdir()
        make(path / "file", 0o644, uid, gid)
    else:
        path.touch()
    os.chown(path, uid, gid)
    path.chmod(mode)
    return path


def expire(caller, time, *paths):
    with open(RFS, "rb") as program:
        fd = program.fileno()
        for path in paths:
            caller.call(lambda p=path: run(f"/proc/self/fd/{fd}", "expire", p, time, pass_fds=[fd]))


def await_end(*paths):
    """Of each one's expiry, whether or not it has removed everything."""

    def is_over(path):
        done = rfs("expire", path, "--json", check=False)
        return json.loads(done.stdout)["expires"] is None if done.stdout else not path.exists()

    wait_until(lambda: all(is_over(path) for path in paths))


def names_in(top):
    return sorted(str(path.relative_to(top)) for path in top.rglob("*"))


def test_what_has_come_out_of_its_users_reach_stays(folder):
    closed = make(folder / "closed", 0o700, 0, 0)
    hers = make(closed / "hers", 0o755)
    shut = make(folder / "shut", 0o755)
    sticky = make(folder / "sticky", 0o1777, 0, 0)
    given = make(sticky / "given", 0o644)
    linked, moved, deep = (make(folder / name, 0o644) for name in ("linked", "moved", "deep"))
    job = make(folder / "job", 0o755)
    changes = {
        linked: lambda: [os.link(linked, to / "second") for to in (closed, hers, folder)],
        moved: lambda: moved.rename(closed / "moved"),
        deep: lambda: deep.rename(hers / "deep"),
        job: lambda: job.rename(closed / "job"),
        shut / "file": lambda: shut.chmod(0o555),
        given: lambda: os.chown(given, BOB, BOB),
    }
    for path, change in changes.items():
        expire(Caller(ALICE), "5s", path)
        change()

    staying = [closed / "second", closed / "moved", hers / "deep", closed / "job"]
    staying += [shut / "file", given]
    await_end(*staying)
    assert all(path.exists() for path in (*staying, closed / "job/file", hers / "second"))
    assert sorted(os.listdir(folder)) == ["closed", "shut", "sticky"]
    assert all("permission" in report("expire", path)["stopped"] for path in staying)


def furnish_with_obstacles(top):
    make(top, 0o755)
    make(top / "roots", 0o755, 0, 0)
    make(top / "roots/hers", 0o755)
    make(top / "team", 0o770, BOB, TEAM)
    make(top / "all-but-the-team", 0o707, BOB, TEAM)
    make(top / "sticky", 0o1777, BOB, BOB)
    make(top / "sticky/hers", 0o644)
    make(top / "read-only", 0o555)
    make(top / "blind", 0o333)
    make(top / "empty-and-closed", 0o700, BOB, BOB).joinpath("file").unlink()
    os.setxattr(make(top / "acl", 0o700, BOB, BOB), ACCESS_ACL, acl(7, 0, 0, (ALICE, 7), mask=7))
    os.setxattr(make(top / "no-acl", 0o777, BOB, BOB), ACCESS_ACL, acl(7, 7, 7, (ALICE, 5), mask=7))


def test_an_expiry_leaves_just_what_rm_leaves(folder):
    callers = [Caller(ALICE, (TEAM,)), Caller(ALICE, capabilities=(CAP_DAC_OVERRIDE,))]
    callers += [Caller(0, capabilities=()), Caller(0, namespace=(BOB, ALICE, TEAM))]
    for number, caller in enumerate(callers):
        for top in (folder / f"expiry-{number}", folder / f"rm-{number}"):
            furnish_with_obstacles(top)
            if caller.capabilities == ():
                os.chown(top, 0, 0)
                make(top / "bobs", 0o755, BOB, BOB)
        caller.call(lambda top=top: run("rm", "-rf", top, check=False))
        expire(caller, "1s", folder / f"expiry-{number}")
    for number in range(len(callers)):
        await_end(folder / f"expiry-{number}")
        assert names_in(folder / f"expiry-{number}") == names_in(folder / f"rm-{number}") != []


def test_an_expiry_works_below_a_closed_directory_that_a_mount_leads_past(shared_cluster, folder):
    volume = make(make(folder / "closed", 0o700, 0, 0) / "volume", 0o755)
    job = make(volume / "job", 0o755)
    for number in range(150):
        make(job / str(number), 0o644)
    with bound(volume, tempfile.mkdtemp(dir=shared_cluster.root)) as seen:
        expire(Caller(ALICE), "1s", f"{seen}/job")
    wait_until(lambda: not job.exists())


def test_a_key_for_a_subtree_removes_no_name_outside_it(shared_cluster, folder):
    inside = make(folder / "inside", 0o755) / "file"
    os.link(inside, folder / "outside")
    key = json.loads(
        shared_cluster.rfs("key", "add", "k", "--json", "--subtree", inside.parent).stdout
    )
    rfs("expire", shared_cluster.mount(f"key={key['file']}") / "file", "1s")
    await_end(inside, folder / "outside")
    assert names_in(folder) == ["inside", "outside"]


def test_what_is_in_a_directory_that_is_due_shows_its_time(folder):
    job = make(folder / "job", 0o755)
    deep = make(job / "sub", 0o755) / "file"
    os.link(make(folder / "outside", 0o644), job / "sub/link")
    when = report("expire", job, "1h")["expires"]
    rfs("expire", job / "file", "2h")
    for path in (deep, job / "file", job / "sub/link"):
        assert report("expire", path)["expires"] == when
        assert f"{folder.name}/job;" in rfs("expire", path).stdout
    assert rfs("expire", folder / "outside").stdout == "never\n"
    assert report("expire", deep, "10m")["with"] is None


def test_an_expiry_that_stopped_half_way_says_why_and_can_be_set_again(folder):
    job = make(folder / "job", 0o755)
    rfs("tree", "create", job / "tree")
    rfs("snapshot", "create", job / "tree", "kept")
    rfs("expire", job, "1s")
    await_end(job)
    assert names_in(job) == ["tree"]
    assert "rfs snapshot delete" in rfs("expire", job).stdout
    rfs("snapshot", "delete", job / "tree", "kept")
    assert report("expire", job, "1h")["stopped"] is None
    rfs("expire", job, "1s")
    wait_until(lambda: not job.exists())
