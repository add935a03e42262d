"""What a mount tells programs through the xattrs under user.rfs."""

import errno
import os
from urllib.parse import unquote_to_bytes

from support.calls import mode_of, opened, refused
from support.counters import requests_during
from support.data import content, disk_use
from support.harness import KIB, MIB, Child, as_user


def ask(path, name):
    return os.getxattr(path, f"user.rfs.{name}").decode()


def test_the_cluster_is_described_and_the_prefix_is_reserved(shared_cluster, folder):
    assert ask(folder, "cluster") in shared_cluster.conf.read_text()
    assert ask(folder, "chunkservers") == "3"
    with refused(errno.ENODATA):
        ask(folder, "unknown")
    with refused(errno.EPERM):
        os.setxattr(folder, "user.rfs.unknown", b"")
    assert os.listxattr(folder) == []


def test_only_the_owner_sets_the_copies(folder):
    assert ask(folder, "copies") == "3"
    with refused(errno.EPERM):
        as_user(2001, os.setxattr, folder, "user.rfs.copies", b"1")
    with refused(errno.EINVAL):
        os.setxattr(folder, "user.rfs.copies", b"99")
    os.setxattr(folder, "user.rfs.copies", b"2 lazy")
    (folder / "file").touch()
    assert ask(folder / "file", "copies") == "2 lazy"


def locate(path, offset, length):
    lines = [line.split() for line in ask(path, f"locations.{offset}.{length}").splitlines()]
    return [
        (int(start), int(size), sorted(server.split(",")[0] for server in servers))
        for start, size, *servers in lines
    ]


def test_locations_leave_holes_out(folder):
    (folder / "small").write_bytes(b"inline")
    with opened(folder / "large") as fd:
        os.pwrite(fd, b"x" * 64 * KIB, 0)
        os.pwrite(fd, b"x" * 64 * KIB, MIB)
    chunkservers = ["chunk-1", "chunk-2", "chunk-3"]
    assert locate(folder / "small", 0, MIB) == [(0, 6, ["meta-1", "meta-2", "meta-3"])]
    assert locate(folder / "large", KIB, MIB) == [
        (KIB, 63 * KIB, chunkservers),
        (MIB, KIB, chunkservers),
    ]


def test_locations_name_the_copy_in_the_mounts_rack_first(make_cluster):
    settings = {f"chunk-{number}.host": f"machine-{number}" for number in (1, 2, 3)}
    cluster = make_cluster(meta=1, settings=settings, arguments=["--racks", 3])
    (cluster.mount() / "file").write_bytes(b"x" * 128 * KIB)
    # With no option, it is in the rack of the metaserver on its machine.
    for options, nearest in (((), 1), (("rack=rack-2",), 2), (("rack=rack-3",), 3)):
        _, _, first, *others = ask(cluster.mount(*options) / "file", f"locations.0.{MIB}").split()
        assert first.split(",")[2:] == [f"machine-{nearest}", f"rack-{nearest}"]
        assert len(others) == 2


def test_a_long_list_of_locations_says_where_to_go_on(folder):
    with opened(folder / "file") as fd:
        for number in range(1, 1001):
            os.pwrite(fd, b"x", number * MIB)
    offsets, start = [], 0
    while start is not None:
        lines = [
            line.split() for line in ask(folder / "file", f"locations.{start}.{2**62}").splitlines()
        ]
        start = lines.pop()[1] if lines[-1][0] == "more" else None
        offsets += [int(line[0]) for line in lines]
    assert offsets == [number * MIB for number in range(1, 1001)]


def test_a_marked_threads_next_rename_replaces_nothing(folder):
    for name in "abc":
        (folder / name).write_text(name)
    ask(folder, "noreplace")
    Child(os.rename, folder / "c", folder / "b").result()
    with refused(errno.EEXIST):
        os.rename(folder / "a", folder / "b")
    os.rename(folder / "a", folder / "b")

    (folder / "a").touch()
    ask(folder, "noreplace")
    ask(folder, "replace")
    os.rename(folder / "b", folder / "a")
    assert (folder / "a").read_text() == "a"


def append(target, source):
    os.setxattr(target, "user.rfs.append", ask(source, "ticket").encode())


def test_a_file_is_appended_to_another_without_moving_its_bytes(
    shared_cluster, folder, other_folder
):
    parts = [b"inline", content("large", 8 * MIB + 1), b"end"]
    for number, part in enumerate(parts):
        (folder / str(number)).write_bytes(part)
    used = disk_use(shared_cluster["chunk-1"])
    with opened(folder / "0") as fd:
        assert os.read(fd, 100) == b"inline"
        append(folder / "0", folder / "1")
        append(folder / "0", folder / "2")
        assert os.read(fd, 100) == parts[1][:100]
    (folder / "1").unlink()
    intact = (other_folder / "0").read_bytes() == (folder / "0").read_bytes() == b"".join(parts)
    assert intact
    assert disk_use(shared_cluster["chunk-1"]) - used < 2 * MIB


