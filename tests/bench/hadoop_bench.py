"""Runs Hadoop's calls and jobs on RFS and on HDFS in turn, prints the ratios, and draws two plots."""

import argparse
import itertools
import math
import os
import random
import re
import signal
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from support import hadoop
from support.harness import MIB, Cluster

CALLS_GOAL, JOBS_GOAL = 2, 1
COLOURS = {"RFS": "#2166ac", "HDFS": "#b2182b"}
JOB_SETTINGS = {
    "mapreduce.local.map.tasks.maximum": os.cpu_count(),
    "mapreduce.terasort.output.replication": 3,  # or HDFS alone would keep one copy
}


@dataclass
class Sizes:
    files_per_thread: int = 300
    warm_rounds: int = 3
    timed_rounds: int = 3
    load_ms: int = 1500
    offered: tuple = (500, 1000, 2000, 4000, 6000, 8000, 12000)
    dfsio_mib: int = 128  # in each of four files
    wordcount_mib: tuple = (8, 16, 32, 64)  # each a multiple of the first
    terasort_mb: int = 100


QUICK = Sizes(40, 1, 1, 300, (500, 2000, 8000), 4, (1, 2), 5)


@dataclass
class Row:
    name: str
    unit: str
    goal: int
    figures: dict  # by system

    @property
    def ratio(self):
        """How many times faster RFS is."""
        ratio = self.figures["RFS"] / self.figures["HDFS"]
        return 1 / ratio if self.unit == "s" else ratio


# ---- Measuring ----


def on_each(systems, measure, *arguments):
    """Gives {system: what was measured}. Neither pays for writing back the other's pages."""
    results = {}
    for name, tools in systems.items():
        os.sync()
        began = time.monotonic()
        results[name] = measure(tools, *arguments)
        took = time.monotonic() - began
        print(f"{measure.__name__} on {name}, {took:.0f} s: {results[name]}", file=sys.stderr)
    return results


def pick(results, key):
    return {system: figures[key] for system, figures in results.items()}


def seconds_for(tools, *command):
    began = time.monotonic()
    tools.run(*command)
    return round(time.monotonic() - began, 2)


def namespace(tools, sizes):
    """Gives the median of each figure, without the rounds in which Java compiles."""
    rounds = sizes.warm_rounds + sizes.timed_rounds
    output = tools.run(
        "rfs.hadoop.NamespaceBench", sizes.files_per_thread, rounds, sizes.load_ms, *sizes.offered
    )
    taken = {}
    for name, figure in map(str.split, output.splitlines()):
        taken.setdefault(name, []).append(float(figure))
    print(f"Each round: {taken}", file=sys.stderr)
    return {name: statistics.median(its[-sizes.timed_rounds :]) for name, its in taken.items()}


def dfsio(tools, direction, mib):
    report = tools.folder / f"dfsio-{direction}"
    options = ("-nrFiles", 4, "-size", f"{mib}MB", "-resFile", report)
    tools.run("org.apache.hadoop.fs.TestDFSIO", f"-{direction}", *options)
    return float(re.search(r"Throughput mb/sec: ([\d.]+)", report.read_text())[1])


