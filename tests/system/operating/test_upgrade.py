"""A rolling upgrade from the last release, under load from an old mount and a new one."""

import os
from pathlib import Path

import pytest

from support import harness
from support.failures import Load, server_status
from support.harness import MIB, SOURCE, run

RELEASE = "224b48960357b8c6aa5696663f5ff47f5919996f"

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def release():
    """Gives its build folder: $RFS_RELEASE_BUILD, or one made from this repository's history."""
    if given := os.environ.get("RFS_RELEASE_BUILD"):
        return Path(given)
    source = SOURCE / f"build-release-{RELEASE[:7]}"
    if not (source / "build/build.ninja").exists():
        source.mkdir(exist_ok=True)
        run("git", "-C", SOURCE, "archive", "-o", source / "source.tar", RELEASE)
        run("tar", "-C", source, "-xf", source / "source.tar")
        run("meson", "setup", "-Dtests=disabled", source / "build", source)
    run("ninja", "-C", source / "build", timeout=1200)
    return source / "build"


@pytest.mark.parametrize(
    ("order", "settings"),
    [
        ((0, 3, 1, 4, 2, 5), {"encryption": "always", "local_reads": "no"}),
        ((2, 1, 0, 3, 4, 5), {}),
        ((3, 4, 5, 0, 1, 2), {}),
    ],
)
def test_no_call_fails_while_the_servers_are_upgraded_in_turn(
    release, make_cluster, order, settings
):
    with pytest.MonkeyPatch.context() as old:
        old.setattr(harness, "BUILD", release)
        old.setattr(harness, "RFS", release / "cli/rfs")
        cluster = make_cluster(settings=settings)
        old_mount = cluster.mount()
    new_mount = cluster.mount()
    cluster.rfs("quota", "set", new_mount, "--bytes", "10GiB")
    loads = [Load(old_mount, padding=20_000), Load(new_mount, padding=20_000)]

    assert cluster.rfs("scrub").stdout.count("until it is upgraded") == 3

    cluster.rfs("snapshot", "create", new_mount, "s")
    for mount in (old_mount, new_mount):
        assert "this version" in cluster.rfs("snapshot", "restore", mount, "s", check=False).stderr

    # Copies share the source's slices, which other partitions, old and new, have to borrow.
    content = os.urandom(MIB)
    (old_mount / "source").write_bytes(content)
    copies = []

    def copy_to_many_partitions():
        for mount in (old_mount, new_mount) * 6:
            copy = mount / f"copy-{len(copies)}/file"
            copy.parent.mkdir()
            run("cp", mount / "source", copy)
            copies.append(copy)

    trees = []

    def build_in_transactions():
        script = "mkdir -p $0/a/b; cp source $0/a; echo text >$0/a/b/file"
        for mount, program in ((old_mount, release / "cli/rfs"), (new_mount, harness.RFS)):
            trees.append(f"tree-{len(trees)}")
            run(program, "txn", "--", "sh", "-ec", script, trees[-1], cwd=mount.path)

    copy_to_many_partitions()
    build_in_transactions()
    daemons = cluster.daemons
    for daemon in (daemons[index] for index in order):
        daemon.stop()
        daemon.start()
        cluster.await_whole()  # the step between machines that docs/guide/install.md gives
        for load in loads:
            load.await_progress()
        copy_to_many_partitions()
        build_in_transactions()
        copies[len(copies) // 2].write_bytes(content)  # gives a loan back

    for load in loads:
        load.finish()
        load.check(old_mount)
        load.check(new_mount)
    with open(new_mount / "reserved", "wb") as file:  # only once the map shows all as upgraded
        os.posix_fallocate(file.fileno(), 0, MIB)
        assert os.fstat(file.fileno()).st_blocks * 512 == MIB
    with open(new_mount / "log", "wb", buffering=0) as log:  # parked, until an old mount reads it
        for end in range(10_000, 60_000, 10_000):
            log.write(content[end - 10_000 : end])
            os.fsync(log.fileno())
            assert (old_mount / "log").read_bytes() == content[:end]
    (new_mount / "source").unlink()
    for tree in trees:
        assert (old_mount / tree / "a/source").read_bytes() == content
        assert (old_mount / tree / "a/b/file").read_text() == "text\n"
    assert all(copy.read_bytes() == content for copy in copies)
    cluster.fsck()

    straggler = cluster["meta-1"]
    straggler.stop()
    with pytest.MonkeyPatch.context() as old:
        old.setattr(harness, "BUILD", release)
        straggler.start()
    harness.outlast(5, "the time in which a server joins")
    assert server_status(cluster, "meta-1")["state"] == "down"
    straggler.kill()
    straggler.start()
    cluster.await_whole()
    cluster.fsck()
