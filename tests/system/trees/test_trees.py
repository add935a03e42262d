"""Trees, quotas, running totals and expiry."""

import contextlib
import errno
import itertools
import os
import shutil

from support.calls import opened, refused
from support.harness import KIB, MIB, Child, as_user, outlast, wait_until
from support.trees import QUICK_REMOVAL, furnish, refusal, report, rfs

ALICE, BOB = 5001, 5002


def totals(path):
    (found,) = report("du", path)["paths"]
    return found["bytes"], found["files"], found["directories"]


def await_totals(path, *wanted):
    with contextlib.suppress(AssertionError):
        wait_until(lambda: totals(path) == wanted)
    assert totals(path) == wanted


def account(path, kind, name, **options):
    accounts = report("quota", "report", path, **options)["accounts"]
    return next((a for a in accounts if a["kind"] == kind and a["name"].endswith(name)), None)


def succeeds(function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        assert error.errno == errno.EDQUOT
        return False
    return True


def test_totals_follow_writes_moves_and_removals(folder, other_folder):
    deep = folder.joinpath(*"abcdefghijkl")
    deep.mkdir(parents=True)
    (deep / "file").write_bytes(bytes(100_000))
    (folder / "a/small").write_bytes(b"12345")
    os.link(deep / "file", folder / "a/second-name")
    await_totals(other_folder, 100_005, 2, 12)
    os.truncate(deep / "file", 10)
    (folder / "a/b").rename(folder / "moved")
    await_totals(other_folder / "a", 5, 1, 0)
    await_totals(other_folder / "moved", 10, 1, 10)
    shutil.rmtree(folder / "moved")
    await_totals(other_folder / "a", 15, 2, 0)
    await_totals(other_folder, 15, 2, 1)


def test_totals_tell_holes_from_bytes(folder):
    with opened(folder / "sparse") as fd:
        os.pwrite(fd, bytes(64 * KIB), 1 << 40)
    await_totals(folder, (1 << 40) + 64 * KIB, 1, 0)
    assert report("du", folder)["paths"][0]["stored_bytes"] == 64 * KIB


def test_nothing_crosses_the_edge_of_a_tree(folder):
    for name in ("one", "two"):
        rfs("tree", "create", folder / name)
    (folder / "one/sub").mkdir()
    for path in (folder / "one/file", folder / "outside"):
        path.touch()
    for old, new in [("one/file", "two/x"), ("one/sub", "x"), ("outside", "one/sub/x")]:
        with refused(errno.EXDEV):
            os.rename(folder / old, folder / new)
    for old, new in [("one/file", "x"), ("outside", "one/x"), ("one/file", "two/x")]:
        with refused(errno.EXDEV):
            os.link(folder / old, folder / new)
    os.rename(folder / "one/file", folder / "one/sub/file")
    os.link(folder / "one/sub/file", folder / "one/link")
    os.rename(folder / "one", folder / "renamed")
    listed = [tree["path"] for tree in report("tree", "list", folder)["trees"]]
    assert {"/", f"/{folder.name}/renamed", f"/{folder.name}/two"} <= set(listed)


def test_a_full_directory_becomes_a_tree_while_it_is_in_use(folder, other_folder):
    places = [folder / f"full/{a}/{b}" for a in range(12) for b in range(12)]
    for place in places:
        place.mkdir(parents=True)
        (place / "file").write_bytes(b"0123456789")
    (places[0] / "wanderer/inside").mkdir(parents=True)
    stop = folder / "stop"

    def wander():
        route = itertools.cycle(other_folder / p.relative_to(folder) / "wanderer" for p in places)
        here = next(route)
        while not stop.exists():
            here = here.rename(next(route))

    wanderer = Child(wander)
    rfs("tree", "create", folder / "full")
    stop.touch()
    wanderer.result()
    used = account(folder, "tree", f"{folder.name}/full")
    assert (used["bytes"], used["files"]) == (1440, 1 + 12 + 144 + 144 + 2)


def test_a_byte_quota_refuses_and_df_shows_it(folder, other_folder):
    rfs("tree", "create", folder / "t")
    rfs("quota", "set", folder / "t", "--bytes", "4MiB")
    (folder / "t/first").write_bytes(bytes(3 * MIB))
    with refused(errno.EDQUOT):
        (folder / "t/second").write_bytes(bytes(2 * MIB))
    (folder / "t/first").write_bytes(bytes(3 * MIB))  # no growth
    assert (folder / "t/second").stat().st_size == MIB  # what fitted
    (folder / "t/second").unlink()
    (folder / "outside").write_bytes(bytes(5 * MIB))
    (folder / "t/sub").mkdir()

    def free():
        space = os.statvfs(other_folder / "t/sub")
        return space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize

    wait_until(lambda: free() == (4 * MIB, MIB))
    assert os.statvfs(folder).f_blocks * 4096 > 4 * MIB
    (folder / "t/first").unlink()
    (folder / "t/third").write_bytes(bytes(2 * MIB))
    rfs("quota", "set", folder / "t", "--bytes", "none")
    (folder / "t/fourth").write_bytes(bytes(5 * MIB))


def test_a_file_quota_holds_across_metaservers_and_for_inner_trees(folder):
    rfs("tree", "create", folder / "outer")
    rfs("tree", "create", folder / "outer/inner")
    for number in range(8):
        (folder / f"outer/inner/{number}").mkdir()
    rfs("quota", "set", folder / "outer", "--files", "20")
    assert sum(succeeds((folder / f"outer/inner/0/{n}").touch) for n in range(30)) == 10
    report("quota", "report", folder)  # which waits for a count
    assert not any(succeeds((folder / f"outer/inner/{n}/more").touch) for n in range(8))
    assert not succeeds((folder / "outer/directory").mkdir)
    assert os.statvfs(folder / "outer/inner").f_files == 20


def test_quotas_of_users_and_groups_bind_just_those(folder):
    rfs("quota", "set", folder, "--user", ALICE, "--bytes", "1MiB")
    rfs("quota", "set", folder, "--group", BOB, "--files", "1")
    assert as_user(ALICE, succeeds, (folder / "a").write_bytes, bytes(MIB))
    assert not as_user(ALICE, succeeds, (folder / "b").write_bytes, b"x")
    assert as_user(BOB, succeeds, (folder / "c").write_bytes, bytes(2 * MIB))
    assert not as_user(BOB, succeeds, (folder / "d").touch)
    assert not succeeds(os.chown, folder / "c", ALICE, -1)
    assert account(folder, "user", str(ALICE), user=ALICE)["bytes"] == MIB
    assert account(folder, "user", str(ALICE), user=BOB) is None
    assert "only root" in refusal(
        "quota", "set", folder, "--user", ALICE, "--bytes=none", user=ALICE
    )
    rfs("quota", "set", folder, "--user", ALICE, "--bytes", "none")
    rfs("quota", "set", folder, "--group", BOB, "--files", "none")


def test_an_ordinary_user_has_that_users_rights(folder):
    rfs("tree", "create", folder / "mine", user=ALICE)
    (folder / "closed").mkdir(0o700)
    as_user(ALICE, (folder / "mine/file").write_text, "text")
    assert "not permitted" in refusal("tree", "create", folder, user=ALICE)
    assert "denied" in refusal("du", folder / "closed", user=ALICE)
    assert report("du", folder / "mine/file", user=ALICE)["paths"][0]["bytes"] == 4
    assert "not permitted" in refusal("expire", folder / "mine/file", "1h", user=BOB)
    assert report("expire", folder / "mine/file", "1h", user=ALICE)["expires"]


def test_mistakes_are_named(folder, tmp_path):
    assert "not on a mount of RFS" in refusal("du", tmp_path)
    assert "not on a mount of RFS" in refusal("tree", "create", tmp_path / "new")
    assert not (tmp_path / "new").exists()
    assert "rfs tree create" in refusal("quota", "set", folder, "--bytes", "1GiB")
    assert "10GiB" in refusal("quota", "set", folder, "--bytes", "lots")
    assert "no such user" in refusal("quota", "set", folder, "--user", "nobody-at-all", "--files=1")
    assert "12h" in refusal("expire", folder, "soon")


def test_what_expires_is_removed_unless_it_is_renewed(folder, other_folder):
    furnish(folder / "job")
    for name in ("file", "renewed", "spared"):
        (folder / name).write_text(name)
    os.link(folder / "file", folder / "link")
    for name, later in (("renewed", "1h"), ("spared", "never")):
        rfs("expire", folder / name, "3s")
        rfs("expire", folder / name, later)
    for name in ("job", "file"):
        rfs("expire", folder / name, "3s")
    wait_until(lambda: sorted(os.listdir(other_folder)) == ["renewed", "spared"])
    assert report("expire", folder / "spared")["expires"] is None


def test_expiry_removes_nothing_that_its_user_could_not(folder):
    as_user(ALICE, (folder / "job").mkdir)
    (folder / "job/roots").mkdir()
    (folder / "job/roots/file").touch()
    rfs("expire", folder / "job", "1s", user=ALICE)
    wait_until(lambda: report("expire", folder / "job")["expires"] is None)
    assert (folder / "job/roots/file").exists()


def test_quotas_totals_and_expiry_outlive_a_restart(make_cluster):
    cluster = make_cluster(settings=QUICK_REMOVAL)
    mount = cluster.mount()
    rfs("tree", "create", mount / "t")
    rfs("quota", "set", mount / "t", "--files", "3")
    (mount / "t/doomed").touch()
    (mount / "t/kept").write_bytes(b"123")
    rfs("expire", mount / "t/doomed", "2s")
    cluster.kill_all()
    outlast(2, "the expiry")
    cluster.up()
    wait_until(lambda: os.listdir(mount / "t") == ["kept"])
    await_totals(mount, 3, 1, 1)
    wait_until(lambda: account(mount, "tree", "/t")["files"] == 2)
    assert [succeeds((mount / f"t/{n}").touch) for n in range(2)] == [True, False]
    cluster.fsck()