def write_text(folder, files, mib):
    """Words whose frequencies follow Zipf's law, as a language's do."""
    generator = random.Random(1)
    letters = "abcdefghijklmnopqrstuvwxyz"
    words = ["".join(generator.choices(letters, k=generator.randint(3, 12))) for _ in range(50000)]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, len(words) + 1)))
    lines = [" ".join(generator.choices(words, cum_weights=weights, k=12)) for _ in range(20000)]
    folder.mkdir()
    for number in range(files):
        text = "\n".join(generator.choices(lines, k=mib * MIB // 48))
        (folder / str(number)).write_text(text[: mib * MIB])


def wordcount(tools, files):
    inputs = ",".join(map(str, range(files)))
    return seconds_for(tools, "wordcount", f"/words/{{{inputs}}}", f"/counts/{files}")


def terasort(tools, mb):
    return {
        "TeraGen": seconds_for(tools, "teragen", mb * 10_000, "/unsorted"),
        "TeraSort": seconds_for(tools, "terasort", "/unsorted", "/sorted"),
        "TeraValidate": seconds_for(tools, "teravalidate", "/sorted", "/report"),
    }


def check_results_agree(systems):
    outputs = {tools.run("fs", "-cat", "/counts/*/part-*", "/report/part-*") for tools in systems}
    assert len(outputs) == 1, "the jobs gave different results on RFS and on HDFS"
    assert re.search(r"\d\nchecksum\t\w+\n$", outputs.pop()), "TeraValidate found errors"


def measure_all(systems, sizes, scratch):
    """Gives the table's rows, and the points of Figures 5 and 6 as {x: {system: y}}."""
    calls = on_each(systems, namespace, sizes)
    rows = [
        Row(
            f"`{name}`", "entries/s" if name == "list" else "calls/s", CALLS_GOAL, pick(calls, name)
        )
        for name in ("create", "open", "list", "rename", "delete")
    ]
    load = {offered: pick(calls, f"offered-{offered}") for offered in sizes.offered}
    peaks = {system: max(point[system] for point in load.values()) for system in systems}
    rows.append(Row("Peak of Figure 5", "calls/s", CALLS_GOAL, peaks))

    for direction in ("write", "read"):
        speeds = on_each(systems, dfsio, direction, sizes.dfsio_mib)
        name = f"TestDFSIO {direction}, 4 × {sizes.dfsio_mib} MiB"
        rows.append(Row(name, "MiB/s a task", JOBS_GOAL, speeds))

    file_mib = sizes.wordcount_mib[0]
    write_text(scratch / "words", sizes.wordcount_mib[-1] // file_mib, file_mib)
    for tools in systems.values():
        tools.run("fs", "-put", scratch / "words", "/words")
    counting = {mib: on_each(systems, wordcount, mib // file_mib) for mib in sizes.wordcount_mib}
    rows += [Row(f"WordCount, {mib} MiB", "s", JOBS_GOAL, took) for mib, took in counting.items()]

    sorting = on_each(systems, terasort, sizes.terasort_mb)
    for job in sorting["RFS"]:
        rows.append(Row(f"{job}, {sizes.terasort_mb} MB", "s", JOBS_GOAL, pick(sorting, job)))
    check_results_agree(systems.values())
    return rows, load, counting


# ---- Showing ----


def print_table(rows):
    print("| Workload | Unit | RFS | HDFS | RFS is faster by | Goal | Met |")
    print("| --- | --- | ---: | ---: | ---: | ---: | --- |")
    for row in rows:
        digits = 1 if row.unit == "s" else 0
        figures = " | ".join(f"{row.figures[system]:,.{digits}f}" for system in COLOURS)
        met = "yes" if round(row.ratio, 2) >= row.goal else "no"
        print(f"| {row.name} | {row.unit} | {figures} | {row.ratio:.2f}× | {row.goal}× | {met} |")


def ticks(highest):
    """Round numbers from 0 to at least `highest`."""
    power = 10 ** math.floor(math.log10(highest / 8))
    step = next(power * factor for factor in (1, 2, 5, 10) if highest <= 8 * power * factor)
    return [step * number for number in range(math.ceil(highest / step) + 1)]


def plot(title, x_label, y_label, points):
    """A line for each system."""
    left, right, top, bottom = 80, 620, 50, 330
    x_ticks = ticks(max(points))
    y_ticks = ticks(max(max(point.values()) for point in points.values()))

    def x(value):
        return round(left + (right - left) * value / x_ticks[-1], 1)

    def y(value):
        return round(bottom - (bottom - top) * value / y_ticks[-1], 1)

    def text(at_x, at_y, words, anchor="middle", more=""):
        return f'<text x="{at_x}" y="{at_y}" text-anchor="{anchor}"{more}>{words}</text>'

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" width="730" height="390" font-family="sans-serif" '
        'font-size="13"><rect width="100%" height="100%" fill="white"/>',
        text(left, 28, title, "start", ' font-size="16"'),
        text((left + right) / 2, bottom + 45, x_label),
        text(-(top + bottom) / 2, 20, y_label, more=' transform="rotate(-90)"'),
    ]
    for tick in y_ticks:
        parts.append(f'<path d="M{left} {y(tick)}H{right}" stroke="{"#ddd" if tick else "#444"}"/>')
        parts.append(text(left - 8, y(tick) + 4, f"{tick:,g}", "end"))
    for tick in x_ticks:
        parts.append(f'<path d="M{x(tick)} {bottom}v4" stroke="#444"/>')
        parts.append(text(x(tick), bottom + 20, f"{tick:,g}"))
    for number, (system, colour) in enumerate(COLOURS.items()):
        places = [(x(at), y(point[system])) for at, point in points.items()]
        line = "L".join(f"{at_x} {at_y}" for at_x, at_y in places)
        key_y = top + 20 * number
        line += f"M{right + 20} {key_y}h24"
        dashes = ' stroke-dasharray="6 4"' * number  # so that it hides no line beneath
        parts.append(f'<path d="M{line}" fill="none" stroke="{colour}" stroke-width="2"{dashes}/>')
        parts += [f'<circle cx="{cx}" cy="{cy}" r="3.5" fill="{colour}"/>' for cx, cy in places]
        parts.append(text(right + 50, key_y + 4, system, "start"))
    return "\n".join([*parts, "</svg>\n"])


def write_plots(folder, load, counting):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "figure-5.svg").write_text(
        plot("Creates and stats under load", "calls offered a second", "completed a second", load)
    )
    (folder / "figure-6.svg").write_text(plot("WordCount", "MiB of text", "seconds", counting))
    print(f"The plots are figure-5.svg and figure-6.svg in {folder}.", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(prog="./dev bench hadoop", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it works")
    parser.add_argument("--out", type=Path, help="for the plots: docs/plots, or build if --quick")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up too

    hadoop.maven()
    cluster = Cluster()
    try:
        cluster.up()
        rfs = hadoop.Hadoop(cluster.root / "rfs", hadoop.on_rfs(cluster.mount()) | JOB_SETTINGS)
        with hadoop.hdfs(cluster.root / "hdfs", JOB_SETTINGS) as hdfs:
            sizes = QUICK if options.quick else Sizes()
            rows, load, counting = measure_all({"RFS": rfs, "HDFS": hdfs}, sizes, cluster.root)
    finally:
        problems = cluster.destroy()
    print_table(rows)
    write_plots(options.out or Path("build" if options.quick else "docs/plots"), load, counting)
    return "\n".join(problems) or None


if __name__ == "__main__":
    sys.exit(main())
