"""Files whose content follows from their name, and what the chunkservers hold of them."""

import json
import os
import random

from support.harness import MIB, wait_until


def content(name, size):
    return random.Random(name).randbytes(size)


def put(mount, name, size, sync=False):
    with open(mount / name, "wb") as file:
        file.write(content(name, size))
        if sync:
            file.flush()
            os.fsync(file.fileno())


def check(mount, files):
    """`files` maps names to sizes. Reads them from the servers, and not from any cache."""
    mount.remount()
    for name, size in files.items():
        intact = (mount / name).read_bytes() == content(name, size)
        assert intact, f"{name} has wrong bytes"


def segments(daemon):
    """Those of its data folder, and of any disks beside that."""
    return sorted(daemon.data.parent.glob("*/slices/*"))


def disk_use(daemon):
    total = 0
    for path in segments(daemon):
        try:
            total += path.stat().st_blocks * 512
        except FileNotFoundError:
            continue
    return total


def await_use(daemons, size, timeout=60):
    """Waits until each of them holds about this much."""

    def settled():
        return all(size <= disk_use(daemon) <= size * 1.02 + MIB for daemon in daemons)

    try:
        wait_until(settled, timeout, f"each disk to hold {size} bytes")
    except AssertionError as error:
        error.add_note(str({daemon.name: disk_use(daemon) for daemon in daemons}))
        raise


def find_block(daemon, name, size, offset):
    """Gives the segment and position of that byte of a file that put() wrote, or None."""
    pattern = content(name, size)[offset : offset + 32]
    for path in segments(daemon):
        if (position := path.read_bytes().find(pattern)) >= 0:
            return path, position
    return None


def rot(daemon, name, size, offset):
    path, position = find_block(daemon, name, size, offset)
    with open(path, "r+b") as file:
        file.seek(position)
        byte = file.read(1)[0]
        file.seek(position)
        file.write(bytes([byte ^ 1]))


def chunkservers(cluster):
    return {server["name"]: server for server in cluster.status().get("chunkservers", [])}


def await_state(cluster, name, state):
    wait_until(
        lambda: chunkservers(cluster).get(name, {}).get("state") == state,
        what=f"{name} to be {state}",
    )


def orphans(cluster):
    """Counts the inodes that have no name, and have not been freed."""
    return json.loads(cluster.rfs("fsck", "--json").stdout)["orphans"]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)
