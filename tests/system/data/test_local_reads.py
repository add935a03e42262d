"""A mount reads the copies on its own machine from their files."""

import os

from support.data import (
    content,
    put,
)
from support.harness import MIB, wait_until


def test_local_copies_are_read_from_their_files(shared_cluster, folder):
    put(folder, "large", 3 * MIB)
    mount = shared_cluster.mounts[0]

    def reads_sent():
        lines = os.getxattr(mount, "rfs.counters").decode().splitlines()
        return int(dict(line.split() for line in lines).get("sent.chunk_read", 0))

    def read_without_a_message():
        before = reads_sent()
        with open(folder / "large", "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            intact = file.read() == content("large", 3 * MIB)
        assert intact
        return reads_sent() == before

    # A busy machine may make a read too slow, and so send it over the network.
    wait_until(read_without_a_message, what="a read that asks no chunkserver")
