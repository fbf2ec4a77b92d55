"""Experiments under a steady stream of updates that are never HOT."""
import subprocess
import time

from report import Report
from session import BTREE, MVPBT, PBT, Session, Side, old_snapshot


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


def _pause(report: Report, sides: list[Side]) -> None:
    rows = 20_000
    s = Session()
    _load(s, sides, rows)
    old = old_snapshot()
    old.index_scans_only()
    start = time.monotonic()
    load = _update(sides, rows, 124, 200)
    for pause in 30, 60, 90, 120:
        _sleep_until(start + pause)
        for side in sides:
            query = f"SELECT sum(v) FROM {side.table} WHERE k > 0"
            report.add(str(pause), side.name, "ms",
                       [old.seconds(query) * 1e3 for _ in range(5)])
    assert load.wait() == 0
    old.close()
    s.close()


def paused_query(report: Report) -> None:
    """A query takes its snapshot, waits, and only then scans."""
    _pause(report, [BTREE, PBT, MVPBT])
    s = Session()
    s.run("ALTER SYSTEM SET mvpbt.gc = off")
    s.run("SELECT pg_reload_conf()")
    _pause(report, [MVPBT._replace(name="MV-PBT without GC")])
    s.run("ALTER SYSTEM RESET mvpbt.gc")
    s.run("SELECT pg_reload_conf()")
    report.plot("ms", "pause (s)", "scan time (ms)")


def steady(report: Report) -> None:
    """Size and partition count over ten minutes with no old snapshot."""
    rows = 500_000
    s = Session()
    _load(s, [BTREE, MVPBT], rows)
    start = time.monotonic()
    load = _update([BTREE, MVPBT], rows, 600, 300)
    for minute in range(11):
        _sleep_until(start + 60 * minute)
        for side in BTREE, MVPBT:
            report.add(str(minute), side.name, "MB", [
                s.run(f"SELECT pg_relation_size('{side.table}_i')") / 2**20])
        report.add(str(minute), MVPBT.name, "partitions", [s.run(
            "SELECT partitions + history_partitions FROM mvpbt_stat_indexes"
            f" WHERE indexrelname = '{MVPBT.table}_i'")])
    assert load.wait() == 0
    report.plot("MB", "minutes", "index size (MB)")
