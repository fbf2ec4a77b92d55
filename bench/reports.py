"""Reports from a covering index on changing rows, beside DuckDB on an unchanging copy."""
import json
import re
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from cluster import CACHED, Cluster, Regime
from compare import Figures, compare
from load import scratch
from report import ROOT, Options, Report, progress
from session import Session, old_snapshot
from sides import BTREE, MVPBT, PAIR, Side

COLUMNS = "(k) INCLUDE (kind, n, price, at)"

# Both tables and both indexes of the larger size fit.
ALL_CACHED = Regime("cached", 8192)

# The settings that leave each way to hand up every row, and the node that must then run.
EVERY_ROW = {
    "table scan": (["enable_indexscan"], "Seq Scan"),
    "vector scan": (["enable_seqscan"], "mvpbt Vector Scan"),
    "ordered index-only scan": (["enable_seqscan", "mvpbt.enable_vector_scan"], "Index Only Scan"),
}


def _queries(rows: int) -> dict[str, str]:
    return {
        "a quarter of the keys": f"SELECT count(*), sum(n) FROM {{}} WHERE k <= {rows // 4}",
        "two filters": 'SELECT sum(price), max("at") FROM {} WHERE kind IN (2, 5, 7) AND n < 500',
        "12 groups": 'SELECT kind, count(*), sum(n), sum(price), max("at") FROM {}'
                     " GROUP BY kind ORDER BY kind",
    }


def _rows(count: int, key: str = "i") -> str:
    return f"""
        SELECT ({key})::bigint AS k, abs(hashint4(i) % 12) AS kind, abs(hashint4(-i) % 1000) AS n,
               (abs(hashint4(i + {count}) % 100000) / 100.0)::numeric(10, 2) AS price,
               timestamp '2024-01-01' + i * interval '10 s' AS at
        FROM generate_series(1, {count}) i"""


def _load(rows: int, side: Side) -> None:
    s = Session()
    s.create(side, _rows(rows), "WITH (autovacuum_enabled = off)")
    s.index(side, COLUMNS)
    s.close()


def _update(side: Side) -> None:
    s = Session()
    s.run(f"UPDATE {side.table} SET n = n + 1 WHERE k % 10 = 0")
    s.run(f"ANALYZE {side.table}")
    s.close()


def _sizes(report: Report, s: Session, case: str) -> None:
    sizes = [s.run(f"SELECT pg_relation_size('{side.table}_i')") / 2**20 for side in PAIR]
    for side, size in zip(PAIR, sizes):
        report.add(case, side.name, "MB", [size])
    report.add(case, MVPBT.name, "of B-tree's size", [sizes[1] / sizes[0]])


def _private_kilobytes(pid: int) -> int:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def _memory(report: Report, queries: dict[str, str]) -> None:
    """The most that a new backend's private memory grows, by samples while it runs each query."""
    s = Session()
    pid = s.run("SELECT pg_backend_pid()")
    s.run(f"SELECT n FROM {MVPBT.table} WHERE k = 1")
    before = peak = _private_kilobytes(pid)
    with ThreadPoolExecutor(1) as pool:
        for query in queries.values():
            answer = pool.submit(s.run, query.format(MVPBT.table))
            while not answer.done():
                peak = max(peak, _private_kilobytes(pid))
                time.sleep(0.0002)
            answer.result()
    report.add("a reader's peak memory", MVPBT.name, "MB", [(peak - before) / 1024])
    report.add("work_mem", MVPBT.name, "MB",
               [s.run("SELECT pg_size_bytes(current_setting('work_mem'))") / 2**20])
    s.close()


def _race(report: Report, s: Session, case: str, query: str, rows: int, repeats: int) -> None:
    """The sides take turns. Each one's first run is not timed, and sets the table's hint bits."""
    answers = [s.rows(query.format(side.table)) for side in PAIR]
    assert answers[0] == answers[1], answers
    times: dict[Side, list[float]] = {side: [] for side in PAIR}
    for side in PAIR * repeats:
        times[side].append(s.seconds(query.format(side.table)) * 1e3)
    for side in PAIR:
        report.add(case, side.name, "ms", times[side])
    report.add(case, MVPBT.name, "ns for each row of the table",
               [ms * 1e6 / rows for ms in times[MVPBT]])
    report.add(case, MVPBT.name, "times as fast",
               [statistics.median(times[BTREE]) / statistics.median(times[MVPBT])])


