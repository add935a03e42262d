"""Measures how RFS scales with files and with metaservers, and what an idle cluster costs."""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from support.harness import BUILD, MIB, Cluster, run, wait_until

PARTS = ("idle", "servers", "files")
PER_DIRECTORY = 1000  # as in load.c
NO_LIMIT_S = 10**6


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def head(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


@contextlib.contextmanager
def started(keep=False, **options):
    cluster = Cluster(**options)
    try:
        cluster.up()
        yield cluster
    finally:
        if keep:
            print(f"\nThe cluster runs on; end it with `rfs down {cluster.folder}`.")
        else:
            for process in cluster.mounts + cluster.daemons:
                process.kill()
            for problem in cluster.destroy():
                print(problem, file=sys.stderr)


def load(cluster, verb, width, first, end, seconds=NO_LIMIT_S):
    """Gives the number of calls, and their rate. Each run is a new client, with nothing cached."""
    command = [BUILD / "tests/bench/rfs-load", verb, "/load", width, first, end, seconds]
    done = run(*command, env={**os.environ, "RFS_CONF": str(cluster.conf)}, timeout=None)
    calls, took = done.stdout.split()
    return int(calls), int(calls) / float(took)


def processor_seconds(process):
    """Reads the process's own CPU clock, which is finer than the ticks in /proc."""
    return time.clock_gettime(~process.pid << 3 | 2)


def peak_mib(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 // MIB


def idle(options):
    with started() as cluster:
        mount = cluster.mount()
        (mount / "file").write_bytes(bytes(MIB))
        time.sleep(options.seconds / 2)
        groups = {"Metaservers": cluster.metaservers, "Chunkservers": cluster.chunkservers}
        groups["Mount"] = [mount]
        before = [sum(map(processor_seconds, group)) for group in groups.values()]
        time.sleep(options.seconds)
        after = [sum(map(processor_seconds, group)) for group in groups.values()]
        shares = [100 * (b - a) / options.seconds for a, b in zip(before, after, strict=True)]
        head("Idle", *groups, "All (goal: under 2%)")
        row("Share of a core", *(f"{share:.2f}%" for share in [*shares, sum(shares)]))


def requests_served(cluster):
    """Gives {method: count} for each metaserver."""
    servers = cluster.status()["metaservers"]
    return [{name: c["served"] for name, c in server["requests"].items()} for server in servers]


def measure_calls(cluster, verb, method, width, end, seconds):
    """Prints what each call cost. `method` is the request that shows whose work it was."""
    served, spent = requests_served(cluster), list(map(processor_seconds, cluster.metaservers))
    client = sum(os.times()[2:4])
    calls, rate = load(cluster, verb, width, 0, end, seconds)
    client = sum(os.times()[2:4]) - client
    spent = [processor_seconds(s) - was for s, was in zip(cluster.metaservers, spent, strict=True)]
    served = [
        {name: count - was.get(name, 0) for name, count in now.items()}
        for was, now in zip(served, requests_served(cluster), strict=True)
    ]

    def spread(amounts):
        return f"{max(amounts) * len(amounts) / sum(amounts):.2f}"

    row(
        len(spent),
        f"`{verb}`",
        f"{rate:,.0f}",
        f"{sum(sum(counts.values()) for counts in served) / calls:.2f}",
        f"{sum(spent) / calls * 1e6:.0f}",
        f"{client / calls * 1e6:.0f}",
        spread([counts.get(method, 0) for counts in served]),
        spread(spent),
    )
    return calls


def servers(options):
    width = 2000
    head(
        *("Metaservers", "Call", "Calls/s", "Requests per call", "Servers' µs", "Client's µs"),
        *("Most calls / mean", "Most CPU / mean"),
    )
    for count in options.metaservers:
        with started(meta=count) as cluster:
            end = width * PER_DIRECTORY
            load(cluster, "mkdir", width, 0, end)
            time.sleep(2)  # for the rounds that follow a mkdir
            made = measure_calls(cluster, "create", "create", width, end, options.seconds)
            measure_calls(cluster, "stat", "lookup", width, made, options.seconds)


def restart(cluster):
    """Kills a metaserver, starts it, and gives the seconds until it is a primary again."""

    def serves():
        server = next(s for s in cluster.status()["metaservers"] if s["name"] == "meta-1")
        return server.get("replication", {}).get("serving")

    cluster["meta-1"].kill()
    began = time.monotonic()
    cluster["meta-1"].start()
    wait_until(serves, timeout=600, what="meta-1 to serve")
    took = time.monotonic() - began
    cluster.await_whole(600)
    return took


def walk(cluster, files):
    mount = cluster.mount()
    directories = [f"d{number}" for number in range(-(-files // PER_DIRECTORY))]
    began = time.monotonic()
    find = ["find", *directories, "-type", "f", "-size", "0", "-printf", "."]
    seen = len(subprocess.run(find, cwd=mount / "load", stdout=subprocess.PIPE, check=True).stdout)
    head("Files walked by `find` on a mount", "Files/s", "The mount's peak, MiB")
    row(f"{seen:,}", f"{seen / (time.monotonic() - began):,.0f}", peak_mib(mount))
    mount.unmount()


def files(options):
    width, made, peak, first_rates = 8, 0, 0, None
    head(
        *("Files", "Creates/s", "Stats/s", "Over the first size (goal: 0.7)"),
        *("A metaserver's peak, MiB (goal: 512)", "Serves after a restart, s (goal: 5)"),
    )
    with started(keep=options.keep) as cluster:
        load(cluster, "mkdir", width, 0, max(options.files))
        for size in sorted(set(options.files)):
            sample_from = max(made, size - min(options.files) // 2)
            while made < sample_from:
                calls, rate = load(cluster, "create", width, made, sample_from, 30)
                made += calls
                print(f"{made:,} files, {rate:,.0f} a second", file=sys.stderr)
            rates = [load(cluster, "create", width, made, size)[1]]
            made = size
            rates.append(load(cluster, "stat", width, 0, size, options.seconds)[1])
            first_rates = first_rates or rates
            kept = [f"{a / b:.2f}" for a, b in zip(rates, first_rates, strict=True)]
            peak = max(peak, *map(peak_mib, cluster.metaservers))
            figures = [f"{figure:,.0f}" for figure in (size, *rates)]
            row(*figures, " and ".join(kept), peak, f"{restart(cluster):.1f}")
        if options.walk:
            walk(cluster, min(options.walk, made))


def count(text):
    return int(float(text.replace("k", "e3").replace("M", "e6")))


def counts(text):
    return [count(part) for part in text.split(",")]


def main():
    parser = argparse.ArgumentParser(prog="./dev scale", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    add("--files", type=counts, default="1M,10M", help="the sizes to stop at (1M,10M)")
    add("--walk", type=count, default="5M", help="files that a mount then walks (5M), or 0")
    add("--keep", action="store_true", help="leave the cluster with the files running")
    add("--metaservers", type=counts, default="3,12", help="the clusters to compare (3,12)")
    add("--seconds", type=int, default=10, help="for each timed load, and for idling (10)")
    options = parser.parse_intermixed_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if min(options.files) < 2 or min(*options.metaservers, options.seconds) < 1:
        parser.error("a number is too small")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for part in options.parts or PARTS:
        {"idle": idle, "servers": servers, "files": files}[part](options)


if __name__ == "__main__":
    main()
