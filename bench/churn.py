"""Experiments under a steady stream of updates that are never HOT."""
import subprocess
import time

import plots
from cluster import shared_cluster
from report import Options, Report
from session import Session, old_snapshot
from sides import BTREE, MVPBT, PBT, WITHOUT_GC, Side


def _load(s: Session, sides: list[Side], rows: int) -> None:
    for side in sides:
        s.create(side, f"SELECT i k, 0 v FROM generate_series(1, {rows}) i")
        s.index(side, "(k) INCLUDE (v)")
        s.vacuum(side)


def _update(sides: list[Side], rows: int, seconds: int,
            rate: int) -> "subprocess.Popen[str]":
    """Updates the same ten random rows on every side, so often a second."""
    keys = ", ".join(f":k{i}" for i in range(10))
    script = "".join(f"\\set k{i} random(1, {rows})\n" for i in range(10))
    script += "".join(f"UPDATE {side.table} SET v = v + 1 WHERE k IN ({keys});\n"
                      for side in sides)
    load = subprocess.Popen(
        ["pgbench", "-n", "-M", "prepared", "-f", "-", f"-R{rate}",
         f"-T{seconds}"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
        text=True)
    assert load.stdin
    load.stdin.write(script)
    load.stdin.close()
    return load


def _sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.monotonic()))


def _sums(s: Session, side: Side) -> list[float]:
    return [s.seconds(f"SELECT sum(v) FROM {side.table} WHERE k > 0") * 1e3 for _ in range(5)]


def _pause(report: Report, sides: list[Side], step: int) -> None:
    rows = 20_000
    with shared_cluster(sides[-1]) as s:
        _load(s, sides, rows)
        old = old_snapshot()
        start = time.monotonic()
        load = _update(sides, rows, 4 * step + 3, 200)
        for pause in range(step, 5 * step, step):
            _sleep_until(start + pause)
            if BTREE in sides:
                old.run("RESET enable_seqscan; RESET enable_bitmapscan")
                report.add(str(pause), "B-tree, the planner's own plan", "ms", _sums(old, BTREE))
            old.index_scans_only()
            for side in sides:
                report.add(str(pause), side.name, "ms", _sums(old, side))
        assert load.wait() == 0


def paused_query(report: Report, options: Options) -> None:
    """A query takes its snapshot, waits, and only then scans."""
    for sides in [BTREE, PBT, MVPBT], [WITHOUT_GC]:
        _pause(report, sides, options.pick(30, 1))
    plots.lines(report, "ms", "pause (s)", "scan time (ms)")


def steady(report: Report, options: Options) -> None:
    """Size and partition count over ten minutes with no old snapshot."""
    rows, seconds = options.pick((500_000, 60), (50_000, 1))
    with shared_cluster() as s:
        _load(s, [BTREE, MVPBT], rows)
        start = time.monotonic()
        load = _update([BTREE, MVPBT], rows, 10 * seconds, 300)
        for minute in range(11):
            _sleep_until(start + seconds * minute)
            for side in BTREE, MVPBT:
                report.add(str(minute), side.name, "MB", [
                    s.run(f"SELECT pg_relation_size('{side.table}_i')") / 2**20])
            report.add(str(minute), MVPBT.name, "partitions", [s.run(
                "SELECT partitions + history_partitions FROM mvpbt_stat_indexes")])
        assert load.wait() == 0
    plots.lines(report, "MB", "minutes", "index size (MB)")
