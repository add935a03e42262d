#!/usr/bin/python3
"""Measures the longest pause when a chunkserver fails under I/O, and the speed of repair.

Run it as root on a quiet machine. RFS_BUILD names the build folder.
"""

import os
import shutil
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from support.harness import MIB, Cluster

SIZE_MIB = 512
NOISE = os.urandom(MIB)


def piece(number):
    return number.to_bytes(8, "big") + NOISE[8:]


def longest_call(calls, fault):
    """Makes the calls, with the fault after the first quarter."""
    longest = 0
    for number, call in enumerate(calls):
        if number == len(calls) // 4:
            fault()
        began = time.monotonic()
        call()
        longest = max(longest, time.monotonic() - began)
    return longest


def write(path, size_mib, fault=lambda: None):
    with open(path, "wb", buffering=0) as file:
        calls = [lambda n=n: file.write(piece(n)) for n in range(size_mib)]
        return longest_call([*calls, lambda: os.fsync(file.fileno())], fault)


def read(path, size_mib, fault=lambda: None):
    def check(number):
        assert file.read(MIB) == piece(number)

    with open(path, "rb", buffering=0) as file:
        return longest_call([lambda n=n: check(n) for n in range(size_mib)], fault)


def measure_pauses(cluster):
    writer, reader, victim = cluster.mount(), cluster.mount(), cluster["chunk-2"]
    for name, fault, mend in (
        ("kill -9", victim.kill, victim.start),
        ("freeze", victim.freeze, victim.thaw),
    ):
        pauses = []
        for transfer, mount in ((write, writer), (read, reader)):
            pauses.append(transfer(mount / name, 128, fault))
            mend()
            cluster.await_whole()
        print(f"{name}: longest write {pauses[0]:.2f} s, longest read {pauses[1]:.2f} s")


def measure_repair(cluster):
    mount, victim = cluster.mount(), cluster["chunk-2"]
    began = time.monotonic()
    write(mount / "large", SIZE_MIB)
    print(f"sequential write: {SIZE_MIB / (time.monotonic() - began):.0f} MiB/s")

    cluster.await_whole()
    victim.kill()
    shutil.rmtree(victim.data)
    began = time.monotonic()
    victim.start()
    while sum(file.stat().st_size for file in victim.data.glob("slices/*")) < SIZE_MIB * MIB:
        assert time.monotonic() < began + 300, "the server was not refilled"
        time.sleep(0.02)
    print(f"repair, from the server's start: {SIZE_MIB / (time.monotonic() - began):.0f} MiB/s")
    cluster.await_whole()
    read(cluster.mount() / "large", SIZE_MIB)


def main():
    for measure in (measure_repair, measure_pauses):
        cluster = Cluster()
        try:
            cluster.up()
            measure(cluster)
            cluster.fsck()
        finally:
            problems = cluster.destroy()
        assert not problems, problems


if __name__ == "__main__":
    main()
