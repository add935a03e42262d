"""`rfs copies` and `rfs locate`."""

import errno
import itertools
import json
import os

import pytest

from support.data import content, find_block, put
from support.harness import KIB, MIB, RFS, as_user, run, wait_until


def ranges(path):
    return json.loads(run(RFS, "locate", path, "--json").stdout)["ranges"]


def await_copies(path, count):
    def reached():
        found = ranges(path)
        return found and all([c["whole"] for c in r["copies"]] == [True] * count for r in found)

    wait_until(reached, what=f"{count} copies of {path}")


def test_locate_names_the_servers_that_hold_the_bytes(shared_cluster, folder):
    run(RFS, "copies", folder, 2)
    put(folder, "located", MIB)
    holders = {d.name for d in shared_cluster.chunkservers if find_block(d, "located", MIB, 100)}
    found = ranges(folder / "located")
    assert len(holders) == 2
    assert {copy["server"] for copy in found[0]["copies"]} == holders
    assert sum(part["length"] for part in found) == MIB
    assert min(holders) in run(RFS, "locate", folder / "located").stdout

    put(folder, "small", 100)
    (inline,) = ranges(folder / "small")
    assert inline["inline"] and inline["copies"][0]["server"].startswith("meta-")


def test_locate_pages_through_a_file_of_many_ranges(folder):
    offsets = [(1 << 40) + number * 64 * KIB for number in range(1500)]
    with open(folder / "sparse", "wb") as file:
        for offset in offsets:
            os.pwrite(file.fileno(), b"x", offset)
    found = ranges(folder / "sparse")
    assert all(a["offset"] + a["length"] <= b["offset"] for a, b in itertools.pairwise(found))
    assert set(offsets) <= {part["offset"] for part in found}


def test_a_change_reaches_the_data_that_exists(shared_cluster, folder):
    (folder / "below").mkdir()
    put(folder, "below/old", MIB)
    assert "default" in run(RFS, "copies", folder).stdout
    run(RFS, "copies", folder, 1)
    put(folder, "below/new", MIB)
    for name in ("below/old", "below/new"):
        await_copies(folder / name, 1)
    run(RFS, "copies", folder, "default")
    for name in ("below/old", "below/new"):
        await_copies(folder / name, 3)
    shared_cluster.fsck()


def test_lazy_data_gets_its_copies_afterwards(shared_cluster, folder):
    assert "so is the data" in run(RFS, "copies", folder, 3, "--lazy").stdout
    put(folder, "lazy", MIB)
    setting = json.loads(run(RFS, "copies", folder / "lazy", "--json").stdout)
    assert setting == {"copies": 3, "default": False, "lazy": True}
    await_copies(folder / "lazy", 3)
    shared_cluster.mounts[0].remount()
    assert (folder / "lazy").read_bytes() == content("lazy", MIB)


def test_only_the_owner_changes_it(folder):
    as_user(2001, put, folder, "theirs", 10)
    (folder / "theirs").chmod(0o666)
    as_user(2001, os.setxattr, folder / "theirs", "rfs.copies", b"2")
    with pytest.raises(OSError) as refusal:
        as_user(2002, os.setxattr, folder / "theirs", "rfs.copies", b"1")
    assert refusal.value.errno == errno.EPERM
    assert as_user(2002, os.getxattr, folder / "theirs", "rfs.copies") == b"2"


def test_mistakes_are_named(folder, tmp_path):
    (tmp_path / "local").touch()
    for arguments, words in [
        (["copies", folder, 0], "from 1 to 8"),
        (["copies", folder / "missing", 2], "No such file"),
        (["copies", tmp_path, 2], "not on an RFS mount"),
        (["locate", tmp_path / "local"], "not on an RFS mount"),
        (["locate", folder], "not a regular file"),
    ]:
        done = run(RFS, *arguments, check=False)
        assert done.returncode != 0 and words in done.stderr
