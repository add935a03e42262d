"""Checkpoints and compactions under load cost no call and no server."""

import os

import pytest

from support.harness import Child


def create_and_stat(top, files):
    for number in range(files):
        path = top / f"folder-{number // 100}" / f"file-{number}"
        if number % 100 == 0:
            path.parent.mkdir(parents=True)
        path.touch(exist_ok=False)
        os.stat(top / f"folder-{number // 200}" / f"file-{number // 2}")


@pytest.mark.parametrize(
    "files, journal_size",
    [(1500, "64KiB"), pytest.param(500_000, "16MiB", marks=pytest.mark.long)],
)
def test_housekeeping_fails_no_call_and_no_server(make_cluster, files, journal_size):
    cluster = make_cluster(settings={"journal_size": journal_size})
    mount = cluster.mount()
    workers = [Child(create_and_stat, mount / f"top-{number}", files) for number in range(4)]
    for worker in workers:
        worker.result()
    for server in cluster.status()["metaservers"]:
        assert server["replication"]["checkpoints"] > 8
        assert " is down" not in cluster[server["name"]].log
        assert "dropping copies" not in cluster[server["name"]].log
    cluster.fsck()
