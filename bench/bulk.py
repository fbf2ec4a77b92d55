"""Experiments on large tables that hold still, or change all at once."""
import threading
import time
from pathlib import Path

from psycopg2.errors import QueryCanceled

from cluster import Cluster, shared_cluster
from load import scratch
from report import Options, Report
from session import Session
from sides import BTREE, MVPBT, PAIR, Side

NO_VACUUM = "WITH (autovacuum_enabled = off)"
INDEX = f"'{MVPBT.table}_i'"

# Room for a PN of millions of records.
ROOMY = MVPBT._replace(settings="mvpbt.buffer_size = 1GB")


def _shuffled(rows: int, columns: str = "i AS k, i % 1000 AS v") -> str:
    return f"SELECT {columns} FROM generate_series(1, {rows}) i ORDER BY hashint4(i)"


def _sum_range(report: Report, side: Side, rows: int) -> set[int]:
    answers = set()
    s = Session()
    s.create(side, _shuffled(rows, "i AS k, i % 1000 AS v, repeat('x', 97) AS pad"), NO_VACUUM)
    s.index(side, "(k) INCLUDE (v)")
    s.run(f"UPDATE {side.table} SET v = v + 1 WHERE k % 10 = 0")
    s.run(f"ANALYZE {side.table}")
    query = f"SELECT sum(v) FROM {side.table} WHERE k <= {rows // 4}"
    pages = f"SELECT pg_stat_get_xact_blocks_fetched('{side.table}'::regclass)"
    for choice in "chosen", "forced":
        node = s.scan_node(query)
        case = f"{choice}: {node['Node Type']}"
        s.run("BEGIN")
        before = s.run(pages)
        answers.add(s.run(query))
        report.add(case, side.name, "table pages", [s.run(pages) - before])
        s.run("COMMIT")
        if "Heap Fetches" in node:
            report.add(case, side.name, "heap fetches", [node["Heap Fetches"]])
        report.add(case, side.name, "ms", [s.seconds(query) * 1e3 for _ in range(9)])
        s.index_scans_only()
    s.close()
    return answers


def range_sum(report: Report, options: Options) -> None:
    """A sum over a quarter of the keys, after updates and with no VACUUM."""
    rows = options.pick(1_500_000, 100_000)
    with shared_cluster():
        assert len(_sum_range(report, BTREE, rows) | _sum_range(report, MVPBT, rows)) == 1


def _scan_five_partitions(report: Report, s: Session, rows: int) -> None:
    """Each partition has a random fifth of the keys, so the merge never rests."""
    s.create(MVPBT, _shuffled(0), NO_VACUUM)
    s.index(MVPBT, "(k) WITH (automerge = off)")
    for fifth in range(5):
        s.run(f"INSERT INTO {MVPBT.table} SELECT * FROM {BTREE.table}"
              f" WHERE abs(hashint4(k) % 5) = {fifth}")
        s.run(f"SELECT mvpbt_evict({INDEX})")
    assert s.run(f"SELECT count(*) FROM mvpbt_partitions({INDEX}) WHERE kind = 'main'") == 5
    queries = {side: f"SELECT k FROM {side.table} ORDER BY k OFFSET {rows}"
               for side in (BTREE, MVPBT)}
    assert all(s.scan_node(query)["Heap Fetches"] == 0 for query in queries.values())
    turns = [{side: s.seconds(query) * 1e3 for side, query in queries.items()} for _ in range(15)]
    for side in queries:
        report.add("ordered scan", side.name, "ms", [turn[side] for turn in turns])


def build(report: Report, options: Options) -> None:
    """Build time, a fresh index's size, and an ordered scan."""
    rows = options.pick(2_000_000, 100_000)
    with shared_cluster(ROOMY) as s:
        s.index_scans_only()
        for side in BTREE, MVPBT:
            s.create(side, f"SELECT i::bigint k FROM generate_series(1, {rows}) i")
            s.index(side, "(k)")
            report.add("ascending bigint", side.name, "MB", [
                s.run(f"SELECT pg_relation_size('{side.table}_i')") / 2**20])
            for kind, key in ("text", "md5(i::text)"), ("integer", "i"):
                s.create(side, _shuffled(rows, f"{key} AS k, 0 AS v"), NO_VACUUM)
                s.vacuum(side)
                s.index(side, "(k)")
                for workers in 0, 2:
                    s.run(f"SET max_parallel_maintenance_workers = {workers}")
                    report.add(f"build on {kind}, {workers} workers allowed", side.name, "ms", [
                        s.seconds(f"REINDEX INDEX {side.table}_i") * 1e3 for _ in range(3)])
        _scan_five_partitions(report, s, rows)


def _time_writes(s: Session, side: Side, rows: int, file: Path) -> dict[str, float]:
    t = side.table
    marker = "WITH (mvpbt)" * (side is MVPBT)
    seconds = {}
    for load, fill, removal, doomed in (
            ("INSERT", f"INSERT INTO {t} SELECT i, i % 1000 FROM generate_series(1, {rows}) i",
             "DELETE of the lower half, and VACUUM", f"id <= {rows // 2}"),
            ("COPY", f"COPY {t} FROM '{file}'",
             "DELETE of every other row, and VACUUM", "id % 2 = 0")):
        s.run(f"CREATE TABLE {t} (id bigint PRIMARY KEY {marker}, v int)"
              f" USING {side.table_method} {NO_VACUUM}")
        seconds[load] = s.seconds(fill)
        s.vacuum(side)
        seconds[removal] = s.seconds(f"DELETE FROM {t} WHERE {doomed}") + s.seconds(f"VACUUM {t}")
        assert s.run(f"SELECT count(*) FROM {t}") == rows // 2
        assert side is BTREE or not s.rows(f"SELECT mvpbt_check('{t}_pkey')")
        s.run(f"DROP TABLE {t}")
    return seconds


