"""Owners, modes, ACLs and xattrs, for several users and in containers."""

import errno
import os

import pytest

from support.calls import ACCESS_ACL, DEFAULT_ACL, acl, fallocate, mode_of, opened, refused
from support.harness import KIB, as_user, outlast, run

ANN, BOB, TEAM = 2001, 2002, 3000


def make(path, mode, uid=ANN, gid=ANN):
    path.write_bytes(b"content")
    os.chown(path, uid, gid)
    path.chmod(mode)
    return path


def test_modes_and_groups_decide_who_may_read(folder, other_folder):
    make(folder / "file", 0o640, gid=TEAM)
    path = other_folder / "file"
    assert as_user(ANN, path.read_bytes) == as_user(BOB, path.read_bytes, groups=[TEAM])
    with refused(errno.EACCES):
        as_user(BOB, path.read_bytes)
    with refused(errno.EPERM):
        as_user(BOB, path.chmod, 0o666)
    with refused(errno.EPERM):
        as_user(ANN, os.chown, path, BOB, -1)


def test_a_file_made_without_rights_can_be_written_by_its_maker(folder):
    def write():
        with opened(folder / "file", mode=0) as fd:
            os.write(fd, b"text")
            os.ftruncate(fd, 2)

    as_user(ANN, write)
    made = (folder / "file").stat()
    assert (made.st_uid, made.st_gid, made.st_size, mode_of(folder / "file")) == (ANN, ANN, 2, 0)


def test_a_sticky_directory_protects_each_users_files(folder):
    folder.chmod(0o1777)
    path = make(folder / "file", 0o666)
    with refused(errno.EPERM):
        as_user(BOB, path.unlink)
    as_user(ANN, path.unlink)


def test_a_team_directory_passes_its_group_on(folder):
    os.chown(folder, 0, TEAM)
    folder.chmod(0o2777)
    as_user(ANN, (folder / "file").touch)
    as_user(ANN, (folder / "directory").mkdir)
    assert [(folder / name).stat().st_gid for name in ("file", "directory")] == [TEAM, TEAM]
    assert [mode_of(folder / name) for name in ("file", "directory")] == [0o644, 0o2755]


def through(flags, call=lambda fd: None):
    def change(path):
        with opened(path, os.O_WRONLY | flags) as fd:
            call(fd)

    return change


