"""What creates in a shared directory and opens of cold paths cost, and that they still are right."""

import contextlib
import ctypes
import errno
import itertools
import mmap
import os
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from support.callers import Caller, bound
from support.calls import refused
from support.counters import requests_during
from support.harness import Child, as_user, libc, outlast

USER = 2001
_numbers = itertools.count()


def create(path, flags=0):
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | flags))


def take_turns(folders, count=12, flags=0):
    """After a few, neither mount has a lease on the times or the listing of the directory."""
    for _ in range(count):
        for folder in folders:
            create(folder / f"{os.getpid()}-{next(_numbers)}", flags)


def is_ever_exact(measure, expected):
    """A starved machine may miss a renewal or a turn, and then asks; so some pass must be exact."""
    passes = []
    while len(passes) < 10 and expected not in passes:
        passes.append(measure())
    assert expected in passes


# ---- Two mounts create in one directory ----


@pytest.mark.parametrize("flags", [0, os.O_EXCL, os.O_TRUNC])
@pytest.mark.parametrize("user", [0, USER])
def test_a_create_is_one_request(folder, other_folder, flags, user):
    folders = folder, other_folder

    def measure():
        take_turns(folders)
        sent = requests_during(folder, lambda: take_turns(folders, 20, flags))
        return {method: sent.get(method, 0) for method in ("create", "lookup", "getattr", "list")}

    expected = {"create": 20, "lookup": 0, "getattr": 0, "list": 0}
    as_user(user, is_ever_exact, measure, expected)


def test_the_times_and_links_of_the_directory_are_fresh(folder, other_folder):
    descriptor = os.open(other_folder, os.O_RDONLY)
    for number in range(20):
        take_turns((other_folder, folder), 4)
        (folder / f"directory-{number}").mkdir()
        seen = os.fstat(descriptor) if number % 2 else other_folder.stat()
        assert seen.st_nlink == 3 + number
        assert seen.st_mtime_ns == folder.stat().st_mtime_ns
    os.close(descriptor)


def test_a_walk_takes_the_whole_lease_again_once_the_others_have_stopped(folder, other_folder):
    """Or the kernel could keep nothing, and would ask the daemon at each walk through it."""

    def measure():
        create(folder / "file")
        take_turns((folder, other_folder))
        outlast(0.5, "the pause in granting leases on a busy directory")
        walks = (requests_during(folder.parent, (folder / "file").stat) for _ in range(2))
        return [sent.get("getattr", 0) for sent in walks]

    is_ever_exact(measure, [1, 0])


def test_its_rights_are_fresh(folder, other_folder):
    for change, undo in [
        (("chmod", "755"), ("chmod", "777")),
        (("setfacl", "-m", f"u:{USER}:rx"), ("setfacl", "-b")),
    ]:
        as_user(USER, take_turns, (folder, other_folder))
        subprocess.run([*change, folder], check=True)
        for mine in (other_folder, folder):
            with refused(errno.EACCES):
                as_user(USER, create, mine / "refused")
        subprocess.run([*undo, folder], check=True)


def test_a_name_that_exists_is_opened_as_ever(folder, other_folder):
    """Each is made on the other mount, and opened by a new process, of which nothing is known."""
    for name in ("kept", "emptied", "exclusive", "private", "target", "read"):
        (other_folder / name).write_text("text")
    (other_folder / "private").chmod(0o600)
    (other_folder / "link").symlink_to("target")
    (other_folder / "directory").mkdir()

    def after_turns(user, function, *arguments):
        take_turns((folder, other_folder))
        return as_user(user, function, *arguments)

    after_turns(0, create, folder / "kept")
    after_turns(0, create, folder / "emptied", os.O_TRUNC)
    after_turns(0, create, folder / "link", os.O_TRUNC)
    assert after_turns(0, (folder / "read").read_text) == "text"
    with refused(errno.EEXIST):
        after_turns(0, create, folder / "exclusive", os.O_EXCL)
    with refused(errno.EACCES):
        after_turns(USER, create, folder / "private", os.O_TRUNC)
    with refused(errno.EISDIR):
        after_turns(0, create, folder / "directory")
    sizes = {"kept": 4, "emptied": 0, "exclusive": 4, "private": 4, "target": 0}
    assert {name: (other_folder / name).stat().st_size for name in sizes} == sizes


def test_a_running_program_is_not_emptied_through_a_name_that_was_presumed_absent(
    folder, other_folder
):
    shutil.copy("/bin/cat", other_folder / "cat")
    os.link(other_folder / "cat", other_folder / "alias")
    with subprocess.Popen([folder / "cat"], stdin=subprocess.PIPE):
        take_turns((folder, other_folder))
        with refused(errno.ETXTBSY):
            Child(create, folder / "alias", os.O_TRUNC).result()
    assert (other_folder / "cat").stat().st_size == os.stat("/bin/cat").st_size


def test_nor_through_a_name_that_appears_during_the_call(folder, other_folder):
    def come_and_go():
        while True:
            with contextlib.suppress(FileExistsError):
                os.link(other_folder / "cat", other_folder / "alias")
            (other_folder / "alias").unlink()

    shutil.copy("/bin/cat", folder / "cat")
    with subprocess.Popen([folder / "cat"], stdin=subprocess.PIPE):
        other = Child(come_and_go)
        for _ in range(500):
            try:
                create(folder / "alias", os.O_TRUNC)
            except OSError as error:
                assert error.errno in (errno.ETXTBSY, errno.ESTALE)
        other.kill()
    assert (other_folder / "cat").stat().st_size == os.stat("/bin/cat").st_size