def _every_row(report: Report, s: Session, repeats: int) -> None:
    """The server's own aggregate takes each row, by turns from the table and from the index."""
    query = f"SELECT count(k + kind + n), count(price), count(at) FROM {MVPBT.table}"
    times: dict[str, list[float]] = {way: [] for way in EVERY_ROW}
    for way in list(EVERY_ROW) * repeats:
        settings, node = EVERY_ROW[way]
        s.run("; ".join(f"SET {setting} = off" for setting in settings))
        assert node in s.rows(f"EXPLAIN {query}")[1][0], way
        times[way].append(s.seconds(query) * 1e3)
        s.run("RESET ALL")
    for way, runs in times.items():
        report.add(f"every row, by {way}", MVPBT.name, "ms", runs)


def _duckdb(report: Report, s: Session, queries: dict[str, str], repeats: int) -> None:
    progress("loading DuckDB")
    copy = scratch() / "rows.csv"
    with open(copy, "wb") as out, s.connection.cursor() as cursor:
        cursor.copy_expert(
            f"COPY (SELECT * FROM {MVPBT.table} ORDER BY k) TO STDOUT (FORMAT csv)", out)
    results = json.loads(subprocess.check_output(
        ["node", str(ROOT / "bench/reports.js"), str(copy), str(repeats),
         *(query.format("t") for query in queries.values())]))
    copy.unlink()
    for (name, query), result in zip(queries.items(), results):
        ours = [[str(value) for value in row] for row in s.rows(query.format(MVPBT.table))]
        assert result["rows"] == ours, (result["rows"], ours)
        report.add(f"{name}, new reader", "DuckDB", "ms", result["times"])


def _reports(report: Report, rows: int, regime: Regime, repeats: int) -> None:
    queries = _queries(rows)
    cluster = Cluster()
    with cluster.running(MVPBT, regime) as s, ThreadPoolExecutor() as pool:
        progress("loading")
        list(pool.map(partial(_load, rows), PAIR))
        for side in PAIR:
            s.vacuum(side)
        _sizes(report, s, "index, as built")
        old = old_snapshot()
        progress("updating")
        list(pool.map(_update, PAIR))
        s.run("CREATE EXTENSION pg_prewarm; CHECKPOINT")
        for side in PAIR:
            s.run(f"SELECT pg_prewarm('{side.table}'), pg_prewarm('{side.table}_i')")
        _sizes(report, s, "index, after the update")
        for reader, session in ("new", s), ("old", old):
            for name, query in queries.items():
                _race(report, session, f"{name}, {reader} reader", query, rows, repeats)
        _memory(report, queries)
        _every_row(report, s, repeats)
        _sizes(report, s, "index, after the reports")
        _duckdb(report, s, queries, repeats)
        old.close()
    cluster.remove()


def _lookups_and_writes(rows: int, s: Session, side: Side) -> Figures:
    """Loops inside the server, where no round trip hides what the index costs."""
    key = f"1 + abs(hashint4(i) % {rows})"
    lookup = f"PERFORM * FROM t WHERE k = {key}"
    update = f"UPDATE t SET n = n + 1 WHERE k = {key}; COMMIT"
    insert = f"INSERT INTO t {_rows(rows // 20, key)}"
    return {("point lookup", "us"): [s.loop(rows // 10, lookup) * 1e6 for _ in range(7)],
            ("update", "us"): [s.loop(rows // 50, update) * 1e6 for _ in range(7)],
            ("insert, in batches", "us"): [s.seconds(insert) * 2e7 / rows for _ in range(7)]}


def reports(report: Report, options: Options) -> None:
    """Three reports on 3 million changing rows, beside DuckDB; size, lookups and writes."""
    _reports(report, options.pick(3_000_000, 100_000), CACHED, 7)
    rows = options.pick(1_000_000, 50_000)
    data = Cluster()
    with data.running() as s:
        s.run(f"CREATE TABLE t AS {_rows(rows)}")
        s.run(f"CREATE INDEX ON t {COLUMNS}")
    sides = PAIR
    if options.baseline:
        sides = PAIR + [MVPBT._replace(name="baseline", bindir=str(options.baseline))]
    compare(report, data, CACHED, sides, partial(_lookups_and_writes, rows))
    data.remove()


def large_reports(report: Report, options: Options) -> None:
    """The same reports on 30 million rows."""
    _reports(report, options.pick(30_000_000, 300_000), ALL_CACHED, 3)
