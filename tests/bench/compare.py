"""Runs the benchmark on several filesystems in turn, and compares RFS with the best peer."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import programs
import report
from programs import PROGRAMS
from systems import BUILD, HERE, PEERS, System

FAILED = (0, "FAILED")


def say(words):
    print(words, file=sys.stderr, flush=True)


def build_fsbench(scratch):
    """Gives the program, and its workloads in the order that it runs them."""
    program = scratch / "fsbench"
    compiler = os.environ.get("CC", "cc")
    flags = ["-std=c11", "-O2", "-pthread"]
    subprocess.run([compiler, *flags, "-o", program, HERE / "fsbench.c"], check=True)
    usage = subprocess.run([program], capture_output=True, text=True, check=False).stderr
    return program, usage.partition("workloads:")[2].split()


def run_fsbench(folder, options):
    """Yields (row, (figure, unit)). Its clean-up is cut off, since the cluster is thrown away."""
    left = list(options.workloads)
    command = [options.fsbench, folder / "m1", folder / "m2", *left, *["--quick"] * options.quick]
    fsbench = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    try:
        while left and (line := fsbench.stdout.readline()):
            name, figure, unit = line.split()
            left.remove(name)
            yield name, (float(figure), unit)
    finally:
        os.killpg(fsbench.pid, signal.SIGKILL)
    yield from ((name, FAILED) for name in left)


def run_programs(system, folder, words, options):
    for word in words:
        measure, rows = PROGRAMS[word]
        if word == "librfs-create" and system.kind != "rfs":
            continue
        try:
            yield from measure(folder, options).items()
        except (OSError, subprocess.SubprocessError, programs.WrongOutcome) as error:
            say(f"{word}: {error}")
            yield from ((name, FAILED) for name in rows)


def run_once(system, words, raw, options):
    began = time.monotonic()

    def keep(results):
        for name, (figure, unit) in results:
            say(f"{time.monotonic() - began:5.0f} s  {name} {figure:,.0f} {unit}")
            raw.setdefault(system.name, {}).setdefault(name, []).append((figure, unit))
            draft = options.out.with_suffix(".draft")
            draft.write_text(json.dumps(raw))
            draft.replace(options.out.with_suffix(".json"))

    with system.running(options.stores) as folder:
        say(f"{time.monotonic() - began:5.0f} s  up")
        if options.workloads:
            keep(run_fsbench(folder, options))
        keep(run_programs(system, folder, words, options))
    say(f"{time.monotonic() - began:5.0f} s  gone")


def run_all(raw, options):
    """The systems take turns, so that a slow spell of the machine falls on all of them."""
    for system in options.systems:
        system.peer("install")
    whole = True
    for run in range(options.runs):
        slow_too = options.program_runs is None or run < options.program_runs
        words = [word for word in options.programs if slow_too or word == "librfs-create"]
        for system in options.systems:
            say(f"==== {system.name}, run {run + 1} of {options.runs}")
            try:
                run_once(system, words, raw, options)
            except subprocess.CalledProcessError as error:
                say(f"{system.name} is left out of this run: {error}")
                whole = False
    return whole


def parse_options(scratch):
    parser = argparse.ArgumentParser(prog="./dev bench", description=__doc__)
    add = parser.add_argument
    add("words", nargs="*", metavar="SYSTEM|WORKLOAD", help="see tests/bench/README.md")
    add("--quick", action="store_true", help="one second a workload, and a small repository")
    add("--runs", type=int, help="take the median of so many (3, or 1 with --quick)")
    add(
        "--program-runs", type=int, metavar="N", help="git, tar and Python in the first N runs only"
    )
    add("--repository", help="a path or URL to clone, instead of 5,000 generated files")
    add("--package", type=Path, default=programs.PACKAGE, help="the folder of a Python package")
    add("--out", type=Path, default=BUILD / "bench", help="for .json, .md and .svg (build/bench)")
    add("--add", action="store_true", help="add to the .json; with --runs 0, only report on it")
    add("--keep", action="store_true", help="leave the logs and small files of the clusters")
    options = parser.parse_intermixed_args()

    options.fsbench, workloads = build_fsbench(scratch)
    known = [*workloads, *PROGRAMS]
    chosen = [word for word in options.words if word in known] or known
    options.workloads = [word for word in workloads if word in chosen]
    options.programs = [word for word in PROGRAMS if word in chosen]
    names = [word for word in options.words if word not in known] or ["rfs", *PEERS]
    options.systems = [System.parse(name) or parser.error(f"what is {name}?") for name in names]
    if options.runs is None:
        options.runs = 1 if options.quick else 3
    if options.add and not options.out.with_suffix(".json").exists():
        parser.error(f"there is no {options.out.with_suffix('.json')} to add to")

    options.package = options.package.resolve()
    if options.runs and "python-import" in chosen and not options.package.is_dir():
        parser.error(f"there is no {options.package}: install it, or name another --package")
    if options.runs and "git" in chosen:
        if options.repository:
            options.repository = programs.local_repository(options.repository, scratch)
        else:
            options.repository = programs.generated_repository(500 if options.quick else 5000)
    return options


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch:
        options = parse_options(Path(scratch))
        options.out.parent.mkdir(parents=True, exist_ok=True)
        raw = json.loads(options.out.with_suffix(".json").read_text()) if options.add else {}
        options.stores = Path(tempfile.mkdtemp(prefix="rfs-bench-"))
        try:
            whole = not options.runs or run_all(raw, options)
        except KeyboardInterrupt:
            say("Interrupted. These are the figures so far.")
            whole = False

    rows = report.tabulate(raw)
    table = report.table(raw, rows)
    print(table, end="", flush=True)
    options.out.with_suffix(".md").write_text(table)
    if any(row.ratio("rfs") and row.unit != "%" for row in rows):
        options.out.with_suffix(".svg").write_text(report.plot(rows))
        print(f"The plot is {options.out.with_suffix('.svg')}.", flush=True)
    if options.keep or not whole:
        say(f"The clusters' logs are in {options.stores}; remove it when you are done.")
    else:
        say(f"Removing {options.stores}.")
        subprocess.run(["rm", "-rf", "--one-file-system", options.stores], check=True)
    failed = [s for row in rows for s, figure in row.medians.items() if figure is None]
    return not whole or any(map(report.is_ours, failed))


if __name__ == "__main__":
    sys.exit(main())
