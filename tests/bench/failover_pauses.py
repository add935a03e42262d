#!/usr/bin/env python3
"""Measures the longest call on a real mount while a metaserver fails and comes back.

Run as root: tests/bench/failover_pauses.py [--rounds N]. Exits 1 if a pause is over its limit.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from support.failures import Load, Network, choose_victim, frozen, killed, stopped
from support.harness import Cluster

LIMITS_S = {"SIGTERM": 2, "kill -9": 2, "freeze": 5, "cut cable": 5}


def measure(cluster, mount, network, failure, leader):
    """Gives the longest call while the server is away, and that while it returns."""
    victim = choose_victim(cluster, leader)
    away = {
        "SIGTERM": lambda: stopped(victim, network.inside(victim.name)),
        "kill -9": lambda: killed(victim, network.inside(victim.name)),
        "freeze": lambda: frozen(victim),
        "cut cable": lambda: network.cut(victim.name),
    }[failure]
    load = Load(mount)
    with away():
        load.await_progress(30)
        failing = load.finish()
        load = Load(mount)
    cluster.await_whole()
    return failing, load.finish()


def report(cluster, network, rounds):
    mount = cluster.mount()
    within_limits = True
    print(f"{'failure':10} {'of':9} {'longest call':>12} {'limit':>6} {'on its return':>14}")
    for failure, limit in LIMITS_S.items():
        for leader in (False, True):
            runs = [measure(cluster, mount, network, failure, leader) for _ in range(rounds)]
            failing, returning = (max(column) for column in zip(*runs, strict=True))
            role = "leader" if leader else "follower"
            print(f"{failure:10} {role:9} {failing:10.2f} s {limit:4} s {returning:12.2f} s")
            within_limits &= max(failing, returning) <= limit
    cluster.fsck()
    return within_limits


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of each failure (default 3)")
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    with Network() as network:
        cluster = Cluster(settings=network.settings)
        try:
            cluster.up()
            network.spread(cluster)
            within_limits = report(cluster, network, rounds)
        finally:
            problems = cluster.destroy()
    print(*problems, sep="\n", end="", file=sys.stderr)
    return 0 if within_limits and not problems else 1


if __name__ == "__main__":
    sys.exit(main())
