"""Servers of another cluster, or of an earlier time, cannot harm the data."""

import re
import shutil

import pytest

from support.data import (
    check,
    chunkservers,
    put,
    segments,
)
from support.harness import MIB, program, run, wait_until


def stored(cluster):
    return {path: path.read_bytes() for daemon in cluster.chunkservers for path in segments(daemon)}


def test_a_chunkserver_of_another_cluster_is_refused(make_cluster):
    cluster = make_cluster(meta=1, chunk=1, settings={"copies": 1})
    put(cluster.mount(), "file", MIB, sync=True)
    cluster["chunk-1"].stop()
    before = stored(cluster)
    other = cluster.folder / "other.conf"
    other.write_text(re.sub(r"(?m)^id\s*=.*", "id = 1234", cluster.conf.read_text()))
    done = run(program("rfs-chunkserver"), "-c", other, "chunk-1", check=False, timeout=20)
    assert done.returncode != 0 and "another cluster" in done.stderr
    assert stored(cluster) == before


def test_metaservers_formatted_again_cannot_touch_the_data(cluster):
    mount = cluster.mount()
    put(mount, "file", MIB, sync=True)
    mount.unmount()
    cluster.down()
    before = stored(cluster)
    for daemon in cluster.metaservers:
        daemon.data.rename(daemon.data.with_name("kept"))
    for daemon in cluster.daemons:
        daemon.start()
    for daemon in cluster.chunkservers:
        wait_until(lambda log=daemon: "formatted again" in log.log, what="the refusal")
    assert not chunkservers(cluster)

    cluster.down()
    assert stored(cluster) == before
    for daemon in cluster.metaservers:
        shutil.rmtree(daemon.data)
        daemon.data.with_name("kept").rename(daemon.data)
    cluster.up()
    check(cluster.mount(), {"file": MIB})


@pytest.mark.long
def test_metaservers_restored_from_an_old_copy_delete_nothing(make_cluster):
    cluster = make_cluster(settings={"scrub_period": "10s"})
    cluster.down()
    for daemon in cluster.metaservers:
        shutil.copytree(daemon.data, daemon.data.with_name("old"))
    cluster.up()
    mount, files = cluster.mount(), {f"file-{number}": MIB for number in range(4)}
    for name, size in files.items():
        put(mount, name, size, sync=True)
    mount.unmount()
    cluster.down()

    def swap():
        for daemon in cluster.metaservers:
            daemon.data.rename(daemon.data.with_name("aside"))
            daemon.data.with_name("old").rename(daemon.data)
            daemon.data.with_name("aside").rename(daemon.data.with_name("old"))

    def inventories():
        servers = cluster.status()["metaservers"]
        return sum(s["requests"].get("chunk_report", {}).get("served", 0) for s in servers)

    swap()
    cluster.up()
    wait_until(lambda: inventories() >= 6, 60, "two inventories of each chunkserver")
    cluster.down()
    swap()
    cluster.up()
    check(cluster.mount(), files)
