"""Many writers of one index, and how long each holds its lock."""
import time
from collections import Counter
from pathlib import Path

import load
from cluster import shared_cluster
from report import Options, Report
from session import Session
from sides import BTREE, MVPBT, PAIR, Side

CLIENTS = 64
ROWS_PER_STATEMENT = 10
KEYS = {"ascending": "nextval('keys')", "random": "hashint8extended(nextval('keys'), 0)"}

# The waits for a page of a B-tree or a table, and for any of mvpbt's short locks.
WAITS = ("BufferContent", "MvpbtBuffer")


def _new_table(s: Session, side: Side, index: str) -> None:
    s.run(f"DROP TABLE IF EXISTS t; CREATE TABLE t (k bigint) USING {side.table_method}"
          f" WITH (autovacuum_enabled = off); {index}")


def _cpu_for_row(s: Session, side: Side, index: str, rows: int) -> float:
    """Microseconds that the backend runs, whatever else the machine does."""
    times = Path(f"/proc/{s.run('SELECT pg_backend_pid()')}/schedstat")
    _new_table(s, side, index)
    before = int(times.read_text().split()[0])
    s.run(f"INSERT INTO t SELECT generate_series(1, {rows})")
    return (int(times.read_text().split()[0]) - before) / 1e3 / rows


def _hold_times(report: Report, s: Session, rows: int) -> None:
    """Upper bounds. A plain PBT appends each row alone, and a version-aware index hundreds."""
    mvpbt = "CREATE INDEX ON t USING mvpbt (k)"
    for side, locking, other in ((BTREE, "CREATE UNIQUE INDEX ON t (k)", ""),
                                 (MVPBT, f"{mvpbt} WITH (version_aware = off)", mvpbt)):
        report.add("a turn at the lock, at most", side.name, "us", [
            _cpu_for_row(s, side, locking, rows) - _cpu_for_row(s, side, other, rows)
            for _ in range(5)])


def _crowd(report: Report, s: Session, side: Side, order: str, seconds: float) -> None:
    _new_table(s, side, f"CREATE UNIQUE INDEX t_k ON t USING {side.index_method} (k)")
    script = load.scratch() / "insert.sql"
    script.write_text(
        f"INSERT INTO t SELECT {KEYS[order]} FROM generate_series(1, {ROWS_PER_STATEMENT})")
    waits: Counter[str] = Counter()
    with load.pgbench(f"-c{CLIENTS}", "-j2", f"-f{script}") as done:
        while done() == 0:
            time.sleep(0.1)
        first, start = done(), time.perf_counter()
        while (taken := time.perf_counter() - start) < seconds:
            waits.update(event for event, in s.rows(
                "SELECT wait_event FROM pg_stat_activity WHERE application_name = 'pgbench'"))
            time.sleep(0.05)
        rate = (done() - first) * ROWS_PER_STATEMENT / taken
    report.add(f"{order} keys", side.name, "rows/s", [rate])
    report.add(f"{order} keys", side.name, "% of clients waiting for a page or for mvpbt",
               [100 * sum(waits[name] for name in WAITS) / waits.total()])
    assert side is BTREE or not s.rows("SELECT mvpbt_check('t_k')")


def writers(report: Report, options: Options) -> None:
    """The hold time of the append lock, and the waits of 64 clients under one unique key."""
    with shared_cluster() as s:
        _hold_times(report, s, options.pick(300_000, 30_000))
        s.run("CREATE SEQUENCE keys")
        for order in KEYS:
            for side in PAIR:
                _crowd(report, s, side, order, options.pick(5, 1))
