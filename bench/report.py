"""What an experiment is given, and its medians and spread as CSV."""
import csv
import statistics
import sys
from pathlib import Path
from typing import NamedTuple, Optional, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).resolve().parent.parent


class Options(NamedTuple):
    quick: bool
    dbt2: Optional[Path]
    benchbase: Optional[Path]
    rows: Optional[int]
    baseline: Optional[Path]

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full


class Row(NamedTuple):
    case: str
    side: str
    unit: str
    median: float
    lowest: float
    highest: float
    runs: int


def progress(text: str) -> None:
    """Rewrites one line on a terminal, and adds a line elsewhere."""
    if sys.stderr.isatty():
        print(f"\r\033[K{text}\r", end="", file=sys.stderr, flush=True)
    elif text:
        print(f"... {text}", file=sys.stderr, flush=True)


class Report:
    def __init__(self, name: str, quick: bool) -> None:
        directory = ROOT / ("results/bench" if quick else "bench/results")
        directory.mkdir(parents=True, exist_ok=True)
        self.path = directory / name
        self.rows: list[Row] = []
        print(f"# {name}", flush=True)

    def add(self, case: str, side: str, unit: str, runs: list[float]) -> None:
        median, lowest, highest = (
            float(f"{x:.5g}") for x in (statistics.median(runs), min(runs), max(runs)))
        self.rows.append(Row(case, side, unit, median, lowest, highest, len(runs)))
        progress("")
        csv.writer(sys.stdout, lineterminator="\n").writerow(self.rows[-1])
        sys.stdout.flush()

    def of(self, unit: str) -> list[Row]:
        return [row for row in self.rows if row.unit == unit]

    def save(self) -> None:
        """Writes the rows so far, if there are any."""
        if not self.rows:
            return
        with open(self.path.with_suffix(".csv"), "w") as out:
            csv.writer(out, lineterminator="\n").writerows([Row._fields, *self.rows])
