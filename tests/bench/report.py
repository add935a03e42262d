"""From the raw figures of the benchmark to a table and a plot.

The raw figures are {system: {row: [[figure, unit], ...]}}, with a pair for each run. A run that
failed has the unit FAILED.
"""

import math
import statistics
from dataclasses import dataclass
from xml.sax.saxutils import escape

from programs import PROGRAMS

# RFS over the best peer. Any other row's goal is 1.
GOALS = {
    **dict.fromkeys(["create", "create-par", "create-shared", "unlink", "rename"], 0.55),
    **dict.fromkeys(["mkdir", "mkdir-deep", "remove-tree", "publish-file", "publish-dir"], 0.55),
    "small-write": 2,
    "small32-write": 2,
    "untar": 1.8,
    "bulk-tar": 3,
    "librfs-create": 5,
}
MEAN_GOAL = 1.5
COUNTERPARTS = {"librfs-create": "create-par"}  # the peers' row, where they have no such thing
NOT_IN_THE_MEAN = {"fresh", *(row for _, rows in PROGRAMS.values() for row in rows)}
NAMES = {
    "rfs": "RFS",
    "moosefs": "MooseFS",
    "glusterfs": "GlusterFS",
    "cephfs": "CephFS",
    "seaweedfs": "SeaweedFS",
}


@dataclass
class Row:
    name: str
    unit: str
    medians: dict  # by system; None if one of its runs failed
    best: str | None = None
    best_figure: float | None = None

    @property
    def goal(self):
        return GOALS.get(self.name, 1)

    def ratio(self, system):
        """How many times as fast as the best peer, or None."""
        figure = self.medians.get(system)
        if not figure or not self.best_figure:
            return None
        return self.best_figure / figure if self.unit == "ms" else figure / self.best_figure


def is_ours(system):
    return system.startswith("rfs")


def median(runs, forgiving):
    """A peer is judged by the runs that worked. RFS has to pass them all."""
    good = [figure for figure, unit in runs if unit != "FAILED"]
    return statistics.median(good) if good and (forgiving or len(good) == len(runs)) else None


def tabulate(raw):
    rows = {}
    for system, figures in raw.items():
        for name, runs in figures.items():
            row = rows.setdefault(name, Row(name, "", {}))
            row.unit = next((unit for _, unit in runs if unit != "FAILED"), row.unit)
            row.medians[system] = median(runs, forgiving=not is_ours(system))
    for row in rows.values():
        theirs = rows.get(COUNTERPARTS.get(row.name), row).medians
        peers = {s: f for s, f in theirs.items() if f and not is_ours(s) and s != "local"}
        if peers:
            row.best = (min if row.unit == "ms" else max)(peers, key=peers.get)
            row.best_figure = peers[row.best]
    return list(rows.values())


def speed_ratios(rows, system):
    ratios = [row.ratio(system) for row in rows if row.name not in NOT_IN_THE_MEAN]
    return [ratio for ratio in ratios if ratio]


def verdict(ratio, goal):
    return f"{ratio:.2f}" + ("" if ratio >= goal else " (missed)") if ratio else ""


def table(raw, rows):
    """Gives Markdown."""
    ours = [s for s in raw if is_ours(s) and any(row.ratio(s) for row in rows)]
    heads = [NAMES.get(s, s) for s in raw] + [f"{NAMES.get(s, s)} / best" for s in ours]
    heads += ["Goal"] * bool(ours)
    lines = [["Workload", "Unit", *heads], ["---", "---", *["---:"] * len(heads)]]
    for row in rows:
        cells = [f"`{row.name}`", row.unit]
        for system in raw:
            figure = row.medians.get(system)
            cells.append("failed" * (system in row.medians) if figure is None else f"{figure:,.0f}")
        cells += [verdict(row.ratio(system), row.goal) for system in ours]
        lines.append(cells + [f"{row.goal:g}"] * bool(ours))
    text = [f"| {' | '.join(cells)} |" for cells in lines] + [""]

    for system in ours:
        if ratios := speed_ratios(rows, system):
            mean = verdict(statistics.geometric_mean(ratios), MEAN_GOAL)
            text.append(
                f"{NAMES.get(system, system)} / best, geometric mean of {len(ratios)} speed rows: "
                f"{mean}; the goal is {MEAN_GOAL}."
            )
    for system, figures in raw.items():
        counts = sorted({len(runs) for runs in figures.values()})
        failed = [name for name, runs in figures.items() if any(u == "FAILED" for _, u in runs)]
        text.append(
            f"Runs of {NAMES.get(system, system)}: {' or '.join(map(str, counts)) or 0}"
            + (f"; a run failed in {', '.join(failed)}." if failed else ".")
        )
    return "\n".join(text) + "\n"


def plot(rows):
    """A bar for each ratio, on a logarithmic scale, to the right of 1 if RFS is the faster."""
    shown = [row for row in rows if row.ratio("rfs") and row.unit != "%"]
    doublings = [math.log2(row.ratio("rfs")) for row in shown]
    least, most = math.floor(min(*doublings, -1)), math.ceil(max(*doublings, 1))
    left, right, width, top, step = 150, 540, 880, 92, 21
    bottom = top + step * len(shown)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + 32}" '
        f'width="{width}" font-family="sans-serif" font-size="13" fill="#222">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]

    def x(ratio):
        return round(left + (right - left) * (math.log2(ratio) - least) / (most - least), 1)

    def text(at, y, words, anchor="start", style=""):
        parts.append(f'<text x="{at}" y="{y}" text-anchor="{anchor}"{style}>{escape(words)}</text>')

    def line(path, colour, thickness=1):
        parts.append(f'<path d="M{path}" stroke="{colour}" stroke-width="{thickness}"/>')

    text(12, 26, "Speed of RFS over that of the fastest peer", style=' font-size="17"')
    legend = "Right of 1× RFS is the faster."
    if ratios := speed_ratios(rows, "rfs"):
        mean = statistics.geometric_mean(ratios)
        legend += f" Geometric mean of {len(ratios)} fsbench rows: {mean:.2f}×."
    text(12, 48, legend, style=' fill="#555"')
    for at, head, anchor in ((600, "Ratio", "end"), (666, "RFS", "end"), (732, "Peer", "end")):
        text(at, top - 10, head, anchor, ' font-weight="bold"')
    for doubling in range(least, most + 1):
        line(f"{x(2**doubling)} {top - 4}V{bottom}", "#ddd" if doubling else "#888")
        text(x(2**doubling), bottom + 18, f"{2**doubling:g}×", "middle")

    for number, row in enumerate(shown):
        y, ratio = top + step * number, row.ratio("rfs")
        text(12, y + 14, row.name)
        line(f"{x(1)} {y + 10}H{x(ratio)}", "#4393c3" if ratio >= 1 else "#d6604d", 13)
        text(600, y + 14, f"{ratio:.2f}×", "end")
        text(666, y + 14, f"{row.medians['rfs']:,.0f}", "end")
        text(732, y + 14, f"{row.best_figure:,.0f}", "end")
        text(740, y + 14, row.unit, style=' fill="#555"')
        text(794, y + 14, NAMES.get(row.best, row.best), style=' fill="#555"')
    return "\n".join([*parts, "</svg>\n"])
