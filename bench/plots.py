"""A report's rows as SVG."""
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from report import Report

# Text stays text, and equal figures give equal files.
matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "mvpbt",
                            "axes.spines.top": False, "axes.spines.right": False})
COLOURS = {"B-tree": "#d55e00", "PBT": "#009e73", "MV-PBT": "#0072b2", "lsm3": "#cc79a7",
           "B-tree, the planner's own plan": "#e69f00", "WiredTiger LSM": "#cc79a7",
           "WiredTiger B-tree": "#d55e00", "WiredTiger B-tree, 8 kB pages": "#e69f00"}
VARIANT = "#56b4e9"


def _save(report: Report, figure: Any) -> None:
    figure.savefig(report.path.with_suffix(".svg"), metadata={"Date": None})


def lines(report: Report, unit: str, x_label: str, y_label: str) -> None:
    """A line for each side, of rows whose case is a number."""
    figure = Figure(figsize=(6.5, 3.5), layout="tight")
    axes = figure.subplots()
    rows = [row for row in report.of(unit) if row.case.isdigit()]
    for side in dict.fromkeys(row.side for row in rows):
        own = [row for row in rows if row.side == side]
        x = [int(row.case) for row in own]
        colour = COLOURS.get(side, VARIANT)
        axes.plot(x, [row.median for row in own], ".-", color=colour, label=side)
        axes.fill_between(x, [row.lowest for row in own], [row.highest for row in own],
                          color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, 1.08 * axes.get_ylim()[1]))
    axes.legend(frameon=False)
    _save(report, figure)


def bars(report: Report, *units: str) -> None:
    """A panel for each case and unit; a bar is labelled with its ratio to the first."""
    panels = [[row for row in report.of(unit) if row.case == case]
              for case in dict.fromkeys(row.case for row in report.rows) for unit in units]
    panels = [rows for rows in panels if rows]
    columns = min(len(panels), 2)
    lines_of_panels = -(-len(panels) // columns)
    height = 0.9 + 0.25 * max(len(rows) for rows in panels)
    figure = Figure(figsize=(1.5 + 4 * columns, height * lines_of_panels), layout="tight")
    for number, rows in enumerate(panels, 1):
        axes = figure.add_subplot(lines_of_panels, columns, number)
        drawn = axes.barh([row.side for row in rows], [row.median for row in rows],
                          xerr=[[row.median - row.lowest for row in rows],
                                [row.highest - row.median for row in rows]],
                          color=[COLOURS.get(row.side, VARIANT) for row in rows])
        axes.bar_label(drawn, [f"{row.median / rows[0].median:.2f}x" for row in rows], padding=3)
        axes.set_title(f"{rows[0].case}: {rows[0].unit}", fontsize=10, loc="left")
        axes.invert_yaxis()
        axes.margins(x=0.2)
        axes.locator_params(axis="x", nbins=4)
    _save(report, figure)


def writes(report: Report, sides: dict[str, list[tuple[float, int]]]) -> None:
    """A panel for each side, with a dot for each block written."""
    figure = Figure(figsize=(9.5, 3.5), layout="tight")
    for number, (side, points) in enumerate(sides.items(), 1):
        axes = figure.add_subplot(1, len(sides), number)
        axes.plot(*zip(*points), ".", markersize=1, color=COLOURS[side], rasterized=True)
        axes.set(title=side, xlabel="seconds", ylabel="block of the index file")
    _save(report, figure)
