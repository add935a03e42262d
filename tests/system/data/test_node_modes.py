"""`rfs node mode`, on four chunkservers."""

from support.data import await_state, check, chunkservers, find_block, put
from support.harness import KIB, outlast, wait_until

SIZE = 80 * KIB  # so that it goes straight to the chunkservers


def fill(mount, prefix):
    """Each file has a directory of its own, and so a slice that is placed anew."""
    files = {f"{prefix}-{number}/file": SIZE for number in range(12)}
    for name, size in files.items():
        (mount / name).parent.mkdir()
        put(mount, name, size, sync=True)
    return files


def held_by(daemon, files):
    return {name for name, size in files.items() if find_block(daemon, name, size, 100)}


def test_a_read_only_server_keeps_its_data_and_takes_no_more(make_cluster):
    cluster = make_cluster(chunk=4)
    mount, server = cluster.mount(), cluster["chunk-4"]
    old = fill(mount, "old")
    held = held_by(server, old)
    assert held

    cluster.rfs("node", "mode", server.name, "read-only")
    mount.remount()
    new = fill(mount, "new")
    assert not held_by(server, new)
    assert held_by(server, old) == held

    cluster.rfs("node", "mode", server.name, "read-write")
    rounds = iter(range(1000))
    wait_until(lambda: held_by(server, fill(mount, f"later-{next(rounds)}")), what="new data")
    check(mount, old | new)


def test_maintenance_holds_off_repair_until_it_ends(make_cluster):
    cluster = make_cluster(chunk=4, settings={"replace_after": "1s"})
    mount, server = cluster.mount(), cluster["chunk-4"]
    files = fill(mount, "old")
    others = cluster.chunkservers[:3]

    def copies():
        return sum(len(held_by(daemon, files)) for daemon in others)

    before = copies()
    assert before < 3 * len(files)
    cluster.rfs("node", "mode", server.name, "maintenance")
    server.kill()
    await_state(cluster, server.name, "down")
    outlast(4, "replace_after, several times")
    check(mount, files)
    assert chunkservers(cluster)[server.name]["state"] == "down"
    assert copies() == before

    cluster.rfs("node", "mode", server.name, "read-write")
    wait_until(lambda: copies() == 3 * len(files), 60, "the repair")