def test_nor_by_an_open_for_reading(folder):
    shutil.copy("/bin/cat", folder / "cat")
    with subprocess.Popen([folder / "cat"], stdin=subprocess.PIPE), refused(errno.ETXTBSY):
        os.open(folder / "cat", os.O_RDONLY | os.O_TRUNC)
    assert (folder / "cat").stat().st_size == os.stat("/bin/cat").st_size


@contextlib.contextmanager
def a_tracing_program():
    """An iterator over tasks that only returns 0, and is attached to nothing."""
    types = Path("/sys/kernel/btf/vmlinux").read_bytes()
    header, at, _, names = struct.unpack_from("4I", types, 4)
    at, names = header + at, header + names
    # By kind, what follows a type: so many bytes, and so many for each member.
    tails = {1: (4, 0), 3: (12, 0), 4: (0, 12), 5: (0, 12), 6: (0, 8), 13: (0, 8), 14: (4, 0)}
    tails |= {15: (0, 12), 17: (4, 0), 19: (0, 12)}
    for target in itertools.count(1):  # noqa: B007
        name, info = struct.unpack_from("2I", types, at)
        if types.startswith(b"bpf_iter_task\0", names + name) and info >> 24 & 31 == 12:
            break
        once, each = tails.get(info >> 24 & 31, (0, 0))
        at += 12 + once + each * (info & 0xFFFF)
    code = ctypes.create_string_buffer(struct.pack("2Q", 0xB7, 0x95))
    terms = ctypes.create_string_buffer(b"GPL")
    request = struct.pack(
        "2I2Q44xI36xI", 26, 2, ctypes.addressof(code), ctypes.addressof(terms), 28, target
    )
    number = {"x86_64": 321, "aarch64": 280}[os.uname().machine]
    program = libc.syscall(number, 5, request, len(request))
    assert program >= 0, os.strerror(ctypes.get_errno())
    try:
        yield
    finally:
        os.close(program)


def test_nothing_is_presumed_while_a_bpf_program_could_refuse_the_create(folder, other_folder):
    def lookups():
        take_turns((folder, other_folder))
        sent = requests_during(folder, lambda: take_turns((folder, other_folder), 20))
        return sent.get("lookup", 0)

    with a_tracing_program():
        is_ever_exact(lookups, 20)
    is_ever_exact(lookups, 0)


def forbid_new_files():
    """With Landlock: a rule set that handles MAKE_REG, and has no rule that allows it."""
    handled = ctypes.c_uint64(1 << 8)
    rules = libc.syscall(444, ctypes.byref(handled), ctypes.c_size_t(8), 0)
    assert rules >= 0, os.strerror(ctypes.get_errno())
    assert libc.syscall(446, rules, 0) == 0


def test_who_may_not_create_still_opens_what_exists(folder, other_folder, tmp_path):
    def read(directory, name):
        os.chdir(directory)
        os.close(os.open(".", os.O_RDONLY))  # a check of rights that is not for a create
        descriptor = os.open(name, os.O_RDONLY | os.O_CREAT)
        return os.read(descriptor, 10)

    def read_in_a_sandbox(name):
        take_turns((folder, other_folder))
        forbid_new_files()
        return read(folder, name)

    for name in "abcd":
        (other_folder / name).write_text("text")
    assert Child(read_in_a_sandbox, "a").result() == b"text"
    with bound(folder, tmp_path, read_only=True):
        take_turns((folder, other_folder))
        assert Child(read, tmp_path, "b").result() == b"text"

    os.chown(folder, USER + 1, USER + 1)
    folder.chmod(0o755)
    for name, caller in ("c", Caller(USER)), ("d", Caller(0, capabilities=())):
        take_turns((folder, other_folder))
        assert caller.call(read, folder, name) == b"text"


# ---- Cold paths ----


def deep_file(folder):
    path = folder.joinpath(f"top-{next(_numbers)}", *"abcdefghijk", "file")
    path.parent.mkdir(parents=True)
    path.write_text("text")
    return path.relative_to(folder)


@pytest.mark.parametrize("relative", [False, True])
def test_a_cold_path_is_looked_up_at_once(folder, other_folder, relative):
    """Name by name, each directory would take a getattr as well."""

    def measure():
        base = folder / f"base-{next(_numbers)}"
        path = deep_file(base)
        there = other_folder / base.name
        descriptor = os.open(there, os.O_PATH)

        def read():
            file = os.open(path if relative else there / path, os.O_RDONLY, dir_fd=descriptor)
            assert os.read(file, 10) == b"text"
            os.close(file)

        sent = requests_during(other_folder, read)
        os.close(descriptor)
        return sent

    is_ever_exact(measure, {"lookup": 13})


def test_the_page_after_a_path_is_left_alone(folder, other_folder):
    path = os.fsencode(other_folder / deep_file(folder)) + bytes(16)  # the kernel reads words
    memory = mmap.mmap(-1, 2 * mmap.PAGESIZE, mmap.MAP_PRIVATE)
    memory[mmap.PAGESIZE - len(path) : mmap.PAGESIZE] = path
    second = ctypes.addressof(ctypes.c_char.from_buffer(memory)) + mmap.PAGESIZE
    assert libc.access(ctypes.c_void_p(second - len(path)), os.F_OK) == 0
    resident = ctypes.c_ubyte()
    assert libc.mincore(ctypes.c_void_p(second), ctypes.c_size_t(1), ctypes.byref(resident)) == 0
    assert not resident.value


def test_the_kernel_checks_each_directory_of_it(folder, other_folder):
    path = deep_file(folder)
    closed = folder / path.parents[5]
    closed.chmod(0o700)
    with refused(errno.EACCES):
        as_user(USER, (other_folder / path).read_text)
    assert (other_folder / path).read_text() == "text"
    closed.rename(closed.with_name("moved"))
    assert not (other_folder / path).exists()
