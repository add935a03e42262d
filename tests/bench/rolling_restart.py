#!/usr/bin/env python3
"""Measures the longest call on a real mount while each server in turn is stopped and started.

Run as root on an idle machine: tests/bench/rolling_restart.py. It takes about half a minute, uses
only loopback, and exits 1 if a call took over 200 ms.
"""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from support.failures import Load
from support.harness import KIB, Cluster

LIMIT_S = 0.2


def settled(cluster):
    """Waits until every partition is back with its own primary."""
    cluster.await_whole()
    while cluster.status()["partitions"]["moving"]:
        time.sleep(0.2)


def longest_call(mount, action):
    load = Load(mount, padding=16 * KIB)  # too large to be inline
    action()
    load.await_progress()
    return load.finish()


def report(cluster, away_s):
    mount = cluster.mount()

    def restart(daemon):
        daemon.stop()
        time.sleep(away_s)
        daemon.start()
        settled(cluster)

    print(f"{'restart of':12} longest call")
    print(f"{'nothing':12} {1000 * longest_call(mount, lambda: time.sleep(2)):6.0f} ms")
    worst = 0
    for daemon in cluster.daemons:
        longest = longest_call(mount, lambda daemon=daemon: restart(daemon))
        print(f"{daemon.name:12} {1000 * longest:6.0f} ms", flush=True)
        worst = max(worst, longest)
    cluster.fsck()
    return worst <= LIMIT_S


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--away", type=float, default=0.5, help="seconds from stop to start (0.5)")
    away_s = max(0, parser.parse_args().away)
    cluster = Cluster()
    try:
        cluster.up()
        within_limit = report(cluster, away_s)
    finally:
        problems = cluster.destroy()
    print(*problems, sep="\n", end="", file=sys.stderr)
    return 0 if within_limit and not problems else 1


if __name__ == "__main__":
    sys.exit(main())
