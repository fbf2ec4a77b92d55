"""Medians and spread, as CSV and as plots."""
import csv
import statistics
import sys
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
HEADER = ["case", "side", "unit", "median", "lowest", "highest"]


class Report:
    def __init__(self, name: str) -> None:
        self.name = name
        self.rows: list[list[str]] = []
        RESULTS.mkdir(exist_ok=True)
        print(f"# {name}", flush=True)

    def add(self, case: str, side: str, unit: str, runs: list[float]) -> None:
        figures = [statistics.median(runs), min(runs), max(runs)]
        self.rows.append([case, side, unit] + [f"{x:.5g}" for x in figures])
        csv.writer(sys.stdout, lineterminator="\n").writerow(self.rows[-1])
        sys.stdout.flush()

    def save(self) -> None:
        with open(RESULTS / f"{self.name}.csv", "w") as out:
            csv.writer(out, lineterminator="\n").writerows(
                [HEADER] + self.rows)

    def plot(self, unit: str, x_label: str, y_label: str) -> None:
        """Draws a line for each side, of rows whose case is a number."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.5), layout="tight")
        axes = figure.subplots()
        rows = [row for row in self.rows if row[2] == unit]
        for side in dict.fromkeys(row[1] for row in rows):
            own = [row for row in rows if row[1] == side]
            axes.plot([float(row[0]) for row in own],
                      [float(row[3]) for row in own], ".-", label=side)
        axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, None))
        axes.legend()
        figure.savefig(RESULTS / f"{self.name}.svg", metadata={"Date": None})