CHANGES = {
    "write": through(0, lambda fd: os.write(fd, b"x")),
    "append": through(os.O_APPEND, lambda fd: os.write(fd, b"x")),
    "fallocate": through(0, lambda fd: fallocate(fd, 0, 0, 99)),
    "open": through(os.O_TRUNC),
    "truncate": lambda path: os.truncate(path, 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_users_change_clears_setuid_and_setgid_and_roots_does_not(folder, other_folder, change):
    path = make(folder / "program", 0o6777)
    CHANGES[change](path)
    assert mode_of(path) == 0o6777
    as_user(BOB, CHANGES[change], path)
    assert mode_of(path) == mode_of(other_folder / "program") == 0o777


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_removes_capabilities(folder, change):
    path = make(folder / "program", 0o777)
    run("setcap", "cap_net_raw+p", path)
    CHANGES[change](path)
    assert os.listxattr(path) == []


@pytest.mark.parametrize("flags", [0, os.O_APPEND])
def test_setuid_set_between_two_writes_is_cleared(folder, flags):
    def write_twice():
        with opened(folder / "file", os.O_WRONLY | os.O_CREAT | flags) as fd:
            os.write(fd, b"x")
            os.fchmod(fd, 0o4755)
            os.write(fd, b"x")

    as_user(ANN, write_twice)
    assert mode_of(folder / "file") == 0o755


def test_chown_clears_setuid_of_files_only(folder):
    path = make(folder / "program", 0o6755)
    folder.chmod(0o6755)
    for each in (path, folder):
        os.chown(each, BOB, BOB)
    assert (mode_of(path), mode_of(folder)) == (0o755, 0o6755)


def test_an_acl_grants_rights_and_follows_the_mode(folder, other_folder):
    path, other_path = make(folder / "file", 0o600), other_folder / "file"
    with refused(errno.EACCES):
        as_user(BOB, other_path.read_bytes)
    os.setxattr(path, ACCESS_ACL, acl(6, 0, 0, (BOB, 6), mask=4))
    assert mode_of(other_path) == 0o640
    assert as_user(BOB, other_path.read_bytes) == b"content"

    path.chmod(0o400)
    assert os.getxattr(other_path, ACCESS_ACL) == acl(4, 0, 0, (BOB, 6), mask=0)
    with refused(errno.EACCES):
        as_user(BOB, other_path.read_bytes)


@pytest.mark.parametrize(("groups", "mode"), [([], 0o750), ([TEAM], 0o2750)])
def test_an_acl_set_from_outside_the_group_clears_setgid(folder, groups, mode):
    path = make(folder / "file", 0o2755, gid=TEAM)
    as_user(ANN, os.setxattr, path, ACCESS_ACL, acl(7, 5, 0, (BOB, 5), mask=5), groups=groups)
    assert mode_of(path) == mode


def test_a_default_acl_overrides_the_umask_and_is_passed_on(folder):
    def create():
        os.umask(0o077)
        (folder / "directory").mkdir(0o777)
        (folder / "directory/file").touch(0o666)

    default = acl(7, 5, 0, (BOB, 7), mask=7)
    os.setxattr(folder, DEFAULT_ACL, default)
    as_user(ANN, create)
    assert (mode_of(folder / "directory"), mode_of(folder / "directory/file")) == (0o770, 0o660)
    assert os.getxattr(folder / "directory", DEFAULT_ACL) == default
    assert os.getxattr(folder / "directory/file", ACCESS_ACL) == acl(6, 5, 0, (BOB, 7), mask=6)
    as_user(BOB, (folder / "directory/file").write_text, "allowed")


def test_xattrs_are_set_listed_and_removed(folder, other_folder):
    path = make(folder / "file", 0o644)
    values = {"user.empty": b"", "user.large": b"\0\xff" * 32 * KIB, "trusted.note": b"root's"}
    for name, value in values.items():
        os.setxattr(path, name, value, os.XATTR_CREATE)
    assert {name: os.getxattr(other_folder / "file", name) for name in os.listxattr(path)} == values
    assert sorted(as_user(ANN, os.listxattr, path)) == ["user.empty", "user.large"]

    os.removexattr(path, "user.large")
    for number, call, *arguments in [
        (errno.ENODATA, os.getxattr, "user.large"),
        (errno.ENODATA, os.removexattr, "user.large"),
        (errno.ENODATA, os.setxattr, "user.large", b"", os.XATTR_REPLACE),
        (errno.EEXIST, os.setxattr, "user.empty", b"", os.XATTR_CREATE),
        (errno.EOPNOTSUPP, os.setxattr, "unknown.name", b""),
        (errno.EINVAL, os.setxattr, "user.", b""),
    ]:
        with refused(number):
            call(path, *arguments)


def test_a_container_works_on_the_mount_under_its_users_id(folder):
    make(folder / "private", 0o600, uid=BOB)
    script = """
        mkdir volume inside && mount --bind volume inside && echo text > inside/file &&
        stat -c %u inside/file && ! cat private
    """
    container = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", script]
    assert run(*container, cwd=folder, user=ANN, group=ANN, extra_groups=[]).stdout == "0\n"
    assert (folder / "volume/file").stat().st_uid == ANN
    assert os.listdir(folder / "inside") == []


def test_an_acl_that_the_kernel_has_long_cached_follows_another_mount(folder, other_folder):
    path = make(folder / "file", 0o600)
    os.setxattr(path, ACCESS_ACL, acl(6, 0, 0, (BOB, 4), mask=4))
    with opened(other_folder / "file", os.O_RDONLY) as fd:
        os.getxattr(fd, ACCESS_ACL)
        outlast(1.5, "the kernel's attributes")
        os.setxattr(path, ACCESS_ACL, acl(6, 0, 0, (BOB, 0), mask=4))
        assert os.getxattr(fd, ACCESS_ACL) == acl(6, 0, 0, (BOB, 0), mask=4)


def test_the_next_write_clears_a_setuid_bit_that_another_mount_set(folder, other_folder):
    make(folder / "file", 0o755)

    def work():
        with opened(folder / "file") as fd:
            os.write(fd, b"before")
            (other_folder / "file").chmod(0o4755)
            os.write(fd, b"after")

    as_user(ANN, work)
    assert mode_of(other_folder / "file") == 0o755
