"""Cuts the power of a cluster whose daemons keep their data on test disks."""

import os
import random

from support.calls import opened

DAEMONS = [f"{kind}-{number}" for kind in ("meta", "chunk") for number in (1, 2, 3)]


def write(path, data, sync, flags=os.O_CREAT):
    with opened(path, os.O_WRONLY | flags) as fd:
        os.write(fd, data)
        if sync:
            os.fsync(fd)


def cut_power(cluster, mount, seed):
    mount.freeze()
    cluster.kill_all()
    mount.kill()
    for number, disk in enumerate(cluster.disks.values()):
        disk.cut_power(seed and seed * 100 + number)
    cluster.env["RFS_BOOT_ID"] = str(random.getrandbits(63))


def start_on_test_disks(make_cluster):
    """Syncs only when asked to, so that a missing sync cannot hide behind the periodic one."""
    cluster = make_cluster(start=False, settings={"sync_period": "10min"})
    for name in DAEMONS:
        cluster.add_disk(name)
    cluster.up()
    return cluster
