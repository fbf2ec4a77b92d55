"""A large table is adopted and reverted while it is written and read."""
import re
import subprocess
import time
from pathlib import Path

import load
from cluster import shared_cluster
from compare import check_indexes, check_moved
from report import Options, Report, progress
from session import Session, old_snapshot
from sides import BTREE, MVPBT

RATE = 1000
TOTALS = "SELECT count(*), sum(id), sum(owner), sum(balance) FROM accounts"

# A change of an index's key, of another column, and a row that leaves and comes back.
WRITES = """\\set id random(0, {rows} / 4 - 1) * 4 + :client_id + 1
BEGIN;
UPDATE accounts SET owner = owner + 1 WHERE id = :id;
UPDATE accounts SET balance = balance + 1 WHERE id = :id;
DELETE FROM accounts WHERE id = :id RETURNING owner, balance \\gset
INSERT INTO accounts VALUES (:id, :owner, :balance);
COMMIT;
"""


def _earlier_report() -> tuple[Session, list[object]]:
    """A snapshot that has not touched the table yet, and what it must find there."""
    reader = old_snapshot()
    twin = Session()
    twin.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    twin.run(f"SET TRANSACTION SNAPSHOT '{reader.run('SELECT pg_export_snapshot()')}'")
    truth = twin.rows(TOTALS)
    twin.close()
    return reader, truth


def _call(procedure: str) -> tuple[float, float]:
    """Returns when it began and ended. The report reads once the move waits for it."""
    progress(procedure)
    reader, truth = _earlier_report()
    waits = re.compile(rf"\b{reader.run('SELECT pg_backend_pid()')}\b")
    start = time.time()
    with subprocess.Popen(["psql", "-Xq", "-c", f"CALL {procedure}('accounts')"],
                          stderr=subprocess.PIPE, text=True) as mover:
        assert mover.stderr
        try:
            assert any(map(waits.search, mover.stderr)), "the move did not name the report"
            assert reader.rows(TOTALS) == truth, "the report has lost its rows"
        finally:
            reader.close()
        messages = mover.stderr.read()
    assert mover.returncode == 0, messages
    return start, time.time()


def _writes(home: Path, start: float, end: float) -> list[tuple[float, float]]:
    """For each write that overlaps the time, the seconds since it was sent and was due."""
    writes = []
    for log in home.glob("pgbench_log*"):
        for line in log.read_text().splitlines()[:-1]:
            _, _, total, _, second, fraction, lag = map(int, line.split())
            if start <= second + fraction / 1e6 <= end + total / 1e6:
                writes.append(((total - lag) / 1e6, total / 1e6))
    return writes


def move(report: Report, options: Options) -> None:
    """The longest write while ten million rows are adopted and reverted."""
    rows = options.pick(10_000_000, 200_000)
    home = load.scratch()
    (home / "writes").write_text(WRITES.format(rows=rows))
    with shared_cluster() as s:
        progress("loading the table")
        s.run("CREATE TABLE accounts AS SELECT i::bigint id, hashint4(i) / 4096 AS owner,"
              f" 0 balance FROM generate_series(1, {rows}) i")
        s.run("ALTER TABLE accounts ADD PRIMARY KEY (id); CREATE INDEX ON accounts (owner)")
        s.run("CHECKPOINT")
        s.run("VACUUM ANALYZE accounts")
        # pgbench ends a client at its first error, and says so.
        with load.driving(["pgbench", "-n", "-Mprepared", "-c4", f"-R{RATE}", "-T86400", "-l",
                           "-fwrites"], home):
            start = time.time()
            time.sleep(5)
            phases = {"before the move": (start + 1, time.time()), "adopt": _call("mvpbt_adopt")}
            check_moved(s)
            check_indexes(s, MVPBT)
            phases["revert"] = _call("mvpbt_revert")
            time.sleep(1)
        assert s.run("SELECT count(*) FROM accounts") == rows
        failures = len(s.errors()) + (home / "output").read_text().count("abort")
    for case, (start, end) in phases.items():
        side = BTREE.name if case == "before the move" else MVPBT.name
        sent, due = zip(*_writes(home, start, end))
        report.add(case, side, "s", [end - start])
        report.add(case, side, "writes", [len(sent)])
        report.add(case, side, "ms for the longest write", [1000 * max(sent)])
        report.add(case, side, "ms for the longest, since it was due", [1000 * max(due)])
    report.add("in all", MVPBT.name, "failed writes", [failures])
