"""Runs the benchmark on several filesystems in turn, and compares RFS with the best of the others."""

import argparse
import json
import math
import statistics
import subprocess
import sys
from pathlib import Path
from xml.sax.saxutils import escape

PEERS = ("rfs", "moosefs", "glusterfs", "cephfs", "seaweedfs")
MEASURE = Path(__file__).resolve().with_name("measure")


def measure(peer, arguments):
    """Gives {workload: (figure, unit)}. A workload that failed has the unit FAILED."""
    print(f"==== {peer}", file=sys.stderr)
    figures = {}
    with subprocess.Popen([MEASURE, peer, *arguments], stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            sys.stderr.write(line)
            words = line.split()
            if len(words) == 3 and words[1].replace(".", "", 1).isdigit():
                figures[words[0]] = (float(words[1]), words[2])
    if not figures:
        sys.exit(f"{peer} gave no figures")
    return figures


def tabulate(runs):
    """From {peer: [figures of each run]} to a row for each workload, with medians."""
    rows = []
    for workload in next(iter(runs.values()))[0]:
        taken = {peer: [run[workload] for run in its_runs] for peer, its_runs in runs.items()}
        units = {unit for figures in taken.values() for _, unit in figures} - {"FAILED"}
        row = {
            "workload": workload,
            "unit": units.pop() if units else "",
            "figures": {p: statistics.median(f for f, _ in both) for p, both in taken.items()},
            "failed": [p for p, both in taken.items() if any(u == "FAILED" for _, u in both)],
        }
        others = {peer: figure for peer, figure in row["figures"].items() if peer != "rfs"}
        if "rfs" in runs and any(others.values()):
            row["best"] = max(others, key=others.get)
            row["ratio"] = row["figures"]["rfs"] / others[row["best"]]
        rows.append(row)
    return rows


def speed_rows(rows):
    return [row for row in rows if row.get("ratio") and row["unit"] != "%"]


def print_table(rows):
    peers = list(rows[0]["figures"])
    print("| workload | unit | " + " | ".join(peers) + " | RFS / best |")
    print("| --- | --- |" + " ---: |" * (len(peers) + 1))
    for row in rows:
        cells = ["failed" if p in row["failed"] else f"{row['figures'][p]:,.0f}" for p in peers]
        ratio = f"{row['ratio']:.2f}" if "ratio" in row else ""
        print(f"| `{row['workload']}` | {row['unit']} | {' | '.join(cells)} | {ratio} |")
    if ratios := [row["ratio"] for row in speed_rows(rows)]:
        mean = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean of {len(ratios)} speed rows: {mean:.2f} times the best peer.")


def plot(rows):
    """A bar for each ratio, on a logarithmic scale, to the right of 1 if RFS is the faster."""
    one, per_doubling, top, step = 330, 90, 60, 22
    bottom = top + step * len(rows)

    def x(ratio):
        return round(one + per_doubling * max(-2, min(4, math.log2(ratio))), 1)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{bottom + 30}" '
        'font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="28" font-size="16">Speed of RFS over that of the fastest peer</text>',
    ]
    for tick in (0.25, 0.5, 1, 2, 4, 8, 16):
        colour = "black" if tick == 1 else "#ddd"
        parts.append(f'<path d="M{x(tick)} {top - 6}V{bottom}" stroke="{colour}"/>')
        parts.append(f'<text x="{x(tick)}" y="{bottom + 18}" text-anchor="middle">{tick:g}×</text>')
    for number, row in enumerate(rows):
        y, end = top + step * number, x(row["ratio"])
        colour = "#2166ac" if row["ratio"] >= 1 else "#b2182b"
        label = escape(f"{row['ratio']:.2f}× {row['best']}")
        parts.append(f'<text x="10" y="{y + 12}">{escape(row["workload"])}</text>')
        parts.append(f'<path d="M{one} {y + 8}H{end}" stroke="{colour}" stroke-width="14"/>')
        parts.append(f'<text x="{max(end, one) + 6}" y="{y + 12}">{label}</text>')
    return "\n".join([*parts, "</svg>\n"])


def main():
    parser = argparse.ArgumentParser(prog="./dev bench", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="PEER|WORKLOAD", help="all of each by default")
    parser.add_argument("--quick", action="store_true", help="one second a workload")
    parser.add_argument("--runs", type=int, default=1, help="take the median of so many")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="for .svg and .json")
    options = parser.parse_intermixed_args()

    peers = [word for word in options.words if word in (*PEERS, "local")]
    arguments = [word for word in options.words if word not in peers] + ["--quick"] * options.quick
    runs = {peer: [] for peer in peers or PEERS}
    for _ in range(max(options.runs, 1)):
        for peer, its_runs in runs.items():
            its_runs.append(measure(peer, arguments))

    rows = tabulate(runs)
    print_table(rows)
    options.out.with_suffix(".json").write_text(json.dumps(rows, indent=1))
    if speed_rows(rows):
        options.out.with_suffix(".svg").write_text(plot(speed_rows(rows)))
        print(f"The plot is {options.out.with_suffix('.svg')}.")
    return any("rfs" in row["failed"] for row in rows)


if __name__ == "__main__":
    sys.exit(main())
