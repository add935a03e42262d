"""Sorts large records by moving slices on RFS, and with reads and writes on RFS and MooseFS."""

import argparse
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

from systems import BUILD, System

KEY_BYTES = 10
MB = 1_000_000
WAYS = {"rfs": ("slices", "plain"), "moosefs": ("plain",)}


def generate(path, options):
    """Gives each record's key and CRC, in the order that a sort must leave them."""
    generator = random.Random(1)
    records = []
    with open(path, "wb") as file:
        for _ in range(options.records):
            record = generator.randbytes(options.record_bytes)
            records.append((record[:KEY_BYTES], zlib.crc32(record)))
            file.write(record)
        file.flush()
        os.fsync(file.fileno())
    return sorted(records)


def records_of(path, options):
    with open(path, "rb") as file:
        records = iter(lambda: file.read(options.record_bytes), b"")
        return [(record[:KEY_BYTES], zlib.crc32(record)) for record in records]


def inside(folder, *command, **options):
    words = ["nsenter", f"--net={folder}/net", *map(str, command)]
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def network_bytes(folder):
    """All that the cluster's processes have sent to each other."""
    rows = (line.split(":") for line in inside(folder, "cat", "/proc/net/dev").splitlines()[2:])
    return sum(int(counts.split()[8]) for name, counts in rows if name.strip() == "lo")


def sort(folder, way, options):
    """The input is written through one mount, and sorted by a client that has never seen it."""
    wanted = generate(folder / "m1/input", options)
    top = Path("/") if way == "slices" else folder / "m2"
    command = [BUILD / "examples/example-sort", way, top / "input", top / "output"]
    env = {**os.environ, "RFS_CONF": str(folder / "rfs/rfs.conf")}
    sent, began = network_bytes(folder), time.monotonic()
    said = inside(folder, *command, options.record_bytes, env=env).split()
    seconds, sent = time.monotonic() - began, network_bytes(folder) - sent
    if records_of(folder / "m1/output", options) != wanted:
        sys.exit(f"the output of the {way} sort is wrong; the logs are in {folder}")
    return seconds, int(said[said.index("read") + 1]), int(said[said.index("wrote") + 1]), sent


def print_table(results, options):
    medians = {
        row: list(map(statistics.median, zip(*runs, strict=True))) for row, runs in results.items()
    }
    print(
        f"{options.records:,} records of {options.record_bytes:,} bytes; all outputs are right.\n"
    )
    print("| sort | seconds | times that of slices | MB read | MB written | MB on the network |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for (name, way), (seconds, *counts) in medians.items():
        ratio = seconds / medians["rfs", "slices"][0]
        moved = " | ".join(f"{count / MB:,.2f}" for count in counts)
        print(f"| {way} on {name} | {seconds:.2f} | {ratio:.1f} | {moved} |")


def parse_options():
    parser = argparse.ArgumentParser(prog="./dev bench sort", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="100 records, once: only to try it out")
    add("--records", type=int, help="how many (2,000)")
    add("--record-bytes", type=int, default=500_000, help="the size of each (500,000)")
    add("--runs", type=int, help="take the median of so many (3)")
    options = parser.parse_args()
    if options.records is None:
        options.records = 100 if options.quick else 2000
    if options.runs is None:
        options.runs = 1 if options.quick else 3
    if min(options.records, options.runs) < 1 or options.record_bytes < KEY_BYTES:
        parser.error(f"it takes a run, and a record of {KEY_BYTES} bytes, at least")
    return options


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options = parse_options()
    systems = [System.parse(name) for name in WAYS]
    for system in systems:
        system.peer("install")
    stores = tempfile.mkdtemp(prefix="rfs-bench-")
    results = {}
    for run in range(options.runs):
        for system in systems:
            for way in WAYS[system.name]:
                with system.running(stores) as folder:
                    figures = sort(folder, way, options)
                print(f"run {run + 1}, {way} on {system.name}: {figures[0]:.2f} s", file=sys.stderr)
                results.setdefault((system.name, way), []).append(figures)
    print_table(results, options)
    subprocess.run(["rm", "-rf", "--one-file-system", stores], check=True)


if __name__ == "__main__":
    main()
