"""The logs tell of an outage in a few lines."""

import re

import pytest

from support.failures import server_status
from support.harness import outlast, wait_until


@pytest.mark.parametrize("away_s", [3, pytest.param(600, marks=pytest.mark.long)])
def test_logs_say_who_is_unreachable_why_and_when_it_is_back(cluster, away_s):
    """tests/unit/metaserver/daemon/rolling_restart.c has the whole hour, on simulated time."""
    mount = cluster.mount()
    address = server_status(cluster, "meta-3")["address"]
    cluster["meta-3"].kill()
    wait_until(lambda: f"meta-3 at {address} is down" in cluster["meta-1"].log)
    wait_until(lambda: f"cannot reach {address}: the connection was refused" in mount.log)
    watchers = [mount, *cluster.daemons]
    before = [len(process.log.splitlines()) for process in watchers]
    outlast(away_s, "many tries to reach it")
    for process, lines in zip(watchers, before, strict=True):
        assert len(process.log.splitlines()) <= lines + 8, process.log

    cluster["meta-3"].start()
    wait_until(lambda: re.search(rf"T\d\d:.* meta-3 at {address} is back", cluster["meta-1"].log))
    wait_until(lambda: f"reached {address}" in mount.log)
