"""After a power cut, a cluster of which some metaservers stay off serves what it can."""

import os

from support.harness import wait_until
from support.wire import unpack

RECORD_AT = 20


def saved_map(daemon):
    record = unpack("MemberRecord", (daemon.data / "membership").read_bytes()[RECORD_AT:])
    return unpack("Map", record.map)


def holders(cluster_map, path):
    ids = cluster_map.partitions[path.stat().st_ino & 0xFFFF].copies
    return {server.name.decode() for server in cluster_map.metaservers if server.id in ids}


def test_all_but_the_partitions_that_are_off_are_served(make_cluster):
    cluster = make_cluster(meta=12, chunk=1, settings={"reboot_wait": "1s"})
    mount = cluster.mount("timeout=40")
    folders = [mount / f"folder-{number}" for number in range(40)]
    for folder in folders:
        folder.mkdir()
        with open(folder / "file", "w") as file:
            file.write(folder.name)
            file.flush()
            os.fsync(file.fileno())

    cluster_map = saved_map(cluster["meta-1"])
    voters = {server.name.decode() for server in cluster_map.metaservers if server.voter}
    held_by = {folder: holders(cluster_map, folder) for folder in folders}
    off = next(
        names
        for names in held_by.values()
        if names != holders(cluster_map, mount.path) and 2 * len(names & voters) < len(voters)
    )
    mount.freeze()
    cluster.kill_all()
    mount.kill()
    cluster.env["RFS_BOOT_ID"] = "after the cut"
    for daemon in cluster.daemons:
        if daemon.name not in off:
            daemon.start()

    wait_until(lambda: cluster.status().get("leader"), what="a leader")
    mount.mount()
    served = [folder for folder in folders if held_by[folder] != off]
    for folder in served:
        assert (folder / "file").read_text() == folder.name
        (folder / "file").rename(folder / "renamed")
        (folder / "new").write_text("new")

    cluster.up()
    cluster.await_whole()
    for folder in folders:
        assert (folder / ("renamed" if folder in served else "file")).read_text() == folder.name
    cluster.fsck()
