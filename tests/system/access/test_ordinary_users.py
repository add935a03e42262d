"""A user with no key runs the commands that take a path, and gets just that user's rights."""

import json
import shutil

import pytest

from support.harness import MIB, RFS, as_user, run

ANN, BOB = 2001, 2002


@pytest.fixture
def rfs_as(shared_cluster):
    """Runs a copy of `rfs`, since the build folder may be closed to others."""
    program = shutil.copy(RFS, shared_cluster.root)

    def call(user, *arguments):
        env = {"RFS_CONF": str(shared_cluster.conf)}
        identity = {"user": user, "group": user, "extra_groups": []}
        return run(program, *arguments, check=False, env=env, cwd="/", **identity)

    return call


@pytest.fixture
def home(folder):
    """Ann's, with `open` that all may read, `private`, and `shut/file`."""

    def furnish():
        (folder / "home" / "shut").mkdir(parents=True)
        for name in ("open", "private", "shut/file"):
            (folder / "home" / name).write_bytes(bytes(MIB))
        (folder / "home" / "private").chmod(0o600)
        (folder / "home" / "shut").chmod(0o700)

    as_user(ANN, furnish)
    return folder / "home"


def assert_refused(done, words="Permission denied"):
    assert done.returncode != 0 and words in done.stderr, done


def test_only_the_owner_sets_copies_and_whoever_reaches_a_file_sees_them(rfs_as, home):
    assert rfs_as(ANN, "copies", home, 2).returncode == 0
    assert json.loads(rfs_as(ANN, "copies", home / "shut/file", "--json").stdout)["copies"] == 2
    assert_refused(rfs_as(BOB, "copies", home / "open", 1))
    assert_refused(rfs_as(BOB, "copies", home / "shut/file"))
    assert json.loads(rfs_as(BOB, "copies", home / "open", "--json").stdout)["copies"] == 2


@pytest.mark.parametrize("command", ["locate", "sum"])
def test_what_needs_the_right_to_read_is_refused_without_it(rfs_as, home, command):
    assert rfs_as(BOB, command, home / "open").stdout
    for name in ("private", "shut/file"):
        assert rfs_as(ANN, command, home / name).stdout
        assert_refused(rfs_as(BOB, command, home / name))


def test_cp_and_rm_have_just_the_users_rights(rfs_as, folder, home):
    assert rfs_as(BOB, "cp", home / "open", folder / "bobs").returncode == 0
    assert (folder / "bobs").stat().st_uid == BOB
    assert_refused(rfs_as(BOB, "cp", home / "private", folder / "stolen"))
    assert_refused(rfs_as(BOB, "cp", folder / "bobs", home / "planted"))
    assert_refused(rfs_as(BOB, "rm", "-r", home))
    assert sorted(path.name for path in home.rglob("*")) == ["file", "open", "private", "shut"]
    assert rfs_as(ANN, "rm", "-r", home).returncode == 0 and not home.exists()


def test_commands_on_the_cluster_need_a_key(rfs_as):
    for command in (["status"], ["key", "add", "mine"], ["fsck"]):
        assert_refused(rfs_as(ANN, *command), "admin.key: Permission denied")
