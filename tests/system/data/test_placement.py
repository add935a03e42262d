"""Three metaservers and fifteen chunkservers in three racks, so that cells are real."""

import pytest

from support.data import await_state, check, chunkservers, disk_use, find_block, put
from support.harness import KIB, MIB, wait_until

SIZE = 256 * KIB


def cells(cluster):
    return {name: server["cell"] for name, server in chunkservers(cluster).items()}


def assert_placed(cluster, files):
    """Each file is on three live servers in two racks or more, by what their disks hold."""
    racks = {name: server["rack"] for name, server in chunkservers(cluster).items()}
    live = [daemon for daemon in cluster.chunkservers if daemon.alive()]
    for name, size in files.items():
        holders = [daemon.name for daemon in live if find_block(daemon, name, size, 100)]
        assert len(holders) >= 3, f"{name} is on {holders}"
        assert len({racks[holder] for holder in holders}) >= min(2, len(set(racks.values()))), (
            f"{name} is in one rack"
        )


def fill(mount, count):
    files = {f"folder-{number}/file": SIZE for number in range(count)}
    for name, size in files.items():
        (mount / name).parent.mkdir()
        put(mount, name, size)
    return files


@pytest.mark.time_limit(300)
def test_cells_move_racks_fail_and_servers_retire(make_cluster):
    settings = {"replace_after": "8s", "chunk-1.cell": "meta-2"}
    cluster = make_cluster(chunk=15, settings=settings, arguments=["--racks", 3])
    home = cells(cluster)
    assert home["chunk-1"] == "meta-2"
    assert len(set(home.values())) > 1
    mount = cluster.mount()
    files = fill(mount, 30)
    assert_placed(cluster, files)

    cluster["meta-2"].kill()
    wait_until(lambda: "meta-2" not in cells(cluster).values(), what="its cell to move")
    assert all(cell in ("meta-2", cells(cluster)[name]) for name, cell in home.items())
    cluster["meta-2"].start()
    wait_until(lambda: cells(cluster) == home, what="the cell to move back")
    cluster.await_whole()

    servers = chunkservers(cluster)
    rack = [name for name in servers if servers[name]["rack"] == servers["chunk-1"]["rack"]]
    for name in rack:
        cluster[name].kill()
    check(mount, files)
    for name in rack:
        await_state(cluster, name, "out")
    wait_until(lambda: cluster.rfs("fsck", check=False).returncode == 0, 60, "the repair")
    assert_placed(cluster, files)
    cluster.up()

    retired = max(cluster.chunkservers, key=disk_use)
    cluster.rfs("node", "drain", retired.name)
    retired.kill()
    assert_placed(cluster, files)
    cluster.rfs("node", "remove", retired.name)
    cluster.await_whole()
    check(mount, files)


@pytest.mark.time_limit(300)
def test_use_evens_out_after_a_server_is_added(make_cluster):
    settings = {f"chunk-{number}.capacity": "32MiB" for number in range(1, 4)}
    cluster = make_cluster(settings=settings)
    mount = cluster.mount()
    files = fill(mount, 64)
    cluster.up("--chunk", 4, "--set", "chunk-4.capacity=32MiB")

    def even():
        used = [disk_use(daemon) for daemon in cluster.chunkservers]
        return sum(used) < 50 * MIB and max(used) - min(used) <= 0.2 * sum(used) / 4

    wait_until(even, 120, "each server to be within 10% of the mean")
    cluster.await_whole()
    assert_placed(cluster, files)
    check(mount, files)