def bulk_writes(report: Report, options: Options) -> None:
    """INSERT and COPY under an ascending primary key, and DELETE with its VACUUM."""
    rows = options.pick(1_000_000, 50_000)
    file = scratch() / "rows"
    file.write_text("".join(f"{i}\t{i % 1000}\n" for i in range(1, rows + 1)))
    file.parent.chmod(0o755)
    file.chmod(0o644)
    with shared_cluster() as s:
        rounds = [{side: _time_writes(s, side, rows, file) for side in PAIR} for _ in range(11)]
    for case in rounds[0][BTREE]:
        for side in PAIR:
            report.add(case, side.name, "ms", [times[side][case] * 1e3 for times in rounds])


def _peak_memory(sql: str) -> float:
    """Megabytes of private memory that a new backend adds while it runs."""
    s = Session()
    s.index_scans_only()
    status = f"/proc/{s.run('SELECT pg_backend_pid()')}/status"

    def private() -> int:
        with open(status) as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))

    base = peak = private()
    runner = threading.Thread(target=s.run, args=[sql])
    runner.start()
    while runner.is_alive():
        peak = max(peak, private())
        runner.join(0.001)
    s.close()
    return (peak - base) / 1024


def _at_size(report: Report, s: Session, rows: int, key: str, case: str) -> None:
    for side in BTREE, MVPBT:
        s.create(side, f"SELECT {key} k FROM generate_series(1, {rows}) i", NO_VACUUM)
        s.index(side, "(k)")
        s.vacuum(side)
        sought = "1" if key == "1" else f"1 + abs(hashint4(i) % {rows})"
        lookup = f"SELECT k INTO x FROM {side.table} WHERE k = {sought}"
        report.add(f"{case}: lookup", side.name, "us",
                   [s.loop(50_000, lookup) * 1e6 for _ in range(5)])
    s.run(f"INSERT INTO {MVPBT.table} SELECT {key} FROM generate_series(1, 30000) i")
    for work, sql in (("scan", f"SELECT count(k) FROM {MVPBT.table}"),
                      ("eviction", f"SELECT mvpbt_evict({INDEX})"),
                      ("merge", f"SELECT mvpbt_merge({INDEX})")):
        report.add(f"{case}: {work}", MVPBT.name, "MB", [_peak_memory(sql)])


def scale(report: Report, options: Options) -> None:
    """Lookup time and backend memory at one and at ten million rows."""
    rows = options.pick(1_000_000, 50_000)
    with shared_cluster() as s:
        s.index_scans_only()
        _at_size(report, s, rows, "i", f"{rows} rows")
        _at_size(report, s, 10 * rows, "i", f"{10 * rows} rows")
        _at_size(report, s, 10 * rows, "1", f"{10 * rows} duplicates")


def _overrun(s: Session, sql: str, timeout: int) -> float:
    """Milliseconds that a statement runs on after its timeout."""
    s.run(f"SET statement_timeout = {timeout}")
    start = time.perf_counter()
    try:
        s.run(sql)
    except QueryCanceled:
        return (time.perf_counter() - start) * 1e3 - timeout
    raise AssertionError(f"done within {timeout} ms: {sql}")


def cancel(report: Report, options: Options) -> None:
    """How long each kind of long work takes to heed statement_timeout."""
    rows, timeouts = options.pick((3_000_000, [30, 60, 120]), (300_000, [3]))
    t = MVPBT.table
    side = ROOMY._replace(settings=ROOMY.settings + "\nmvpbt.max_workers = 0")
    cluster = Cluster()
    with cluster.running(side) as s:
        s.create(side, _shuffled(rows), NO_VACUUM)
        s.run(f"CREATE UNIQUE INDEX {t}_i ON {t} USING mvpbt (k) WITH (automerge = off)")
        s.run(f"INSERT INTO {t} SELECT -k, v FROM {t}")
    for case, sql in (("lookup", f"SELECT v FROM {t} WHERE k = -1"),
                      ("insert", f"INSERT INTO {t} VALUES (0, 0)"),
                      ("scan", f"SELECT count(k) FROM {t} WHERE k > 0"),
                      ("check", f"SELECT mvpbt_check({INDEX})"),
                      ("build", f"REINDEX INDEX {t}_i"),
                      ("merge", f"SELECT mvpbt_merge({INDEX})"),
                      ("eviction", f"SELECT mvpbt_evict({INDEX})")):
        with cluster.running(side) as s:
            s.index_scans_only()
            # The first two are long only because PN must be rebuilt after the restart.
            if case not in ("lookup", "insert"):
                s.run(f"SELECT v FROM {t} WHERE k = -1")
            report.add(case, side.name, "ms late", [_overrun(s, sql, ms) for ms in timeouts])
    cluster.remove()