def test_appending_takes_a_reader_of_one_file_and_a_writer_of_the_other(folder, other_folder):
    for name, mode in (("secret", 0o600), ("public", 0o644), ("shared", 0o4777)):
        (folder / name).write_text(name)
        (folder / name).chmod(mode)
    for target, source in (("shared", "secret"), ("public", "shared")):
        with refused(errno.EACCES):
            as_user(2001, append, folder / target, folder / source)
    roots = ask(folder / "secret", "ticket").encode()
    with refused(errno.EACCES):
        as_user(2001, os.setxattr, folder / "shared", "user.rfs.append", roots)
    with refused(errno.EACCES):
        append(other_folder / "shared", folder / "public")
    for garbage in (b"", roots[:-1], b"z" * len(roots), roots * 2):
        with refused(errno.EINVAL):
            os.setxattr(folder / "shared", "user.rfs.append", garbage)
    with refused(errno.EISDIR):
        append(folder / "shared", folder)

    as_user(2001, append, folder / "shared", folder / "public")
    assert (folder / "shared").read_text() == "sharedpublic"
    assert mode_of(folder / "shared") == 0o777


def listing(path, verb="list"):
    """Gives the numbers and the ranges of each name, and how many pages that took."""
    entries, cookie, pages = {}, "0", 0
    while cookie:
        lines = iter(ask(path, f"{verb}.{cookie}").splitlines())
        cookie, pages = None, pages + 1
        for first, *words in map(str.split, lines):
            if first == "more":
                cookie = words[0]
                continue
            mode, *numbers, flag, name = words
            ranges = list(iter(lines.__next__, "")) if flag == "+" else None
            assert unquote_to_bytes(name) not in entries
            entries[unquote_to_bytes(name)] = [int(first), int(mode, 8), *map(int, numbers)], ranges
    return entries, pages


def test_a_listing_says_what_lstat_and_each_files_xattrs_say(folder, other_folder):
    for number in range(600):
        (folder / f"{number:0100}").write_bytes(b"x" * (number % 3))
    (folder / os.fsdecode(b"more 1\n%\xff")).write_bytes(b"x" * 200 * KIB)
    os.setxattr(folder / f"{1:0100}", "user.rfs.copies", b"2")
    os.utime(folder / f"{2:0100}", ns=(-1, 2**62))
    (folder / "directory").mkdir()
    (folder / "link").symlink_to("nowhere")

    sent = requests_during(other_folder, lambda: listing(other_folder))
    assert sum(sent.values()) < 60, "only a starved mount asks for any one file"
    assert listing(other_folder)[1] == 2
    entries, _ = listing(other_folder, "located")
    assert sorted(entries) == sorted(os.listdir(os.fsencode(folder)))
    for name, (numbers, ranges) in entries.items():
        path = folder / os.fsdecode(name)
        seen = path.lstat()
        times = [*divmod(seen.st_mtime_ns, 10**9), *divmod(seen.st_atime_ns, 10**9)]
        copies = int(ask(path, "copies")) if path.is_file() else 0
        owners = [seen.st_uid, seen.st_gid]
        assert numbers == [seen.st_ino, seen.st_mode, *owners, seen.st_size, *times, copies]
        assert ranges == (ask(path, f"locations.0.{MIB}").splitlines() if copies else None)

    (folder / "link").unlink()
    assert b"link" not in listing(other_folder)[0]
    with refused(errno.EINVAL):
        ask(folder, "list.x")
    with refused(errno.ENOTDIR):
        ask(folder / f"{1:0100}", "list.0")


def test_a_listing_takes_the_rights_that_those_calls_take(folder):
    for name, mode in ("open", 0o644), ("closed", 0o640):
        (folder / name).write_text("text")
        (folder / name).chmod(mode)
        os.chown(folder / name, 0, 50)

    def known(**ids):
        entries, _ = as_user(2001, listing, folder, "located", **ids)
        return {name for name, (numbers, ranges) in entries.items() if numbers[-1] or ranges}

    assert known() == {b"open"}
    assert known(groups=[50]) == {b"open", b"closed"}
    for mode in 0o744, 0o711:
        folder.chmod(mode)
        with refused(errno.EACCES):
            known()
